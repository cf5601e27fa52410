//! Products and solves with the strong factorization. Each takes the factors up the tree and down again.

use super::Strong;
use super::step::{Blocks, Kind, Shape};
use super::stored::Stored;
use crate::operator::{Balance, Use, Way};
use crate::prelude::*;

/// A box's part of the vectors, packed, with a column for each unknown.
#[derive(Default)]
struct Piece<T: Scalar> {
    /// Those that its neighbours see: all before its turn, and the kept ones after it.
    active: Block<T>,
    gone: Block<T>,
}

/// What the rest of a box takes from its eliminated rows, and where each neighbour begins in that.
type Change<T> = (Block<T>, Vec<usize>);

/// The unknowns of packed pieces, one after the other.
fn joined<'a, T: Scalar>(parts: impl Iterator<Item = &'a Block<T>> + Clone) -> Block<T> {
    let (count, unknowns) =
        parts.clone().fold((0, 0), |(count, all), part| (part.rows().max(count), all + part.cols()));
    let mut all = Block::with_room(count, unknowns);
    parts.for_each(|part| all.append(part.storage(), part.cols()));
    all
}

/// The first so many unknowns, and the others.
fn parted<T: Scalar>(all: &Block<T>, first: usize) -> [Block<T>; 2] {
    [0..first, first..all.cols()].map(|own| {
        let mut part = Block::with_room(all.rows(), own.len());
        part.append(&all.storage()[own.start * all.rows()..own.end * all.rows()], own.len());
        part
    })
}

/// Copies those of one unknown. A call of `memcpy` would take longer than one value.
#[inline(always)]
fn move_values<T: Scalar>(to: &mut [T], from: &[T]) {
    if let [only] = to { *only = from[0] } else { to.copy_from_slice(&from[..to.len()]) }
}

/// A box's step on the way up or down of a product or solve.
struct Turn<'a, T> {
    shape: &'a Shape,
    blocks: Blocks<Stored<'a, T>>,
    symmetry: Symmetry,
    action: Use,
}

/// Adds a change to a piece from this unknown on, or in a solve subtracts it.
fn add<T: Scalar>(action: Use, piece: &mut Piece<T>, change: &Block<T>, start: usize) {
    let (sign, to) = (if action == Use::Solve { -1.0 } else { 1.0 }, piece.active.storage_mut());
    let from = &change.storage()[start * change.rows()..][..to.len()];
    for i in 0..to.len() {
        to[i] += from[i] * sign;
    }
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
    fn separate(&self, piece: &mut Piece<T>) {
        let Self { shape, blocks: Blocks { order, turn, pivot, .. }, .. } = *self;
        if shape.kind == Kind::Rotated {
            let turned =
                if shape.kept > 0 { self.rotate(turn, &piece.active) } else { std::mem::take(&mut piece.active) };
            let [active, gone] = parted(&turned, shape.kept);
            return *piece = Piece { active, gone };
        }
        let (count, from) = (piece.active.rows(), piece.active.storage());
        let [mut active, mut gone] = [Block::zeros(count, shape.kept), Block::zeros(count, shape.gone())];
        let to = active.storage_mut().chunks_mut(count).chain(gone.storage_mut().chunks_mut(count));
        to.enumerate().for_each(|(at, to)| move_values(to, &from[order.place(at) * count..]));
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
            Use::Product if shape.kind == Kind::Definite => gone = pivot.adjoint().times(&gone),
            _ => {}
        }
        *piece = Piece { active, gone };
    }

    fn join(&self, piece: &mut Piece<T>) {
        let Self { shape, blocks: Blocks { order, turn, pivot, .. }, .. } = *self;
        let Piece { active, gone } = piece;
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
        let (count, mut all) = (gone.rows(), Block::zeros(gone.rows(), shape.size));
        let (from, to) = (active.storage().chunks(count).chain(gone.storage().chunks(count)), all.storage_mut());
        from.enumerate().for_each(|(at, from)| move_values(&mut to[order.place(at) * count..][..count], from));
        *piece = Piece { active: all, gone: Block::default() };
    }

    /// The upper factor: the eliminated unknowns take from the rest.
    fn upper(&self, piece: &mut Piece<T>, near: &[&Block<T>]) {
        let (count, length) = (piece.active.rows(), self.shape.rest());
        let mut rest = Block::scratch(count * length, 1);
        let mut to = rest.col_mut(0);
        for part in [&piece.active].into_iter().chain(near.iter().copied()).map(Block::storage) {
            to.split_off_mut(..part.len()).expect("the parts make up the rest").copy_from_slice(part);
        }
        let rest = MatRef::from_column_major_slice(rest.col(0), count, length);
        self.blocks.upper.add_to(piece.gone.view_mut(), rest, self.action == Use::Solve);
    }

    /// The lower factor: the rest takes from the eliminated unknowns.
    fn lower(&self, piece: &mut Piece<T>) -> Change<T> {
        let (change, mut starts) = (self.blocks.lower.times(&piece.gone), Vec::with_capacity(self.shape.near.len()));
        add(self.action, piece, &change, 0);
        starts.extend(self.shape.starts().flatten());
        (change, starts)
    }

    /// A solve takes the lower factor on the way up and the upper on the way down, and a product the other way round. P comes at the
    /// end of the way up, unless each way has half of it.
    fn take(&self, piece: &mut Piece<T>, near: &[&Block<T>], is_down: bool) -> Change<T> {
        let (Blocks { pivot, inverse, .. }, mut change) = (&self.blocks, Change::default());
        (!is_down).then(|| self.separate(piece));
        match (self.action, is_down) {
            (Use::Nothing, _) => {}
            (Use::Solve, false) | (Use::Product, true) => change = self.lower(piece),
            _ => self.upper(piece, near),
        }
        if is_down {
            self.join(piece);
        } else if self.shape.kind != Kind::Definite {
            piece.gone = self.either([*pivot, *inverse], &piece.gone);
        }
        change
    }
}

impl<T: Scalar> Strong<T> {
    /// y = (A + σI) x, or with the adjoint, in the order of the tree. Collective.
    pub fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) {
        Balance::if_any(self.balance.as_ref(), (mode, Way::Back), x, y, |x, y| {
            self.sweep(mode, [Use::Product; 2], x, y)
        });
    }

    /// Up the tree and down again, without the balance. Only a definite one, whose unit is 1, can do nothing on one of the ways. Collective.
    pub fn sweep(&self, mode: Mode, uses: [Use; 2], x: MatRef<'_, T>, mut y: MatMut<'_, T>) {
        if x.ncols() == 0 {
            return;
        }
        let leaves = &self.levels[self.levels.len() - 1].boxes.nodes;
        let active = leaves.iter().map(|leaf| Block::kept(x.get(self.partition.local(leaf), ..).transpose())).collect();
        for (leaf, mut block) in leaves.iter().zip(self.through(self.levels.len() - 1, mode, uses, active)) {
            let factor = if uses[0] == Use::Solve { 1.0 / self.summary.unit } else { self.summary.unit };
            block.storage_mut().iter_mut().for_each(|value| *value = *value * factor);
            copy(y.rb_mut().get_mut(self.partition.local(leaf), ..), block.view().transpose());
        }
    }

    /// One way through a level.
    fn level(&self, level: &Neighbourhood, (mode, action, is_down): (Mode, Use, bool), pieces: &mut [Piece<T>]) {
        let step = |place: usize, piece: &mut Piece<T>, near: &[&Block<T>]| {
            let (step, symmetry) = (&self.steps[self.partition.slot(&level.boxes.nodes[place])], self.summary.symmetry);
            let turn = || Turn { shape: &step.shape, blocks: step.blocks(symmetry, mode), symmetry, action };
            if step.shape.gone() > 0 { turn().take(piece, near, is_down) } else { Change::default() }
        };
        let add =
            |piece: &mut Piece<T>, (change, starts): &Change<T>, at: usize| add(action, piece, change, starts[at]);
        let [pushes, pulls] = [!is_down, is_down].map(|way| action == if way { Use::Solve } else { Use::Product });
        let show: fn(&Piece<T>) -> &Block<T> = |piece| &piece.active;
        level.sweep(pieces, is_down, Turns { show: pulls.then_some(show), step: &step, add: pushes.then_some(&add) });
    }

    /// Takes the rows of a level's boxes up to the root, and down again.
    fn through(&self, number: usize, mode: Mode, uses: [Use; 2], active: Vec<Block<T>>) -> Vec<Block<T>> {
        let (level, take) = (&self.levels[number], |piece: &mut Piece<T>| std::mem::take(&mut piece.active));
        if let Some((_, crown)) = self.crown.as_ref().filter(|crown| crown.0 == number) {
            let all = level.boxes.collect(active).zip(crown.as_ref());
            return level.boxes.spread(all.map(|(all, crown)| crown.through(number, mode, uses, all)));
        }
        let mut pieces: Vec<_> = active.into_iter().map(|active| Piece { active, gone: Block::default() }).collect();
        self.level(level, (mode, uses[0], false), &mut pieces);
        if number > 0 {
            let pairs = level.boxes.pair(pieces.iter_mut().map(take).collect());
            let parents = pairs.iter().map(|pair| joined(pair.iter())).collect();
            let split = |(parent, [left, _]): (Block<T>, [Block<T>; 2])| parted(&parent, left.cols());
            let pairs = self.through(number - 1, mode, uses, parents).into_iter().zip(pairs).map(split).collect();
            pieces.iter_mut().zip(level.boxes.unpair(pairs)).for_each(|(piece, active)| piece.active = active);
        }
        self.level(level, (mode, uses[1], true), &mut pieces);
        pieces.iter_mut().map(take).collect()
    }
}
