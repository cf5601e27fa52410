//! A box's block row at its turn: entries, cells, and the fill-in that its neighbours have left since.
//!
//! Fill-in is not stored when it arises. The step that causes it has all that is needed, and whichever box of a pair has
//! the next turn computes it from there.

use std::ops::Range;

use super::Unknown;
use super::cells::{Cell, Front, Half, Strip};
use crate::operator::{MODES, Request, combine};
use crate::prelude::*;
use crate::strong::{Blocks, Held, Kept, Kind, Step};

/// All that a box may look at, on its level.
#[derive(Clone, Copy)]
pub(super) struct View<'a, T> {
    pub fronts: &'a Halo<Front>,
    pub steps: &'a Halo<Step<T>>,
    pub symmetry: Symmetry,
}

/// What a step takes from some rows of its rest, for one side.
pub(super) struct Fill<'a, T> {
    left: Block<T>,
    right: Held<'a, T>,
    /// Whether that is not in the cache yet.
    is_cold: bool,
}

impl<'a, T: Scalar> Fill<'a, T> {
    pub fn new(step: &'a Step<T>, symmetry: Symmetry, side: usize, rows: Range<usize>) -> Self {
        let Blocks { pivot, lower, upper, .. } = step.blocks(symmetry, MODES[side]);
        let (right, lower) = (upper.held(), (symmetry == Symmetry::General).then(|| lower.held()));
        let lower = lower.as_ref().map_or(symmetry.mirror(right.factor()), Held::factor);
        let lower = Factor { view: lower.view.get(rows, ..), ..lower };
        (!step.shape.is_single).then(|| fetch_view(lower.view));
        let left = if step.shape.kind == Kind::Definite {
            Block::copied(lower)
        } else {
            product(lower, pivot.held().factor())
        };
        Self { left, right, is_cold: !step.shape.is_single }
    }

    /// From the block whose columns begin at this place in the rest.
    pub fn subtract(&self, from: MatMut<'_, T>, start: usize) {
        let all = self.right.factor();
        let right = Factor { view: all.view.subcols(start, from.ncols()), ..all };
        self.is_cold.then(|| fetch_view(right.view));
        sub_product(from, &self.left, right);
    }
}

/// Each neighbour that a step has used, with its rows of the rest.
fn used<T>(step: &Step<T>) -> impl Iterator<Item = (usize, Range<usize>)> {
    step.shape.near.iter().map(|near| near.0).zip(step.shape.parts()).filter(|(_, rows)| !rows.is_empty())
}

impl<T: Scalar> View<'_, T> {
    /// Brings the cells that a box holds at the end of its level up to date. Of a pair, the box with the later turn holds
    /// it, or else the one with the lower number.
    pub fn close(&self, number: usize, near: &[usize], held: Strip<Kept<T>>) -> Vec<Cell<T>> {
        let (is_single, mut held) = (matches!(held.sides[0], Kept::Single(..)), held.opened());
        let (fronts, symmetry, own) = (self.fronts, self.symmetry, &self.fronts[number]);
        for (other, columns) in
            held.parts.iter_mut().filter(|part| part.0 != number && fronts[part.0].colour == own.colour)
        {
            let (rows, places): (Vec<usize>, _) = ((0..own.unknowns.len()).collect(), &fronts[*other].places);
            *columns = columns.start..columns.start + places.len();
            for side in &mut held.sides[..symmetry.sides()] {
                let skeleton = pick(side, &rows, places.iter().map(|place| columns.start + place));
                copy(side.view_mut().get_mut(.., columns.clone()), &skeleton);
            }
        }
        let later = near.iter().filter(|&&later| fronts[later].colour > own.colour).map(|&later| &self.steps[later]);
        let later: Vec<_> =
            later.filter_map(|step| Some((step, used(step).find(|part| part.0 == number)?.1))).collect();
        let filled = |step| used(step).filter(|&(other, _)| (fronts[other].colour, number) <= (own.colour, other));
        let mut new: Vec<_> =
            later.iter().flat_map(|own| filled(own.0)).map(|(other, columns)| (other, columns.len())).collect();
        new.sort_unstable();
        new.dedup();
        new.retain(|(other, _)| held.parts.iter().all(|part| part.0 != *other));
        let mut new = Strip::new(own.unknowns.len(), new.into_iter(), symmetry);
        for (step, rows) in later {
            for side in 0..symmetry.sides() {
                let fill = Fill::new(step, symmetry, side, rows.clone());
                for (other, columns) in filled(step) {
                    let block = held.block_mut(side, other).or_else(|| new.block_mut(side, other));
                    fill.subtract(block.expect("one of the strips has it"), columns.start);
                }
            }
        }
        held.kept(is_single).into_cells(true).chain(new.kept(is_single).into_cells(false)).collect()
    }
}

/// The columns of one box.
pub(super) struct Part {
    pub number: usize,
    pub columns: Range<usize>,
}

/// Its columns are those of the box itself, of the neighbours that it is eliminated against, of the other boxes that it
/// takes whole, and then the samples.
#[derive(Default)]
pub(super) struct Row {
    pub parts: Vec<Part>,
    /// The parts before those that are interpolated.
    pub near: usize,
    pub columns: Vec<Unknown>,
    /// For each sample, how many like it it stands for.
    pub stands_for: Vec<f64>,
    /// The rows and the columns of each block that is read.
    missing: Vec<(Range<usize>, Vec<Range<usize>>)>,
}

impl Row {
    /// The boxes that it takes whole: its neighbours, and those with which it has a cell or fill-in. It has room for so many samples.
    pub fn new<T: Scalar>(
        view: View<'_, T>,
        number: usize,
        near: &[usize],
        cells: &[Cell<T>],
        (is_strong, samples): (bool, usize),
    ) -> Self {
        let colour = view.fronts[number].colour;
        let earlier = near.iter().filter(|&&other| view.fronts[other].colour < colour);
        let mut ring: Vec<usize> =
            earlier.flat_map(|&other| used(&view.steps[other])).map(|(other, _)| other).collect();
        ring.extend(cells.iter().map(|cell| cell.role.partner));
        ring.sort_unstable();
        ring.dedup();
        ring.retain(|other| *other != number && !near.contains(other));
        let numbers = || [number].into_iter().chain(near.iter().chain(&ring).copied());
        let mut this = Self {
            parts: Vec::with_capacity(1 + near.len() + ring.len()),
            near: 1 + if is_strong { near.len() } else { 0 },
            columns: Vec::with_capacity(
                samples + numbers().map(|other| view.fronts[other].unknowns.len()).sum::<usize>(),
            ),
            stands_for: Vec::with_capacity(samples),
            missing: Vec::new(),
        };
        for number in numbers() {
            let start = this.columns.len();
            this.columns.extend_from_slice(&view.fronts[number].unknowns);
            this.parts.push(Part { number, columns: start..this.columns.len() });
        }
        this
    }

    pub fn size(&self) -> usize {
        self.parts[0].columns.end
    }

    /// The first column that is interpolated.
    pub fn first_far(&self) -> usize {
        self.parts[self.near - 1].columns.end
    }

    fn place_of(&self, number: usize) -> usize {
        self.parts.iter().position(|part| part.number == number).expect("it takes each partner whole")
    }

    fn columns_of(&self, number: usize) -> Range<usize> {
        self.parts[self.place_of(number)].columns.clone()
    }

    pub fn add_sample(&mut self, unknown: Unknown, stands_for: f64) {
        self.columns.push(unknown);
        self.stands_for.push(stands_for);
    }

    /// The entries that no cell has: one block on each side for each half of the box, or one for both.
    pub fn requests<T: Scalar>(&mut self, view: View<'_, T>, cells: &[Cell<T>]) -> Vec<Request<T>> {
        // For each part, and each half of the box and of the part.
        let mut is_known = vec![[[false; 2]; 2]; self.parts.len()];
        for cell in cells.iter().filter(|cell| cell.role.has_entries) {
            for halves in &mut is_known[self.place_of(cell.role.partner)][cell.role.halves[0].sides()] {
                halves[cell.role.halves[1].sides()].fill(true);
            }
        }
        let missing = |own: usize| {
            let mut missing = Vec::<Range<usize>>::with_capacity(self.parts.len());
            let mut add = |columns: Range<usize>| match missing.last_mut() {
                _ if columns.is_empty() => {}
                Some(last) if last.end == columns.start => last.end = columns.end,
                _ => missing.push(columns),
            };
            for (Part { number, columns }, is_known) in self.parts.iter().zip(&is_known) {
                let middle = columns.start + view.fronts[*number].split;
                (!is_known[own][0]).then(|| add(columns.start..middle));
                (!is_known[own][1]).then(|| add(middle..columns.end));
            }
            add(self.columns.len() - self.stands_for.len()..self.columns.len());
            missing
        };
        let (front, [left, right]) = (&view.fronts[self.parts[0].number], [0, 1].map(missing));
        self.missing = match left == right {
            true => vec![(front.range(Half::Both), left)],
            false => vec![(front.range(Half::Left), left), (front.range(Half::Right), right)],
        };
        self.missing.retain(|(rows, columns)| !rows.is_empty() && !columns.is_empty());
        let indices = |ranges: &[Range<usize>]| {
            let mut indices = Vec::with_capacity(ranges.iter().map(Range::len).sum());
            ranges
                .iter()
                .for_each(|range| indices.extend(self.columns[range.clone()].iter().map(|unknown| unknown.index)));
            indices
        };
        let mut requests = Vec::new();
        for (rows, columns) in &self.missing {
            let rows = std::slice::from_ref(rows);
            requests.push(Request::passing(indices(rows), indices(columns)));
            requests.extend((view.symmetry.sides() > 1).then(|| Request::passing(indices(columns), indices(rows))));
        }
        requests
    }

    /// A(box, columns) as it is now, or for the second side A(columns, box)*, from the answers to its requests.
    pub fn assemble<T: Scalar>(
        &self,
        view: View<'_, T>,
        side: usize,
        cells: &[Cell<T>],
        read: &[Request<T>],
    ) -> Block<T> {
        let (fronts, symmetry, number) = (view.fronts, view.symmetry, self.parts[0].number);
        let (own, mut block) = (&fronts[number], Block::scratch(self.size(), self.columns.len()));
        for ((rows, ranges), read) in self.missing.iter().zip(read.chunks(symmetry.sides())) {
            let (entries, mut first) =
                (if side == 0 { (&read[0].block).into() } else { Factor::adjoint(&read[1].block) }, 0);
            for columns in ranges {
                let from = Factor { view: entries.view.subcols(first, columns.len()), ..entries };
                copy(block.view_mut().get_mut(rows.clone(), columns.clone()), from);
                first += columns.len();
            }
        }
        for (at, cell) in cells.iter().enumerate() {
            cells.get(at + 1).inspect(|next| next.fetch(side, symmetry));
            let to = block.view_mut().get_mut(own.range(cell.role.halves[0]), self.columns_of(cell.role.partner));
            let to = to.get_mut(.., fronts[cell.role.partner].range(cell.role.halves[1]));
            match cell.role.has_entries {
                true => copy(to, cell.side(side, symmetry).factor()),
                false => combine(to, T::ONE, T::ONE, Block::copied(cell.side(side, symmetry).factor()).view()),
            }
        }
        for Part { number: earlier, .. } in &self.parts[1..self.near] {
            let (step, colour) = (&view.steps[*earlier], fronts[*earlier].colour);
            let Some((_, rows)) = used(step).find(|(other, _)| colour < own.colour && *other == number) else {
                continue;
            };
            let fill = Fill::new(step, symmetry, side, rows);
            // A box that has had its turn in between has put this into its cell.
            for (other, columns) in
                used(step).filter(|(other, _)| !(colour..own.colour).contains(&fronts[*other].colour))
            {
                fill.subtract(block.view_mut().get_mut(.., self.columns_of(other)), columns.start);
            }
        }
        block
    }
}

/// These rows of the columns, in workspace.
pub(super) fn pick<T: Scalar>(
    block: &Block<T>,
    rows: &[usize],
    columns: impl Iterator<Item = usize> + Clone,
) -> Block<T> {
    let mut picked = Block::scratch(rows.len(), columns.clone().count());
    let (strides, to, from) = ([picked.stride(), block.stride()], picked.storage_mut(), block.storage());
    for (j, column) in columns.enumerate() {
        let (to, from) = (&mut to[j * strides[0]..][..rows.len()], &from[column * strides[1]..][..block.rows()]);
        for i in 0..rows.len() {
            to[i] = from[rows[i]];
        }
    }
    picked
}
