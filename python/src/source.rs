//! Operators from Python: kernels, and callbacks for products and entries.

use hbs::operator::{AnyOperator, Calling, NoProducts};
use hbs::{Either, Layout, Options, c64, either};
use pyo3::prelude::*;

use crate::callback::{evaluate, wrap};
use crate::convert::Number;
use crate::kernel::Kernel;
use crate::rows::Rows;

/// An operator, as attributes of a Python object.
#[derive(FromPyObject)]
pub struct Source {
    /// One of the two.
    function: Option<Py<PyAny>>,
    kernel: Option<Py<Kernel>>,
    callback: Option<Py<PyAny>>,
    pub layout: Py<Rows>,
    serial: bool,
    any_rows: bool,
    stored: bool,
    complex: bool,
}

type Operators<'a, T> = (AnyOperator<'a, T>, Option<AnyOperator<'a, T>>);

/// How these options have a callback called.
pub fn calling(options: &Options) -> Calling {
    let mut calling = Calling::default();
    (calling.batch, calling.hermitian, calling.symmetric) =
        (options.batch.unwrap_or(0), options.hermitian, options.symmetric);
    calling
}

impl Source {
    /// The entries, and the products unless they are joined to those. Collective.
    fn of<'a, T: Number>(
        &'a self,
        kernel: Option<&'a hbs::operator::Kernel<T>>,
        mut calling: Calling,
        is_joined: bool,
    ) -> hbs::Result<Operators<'a, T>> {
        (calling.serial, calling.any_rows, calling.stored) = (self.serial, self.any_rows, self.stored);
        let layout = &self.layout.get().0;
        let mut products = self.callback.as_ref().map(|callback| wrap(callback, layout, calling)).transpose()?;
        let base = products.take_if(|_| is_joined).unwrap_or_else(|| Box::new(NoProducts(layout.clone())));
        let entries: AnyOperator<'a, T> = match (kernel, &self.function) {
            (Some(kernel), _) => Box::new(kernel),
            (_, Some(function)) => {
                calling.with_entries(base, |rows, cols, block| evaluate(function, [rows, cols], block))?
            }
            _ => base,
        };
        Ok((entries, products))
    }

    fn both(&self, calling: Calling, is_joined: bool) -> hbs::Result<Either<Operators<'_, f64>, Operators<'_, c64>>> {
        Ok(match &self.kernel {
            Some(kernel) => either!(map kernel.get().0.as_ref(), kernel => self.of(Some(kernel), calling, is_joined)?),
            None => either!(if self.complex => self.of(None, calling, is_joined)?),
        })
    }

    /// One operator with all that there is. Collective.
    pub fn whole(&self, options: &Options) -> hbs::Result<Either<AnyOperator<'_, f64>, AnyOperator<'_, c64>>> {
        Ok(either!(map self.both(calling(options), true)?, (operator, _) => operator))
    }

    pub fn operators(&self, calling: Calling) -> hbs::Result<Either<Operators<'_, f64>, Operators<'_, c64>>> {
        self.both(calling, false)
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
