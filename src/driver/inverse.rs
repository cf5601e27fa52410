//! The inverse as a matrix.

use std::rc::Rc;

use super::compress_inexact;
use crate::dense::largest;
use crate::error::require;
use crate::report::{Clock, check_tolerance};
use crate::solve::Method;
use crate::symmetry::Symmetry;
use crate::{Factorization, Matrix, Options, Report, Result, Scalar};

/// Without a tolerance, an inverse is compressed to this, or to this many times its rounding.
const DEFAULT_TOLERANCE: f64 = 1e-12;
const ABOVE_ROUNDING: f64 = 20.0;
/// An exact inverse with a larger entry in a basis gets orthonormal ones, since later work would lose its square.
const LARGEST_IN_BASIS: f64 = 3.0;

impl<T: Scalar> Factorization<T> {
    /// The inverse as a matrix. That of a Cholesky factorization is exact, and takes no product. Any other is compressed
    /// from solves, to the tolerance or else nearly to rounding. Its report's errors are against the inverse of the
    /// compressed matrix, and its warnings include those of the factorization. Collective.
    #[inline(never)]
    pub fn to_matrix(&self, tolerance: Option<f64>) -> Result<Matrix<T>> {
        let (matrix, comm, clock) = (&self.matrix, self.matrix.comm(), Rc::new(Clock::start()));
        comm.check_usable()?;
        matrix.check_telescoping("the inverse as a matrix")?;
        comm.agree(tolerance.map_or(Ok(()), check_tolerance))?;
        require!(comm.same(tolerance), "the processes passed different tolerances; all must pass the same.");
        let rounding = || self.condition().map(|condition| f64::EPSILON * condition);
        let mut inverse = if let Method::Cholesky(factors) = &self.method {
            let bytes = 16.0 * matrix.report.floats_per_unknown * matrix.frame.partition.rows.len() as f64;
            comm.check_memory(bytes, "this inverse", "Use more processes on more hosts.")?;
            let nodes = clock.time("compress", || factors.inverse(&matrix.frame.partition));
            let mut inverse =
                Matrix::new(matrix.frame.clone(), nodes, Report::with_symmetry(Symmetry::Hermitian, T::COMPLEX));
            let bases = inverse.nodes.iter().filter(|node| !node.is_identity()).map(|node| largest(node.u()));
            if comm.reduce(bases.fold(0.0, f64::max), f64::max) > LARGEST_IN_BASIS {
                inverse = clock.time("compress", || inverse.compacted(None))?;
            }
            if tolerance.is_some() {
                inverse.report.converged = Some(true);
                inverse.report.estimated_error = Some(0.0);
                inverse.report.add_operator_error(rounding()?, tolerance);
            }
            inverse.report.close(comm, &clock);
            inverse
        } else {
            let rounding = rounding()?;
            let default = 10f64.powf((ABOVE_ROUNDING * rounding).log10().ceil()).clamp(DEFAULT_TOLERANCE, 0.1);
            let mut options = Options::tolerance(tolerance.unwrap_or(default));
            options.hermitian = self.shifted().is_hermitian();
            options.symmetric = matrix.report.symmetric && !options.hermitian;
            compress_inexact(self, &options, clock, rounding)?
        };
        inverse.report.add_warnings(self.warnings());
        Ok(inverse)
    }
}
