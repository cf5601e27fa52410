//! What a factorization does beside another operator: iterating, and traces.

use hbs::operator::Calling;
use hbs::options::ITERATION;
use hbs::{AnyFactorization, Either, Extras, Iteration, Mode, Operator, Probes, Report, c64, either};
use numpy::PyReadonlyArray2;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::callback::wrap;
use crate::convert::{Number, filled, interruptible, raise, raised, view};
use crate::matrix::{Factorization, Matrix, messages};
use crate::options::settings;
use crate::source::Products;

/// What is solved, as attributes of a Python object. The arrays and the operator have one scalar.
#[derive(FromPyObject)]
pub struct System<'py> {
    b: Bound<'py, PyAny>,
    guess: Bound<'py, PyAny>,
    nullspace: Bound<'py, PyAny>,
    operator: Option<Products>,
    monitor: Option<Py<PyAny>>,
    options: Bound<'py, PyDict>,
    adjoint: bool,
    serial: bool,
}

/// The solution, the report and the warnings.
pub type Solved<'py> = (Bound<'py, PyAny>, String, Vec<String>);

fn solve<'py, S: Number>(factorization: &AnyFactorization, system: &System<'py>) -> PyResult<Solved<'py>> {
    let (py, layout) = (system.b.py(), either!(factorization, inverse => inverse.layout()));
    let iteration =
        layout.comm().agree(Iteration::from_settings(&settings(ITERATION, &system.options)?)).map_err(raise)?;
    let b: PyReadonlyArray2<'py, S> = system.b.extract()?;
    let given: [Option<PyReadonlyArray2<'py, S>>; 2] = [system.guess.extract()?, system.nullspace.extract()?];
    let (b, [guess, nullspace]) = (view(&b), given.each_ref().map(|array| array.as_ref().map(view)));
    let (System { operator, monitor, .. }, mode) = (system, Mode::adjoint_if(system.adjoint));
    let (mut report, mut calling) = (Report::default(), Calling::default());
    (calling.serial, calling.batch) = (system.serial, b.ncols());
    let x = filled(py, b.shape(), |x| {
        report = interruptible(py, layout.comm(), || {
            let operator = operator.as_ref().map(|products| products.operator::<S>(layout, calling)).transpose()?;
            let callback = |step: usize, residual: f64| {
                let outcome = monitor
                    .iter()
                    .try_for_each(|monitor| Python::attach(|py| monitor.call1(py, (step, residual)).map(drop)));
                outcome.map_err(|error| raised("callback", &error))
            };
            let mut extras = Extras::default();
            (extras.guess, extras.nullspace, extras.callback) = (guess, nullspace, Some(&callback as _));
            either!(factorization, inverse => inverse.iterate(operator.as_deref(), mode, (b, x), &iteration, &extras))
        })?;
        Ok(())
    })?;
    Ok((x, report.to_json(), messages(&report.warnings)))
}

#[pyfunction]
pub fn iterate<'py>(factorization: &Factorization, system: System<'py>) -> PyResult<Solved<'py>> {
    match system.b.extract::<PyReadonlyArray2<'py, c64>>().is_ok() {
        true => solve::<c64>(&factorization.0, &system),
        false => solve::<f64>(&factorization.0, &system),
    }
}

/// A compressed matrix, or a callback with whether it is complex and whether it is serial.
#[derive(FromPyObject)]
pub enum Other {
    Matrix(Py<Matrix>),
    Operator(Py<PyAny>, bool, bool),
}

/// The real and the imaginary part, the standard error and the warnings.
#[pyfunction]
pub fn trace_solve(
    py: Python<'_>,
    factorization: &Factorization,
    other: Other,
    count: Option<usize>,
    seed: u64,
) -> PyResult<(f64, f64, f64, Vec<String>)> {
    let (factorization, mut probes, mut calling) = (&factorization.0, Probes::default(), Calling::default());
    (probes.count, probes.seed) = (count.unwrap_or(probes.count), seed);
    let layout = either!(factorization, inverse => inverse.layout());
    let trace = interruptible(py, layout.comm(), || match &other {
        Other::Matrix(matrix) => factorization.trace_solve(&matrix.get().0, &probes),
        &Other::Operator(ref callback, is_complex, serial) => {
            calling.serial = serial;
            match is_complex {
                true => factorization.estimate_trace(Either::Complex(&wrap(callback, layout, calling)?), &probes),
                false => factorization.estimate_trace(Either::Real(&wrap(callback, layout, calling)?), &probes),
            }
        }
    })?;
    Ok((trace.value.re, trace.value.im, trace.standard_error, messages(&trace.warnings)))
}
