//! Products and solves with the strong factorization. Each takes the factors up the tree and down again.

use super::Strong;
use super::step::{self, Blocks, Kind, Step};
use crate::operator::{Balance, Use, Way};
use crate::prelude::*;

/// A box's rows of the vectors.
struct Piece<T: Scalar> {
    /// Those that its neighbours see: all before its turn, and the kept ones after it.
    active: Block<T>,
    gone: Block<T>,
}

/// The way up or down of a product or solve, on one level.
struct Sweep<'a, T> {
    strong: &'a Strong<T>,
    level: &'a Neighbourhood,
    mode: Mode,
    action: Use,
}

impl<T: Scalar> Sweep<'_, T> {
    fn step(&self, place: usize) -> (&Step<T>, Blocks<Factor<'_, T>>) {
        let step = &self.strong.steps[self.strong.partition.slot(&self.level.boxes.nodes[place])];
        (step, step.blocks(self.strong.summary.symmetry, self.mode))
    }

    /// Separates the kept rows from those that are eliminated, and sets the latter aside.
    fn turn(&self, place: usize, piece: &mut Piece<T>) {
        let (Step { shape, .. }, Blocks { order, turn, pivot, .. }) = self.step(place);
        if shape.gone() == 0 {
            return;
        } else if shape.kind == Kind::Rotated {
            let turned = if shape.kept > 0 { product(turn, &piece.active) } else { std::mem::take(&mut piece.active) };
            let (kept, gone) = turned.view().split_at_row(shape.kept);
            return *piece = Piece { active: Block::kept(kept), gone: Block::kept(gone) };
        }
        let pick = |first: usize, rows: usize| {
            Block::from_fn(rows, piece.active.cols(), |i, j| {
                piece.active.col(j)[step::place(&order.view[(first + i, 0)])]
            })
        };
        let (mut active, mut gone) = (pick(0, shape.kept), pick(shape.kept, shape.gone()));
        match self.action {
            Use::Solve => sub_product(gone.view_mut(), turn, &active),
            Use::Product => {
                add_product(active.view_mut(), self.strong.summary.symmetry.of_skeletons().mirror(turn), &gone)
            }
            Use::Nothing => {}
        }
        match self.action {
            Use::Solve if shape.kind == Kind::Definite => solve_lower(gone.view_mut(), pivot.view),
            Use::Product if shape.kind == Kind::Definite => gone = Block::kept_product(Factor::adjoint(pivot), &gone),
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
            return *active =
                if shape.kept > 0 { Block::kept_product(Factor::adjoint(turn), &all) } else { all.clone() };
        }
        match self.action {
            Use::Solve if shape.kind == Kind::Definite => solve_lower_adjoint(gone.view_mut(), pivot.view),
            Use::Product if shape.kind == Kind::Definite => *gone = Block::kept_product(pivot, &*gone),
            _ => {}
        }
        match self.action {
            Use::Solve => {
                sub_product(active.view_mut(), self.strong.summary.symmetry.of_skeletons().mirror(turn), &*gone)
            }
            Use::Product => add_product(gone.view_mut(), turn, &*active),
            Use::Nothing => {}
        }
        let mut all = Block::zeros(shape.size, gone.cols());
        for j in 0..all.cols() {
            let (to, values) = (all.col_mut(j), active.col(j).iter().chain(gone.col(j)));
            order.view.col(0).iter().zip(values).for_each(|(at, &value)| to[step::place(at)] = value);
        }
        *piece = Piece { active: all, gone: Block::default() };
    }

    /// Multiplies the eliminated rows by P, or in a solve by its inverse. The turns do that with a Cholesky factor.
    fn pivot(&self, place: usize, piece: &mut Piece<T>) {
        let (step, Blocks { pivot, inverse, .. }) = self.step(place);
        if step.shape.gone() > 0 && step.shape.kind != Kind::Definite {
            let result = product(if self.action == Use::Solve { inverse } else { pivot }, &piece.gone);
            copy(piece.gone.view_mut(), &result);
        }
    }

    /// The upper factor: the eliminated rows take from the rest.
    fn upper(&self, place: usize, piece: &mut Piece<T>, near: &[&Block<T>]) {
        let (step, Blocks { upper, .. }) = self.step(place);
        if step.shape.gone() > 0 {
            let parts: Vec<_> = [&piece.active].into_iter().chain(near.iter().copied()).map(Block::view).collect();
            let rest = Block::scratch(step.shape.rest(), piece.active.cols()).filled(&parts);
            match self.action == Use::Solve {
                true => sub_product(piece.gone.view_mut(), upper, &rest),
                false => add_product(piece.gone.view_mut(), upper, &rest),
            }
        }
    }

    /// The lower factor: the rest takes from the eliminated rows. Returns the neighbours' part, and where each begins.
    fn lower(&self, place: usize, piece: &mut Piece<T>) -> (Block<T>, Vec<usize>) {
        let (step, Blocks { lower, .. }) = self.step(place);
        if step.shape.gone() == 0 {
            return Default::default();
        }
        let change = Block::kept_product(lower, &piece.gone);
        self.add(piece, &change, 0);
        (change, step.shape.starts().flatten().collect())
    }

    fn add(&self, piece: &mut Piece<T>, change: &Block<T>, start: usize) {
        let sign = if self.action == Use::Solve { -1.0 } else { 1.0 };
        for j in 0..change.cols() {
            piece.active.col_mut(j).iter_mut().zip(&change.col(j)[start..]).for_each(|(x, &y)| *x += y * sign);
        }
    }

    fn up(&self, pieces: &mut [Piece<T>]) {
        if self.action == Use::Nothing {
            return pieces.iter_mut().enumerate().for_each(|(place, piece)| self.turn(place, piece));
        }
        for colour in self.level.colours() {
            if self.action == Use::Solve {
                let changes = self.level.each(colour, pieces, |place, piece| {
                    self.turn(place, piece);
                    let change = self.lower(place, piece);
                    self.pivot(place, piece);
                    change
                });
                self.level
                    .push(colour, pieces, changes, |piece, (change, starts), at| self.add(piece, change, starts[at]));
            } else {
                self.level.pull(
                    colour,
                    pieces,
                    |piece| &piece.active,
                    |place, piece, near| {
                        self.turn(place, piece);
                        self.upper(place, piece, near);
                        self.pivot(place, piece);
                    },
                );
            }
        }
    }

    fn down(&self, pieces: &mut [Piece<T>]) {
        if self.action == Use::Nothing {
            return pieces.iter_mut().enumerate().for_each(|(place, piece)| self.turn_back(place, piece));
        }
        for colour in self.level.colours().rev() {
            if self.action == Use::Solve {
                self.level.pull(
                    colour,
                    pieces,
                    |piece| &piece.active,
                    |place, piece, near| {
                        self.upper(place, piece, near);
                        self.turn_back(place, piece);
                    },
                );
            } else {
                let changes = self.level.each(colour, pieces, |place, piece| {
                    let change = self.lower(place, piece);
                    self.turn_back(place, piece);
                    change
                });
                self.level
                    .push(colour, pieces, changes, |piece, (change, starts), at| self.add(piece, change, starts[at]));
            }
        }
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
        up.up(&mut pieces);
        if number > 0 {
            let pairs = level.boxes.pair(pieces.iter_mut().map(take).collect());
            let parents = pairs.iter().map(|[left, right]| Block::kept_stack(left.view(), right.view())).collect();
            let split = |(parent, [left, _]): (Block<T>, [Block<T>; 2])| {
                <[MatRef<'_, T>; 2]>::from(parent.view().split_at_row(left.rows())).map(Block::kept)
            };
            let pairs = self.through(number - 1, mode, uses, parents).into_iter().zip(pairs).map(split).collect();
            pieces.iter_mut().zip(level.boxes.unpair(pairs)).for_each(|(piece, active)| piece.active = active);
        }
        down.down(&mut pieces);
        pieces.iter_mut().map(take).collect()
    }
}
