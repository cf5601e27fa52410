//! One sweep of a skeletonization: from the leaves up, level by level.

use std::collections::BTreeSet;

use super::cells::{Cell, Front, Holding};
use super::colours::{Colours, Ended};
use super::turn::{Made, Method, Stage};
use super::{Aim, Budget, Plan, Unknown};
use crate::geometry::{Drawn, Geometry, Level, Sampler, Wish};
use crate::options::STRONG;
use crate::prelude::*;
use crate::verify::Reader;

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
        let (cells, partners): (_, Vec<_>) = holdings.into_iter().map(|own| (own.cells, own.partners)).unzip();
        let (this @ Level { boxes, colours, next_colours, .. }, rows) =
            (&geometry.levels[level], &self.reader.frame.partition.rows);
        let (comm, near) = (&boxes.comm, &this.near.own);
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
        let elsewhere = |(number, partners): (usize, &Vec<usize>)| {
            let all = this.around(number).chain(partners.iter().copied()).take_while(|_| comm.processes() > 1);
            all.filter(|&other| boxes.place(other).is_none()).collect::<BTreeSet<_>>().into_iter().collect()
        };
        let met: Vec<Vec<usize>> = boxes.numbers.clone().zip(&partners).map(elsewhere).collect();
        let original = |position: usize| match rows.contains(&position) {
            true => originals[position - rows.start],
            false => found[found.partition_point(|other| other.0 < position)].1,
        };
        let fronts = boxes.with_mutual_halo(fronts, &met);
        let wanted = || {
            let all = fronts.own.iter().chain(fronts.foreign.values()).flat_map(|front| &front.unknowns);
            let here = samples.iter().flatten().filter_map(|sample| originals.get(sample.0.wrapping_sub(rows.start)));
            all.chain(here)
                .chain(found.iter().chain(&aim.suspects).map(|(_, unknown)| unknown))
                .map(|unknown| unknown.index)
                .collect()
        };
        let (local, stage) = (
            self.reader.entries.local(&wanted),
            Stage { method, plan, geometry, aim, level, samples: &samples, original: &original },
        );
        Colours::new(stage, (self.reader, local), (fronts, cells), refusal).run(&partners, &met)
    }
}
