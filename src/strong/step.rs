//! One box's part of the strong factorization.

use faer::{MatMut, MatRef};

use crate::dense::{Factor, copy, storage_for};
use crate::symmetry::Symmetry;
use crate::{Mode, Scalar};

/// The sizes of a step.
#[derive(Clone, Default)]
pub(crate) struct Shape {
    /// The unknowns that reach the box, and those that it passes on.
    pub size: usize,
    pub kept: usize,
    pub colour: usize,
    /// Each neighbour's number, and the unknowns that it has at this box's turn; 0 if it is not used.
    pub near: Vec<(usize, usize)>,
}

impl Shape {
    /// The unknowns that are eliminated.
    pub fn gone(&self) -> usize {
        self.size - self.kept
    }

    pub fn used(&self) -> impl Iterator<Item = (usize, usize)> {
        self.near.iter().copied().filter(|&(_, rows)| rows > 0)
    }

    /// The unknowns that they are eliminated against: those that are kept, and then the neighbours'.
    pub fn rest(&self) -> usize {
        self.kept + self.used().map(|(_, rows)| rows).sum::<usize>()
    }

    /// Where each neighbour that is used begins in the rest.
    pub fn starts(&self) -> impl Iterator<Item = Option<usize>> {
        self.near.iter().scan(self.kept, |end, &(_, rows)| {
            *end += rows;
            Some((rows > 0).then_some(*end - rows))
        })
    }

    /// The shapes of the [`Blocks`]. With a symmetry `upper` follows from `lower`.
    fn blocks(&self, symmetry: Symmetry) -> [(usize, usize); 5] {
        let (gone, rest) = (self.gone(), self.rest());
        let turned = if gone > 0 && self.kept > 0 { self.size } else { 0 };
        [(turned, turned), (gone, gone), (gone, gone), (rest, gone), (gone, rest * (symmetry.sides() - 1))]
    }

    pub fn scalars(&self, symmetry: Symmetry) -> usize {
        self.blocks(symmetry).iter().map(|(rows, cols)| rows * cols).sum()
    }
}

#[derive(Clone)]
pub(crate) struct Step<T> {
    pub shape: Shape,
    /// The blocks, by columns.
    pub data: Vec<T>,
}

impl<T> Default for Step<T> {
    fn default() -> Self {
        Self { shape: Shape::default(), data: Vec::new() }
    }
}

/// After Q, the matrix on the rest and the eliminated unknowns is [I `lower`; 0 I] [S 0; 0 P] [I 0; `upper` I].
pub(super) struct Blocks<M> {
    /// Q*, with the kept unknowns first. It is empty if all are kept, or none.
    pub qh: M,
    /// P and its inverse.
    pub pivot: M,
    pub inverse: M,
    pub lower: M,
    pub upper: M,
}

impl<T: Scalar> Step<T> {
    pub(super) fn new(shape: Shape, symmetry: Symmetry, blocks: Blocks<Factor<'_, T>>) -> Self {
        let mut data = storage_for(shape.scalars(symmetry));
        let (mut rest, Blocks { qh, pivot, inverse, lower, upper }) = (&mut data[..], blocks);
        for (block, (rows, cols)) in [qh, pivot, inverse, lower, upper].into_iter().zip(shape.blocks(symmetry)) {
            let own = rest.split_off_mut(..rows * cols).expect("the data has the size of the blocks");
            if !own.is_empty() {
                copy(MatMut::from_column_major_slice_mut(own, rows, cols), block);
            }
        }
        Self { shape, data }
    }

    /// The blocks of the matrix, or of its adjoint.
    pub(super) fn blocks(&self, symmetry: Symmetry, mode: Mode) -> Blocks<Factor<'_, T>> {
        let mut rest = &self.data[..];
        let [qh, pivot, inverse, lower, upper] = self.shape.blocks(symmetry).map(|(rows, cols)| {
            let own = rest.split_off(..rows * cols).expect("the data has the size of the blocks");
            Factor::from(MatRef::from_column_major_slice(own, rows, cols))
        });
        let upper = if symmetry == Symmetry::General { upper } else { symmetry.mirror(lower) };
        if mode == Mode::Forward || symmetry == Symmetry::Hermitian {
            return Blocks { qh, pivot, inverse, lower, upper };
        }
        let [pivot, inverse, lower, upper] = [pivot, inverse, upper, lower].map(Factor::adjoint);
        Blocks { qh, pivot, inverse, lower, upper }
    }
}
