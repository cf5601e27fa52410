//! The trace of A⁻¹B, which is the derivative of log det A in the direction B.

use std::rc::Rc;

use super::Compression;
use crate::matrix::Hbs;
use crate::operator::BATCH;
use crate::prelude::*;
use crate::report::Clock;
use crate::{Factorization, Matrix, Operator, Options, Warning};

/// A matrix on another tree is compressed again to a tenth of its error, within these limits.
const AGAIN: [f64; 2] = [1e-12, 1e-4];

/// How a trace is estimated. Start from the default, and set fields.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Probes {
    /// The vectors of random signs, each of which takes a product and a solve. By default 64.
    pub count: usize,
    /// Determines them.
    pub seed: u64,
}

impl Default for Probes {
    fn default() -> Self {
        Self { count: 64, seed: 0 }
    }
}

/// A trace, or its estimate.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Trace<T> {
    /// The trace.
    pub value: T,
    /// That of an estimate. It is 0 for a trace that is as accurate as its matrices.
    pub standard_error: f64,
    /// What to know before relying on it.
    pub warnings: Vec<Warning>,
}

/// Each takes a solve, and so many give three digits more than one.
const MOST_PROBES: usize = 1_000_000;

impl<T: Scalar> Matrix<T> {
    /// The same HBS matrix on the tree of another, with the warnings of compressing it again if that is needed. Collective.
    fn on_tree_of(&self, other: &Self) -> Result<(Hbs<T>, Vec<Warning>)> {
        let (hbs, [own, wanted]) = (self.hbs("an exact trace")?, [self, other].map(|matrix| &matrix.frame.order));
        let is_same = self.tree().depth() == other.tree().depth()
            && (0..own.rows()).all(|row| own.index(row) == wanted.index(row));
        if self.comm().all(is_same) {
            return Ok((hbs.clone(), Vec::new()));
        }
        let operator = self.clone().with_layout(wanted)?;
        let mut options = Options::tolerance((0.1 * self.distance().likely()).clamp(AGAIN[0], AGAIN[1]));
        options.points = Some(Mat::from_fn(wanted.rows(), 1, |row, _| (wanted.range().start + row) as f64));
        (options.leaf_size, options.balance) = (Some(other.tree().leaf_size()), Some(false));
        options.hermitian = hbs.symmetry == Symmetry::Hermitian;
        options.symmetric = hbs.symmetry == Symmetry::Symmetric;
        let again = Compression::run(&operator, &options, Rc::new(Clock::start()), 0.0)?;
        Ok((again.hbs("an exact trace")?.clone(), again.failure().into_iter().collect()))
    }
}

impl<T: Scalar> Factorization<T> {
    /// The trace of the inverse times `b`. For two HBS matrices it is as accurate as they are, and takes O(N) time. With a
    /// strong factorization on either side it is [`Factorization::estimate_trace`]. Collective.
    #[inline(never)]
    pub fn trace_solve(&self, b: &Matrix<T>, probes: &Probes) -> Result<Trace<T>> {
        b.comm().check_usable()?;
        b.check_digits("the trace", b.balanced_distance().likely())?;
        if self.matrix.hbs("").and(b.hbs("")).is_err() {
            return self.estimate_trace(b, probes);
        }
        self.check_trace(b, probes)?;
        let inverse = self.to_matrix_in(None, Some(self.matrix.tree().leaf_size()))?;
        let (b, again) = b.on_tree_of(&inverse)?;
        let warnings = self.warnings().into_iter().chain(inverse.failure()).chain(again).collect();
        Ok(Trace { value: inverse.hbs("an exact trace")?.trace_with(&b), standard_error: 0.0, warnings })
    }

    /// Collective.
    fn check_trace(&self, b: &dyn Operator<T>, probes: &Probes) -> Result<()> {
        let (comm, size, other) = (self.matrix.comm(), self.matrix.size(), b.layout().size());
        comm.check_usable()?;
        self.check_solution()?;
        comm.check_same((probes.count, probes.seed), "probes")?;
        require!(probes.count > 1, "a standard error needs at least 2 probes.");
        require!(probes.count <= MOST_PROBES, "{} probes are too many; the limit is {MOST_PROBES}.", probes.count);
        ensure!(other == size, "the factorization has size {size}, and the other matrix {other}.")
    }

    /// Hutchinson's estimate of the trace of the inverse times any operator, with its standard error. Collective.
    #[inline(never)]
    pub fn estimate_trace(&self, b: &dyn Operator<T>, probes: &Probes) -> Result<Trace<T>> {
        self.check_trace(b, probes)?;
        let (partition, comm) = (&self.matrix.frame.partition, self.matrix.comm());
        let (route, rows) = (Route::new(&self.matrix.frame.order, b.layout())?, &partition.rows);
        let mut samples = Vec::new();
        for first in (0..probes.count).step_by(BATCH) {
            comm.agree(comm.check_interrupt())?;
            let [mut signs, mut image, mut solved] =
                [(); 3].map(|()| Block::<T>::tall(rows.len(), BATCH.min(probes.count - first)));
            for j in 0..signs.cols() {
                fill_gaussian(signs.col_mut(j), Stream::trace(probes.seed, first + j), rows.start);
                signs.col_mut(j).iter_mut().for_each(|x| *x = T::ONE * x.to_c64().re.signum());
            }
            route.through(signs.view(), image.view_mut(), |x, y| b.apply(x, y))?;
            self.solve_in_order(Mode::Forward, image.view(), solved.view_mut());
            if !comm.is_finite(solved.view()) {
                return Err(Error::Operator(
                    "the operator returned NaN or Inf, or the solve with it overflows.".into(),
                ));
            }
            let dot =
                |rows: std::ops::Range<usize>, j| rows.fold(T::ZERO, |sum, i| sum + signs.col(j)[i] * solved.col(j)[i]);
            let sums = partition.sum(|rows| Block::from_fn(signs.cols(), 1, |j, _| dot(rows.clone(), j)));
            samples.extend_from_slice(sums.col(0));
        }
        let count = probes.count as f64;
        let value = samples.iter().fold(T::ZERO, |sum, &sample| sum + sample) * (1.0 / count);
        let scatter = samples.iter().fold(0.0, |sum: f64, &sample| sum.hypot((sample - value).modulus()));
        Ok(Trace { value, standard_error: scatter / (count * (count - 1.0)).sqrt(), warnings: self.warnings() })
    }
}
