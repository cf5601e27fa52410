//! Test matrices and samples: Ω, Y = A Ω, Ψ and Z = A* Ψ.

mod random;

use std::ops::Range;

use faer::{MatMut, MatRef, reborrow::*};

pub(crate) use random::{Stream, fill_gaussian};

use crate::comm::Route;
use crate::dense::{Block, copy, fetch_early, first_non_finite, largest, lq, scale};
use crate::error::require;
use crate::symmetry::Symmetry;
use crate::{Error, Layout, Mode, Operator, Result, Scalar};

/// The two sides of a sketch. A Hermitian or symmetric sketch has only the first.
pub(crate) const MODES: [Mode; 2] = [Mode::Forward, Mode::Adjoint];

/// The test matrix and the sample of each side, as files and messages name them.
pub(crate) const NAMES: [[&str; 2]; 2] = [["omega", "y"], ["psi", "z"]];

/// The largest rank, leaf size or column count. Products of two stay far from overflow.
pub(crate) const MAX_COLUMNS: usize = 1 << 24;

/// The bytes of a column that are fetched from memory at a time.
const RUN_BYTES: usize = 512;

/// Some consecutive columns of a sketch, on this process's rows.
pub struct Batch<T> {
    /// For each side, the test matrix and the sample.
    pub(crate) sides: Vec<[Block<T>; 2]>,
    pub(crate) first_column: usize,
    /// Whether it is part of the sketch. Other vectors, which depend on earlier products, are numbered apart.
    pub(crate) random: bool,
}

impl<T: Scalar> Batch<T> {
    /// The number of vectors.
    pub fn width(&self) -> usize {
        self.sides[0][0].cols()
    }

    /// Ω and the place for A Ω, or Ψ and the place for A* Ψ. A Hermitian or symmetric sketch has no adjoint side.
    pub fn side(&mut self, mode: Mode) -> Option<(MatRef<'_, T>, MatMut<'_, T>)> {
        let [test, sample] = self.sides.get_mut(usize::from(mode == Mode::Adjoint))?;
        Some((test.view(), sample.view_mut()))
    }

    /// Computes the samples. Collective.
    pub fn multiply(&mut self, operator: &dyn Operator<T>) -> Result<()> {
        let mut sides = self.sides.iter_mut().zip(MODES);
        sides.try_for_each(|([test, sample], mode)| operator.multiply(mode, test.view(), sample.view_mut()))
    }

    pub(crate) fn columns(&self) -> Range<usize> {
        self.first_column..self.first_column + self.width()
    }

    /// Fails if a sample has a NaN or Inf. Collective.
    pub(crate) fn check(&self, layout: &Layout) -> Result<()> {
        let fault = self.sides.iter().zip(["A", "the adjoint of A"]).find_map(|([_, sample], name)| {
            let (row, column) = first_non_finite(sample.view())?;
            let (row, column) = (layout.index(row), self.first_column + column);
            Some(Error::Operator(format!(
                "the operator returned NaN or Inf, in row {row} of {name} times test vector {column}."
            )))
        });
        layout.comm().agree(fault.map_or(Ok(()), Err))
    }

    /// The first `width` columns.
    pub(crate) fn truncated(mut self, width: usize) -> Self {
        self.sides.iter_mut().flatten().for_each(|block| block.truncate(width));
        self
    }

    /// The same columns at the far end of the route. Collective.
    pub(crate) fn routed(&self, route: &Route) -> Self {
        let sides = self.sides.iter().map(|side| side.each_ref().map(|block| route.forward(block.view())));
        Self { sides: sides.collect(), ..*self }
    }

    /// Like [`Batch::routed`], without a copy if nothing moves. Collective.
    pub(crate) fn carried(self, route: &Route) -> Self {
        Self { sides: self.sides.into_iter().map(|side| side.map(|block| route.carry(block))).collect(), ..self }
    }

    /// Whether the test vectors of the sides that both have are the same.
    pub(crate) fn has_tests_of(&self, other: &Self) -> bool {
        self.sides.iter().zip(&other.sides).all(|([own, _], [other, _])| own.view() == other.view())
    }

    /// Copies what it has of `columns`, on `rows`, to the matching columns of `to`.
    pub(crate) fn fetch(&self, side: usize, rows: Range<usize>, columns: Range<usize>, to: MatMut<'_, T>) {
        let (start, end) = (columns.start.max(self.first_column), columns.end.min(self.columns().end));
        if start < end {
            let (test, sample) = to.subcols_mut(start - columns.start, end - start).split_at_row_mut(rows.len());
            for (to, from) in [test, sample].into_iter().zip(&self.sides[side]) {
                // A leaf reads a few lines from each of hundreds of columns, more streams than the hardware
                // follows. Memory serves longer runs faster, so they are fetched for several leaves at once.
                let run = RUN_BYTES / size_of::<T>();
                // Each leaf takes its share of the columns, since too many requests at once are dropped.
                for first in (rows.start / run * run..rows.end).step_by(run) {
                    let column = |row: usize| start + (end - start) * (row.clamp(first, first + run) - first) / run;
                    let next = (first + run).min(from.rows())..(first + 2 * run).min(from.rows());
                    (column(rows.start)..column(rows.end))
                        .for_each(|j| fetch_early(&from.col(j - self.first_column)[next.clone()]));
                }
                let from = from.view().submatrix(rows.start, start - self.first_column, rows.len(), end - start);
                copy(to, from);
            }
        }
    }
}

/// Draws the test matrices for the rows of a layout. They depend on the seed and the rows' indices alone.
pub(crate) struct Sampler {
    pub seed: u64,
    pub symmetry: Symmetry,
    /// Consecutive rows, where the numbers are drawn, and the way from there to the layout.
    drawn: Layout,
    route: Route,
}

impl Sampler {
    /// Collective.
    pub fn new(layout: &Layout, seed: u64, symmetry: Symmetry) -> Result<Self> {
        let drawn = layout.unlabelled();
        Ok(Self { seed, symmetry, route: Route::new(&drawn, layout)?, drawn })
    }

    /// These columns of the test matrices, with zeros for the samples. Collective.
    pub fn draw<T: Scalar>(&self, columns: Range<usize>) -> Batch<T> {
        let (first, rows) = (self.drawn.range().start, self.drawn.rows());
        let side = |side| {
            let mut test = Block::tall(rows, columns.len());
            let stride = test.stride();
            let jobs = test.storage_mut().chunks_mut(stride).zip(columns.clone()).collect();
            self.drawn.comm().for_each(jobs, |(to, column)| {
                fill_gaussian(&mut to[..rows], Stream::test(self.seed, side, column), first)
            });
            [self.route.carry(test), Block::tall(rows, columns.len())]
        };
        Batch { sides: (0..self.symmetry.sides()).map(side).collect(), first_column: columns.start, random: true }
    }
}

/// The rows of a sketch that belong to this process's leaves, in memory or in a file.
pub(crate) trait Source<T>: Sync {
    fn columns(&self) -> usize;

    /// The test matrix above the sample, for a leaf's local rows.
    fn leaf(&self, side: usize, rows: Range<usize>, columns: Range<usize>) -> Result<Block<T>>;
}

impl<T: Scalar> Source<T> for Vec<Batch<T>> {
    fn columns(&self) -> usize {
        self.last().map_or(0, |batch| batch.columns().end)
    }

    fn leaf(&self, side: usize, rows: Range<usize>, columns: Range<usize>) -> Result<Block<T>> {
        let mut block = Block::scratch(2 * rows.len(), columns.len());
        let mut to = block.view_mut();
        self.iter().for_each(|batch| batch.fetch(side, rows.clone(), columns.clone(), to.rb_mut()));
        Ok(block)
    }
}

/// The rows that [`check_columns`] wants to see.
pub(crate) fn rows_to_check(size: usize, columns: usize) -> usize {
    size.min(2 * columns + 32)
}

/// Refuses a test matrix, given its first rows, if a column adds nothing. Such a column would pass
/// for oversampling, and hide a rank that is too low.
pub(crate) fn check_columns<T: Scalar>(test: MatRef<'_, T>, name: &str) -> Result<()> {
    /// With this many spare rows, random columns, even of signs, are far from dependent.
    const SPARE_ROWS: usize = 24;
    /// A repeat that went through single precision still counts.
    const DEPENDENT: f64 = 1e-6;
    let (rows, columns) = test.shape();
    let mut factored = Block::copied(test.transpose());
    let unit = crate::scalar::binade(largest(factored.view()));
    scale(factored.view_mut(), 1.0 / unit);
    let idle = if rows >= columns + SPARE_ROWS {
        lq(factored.view_mut(), columns);
        (0..columns).find(|&j| factored.col(j)[j].modulus() < DEPENDENT)
    } else {
        let repeats = |j: usize| largest(test.subcols(j, 1)) == 0.0 || (0..j).any(|k| test.col(k) == test.col(j));
        (0..columns).find(|&j| rows >= SPARE_ROWS && repeats(j))
    };
    require!(
        idle.is_none(),
        "column {} of {name} is zero, or repeats or depends on earlier columns. Draw every column independently at random.",
        idle.unwrap_or(0)
    );
    Ok(())
}
