//! A block of entries that is asked of an operator.

use crate::options::ENTRIES;
use crate::prelude::*;

/// A block A(rows, cols) that is wanted. Indices are the user's own, from 0.
pub struct Request<T> {
    pub(crate) rows: Vec<usize>,
    pub(crate) cols: Vec<usize>,
    pub(crate) block: Block<T>,
}

impl<T: Scalar> Request<T> {
    /// With zeros for its entries.
    pub fn new(rows: Vec<usize>, cols: Vec<usize>) -> Self {
        Self { block: Block::zeros(rows.len(), cols.len()), rows, cols }
    }

    /// The same in workspace, for one that is soon dropped.
    pub(crate) fn passing(rows: Vec<usize>, cols: Vec<usize>) -> Self {
        Self { block: Block::cleared(rows.len(), cols.len()), rows, cols }
    }

    /// The rows, the columns, and the place for the entries, whose columns are contiguous.
    pub fn parts(&mut self) -> (&[usize], &[usize], MatMut<'_, T>) {
        (&self.rows, &self.cols, self.block.view_mut())
    }

    /// The same block, for another operator to fill.
    pub(super) fn blank<S: Scalar>(&self) -> Request<S> {
        Request::new(self.rows.clone(), self.cols.clone())
    }

    /// Makes it the block of the adjoint.
    pub(crate) fn mirror(&mut self) {
        std::mem::swap(&mut self.rows, &mut self.cols);
        self.block = Block::kept(Factor::adjoint(&self.block));
    }
}

pub(crate) fn no_entries() -> Error {
    bad_input!(
        "{ENTRIES} or a skeletonization needs an operator that gives entries: a dense or sparse matrix, a kernel, bie, \
         helmholtz, a function for them in your own code, or a sum of those. This one gives only products."
    )
}

pub(super) fn check_indices(size: usize, mut indices: impl Iterator<Item = usize>) -> Result<()> {
    let stray = indices.find(|&at| at >= size);
    ensure!(stray.is_none(), "index {} is out of range: the operator has size {size}.", stray.unwrap_or(0))
}

pub(crate) fn indices_of<T>(requests: &[Request<T>]) -> impl Iterator<Item = usize> {
    requests.iter().flat_map(|request| request.rows.iter().chain(&request.cols)).copied()
}

/// Answers on this process alone. `evaluate` gets no empty block.
pub(crate) fn fill_each<T: Scalar>(
    size: usize,
    requests: &mut [Request<T>],
    evaluate: impl Fn(&[usize], &[usize], MatMut<'_, T>) -> Result<()>,
) -> Result<()> {
    check_indices(size, indices_of(requests))?;
    let mut parts = requests.iter_mut().map(Request::parts).filter(|(rows, cols, _)| rows.len() * cols.len() > 0);
    parts.try_for_each(|(rows, cols, block)| evaluate(rows, cols, block))
}
