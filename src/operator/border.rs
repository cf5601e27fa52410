//! The last unknowns of a system, which have no point, and the operator on the others.

use std::sync::Arc;

use super::{Operator, pass_on};
use crate::options::BORDER;
use crate::prelude::*;

/// How the rows of a layout fall into the inner ones and those of the border.
#[derive(Clone)]
pub(crate) struct Border {
    pub whole: Layout,
    pub inner: Layout,
    /// This process's rows of the border, in ascending order.
    rows: Arc<[usize]>,
}

impl Border {
    /// For the last `count` indices. Collective.
    pub fn new(whole: &Layout, count: usize) -> Result<Self> {
        let size = whole.size();
        whole.comm().check_same(count, "borders")?;
        require!(count < size, "{BORDER} is {count}, which leaves nothing of the {size} unknowns.");
        let (inside, rows): (Vec<usize>, Vec<usize>) =
            (0..whole.rows()).partition(|&row| whole.index(row) < size - count);
        let inner = Layout::contiguous(whole.comm(), inside.len());
        let indices = whole.indices().map(|all| inside.iter().map(|&row| all[row]).collect());
        let inner = indices.map_or(inner.clone(), |indices| inner.relabelled(indices));
        Ok(Self { whole: whole.clone(), inner, rows: rows.into() })
    }

    /// The last process has the border, after its consecutive inner rows. Collective.
    pub fn after(inner: &Layout, count: usize) -> Result<Self> {
        let (comm, is_last) = (inner.comm(), inner.comm().process() + 1 == inner.comm().processes());
        Self::new(&Layout::contiguous(comm, inner.rows() + if is_last { count } else { 0 }), count)
    }

    pub fn indices(&self) -> std::ops::Range<usize> {
        self.inner.size()..self.whole.size()
    }

    /// The stretches of this process's inner rows, each with the number of the border's before it.
    fn stretches(&self) -> impl Iterator<Item = (std::ops::Range<usize>, usize)> {
        let starts = [0].into_iter().chain(self.rows.iter().map(|row| row + 1));
        starts.zip(self.rows.iter().copied().chain([self.whole.rows()])).map(|(start, end)| start..end).zip(0..)
    }

    pub fn inner_rows<T: Scalar>(&self, x: MatRef<'_, T>) -> Block<T> {
        let mut inner = Block::tall(self.inner.rows(), x.ncols());
        for (rows, before) in self.stretches() {
            copy(inner.view_mut().subrows_mut(rows.start - before, rows.len()), x.get(rows, ..));
        }
        inner
    }

    /// All of the border's rows, on every process. Collective.
    pub fn outer_rows<T: Scalar>(&self, x: MatRef<'_, T>) -> Block<T> {
        let own = self.rows.iter().map(|&row| (self.whole.index(row), Block::kept(x.subrows(row, 1))));
        let mut outer = Block::zeros(self.indices().len(), x.ncols());
        for (index, row) in self.whole.comm().reduce(own.collect::<Vec<_>>(), |a, b| [a, b].concat()) {
            copy(outer.view_mut().subrows_mut(index - self.inner.size(), 1), &row);
        }
        outer
    }

    /// The reverse of those two.
    pub fn joined<T: Scalar>(&self, inner: MatRef<'_, T>, outer: MatRef<'_, T>) -> Block<T> {
        let mut whole = Block::tall(self.whole.rows(), outer.ncols());
        for (rows, before) in self.stretches() {
            copy(whole.view_mut().get_mut(rows.clone(), ..), inner.subrows(rows.start - before, rows.len()));
        }
        for &row in &*self.rows {
            copy(whole.view_mut().subrows_mut(row, 1), outer.subrows(self.whole.index(row) - self.inner.size(), 1));
        }
        whole
    }
}

/// An operator without the rows and columns of its border.
pub(crate) struct Within<'a, T: Scalar> {
    pub operator: &'a dyn Operator<T>,
    pub border: Border,
}

impl<T: Scalar> Operator<T> for Within<'_, T> {
    pass_on!(self => self.operator; fill_entries, batch, is_stored, has_products);

    fn layout(&self) -> &Layout {
        &self.border.inner
    }

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        self.layout().check_blocks(x, y.shape())?;
        let padded = self.border.joined(x, Block::zeros(self.border.indices().len(), x.ncols()).view());
        let mut image = Block::tall(padded.rows(), x.ncols());
        self.operator.multiply(mode, padded.view(), image.view_mut())?;
        copy(y, &self.border.inner_rows(image.view()));
        Ok(())
    }
}
