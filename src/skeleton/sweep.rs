//! One sweep of a skeletonization: from the leaves up, level by level and colour by colour.

use std::collections::BTreeSet;

use super::cells::{Cell, Front, Holding, Strip};
use super::row::View;
use super::turn::{Made, Method, Stage};
use super::{Aim, Budget, Plan, Unknown};
use crate::geometry::{Drawn, Geometry, Level, Sampler, Samples, Wish};
use crate::operator::LocalEntries;
use crate::options::STRONG;
use crate::prelude::*;
use crate::strong::Step;
use crate::verify::Reader;

/// What another process hears of a box's turn: its number and its front, its step if that process has a neighbour of it, and the cells
/// that it hands on to that one's boxes.
type News<T> = (usize, Front, Option<Step<T>>, Vec<Cell<T>>);

/// What the boxes of a level have made, what they take to their parents, and this process's failure.
type Ended<T> = (Vec<((Front, Made<T>), Holding<T>)>, Failure);

pub(super) struct Sweep<'a, T: Scalar> {
    pub plan: &'a Plan,
    pub geometry: &'a Geometry,
    pub reader: &'a Reader<'a, T>,
    /// For each of this process's rows of the tree.
    pub originals: &'a [Unknown],
    pub aim: &'a Aim,
    pub budget: Option<&'a Budget>,
}

impl<T: Scalar> Sweep<'_, T> {
    /// From the diagonal blocks of this process's leaves to what its nodes have made, in pre-order. Collective.
    pub fn run(&self, method: &dyn Method<T>, leaves: Vec<Block<T>>) -> Result<Vec<Made<T>>> {
        let (partition, levels, symmetry) = (&self.reader.frame.partition, &self.geometry.levels, self.plan.symmetry);
        let (mut made, &Aim { error, effort, seed, .. }) = (partition.states(), self.aim);
        let bottom = &levels[levels.len() - 1].boxes;
        let (atlas, mut sampler) =
            (self.geometry.atlas.as_deref(), Sampler::new(partition, self.geometry, [error, effort], seed));
        let of_leaf = |leaf| {
            let front =
                Front { unknowns: self.originals[partition.local(leaf)].to_vec(), split: leaf.len, ..Front::default() };
            (front, atlas.map_or(Vec::new(), |atlas| atlas.points_of(partition, leaf)))
        };
        let (mut fronts, mut points): (Vec<Front>, Vec<Vec<f64>>) = bottom.nodes.iter().map(of_leaf).unzip();
        let of_leaf =
            |(number, block)| Holding { cells: vec![Cell::of_leaf(number, block, symmetry)], partners: Vec::new() };
        let (mut holdings, mut failure): (Vec<_>, _) =
            (bottom.numbers.clone().zip(leaves).map(of_leaf).collect(), None);
        partition.comm.begin("skeletonizing", 2 * partition.rows.len());
        for (level, Level { boxes, .. }) in levels.iter().enumerate().rev() {
            let wishes = boxes.nodes.iter().zip(&fronts).zip(&points);
            let wishes = wishes.map(|((node, front), points)| Wish { node, size: front.unknowns.len(), points });
            let samples = sampler.samples(wishes.collect(), &|row| self.originals[row], failure)?;
            let (outcomes, mut legacies);
            ((outcomes, failure), legacies) = (self.level((method, level), fronts, holdings, samples)?, Vec::new());
            for ((node, ((front, own), holding)), points) in boxes.nodes.iter().zip(outcomes).zip(points) {
                made[partition.slot(node)] = own;
                let kept = atlas.map_or(Vec::new(), |atlas| atlas.pick(&points, &front.places));
                legacies.push((front, kept, holding));
            }
            if level == 0 {
                break;
            }
            let joined = |[left, right]: [(Front, Vec<f64>, Holding<T>); 2]| {
                (Front::joined(left.0, right.0), [left.1, right.1].concat(), left.2.joined(right.2))
            };
            (fronts, points, holdings) = boxes.pair(legacies).into_iter().map(joined).collect();
        }
        partition.comm.agree_on_first(failure)?;
        Ok(made)
    }

    /// Refuses a level with boxes of these sizes that this process cannot work on.
    fn check_room(&self, Level { boxes, near, .. }: &Level, fronts: &[Front]) -> Result<()> {
        let scalars =
            |(front, near): (&Front, &Vec<usize>)| (front.unknowns.len() as f64).powi(2) * (1 + near.len()) as f64;
        let (all, most) =
            fronts.iter().zip(&near.own).map(scalars).fold((0.0, 0.0), |(all, most), own| (all + own, own.max(most)));
        // A box at work holds its row, with the ring and the samples, about three times.
        let bytes = (all / 2.0 + 12.0 * most * boxes.comm.threads() as f64)
            * (self.plan.symmetry.sides() * size_of::<T>()) as f64;
        let remedy = "The ranks are high; use more processes on more hosts, a larger tolerance, or points that order the unknowns.";
        let fits = boxes.comm.check_own_memory(bytes, "the next level of this skeletonization", remedy);
        let largest = fronts.iter().map(|front| front.unknowns.len()).max().unwrap_or(0);
        // Pivots that are passed on may exceed a fixed rank.
        if largest > self.plan.tree.largest_leaf().max(2 * self.plan.most_rank.max(super::plan::DEFAULT_MOST_RANK)) {
            return Err(Error::Singular(format!(
                "so many pivot blocks are singular that {largest} unknowns reach one box. The matrix is singular, or its \
                 diagonal blocks are; shift it, or skeletonize it without {STRONG}."
            )));
        }
        fits
    }

    /// From what each box has from its children. Collective.
    fn level(
        &self,
        (method, level): (&dyn Method<T>, usize),
        mut fronts: Vec<Front>,
        holdings: Vec<Holding<T>>,
        (samples, found): Drawn<Unknown>,
    ) -> Result<Ended<T>> {
        let Self { plan, geometry, aim, originals, .. } = *self;
        let (cells, mut met): (_, Vec<_>) = holdings.into_iter().map(|own| (own.cells, own.partners)).unzip();
        let (this @ Level { boxes, colours, next_colours, .. }, rows) =
            (&geometry.levels[level], &self.reader.frame.partition.rows);
        let (comm, first, near) = (&boxes.comm, boxes.numbers.start, &this.near.own);
        for (place, front) in fronts.iter_mut().enumerate() {
            (front.colour, front.next_colour) = (colours[place], next_colours[place]);
        }
        let loads = fronts
            .iter()
            .zip(near)
            .zip(&samples)
            .map(|((front, near), own)| [front.unknowns.len(), near.len(), own.len()]);
        self.budget.map_or(Ok(()), |budget| budget.spend::<T>(comm, plan.symmetry.sides(), loads))?;
        let refusal = self.check_room(this, &fronts).err();
        for (place, met) in met.iter_mut().enumerate().filter(|_| comm.processes() > 1) {
            met.extend(this.around(first + place));
            met.retain(|&other| boxes.place(other).is_none());
            met.sort_unstable();
            met.dedup();
        }
        let original = |position: usize| match rows.contains(&position) {
            true => originals[position - rows.start],
            false => found[found.partition_point(|other| other.0 < position)].1,
        };
        let fronts = boxes.with_mutual_halo(fronts, &met);
        let wanted = || {
            let all = fronts.own.iter().chain(fronts.foreign.values()).flat_map(|front| &front.unknowns);
            all.chain(found.iter().chain(&aim.suspects).map(|(_, unknown)| unknown))
                .map(|unknown| unknown.index)
                .collect()
        };
        let local = self.reader.entries.operator.local_entries(&wanted);
        self.colours((method, level), (&samples, &original), local.as_ref(), (fronts, cells), (&met, refusal))
    }

    /// Gives the boxes their turns. If the entries are `local`, a process waits only for those that own what its next boxes have `met`.
    /// It tells them of its own as early as it can, and works on the interior while the letters travel. After a failure it only passes
    /// that on. Collective.
    fn colours(
        &self,
        (method, level): (&dyn Method<T>, usize),
        (samples, original): (&[Samples], &(dyn Fn(usize) -> Unknown + Sync)),
        local: Option<&LocalEntries<'_, T>>,
        (mut fronts, mut cells): (Halo<Front>, Vec<Vec<Cell<T>>>),
        (met, refusal): (&[Vec<usize>], Option<Error>),
    ) -> Result<Ended<T>> {
        let (Level { boxes, colours, near, .. }, symmetry) = (&self.geometry.levels[level], self.plan.symmetry);
        let Self { plan, geometry, aim, .. } = *self;
        let (comm, first, near) = (&boxes.comm, boxes.numbers.start, &near.own);
        let (mut steps, mut relay) = (fronts.blank::<Step<T>>(), Relay::new(&fronts, |front| front.colour));
        let mut results: Vec<_> = near.iter().map(|_| (Made::default(), Strip::default())).collect();
        let (mut is_sound, mut failure) = (refusal.is_none(), refusal.map(|error| (0, error)));
        let count = colours.iter().max().map_or(0, |last| last + 1);
        let count = if local.is_some() { count } else { comm.reduce(count, usize::max) };
        for colour in 0..=count {
            let places = (0..near.len()).filter(|&place| colours[place] == colour);
            let (outer, inner): (Vec<_>, Vec<_>) = places.partition(|&place| local.is_none() || !met[place].is_empty());
            let owners: BTreeSet<usize> =
                outer.iter().flat_map(|&place| &met[place]).map(|&other| boxes.owner(other)).collect();
            let is_last = colour == count;
            let matters = |owner: usize| is_last || local.is_none() || owners.contains(&owner);
            for letter in relay.hear::<Option<Vec<News<T>>>>(if is_last { usize::MAX } else { colour }, matters) {
                is_sound &= letter.is_some();
                for (number, front, step, handed) in letter.into_iter().flatten() {
                    fronts.foreign.insert(number, front);
                    steps.foreign.extend(step.map(|step| (number, step)));
                    handed.into_iter().for_each(|cell| cells[cell.role.partner - first].push(cell.handed_over(number)));
                }
            }
            if is_last {
                break;
            }
            // The boxes of a colour see each other as they were before.
            let view = View { fronts: &fronts, steps: &steps, symmetry };
            let stage = Stage { method, plan, geometry, aim, level, view, samples, original };
            let mut take_turns = |places: Vec<usize>| {
                let own =
                    places.into_iter().filter(|_| is_sound).map(|place| (place, std::mem::take(&mut cells[place])));
                let outcomes = stage.turns((self.reader, local), own.collect());
                let outcomes = outcomes.map_err(|error| _ = failure.get_or_insert((colour, error))).ok();
                is_sound &= outcomes.is_some();
                outcomes.filter(|_| is_sound)
            };
            let outer = take_turns(outer);
            relay.tell(colour, |reader, numbers| {
                let (outer, is_there) = (outer.as_ref()?, |other: usize| boxes.owner(other) == reader);
                let news = |&number: &usize| {
                    let (place, own) = &outer
                        [outer.binary_search_by_key(&(number - first), |own| own.0).expect("it has met the reader")];
                    let step = near[*place].iter().any(|&other| is_there(other)).then_some(&own.made.step);
                    let handed: Vec<_> = own.handed.iter().filter(|cell| is_there(cell.role.partner)).collect();
                    (number, &own.front, step, handed)
                };
                Some(numbers.iter().map(news).collect::<Vec<_>>())
            });
            let inner = local.and_then(|_| take_turns(inner));
            for (place, mut outcome) in outer.into_iter().chain(inner).flatten() {
                for cell in outcome.handed {
                    if let Some(later) = boxes.place(cell.role.partner) {
                        cells[later].push(cell.handed_over(first + place));
                    }
                }
                (fronts.own[place], steps.own[place]) = (outcome.front, std::mem::take(&mut outcome.made.step));
                results[place] = (outcome.made, outcome.held);
            }
        }
        drop(relay);
        let view = View { fronts: &fronts, steps: &steps, symmetry };
        let (results, held): (Vec<_>, Vec<_>) = results.into_iter().unzip();
        let jobs = held.into_iter().enumerate().filter(|_| is_sound).collect();
        let cells = comm.map(jobs, |(place, held)| view.close(first + place, &near[place], held));
        let holdings = Holding::for_parents(boxes, &fronts, cells);
        let fronts = fronts.own.into_iter().map(|front| if is_sound { front } else { Front::default() });
        let made = steps.own.into_iter().zip(results).map(|(step, made)| Made { step, ..made });
        Ok((fronts.zip(made).zip(holdings).collect(), failure))
    }
}
