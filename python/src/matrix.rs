//! Matrices and factorizations.

use std::path::PathBuf;

use hbs::operator::Calling;
use hbs::{AnyFactorization, AnyMatrix, Iteration, Mode, Operator, Scalar, Warning, c64, either};
use numpy::{Element, PyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use crate::compress::wrap;
use crate::convert::{filled, interruptible, released, view};
use crate::rows::Rows;

fn multiply<'py, T: Scalar + Element>(
    operator: &(impl Operator<T> + Sync),
    x: &Bound<'py, PyAny>,
    adjoint: bool,
) -> PyResult<Bound<'py, PyAny>> {
    let (py, x) = (x.py(), x.extract::<PyReadonlyArray2<'py, T>>()?);
    let x = view(&x);
    filled(py, x.shape(), |y| {
        released(py, operator.layout().comm(), || operator.multiply(Mode::adjoint_if(adjoint), x, y))
    })
}

fn ordering<'py, T: Scalar>(
    py: Python<'py>,
    operator: &(impl Operator<T> + Sync),
) -> PyResult<Option<Bound<'py, PyArray1<f64>>>> {
    let points = released(py, operator.layout().comm(), || Ok(operator.ordering()))?;
    Ok(points.map(|points| PyArray1::from_slice(py, points.col_as_slice(0))))
}

fn messages(warnings: &[Warning]) -> Vec<String> {
    warnings.iter().map(|warning| warning.message.clone()).collect()
}

#[pyclass(frozen)]
pub struct Matrix(pub AnyMatrix);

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
        either!(&self.0, matrix => multiply(matrix, x, adjoint))
    }

    fn warnings(&self) -> Vec<String> {
        either!(&self.0, matrix => messages(&matrix.report().warnings))
    }

    fn diagonal<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        either!(&self.0, matrix => Ok(PyArray1::from_vec(py, released(py, matrix.comm(), || matrix.try_diagonal())?).into_any()))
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
            let block = released(py, matrix.comm(), || matrix.entries_everywhere(&rows, &cols))?;
            filled(py, block.shape(), |mut to| {
                to.copy_from(&block);
                Ok(())
            })
        })
    }

    fn ordering<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyArray1<f64>>>> {
        either!(&self.0, matrix => ordering(py, matrix))
    }

    fn truncate(&self, py: Python<'_>, tolerance: f64) -> PyResult<Self> {
        let comm = either!(&self.0, matrix => matrix.comm());
        interruptible(py, comm, || self.0.truncate(tolerance)).map(Self)
    }

    fn factor(&self, py: Python<'_>, shift_re: f64, shift_im: f64) -> PyResult<Factorization> {
        interruptible(py, either!(&self.0, matrix => matrix.comm()), || self.0.factor(c64::new(shift_re, shift_im)))
            .map(Factorization)
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        either!(&self.0, matrix => released(py, matrix.comm(), || matrix.save(path)))
    }
}

#[pyclass(frozen)]
pub struct Factorization(AnyFactorization);

/// What an iteration is asked for, as the items of a dictionary.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Settings {
    rtol: f64,
    max_steps: Option<usize>,
    adjoint: bool,
    serial: bool,
    batch: usize,
}

impl Factorization {
    fn iterate_with<'py, S: Scalar + Element>(
        &self,
        callback: &Py<PyAny>,
        b: &PyReadonlyArray2<'py, S>,
        settings: Settings,
    ) -> PyResult<(Bound<'py, PyAny>, String)> {
        let (py, b, mut report) = (b.py(), view(b), String::new());
        let (mut iteration, mut calling) = (Iteration::new(settings.rtol), Calling::default());
        iteration.max_steps = settings.max_steps.unwrap_or(iteration.max_steps);
        calling.serial = settings.serial;
        calling.batch = settings.batch;
        let x = filled(py, b.shape(), |x| {
            report = either!(&self.0, inverse => interruptible(py, inverse.matrix().comm(), || {
                let operator = wrap::<S>(callback, inverse.layout(), calling)?;
                inverse.iterate(&operator, Mode::adjoint_if(settings.adjoint), b, x, &iteration)
            }))?
            .to_json();
            Ok(())
        })?;
        Ok((x, report))
    }
}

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
        either!(&self.0, inverse => multiply(inverse, x, adjoint))
    }

    fn ordering<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyArray1<f64>>>> {
        either!(&self.0, inverse => ordering(py, inverse))
    }

    fn warnings(&self) -> Vec<String> {
        either!(&self.0, inverse => messages(inverse.warnings()))
    }

    /// Returns the solution and the report. `b` has the scalar of the callback.
    fn iterate<'py>(
        &self,
        callback: Py<PyAny>,
        b: &Bound<'py, PyAny>,
        settings: Settings,
    ) -> PyResult<(Bound<'py, PyAny>, String)> {
        match b.extract::<PyReadonlyArray2<'py, c64>>() {
            Ok(b) => self.iterate_with(&callback, &b, settings),
            Err(_) => self.iterate_with(&callback, &b.extract::<PyReadonlyArray2<'py, f64>>()?, settings),
        }
    }

    fn condition(&self, py: Python<'_>) -> PyResult<f64> {
        either!(&self.0, inverse => released(py, inverse.matrix().comm(), || inverse.condition()))
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        either!(&self.0, inverse => released(py, inverse.matrix().comm(), || inverse.save(path)))
    }
}
