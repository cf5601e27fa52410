//! Matrices and factorizations of either scalar type.

use std::path::Path;

use crate::io::storage::{Header, Keep};
use crate::operator::{Complexified, Kernel, Radial};
use crate::{
    Cholesky, Comm, Either, Factorization, Layout, Matrix, Number, Operator, Probes, Result, Trace, c64, either,
};

/// A matrix of either scalar type.
pub type AnyMatrix = Either<Matrix<f64>, Matrix<c64>>;
/// A factorization of either scalar type.
pub type AnyFactorization = Either<Factorization<f64>, Factorization<c64>>;
/// A Cholesky factor of either scalar type.
pub type AnyCholesky = Either<Cholesky<f64>, Cholesky<c64>>;

/// A kernel of either scalar type.
pub type AnyKernel = Either<Kernel<f64>, Kernel<c64>>;
/// The entries of a skeletonization, and the operator that verifies it.
pub type Skeletonized<'a, T> = (&'a dyn Operator<T>, Option<&'a dyn Operator<T>>);

impl AnyKernel {
    /// As [`Kernel::new`], plus a shift. It is complex if any of its numbers is, or if it is to be. Collective.
    pub fn new(
        layout: &Layout,
        (radial, is_complex): (Radial, bool),
        points: faer::MatRef<'_, f64>,
        [weights, diagonal]: [Option<&[c64]>; 2],
        shift: Option<c64>,
    ) -> Result<Self> {
        layout.comm().check_usable()?;
        let diagonal: Option<Vec<c64>> = match diagonal {
            Some(values) => Some(values.iter().map(|value| value + shift.unwrap_or_default()).collect()),
            None => shift.map(|shift| vec![shift; layout.rows()]),
        };
        let (diagonal, is_real) = (diagonal.as_deref(), !is_complex && !radial.is_complex());
        let is_real = is_real && [weights, diagonal].into_iter().flatten().flatten().all(|x| x.im == 0.0);
        Ok(match layout.comm().reduce(is_real, |a, b| a && b) {
            true => Self::Real(Kernel::new(
                layout,
                radial,
                points,
                converted(weights).as_deref(),
                converted(diagonal).as_deref(),
            )?),
            false => Self::Complex(Kernel::new(layout, radial, points, weights, diagonal)?),
        })
    }
}

impl AnyMatrix {
    /// Like [`Matrix::load`], whatever the file's scalar type. Collective.
    pub fn load(comm: &Comm, path: impl AsRef<Path>) -> Result<Self> {
        Self::from_header(comm, &Header::open_together(comm, path.as_ref())?, Keep::Data)
    }

    pub(crate) fn from_header(comm: &Comm, header: &Header, keep: Keep) -> Result<Self> {
        Ok(if header.complex {
            Self::Complex(header.matrix(comm, keep)?)
        } else {
            Self::Real(header.matrix(comm, keep)?)
        })
    }

    /// As [`Matrix::truncate`]. Collective.
    pub fn truncate(&self, tolerance: f64) -> Result<Self> {
        Ok(either!(map self, matrix => matrix.truncate(tolerance)?))
    }

    /// Factors A + `shift` · I. It is complex if the matrix or the shift is. Collective.
    pub fn factor(&self, shift: c64) -> Result<AnyFactorization> {
        self.factor_with(shift, None)
    }

    /// As [`Matrix::factor_with`]. It is complex if the matrix, the shift or the diagonal is. Collective.
    pub fn factor_with(&self, shift: c64, diagonal: Option<&[c64]>) -> Result<AnyFactorization> {
        Ok(either!(map self.fitting(shift, diagonal)?, matrix => {
            matrix.factor_with(Number::from_c64(shift), converted(diagonal).as_deref())?
        }))
    }

    /// As [`Matrix::preconditioner`]. Collective.
    pub fn preconditioner(&self, shift: c64, diagonal: Option<&[c64]>) -> Result<AnyFactorization> {
        Ok(either!(map self.fitting(shift, diagonal)?, matrix => {
            matrix.preconditioner(Number::from_c64(shift), converted(diagonal).as_deref())?
        }))
    }

    /// As [`Matrix::factor_from`]. It is complex if the matrix, the entries or the shift is. Collective.
    pub fn factor_from(
        &self,
        source: Either<Skeletonized<'_, f64>, Skeletonized<'_, c64>>,
        shift: c64,
    ) -> Result<AnyFactorization> {
        self.read_again(source, shift, false)
    }

    /// As [`Matrix::read_again`]. Collective.
    pub(crate) fn read_again(
        &self,
        source: Either<Skeletonized<'_, f64>, Skeletonized<'_, c64>>,
        shift: c64,
        is_preconditioner: bool,
    ) -> Result<AnyFactorization> {
        Ok(match (self.fitting(shift, None)?, source) {
            (Self::Real(matrix), Either::Real(source)) => {
                Either::Real(matrix.read_again(source, shift.re, is_preconditioner)?)
            }
            (Self::Complex(matrix), Either::Real((entries, operator))) => {
                let (entries, operator) = (Complexified(entries), operator.map(Complexified));
                let source = (&entries as _, operator.as_ref().map(|operator| operator as _));
                Either::Complex(matrix.read_again(source, shift, is_preconditioner)?)
            }
            (Self::Real(real), Either::Complex(source)) => {
                Either::Complex(real.to_complex().read_again(source, shift, is_preconditioner)?)
            }
            (Self::Complex(matrix), Either::Complex(source)) => {
                Either::Complex(matrix.read_again(source, shift, is_preconditioner)?)
            }
        })
    }

    /// As [`Matrix::cholesky`]. Collective.
    pub fn cholesky(&self, shift: c64, diagonal: Option<&[c64]>) -> Result<AnyCholesky> {
        Ok(either!(map self.fitting(shift, diagonal)?, matrix => {
            matrix.cholesky(Number::from_c64(shift), converted(diagonal).as_deref())?
        }))
    }

    /// As [`Matrix::function_of`], by the function's name. Collective.
    pub fn function(&self, name: &str, scale: f64, shift: f64, tolerance: f64) -> Result<Self> {
        Ok(either!(map self, matrix => {
            matrix.comm().check_usable()?;
            matrix.function_of(matrix.comm().agree(name.to_owned().try_into())?, scale, shift, tolerance)?
        }))
    }

    /// The matrix with a scalar type that can hold these. Collective.
    fn fitting(&self, shift: c64, diagonal: Option<&[c64]>) -> Result<Self> {
        let Self::Real(matrix) = self else { return Ok(self.clone()) };
        matrix.comm().check_usable()?;
        let is_real = diagonal.into_iter().flatten().chain([&shift]).all(|entry| entry.im == 0.0);
        Ok(if matrix.comm().reduce(is_real, |a, b| a && b) { self.clone() } else { Self::Complex(matrix.to_complex()) })
    }
}

pub(crate) fn converted<T: Number>(values: Option<&[c64]>) -> Option<Vec<T>> {
    values.map(|values| values.iter().map(|&value| T::from_c64(value)).collect())
}

fn in_complex<T: Number>(trace: Trace<T>) -> Trace<c64> {
    Trace { value: trace.value.to_c64(), standard_error: trace.standard_error, warnings: trace.warnings }
}

impl AnyFactorization {
    /// The same for complex vectors. Collective.
    fn complex(&self) -> Result<Factorization<c64>> {
        match self {
            Self::Real(real) => real.to_complex(),
            Self::Complex(complex) => Ok(complex.clone()),
        }
    }

    /// As [`Factorization::trace_solve`]. Collective.
    pub fn trace_solve(&self, b: &AnyMatrix, probes: &Probes) -> Result<Trace<c64>> {
        match (self, b) {
            (Self::Real(real), Either::Real(b)) => real.trace_solve(b, probes).map(in_complex),
            (_, Either::Real(b)) => self.complex()?.trace_solve(&b.to_complex(), probes),
            (_, Either::Complex(b)) => self.complex()?.trace_solve(b, probes),
        }
    }

    /// As [`Factorization::estimate_trace`]. Collective.
    pub fn estimate_trace(
        &self,
        b: Either<&dyn Operator<f64>, &dyn Operator<c64>>,
        probes: &Probes,
    ) -> Result<Trace<c64>> {
        match (self, b) {
            (Self::Real(real), Either::Real(b)) => real.estimate_trace(b, probes).map(in_complex),
            (_, Either::Real(b)) => self.complex()?.estimate_trace(&Complexified(b), probes),
            (_, Either::Complex(b)) => self.complex()?.estimate_trace(b, probes),
        }
    }

    /// As [`Factorization::to_matrix`]. Collective.
    pub fn to_matrix(&self, tolerance: Option<f64>) -> Result<AnyMatrix> {
        Ok(either!(map self, factorization => factorization.to_matrix(tolerance)?))
    }

    /// Like [`Factorization::load`], whatever the file's scalar type. Collective.
    pub fn load(comm: &Comm, path: impl AsRef<Path>) -> Result<Self> {
        Self::from_header(comm, &Header::open_together(comm, path.as_ref())?, Keep::Data)
    }

    pub(crate) fn from_header(comm: &Comm, header: &Header, keep: Keep) -> Result<Self> {
        Ok(if header.complex {
            Self::Complex(header.factorization(comm, keep)?)
        } else {
            Self::Real(header.factorization(comm, keep)?)
        })
    }
}
