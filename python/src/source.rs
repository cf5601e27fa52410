//! Operators from Python: kernels, and callbacks for products and entries.

use hbs::operator::{AnyOperator, Calling, NoProducts};
use hbs::{Either, Layout, c64, either};
use pyo3::prelude::*;

use crate::callback::{evaluate, wrap};
use crate::convert::Number;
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
                Ok(Box::new(kernel.get().0.of_scalar::<T>().expect("the package makes it with that scalar")))
            }
            Self::Callback(callback) => wrap(callback, layout, calling),
        }
    }
}
