//! The calls that choose their method themselves.

use hbs::{Operator, Options, c64, either};
use numpy::PyReadonlyArray2;
use pyo3::prelude::*;

use crate::compress::Request;
use crate::convert::{Number, filled, interruptible, view};
use crate::iterate::Solved;
use crate::matrix::{Factorization, messages};
use crate::source::Source;

fn solve_for<'py, S: Number>(source: &Source, b: PyReadonlyArray2<'py, S>, options: &Options) -> PyResult<Solved<'py>> {
    let (py, b, mut report) = (b.py(), view(&b), Default::default());
    let x = filled(py, b.shape(), |x| {
        interruptible(py, source.layout.get().0.comm(), || {
            either!(source.whole(options)?, operator => hbs::solve(&*operator as &dyn Operator<_>, b, x, options))
                .map(|own| report = own)
        })
    })?;
    Ok((x, hbs::Report::to_json(&report), messages(&report.warnings)))
}

#[pyfunction]
pub fn solve<'py>(source: Source, request: Request<'py>, b: &Bound<'py, PyAny>) -> PyResult<Solved<'py>> {
    let options = request.options(&source.layout.get().0, true)?;
    match b.extract::<PyReadonlyArray2<'py, c64>>() {
        Ok(b) => solve_for(&source, b, &options),
        Err(_) => solve_for::<f64>(&source, b.extract()?, &options),
    }
}

#[pyfunction]
pub fn factor(
    py: Python<'_>,
    source: Source,
    request: Request<'_>,
    is_preconditioner: bool,
) -> PyResult<Factorization> {
    let (layout, options) = (&source.layout.get().0, request.options(&source.layout.get().0, true)?);
    interruptible(py, layout.comm(), || {
        Ok(Factorization(either!(map source.whole(&options)?, operator => match is_preconditioner {
            true => hbs::precondition(&*operator, &options)?,
            false => hbs::factor(&*operator, &options)?,
        })))
    })
}
