//! Kernels, and fast sums between two sets of points.

use hbs::operator::{Radial, Summation as Sum};
use hbs::{AnyKernel, AnySummation, Mode, Operator, c64, either};
use numpy::{PyArray1, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use crate::callback::evaluate;
use crate::convert::{Number, filled, interruptible, multiply, raise, raised, released, view};
use crate::rows::Rows;

/// One function of a kernel, as attributes of a Python object.
#[derive(FromPyObject)]
pub struct Term<'py> {
    /// A name, or else a function that returns complex numbers, and whether they have imaginary parts.
    name: Option<String>,
    function: Option<(Py<PyAny>, bool)>,
    lengths: Vec<f64>,
    nu: Option<f64>,
    wavenumber: Option<f64>,
    scale: (f64, f64),
    weights: Option<PyReadonlyArray1<'py, c64>>,
}

impl Term<'_> {
    fn radial(&self, py: Python<'_>) -> hbs::Result<Radial> {
        let radial = if let Some((function, is_complex)) = &self.function {
            let function = function.clone_ref(py);
            let call = move |r: &[f64], to: &mut [c64]| {
                let outcome = Python::attach(|py| {
                    let values = function.call1(py, (PyArray1::from_slice(py, r),))?;
                    to.copy_from_slice(values.extract::<PyReadonlyArray1<'_, c64>>(py)?.as_slice()?);
                    Ok(())
                });
                outcome.map_err(|error| raised("kernel's function", &error))
            };
            Radial::function(call, *is_complex, &self.lengths)
        } else {
            Radial::named(self.name.as_deref().unwrap_or_default(), &self.lengths, self.nu, self.wavenumber)
        };
        Ok(radial?.times(c64::new(self.scale.0, self.scale.1)))
    }
}

#[pyfunction]
pub fn polynomials(degree: usize, axes: usize) -> PyResult<usize> {
    hbs::operator::Kernel::<f64>::polynomials(degree, axes).map_err(raise)
}

#[pyclass(frozen)]
pub struct Kernel(pub AnyKernel);

#[pymethods]
impl Kernel {
    /// `how` has the tolerance, and whether it is to be complex. The degree comes with its factor.
    #[new]
    fn new<'py>(
        rows: &Rows,
        terms: Vec<Term<'py>>,
        points: PyReadonlyArray2<'py, f64>,
        diagonal: Option<PyReadonlyArray1<'py, c64>>,
        how: (f64, bool),
        degree: Option<(usize, f64)>,
    ) -> PyResult<Self> {
        let (py, comm) = (points.py(), rows.0.comm());
        let radials =
            comm.agree(terms.iter().map(|term| term.radial(py)).collect::<hbs::Result<Vec<_>>>()).map_err(raise)?;
        let weights = terms.iter().map(|term| term.weights.as_ref().map(PyReadonlyArray1::as_slice).transpose());
        let terms: Vec<_> = radials.into_iter().zip(weights.collect::<Result<Vec<_>, _>>()?).collect();
        let (points, diagonal) = (view(&points), diagonal.as_ref().map(PyReadonlyArray1::as_slice).transpose()?);
        released(py, comm, || AnyKernel::new(&rows.0, &terms, points, diagonal, (Some(how.0), how.1), degree)).map(Self)
    }

    fn is_complex(&self) -> bool {
        self.0.is_complex()
    }

    fn multiply<'py>(&self, x: &Bound<'py, PyAny>, adjoint: bool) -> PyResult<Bound<'py, PyAny>> {
        either!(&self.0, kernel => multiply(kernel, x, adjoint, true))
    }

    fn entries<'py>(
        &self,
        rows: PyReadonlyArray1<'py, usize>,
        cols: PyReadonlyArray1<'py, usize>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (py, rows, cols) = (rows.py(), rows.as_slice()?, cols.as_slice()?);
        either!(&self.0, kernel => filled(py, (rows.len(), cols.len()), |block| {
            released(py, kernel.layout().comm(), || kernel.entries(vec![(rows, cols, block)]))
        }))
    }

    fn at(&self, rows: &Rows, targets: PyReadonlyArray2<'_, f64>) -> PyResult<Summation> {
        let (py, targets) = (targets.py(), view(&targets));
        released(py, rows.0.comm(), || {
            Ok(Summation(either!(map self.0.as_ref(), kernel => kernel.at(&rows.0, targets)?)))
        })
    }
}

#[pyclass(frozen)]
pub struct Summation(AnySummation);

fn sum<'py, T: Number>(sum: &Sum<T>, x: &Bound<'py, PyAny>, mode: Mode) -> PyResult<Bound<'py, PyAny>> {
    let (py, x, [_, to]) = (x.py(), x.extract::<PyReadonlyArray2<'py, T>>()?, sum.layouts(mode));
    let x = view(&x);
    filled(py, (to.rows(), x.ncols()), |y| interruptible(py, to.comm(), || sum.multiply(mode, x, y)))
}

#[pymethods]
impl Summation {
    /// The targets come first.
    #[new]
    fn new(
        entries: Py<PyAny>,
        rows: [Py<Rows>; 2],
        points: [PyReadonlyArray2<'_, f64>; 2],
        tol: f64,
        is_complex: bool,
    ) -> PyResult<Self> {
        let [targets, sources] = [0, 1].map(|side| (&rows[side].get().0, view(&points[side])));
        interruptible(points[0].py(), targets.0.comm(), || {
            Ok(Self(
                either!(if is_complex => Sum::new(&|rows, cols, block| evaluate(&entries, [rows, cols], block), targets, sources, tol)?),
            ))
        })
    }

    fn is_complex(&self) -> bool {
        self.0.is_complex()
    }

    fn multiply<'py>(&self, x: &Bound<'py, PyAny>, adjoint: bool) -> PyResult<Bound<'py, PyAny>> {
        either!(&self.0, own => sum(own, x, Mode::adjoint_if(adjoint)))
    }
}
