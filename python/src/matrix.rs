//! Matrices, factorizations and Cholesky factors.

use std::path::PathBuf;

use hbs::operator::Calling;
use hbs::{AnyCholesky, AnyFactoring, AnyFactorization, AnyMatrix, Comm, Operator, Scalar, Warning, c64, either};
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::convert::{array, filled, interruptible, multiply, raise, released};
use crate::options::as_argument;
use crate::rows::Rows;
use crate::source::Source;

fn ordering<'py, T: Scalar>(
    py: Python<'py>,
    operator: &(impl Operator<T> + Sync),
) -> PyResult<Option<Bound<'py, PyArray1<f64>>>> {
    let points = released(py, operator.layout().comm(), || Ok(operator.ordering()))?;
    Ok(points.map(|points| PyArray1::from_slice(py, points.col_as_slice(0))))
}

pub fn messages(warnings: &[Warning]) -> Vec<String> {
    warnings.iter().map(|warning| warning.spelled(as_argument)).collect()
}

/// What is factored, as attributes of a Python object.
#[derive(FromPyObject)]
struct Shifted<'py> {
    shift: (f64, f64),
    diagonal: Option<PyReadonlyArray1<'py, c64>>,
    source: Option<Source>,
    has_diagonal: bool,
    is_preconditioner: bool,
}

impl Shifted<'_> {
    fn of<R: Send>(
        &self,
        py: Python<'_>,
        matrix: &Matrix,
        work: fn(&AnyMatrix, AnyFactoring<'_>) -> hbs::Result<R>,
    ) -> PyResult<R> {
        let &Self { shift: (re, im), ref source, has_diagonal, is_preconditioner, .. } = self;
        let (shift, diagonal) = (c64::new(re, im), self.diagonal.as_ref().map(|own| own.as_slice()).transpose()?);
        interruptible(py, matrix.comm(), || {
            let own = source.as_ref().map(|source| source.operators(Calling::default())).transpose()?;
            let entries =
                own.as_ref().map(|own| either!(map own, (entries, products) => (&**entries, products.as_deref())));
            work(&matrix.0, AnyFactoring { shift, diagonal, entries, has_diagonal, is_preconditioner })
        })
    }
}

#[pyclass(frozen)]
pub struct Matrix(pub AnyMatrix);

impl Matrix {
    fn comm(&self) -> &Comm {
        either!(&self.0, matrix => matrix.comm())
    }
}

#[pymethods]
impl Matrix {
    #[staticmethod]
    fn load(py: Python<'_>, path: PathBuf, rows: &Rows) -> PyResult<Self> {
        let comm = rows.0.comm();
        interruptible(py, comm, || {
            Ok(Self(either!(map AnyMatrix::load(comm, path)?, matrix => matrix.with_layout(&rows.0)?)))
        })
    }

    fn report(&self) -> String {
        either!(&self.0, matrix => matrix.report().to_json())
    }

    fn multiply<'py>(&self, x: &Bound<'py, PyAny>, adjoint: bool) -> PyResult<Bound<'py, PyAny>> {
        either!(&self.0, matrix => multiply(matrix, x, adjoint, false))
    }

    fn warnings(&self) -> Vec<String> {
        either!(&self.0, matrix => messages(&matrix.report().warnings))
    }

    fn diagonal<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        either!(&self.0, matrix => Ok(PyArray1::from_vec(py, released(py, matrix.comm(), || matrix.diagonal())?).into_any()))
    }

    fn trace(&self, py: Python<'_>) -> PyResult<(f64, f64)> {
        let trace = either!(&self.0, matrix => released(py, matrix.comm(), || matrix.trace())?.to_c64());
        Ok((trace.re, trace.im))
    }

    fn size(&self) -> usize {
        either!(&self.0, matrix => matrix.size())
    }

    fn dense<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        either!(&self.0, matrix => {
            released(py, matrix.comm(), || matrix.check_dense())?;
            filled(py, (matrix.size(), matrix.size()), |to| interruptible(py, matrix.comm(), || matrix.write_dense(to)))
        })
    }

    fn entries<'py>(&self, py: Python<'py>, rows: Vec<usize>, cols: Vec<usize>) -> PyResult<Bound<'py, PyAny>> {
        either!(&self.0, matrix => {
            array(py, released(py, matrix.comm(), || matrix.entries_everywhere(&rows, &cols))?.as_ref())
        })
    }

    fn ordering<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyArray1<f64>>>> {
        either!(&self.0, matrix => ordering(py, matrix))
    }

    fn truncate(&self, py: Python<'_>, tolerance: f64) -> PyResult<Self> {
        interruptible(py, self.comm(), || self.0.truncate(tolerance)).map(Self)
    }

    fn factor(&self, py: Python<'_>, what: Shifted<'_>) -> PyResult<Factorization> {
        what.of(py, self, AnyMatrix::factor).map(Factorization)
    }

    fn cholesky(&self, py: Python<'_>, what: Shifted<'_>) -> PyResult<Cholesky> {
        what.of(py, self, AnyMatrix::cholesky).map(Cholesky)
    }

    fn function(&self, py: Python<'_>, name: &str, scale: f64, shift: f64, tolerance: f64) -> PyResult<Self> {
        interruptible(py, self.comm(), || self.0.function(name, scale, shift, tolerance)).map(Self)
    }

    fn count_below(&self, py: Python<'_>, value: f64) -> PyResult<usize> {
        either!(&self.0, matrix => interruptible(py, matrix.comm(), || matrix.count_below(value)))
    }

    fn eigenpairs<'py>(&self, py: Python<'py>, near: f64, count: usize) -> PyResult<(Vec<f64>, Bound<'py, PyAny>)> {
        either!(&self.0, matrix => {
            let pairs = interruptible(py, matrix.comm(), || matrix.eigenpairs(near, count))?;
            Ok((pairs.values, array(py, pairs.vectors.as_ref())?))
        })
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        either!(&self.0, matrix => released(py, matrix.comm(), || matrix.save(path)))
    }
}

#[pyclass(frozen)]
pub struct Factorization(pub AnyFactorization);

#[pymethods]
impl Factorization {
    #[staticmethod]
    fn load(py: Python<'_>, path: PathBuf, rows: &Rows) -> PyResult<Self> {
        let comm = rows.0.comm();
        interruptible(py, comm, || {
            Ok(Self(either!(map AnyFactorization::load(comm, path)?, inverse => inverse.with_layout(&rows.0)?)))
        })
    }

    fn report(&self) -> String {
        either!(&self.0, inverse => inverse.report().to_json())
    }

    fn multiply<'py>(&self, x: &Bound<'py, PyAny>, adjoint: bool) -> PyResult<Bound<'py, PyAny>> {
        either!(&self.0, inverse => multiply(inverse, x, adjoint, false))
    }

    fn ordering<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyArray1<f64>>>> {
        either!(&self.0, inverse => ordering(py, inverse))
    }

    fn warnings(&self) -> Vec<String> {
        either!(&self.0, inverse => messages(&inverse.warnings()))
    }

    fn check_regular(&self) -> PyResult<()> {
        either!(&self.0, inverse => inverse.check_regular()).map_err(raise)
    }

    fn check_solution(&self) -> PyResult<()> {
        either!(&self.0, inverse => inverse.check_solution()).map_err(raise)
    }

    /// The real and imaginary part of the sign, and the logarithm.
    fn log_determinant(&self) -> PyResult<(f64, f64, f64)> {
        let found = either!(&self.0, inverse => inverse.log_determinant().map(|(sign, log)| (sign.to_c64(), log)));
        found.map(|(sign, log)| (sign.re, sign.im, log)).map_err(raise)
    }

    fn to_matrix(&self, py: Python<'_>, tolerance: Option<f64>) -> PyResult<Matrix> {
        interruptible(py, either!(&self.0, inverse => inverse.matrix().comm()), || self.0.to_matrix(tolerance))
            .map(Matrix)
    }

    fn cholesky(&self, py: Python<'_>) -> PyResult<Cholesky> {
        Ok(Cholesky(
            either!(map self.0.as_ref(), inverse => released(py, inverse.matrix().comm(), || inverse.cholesky())?),
        ))
    }

    fn condition(&self, py: Python<'_>) -> PyResult<f64> {
        either!(&self.0, inverse => released(py, inverse.matrix().comm(), || inverse.condition()))
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        either!(&self.0, inverse => released(py, inverse.matrix().comm(), || inverse.save(path)))
    }
}

#[pyclass(frozen)]
pub struct Cholesky(AnyCholesky);

#[pymethods]
impl Cholesky {
    fn report(&self) -> String {
        either!(&self.0, root => root.report().to_json())
    }

    fn multiply<'py>(&self, x: &Bound<'py, PyAny>, adjoint: bool) -> PyResult<Bound<'py, PyAny>> {
        either!(&self.0, root => multiply(root, x, adjoint, false))
    }

    fn ordering<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyArray1<f64>>>> {
        either!(&self.0, root => ordering(py, root))
    }

    fn warnings(&self) -> Vec<String> {
        either!(&self.0, root => messages(&root.warnings()))
    }

    fn inverse(&self, py: Python<'_>) -> PyResult<Self> {
        let root = &self.0;
        Ok(Self(either!(map root, root => released(py, root.layout().comm(), || root.inverse())?)))
    }

    fn sample<'py>(&self, py: Python<'py>, count: usize, seed: u64) -> PyResult<Bound<'py, PyAny>> {
        either!(&self.0, root => {
            released(py, root.layout().comm(), || root.check_samples(count))?;
            filled(py, (root.layout().rows(), count), |to| released(py, root.layout().comm(), || root.sample(seed, to)))
        })
    }
}
