//! A box's turn: its row is laid out and read, and its skeleton is chosen.

use super::cells::{Cell, Front, Strip};
use super::choose::{Skeleton, Thresholds};
use super::row::{Part, Row, View, pick};
use super::{Aim, Plan, Unknown};
use crate::Factors;
use crate::geometry::{Geometry, Level, Samples};
use crate::operator::Request;
use crate::prelude::*;
use crate::strong::{Kept, ROUGH, Step};
use crate::verify::{Local, Reader};

/// The entries that are read at a time, so that they stay in the cache. Threads read more, and so do processes that wait for others
/// each time.
const AT_ONCE: [usize; 2] = [1 << 14, 1 << 21];
/// A process that holds entries of others answers them after so many turns a thread.
const BETWEEN_ANSWERS: usize = 2;

/// A box, and whether its part of the result may be in single precision.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub node: &'a Node,
    pub colour: usize,
    pub is_single: bool,
}

/// What a method does with a box's skeleton. All other steps are shared.
pub(super) trait Method<T: Scalar>: Sync {
    /// Whether the neighbours are left out of what the skeleton interpolates, and so need the box's step.
    fn spares_neighbours(&self) -> bool;

    /// The box's part of the result, from each side of its row.
    fn reduce(&self, row: (&Row, &[Block<T>]), skeleton: &mut Skeleton<T>, place: Place<'_>) -> Result<Made<T>>;

    /// Takes that part out of the skeleton's rows of a side, which begin with their own block.
    fn update(&self, made: &Made<T>, side: usize, rows: MatMut<'_, T>);
}

/// A box's part of the result: an elimination with the determinant of its pivot, or a node of an HBS matrix.
#[derive(Default)]
pub(super) struct Made<T> {
    pub step: Step<T>,
    pub determinant: Option<Determinant<T>>,
    pub factors: Factors<T>,
}

/// What a box's turn leaves.
pub(super) struct Outcome<T: Scalar> {
    pub front: Front,
    /// The cells with the boxes of later colours, and the blocks with the others.
    pub handed: Vec<Cell<T>>,
    pub held: Strip<Kept<T>>,
    pub made: Made<T>,
}

/// A box on the way through its turn.
#[derive(Default)]
struct Turn<T: Scalar> {
    place: usize,
    cells: Vec<Cell<T>>,
    row: Row,
    requests: Vec<Request<T>>,
    outcome: Option<Result<Outcome<T>>>,
}

/// What the boxes of a level share, on any thread.
#[derive(Clone, Copy)]
pub(super) struct Stage<'a, T> {
    pub method: &'a dyn Method<T>,
    pub plan: &'a Plan,
    pub geometry: &'a Geometry,
    pub aim: &'a Aim,
    pub level: usize,
    pub samples: &'a [Samples],
    pub original: &'a (dyn Fn(usize) -> Unknown + Sync),
}

impl<'a, T: Scalar> Stage<'a, T> {
    /// The turns of some boxes of one colour, each with its cells. They go a few at a time, since only the calling thread may read
    /// entries. Collective unless those are `local`.
    pub fn turns(
        &self,
        view: View<'_, T>,
        (reader, local): (&Reader<'_, T>, Option<&Local<'_, T>>),
        boxes: Vec<(usize, Vec<Cell<T>>)>,
    ) -> Result<Vec<(usize, Outcome<T>)>> {
        let (Level { boxes: Boxes { comm, .. }, near, .. }, mut outcomes) =
            (self.boxes(), Vec::with_capacity(boxes.len()));
        let mut waiting = boxes.into_iter().map(|(place, cells)| Turn { place, cells, ..Turn::default() });
        let holder = local.filter(|local| local.desk.is_open());
        let waits = holder.is_some() || (local.is_none() && comm.processes() > 1);
        let at_once = AT_ONCE[usize::from(waits || comm.threads() > 1)];
        while if local.is_some() { waiting.len() > 0 } else { comm.any(waiting.len() > 0) } {
            let (mut some, mut entries) = (Vec::new(), 0);
            while (entries < at_once || some.len() % comm.threads() != 0)
                && let Some(turn) = waiting.next()
            {
                entries += view.fronts.own[turn.place].unknowns.len().pow(2) * (3 + near.own[turn.place].len());
                some.push(turn);
            }
            comm.for_each(some.iter_mut().collect(), |turn| self.begin(view, turn));
            let counts: Vec<usize> = some.iter().map(|turn| turn.requests.len()).collect();
            let mut read: Vec<_> = some.iter_mut().flat_map(|turn| std::mem::take(&mut turn.requests)).collect();
            reader.read_by(local, &mut read)?;
            let mut rest = &read[..];
            let shares = some.iter_mut().zip(counts);
            let mut jobs: Vec<_> = shares.filter_map(|(turn, count)| Some((turn, rest.split_off(..count)?))).collect();
            for jobs in jobs.chunks_mut(holder.map_or(usize::MAX, |_| BETWEEN_ANSWERS * comm.threads())) {
                comm.for_each(jobs.iter_mut().collect(), |(turn, read)| {
                    turn.outcome = Some(self.finish(view, turn, read))
                });
                holder.map(Local::serve);
            }
            outcomes
                .extend(some.into_iter().filter_map(|turn| Some(turn.outcome?.map(|outcome| (turn.place, outcome)))));
        }
        outcomes.into_iter().collect()
    }

    pub fn boxes(&self) -> &'a Level {
        &self.geometry.levels[self.level]
    }

    /// Lays out the box's row, and asks for its entries.
    fn begin(&self, view: View<'_, T>, turn: &mut Turn<T>) {
        let Level { boxes, near, .. } = self.boxes();
        let (node, number) = (&boxes.nodes[turn.place], boxes.numbers.start + turn.place);
        let kind = (self.method.spares_neighbours(), self.samples[turn.place].len());
        let mut row = Row::new(view, number, &near[number], &turn.cells, kind);
        let mut whole: Vec<_> = row.parts.iter().map(|part| self.geometry.range_of(self.level, part.number)).collect();
        whole.sort_unstable_by_key(|range| range.end);
        let is_distant = |position: usize| {
            whole.get(whole.partition_point(|range| range.end <= position)).is_none_or(|range| position < range.start)
        };
        // One that has not been merged with others counts as much as the box's own, which have.
        let merged = (node.len as f64 / row.size().max(1) as f64).max(1.0);
        // In a loop of their own, the loads wait for the memory together.
        let unknowns: Vec<Unknown> = self.samples[turn.place].iter().map(|sample| (self.original)(sample.0)).collect();
        for (&(_, stands_for), unknown) in
            self.samples[turn.place].iter().zip(unknowns).filter(|own| is_distant(own.0.0))
        {
            let share = merged.min(stands_for);
            row.add_sample(Unknown { weight: unknown.weight * share.sqrt(), ..unknown }, stands_for / share);
        }
        let suspects = &self.aim.suspects;
        let first = suspects.partition_point(|(position, _)| *position < node.start);
        if suspects.get(first).is_some_and(|(position, _)| node.range().contains(position)) {
            let others = suspects.iter().filter(|(position, _)| is_distant(*position));
            others.for_each(|&(_, unknown)| row.add_sample(unknown, 1.0));
        }
        turn.requests = row.requests(view, &turn.cells);
        turn.row = row;
    }

    fn finish(
        &self,
        view: View<'_, T>,
        Turn { place, cells, row, .. }: &Turn<T>,
        read: &[Request<T>],
    ) -> Result<Outcome<T>> {
        let (Level { boxes, colours, next_colours, .. }, symmetry, size) =
            (self.boxes(), self.plan.symmetry, row.size());
        let (node, colour) = (&boxes.nodes[*place], colours[*place]);
        boxes.comm.advance(size);
        let sides: Vec<_> = (0..symmetry.sides()).map(|side| row.assemble(view, side, cells, read)).collect();
        let thresholds = Thresholds::new(self.aim.error, node.level, self.method.spares_neighbours());
        let mut skeleton = Skeleton::new(row, &sides, &thresholds, self.plan.most_rank);
        let is_rough = view.fronts.own[*place].is_rough || skeleton.dropped * self.aim.error >= ROUGH;
        let is_single = is_rough && self.aim.may_narrow;
        let made = self.method.reduce((row, &sides), &mut skeleton, Place { node, colour, is_single })?;

        // What is left of the row.
        let (kept, whole) = (skeleton.kept(), row.columns.len() - row.stands_for.len());
        let left = |(number, side): (usize, &Block<T>)| {
            let mut left = pick(side, kept, kept.iter().copied().chain(size..whole));
            self.method.update(&made, number, left.view_mut());
            left
        };
        let left: Vec<_> = sides.iter().enumerate().map(left).collect();
        let columns =
            |part: &Part| (part.columns.start + kept.len()).saturating_sub(size)..part.columns.end + kept.len() - size;
        let [handed, held] = [true, false].map(|is_handed| {
            let belongs = |part: &&Part| match view.fronts[part.number].colour.cmp(&colour) {
                _ if part.columns.is_empty() || kept.is_empty() => false,
                // A partner of the same colour has the block too.
                std::cmp::Ordering::Equal => !is_handed && part.number >= row.parts[0].number,
                order => order.is_gt() == is_handed,
            };
            let parts: Vec<_> = row.parts.iter().filter(belongs).collect();
            let mut strip =
                Strip::new(kept.len(), parts.iter().map(|part| (part.number, columns(part).len())), symmetry);
            for (to, from) in strip.sides.iter_mut().zip(&left) {
                for (part, (_, there)) in parts.iter().zip(&strip.parts) {
                    copy(to.view_mut().get_mut(.., there.clone()), from.view().get(.., columns(part)));
                }
            }
            strip.kept(is_single)
        });
        let (unknowns, next_colour) = (skeleton.unknowns(&row.columns[..size]), next_colours[*place]);
        let front = Front { colour, next_colour, unknowns, split: kept.len(), places: kept.into(), is_rough };
        Ok(Outcome { front, handed: handed.into_cells(true).collect(), held, made })
    }
}
