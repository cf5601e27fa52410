//! A dense matrix, by rows across the processes.

use super::entries::by_rows;
use super::{LocalEntries, Operator, Wanted};
use crate::prelude::*;

/// Rows or columns in one job for a thread.
const STRIP: usize = 128;
/// Strips that pass from process to process together, in an adjoint product.
const STRIPS_A_MESSAGE: usize = 8;

/// A dense matrix, of which each process holds some rows. Its products have the same bits on any process count.
pub struct Dense<T> {
    layout: Layout,
    holders: Holders,
    rows: Block<T>,
}

impl<T: Scalar> Dense<T> {
    /// From this process's rows, which follow those of the process before. Collective.
    pub fn new(comm: &Comm, rows: MatRef<'_, T>) -> Result<Self> {
        let mut block = Block::tall(rows.nrows(), rows.ncols());
        copy(block.view_mut(), rows);
        Self::from_block(&Layout::contiguous(comm, rows.nrows()), block)
    }

    pub(crate) fn from_block(layout: &Layout, rows: Block<T>) -> Result<Self> {
        let (size, cols) = (layout.size(), rows.cols());
        layout.comm().agree(ensure!(cols == size, "the matrix is {size} x {cols}; it must be square."))?;
        Ok(Self { layout: layout.clone(), holders: Holders::new(layout)?, rows })
    }

    fn forward(&self, x: MatRef<'_, T>, y: MatMut<'_, T>) {
        let (comm, mut whole) = (self.layout.comm(), Block::tall(self.layout.size(), x.ncols()));
        for (process, part) in comm.gather(Block::kept(x)).iter().enumerate() {
            copy(whole.view_mut().get_mut(self.layout.range_of(process), ..), part);
        }
        let rows = self.rows.view();
        comm.for_each(strips(y), |(start, mut y)| {
            let count = y.nrows();
            y.fill(T::ZERO);
            add_chained_product(y, rows.subrows(start, count), &whole);
        });
    }

    /// The sums x* A pass through the processes in order, which keeps the order of their terms.
    fn adjoint(&self, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        let (comm, size) = (self.layout.comm(), self.layout.size());
        let (me, last) = (comm.process(), comm.processes() - 1);
        let (xh, rows) = (Block::copied(Factor::adjoint(x)), self.rows.view());
        let mut result = Block::tall(if me == last { size } else { 0 }, x.ncols());
        for first in (0..size).step_by(STRIP * STRIPS_A_MESSAGE) {
            let count = (STRIP * STRIPS_A_MESSAGE).min(size - first);
            let mut sums: Block<T> = if me == 0 { Block::zeros(x.ncols(), count) } else { comm.receive(me - 1) };
            comm.for_each(strips(sums.view_mut().transpose_mut()), |(start, sums)| {
                let count = sums.nrows();
                add_chained_product(sums.transpose_mut(), &xh, rows.subcols(first + start, count));
            });
            if me == last {
                copy(result.view_mut().subrows_mut(first, count), Factor::adjoint(&sums));
            } else {
                comm.send(me + 1, &sums);
            }
        }
        let on_last = Layout::on_one(comm, last, size);
        Route::new(&self.layout, &on_last)?.backward(result.view(), y);
        Ok(())
    }
}

/// Strips of rows, each with the number of its first.
pub(super) fn strips<T>(mut rest: MatMut<'_, T>) -> Vec<(usize, MatMut<'_, T>)> {
    let mut strips = Vec::new();
    while rest.nrows() > 0 {
        let count = STRIP.min(rest.nrows());
        let (strip, others) = rest.split_at_row_mut(count);
        strips.push((strips.len() * STRIP, strip));
        rest = others;
    }
    strips
}

impl<T: Scalar> Operator<T> for Dense<T> {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, mut y: MatMut<'_, T>) -> Result<()> {
        self.layout.check_blocks(x, y.shape())?;
        match mode {
            Mode::Forward => self.forward(x, y.rb_mut()),
            Mode::Adjoint => self.adjoint(x, y.rb_mut())?,
        }
        Ok(())
    }

    fn is_stored(&self) -> bool {
        true
    }

    fn local_entries<'a>(&'a self, desk: &mut Desk<'a>, wanted: Wanted<'_>) -> Option<LocalEntries<'a, T>> {
        let first = self.layout.range().start;
        Some(by_rows((&self.layout, &self.holders), (desk, wanted), move |rows, cols, block| {
            for (column, &col) in block.col_iter_mut().zip(cols) {
                column.iter_mut().zip(rows).for_each(|(to, row)| *to = self.rows.col(col)[row - first]);
            }
            Ok(())
        }))
    }
}
