//! A block of a step as it is stored, in double or in single precision. All arithmetic is in double.

use std::ops::Range;

use crate::prelude::*;

/// The scalars that are widened at a time, which stay in the second-level cache, and the least columns.
const PANEL: [usize; 2] = [1 << 14, 16];

#[derive(Clone, Copy)]
pub(super) enum Numbers<'a, T> {
    Double(&'a [T]),
    /// Real and imaginary parts, and the power of two that multiplies them.
    Single(&'a [f32], f64),
}

#[derive(Clone, Copy)]
pub(crate) struct Stored<'a, T> {
    /// By columns of this shape, before the block is transposed.
    numbers: Numbers<'a, T>,
    shape: (usize, usize),
    is_transposed: bool,
    is_conjugated: bool,
}

impl<'a, T: Scalar> Stored<'a, T> {
    pub(super) fn new(numbers: Numbers<'a, T>, shape: (usize, usize)) -> Self {
        Self { numbers, shape, is_transposed: false, is_conjugated: false }
    }

    pub(super) fn conjugated(self, holds: bool) -> Self {
        Self { is_conjugated: T::COMPLEX && self.is_conjugated != holds, ..self }
    }

    /// As [`Symmetry::mirror`].
    pub(super) fn mirror(self, symmetry: Symmetry) -> Self {
        Self { is_transposed: !self.is_transposed, ..self }.conjugated(symmetry != Symmetry::Symmetric)
    }

    pub(super) fn adjoint(self) -> Self {
        self.mirror(Symmetry::Hermitian)
    }

    /// An entry of a column of places.
    #[inline]
    pub(super) fn place(&self, row: usize) -> usize {
        match self.numbers {
            Numbers::Double(data) => data[row].to_c64().re as usize,
            Numbers::Single(floats, _) => floats[row * T::FLOATS] as usize,
        }
    }

    fn factor<'b>(&self, columns: &'b [T], count: usize) -> Factor<'b, T> {
        let view = MatRef::from_column_major_slice(columns, self.shape.0, count);
        Factor { view: if self.is_transposed { view.transpose() } else { view }, conjugated: self.is_conjugated }
    }

    /// Of a step that has not been narrowed.
    pub fn in_place(self) -> Factor<'a, T> {
        let Numbers::Double(data) = self.numbers else { unreachable!("steps are narrowed after their level") };
        self.factor(data, self.shape.1)
    }

    fn with_columns(&self, columns: Range<usize>, work: &mut dyn FnMut(Factor<'_, T>)) {
        let run = columns.start * self.shape.0..columns.end * self.shape.0;
        match self.numbers {
            Numbers::Double(data) => work(self.factor(&data[run], columns.len())),
            Numbers::Single(floats, unit) => {
                let mut wide = Block::<T>::scratch(run.len(), 1);
                let to: &mut [f64] = bytemuck::cast_slice_mut(wide.col_mut(0));
                let from = &floats[run.start * T::FLOATS..][..to.len()];
                vectorized(
                    #[inline(always)]
                    || {
                        for i in 0..to.len().min(from.len()) {
                            to[i] = f64::from(from[i]) * unit;
                        }
                    },
                );
                work(self.factor(wide.col(0), columns.len()));
            }
        }
    }

    pub(super) fn with_whole(&self, mut work: impl FnMut(Factor<'_, T>)) {
        self.with_columns(0..self.shape.1, &mut work);
    }

    /// Adds its product with x to y, or subtracts it.
    pub(super) fn add_to(&self, mut y: MatMut<'_, T>, x: MatRef<'_, T>, subtracts: bool) {
        let ((rows, cols), is_single) = (self.shape, matches!(self.numbers, Numbers::Single(..)));
        let width = if is_single { (PANEL[0] / rows.max(1)).max(PANEL[1]).max(x.ncols()) } else { cols.max(1) };
        for columns in (0..cols).step_by(width).map(|start| start..cols.min(start + width)) {
            let (mut y, x) = match self.is_transposed {
                true => (y.rb_mut().get_mut(columns.clone(), ..), x),
                false => (y.rb_mut(), x.get(columns.clone(), ..)),
            };
            self.with_columns(columns, &mut |panel| match subtracts {
                true => sub_product(y.rb_mut(), panel, x),
                false => add_product(y.rb_mut(), panel, x),
            });
        }
    }

    /// Its product with x, packed.
    pub(super) fn times(&self, x: &Block<T>) -> Block<T> {
        let mut y = Block::zeros(if self.is_transposed { self.shape.1 } else { self.shape.0 }, x.cols());
        self.add_to(y.view_mut(), x.view(), false);
        y
    }

    /// The product with the inverse of `other`, which this is but for rounding. One step of refinement makes up for single precision.
    pub(super) fn undoing(&self, other: Self, x: &Block<T>) -> Block<T> {
        let mut y = self.times(x);
        if let Numbers::Single(..) = self.numbers {
            let mut residual = Block::copied(x);
            other.add_to(residual.view_mut(), y.view(), true);
            self.add_to(y.view_mut(), residual.view(), false);
        }
        y
    }
}
