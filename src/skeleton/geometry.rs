//! Which boxes a box meets, and the unknowns that stand for all that lies further away.

use std::ops::Range;

use crate::Tree;
use crate::comm::{Boxes, Halo, Partition};
use crate::random::Strata;
use crate::strong::{Neighbours, candidates};

/// Each list has an item for each of this process's boxes.
pub(super) struct Level {
    pub boxes: Boxes,
    /// It also has the lists of the neighbours elsewhere.
    pub near: Halo<Vec<usize>>,
    pub colours: Vec<usize>,
    /// The other children of the parent and of its neighbours. It also has those of the first leaf's ancestor.
    pub apart: Halo<Vec<usize>>,
}

impl Level {
    /// The boxes that are apart from one of this process's, and those within two steps of it. A parent is longer than its
    /// children along one axis only, so along the others the latter lie beyond its neighbours. In ascending order.
    pub fn around(&self, number: usize) -> Vec<usize> {
        let mut boxes: Vec<usize> = self.near[number].iter().flat_map(|&other| &self.near[other]).copied().collect();
        boxes.extend(self.near[number].iter().chain(&self.apart[number]));
        boxes.sort_unstable();
        boxes.dedup();
        boxes
    }
}

pub(crate) struct Geometry {
    tree: Tree,
    /// From the root down.
    pub(super) levels: Vec<Level>,
    /// The boxes that are apart from a leaf, on average: 3 on a line, about 9 on a surface and 27 in a volume.
    breadth: f64,
}

impl Geometry {
    /// Collective.
    pub fn new(partition: &Partition, neighbours: Neighbours) -> Self {
        let (all, mut levels) = (partition.levels(), Vec::<Level>::new());
        let leaves = all[all.len() - 1].numbers.clone();
        for (boxes, near) in all.iter().zip(neighbours.mutual(&all).0) {
            let mut apart = match levels.last() {
                Some(parents) => candidates(boxes, (&parents.boxes, &parents.near.own)),
                None => vec![Vec::new(); near.len()],
            };
            for ((number, near), apart) in boxes.numbers.clone().zip(&near).zip(&mut apart) {
                apart.retain(|other| *other != number && !near.contains(other));
                apart.sort_unstable();
            }
            let ancestor = leaves.clone().take(1).map(|leaf| leaf >> (all.len() - 1 - levels.len())).collect();
            let (colours, apart) = (boxes.colours(&near), boxes.with_halo(apart, &[ancestor]));
            levels.push(Level { boxes: boxes.clone(), near: boxes.with_halo(near.clone(), &near), colours, apart });
        }
        let apart =
            partition.comm.reduce(levels[levels.len() - 1].apart.own.iter().map(Vec::len).sum::<usize>(), |a, b| a + b);
        Self { tree: partition.tree(), levels, breadth: (apart as f64 / partition.tree().leaves() as f64).max(3.0) }
    }

    /// The samples from these boxes, if each usual one gets `count`. Few boxes, as at a rim or from another body, have a field
    /// of no lower rank.
    pub(super) fn share(&self, boxes: &[usize], count: f64) -> usize {
        (count * self.breadth.max(boxes.len() as f64)).ceil() as usize
    }

    pub(super) fn range_of(&self, level: usize, number: usize) -> Range<usize> {
        self.tree.range_of(level, number)
    }

    /// Positions beyond the neighbours of a box's parent, each with the number that it stands for. Every ancestor gives some
    /// from the boxes that are apart from it: the parent half of `count` from each. The rank of a field falls like the
    /// reciprocal of the logarithm of its distance, and so do their numbers.
    pub(super) fn samples(
        &self,
        (level, number): (usize, usize),
        count: f64,
        strata: &mut Strata,
    ) -> Vec<(usize, f64)> {
        let mut samples = Vec::new();
        for above in (1..level).rev() {
            let apart = &self.levels[above].apart[number >> (level - above)];
            // A box of the level has so many unknowns, or one fewer.
            let longest = self.tree.size().div_ceil(1 << above);
            let share = self.share(apart, count / (level - above + 1) as f64);
            let stands_for = ((apart.len() * longest) as f64 / share as f64).max(1.0);
            for at in strata.draw(share, apart.len() * longest) {
                let range = self.range_of(above, apart[at / longest]);
                samples.extend(range.clone().nth(at % longest).or(range.last()).map(|position| (position, stands_for)));
            }
        }
        samples
    }
}
