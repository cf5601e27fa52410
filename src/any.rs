//! Matrices and factorizations of either scalar type.

use std::path::Path;

use crate::operator::{Border, Complexified, Kernel, Radial, Summation, Weights};
use crate::prelude::*;
use crate::storage::{Header, Keep};
use crate::{Cholesky, Factoring, Factorization, Matrix, Operator, Probes, Skeletonized, Trace};

/// A matrix of either scalar type.
pub type AnyMatrix = Either<Matrix<f64>, Matrix<c64>>;
/// A factorization of either scalar type.
pub type AnyFactorization = Either<Factorization<f64>, Factorization<c64>>;
/// A Cholesky factor of either scalar type.
pub type AnyCholesky = Either<Cholesky<f64>, Cholesky<c64>>;

/// A kernel of either scalar type.
pub type AnyKernel = Either<Kernel<f64>, Kernel<c64>>;
/// A summation of either scalar type.
pub type AnySummation = Either<Summation<f64>, Summation<c64>>;
/// A [`Factoring`] for a matrix of either scalar type.
pub type AnyFactoring<'a> = Factoring<'a, c64, Either<Skeletonized<'a, f64>, Skeletonized<'a, c64>>>;

impl AnyKernel {
    /// As [`Kernel::sum`], with a tolerance for its products. It is complex if any of its numbers is, or if it is to be.
    /// With a degree and its factor, the layout has the rows of the polynomials too, as in [`Kernel::with_degree`]. Collective.
    pub fn new(
        layout: &Layout,
        terms: &[(Radial, Weights<'_, c64>)],
        points: MatRef<'_, f64>,
        diagonal: Option<&[c64]>,
        (tolerance, is_complex): (Option<f64>, bool),
        degree: Option<(usize, f64)>,
    ) -> Result<Self> {
        layout.comm().check_usable()?;
        layout.comm().check_same(degree.map(|own| own.0), "degrees")?;
        let axes = layout.comm().reduce(points.ncols(), usize::max);
        let inner = |(degree, _)| Ok(Border::new(layout, Kernel::<f64>::polynomials(degree, axes)?)?.inner);
        let inner: Layout = degree.map_or(Ok(layout.clone()), inner)?;
        let is_real = !is_complex && terms.iter().all(|(radial, _)| !radial.is_complex());
        let is_real =
            is_real && terms.iter().map(|term| term.1).chain([diagonal]).flatten().flatten().all(|x| x.im == 0.0);
        Ok(either!(if !layout.comm().all(is_real) => {
            let weights: Vec<_> = terms.iter().map(|term| converted(term.1)).collect();
            let terms: Vec<_> = terms.iter().zip(&weights).map(|(term, weights)| (term.0.clone(), weights.as_deref())).collect();
            let kernel = Kernel::sum(&inner, &terms, points, converted(diagonal).as_deref())?;
            let kernel = kernel.with_tolerance(tolerance.unwrap_or(Kernel::<f64>::TOLERANCE))?;
            degree.map_or(Ok(kernel.clone()), |(degree, factor)| kernel.with_degree(degree, factor, Some(layout)))?
        }))
    }
}

impl AnyMatrix {
    /// Like [`Matrix::load`], whatever the file's scalar type. Collective.
    pub fn load(comm: &Comm, path: impl AsRef<Path>) -> Result<Self> {
        Self::from_header(comm, &Header::open_together(comm, path.as_ref())?, Keep::Data)
    }

    pub(crate) fn from_header(comm: &Comm, header: &Header, keep: Keep) -> Result<Self> {
        Ok(either!(if header.complex => header.matrix(comm, keep)?))
    }

    /// As [`Matrix::truncate`]. Collective.
    pub fn truncate(&self, tolerance: f64) -> Result<Self> {
        Ok(either!(map self, matrix => matrix.truncate(tolerance)?))
    }

    /// As [`Matrix::factor`]. It is complex if the matrix, the shift, the diagonal or the entries are. Collective.
    pub fn factor(&self, what: AnyFactoring<'_>) -> Result<AnyFactorization> {
        self.fitting(what, |real, what| real.factor(what), |complex, what| complex.factor(what))
    }

    /// Likewise [`Matrix::cholesky`]. Collective.
    pub fn cholesky(&self, what: AnyFactoring<'_>) -> Result<AnyCholesky> {
        self.fitting(what, Matrix::cholesky, Matrix::cholesky)
    }

    /// As [`Matrix::function`], by the function's name. Collective.
    pub fn function(&self, name: &str, scale: f64, shift: f64, tolerance: f64) -> Result<Self> {
        Ok(either!(map self, matrix => {
            matrix.comm().check_usable()?;
            matrix.function(matrix.comm().agree(name.to_owned().try_into())?, scale, shift, tolerance)?
        }))
    }

    /// Does the work in a scalar type that can hold all. Collective.
    fn fitting<R, C>(
        &self,
        Factoring { shift, diagonal, entries, has_diagonal, is_preconditioner }: AnyFactoring<'_>,
        real: fn(&Matrix<f64>, Factoring<'_, f64>) -> Result<R>,
        complex: fn(&Matrix<c64>, Factoring<'_, c64>) -> Result<C>,
    ) -> Result<Either<R, C>> {
        let comm = either!(self, matrix => matrix.comm());
        comm.check_usable()?;
        let (real_entries, entries) = match entries {
            Some(Either::Complex(entries)) => (None, Some(entries)),
            Some(Either::Real(entries)) => (Some(entries), None),
            None => (None, None),
        };
        let is_real = entries.is_none() && diagonal.into_iter().flatten().chain([&shift]).all(|entry| entry.im == 0.0);
        let matrix = match self {
            Self::Real(matrix) if comm.all(is_real) => {
                let (shift, diagonal, entries) = (shift.re, converted(diagonal), real_entries);
                let what = Factoring { shift, diagonal: diagonal.as_deref(), entries, has_diagonal, is_preconditioner };
                return real(matrix, what).map(Either::Real);
            }
            Self::Real(matrix) => &matrix.to_complex(),
            Self::Complex(matrix) => matrix,
        };
        let lifted = real_entries.map(|(entries, operator)| (Complexified(entries), operator.map(Complexified)));
        let lifted = lifted.as_ref().map(|(entries, operator)| (entries as _, operator.as_ref().map(|own| own as _)));
        let what = Factoring { shift, diagonal, entries: entries.or(lifted), has_diagonal, is_preconditioner };
        complex(matrix, what).map(Either::Complex)
    }
}

pub(crate) fn converted<T: Scalar>(values: Option<&[c64]>) -> Option<Vec<T>> {
    values.map(|values| values.iter().map(|&value| T::from_c64(value)).collect())
}

fn in_complex<T: Scalar>(trace: Trace<T>) -> Trace<c64> {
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
        Ok(either!(if header.complex => header.factorization(comm, keep)?))
    }
}
