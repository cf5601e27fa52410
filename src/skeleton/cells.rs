//! What is known of the blocks between boxes, so that an entry is read once.
//!
//! The block of a pair waits at whichever box has the next turn. That one hands what remains of it to the other, and at
//! the end of the level it becomes a quarter of the block of their parents.

use std::ops::Range;
use std::sync::Arc;

use super::Unknown;
use crate::prelude::*;
use crate::strong::{Held, Kept};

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

/// Blocks between one box and its partners, side by side. They share one allocation.
#[derive(Default)]
pub(super) struct Strip<B> {
    /// A(box, partners), and without a symmetry also A(partners, box)*.
    pub sides: [B; 2],
    /// Each partner, with its columns.
    pub parts: Vec<(usize, Range<usize>)>,
}

impl<T: Scalar> Strip<Block<T>> {
    /// Zeros, for these partners with so many unknowns each.
    pub fn new(rows: usize, partners: impl Iterator<Item = (usize, usize)>, symmetry: Symmetry) -> Self {
        let mut end = 0;
        let parts = partners.map(|(partner, width)| {
            end += width;
            (partner, end - width..end)
        });
        let parts = parts.collect();
        Self { sides: [0, 1].map(|side| Block::zeros(rows, if side < symmetry.sides() { end } else { 0 })), parts }
    }

    pub fn block_mut(&mut self, side: usize, partner: usize) -> Option<MatMut<'_, T>> {
        let (_, columns) = self.parts.iter().find(|part| part.0 == partner)?;
        Some(self.sides[side].view_mut().get_mut(.., columns.clone()))
    }

    pub fn kept(self, is_single: bool) -> Strip<Kept<T>> {
        Strip { sides: self.sides.map(|side| Kept::new(side, is_single)), parts: self.parts }
    }
}

impl<T: Scalar> Strip<Kept<T>> {
    pub fn opened(self) -> Strip<Block<T>> {
        Strip { sides: self.sides.map(Kept::into_block), parts: self.parts }
    }

    pub fn into_cells(self, has_entries: bool) -> impl Iterator<Item = Cell<T>> {
        let sides = Arc::new(self.sides);
        self.parts.into_iter().map(move |(partner, columns)| Cell {
            role: Role { partner, halves: [Half::Both; 2], has_entries, is_flipped: false },
            sides: sides.clone(),
            columns,
        })
    }
}

/// Where a cell belongs.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Role {
    pub partner: usize,
    /// The holder's unknowns, and the partner's.
    pub halves: [Half; 2],
    /// If not, it is only the fill-in.
    pub has_entries: bool,
    /// Whether its strip is the partner's.
    is_flipped: bool,
}

/// A part of the block between the box that holds it and a partner: some columns of a strip. Only those travel.
#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "", from = "Parcel<T>", into = "Parcel<T>")]
pub(super) struct Cell<T: Scalar> {
    pub role: Role,
    sides: Arc<[Kept<T>; 2]>,
    columns: Range<usize>,
}

/// A cell by itself, with the number of its columns.
type Parcel<T> = (Role, [Kept<T>; 2], usize);

impl<T: Scalar> From<Cell<T>> for Parcel<T> {
    fn from(Cell { role, sides, columns }: Cell<T>) -> Self {
        (role, sides.each_ref().map(|side| side.part(columns.clone())), columns.len())
    }
}

impl<T: Scalar> From<Parcel<T>> for Cell<T> {
    fn from((role, sides, width): Parcel<T>) -> Self {
        Self { role, columns: 0..width, sides: Arc::new(sides) }
    }
}

impl<T: Scalar> Cell<T> {
    /// The diagonal block of a leaf.
    pub fn of_leaf(number: usize, block: Block<T>, symmetry: Symmetry) -> Self {
        let adjoint = if symmetry.sides() > 1 { Block::kept(Factor::adjoint(&block)) } else { Block::default() };
        let (role, width) =
            (Role { partner: number, halves: [Half::Both; 2], has_entries: true, is_flipped: false }, block.cols());
        (role, [block, adjoint].map(Kept::Double), width).into()
    }

    fn kept(&self, side: usize, symmetry: Symmetry) -> &Kept<T> {
        &self.sides[if self.role.is_flipped { symmetry.sides() - 1 - side } else { side }]
    }

    /// It has the holder's unknowns for its rows.
    pub fn side(&self, side: usize, symmetry: Symmetry) -> Held<'_, T> {
        let all = self.kept(side, symmetry).stored();
        if self.role.is_flipped { all.mirror(symmetry) } else { all }.columns(self.columns.clone())
    }

    /// Asks the memory for that.
    pub fn fetch(&self, side: usize, symmetry: Symmetry) {
        self.kept(side, symmetry).stored().fetch(self.columns.clone());
    }

    /// For its partner to hold.
    pub fn handed_over(self, holder: usize) -> Self {
        let Role { halves: [own, other], is_flipped, .. } = self.role;
        Self { role: Role { partner: holder, halves: [other, own], is_flipped: !is_flipped, ..self.role }, ..self }
    }
}

/// The cells of a box. On several processes also the boxes with which it has one, whoever holds that.
#[derive(Default, Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Holding<T: Scalar> {
    pub cells: Vec<Cell<T>>,
    pub partners: Vec<usize>,
}

impl<T: Scalar> Holding<T> {
    pub fn joined(mut self, other: Self) -> Self {
        self.cells.extend(other.cells);
        self.partners.extend(other.partners);
        self
    }

    /// What each box of a level that has ended takes to its parent. Parents of one colour both get their cells. Collective.
    pub fn for_parents(boxes: &Boxes, fronts: &Halo<Front>, cells: Vec<Vec<Cell<T>>>) -> Vec<Self> {
        let (mut all, mut letters): (Vec<Self>, _) =
            (fronts.own.iter().map(|_| Self::default()).collect(), Mail::new());
        let mut take = |(to, partner, cell): (usize, usize, Option<Cell<T>>)| {
            let Self { cells, partners } = &mut all[to - boxes.numbers.start];
            cells.extend(cell);
            partners.extend((boxes.comm.processes() > 1).then_some(partner / 2));
        };
        let held = boxes.numbers.clone().zip(cells);
        for (own, mut cell) in held.flat_map(|(number, cells)| cells.into_iter().map(move |cell| (number, cell))) {
            let other = cell.role.partner;
            cell.role.partner = other / 2;
            cell.role.halves = [own, other].map(|child| if child % 2 == 0 { Half::Left } else { Half::Right });
            let [kept, handed] = match fronts[own].next_colour.cmp(&fronts[other].next_colour) {
                std::cmp::Ordering::Greater => [None, Some(cell)],
                std::cmp::Ordering::Equal if own != other => [Some(cell.clone()), Some(cell)],
                _ => [Some(cell), None],
            };
            take((own, other, kept));
            let letter = (other, own, handed.map(|cell| cell.handed_over(own / 2)));
            match boxes.place(other) {
                Some(_) => take(letter),
                None => letters.entry(boxes.owner(other)).or_default().push(letter),
            }
        }
        fronts.swap(letters).into_iter().for_each(take);
        all
    }
}
