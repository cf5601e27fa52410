//! The inverse as a matrix.

use std::rc::Rc;

use super::Compression;
use crate::accuracy::{Accuracy, Distance};
use crate::options::check_tolerance;
use crate::prelude::*;
use crate::report::Clock;
use crate::{Factorization, Matrix, Options, Report};

/// Without a tolerance, an inverse is compressed to this, or to this many times its rounding.
const DEFAULT_TOLERANCE: f64 = 1e-12;
const ABOVE_ROUNDING: f64 = 20.0;
impl<T: Scalar> Factorization<T> {
    /// The inverse as a matrix. That of a Cholesky factorization is exact, and takes no product. Any other is compressed
    /// from solves, to the tolerance or else nearly to rounding. Its report's errors are against the inverse of the
    /// compressed matrix. It is an error if it may have no correct digit, as a solve is. Collective.
    #[inline(never)]
    pub fn to_matrix(&self, tolerance: Option<f64>) -> Result<Matrix<T>> {
        self.to_matrix_in(tolerance, None)
    }

    /// One that has to be compressed gets this leaf size. Collective.
    pub(super) fn to_matrix_in(&self, tolerance: Option<f64>, leaf_size: Option<usize>) -> Result<Matrix<T>> {
        let (matrix, comm, clock) = (&self.matrix, self.matrix.comm(), Rc::new(Clock::start()));
        comm.check_usable()?;
        self.check_regular()?;
        let hbs = matrix.hbs("the inverse as a matrix")?;
        comm.agree(tolerance.map_or(Ok(()), check_tolerance))?;
        comm.check_same(tolerance, "tolerances")?;
        self.check_solution()?;
        comm.check_memory(2.0 * hbs.bytes(), "this inverse", "Use more processes on more hosts.")?;
        let mut inverse =
            if let Some(inverse) = clock.time("compress", || self.factors.inverse(self.balance.as_ref()))? {
                let mut accuracy = Accuracy { distance: Some(Distance::Estimated(0.0)), ..Accuracy::default() };
                tolerance.inspect(|&tolerance| accuracy.meet(tolerance));
                accuracy.add_operator_error(self.rounding(), || unreachable!("the distance is known"));
                let mut inverse = Matrix::new(matrix.frame.clone(), inverse, accuracy, Report::default());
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
