//! A real or a complex thing, for front ends that learn the scalar type at run time.

use std::path::Path;

use crate::io::storage::{Header, Keep};
use crate::{Comm, Factorization, Matrix, Result, c64};

/// One of two types, for `f64` and for [`c64`].
#[derive(Clone)]
pub enum Either<R, C> {
    /// The real one.
    Real(R),
    /// The complex one.
    Complex(C),
}

/// Evaluates the same expression for whichever side of an [`Either`] is there. With `map`, the result
/// is an `Either` again.
#[macro_export]
macro_rules! either {
    ($value:expr, $inner:pat => $body:expr) => {
        match $value {
            $crate::Either::Real($inner) => $body,
            $crate::Either::Complex($inner) => $body,
        }
    };
    (map $value:expr, $inner:pat => $body:expr) => {
        match $value {
            $crate::Either::Real($inner) => $crate::Either::Real($body),
            $crate::Either::Complex($inner) => $crate::Either::Complex($body),
        }
    };
}

/// A matrix of either scalar type.
pub type AnyMatrix = Either<Matrix<f64>, Matrix<c64>>;
/// A factorization of either scalar type.
pub type AnyFactorization = Either<Factorization<f64>, Factorization<c64>>;

impl<R, C> Either<R, C> {
    /// Whether it is the complex one.
    pub fn is_complex(&self) -> bool {
        matches!(self, Self::Complex(_))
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
        Ok(match self {
            Self::Real(matrix) if shift.im == 0.0 => Either::Real(matrix.factor(shift.re)?),
            Self::Real(matrix) => Either::Complex(matrix.to_complex().factor(shift)?),
            Self::Complex(matrix) => Either::Complex(matrix.factor(shift)?),
        })
    }
}

impl AnyFactorization {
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
