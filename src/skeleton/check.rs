//! How far a skeletonized matrix is from its operator, and where.
//!
//! Products with fresh Gaussian vectors verify that. Without an operator, whole columns give an estimate, which misses an
//! error that lies in few of them.

use faer::MatRef;

use super::{Plan, Reader};
use crate::accuracy::{Accuracy, Distance, Residual, SAFETY};
use crate::comm::{Partition, Route};
use crate::compress::{CHECK_COLUMNS, Moments};
use crate::dense::{Block, Factor, first_non_finite, frobenius, largest, product, scale};
use crate::matrix::Form;
use crate::operator::{Lanczos, combine, in_batches};
use crate::random::{Stream, fill_gaussian};
use crate::scalar::{binade, ratio};
use crate::symmetry::Symmetry;
use crate::timing::Moment;
use crate::{Error, Mode, Number, Operator, Result};

pub(super) const PRODUCTS_A_CHECK: usize = CHECK_COLUMNS;
/// The whole columns of an estimate.
const COLUMNS: usize = 16;
/// The vectors that measure the error of the inverse.
const SOLVES: usize = 2;
/// A real operator without symmetry gives half the random numbers of any other. With this factor its bound has the same
/// risk for an error of rank one.
const ONE_REAL_SIDE: f64 = 1.8;
/// The most Lanczos steps for the norm. They end once they show the tolerance and the first share of the likely norm, or the
/// step before had the second share of the last.
const NORM_STEPS: usize = 12;
const NEAR: f64 = 0.8;
const SETTLED: f64 = 0.98;

/// Vectors in the order of the tree, and their products with the operator.
pub(super) struct Probe<T> {
    pub test: Block<T>,
    pub sample: Block<T>,
    pub is_gaussian: bool,
}

/// What a probe has shown. Errors are absolute.
pub(super) struct Check<T> {
    pub misfit: Block<T>,
    pub estimate: f64,
    /// ‖A‖₂ from below.
    pub norm: f64,
    pub accuracy: Accuracy,
}

impl<T: Number> Probe<T> {
    /// That of the round with this number. Collective.
    pub fn new(reader: &Reader<'_, T>, operator: Option<&dyn Operator<T>>, plan: &Plan, round: usize) -> Result<Self> {
        let (order, rows, seed) = (&reader.frame.order, &reader.frame.partition.rows, plan.seed);
        let Some(operator) = operator else {
            let positions: Vec<usize> = Stream::check(seed, round).strata().draw(COLUMNS, order.size()).collect();
            let mut test = Block::tall(rows.len(), positions.len());
            positions
                .iter()
                .enumerate()
                .filter(|(_, at)| rows.contains(at))
                .for_each(|(j, at)| test.col_mut(j)[at - rows.start] = T::ONE);
            return Ok(Self { test, sample: reader.columns(Mode::Forward, &positions)?, is_gaussian: false });
        };
        let (layout, mut test) = (operator.layout(), Block::tall(rows.len(), PRODUCTS_A_CHECK));
        (0..test.cols()).for_each(|j| {
            fill_gaussian(test.col_mut(j), Stream::check(seed, round * PRODUCTS_A_CHECK + j), rows.start)
        });
        let (route, mut sample) = (Route::new(order, layout)?, Block::tall(rows.len(), test.cols()));
        let since = Moment::now();
        let outcome = route.through(test.view(), sample.view_mut(), |x, y| {
            in_batches(layout.comm(), plan.batch, x, y, |x, y| operator.apply(x, y))
        });
        reader.entries.clock.book_products("operator", since);
        outcome?;
        let fault = first_non_finite(sample.view())
            .map(|(row, _)| format!("the operator returned NaN or Inf in row {}.", order.index(row)));
        layout.comm().agree(fault.map_or(Ok(()), |fault| Err(Error::Operator(fault))))?;
        Ok(Self { test, sample, is_gaussian: true })
    }

    /// ‖Ã‖₂ is only measured as closely as the tolerance needs. Collective.
    pub fn check(&self, form: &Form<T>, tolerance: f64, likely_norm: f64) -> Result<Check<T>> {
        let matrix = form.in_order();
        let (partition, symmetry) = (matrix.partition(), matrix.symmetry());
        let inverse_error = if let Form::Strong(strong, _) = form {
            // Sums of the vectors show as much, for less work.
            let [test, sample] = [&self.test, &self.sample].map(|block| {
                Block::from_fn(block.rows(), SOLVES, |i, j| {
                    (j..block.cols()).step_by(SOLVES).fold(T::ZERO, |sum, at| sum + block.col(at)[i])
                })
            });
            let mut misfit = Block::tall(test.rows(), SOLVES);
            strong.solve(Mode::Forward, sample.view(), misfit.view_mut());
            combine(misfit.view_mut(), T::ONE, -T::ONE, test.view());
            Some(ratio(norm_of(partition, misfit.view()), norm_of(partition, test.view())))
        } else {
            None
        };
        let mut misfit = Block::tall(self.test.rows(), self.test.cols());
        matrix.multiply_in_order(Mode::Forward, self.test.view(), misfit.view_mut());
        combine(misfit.view_mut(), T::ONE, -T::ONE, self.sample.view());
        let residual = ratio(norm_of(partition, misfit.view()), norm_of(partition, self.sample.view()));
        if !partition.comm.reduce(largest(misfit.view()), f64::max).is_finite() {
            return Err(Error::Operator(
                "the entries are so large that the skeletonization overflows; scale them.".into(),
            ));
        }
        let estimate = match self.is_gaussian {
            true if !T::COMPLEX && symmetry == Symmetry::General => {
                ONE_REAL_SIDE * Moments::of_rows(partition, misfit.view()).schatten(PRODUCTS_A_CHECK)
            }
            true => Moments::of_rows(partition, misfit.view()).schatten(PRODUCTS_A_CHECK),
            false => from_columns(partition, misfit.view()),
        };

        // A constant vector shows most of the norm of most kernels.
        let ones = Block::from_fn(misfit.rows(), 1, |_, _| T::ONE);
        let least =
            norm_of(partition, matrix.multiply_sides(ones.view()).view()) / (partition.tree().size() as f64).sqrt();
        let suffices = |norm: f64| SAFETY * estimate * (1.0 + tolerance) <= tolerance * norm;
        let (mut lanczos, mut norm) = (Lanczos::new(partition, symmetry, 0, 0), least);
        while !(norm > NEAR * likely_norm && suffices(norm)) && lanczos.steps() < NORM_STEPS && !lanczos.is_exact() {
            let before = lanczos.lower_bound();
            lanczos.step(matrix.multiply_sides(lanczos.vectors()).view());
            norm = norm.max(lanczos.lower_bound());
            if lanczos.steps() > 2 && before > SETTLED * lanczos.lower_bound() {
                break;
            }
        }
        // Where the bound leaves nothing of the norm, the tolerance is missed by far, and the figure only tells by how much.
        let norm = (norm - SAFETY * estimate).max(norm.min(SAFETY * estimate) / 2.0);
        let distance = if self.is_gaussian { Distance::Verified } else { Distance::Estimated };
        let accuracy = Accuracy {
            residual: Residual(residual),
            distance: Some(distance(ratio(estimate, norm))),
            inverse_error,
            ..Accuracy::default()
        };
        Ok(Check { misfit, estimate, norm, accuracy })
    }
}

/// B* B over the square of a unit, and that unit. Collective.
fn gram_of<T: Number>(partition: &Partition, block: MatRef<'_, T>) -> (Block<T>, f64) {
    let unit = binade(partition.comm.reduce(largest(block), f64::max));
    let gram = partition.sum(|rows| {
        let mut part = Block::copied(block.get(rows, ..));
        scale(part.view_mut(), 1.0 / unit);
        product(Factor::adjoint(&part), &part)
    });
    (gram, unit)
}

/// The Frobenius norm. Collective.
pub(super) fn norm_of<T: Number>(partition: &Partition, block: MatRef<'_, T>) -> f64 {
    let norm = partition.up(&mut partition.states(), |node, (): &mut (), children: Option<[f64; 2]>| match children {
        Some([left, right]) => left.hypot(right),
        None => frobenius(block.get(partition.local(node), ..)),
    });
    partition.comm.broadcast(norm)
}

/// (Σ σ⁴)^¼ of a matrix from some of its columns. Σ σ⁴ is the sum over all pairs of columns of their squared inner products.
/// Collective.
fn from_columns<T: Number>(partition: &Partition, columns: MatRef<'_, T>) -> f64 {
    let ((gram, unit), size, count) =
        (gram_of(partition, columns), partition.tree().size() as f64, columns.ncols() as f64);
    let alone: f64 = (0..gram.cols()).map(|j| gram.col(j)[j].squared()).sum();
    let pairs = (frobenius(gram.view()).powi(2) - alone).max(0.0);
    unit * (size / count * (alone + ratio(pairs * (size - 1.0), count - 1.0))).powf(0.25)
}
