//! Skeletonizing, through a callback or from a built-in kernel.

use hbs::operator::{AnyOperator, Calling, NoProducts, Radial, Request as Wanted};
use hbs::{AnyKernel, Either, Operator, Scalar, c64, either};
use numpy::{Element, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use crate::compress::{Request, evaluate, wrap};
use crate::convert::{interruptible, raise, released, view};
use crate::matrix::{Factorization, Matrix, array, multiply};
use crate::rows::Rows;

#[pyclass(frozen)]
pub struct Kernel(AnyKernel);

#[pymethods]
impl Kernel {
    /// The vectors are the weights and the diagonal.
    #[new]
    fn new(
        rows: &Rows,
        radial: (String, Option<f64>, Option<f64>),
        points: PyReadonlyArray2<'_, f64>,
        vectors: [Option<PyReadonlyArray1<'_, c64>>; 2],
        is_complex: bool,
    ) -> PyResult<Self> {
        let radial = rows.0.comm().agree(Radial::named(&radial.0, radial.1, radial.2)).map_err(raise)?;
        let [weights, diagonal] =
            vectors.each_ref().map(|vector| vector.as_ref().map(PyReadonlyArray1::as_slice).transpose());
        AnyKernel::new(&rows.0, (radial, is_complex), view(&points), [weights?, diagonal?], None)
            .map(Self)
            .map_err(raise)
    }

    fn is_complex(&self) -> bool {
        self.0.is_complex()
    }

    fn lacks_diagonal(&self) -> bool {
        either!(&self.0, kernel => kernel.lacks_diagonal())
    }

    fn multiply<'py>(&self, x: &Bound<'py, PyAny>, adjoint: bool) -> PyResult<Bound<'py, PyAny>> {
        either!(&self.0, kernel => multiply(kernel, x, adjoint, true))
    }

    fn entries<'py>(&self, py: Python<'py>, rows: Vec<usize>, cols: Vec<usize>) -> PyResult<Bound<'py, PyAny>> {
        either!(&self.0, kernel => {
            let mut wanted = [Wanted::new(rows, cols)];
            released(py, kernel.layout().comm(), || kernel.fill_entries(&mut wanted))?;
            array(py, wanted[0].parts().2.as_ref())
        })
    }
}

/// What is skeletonized, as attributes of a Python object.
#[derive(FromPyObject)]
pub struct Source {
    /// One of the two.
    function: Option<Py<PyAny>>,
    kernel: Option<Py<Kernel>>,
    callback: Option<Py<PyAny>>,
    layout: Py<Rows>,
    serial: bool,
    any_rows: bool,
    complex: bool,
}

type Operators<'a, T> = (AnyOperator<'a, T>, Option<AnyOperator<'a, T>>);

impl Source {
    /// The entries, and the products. Collective.
    fn of<'a, T: Scalar + Element>(
        &'a self,
        kernel: Option<&'a hbs::operator::Kernel<T>>,
        mut calling: Calling,
    ) -> hbs::Result<Operators<'a, T>> {
        (calling.serial, calling.any_rows) = (self.serial, self.any_rows);
        let layout = &self.layout.get().0;
        let entries: AnyOperator<'a, T> = match (kernel, &self.function) {
            (Some(kernel), _) => Box::new(kernel),
            (_, Some(function)) => calling
                .with_entries(Box::new(NoProducts(layout.clone())), |rows, cols, block| {
                    evaluate(function, [rows, cols], block)
                })?,
            _ => Box::new(NoProducts(layout.clone())),
        };
        Ok((entries, self.callback.as_ref().map(|callback| wrap(callback, layout, calling)).transpose()?))
    }

    fn operators(&self, calling: Calling) -> hbs::Result<Either<Operators<'_, f64>, Operators<'_, c64>>> {
        Ok(match &self.kernel {
            Some(kernel) => either!(map kernel.get().0.as_ref(), kernel => self.of(Some(kernel), calling)?),
            None if self.complex => Either::Complex(self.of(None, calling)?),
            None => Either::Real(self.of(None, calling)?),
        })
    }
}

#[pyfunction]
pub fn skeletonize(py: Python<'_>, source: Source, request: Request<'_>) -> PyResult<Matrix> {
    let (comm, mut calling) = (source.layout.get().0.comm(), Calling::default());
    let options = request.options(comm)?;
    (calling.batch, calling.hermitian, calling.symmetric) =
        (options.batch.unwrap_or(0), options.hermitian, options.symmetric);
    interruptible(py, comm, || {
        Ok(Matrix(
            either!(map source.operators(calling)?, (entries, operator) => hbs::skeletonize(&*entries, operator.as_deref(), &options)?),
        ))
    })
}

#[pyfunction]
pub fn factor_from(py: Python<'_>, source: Source, matrix: &Matrix, shift: (f64, f64)) -> PyResult<Factorization> {
    interruptible(py, source.layout.get().0.comm(), || {
        let operators = source.operators(Calling::default())?;
        let operators = either!(map operators.as_ref(), (entries, operator) => (&**entries, operator.as_deref()));
        matrix.0.factor_from(operators, c64::new(shift.0, shift.1)).map(Factorization)
    })
}
