//! What is known of the blocks between boxes, so that an entry is read once.
//!
//! The block of a pair waits at whichever box has the next turn. That one hands what remains of it to the other, and at
//! the end of the level it becomes a quarter of the block of their parents.

use std::ops::Range;

use super::Unknown;
use crate::prelude::*;

/// What other boxes see of a box.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Front {
    pub colour: usize,
    /// That of its parent.
    pub next_colour: usize,
    /// All before its turn, and its skeleton after it.
    pub unknowns: Vec<Unknown>,
    /// Before its turn, how many of them come from its left child.
    pub split: usize,
    /// After it, where they were before.
    pub places: Vec<usize>,
    /// Whether it or a box below has dropped so much that single precision adds nothing to that.
    pub is_rough: bool,
}

/// Some of a box's unknowns.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Half {
    Left,
    Right,
    Both,
}

impl Half {
    /// Of the left one, 0, and the right one, 1.
    pub fn sides(self) -> Range<usize> {
        usize::from(self == Self::Right)..2 - usize::from(self == Self::Left)
    }
}

impl Front {
    /// That of the parent, without its colours.
    pub fn joined(left: Self, right: Self) -> Self {
        let (split, is_rough) = (left.unknowns.len(), left.is_rough || right.is_rough);
        Self { unknowns: [left.unknowns, right.unknowns].concat(), split, is_rough, ..Self::default() }
    }

    pub fn range(&self, half: Half) -> Range<usize> {
        match half {
            Half::Left => 0..self.split,
            Half::Right => self.split..self.unknowns.len(),
            Half::Both => 0..self.unknowns.len(),
        }
    }
}

/// A part of the block between the box that holds it and a partner.
#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Cell<T: Scalar> {
    pub partner: usize,
    /// The holder's unknowns, and the partner's.
    pub halves: [Half; 2],
    /// If not, it is only the fill-in.
    pub has_entries: bool,
    /// A(holder, partner), and without a symmetry also A(partner, holder)*.
    pub sides: [Block<T>; 2],
    /// Whether they are those of the partner instead.
    is_flipped: bool,
}

impl<T: Scalar> Cell<T> {
    pub fn new(partner: usize, has_entries: bool, symmetry: Symmetry, mut side: impl FnMut(usize) -> Block<T>) -> Self {
        let sides = [side(0), if symmetry.sides() > 1 { side(1) } else { Block::default() }];
        Self { partner, halves: [Half::Both; 2], has_entries, sides, is_flipped: false }
    }

    /// It has the holder's unknowns for its rows.
    pub fn side(&self, side: usize, symmetry: Symmetry) -> Factor<'_, T> {
        if self.is_flipped {
            symmetry.mirror(&self.sides[symmetry.sides() - 1 - side])
        } else {
            (&self.sides[side]).into()
        }
    }

    /// For its partner to hold.
    pub fn handed_over(self, holder: usize) -> Self {
        Self { partner: holder, halves: [self.halves[1], self.halves[0]], is_flipped: !self.is_flipped, ..self }
    }
}

/// The cells of each box, and the boxes of other processes with which it has one, whoever holds that.
pub(super) struct Holdings<T: Scalar> {
    pub cells: Vec<Vec<Cell<T>>>,
    pub partners: Vec<Vec<usize>>,
}

impl<T: Scalar> Holdings<T> {
    pub fn of_leaves(boxes: &Boxes, blocks: Vec<Block<T>>, symmetry: Symmetry) -> Self {
        let own = |(number, mut block): (usize, Block<T>)| {
            let mut adjoint =
                if symmetry.sides() > 1 { Block::kept(Factor::adjoint(&block)) } else { Block::default() };
            vec![Cell::new(number, true, symmetry, |side| {
                std::mem::take(if side == 0 { &mut block } else { &mut adjoint })
            })]
        };
        Self { partners: vec![Vec::new(); blocks.len()], cells: boxes.numbers.clone().zip(blocks).map(own).collect() }
    }

    /// Those of the parents, from the cells of a level that has ended; or the earliest failure of any process. Parents of one colour both
    /// get theirs. Collective.
    pub fn of_parents(
        (children, fronts): (&Boxes, &Halo<Front>),
        cells: Vec<Vec<Cell<T>>>,
        boxes: &Boxes,
        failure: Failure,
    ) -> Result<Self> {
        let (count, mut letters) = (boxes.nodes.len(), Mail::new());
        let mut this = Self { cells: vec![Vec::new(); count], partners: vec![Vec::new(); count] };
        let mut take = |(to, partner, cell): (usize, usize, Option<Cell<T>>)| {
            let place = to - boxes.numbers.start;
            this.cells[place].extend(cell);
            this.partners[place].extend(boxes.place(partner).is_none().then_some(partner));
        };
        let held = children.numbers.clone().zip(cells);
        for (number, cell) in held.flat_map(|(number, cells)| cells.into_iter().map(move |cell| (number, cell))) {
            let (own, other, is_diagonal) = (number / 2, cell.partner / 2, number == cell.partner);
            let halves = [number, cell.partner].map(|child| if child % 2 == 0 { Half::Left } else { Half::Right });
            let order = fronts[number].next_colour.cmp(&fronts[cell.partner].next_colour);
            let cell = Cell { partner: other, halves, ..cell };
            let [kept, handed] = match order {
                std::cmp::Ordering::Greater => [None, Some(cell)],
                std::cmp::Ordering::Equal if !is_diagonal => [Some(cell.clone()), Some(cell)],
                _ => [Some(cell), None],
            };
            for letter in [(own, other, kept), (other, own, handed.map(|cell| cell.handed_over(own)))] {
                match boxes.place(letter.0) {
                    Some(_) => take(letter),
                    None => letters.entry(boxes.owner(letter.0)).or_default().push(letter),
                }
            }
        }
        let (letters, failure) = boxes.comm.deliver_and_reduce(letters, failure, &earlier);
        letters.into_values().flatten().for_each(take);
        failure.map_or(Ok(this), |(_, error)| Err(error))
    }
}
