//! Products and solves with the strong factorization. Each takes the factors up the tree and down again.

use super::Strong;
use super::step::{Blocks, Kind, Step};
use super::stored::Stored;
use crate::operator::{Balance, Use, Way};
use crate::prelude::*;

/// A box's rows of the vectors.
#[derive(Default)]
struct Piece<T: Scalar> {
    /// Those that its neighbours see: all before its turn, and the kept ones after it.
    active: Block<T>,
    gone: Block<T>,
}

/// What the rest of a box takes from its eliminated rows, and where each neighbour begins in that.
type Change<T> = (Block<T>, Vec<usize>);

/// The way up or down of a product or solve, on one level.
struct Sweep<'a, T> {
    strong: &'a Strong<T>,
    level: &'a Neighbourhood,
    mode: Mode,
    action: Use,
}

impl<T: Scalar> Sweep<'_, T> {
    fn step(&self, place: usize) -> (&Step<T>, Blocks<Stored<'_, T>>) {
        let step = &self.strong.steps[self.strong.partition.slot(&self.level.boxes.nodes[place])];
        (step, step.blocks(self.strong.summary.symmetry, self.mode))
    }

    /// The product with a block, or in a solve with its inverse, which the second is.
    fn either(&self, [block, inverse]: [Stored<'_, T>; 2], x: &Block<T>) -> Block<T> {
        if self.action == Use::Solve { inverse.undoing(block, x) } else { block.times(x) }
    }

    /// The product with a unitary block. In a solve it stands for the inverse of its adjoint.
    fn rotate(&self, by: Stored<'_, T>, x: &Block<T>) -> Block<T> {
        self.either([if self.action == Use::Solve { by.adjoint() } else { by }, by], x)
    }

    /// Separates the kept rows from those that are eliminated, and sets the latter aside.
    fn turn(&self, place: usize, piece: &mut Piece<T>) {
        let (Step { shape, .. }, Blocks { order, turn, pivot, .. }) = self.step(place);
        if shape.gone() == 0 {
            return;
        } else if shape.kind == Kind::Rotated {
            let turned =
                if shape.kept > 0 { self.rotate(turn, &piece.active) } else { std::mem::take(&mut piece.active) };
            let (kept, gone) = turned.view().split_at_row(shape.kept);
            return *piece = Piece { active: Block::kept(kept), gone: Block::kept(gone) };
        }
        let places: Vec<usize> = (0..shape.size).map(|row| order.place(row)).collect();
        let [mut active, mut gone] =
            <[&[usize]; 2]>::from(places.split_at(shape.kept)).map(|own| piece.active.picked(own));
        let back = turn.mirror(self.strong.summary.symmetry.of_skeletons());
        match self.action {
            Use::Solve => turn.add_to(gone.view_mut(), active.view(), true),
            Use::Product => back.add_to(active.view_mut(), gone.view(), false),
            Use::Nothing => {}
        }
        match self.action {
            Use::Solve if shape.kind == Kind::Definite => {
                pivot.with_whole(|root| solve_lower(gone.view_mut(), root.view))
            }
            Use::Product if shape.kind == Kind::Definite => gone = pivot.adjoint().times(&gone),
            _ => {}
        }
        *piece = Piece { active, gone };
    }

    fn turn_back(&self, place: usize, piece: &mut Piece<T>) {
        let (Step { shape, .. }, Blocks { order, turn, pivot, .. }) = self.step(place);
        let Piece { active, gone } = piece;
        if shape.gone() == 0 {
            return;
        } else if shape.kind == Kind::Rotated {
            let all = Block::stacked(active.view(), gone.view());
            return *active = if shape.kept > 0 { self.rotate(turn.adjoint(), &all) } else { all.clone() };
        }
        match self.action {
            Use::Solve if shape.kind == Kind::Definite => {
                pivot.with_whole(|root| solve_lower_adjoint(gone.view_mut(), root.view))
            }
            Use::Product if shape.kind == Kind::Definite => *gone = pivot.times(gone),
            _ => {}
        }
        let back = turn.mirror(self.strong.summary.symmetry.of_skeletons());
        match self.action {
            Use::Solve => back.add_to(active.view_mut(), gone.view(), true),
            Use::Product => turn.add_to(gone.view_mut(), active.view(), false),
            Use::Nothing => {}
        }
        let mut all = Block::zeros(shape.size, gone.cols());
        for j in 0..all.cols() {
            let (to, values) = (all.col_mut(j), active.col(j).iter().chain(gone.col(j)));
            values.enumerate().for_each(|(row, &value)| to[order.place(row)] = value);
        }
        *piece = Piece { active: all, gone: Block::default() };
    }

    /// Multiplies the eliminated rows by P, or in a solve by its inverse. The turns do that with a Cholesky factor.
    fn pivot(&self, place: usize, piece: &mut Piece<T>) {
        let (step, Blocks { pivot, inverse, .. }) = self.step(place);
        if step.shape.gone() > 0 && step.shape.kind != Kind::Definite {
            piece.gone = self.either([pivot, inverse], &piece.gone);
        }
    }

    /// The upper factor: the eliminated rows take from the rest.
    fn upper(&self, place: usize, piece: &mut Piece<T>, near: &[&Block<T>]) {
        let (step, Blocks { upper, .. }) = self.step(place);
        if step.shape.gone() > 0 {
            let parts: Vec<_> = [&piece.active].into_iter().chain(near.iter().copied()).map(Block::view).collect();
            let rest = Block::scratch(step.shape.rest(), piece.active.cols()).filled(&parts);
            upper.add_to(piece.gone.view_mut(), rest.view(), self.action == Use::Solve);
        }
    }

    /// The lower factor: the rest takes from the eliminated rows.
    fn lower(&self, place: usize, piece: &mut Piece<T>) -> Change<T> {
        let (step, Blocks { lower, .. }) = self.step(place);
        if step.shape.gone() == 0 {
            return Default::default();
        }
        let change = lower.times(&piece.gone);
        self.add(piece, &change, 0);
        (change, step.shape.starts().flatten().collect())
    }

    fn add(&self, piece: &mut Piece<T>, change: &Block<T>, start: usize) {
        let sign = if self.action == Use::Solve { -1.0 } else { 1.0 };
        for j in 0..change.cols() {
            piece.active.col_mut(j).iter_mut().zip(&change.col(j)[start..]).for_each(|(x, &y)| *x += y * sign);
        }
    }

    /// The way up, or down. A solve takes the lower factor on the first and the upper on the second, and a product the other way round.
    fn run(&self, pieces: &mut [Piece<T>], is_down: bool) {
        let step = |place: usize, piece: &mut Piece<T>, near: &[&Block<T>]| {
            let mut change = Change::default();
            (!is_down).then(|| self.turn(place, piece));
            match (self.action, is_down) {
                (Use::Nothing, _) => {}
                (Use::Solve, false) | (Use::Product, true) => change = self.lower(place, piece),
                _ => self.upper(place, piece, near),
            }
            if is_down {
                self.turn_back(place, piece)
            } else {
                self.pivot(place, piece)
            }
            change
        };
        let add = |piece: &mut Piece<T>, (change, starts): &Change<T>, at: usize| self.add(piece, change, starts[at]);
        let [pushes, pulls] = [!is_down, is_down].map(|way| self.action == if way { Use::Solve } else { Use::Product });
        let show: fn(&Piece<T>) -> &Block<T> = |piece| &piece.active;
        let turns = Turns { show: pulls.then_some(show), step: &step, add: pushes.then_some(&add) };
        self.level.sweep(pieces, is_down, turns);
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
        let leaves = &self.levels[self.levels.len() - 1].boxes.nodes;
        let active = leaves.iter().map(|leaf| Block::kept(x.get(self.partition.local(leaf), ..))).collect();
        for (leaf, mut block) in leaves.iter().zip(self.through(self.levels.len() - 1, mode, uses, active)) {
            scale(block.view_mut(), if uses[0] == Use::Solve { 1.0 / self.summary.unit } else { self.summary.unit });
            copy(y.rb_mut().get_mut(self.partition.local(leaf), ..), &block);
        }
    }

    /// Takes the rows of a level's boxes up to the root, and down again.
    fn through(&self, number: usize, mode: Mode, uses: [Use; 2], active: Vec<Block<T>>) -> Vec<Block<T>> {
        let (level, take) = (&self.levels[number], |piece: &mut Piece<T>| std::mem::take(&mut piece.active));
        let [up, down] = uses.map(|action| Sweep { strong: self, level, mode, action });
        let mut pieces: Vec<_> = active.into_iter().map(|active| Piece { active, gone: Block::default() }).collect();
        up.run(&mut pieces, false);
        if number > 0 {
            let pairs = level.boxes.pair(pieces.iter_mut().map(take).collect());
            let parents = pairs.iter().map(|[left, right]| Block::kept_stack(left.view(), right.view())).collect();
            let split = |(parent, [left, _]): (Block<T>, [Block<T>; 2])| {
                <[MatRef<'_, T>; 2]>::from(parent.view().split_at_row(left.rows())).map(Block::kept)
            };
            let pairs = self.through(number - 1, mode, uses, parents).into_iter().zip(pairs).map(split).collect();
            pieces.iter_mut().zip(level.boxes.unpair(pairs)).for_each(|(piece, active)| piece.active = active);
        }
        down.run(&mut pieces, true);
        pieces.iter_mut().map(take).collect()
    }
}
