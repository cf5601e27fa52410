//! The matrix of a built-in kernel on a table of points.

use std::any::Any;

use super::dense::strips;
use super::request::check_indices;
use super::{Operator, Radial, Request};
use crate::geometry::check_points;
use crate::prelude::*;

/// A point's record has the weight of its column, its diagonal entry, the user's index, and then its coordinates.
const WEIGHT: usize = 0;
const DIAGONAL: usize = 2;
const INDEX: usize = 4;
const COORDINATES: usize = 5;
/// So many entries are evaluated together, within the first-level cache.
const AT_ONCE: usize = 2048;
/// The points that a product takes from the other processes at a time.
const SOURCES: usize = 512;

/// K W + diag(d), where K has a [`Radial`] function of the distances between points, and W the weights of its columns.
/// Its entries are cheap, and its products take O(N²) time.
#[derive(Clone)]
pub struct Kernel<T> {
    radial: Radial,
    layout: Layout,
    /// A column for each of this process's rows of `homes`, which are consecutive.
    records: Block<f64>,
    homes: Layout,
    symmetry: Symmetry,
    lacks_diagonal: bool,
    scalar: std::marker::PhantomData<T>,
}

fn number<T: Scalar>(record: &[f64], field: usize) -> T {
    T::from_parts(record[field], record[field + 1])
}

impl<T: Scalar> Kernel<T> {
    /// The points, the weights and the diagonal to add have a row for each of this process's rows of the layout. A solve
    /// with a singular kernel needs a diagonal, if only of zeros, or a shift. Collective.
    #[inline(never)]
    pub fn new(
        layout: &Layout,
        radial: Radial,
        points: MatRef<'_, f64>,
        weights: Option<&[T]>,
        diagonal: Option<&[T]>,
    ) -> Result<Self> {
        let (comm, rows) = (layout.comm(), layout.rows());
        Layout::check_size(layout.size())?;
        let axes = check_points(layout, points)?;
        let check = || {
            radial.check(axes)?;
            let fits = T::COMPLEX || !radial.is_complex();
            require!(fits, "the kernel is complex, which is not the scalar that was asked for.");
            for (name, values) in [("weights", weights), ("diagonal", diagonal)] {
                let length = values.map_or(rows, <[T]>::len);
                require!(length == rows, "the kernel has {rows} points, and {length} numbers in its {name}.");
                let is_finite = values.into_iter().flatten().all(|x| x.finite());
                require!(is_finite, "the kernel has a NaN or Inf in its {name}.");
            }
            Ok(())
        };
        comm.agree(check())?;
        comm.check_same(format!("{radial:?}"), "kernels")?;
        let weight = |row: usize| weights.map_or(T::ONE, |weights| weights[row]).to_c64();
        let own = if radial.is_singular() { 0.0 } else { 1.0 };
        let on_diagonal = |row: usize| weight(row) * own + diagonal.map_or(T::ZERO, |values| values[row]).to_c64();
        let table = Block::from_fn(rows, COORDINATES + axes, |row, field| match field.checked_sub(COORDINATES) {
            Some(axis) => points[(row, axis)],
            None => {
                [weight(row).re, weight(row).im, on_diagonal(row).re, on_diagonal(row).im, layout.index(row) as f64]
                    [field]
            }
        });

        let first = comm.reduce((rows > 0).then(|| weight(0)), Option::or);
        let is_real = !radial.is_complex() && (0..rows).all(|row| weight(row).im == 0.0 && on_diagonal(row).im == 0.0);
        let is_even = (0..rows).all(|row| Some(weight(row)) == first);
        let (is_real, is_even) = comm.reduce((is_real, is_even), |a, b| (a.0 && b.0, a.1 && b.1));
        let homes = layout.unlabelled();
        Ok(Self {
            radial,
            layout: layout.clone(),
            records: Block::kept(Route::new(layout, &homes)?.carry(table).view().transpose()),
            homes,
            symmetry: Symmetry::new(is_even && is_real, is_even, T::COMPLEX),
            lacks_diagonal: comm.all(radial.is_singular() && diagonal.is_none()),
            scalar: std::marker::PhantomData,
        })
    }

    /// The operator as a kernel, if it is one.
    pub(crate) fn of(operator: &dyn Operator<T>) -> Option<&Self> {
        operator.as_any()?.downcast_ref()
    }

    pub(crate) fn symmetry(&self) -> Symmetry {
        self.symmetry
    }

    /// Whether it is singular, and was given no diagonal.
    pub fn lacks_diagonal(&self) -> bool {
        self.lacks_diagonal
    }

    /// This process's rows of the records, in another layout. Collective.
    fn records_in(&self, layout: &Layout) -> Result<Block<f64>> {
        Ok(Route::new(&self.homes, layout)?.forward(Block::kept(self.records.view().transpose()).view()))
    }

    /// The same of the points. Collective.
    pub(crate) fn points_in(&self, layout: &Layout) -> Result<Mat<f64>> {
        Ok(self.records_in(layout)?.view().get(.., COORDINATES..).to_owned())
    }

    /// The kernel whose indices are the positions in this order, so that a process holds the points of its own boxes.
    /// Collective.
    pub(crate) fn in_order(&self, order: &Layout) -> Result<Self> {
        let (records, homes) = (Block::kept(self.records_in(order)?.view().transpose()), order.unlabelled());
        Ok(Self { records, layout: homes.clone(), homes, ..*self })
    }

    /// Overwrites a block with contiguous columns.
    fn fill(&self, rows: &[&[f64]], cols: &[&[f64]], mut block: MatMut<'_, T>) -> Result<()> {
        let (axes, height) = (self.records.rows() - COORDINATES, rows.len().next_multiple_of(4));
        if rows.is_empty() {
            return Ok(());
        }
        let mut targets = Block::<f64>::scratch(height, axes);
        for axis in 0..axes {
            let coordinates = rows.iter().chain(std::iter::repeat(&rows[0])).map(|record| record[COORDINATES + axis]);
            targets.col_mut(axis).iter_mut().zip(coordinates).for_each(|(to, x)| *to = x);
        }
        let width = AT_ONCE.div_ceil(height);
        let [mut real, mut imaginary] = [(); 2].map(|()| Block::<f64>::scratch(height * width, 1));
        for (group, cols) in cols.chunks(width).enumerate() {
            let (real, imaginary) = (&mut real.col_mut(0)[..height * cols.len()], imaginary.col_mut(0));
            let meetings = square_distances(&targets, cols, real);
            self.radial.evaluate(axes, real, imaginary);
            for (j, col) in cols.iter().enumerate() {
                let column = block.rb_mut().col_mut(group * width + j);
                let to = column.try_as_col_major_mut().expect("it has columns").as_slice_mut();
                let (real, imaginary, weight) =
                    (&real[j * height..][..to.len()], &imaginary[j * height..][..to.len()], number::<T>(col, WEIGHT));
                let is_complex = T::COMPLEX && self.radial.is_complex();
                (0..to.len())
                    .for_each(|i| to[i] = T::from_parts(real[i], if is_complex { imaginary[i] } else { 0.0 }) * weight);
            }
            for (i, j) in meetings.into_iter().map(|at| (at % height, at / height)).filter(|&(i, _)| i < rows.len()) {
                let (row, col) = (rows[i][INDEX], cols[j][INDEX]);
                if row == col {
                    block[(i, group * width + j)] = number(cols[j], DIAGONAL);
                } else if self.radial.is_singular() {
                    let (first, second) = (row.min(col), row.max(col));
                    return Err(bad_input!(
                        "points {first} and {second} are the same, and the kernel is infinite there."
                    ));
                }
            }
        }
        Ok(())
    }

    /// y += A x or A* x, for the rows of `homes` and a stretch of the columns. Collective.
    fn add_sources(&self, mode: Mode, sources: &[usize], x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        let found: Vec<(Vec<f64>, Vec<T>)> =
            self.homes.look_up(sources, &|row| (self.records.col(row).into(), x.row(row).iter().copied().collect()));
        let x = Block::from_fn(found.len(), x.ncols(), |i, j| found[i].1[j]);
        let sources: Vec<&[f64]> = found.iter().map(|(record, _)| &record[..]).collect();
        self.for_each(strips(y), |(start, y)| {
            let own: Vec<&[f64]> = (start..start + y.nrows()).map(|row| self.records.col(row)).collect();
            let (rows, cols) = if mode == Mode::Forward { (&own, &sources) } else { (&sources, &own) };
            let mut block = Block::scratch(rows.len(), cols.len());
            self.fill(rows, cols, block.view_mut())?;
            add_chained_product(y, if mode == Mode::Forward { (&block).into() } else { Factor::adjoint(&block) }, &x);
            Ok(())
        })
    }

    /// Does jobs that may fail on this process's threads.
    fn for_each<J: Send>(&self, jobs: Vec<J>, work: impl Fn(J) -> Result<()> + Sync) -> Result<()> {
        let mut outcomes = vec![Ok(()); jobs.len()];
        self.layout
            .comm()
            .for_each(jobs.into_iter().zip(&mut outcomes).collect(), |(job, outcome)| *outcome = work(job));
        outcomes.into_iter().collect()
    }
}

/// Fills `to` by columns. Returns the places where points meet.
fn square_distances(targets: &Block<f64>, sources: &[&[f64]], to: &mut [f64]) -> Vec<usize> {
    let some_meet = vectorized(
        #[inline(always)]
        || {
            to.fill(0.0);
            for axis in 0..targets.cols() {
                let targets = targets.col(axis).as_chunks::<4>().0;
                for (source, column) in sources.iter().zip(to.as_chunks_mut::<4>().0.chunks_exact_mut(targets.len())) {
                    let y = source[COORDINATES + axis];
                    for at in 0..targets.len() {
                        let ([a, b, c, d], sum) = (targets[at], column[at]);
                        let (a, b, c, d) = (a - y, b - y, c - y, d - y);
                        column[at] = [sum[0] + a * a, sum[1] + b * b, sum[2] + c * c, sum[3] + d * d];
                    }
                }
            }
            let mut some_meet = false;
            for &square in &*to {
                some_meet |= square < f64::MIN_POSITIVE;
            }
            some_meet
        },
    );
    (0..if some_meet { to.len() } else { 0 }).filter(|&at| to[at] < f64::MIN_POSITIVE).collect()
}

impl<T: Scalar> Operator<T> for Kernel<T> {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    #[inline(never)]
    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        let (comm, size) = (self.layout.comm(), self.layout.size());
        self.layout.check_blocks(x, y.shape())?;
        Route::new(&self.layout, &self.homes)?.through(x, y, |x, mut y| {
            y.fill(T::ZERO);
            (0..size).step_by(SOURCES).try_for_each(|start| {
                let sources: Vec<usize> = (start..size.min(start + SOURCES)).collect();
                comm.agree(self.add_sources(mode, &sources, x, y.rb_mut()).and_then(|()| comm.check_interrupt()))
            })
        })
    }

    #[inline(never)]
    fn fill_entries(&self, requests: &mut [Request<T>]) -> Result<()> {
        self.layout.comm().agree(check_indices(self.layout.size(), requests))?;
        let (own, mut foreign) = (self.homes.range(), Vec::new());
        for Request { rows, cols, .. } in &*requests {
            foreign.extend(rows.iter().chain(cols).copied().filter(|index| !own.contains(index)));
        }
        foreign.sort_unstable();
        foreign.dedup();
        let found: Vec<Vec<f64>> = self.homes.look_up(&foreign, &|row| self.records.col(row).into());
        let (records, length) = (self.records.storage(), self.records.rows());
        let record = |&index: &usize| match own.contains(&index) {
            true => &records[(index - own.start) * length..][..length],
            false => &found[foreign.partition_point(|&other| other < index)][..],
        };
        self.for_each(requests.iter_mut().collect(), |request| {
            let (rows, cols, block) = request.parts();
            self.fill(&rows.iter().map(record).collect::<Vec<_>>(), &cols.iter().map(record).collect::<Vec<_>>(), block)
        })
    }

    fn ordering(&self) -> Option<Mat<f64>> {
        self.points_in(&self.layout).ok()
    }

    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }
}
