//! Samples of each box's far field in a fast product: points that stand for the boxes that it meets, and a thinned copy of
//! its parent's samples.

use std::collections::HashMap;
use std::sync::Mutex;

use super::cloud::Cloud;
use super::forest::{Forest, Side};
use super::interactions::Interactions;
use crate::prelude::*;

/// A box has so many points to stand for it, for each sample that it hands down.
const STANDING: f64 = 0.3;
/// Each level adds this share of a leaf's count. Upper boxes are few, matter to many rows, and may have higher ranks.
const GROWTH: f64 = 0.25;

/// Each list has an item for each slot.
pub(crate) struct FarField<'a> {
    forest: &'a Forest,
    /// The samples that a leaf would hand down.
    count: f64,
    /// The nodes that a box's skeleton meets, and the points that stand for a node: all of a leaf's.
    far: Vec<Vec<usize>>,
    standing: Vec<Cloud>,
    foreign: HashMap<usize, Cloud>,
    /// It is given up when it has been used.
    inherited: Vec<Mutex<Cloud>>,
}

impl<'a> FarField<'a> {
    /// Nothing is inherited yet. Collective.
    pub fn new(forest: &'a Forest, interactions: &Interactions, count: f64) -> Self {
        let (mut far, mut standing) =
            (vec![Vec::new(); forest.points.len()], vec![Cloud::default(); forest.points.len()]);
        for [own, other] in
            interactions.blocks.iter().flat_map(|&[a, b]| [[a, b], [b, a]]).filter(|[own, _]| own % 2 == 1)
        {
            forest.slot(own / 2).inspect(|&slot| far[slot].push(other / 2));
        }
        for Side { partition, slots, .. } in &forest.sides {
            partition.up(&mut standing[slots.clone()], |node, own, children: Option<[Cloud; 2]>| {
                *own = match children {
                    Some(children) => Cloud::joined(&children).thinned(grown(STANDING * count, node), None),
                    None => forest.points[slots.start + partition.slot(node)].clone(),
                };
                own.clone()
            });
        }
        let foreign = forest.foreign(&standing, far.iter().flatten().copied());
        Self { forest, count, far, standing, foreign, inherited: Vec::new() }
    }

    /// The samples that a box hands down.
    pub fn count(&self, node: &Node) -> usize {
        grown(self.count, node)
    }

    /// Hands the samples down to the nodes that are wanted, whose ancestors must be too. Collective.
    pub fn inherit(&mut self, is_wanted: &(dyn Fn(&Node) -> bool + Sync)) {
        let mut all = vec![Cloud::default(); self.far.len()];
        for Side { partition, slots, .. } in &self.forest.sides {
            partition.down(&mut all[slots.clone()], Some(Cloud::default()), |node, own, inherited| {
                *own = inherited;
                let samples = || self.joined(slots.start + partition.slot(node), own, self.count(node));
                (!node.is_leaf())
                    .then(|| if is_wanted(node) { samples() } else { Cloud::default() })
                    .map(|own| [own.clone(), own])
            });
        }
        self.inherited = all.into_iter().map(Mutex::new).collect();
    }

    fn joined(&self, slot: usize, inherited: &Cloud, most: usize) -> Cloud {
        let of = |number: &usize| {
            self.forest.slot(*number).map_or_else(|| &self.foreign[number], |slot| &self.standing[slot])
        };
        Cloud::joined(self.far[slot].iter().map(of).chain([inherited])).thinned(most, Some(&self.forest.bounds[slot]))
    }

    /// At most so many samples of all that the skeleton of a slot has to serve. A slot is asked once for each inheritance.
    pub fn samples(&self, slot: usize, most: usize) -> Cloud {
        let inherited = std::mem::take(&mut *self.inherited[slot].lock().expect("no thread has panicked"));
        self.joined(slot, &inherited, most)
    }
}

fn grown(count: f64, node: &Node) -> usize {
    (count * (1.0 + GROWTH * f64::from(node.height))) as usize
}
