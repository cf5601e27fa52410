//! Products and solves with the strong factorization. Each takes the factors up the tree and down again.

use faer::{MatMut, MatRef, reborrow::*};

use super::Strong;
use super::step::{Blocks, Step};
use crate::comm::Level;
use crate::dense::{Block, Factor, add_product, copy, product, scale, sub_product};
use crate::{Mode, Scalar};

/// A box's rows of the vectors.
struct Piece<T: Scalar> {
    /// Those that its neighbours see: all before its turn, and the kept ones after it.
    active: Block<T>,
    gone: Block<T>,
}

/// One product or solve on one level.
struct Sweep<'a, T> {
    strong: &'a Strong<T>,
    level: &'a Level,
    mode: Mode,
    /// −1 in a solve, where each triangular factor is inverted.
    sign: f64,
}

impl<T: Scalar> Sweep<'_, T> {
    fn step(&self, place: usize) -> (&Step<T>, Blocks<Factor<'_, T>>) {
        let step = &self.strong.steps[self.strong.partition.slot(&self.level.boxes.nodes[place])];
        (step, step.blocks(self.strong.summary.symmetry, self.mode))
    }

    /// Multiplies by Q*, and sets the eliminated rows aside.
    fn turn(&self, place: usize, piece: &mut Piece<T>) {
        let (step, Blocks { qh, .. }) = self.step(place);
        if step.shape.gone() > 0 {
            let turned =
                if step.shape.kept > 0 { product(qh, &piece.active) } else { std::mem::take(&mut piece.active) };
            let (kept, gone) = turned.view().split_at_row(step.shape.kept);
            *piece = Piece { active: Block::kept(kept), gone: Block::kept(gone) };
        }
    }

    fn turn_back(&self, place: usize, piece: &mut Piece<T>) {
        let (step, Blocks { qh, .. }) = self.step(place);
        if step.shape.gone() > 0 {
            let all = Block::stacked(piece.active.view(), piece.gone.view());
            piece.active =
                if step.shape.kept > 0 { Block::kept_product(Factor::adjoint(qh), &all) } else { all.clone() };
        }
    }

    /// Multiplies the eliminated rows by P, or in a solve by its inverse.
    fn pivot(&self, place: usize, piece: &mut Piece<T>) {
        let (step, Blocks { pivot, inverse, .. }) = self.step(place);
        if step.shape.gone() > 0 {
            let result = product(if self.sign < 0.0 { inverse } else { pivot }, &piece.gone);
            copy(piece.gone.view_mut(), &result);
        }
    }

    /// The upper factor: the eliminated rows take from the rest.
    fn upper(&self, place: usize, piece: &mut Piece<T>, near: &[&Block<T>]) {
        let (step, Blocks { upper, .. }) = self.step(place);
        if step.shape.gone() > 0 {
            let parts: Vec<_> = [&piece.active].into_iter().chain(near.iter().copied()).map(Block::view).collect();
            let rest = Block::scratch(step.shape.rest(), piece.active.cols()).filled(&parts);
            match self.sign < 0.0 {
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
        for j in 0..change.cols() {
            piece.active.col_mut(j).iter_mut().zip(&change.col(j)[start..]).for_each(|(x, &y)| *x += y * self.sign);
        }
    }

    fn up(&self, pieces: &mut [Piece<T>]) {
        for colour in self.level.colours() {
            if self.sign < 0.0 {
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
        for colour in self.level.colours().rev() {
            if self.sign < 0.0 {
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
        self.sweep(mode, 1.0, x, y);
    }

    /// The same with the inverse. Collective.
    pub fn solve(&self, mode: Mode, b: MatRef<'_, T>, x: MatMut<'_, T>) {
        self.sweep(mode, -1.0, b, x);
    }

    fn sweep(&self, mode: Mode, sign: f64, x: MatRef<'_, T>, mut y: MatMut<'_, T>) {
        let leaves = &self.levels[self.levels.len() - 1].boxes.nodes;
        let active = leaves.iter().map(|leaf| Block::kept(x.get(self.partition.local(leaf), ..))).collect();
        for (leaf, mut block) in leaves.iter().zip(self.through(self.levels.len() - 1, mode, sign, active)) {
            scale(block.view_mut(), if sign < 0.0 { 1.0 / self.summary.unit } else { self.summary.unit });
            copy(y.rb_mut().get_mut(self.partition.local(leaf), ..), &block);
        }
    }

    /// Takes the rows of a level's boxes up to the root, and down again.
    fn through(&self, number: usize, mode: Mode, sign: f64, active: Vec<Block<T>>) -> Vec<Block<T>> {
        let (level, take) = (&self.levels[number], |piece: &mut Piece<T>| std::mem::take(&mut piece.active));
        let sweep = Sweep { strong: self, level, mode, sign };
        let mut pieces: Vec<_> = active.into_iter().map(|active| Piece { active, gone: Block::default() }).collect();
        sweep.up(&mut pieces);
        if number > 0 {
            let pairs = level.boxes.pair(pieces.iter_mut().map(take).collect());
            let parents = pairs.iter().map(|[left, right]| Block::kept_stack(left.view(), right.view())).collect();
            let split = |(parent, [left, _]): (Block<T>, [Block<T>; 2])| {
                <[MatRef<'_, T>; 2]>::from(parent.view().split_at_row(left.rows())).map(Block::kept)
            };
            let pairs = self.through(number - 1, mode, sign, parents).into_iter().zip(pairs).map(split).collect();
            pieces.iter_mut().zip(level.boxes.unpair(pairs)).for_each(|(piece, active)| piece.active = active);
        }
        sweep.down(&mut pieces);
        pieces.iter_mut().map(take).collect()
    }
}
