//! The compiled part of the Python package. The package's Python code checks and converts arguments.

mod interrupt;

use std::path::PathBuf;

use hbs::faer::{MatMut, MatRef};
use hbs::operator::{ByColumns, Function};
use hbs::{AnyFactorization, AnyMatrix, Comm, Either, Error, Layout, Mode, Operator, Options, Scalar, c64, either};
use numpy::{Element, PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::exceptions::{PyKeyboardInterrupt, PyMemoryError, PyOSError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;

pyo3::import_exception!(numpy.linalg, LinAlgError);

fn raise(error: Error) -> PyErr {
    let text = error.to_string();
    match error {
        Error::Input(_) => PyValueError::new_err(text),
        Error::Io(_) => PyOSError::new_err(text),
        Error::Singular(_) => LinAlgError::new_err(text),
        Error::Memory(_) => PyMemoryError::new_err(text),
        Error::Interrupted(_) => PyKeyboardInterrupt::new_err(()),
        _ => PyRuntimeError::new_err(text),
    }
}

/// Does collective work without the interpreter's lock.
fn released<R: Send>(py: Python<'_>, comm: &Comm, work: impl FnOnce() -> hbs::Result<R> + Send) -> PyResult<R> {
    comm.check_usable().and_then(|()| py.detach(work)).map_err(raise)
}

/// Like [`released`], for work that is long enough to be stopped by Ctrl-C.
fn interruptible<R: Send>(py: Python<'_>, comm: &Comm, work: impl FnOnce() -> hbs::Result<R> + Send) -> PyResult<R> {
    let (threading, signal) = (py.import("threading")?, py.import("signal")?);
    let main = threading.call_method0("current_thread")?.is(&threading.call_method0("main_thread")?);
    let usual = signal.call_method1("getsignal", (libc::SIGINT,))?.is(&signal.getattr("default_int_handler")?);
    let result = released(py, comm, || interrupt::watching(main && usual, work));
    py.check_signals().and(result)
}

fn view<'a, T: Element>(array: &'a PyReadonlyArray2<'_, T>) -> MatRef<'a, T> {
    let stride = |axis: usize| array.strides()[axis] / size_of::<T>() as isize;
    // SAFETY: the array is borrowed, and the package passes only aligned arrays with whole strides.
    unsafe { MatRef::from_raw_parts(array.data(), array.shape()[0], array.shape()[1], stride(0), stride(1)) }
}

/// A new column-major array, which `fill` overwrites.
fn filled<'py, T: Element>(
    py: Python<'py>,
    (rows, cols): (usize, usize),
    fill: impl FnOnce(MatMut<'_, T>) -> PyResult<()>,
) -> PyResult<Bound<'py, PyAny>> {
    let array = PyArray2::<T>::zeros(py, [rows, cols], true);
    fill(MatMut::from_column_major_slice_mut(array.readwrite().as_slice_mut()?, rows, cols))?;
    Ok(array.into_any())
}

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

/// The processes, and the rows that each holds.
#[pyclass(frozen, name = "Layout")]
struct Rows(Layout);

#[pymethods]
impl Rows {
    #[new]
    fn new(comm: Option<i32>, threads: usize, rows: usize, indices: Option<Vec<usize>>) -> PyResult<Self> {
        // SAFETY: the handle comes from a live mpi4py communicator.
        let comm = comm.map_or(Ok(Comm::serial()), |handle| unsafe { Comm::from_fortran(handle) });
        let comm =
            comm.and_then(|comm| comm.with_threads(threads)).map_err(raise)?.with_interrupt(interrupt::FLAG.clone());
        indices
            .map_or_else(|| Ok(Layout::contiguous(&comm, rows)), |indices| Layout::indexed(&comm, &indices))
            .map(Self)
            .map_err(raise)
    }
}

#[pyclass(frozen)]
struct Matrix(AnyMatrix);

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

    fn diagonal<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        either!(&self.0, matrix => Ok(PyArray1::from_vec(py, released(py, matrix.comm(), || Ok(matrix.diagonal()))?).into_any()))
    }

    fn entries<'py>(&self, py: Python<'py>, rows: Vec<usize>, cols: Vec<usize>) -> PyResult<Bound<'py, PyAny>> {
        either!(&self.0, matrix => {
            let block = released(py, matrix.comm(), || matrix.entries(&rows, &cols))?;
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
struct Factorization(AnyFactorization);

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

    fn condition(&self, py: Python<'_>) -> PyResult<f64> {
        either!(&self.0, inverse => released(py, inverse.matrix().comm(), || inverse.condition()))
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        either!(&self.0, inverse => released(py, inverse.matrix().comm(), || inverse.save(path)))
    }
}

/// What `compress` is asked for, as attributes of a Python object.
#[derive(FromPyObject)]
struct Request<'py> {
    tol: Option<f64>,
    rank: Option<usize>,
    products: Option<usize>,
    leaf_size: Option<usize>,
    columns: Option<usize>,
    max_columns: Option<usize>,
    seed: u64,
    hermitian: bool,
    symmetric: bool,
    points: Option<PyReadonlyArray2<'py, f64>>,
    how: Calling,
}

/// How the callback is to be called.
#[derive(Clone, Copy, FromPyObject)]
struct Calling {
    complex: bool,
    serial: bool,
    batch: usize,
    check: bool,
}

fn compress_with<T: Scalar + Element>(
    callback: &Py<PyAny>,
    layout: &Layout,
    options: &Options,
    how: Calling,
) -> hbs::Result<hbs::Matrix<T>> {
    // The callback gets a copy, which it may keep or overwrite.
    let call = |mode: Mode, x: MatRef<'_, T>, mut y: MatMut<'_, T>| {
        let outcome = Python::attach(|py| {
            let input = filled(py, x.shape(), |mut to| {
                to.copy_from(x);
                Ok(())
            })?;
            let output = callback.call1(py, (input, mode == Mode::Adjoint))?;
            y.copy_from(view(&output.extract::<PyReadonlyArray2<'_, T>>(py)?));
            Ok(())
        });
        outcome.map_err(|error: PyErr| Error::Operator(format!("the operator raised {error}")))
    };
    let own = if how.serial { Layout::even(&Comm::serial(), layout.size()) } else { layout.clone() };
    let function = Function::new(&own, call).with_batch(how.batch);
    let function = if options.hermitian {
        function.hermitian()
    } else if options.symmetric {
        function.symmetric()
    } else {
        function
    };
    let operator: Box<dyn Operator<T>> =
        if how.serial { Box::new(ByColumns::new(function, layout)?) } else { Box::new(function) };
    let mut matrix = hbs::compress(&operator, options)?;
    how.check.then(|| matrix.check_against(&operator)).transpose()?;
    Ok(matrix)
}

/// `callback(x, adjoint)` returns the product, in the shape and type of x.
#[pyfunction]
fn compress(py: Python<'_>, callback: Py<PyAny>, rows: &Rows, request: Request<'_>) -> PyResult<Matrix> {
    let mut options = Options::choose(request.tol, request.rank, request.products)
        .ok_or_else(|| PyValueError::new_err("give exactly one of tol and rank, or products alone."))?;
    options.leaf_size = request.leaf_size;
    options.columns = request.columns;
    options.max_columns = request.max_columns;
    options.seed = request.seed;
    options.hermitian = request.hermitian;
    options.symmetric = request.symmetric;
    options.points = request.points.as_ref().map(|points| view(points).to_owned());
    let how = request.how;
    interruptible(py, rows.0.comm(), || match how.complex {
        true => compress_with(&callback, &rows.0, &options, how).map(Either::Complex),
        false => compress_with(&callback, &rows.0, &options, how).map(Either::Real),
    })
    .map(Matrix)
}

/// The report in a stored file.
#[pyfunction]
fn stored_report(path: PathBuf) -> PyResult<String> {
    hbs::Report::load(path).map(|report| report.to_json()).map_err(raise)
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<Rows>()?;
    module.add_class::<Matrix>()?;
    module.add_class::<Factorization>()?;
    module.add_function(wrap_pyfunction!(compress, module)?)?;
    module.add_function(wrap_pyfunction!(stored_report, module)?)
}
