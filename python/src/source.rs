//! Operators from Python: callbacks for products and entries.

use hbs::faer::{MatMut, MatRef};
use hbs::operator::{AnyOperator, Calling, NoProducts, coupling};
use hbs::{Either, Layout, Mode, c64, either};
use numpy::{PyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use crate::convert::{Number, filled, raised, view};
use crate::kernel::Kernel;
use crate::rows::Rows;

/// What is skeletonized, as attributes of a Python object.
#[derive(FromPyObject)]
pub struct Source {
    /// One of the two.
    function: Option<Py<PyAny>>,
    kernel: Option<Py<Kernel>>,
    callback: Option<Py<PyAny>>,
    pub layout: Py<Rows>,
    serial: bool,
    any_rows: bool,
    complex: bool,
}

type Operators<'a, T> = (AnyOperator<'a, T>, Option<AnyOperator<'a, T>>);

impl Source {
    /// The entries, and the products. Collective.
    fn of<'a, T: Number>(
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

    pub fn operators(&self, calling: Calling) -> hbs::Result<Either<Operators<'_, f64>, Operators<'_, c64>>> {
        Ok(match &self.kernel {
            Some(kernel) => either!(map kernel.get().0.as_ref(), kernel => self.of(Some(kernel), calling)?),
            None => either!(if self.complex => self.of(None, calling)?),
        })
    }
}

/// What gives products: a kernel with the scalar of the work, or `callback(x, adjoint)`.
#[derive(FromPyObject)]
pub enum Products {
    Kernel(Py<Kernel>),
    Callback(Py<PyAny>),
}

impl Products {
    /// Collective.
    pub fn operator<T: Number>(&self, layout: &Layout, calling: Calling) -> hbs::Result<AnyOperator<'_, T>> {
        match self {
            Self::Kernel(kernel) => {
                Ok(Box::new(kernel.get().of::<T>().expect("the package makes it with that scalar")))
            }
            Self::Callback(callback) => wrap(callback, layout, calling),
        }
    }
}

/// `callback(x, adjoint)` as an operator. Collective.
pub fn wrap<'a, T: Number>(
    callback: &'a Py<PyAny>,
    layout: &Layout,
    calling: Calling,
) -> hbs::Result<AnyOperator<'a, T>> {
    // The callback gets a copy, which it may keep or overwrite.
    let call = |mode: Mode, x: MatRef<'_, T>, mut y: MatMut<'_, T>| {
        let outcome = Python::attach(|py| {
            let input = filled(py, x.shape(), |mut to| {
                coupling(|| to.copy_from(x));
                Ok(())
            })?;
            let output = callback.call1(py, (input, mode == Mode::Adjoint))?;
            let output = output.extract::<PyReadonlyArray2<'_, T>>(py)?;
            coupling(|| y.copy_from(view(&output)));
            Ok(())
        });
        outcome.map_err(|error| raised("operator", &error))
    };
    calling.wrap(layout, call)
}

/// Fills the block from `function(rows, cols)`.
pub fn evaluate<T: Number>(function: &Py<PyAny>, indices: [&[usize]; 2], mut block: MatMut<'_, T>) -> hbs::Result<()> {
    let outcome = Python::attach(|py| {
        let [rows, cols] = indices.map(|indices| PyArray1::from_iter(py, indices.iter().map(|&index| index as i64)));
        block.copy_from(view(&function.call1(py, (rows, cols))?.extract::<PyReadonlyArray2<'_, T>>(py)?));
        Ok(())
    });
    outcome.map_err(|error| raised("entries", &error))
}
