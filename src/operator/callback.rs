//! An operator from a function in another language, as its owner describes it.

use super::{AnyOperator, ByColumns, Function, WithEntries};
use crate::prelude::*;

/// How a function is to be called. Start from the default, and set fields.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Calling {
    /// As in [`Function::with_batch`].
    pub batch: usize,
    /// Every process has the whole operator, and is given all N rows of some columns.
    pub serial: bool,
    /// Every process can evaluate any entry, although the products are not serial.
    pub any_rows: bool,
    /// As [`WithEntries::stored`].
    pub stored: bool,
    /// As [`Function::hermitian`].
    pub hermitian: bool,
    /// As [`Function::symmetric`].
    pub symmetric: bool,
}

impl Calling {
    /// The function as an operator on vectors in this layout. Collective.
    pub fn wrap<'a, T: Scalar>(
        self,
        layout: &Layout,
        function: impl Fn(Mode, MatRef<'_, T>, MatMut<'_, T>) -> Result<()> + 'a,
    ) -> Result<AnyOperator<'a, T>> {
        let own = if self.serial { Layout::even(&Comm::serial(), layout.size()) } else { layout.clone() };
        let function = Function::new(&own, function).with_batch(self.batch);
        let function = if self.hermitian { function.hermitian() } else { function };
        let function = if self.symmetric { function.symmetric() } else { function };
        Ok(if self.serial { Box::new(ByColumns::in_any_layout(function, layout)?) } else { Box::new(function) })
    }

    /// The operator from [`Calling::wrap`], with a function for its entries. Unless it is serial or takes any rows, a process is only
    /// asked for rows that it holds. Collective.
    pub fn with_entries<'a, T: Scalar>(
        self,
        operator: AnyOperator<'a, T>,
        function: impl Fn(&[usize], &[usize], MatMut<'_, T>) -> Result<()> + 'a,
    ) -> Result<AnyOperator<'a, T>> {
        let operator = match self.serial || self.any_rows {
            true => WithEntries::new(operator, function),
            false => WithEntries::by_rows(operator, function)?,
        };
        Ok(Box::new(operator.stored(self.stored)))
    }

    /// With a batch, the fewest columns that give every process its call: those to save at a time.
    pub fn columns_at_once(&self, comm: &Comm) -> Option<usize> {
        let dealt = self.batch.next_multiple_of(super::serial::GROUP).saturating_mul(comm.processes());
        (self.batch > 0).then_some(if self.serial && comm.processes() > 1 { dealt } else { self.batch })
    }
}
