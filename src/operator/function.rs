//! An operator from a caller's function.

use super::{BATCH, Operator, coupling};
use crate::prelude::*;

/// An operator whose products a function computes, on each process's own rows. The function may fail
/// on some processes only. It gets blocks with contiguous columns.
pub struct Function<F> {
    layout: Layout,
    function: F,
    batch: usize,
    symmetric: bool,
    hermitian: bool,
}

impl<F> Function<F> {
    /// `function(mode, x, y)` overwrites `y` with A x or A* x.
    pub fn new<T>(layout: &Layout, function: F) -> Self
    where
        F: Fn(Mode, MatRef<'_, T>, MatMut<'_, T>) -> Result<()>,
    {
        Self { layout: layout.clone(), function, batch: BATCH, symmetric: false, hermitian: false }
    }

    /// The function gets at most this many columns in a call; 0 leaves the default of 32.
    pub fn with_batch(self, batch: usize) -> Self {
        Self { batch: if batch == 0 { BATCH } else { batch }, ..self }
    }

    /// A equals its transpose, and the function is only asked for forward products.
    pub fn symmetric(self) -> Self {
        Self { symmetric: true, ..self }
    }

    /// A equals its conjugate transpose, and the function is only asked for forward products.
    pub fn hermitian(self) -> Self {
        Self { hermitian: true, ..self }
    }

    fn call<T: Scalar>(&self, mode: Mode, x: MatRef<'_, T>, mut y: MatMut<'_, T>) -> Result<()>
    where
        F: Fn(Mode, MatRef<'_, T>, MatMut<'_, T>) -> Result<()>,
    {
        let conjugated = T::COMPLEX && mode == Mode::Adjoint && self.symmetric && !self.hermitian;
        let mode = if self.symmetric || self.hermitian { Mode::Forward } else { mode };
        let plain = |view: MatRef<'_, T>| view.row_stride() == 1 && view.col_stride() >= view.nrows().max(1) as isize;
        if !conjugated && plain(x) && plain(y.rb()) {
            return (self.function)(mode, x, y);
        }
        let (mut input, mut output) = (Block::tall(x.nrows(), x.ncols()), Block::tall(x.nrows(), x.ncols()));
        coupling(|| copy(input.view_mut(), Factor { view: x, conjugated }));
        (self.function)(mode, input.view(), output.view_mut())?;
        coupling(|| copy(y.rb_mut(), Factor { view: output.view(), conjugated }));
        Ok(())
    }
}

impl<T: Scalar, F: Fn(Mode, MatRef<'_, T>, MatMut<'_, T>) -> Result<()>> Operator<T> for Function<F> {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        self.layout.check_blocks(x, y.shape())?;
        in_batches(self.layout.comm(), self.batch, x, y, |x, y| self.call(mode, x, y))
    }

    fn batch(&self) -> usize {
        // Whole calls, and enough of them that the sketch does not splinter.
        BATCH.next_multiple_of(self.batch)
    }
}

/// Multiplies at most `batch` columns at a time. A failure on any process ends it on all. Collective.
pub(crate) fn in_batches<T>(
    comm: &Comm,
    batch: usize,
    x: MatRef<'_, T>,
    mut y: MatMut<'_, T>,
    multiply: impl Fn(MatRef<'_, T>, MatMut<'_, T>) -> Result<()>,
) -> Result<()> {
    (0..x.ncols()).step_by(batch).try_for_each(|start| {
        let count = batch.min(x.ncols() - start);
        comm.agree(multiply(x.subcols(start, count), y.rb_mut().subcols_mut(start, count)))
    })
}
