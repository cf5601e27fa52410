//! Errors and arrays on their way between the library and Python.

use hbs::faer::{MatMut, MatRef, traits::ComplexField};
use hbs::{Comm, Error, Mode, Operator, Scalar};
use numpy::{Element, PyArray2, PyArrayMethods, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::exceptions::{PyKeyboardInterrupt, PyMemoryError, PyOSError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;

use crate::interrupt;
use crate::options::as_argument;

pyo3::import_exception!(numpy.linalg, LinAlgError);
pyo3::import_exception!(hbs, AccuracyError);

/// A scalar that NumPy and faer know too.
pub trait Number: Scalar + Element + ComplexField {}
impl<T: Scalar + Element + ComplexField> Number for T {}

pub fn raise(error: Error) -> PyErr {
    let text = error.spelled(as_argument);
    match error {
        Error::Input(_) => PyValueError::new_err(text),
        Error::Io(_) => PyOSError::new_err(text),
        Error::Singular(_) => LinAlgError::new_err(text),
        Error::Accuracy(_) => AccuracyError::new_err(text),
        Error::Memory(_) => PyMemoryError::new_err(text),
        Error::Interrupted(_) => PyKeyboardInterrupt::new_err(()),
        _ => PyRuntimeError::new_err(text),
    }
}

/// The failure of a function of the user's. A Ctrl-C that came earlier is raised as that function begins.
pub fn raised(function: &str, error: &PyErr) -> Error {
    let text = format!("the {function} raised {error}");
    match Python::attach(|py| error.is_instance_of::<PyKeyboardInterrupt>(py)) {
        true => Error::Interrupted(text),
        false => Error::Operator(text),
    }
}

/// Does collective work without the interpreter's lock.
pub fn released<R: Send>(py: Python<'_>, comm: &Comm, work: impl FnOnce() -> hbs::Result<R> + Send) -> PyResult<R> {
    comm.check_usable().and_then(|()| py.detach(work)).map_err(raise)
}

/// Like [`released`], for work that is long enough to be stopped by Ctrl-C.
pub fn interruptible<R: Send>(
    py: Python<'_>,
    comm: &Comm,
    work: impl FnOnce() -> hbs::Result<R> + Send,
) -> PyResult<R> {
    let (threading, signal) = (py.import("threading")?, py.import("signal")?);
    let main = threading.call_method0("current_thread")?.is(&threading.call_method0("main_thread")?);
    let usual = signal.call_method1("getsignal", (libc::SIGINT,))?.is(&signal.getattr("default_int_handler")?);
    let result = released(py, comm, || interrupt::watching(main && usual, work));
    py.check_signals().and(result)
}

pub fn view<'a, T: Element>(array: &'a PyReadonlyArray2<'_, T>) -> MatRef<'a, T> {
    let stride = |axis: usize| array.strides()[axis] / size_of::<T>() as isize;
    // SAFETY: the array is borrowed, and the package passes only aligned arrays with whole strides.
    unsafe { MatRef::from_raw_parts(array.data(), array.shape()[0], array.shape()[1], stride(0), stride(1)) }
}

/// A new column-major array, which `fill` overwrites.
pub fn filled<'py, T: Element>(
    py: Python<'py>,
    (rows, cols): (usize, usize),
    fill: impl FnOnce(MatMut<'_, T>) -> PyResult<()>,
) -> PyResult<Bound<'py, PyAny>> {
    let array = PyArray2::<T>::zeros(py, [rows, cols], true);
    fill(MatMut::from_column_major_slice_mut(array.readwrite().as_slice_mut()?, rows, cols))?;
    Ok(array.into_any())
}

pub fn multiply<'py, T: Number>(
    operator: &(impl Operator<T> + Sync),
    x: &Bound<'py, PyAny>,
    adjoint: bool,
    is_slow: bool,
) -> PyResult<Bound<'py, PyAny>> {
    let (py, x) = (x.py(), x.extract::<PyReadonlyArray2<'py, T>>()?);
    let x = view(&x);
    filled(py, x.shape(), |y| {
        let (comm, work) = (operator.layout().comm(), || operator.multiply(Mode::adjoint_if(adjoint), x, y));
        if is_slow { interruptible(py, comm, work) } else { released(py, comm, work) }
    })
}

pub fn array<'py, T: Number>(py: Python<'py>, block: MatRef<'_, T>) -> PyResult<Bound<'py, PyAny>> {
    filled(py, block.shape(), |mut to| {
        to.copy_from(block);
        Ok(())
    })
}
