//! What the loop of rounds asks of a way to compress.

use super::input::Input;
use super::search::{Figures, Order};
use super::survey::Findings;
use crate::accuracy::Accuracy;
use crate::matrix::Form;
use crate::operator::InOrder;
use crate::prelude::*;

/// It holds the matrix of its last whole pass. All methods are collective.
pub(super) trait Method<T: Scalar> {
    /// The one pass of a compression with a fixed rank.
    fn with_rank(&mut self, input: &mut Input<'_, T>, rank: usize) -> Result<Findings>;

    /// A pass of a search. It may stop early once its likely error exceeds `stop` for lack of columns.
    fn pass(&mut self, input: &mut Input<'_, T>, findings: &Findings, order: Order, stop: f64) -> Result<Figures>;

    fn matrix(&self) -> &dyn InOrder<T>;

    /// That matrix, with what its pass has measured.
    fn finish(self: Box<Self>) -> (Form<T>, Accuracy);
}

pub(super) fn overflow() -> Error {
    Error::Operator("the products are so large that the compression overflows; scale the operator.".into())
}
