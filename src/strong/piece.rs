//! What one box's step does to vectors.

use std::ops::Range;

use super::step::{Blocks, Kind, Shape, parts_among};
use super::stored::Stored;
use crate::operator::Use;
use crate::prelude::*;

/// A box's part of the vectors, packed, with a column for each unknown.
#[derive(Default)]
pub(super) struct Piece<T: Scalar> {
    /// Those that its neighbours see: all before its turn, and the kept ones after it.
    pub active: Block<T>,
    pub gone: Block<T>,
    /// On the way down of a product, what the neighbours add: to the kept unknowns, and then to all.
    pub added: Block<T>,
}

/// What the rest of a box takes from its eliminated rows, and each neighbour's part of that.
pub(super) type Change<T> = (Block<T>, Vec<Range<usize>>);

pub(super) fn excerpt<T: Scalar>((change, parts): &Change<T>, places: &[usize]) -> Change<T> {
    let mut some = Block::with_room(change.rows(), places.iter().map(|&place| parts[place].len()).sum());
    for Range { start, end } in places.iter().map(|&place| &parts[place]) {
        some.append(&change.storage()[start * change.rows()..end * change.rows()], end - start);
    }
    (some, parts_among(parts, places))
}

/// The unknowns of packed pieces, one after the other.
pub(super) fn joined<'a, T: Scalar>(parts: impl Iterator<Item = &'a Block<T>> + Clone) -> Block<T> {
    let (count, unknowns) =
        parts.clone().fold((0, 0), |(count, all), part| (part.rows().max(count), all + part.cols()));
    let mut all = Block::with_room(count, unknowns);
    parts.for_each(|part| all.append(part.storage(), part.cols()));
    all
}

/// Deals out the values of some unknowns: so many to the first packed piece, and the others to the second.
pub(super) fn part<T: Scalar>(all: &[T], first: usize, [left, right]: [&mut Block<T>; 2]) {
    let (own, others) = all.split_at(first * left.rows());
    left.refill(own, first);
    right.refill(others, others.len() / left.rows());
}

/// Copies those of one unknown. A call of `memcpy` would take longer than the one value of a solve, or the few of a check.
#[inline(always)]
fn move_values<T: Scalar>(to: &mut [T], from: &[T]) {
    match to.len() {
        1 => to[0] = from[0],
        count @ 8..=16 => [0, count - 8].into_iter().for_each(|at| to[at..][..8].copy_from_slice(&from[at..][..8])),
        count => to.copy_from_slice(&from[..count]),
    }
}

/// A box's step on the way up or down of a product or solve.
pub(super) struct Turn<'a, T> {
    pub shape: &'a Shape,
    pub blocks: Blocks<Stored<'a, T>>,
    pub symmetry: Symmetry,
    pub action: Use,
}

/// Adds a change from this unknown on, or in a solve subtracts it.
pub(super) fn add<T: Scalar>(action: Use, to: &mut [T], change: &Block<T>, start: usize) {
    let (sign, from) =
        (if action == Use::Solve { -1.0 } else { 1.0 }, &change.storage()[start * change.rows()..][..to.len()]);
    vectorized(
        #[inline(always)]
        || {
            for i in 0..to.len().min(from.len()) {
                to[i] += from[i] * sign;
            }
        },
    );
}

impl<T: Scalar> Turn<'_, T> {
    /// The product with a block, or in a solve with its inverse, which the second is.
    fn either(&self, [block, inverse]: [Stored<'_, T>; 2], x: &Block<T>) -> Block<T> {
        if self.action == Use::Solve { inverse.undoing(block, x) } else { block.times(x) }
    }

    /// The product with a unitary block. In a solve it stands for the inverse of its adjoint.
    fn rotate(&self, by: Stored<'_, T>, x: &Block<T>) -> Block<T> {
        self.either([if self.action == Use::Solve { by.adjoint() } else { by }, by], x)
    }

    /// Separates the kept rows from those that are eliminated, and sets the latter aside.
    pub fn separate(&self, piece: &mut Piece<T>) {
        let Self { shape, blocks: Blocks { order, turn, pivot, .. }, .. } = *self;
        let (count, Piece { active, gone, .. }) = (piece.active.rows(), piece);
        *gone = Block::with_room(count, shape.gone());
        if shape.kind == Kind::Rotated {
            let turned = if shape.kept > 0 { self.rotate(turn, active) } else { active.clone() };
            return part(turned.storage(), shape.kept, [active, gone]);
        }
        let (mut all, from) = (Block::scratch(count * shape.size, 1), active.storage());
        all.col_mut(0)
            .chunks_mut(count)
            .enumerate()
            .for_each(|(at, to)| move_values(to, &from[order.place(at) * count..]));
        part(all.col(0), shape.kept, [active, gone]);
        let back = turn.mirror(self.symmetry.of_skeletons());
        match self.action {
            Use::Solve => turn.add_to(gone.view_mut(), active.view(), true),
            Use::Product => back.add_to(active.view_mut(), gone.view(), false),
            Use::Nothing => {}
        }
        match self.action {
            Use::Solve if shape.kind == Kind::Definite => {
                solve_lower(gone.view_mut().transpose_mut(), pivot.held().factor().view)
            }
            Use::Product if shape.kind == Kind::Definite => *gone = pivot.adjoint().times(gone),
            _ => {}
        }
    }

    pub fn join(&self, piece: &mut Piece<T>) {
        let Self { shape, blocks: Blocks { order, turn, pivot, .. }, .. } = *self;
        let Piece { active, gone, .. } = piece;
        if shape.kind == Kind::Rotated {
            let all = joined([&*active, gone].into_iter());
            return *active = if shape.kept > 0 { self.rotate(turn.adjoint(), &all) } else { all };
        }
        match self.action {
            Use::Solve if shape.kind == Kind::Definite => {
                solve_lower_adjoint(gone.view_mut().transpose_mut(), pivot.held().factor().view)
            }
            Use::Product if shape.kind == Kind::Definite => *gone = pivot.times(gone),
            _ => {}
        }
        let back = turn.mirror(self.symmetry.of_skeletons());
        match self.action {
            Use::Solve => back.add_to(active.view_mut(), gone.view(), true),
            Use::Product => turn.add_to(gone.view_mut(), active.view(), false),
            Use::Nothing => {}
        }
        let (count, mut all) = (gone.rows(), Block::scratch(gone.rows() * shape.size, 1));
        let (from, to) = (active.storage().chunks(count).chain(gone.storage().chunks(count)), all.col_mut(0));
        from.enumerate().for_each(|(at, from)| move_values(&mut to[order.place(at) * count..][..count], from));
        active.refill(all.col(0), shape.size);
        *gone = Block::default();
    }

    /// The upper factor: the eliminated unknowns take from the rest.
    pub fn upper<'b>(&self, gone: &mut Block<T>, parts: impl Iterator<Item = &'b Block<T>>) {
        let (count, length) = (gone.rows(), self.shape.rest());
        let mut rest = Block::scratch(count * length, 1);
        let mut to = rest.col_mut(0);
        for part in parts.map(Block::storage) {
            to.split_off_mut(..part.len()).expect("the parts make up the rest").copy_from_slice(part);
        }
        let rest = MatRef::from_column_major_slice(rest.col(0), count, length);
        self.blocks.upper.add_to(gone.view_mut(), rest, self.action == Use::Solve);
    }

    /// The lower factor: the rest takes from the eliminated unknowns.
    pub fn lower(&self, piece: &mut Piece<T>) -> Change<T> {
        let (change, mut parts) = (self.blocks.lower.times(&piece.gone), Vec::with_capacity(self.shape.near.len()));
        add(self.action, piece.active.storage_mut(), &change, 0);
        parts.extend(self.shape.parts().filter(|part| !part.is_empty()));
        (change, parts)
    }

    /// P comes at the end of the way up, unless each way has half of it.
    pub fn pivot(&self, gone: &mut Block<T>) {
        if self.shape.kind != Kind::Definite {
            *gone = self.either([self.blocks.pivot, self.blocks.inverse], gone);
        }
    }
}
