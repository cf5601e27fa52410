//! An iteration that ends at an error of x instead of a residual: GMRES on F⁻¹A in the balanced unknowns.
//!
//! The correction F⁻¹(b − A x) is the error of x, up to the norm of (F⁻¹A)⁻¹. That norm is near 1 if E = F⁻¹A − I is small.
//! Otherwise one more right-hand side is solved, whose solution is a known Gaussian vector. Its iteration meets every
//! direction, also those that the others lack.

use super::cycle::{Cycle, add, extend, norms};
use super::nullspace::Vectors;
use crate::Operator;
use crate::accuracy::NEAR_ROUNDING;
use crate::operator::{Balance, Way, gaussian_probes};
use crate::prelude::*;
use crate::report::Clock;

/// Up to this ‖E‖ no known solution is needed, even if that is half of the true one.
pub(crate) const TRUSTED: f64 = 0.3;
/// The known solution is found to this distance. A Gaussian vector has less along some direction once in a hundred times.
const FOUND: f64 = 0.01;
/// The factor on a norm of (F⁻¹A)⁻¹ that the steps have shown.
const CAUTION: f64 = 2.0;
/// A cycle that does not lower the correction by this factor is the last.
const PROGRESS: f64 = 2.0;
const RESTART: usize = 100;
/// From this step on, an iteration whose rate would not do within its steps is given up.
const JUDGED_FROM: usize = 8;

/// Why the goal was not reached, from the best reason to the worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Ending {
    #[default]
    Met,
    Rounding,
    Noise,
    Slow,
}

/// All figures are the worst of the right-hand sides.
#[derive(Clone, Copy, Default)]
pub(crate) struct Refined {
    pub error: f64,
    pub residual: f64,
    pub steps: usize,
    pub products: usize,
    pub ending: Ending,
}

/// Vectors are in the order of the tree. All methods are collective.
pub(crate) struct Refinement<'a, T: Scalar> {
    pub partition: &'a Partition,
    /// With the way from that order to its rows.
    pub operator: (&'a dyn Operator<T>, &'a Route),
    /// x = F⁻¹b, and ‖E‖.
    pub solve: &'a dyn Fn(MatRef<'_, T>, MatMut<'_, T>),
    pub error: f64,
    pub balance: Option<&'a Balance>,
    /// A typical row's norm in the balanced matrix.
    pub row: f64,
    pub goal: f64,
    pub most_steps: usize,
    pub clock: &'a Clock,
}

/// One right-hand side over its `unit`, and its best balanced solution so far.
#[derive(Default)]
struct Column<T> {
    b: Vec<T>,
    unit: f64,
    y: Vec<T>,
    correction: Vec<T>,
    /// The correction's norm; that over the solution's, balanced and as the caller has them; the relative residual; and the
    /// backward error.
    size: f64,
    relative: [f64; 2],
    residual: f64,
    backward: f64,
    has_stalled: bool,
    /// Whether its last cycle has reached its goal by its own account.
    has_arrived: bool,
}

fn block<T: Scalar>(rows: usize, vectors: &[&[T]]) -> Block<T> {
    let mut block = Block::tall(rows, vectors.len());
    vectors.iter().enumerate().for_each(|(j, vector)| block.col_mut(j).copy_from_slice(vector));
    block
}

fn columns<T: Scalar>(block: &Block<T>) -> Vectors<T> {
    (0..block.cols()).map(|j| block.col(j).to_vec()).collect()
}

impl<T: Scalar> Refinement<'_, T> {
    fn scaled(&self, mode: Mode, way: Way, mut block: Block<T>) -> Block<T> {
        self.balance.inspect(|balance| balance.scale(mode, way, block.view_mut()));
        block
    }

    /// The caller's unknowns for these balanced ones.
    fn plain(&self, vectors: &[&[T]]) -> Block<T> {
        self.scaled(Mode::Adjoint, Way::There, block(self.partition.rows.len(), vectors))
    }

    fn multiply(&self, vectors: &[&[T]], refined: &mut Refined) -> Result<Block<T>> {
        let (comm, x, since) = (&self.partition.comm, self.plain(vectors), Moment::now());
        comm.agree(comm.check_interrupt())?;
        comm.is_finite(x.view()).then_some(()).ok_or_else(super::overflow)?;
        let mut y = Block::tall(x.rows(), x.cols());
        self.operator.1.through(x.view(), y.view_mut(), |x, y| self.operator.0.apply(x, y))?;
        self.clock.book_products("operator", since);
        refined.products += x.cols();
        let fault = || Error::Operator("the operator returned NaN or Inf during the iteration.".into());
        comm.is_finite(y.view()).then_some(y).ok_or_else(fault)
    }

    fn precondition(&self, b: &Block<T>) -> Vectors<T> {
        let mut x = Block::tall(b.rows(), b.cols());
        (self.solve)(b.view(), x.view_mut());
        columns(&self.scaled(Mode::Adjoint, Way::Back, x))
    }

    /// Without overflow.
    fn lengths(&self, block: &Block<T>) -> Vec<f64> {
        block.view().col_iter().map(|column| crate::operator::norm_of(self.partition, column.as_mat())).collect()
    }

    /// Gives the columns these solutions, unless those are worse.
    fn adopt(&self, own: Vec<&mut Column<T>>, solutions: Vectors<T>, refined: &mut Refined) -> Result<()> {
        fn slices<T>(vectors: &[Vec<T>]) -> Vec<&[T]> {
            vectors.iter().map(Vec::as_slice).collect()
        }
        let mut residuals = self.multiply(&slices(&solutions), refined)?;
        let given = block(residuals.rows(), &own.iter().map(|column| &column.b[..]).collect::<Vec<_>>());
        crate::operator::combine(residuals.view_mut(), -T::ONE, T::ONE, given.view());
        let corrections = self.precondition(&residuals);
        let both = |vectors: &Vectors<T>| {
            let balanced = norms(self.partition, vectors);
            [self.balance.map_or(balanced.clone(), |_| self.lengths(&self.plain(&slices(vectors)))), balanced]
        };
        let sides = |block: Block<T>| {
            let plain = self.lengths(&block);
            [
                self.balance.map_or(plain.clone(), |_| self.lengths(&self.scaled(Mode::Forward, Way::There, block))),
                plain,
            ]
        };
        let ([z, y], [r, b]) = ([&corrections, &solutions].map(both), [residuals, given].map(sides));
        for (j, ((column, solution), correction)) in own.into_iter().zip(solutions).zip(corrections).enumerate() {
            column.has_stalled = z[1][j].is_nan() || PROGRESS * z[1][j] > column.size;
            if z[1][j] < column.size {
                (column.y, column.correction, column.size) = (solution, correction, z[1][j]);
                (column.relative, column.residual) =
                    ([1, 0].map(|kind| ratio(z[kind][j], y[kind][j])), ratio(r[1][j], b[1][j]));
                column.backward = ratio(r[0][j], self.row * y[1][j] + b[0][j]);
            }
        }
        Ok(())
    }

    /// With F⁻¹b for their solutions, which are about 1.
    fn begin(&self, b: &Block<T>, refined: &mut Refined) -> Result<Vec<Column<T>>> {
        let mut solutions = self.precondition(b);
        let column = |(b, y): (Vec<T>, &mut Vec<T>)| {
            let unit =
                binade(self.partition.comm.reduce(largest(MatRef::from_column_major_slice(y, y.len(), 1)), f64::max));
            y.iter_mut().for_each(|y| *y = *y * unit.recip());
            let (b, unknown) = (b.into_iter().map(|b| b * unit.recip()).collect(), f64::INFINITY);
            Column {
                b,
                unit,
                y: y.clone(),
                size: unknown,
                relative: [unknown; 2],
                backward: unknown,
                ..Column::default()
            }
        };
        let mut all: Vec<_> = columns(b).into_iter().zip(&mut solutions).map(column).collect();
        self.adopt(all.iter_mut().collect(), solutions, refined).map(|()| all)
    }

    /// Lowers the corrections of some columns by these factors. Returns what the steps have shown of (F⁻¹A)⁻¹.
    fn cycle(&self, mut open: Vec<(&mut Column<T>, f64)>, refined: &mut Refined) -> Result<f64> {
        let begin =
            |(column, by): &(&mut Column<T>, f64)| Cycle::new(&column.correction, column.size, column.size * by);
        let (mut cycles, comm): (Vec<_>, _) = (open.iter().map(begin).collect(), &self.partition.comm);
        for step in 1..=RESTART.min(self.most_steps - refined.steps) {
            let is_going = |cycle: &&mut Cycle<T>| !cycle.has_broken_down && cycle.estimate() > cycle.goal;
            let running: Vec<_> = cycles.iter_mut().filter(is_going).collect();
            if running.is_empty() {
                break;
            }
            let last: Vec<&[T]> = running.iter().map(|cycle| &cycle.basis[cycle.basis.len() - 1][..]).collect();
            let images = self.precondition(&self.multiply(&last, refined)?);
            let directions = last.into_iter().map(|vector| (vector.to_vec(), 1.0)).collect();
            extend(self.partition, running, directions, images, &|| 1.0);
            refined.steps += 1;
            comm.begin(&format!("step {}", refined.steps), 0);
            let needed = |(cycle, (column, by)): (&Cycle<T>, &(&mut Column<T>, f64))| {
                step as f64 * by.ln() / (cycle.estimate() / column.size).ln().min(-f64::EPSILON)
            };
            let needed = cycles.iter().zip(&open).map(needed).fold(0.0, f64::max) - step as f64;
            if step >= JUDGED_FROM
                && self.most_steps <= 2 * RESTART
                && needed > 2.0 * (self.most_steps - refined.steps) as f64
            {
                refined.ending = Ending::Slow;
                break;
            }
        }
        let solutions = cycles.iter().zip(&open).map(|(cycle, (column, _))| cycle.improved(&column.y)).collect();
        open.iter_mut()
            .zip(&cycles)
            .for_each(|((column, _), cycle)| column.has_arrived = cycle.estimate() <= cycle.goal);
        self.adopt(open.into_iter().map(|(column, _)| column).collect(), solutions, refined)?;
        Ok(cycles.iter().map(|cycle| cycle.amplification).fold(1.0, f64::max))
    }

    /// Overwrites x with the best solutions. `gain` is the norm of (F⁻¹A)⁻¹, which the first call finds.
    #[inline(never)]
    pub fn run(&self, b: MatRef<'_, T>, x: MatMut<'_, T>, gain: &mut Option<f64>) -> Result<Refined> {
        let (mut refined, count, rows) = (Refined::default(), b.ncols(), b.nrows());
        *gain = gain.or((self.error <= TRUSTED).then(|| (1.0 - 2.0 * self.error).recip()));
        let (known, mut given) = (gain.is_none().then(|| gaussian_probes::<T>(self.partition, 1)), Block::kept(b));
        if let Some(known) = &known {
            copy(given.widen(1), &self.multiply(&[known.col(0)], &mut refined)?);
        }
        let (mut all, mut most) = (self.begin(&given, &mut refined)?, gain.unwrap_or(CAUTION));
        let is_found = loop {
            let distance = known.as_ref().map_or(0.0, |known| {
                let (Column { y, unit, size, .. }, mut gap) = (&all[count], known.col(0).to_vec());
                add(&mut gap, -T::ONE * *unit, y);
                let distance = norms(self.partition, &[gap])[0];
                most =
                    most.max(CAUTION * ratio(distance, (size * unit).max(f64::EPSILON * distance).max(f64::EPSILON)));
                distance
            });
            let excess = |j: usize, column: &Column<T>| match j < count {
                true => most * column.relative[0].max(column.relative[1]) / self.goal,
                false => distance / FOUND,
            };
            let open = all.iter_mut().enumerate().map(|(j, column)| (excess(j, column), column));
            let open = open.filter(|(excess, column)| *excess > 1.0 && !column.has_stalled);
            let open: Vec<_> =
                open.map(|(excess, column)| (column, (PROGRESS * excess).recip().max(f64::EPSILON))).collect();
            if open.is_empty() || refined.steps == self.most_steps || refined.ending == Ending::Slow {
                break distance <= FOUND || all[count].has_arrived || all[count].backward <= NEAR_ROUNDING;
            }
            let shown = self.cycle(open, &mut refined)?;
            most = if gain.is_some() { most } else { most.max(CAUTION * shown) };
        };
        (*gain, refined.ending) = (Some(most), if is_found { Ending::Met } else { Ending::Slow });
        for column in &mut all[..count] {
            let ending = match most * column.relative[0] <= self.goal {
                true => Ending::Met,
                false if column.backward <= NEAR_ROUNDING => Ending::Rounding,
                false if column.has_arrived && column.has_stalled => Ending::Noise,
                false => Ending::Slow,
            };
            (refined.error, refined.ending) =
                (refined.error.max(most * column.relative[0]), refined.ending.max(ending));
            refined.residual = refined.residual.max(column.residual);
            (self.error <= TRUSTED && !column.has_stalled).then(|| add(&mut column.y, T::ONE, &column.correction));
            column.y.iter_mut().for_each(|y| *y = *y * column.unit);
        }
        copy(x, self.plain(&all[..count].iter().map(|column| &column.y[..rows]).collect::<Vec<_>>()).view());
        Ok(refined)
    }
}
