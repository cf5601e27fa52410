//! One box's part of the strong factorization.

use crate::prelude::*;

/// How a step separates the unknowns that it keeps from those that it eliminates.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum Kind {
    /// By a unitary Q. It comes from products.
    #[default]
    Rotated,
    /// By subtracting T times the kept rows from the others, and likewise for the columns. It comes from entries.
    Interpolated,
    /// The same with a positive definite P = C C*. Then `pivot` is C, and `lower` is the multipliers times C.
    Definite,
}

/// The sizes of a step.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Shape {
    pub kind: Kind,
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
    fn blocks(&self, symmetry: Symmetry) -> [(usize, usize); 6] {
        let (gone, rest) = (self.gone(), self.rest());
        let turned = if gone > 0 && self.kept > 0 { self.size } else { 0 };
        let (order, turn) = match self.kind {
            Kind::Rotated => ((0, 1), (turned, turned)),
            _ => ((self.size, gone.min(1)), (gone, self.kept)),
        };
        let inverse = (gone, if self.kind == Kind::Definite { 0 } else { gone });
        [order, turn, (gone, gone), inverse, (rest, gone), (gone, rest * (symmetry.sides() - 1))]
    }

    pub fn scalars(&self, symmetry: Symmetry) -> usize {
        self.blocks(symmetry).iter().map(|(rows, cols)| rows * cols).sum()
    }
}

#[derive(Clone, Serialize, Deserialize, Default)]
pub(crate) struct Step<T> {
    pub shape: Shape,
    /// The blocks, by columns.
    pub data: Vec<T>,
}

/// After the turn, the matrix on the rest and the eliminated unknowns is [I `lower`; 0 I] [S 0; 0 P] [I 0; `upper` I].
pub(crate) struct Blocks<M> {
    /// With T, a column with the places of the kept unknowns, and then those of the others.
    pub order: M,
    /// T, or Q* with the kept unknowns first. It is empty if all are kept, or none.
    pub turn: M,
    /// P and its inverse.
    pub pivot: M,
    pub inverse: M,
    pub lower: M,
    pub upper: M,
}

/// An entry of [`Blocks::order`].
#[inline]
pub(super) fn place<T: Scalar>(entry: &T) -> usize {
    entry.to_c64().re as usize
}

impl<T: Scalar> Step<T> {
    pub fn new(shape: Shape, symmetry: Symmetry, blocks: Blocks<Factor<'_, T>>) -> Self {
        let mut data = storage_for(shape.scalars(symmetry));
        let (mut rest, Blocks { order, turn, pivot, inverse, lower, upper }) = (&mut data[..], blocks);
        for (block, (rows, cols)) in [order, turn, pivot, inverse, lower, upper].into_iter().zip(shape.blocks(symmetry))
        {
            let own = rest.split_off_mut(..rows * cols).expect("the data has the size of the blocks");
            if !own.is_empty() {
                copy(MatMut::from_column_major_slice_mut(own, rows, cols), block);
            }
        }
        Self { shape, data }
    }

    /// Whether its `order` has each place once, as far as its data is there.
    pub fn has_sound_order(&self) -> bool {
        let (rows, cols) = self.shape.blocks(Symmetry::Hermitian)[0];
        let mut places: Vec<usize> = self.data.iter().take(rows * cols).map(place).collect();
        places.sort_unstable();
        places.into_iter().enumerate().all(|(at, place)| at == place)
    }

    /// The blocks of the matrix, or of its adjoint.
    pub fn blocks(&self, symmetry: Symmetry, mode: Mode) -> Blocks<Factor<'_, T>> {
        let mut rest = &self.data[..];
        let [order, turn, pivot, inverse, lower, upper] = self.shape.blocks(symmetry).map(|(rows, cols)| {
            let own = rest.split_off(..rows * cols).expect("the data has the size of the blocks");
            Factor::from(MatRef::from_column_major_slice(own, rows, cols))
        });
        let upper = if symmetry == Symmetry::General { upper } else { symmetry.mirror(lower) };
        if mode == Mode::Forward || symmetry == Symmetry::Hermitian {
            return Blocks { order, turn, pivot, inverse, lower, upper };
        }
        let [pivot, inverse, lower, upper] = [pivot, inverse, upper, lower].map(Factor::adjoint);
        let turn = Factor { conjugated: T::COMPLEX && self.shape.kind != Kind::Rotated, ..turn };
        Blocks { order, turn, pivot, inverse, lower, upper }
    }
}
