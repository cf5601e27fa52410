//! A block as it is stored, in double or in single precision. All arithmetic is in double.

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

/// Writes the numbers over their unit in single precision.
pub(super) fn narrow<T: Scalar>(numbers: &[T], unit: f64, to: &mut [f32]) {
    let (from, factor): (&[f64], _) = (bytemuck::cast_slice(numbers), unit.recip());
    vectorized(
        #[inline(always)]
        || {
            for i in 0..from.len().min(to.len()) {
                to[i] = (from[i] * factor) as f32;
            }
        },
    );
}

/// A packed block that owns its numbers.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(crate) enum Kept<T: Scalar> {
    Double(Block<T>),
    Single(#[serde(with = "as_bytes")] Vec<f32>, f64, (usize, usize)),
}

impl<T: Scalar> Kept<T> {
    pub fn new(block: Block<T>, is_single: bool) -> Self {
        if !is_single {
            return Self::Double(block);
        }
        let (all, mut floats) = (block.storage(), vec![0.0; T::FLOATS * block.storage().len()]);
        let unit = binade(largest(MatRef::from_column_major_slice(all, all.len(), 1)));
        narrow(all, unit, &mut floats);
        Self::Single(floats, unit, (block.rows(), block.cols()))
    }

    pub fn stored(&self) -> Stored<'_, T> {
        match self {
            Self::Double(block) => Stored::new(Numbers::Double(block.storage()), (block.rows(), block.cols())),
            Self::Single(floats, unit, shape) => Stored::new(Numbers::Single(floats, *unit), *shape),
        }
    }

    /// A copy of these columns, as far as it has them.
    pub fn part(&self, columns: Range<usize>) -> Self {
        let (rows, cols) = self.stored().shape;
        let columns = columns.start.min(cols)..columns.end.min(cols);
        match self {
            Self::Double(block) => Self::Double(Block::kept(block.view().get(.., columns))),
            Self::Single(floats, unit, _) => {
                let run = &floats[T::FLOATS * rows * columns.start..T::FLOATS * rows * columns.end];
                Self::Single(run.into(), *unit, (rows, columns.len()))
            }
        }
    }

    pub fn into_block(self) -> Block<T> {
        if let Self::Double(block) = self { block } else { Block::kept(self.stored().held().factor()) }
    }
}

impl<T: Scalar> Default for Kept<T> {
    fn default() -> Self {
        Self::Double(Block::default())
    }
}

/// A block in double precision: where it is stored, or widened in workspace.
pub(crate) struct Held<'a, T>(Stored<'a, T>, Option<Block<T>>);

impl<T: Scalar> Held<'_, T> {
    pub fn factor(&self) -> Factor<'_, T> {
        let Self(Stored { numbers, shape, is_transposed, is_conjugated }, wide) = self;
        let data =
            if let Numbers::Double(data) = numbers { data } else { wide.as_ref().map_or(&[][..], |own| own.col(0)) };
        let view = MatRef::from_column_major_slice(data, shape.0, shape.1);
        Factor { view: if *is_transposed { view.transpose() } else { view }, conjugated: *is_conjugated }
    }
}

impl<'a, T: Scalar> Stored<'a, T> {
    pub(super) fn new(numbers: Numbers<'a, T>, shape: (usize, usize)) -> Self {
        Self { numbers, shape, is_transposed: false, is_conjugated: false }
    }

    pub(super) fn conjugated(self, holds: bool) -> Self {
        Self { is_conjugated: T::COMPLEX && self.is_conjugated != holds, ..self }
    }

    /// As [`Symmetry::mirror`].
    pub fn mirror(self, symmetry: Symmetry) -> Self {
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

    /// These, before it is transposed.
    pub fn columns(self, columns: Range<usize>) -> Held<'a, T> {
        let (run, shape) = (columns.start * self.shape.0..columns.end * self.shape.0, (self.shape.0, columns.len()));
        let (floats, unit) = match self.numbers {
            Numbers::Double(data) => return Held(Self { numbers: Numbers::Double(&data[run]), shape, ..self }, None),
            Numbers::Single(floats, unit) => (floats, unit),
        };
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
        Held(Self { shape, ..self }, Some(wide))
    }

    /// Asks the memory for these columns.
    pub fn fetch(&self, columns: Range<usize>) {
        let run = columns.start * self.shape.0..columns.end * self.shape.0;
        match self.numbers {
            Numbers::Double(data) => fetch_view(MatRef::from_column_major_slice(&data[run.clone()], run.len(), 1)),
            Numbers::Single(floats, _) => fetch_early(&floats[run.start * T::FLOATS..run.end * T::FLOATS]),
        }
    }

    pub fn held(self) -> Held<'a, T> {
        self.columns(0..self.shape.1)
    }

    /// Adds its product with x to y, or subtracts it. The vectors are rows, so that the values of one unknown lie side by side.
    pub(super) fn add_to(&self, mut y: MatMut<'_, T>, x: MatRef<'_, T>, subtracts: bool) {
        if let (Numbers::Single(floats, unit), 1, false) = (self.numbers, x.nrows(), T::COMPLEX)
            && let Some(x) = x.row(0).try_as_row_major()
            && let Some(y) = y.rb_mut().row_mut(0).try_as_row_major_mut()
        {
            let (y, x) = (bytemuck::cast_slice_mut(y.as_slice_mut()), bytemuck::cast_slice(x.as_slice()));
            return add_single_product(y, if subtracts { -unit } else { unit }, (floats, self.is_transposed), x);
        }
        let ((rows, cols), is_single) = (self.shape, matches!(self.numbers, Numbers::Single(..)));
        let width = if is_single { (PANEL[0] / rows.max(1)).max(PANEL[1]).max(x.nrows()) } else { cols.max(1) };
        for columns in (0..cols).step_by(width).map(|start| start..cols.min(start + width)) {
            let (y, x) = match self.is_transposed {
                true => (y.rb_mut().get_mut(.., columns.clone()), x),
                false => (y.rb_mut(), x.get(.., columns.clone())),
            };
            let held = self.columns(columns);
            let (y, left, right) = match (x.nrows(), held.factor()) {
                (1, panel) => (y.transpose_mut(), panel, x.transpose().into()),
                (_, panel) => (y, x.into(), Factor { view: panel.view.transpose(), ..panel }),
            };
            if subtracts { sub_product(y, left, right) } else { add_product(y, left, right) }
        }
    }

    /// Its product with x, packed.
    pub(super) fn times(&self, x: &Block<T>) -> Block<T> {
        let mut y = Block::zeros(x.rows(), if self.is_transposed { self.shape.1 } else { self.shape.0 });
        self.add_to(y.view_mut(), x.view(), false);
        y
    }

    /// The product with the inverse of `other`, which this is but for rounding. One step of refinement makes up for single precision.
    pub(super) fn undoing(&self, other: Self, x: &Block<T>) -> Block<T> {
        let mut y = self.times(x);
        if let Numbers::Single(..) = self.numbers {
            let mut residual = x.clone();
            other.add_to(residual.view_mut(), y.view(), true);
            self.add_to(y.view_mut(), residual.view(), false);
        }
        y
    }
}
