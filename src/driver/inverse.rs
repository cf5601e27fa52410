//! The inverse as a matrix.

use std::rc::Rc;

use super::Compression;
use crate::accuracy::{Accuracy, Distance};
use crate::dense::largest;
use crate::error::require;
use crate::matrix::Form;
use crate::operator::Way;
use crate::options::check_tolerance;
use crate::report::Clock;
use crate::solve::Method;
use crate::{Factorization, Matrix, Number, Options, Report, Result};

/// Without a tolerance, an inverse is compressed to this, or to this many times its rounding.
const DEFAULT_TOLERANCE: f64 = 1e-12;
const ABOVE_ROUNDING: f64 = 20.0;
/// An exact inverse with a larger entry in a basis gets orthonormal ones, since later work would lose its square.
const LARGEST_IN_BASIS: f64 = 3.0;

impl<T: Number> Factorization<T> {
    /// The inverse as a matrix. That of a Cholesky factorization is exact, and takes no product. Any other is compressed
    /// from solves, to the tolerance or else nearly to rounding. Its report's errors are against the inverse of the
    /// compressed matrix. It is an error if it may have no correct digit, as a solve is. Collective.
    #[inline(never)]
    pub fn to_matrix(&self, tolerance: Option<f64>) -> Result<Matrix<T>> {
        self.to_matrix_with(tolerance, None)
    }

    /// One that has to be compressed gets this leaf size. Collective.
    pub(super) fn to_matrix_with(&self, tolerance: Option<f64>, leaf_size: Option<usize>) -> Result<Matrix<T>> {
        let (matrix, comm, clock) = (&self.matrix, self.matrix.comm(), Rc::new(Clock::start()));
        comm.check_usable()?;
        self.check_regular()?;
        let hbs = matrix.hbs("the inverse as a matrix")?;
        comm.agree(tolerance.map_or(Ok(()), check_tolerance))?;
        require!(comm.same(tolerance), "the processes passed different tolerances; all must pass the same.");
        self.check_solution()?;
        let mut inverse = if let Method::Cholesky(factors) = &self.method {
            comm.check_memory(2.0 * hbs.bytes(), "this inverse", "Use more processes on more hosts.")?;
            let mut inverse = clock.time("compress", || factors.inverse());
            let bases = inverse.nodes.iter().filter(|node| !node.is_identity()).map(|node| largest(node.u()));
            if comm.reduce(bases.fold(0.0, f64::max), f64::max) > LARGEST_IN_BASIS {
                inverse = clock.time("compress", || inverse.compacted(None))?;
            }
            if let Some(balance) = &self.balance {
                inverse = inverse.rescaled(balance, Way::There);
            }
            let mut accuracy = Accuracy { distance: Some(Distance::Estimated(0.0)), ..Accuracy::default() };
            tolerance.inspect(|&tolerance| accuracy.meet(tolerance));
            accuracy.add_operator_error(self.rounding(), || unreachable!("the distance is known"));
            let mut inverse = Matrix::new(matrix.frame.clone(), Form::Hbs(inverse), accuracy, Report::default());
            inverse.report_mut().close(comm, &clock);
            inverse
        } else {
            let rounding = self.rounding();
            let default = 10f64.powf((ABOVE_ROUNDING * rounding).log10().ceil()).clamp(DEFAULT_TOLERANCE, 0.1);
            let mut options = Options::tolerance(tolerance.unwrap_or(default));
            (options.leaf_size, options.balance) = (leaf_size, Some(false));
            options.hermitian = self.is_hermitian();
            options.symmetric = matrix.is_symmetric && !options.hermitian;
            Compression::run(self, &options, clock, rounding)?
        };
        inverse.report_mut().solution_error = Some(self.errors.solution);
        Ok(inverse)
    }
}
