//! Products and solves with the strong factorization. Each takes the factors up the tree and down again.

use super::Strong;
use super::piece::{Change, Piece, Turn, add, excerpt, joined, part};
use super::step::Step;
use crate::operator::{Balance, Use, Way};
use crate::prelude::*;

/// One way through a level.
struct Pass<'a, T> {
    strong: &'a Strong<T>,
    level: &'a Neighbourhood,
    mode: Mode,
    action: Use,
}

impl<T: Scalar> Pass<'_, T> {
    fn step(&self, place: usize) -> &Step<T> {
        &self.strong.steps[self.strong.partition.slot(&self.level.boxes.nodes[place])]
    }

    /// Nothing if the box eliminates nothing.
    fn turn(&self, place: usize) -> Option<Turn<'_, T>> {
        let (step @ Step { shape, .. }, symmetry) = (self.step(place), self.strong.summary.symmetry);
        (shape.gone() > 0).then(|| Turn {
            shape,
            blocks: step.blocks(symmetry, self.mode),
            symmetry,
            action: self.action,
        })
    }

    fn each<R: Send>(
        &self,
        pieces: &mut [Piece<T>],
        work: impl Fn(Option<Turn<'_, T>>, &mut Piece<T>) -> R + Sync,
    ) -> Vec<R> {
        self.level
            .boxes
            .comm
            .map(pieces.iter_mut().enumerate().collect(), |(place, piece)| work(self.turn(place), piece))
    }

    /// A solve takes the lower factor, colour by colour. A product takes the upper, and what a box shows for that needs no neighbour.
    fn up(&self, pieces: &mut [Piece<T>]) {
        if self.action == Use::Solve {
            let step = |place: usize, piece: &mut Piece<T>, _: &[&Block<T>]| {
                self.turn(place).map_or_else(Change::default, |turn| {
                    turn.separate(piece);
                    let change = turn.lower(piece);
                    turn.pivot(&mut piece.gone);
                    change
                })
            };
            let add = |piece: &mut Piece<T>, (change, parts): &Change<T>, at: usize| {
                add(Use::Solve, piece.active.storage_mut(), change, parts[at].start)
            };
            let turns =
                Turns { show: None, step: &step, expect: &|place| self.step(place).fetch(), add: Some(&add), excerpt };
            return self.level.sweep(pieces, Order::Ascending, turns);
        }
        // Before its turn, and after it.
        let shown = self.each(pieces, |turn, piece| {
            let before = piece.active.clone();
            turn.inspect(|turn| turn.separate(piece));
            [before, std::mem::take(&mut piece.active)]
        });
        if self.action == Use::Product {
            self.level.look(&shown, pieces, &|place, Piece { gone, .. }, near| {
                let Some(turn) = self.turn(place) else { return };
                shown.get(place + 1).inspect(|_| self.step(place + 1).fetch());
                let near = near
                    .iter()
                    .zip(turn.shape.used())
                    .map(|(both, (_, rows))| &both[usize::from(both[1].cols() == rows)]);
                turn.upper(gone, [&shown[place][1]].into_iter().chain(near));
                turn.pivot(gone);
            });
        }
        pieces.iter_mut().zip(shown).for_each(|(piece, [_, after])| piece.active = after);
    }

    /// A solve takes the upper factor, colour by colour. A product takes the lower, and what a box leaves for others needs no neighbour.
    fn down(&self, pieces: &mut [Piece<T>]) {
        let expect = &|place: usize| self.step(place).fetch();
        if self.action == Use::Solve {
            let step = |place: usize, piece: &mut Piece<T>, near: &[&Block<T>]| {
                let Some(turn) = self.turn(place) else { return };
                turn.upper(&mut piece.gone, [&piece.active].into_iter().chain(near.iter().copied()));
                turn.join(piece);
            };
            let show: fn(&Piece<T>) -> &Block<T> = |piece| &piece.active;
            return self.level.sweep(
                pieces,
                Order::Descending,
                Turns { show: Some(show), step: &step, expect, add: None, excerpt: |(), _| () },
            );
        }
        if self.action == Use::Product {
            let step = |place: usize, piece: &mut Piece<T>, _: &[&Block<T>]| {
                self.turn(place).map_or_else(Change::default, |turn| turn.lower(piece))
            };
            let add = |Piece { active, gone, added }: &mut Piece<T>, (change, parts): &Change<T>, at: usize| {
                let (count, kept) = (active.rows(), active.cols());
                (added.cols() == 0).then(|| *added = Block::zeros(count, 2 * kept + gone.cols()));
                let (before, after) = added.storage_mut().split_at_mut(count * kept);
                add(Use::Product, if parts[at].len() == kept { before } else { after }, change, parts[at].start)
            };
            self.level.sweep(
                pieces,
                Order::Together,
                Turns { show: None, step: &step, expect, add: Some(&add), excerpt },
            );
        }
        self.each(pieces, |turn, piece| {
            let (added, kept) = (std::mem::take(&mut piece.added), piece.active.cols());
            (added.cols() > 0).then(|| add(Use::Product, piece.active.storage_mut(), &added, 0));
            turn.inspect(|turn| turn.join(piece));
            (added.cols() > 0).then(|| add(Use::Product, piece.active.storage_mut(), &added, kept));
        });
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

    /// Takes the rows of a level's boxes up to the root, and down again.
    fn through(&self, number: usize, mode: Mode, uses: [Use; 2], active: Vec<Block<T>>) -> Vec<Block<T>> {
        let (level, take) = (&self.levels[number], |piece: &mut Piece<T>| std::mem::take(&mut piece.active));
        if let Some((_, crown)) = self.crown.as_ref().filter(|crown| crown.0 == number) {
            let all = level.boxes.collect(active).zip(crown.as_ref());
            return level.boxes.spread(all.map(|(all, crown)| crown.through(number, mode, uses, all)));
        }
        let mut pieces: Vec<_> = active.into_iter().map(|active| Piece { active, ..Piece::default() }).collect();
        let [up, down] = uses.map(|action| Pass { strong: self, level, mode, action });
        up.up(&mut pieces);
        if number > 0 {
            let pairs = level.boxes.pair(pieces.iter_mut().map(take).collect());
            let parents = pairs.iter().map(|pair| joined(pair.iter())).collect();
            let split = |(parent, mut pair): (Block<T>, [Block<T>; 2])| {
                part(parent.storage(), pair[0].cols(), pair.each_mut());
                pair
            };
            let pairs = self.through(number - 1, mode, uses, parents).into_iter().zip(pairs).map(split).collect();
            pieces.iter_mut().zip(level.boxes.unpair(pairs)).for_each(|(piece, active)| piece.active = active);
        }
        down.down(&mut pieces);
        pieces.iter_mut().map(take).collect()
    }
}
