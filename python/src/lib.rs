//! The compiled part of the Python package. The package's Python code checks and converts arguments.

mod answer;
mod callback;
mod compress;
mod convert;
mod interrupt;
mod iterate;
mod kernel;
mod matrix;
mod options;
mod rows;
mod source;

use std::ffi::OsString;
use std::path::PathBuf;

use pyo3::prelude::*;

use convert::raise;

/// The report in a stored file.
#[pyfunction]
fn stored_report(path: PathBuf) -> PyResult<String> {
    hbs::Report::load(path).map(|report| report.to_json()).map_err(raise)
}

/// What a sketch file holds, as a report.
#[pyfunction]
fn sketch_report(path: PathBuf) -> PyResult<String> {
    hbs::Report::of_sketch(path).map(|report| report.to_json()).map_err(raise)
}

/// The points in a file, and a warning about them.
#[pyfunction]
fn read_points<'py>(py: Python<'py>, path: PathBuf, at: Option<&str>) -> PyResult<(Bound<'py, PyAny>, Vec<String>)> {
    let (points, warning) = py.detach(|| hbs::read_points(path, at.map(str::parse).transpose()?)).map_err(raise)?;
    Ok((convert::array(py, points.as_ref())?, matrix::messages(warning.as_slice())))
}

/// Fails unless this build has MPI, and that is running.
#[pyfunction]
fn check_mpi() -> PyResult<()> {
    hbs::Mpi::check_running().map_err(raise)
}

#[pyfunction]
fn run_program(arguments: Vec<OsString>) -> u8 {
    hbs::cli::run(arguments)
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<rows::Processes>()?;
    module.add_class::<rows::Rows>()?;
    module.add_class::<kernel::Kernel>()?;
    module.add_class::<kernel::Summation>()?;
    module.add_class::<matrix::Matrix>()?;
    module.add_class::<matrix::Factorization>()?;
    module.add_class::<matrix::Cholesky>()?;
    module.add_function(wrap_pyfunction!(answer::solve, module)?)?;
    module.add_function(wrap_pyfunction!(answer::factor, module)?)?;
    module.add_function(wrap_pyfunction!(kernel::polynomials, module)?)?;
    module.add_function(wrap_pyfunction!(compress::compress, module)?)?;
    module.add_function(wrap_pyfunction!(compress::compress_arrays, module)?)?;
    module.add_function(wrap_pyfunction!(compress::compress_file, module)?)?;
    module.add_function(wrap_pyfunction!(compress::skeletonize, module)?)?;
    module.add_function(wrap_pyfunction!(iterate::iterate, module)?)?;
    module.add_function(wrap_pyfunction!(iterate::trace_solve, module)?)?;
    module.add_function(wrap_pyfunction!(options::declared_options, module)?)?;
    module.add_function(wrap_pyfunction!(options::is_yes, module)?)?;
    module.add_function(wrap_pyfunction!(stored_report, module)?)?;
    module.add_function(wrap_pyfunction!(sketch_report, module)?)?;
    module.add_function(wrap_pyfunction!(read_points, module)?)?;
    module.add_function(wrap_pyfunction!(check_mpi, module)?)?;
    module.add_function(wrap_pyfunction!(run_program, module)?)
}
