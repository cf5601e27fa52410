//! The whole matrix as a dense one.

use super::Matrix;
use crate::Operator;
use crate::prelude::*;

/// The unit vectors of one product: enough for the full speed, and little memory beside the result.
const PANEL: usize = 64;

impl<T: Scalar> Matrix<T> {
    /// All entries, on every process. A size that would not fit in memory is refused. Collective.
    pub fn to_dense(&self) -> Result<Mat<T>> {
        self.check_dense()?;
        let mut dense = Mat::full(self.size(), self.size(), T::ZERO);
        self.write_dense(dense.as_mut()).map(|()| dense)
    }

    /// This process's rows, which have these indices, of the columns from `start` on. Collective.
    fn panel(&self, own: &[usize], start: usize) -> Result<Block<T>> {
        let width = PANEL.min(self.size() - start);
        let units = Block::from_fn(own.len(), width, |i, j| if own[i] == start + j { T::ONE } else { T::ZERO });
        let mut panel = Block::zeros(own.len(), width);
        self.apply(units.view(), panel.view_mut()).map(|()| panel)
    }

    /// Whether each process has the memory for all entries. Collective.
    pub fn check_dense(&self) -> Result<()> {
        let bytes = size_of::<T>() as f64 * self.size() as f64 * (self.size() + 8 * PANEL) as f64;
        self.comm().check_memory(bytes, "the dense matrix", "Use products, or ask for a block of entries.")
    }

    /// Like [`Matrix::to_dense`], into the caller's memory. Collective.
    #[inline(never)]
    pub fn write_dense(&self, mut dense: MatMut<'_, T>) -> Result<()> {
        let (layout, comm, size) = (&self.frame.layout, self.comm(), self.size());
        comm.check_usable()?;
        require!(comm.all(dense.shape() == (size, size)), "the dense matrix must be {size} x {size}.");
        let own: Vec<usize> = (0..layout.rows()).map(|row| layout.index(row)).collect();
        let indices = comm.gather(own.clone()).concat();
        for start in (0..size).step_by(PANEL) {
            comm.agree(comm.check_interrupt())?;
            let panel =
                comm.reduce(self.panel(&own, start)?, |top, bottom| Block::kept_stack(top.view(), bottom.view()));
            for j in 0..panel.cols() {
                indices.iter().zip(panel.col(j)).for_each(|(&i, &entry)| dense[(i, start + j)] = entry);
            }
        }
        if self.symmetry() != Symmetry::General {
            // Rounding differs between an entry and its mirror image.
            for start in (0..size).step_by(PANEL) {
                let (before, rest) = dense.rb_mut().split_at_col_mut(start);
                let width = PANEL.min(size - start);
                let (above, mut square) = rest.get_mut(..start + width, ..width).split_at_row_mut(start);
                copy(above, self.symmetry().mirror(before.rb().subrows(start, width)));
                let mut even = Block::copied(square.rb());
                self.symmetry().impose(&mut even);
                copy(square.rb_mut(), &even);
            }
        }
        Ok(())
    }
}
