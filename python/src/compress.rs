//! Compressing, through a callback or from a sketch, and skeletonizing.

use std::path::PathBuf;
use std::sync::Arc;

use hbs::operator::Calling;
use hbs::options::{COMPRESSION, PROGRESS};
use hbs::{Layout, Meter, Options, Sketch, either};
use numpy::{PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::callback::evaluate;
use crate::convert::{Number, interruptible, raise, view};
use crate::matrix::Matrix;
use crate::options::settings;
use crate::rows::Rows;
use crate::source::{Products, Source, calling};

/// What a compression is asked for, as attributes of a Python object.
#[derive(FromPyObject)]
pub struct Request<'py> {
    options: Bound<'py, PyDict>,
    entries: Option<Bound<'py, PyAny>>,
    points: Option<PyReadonlyArray2<'py, f64>>,
    points_file: Option<PathBuf>,
    balance: Option<PyReadonlyArray1<'py, f64>>,
    single_precision: bool,
    has_adjoint: bool,
    complex: bool,
}

/// In a notebook, only `sys.stderr` reaches the user.
fn log(line: &str) {
    let _ = Python::attach(|py| -> PyResult<()> {
        let stream = py.import("sys")?.getattr("stderr")?;
        stream.call_method1("write", (line,))?;
        stream.call_method0("flush").map(drop)
    });
}

impl Request<'_> {
    /// Those of a compression, or of a call that is `for_answer`. Collective.
    pub fn options(&self, layout: &Layout, for_answer: bool) -> PyResult<Options> {
        let settings = settings(COMPRESSION, &self.options)?;
        let options = if for_answer { Ok(Options::for_answer(&settings)) } else { Options::from_settings(&settings) };
        let mut options = layout.comm().agree(options).map_err(raise)?;
        options.points = self.points.as_ref().map(|points| view(points).to_owned());
        self.points_file.as_ref().map(|path| options.read_points(layout, path)).transpose().map_err(raise)?;
        options.lacks_adjoint = for_answer && !self.has_adjoint;
        options.balance_by = self.balance.as_ref().map(|scales| scales.to_vec()).transpose()?;
        options.progress = settings.is_on(PROGRESS).then(|| Arc::new(Meter::logging_to(log)) as _);
        (options.single_precision, options.has_adjoint) = (self.single_precision, self.has_adjoint);
        Ok(options)
    }
}

fn through<T: Number>(
    (products, entries): (&Products, Option<&Py<PyAny>>),
    layout: &Layout,
    options: &Options,
    calling: Calling,
) -> hbs::Result<hbs::Matrix<T>> {
    let mut operator = products.operator(layout, calling)?;
    if let Some(function) = entries {
        operator = calling.with_entries(operator, |rows, cols, block| evaluate(function, [rows, cols], block))?;
    }
    hbs::compress(&operator, options)
}

/// A callback returns the product in the shape and type of x.
#[pyfunction]
pub fn compress(
    py: Python<'_>,
    products: Products,
    rows: &Rows,
    request: Request<'_>,
    serial: bool,
) -> PyResult<Matrix> {
    let (mut options, complex) = (request.options(&rows.0, false)?, request.complex);
    let mut calling = calling(&options);
    calling.serial = serial;
    options.batch = calling.columns_at_once(rows.0.comm()).filter(|_| options.keep_sketch.is_some());
    if let Products::Kernel(kernel) = &products {
        options.lacks_diagonal = either!(&kernel.get().0, kernel => kernel.lacks_diagonal());
    }
    let entries = request.entries.map(Bound::unbind);
    let functions = (&products, entries.as_ref());
    interruptible(py, rows.0.comm(), || {
        Ok(Matrix(either!(if complex => through(functions, &rows.0, &options, calling)?)))
    })
}

fn from_arrays<T: Number>(arrays: &Bound<'_, PyAny>, layout: &Layout, options: &Options) -> PyResult<hbs::Matrix<T>> {
    let held = arrays.extract::<Vec<PyReadonlyArray2<'_, T>>>()?;
    let sketch = match held.iter().map(view).collect::<Vec<_>>()[..] {
        [omega, y] => Sketch::forward(omega, y),
        [omega, y, psi, z] => Sketch::new(omega, y, psi, z),
        _ => return Err(PyValueError::new_err("a sketch has two arrays or four.")),
    };
    interruptible(arrays.py(), layout.comm(), || hbs::compress_sketch(layout, &sketch, options))
}

#[pyfunction]
pub fn compress_arrays(arrays: &Bound<'_, PyAny>, rows: &Rows, request: Request<'_>) -> PyResult<Matrix> {
    let options = request.options(&rows.0, false)?;
    Ok(Matrix(either!(if request.complex => from_arrays(arrays, &rows.0, &options)?)))
}

#[pyfunction]
pub fn compress_file(py: Python<'_>, path: PathBuf, rows: &Rows, request: Request<'_>) -> PyResult<Matrix> {
    let (options, complex) = (request.options(&rows.0, false)?, request.complex);
    interruptible(py, rows.0.comm(), || {
        Ok(Matrix(either!(if complex => hbs::compress_sketch_file(&rows.0, path, &options)?)))
    })
}

#[pyfunction]
pub fn skeletonize(py: Python<'_>, source: Source, request: Request<'_>) -> PyResult<Matrix> {
    let (layout, options) = (&source.layout.get().0, request.options(&source.layout.get().0, false)?);
    interruptible(py, layout.comm(), || {
        Ok(Matrix(
            either!(map source.operators(calling(&options))?, (entries, operator) => hbs::skeletonize(&*entries, operator.as_deref(), &options)?),
        ))
    })
}
