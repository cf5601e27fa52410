//! Which boxes a box meets.

use std::ops::Range;
use std::sync::Arc;

use super::atlas::Atlas;
use super::neighbours::Neighbours;
use crate::prelude::*;

/// Each list has an item for each of this process's boxes.
pub(crate) struct Level {
    pub boxes: Boxes,
    /// It also has the lists of the neighbours elsewhere, and without points that of the first leaf's ancestor.
    pub near: Halo<Vec<usize>>,
    pub colours: Vec<usize>,
    /// Those of the parents.
    pub next_colours: Vec<usize>,
}

impl Level {
    /// The boxes within two steps of one of this process's, with repeats.
    pub fn around(&self, number: usize) -> impl Iterator<Item = usize> {
        self.near[number].iter().flat_map(|other| self.near[*other].iter().chain([other])).copied()
    }
}

pub(crate) struct Geometry {
    tree: Tree,
    /// From the root down.
    pub levels: Vec<Level>,
    pub atlas: Option<Arc<Atlas>>,
    /// A leaf with its neighbours, on average: 3 on a line, about 9 on a surface and 27 in a volume.
    pub breadth: f64,
}

impl Geometry {
    /// Collective.
    pub fn new(partition: &Partition, neighbours: Neighbours, atlas: Option<Arc<Atlas>>) -> Self {
        let (all, mut levels) = (partition.levels(), Vec::<Level>::new());
        let leaves = all[all.len() - 1].numbers.clone();
        for (boxes, near) in all.iter().zip(neighbours.mutual(&all).0) {
            let next_colours = match levels.last() {
                Some(parents) => boxes.unpair(parents.colours.iter().map(|&colour| [colour; 2]).collect()),
                None => vec![0; near.len()],
            };
            let ancestor = leaves.start >> (all.len() - 1 - levels.len());
            let near = match atlas {
                Some(_) => boxes.with_mutual_halo(near.clone(), &near),
                None => boxes.with_halo(near.clone(), &[near.concat(), vec![ancestor; leaves.len().min(1)]]),
            };
            // Colours follow each other. Taking the boxes with the most neighbours first saves about one.
            let colours = boxes.colours(&near.own, &|number| near[number].len());
            levels.push(Level { boxes: boxes.clone(), near, colours, next_colours });
        }
        let links =
            partition.comm.reduce(levels[levels.len() - 1].near.own.iter().map(Vec::len).sum::<usize>(), |a, b| a + b);
        let breadth = (1.0 + links as f64 / partition.tree().leaves() as f64).max(3.0);
        Self { tree: partition.tree(), levels, atlas, breadth }
    }

    pub fn range_of(&self, level: usize, number: usize) -> Range<usize> {
        self.tree.range_of(level, number)
    }
}
