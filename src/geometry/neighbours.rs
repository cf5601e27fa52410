//! Which boxes are neighbours. They are among the children of the parent's neighbours, so no process sees all boxes.

use super::bounds::{Bounds, diameter, length, node_bounds};
use crate::prelude::*;

/// A box is a neighbour if the gap to it is at most this share of one's own diameter. Of a regular grid that
/// takes the boxes that touch, down to those of a dozen points.
const GAP: f64 = 0.35;
/// Of boxes with about the same gap, the one with the nearer centre comes first.
const CENTRE_WEIGHT: f64 = 0.1;
/// More neighbours than a cube has would not fit the columns.
const MOST_NEIGHBOURS: usize = 28;

/// For each level, and each of this process's boxes there, the numbers of its neighbours, the nearest first.
pub(crate) struct Neighbours(pub Vec<Vec<Vec<usize>>>);

impl Neighbours {
    /// Collective.
    pub fn of_points(partition: &Partition, points: MatRef<'_, f64>) -> Self {
        let levels = partition.levels();
        let bounds = node_bounds(partition, points);
        let mut lists = vec![vec![Vec::new(); levels[0].nodes.len()]];
        // A box's neighbours, and then the others whose neighbour it is. The children of those look at its children.
        let mut linked = lists[0].clone();
        for (level, boxes) in levels.iter().enumerate().skip(1) {
            let (around, candidates) = candidates(boxes, &levels[level - 1], [&linked, &lists[level - 1]]);
            let own = boxes.nodes.iter().map(|node| bounds[partition.slot(node)].clone());
            let known = boxes.with_mutual_halo(own.collect(), &around);
            let choose = |((number, others), count): ((usize, &Vec<usize>), usize)| {
                nearest((number, &known[number]), others[..count].iter().map(|&other| (other, &known[other])))
            };
            lists.push(boxes.numbers.clone().zip(&around).zip(candidates).map(choose).collect());
            if level + 1 < levels.len() {
                let (here, leaving): (Vec<_>, Vec<_>) =
                    boxes.links(&lists[level]).partition(|link| boxes.place(link.1).is_some());
                let arrived = known.swap(mail(leaving.into_iter().map(|link| (boxes.owner(link.1), link))));
                linked = lists[level].clone();
                for (from, to) in here.into_iter().chain(arrived) {
                    let list = &mut linked[to - boxes.numbers.start];
                    (!list.contains(&from)).then(|| list.push(from));
                }
            }
        }
        Self(lists)
    }

    /// For unknowns in the order of a line. It may be closed, so its ends are neighbours too.
    pub fn of_line(partition: &Partition) -> Self {
        let of_level = |(level, boxes): (usize, &Boxes)| {
            let count = 1usize << level;
            let beside =
                |number: usize| [(number + 1) % count, (number + count - 1) % count][..(count - 1).min(2)].to_vec();
            boxes.numbers.clone().map(beside).collect()
        };
        Self(partition.levels().iter().enumerate().map(of_level).collect())
    }

    /// A box with its mutual neighbours, on average: 3 on a curve, 7 to 10 on a surface, and more in a volume. It is the most of
    /// the lowest levels, since the boxes of a few points leave gaps. Collective.
    pub fn breadth(self, partition: &Partition) -> f64 {
        const LEVELS: usize = 3;
        let links =
            |lists: &Vec<Vec<usize>>| partition.comm.reduce(lists.iter().map(Vec::len).sum::<usize>(), |a, b| a + b);
        let levels = self.mutual(&partition.levels()).0;
        let means = levels
            .iter()
            .enumerate()
            .rev()
            .take(LEVELS)
            .map(|(level, lists)| links(lists) as f64 / (1u64 << level) as f64);
        1.0 + means.fold(0.0, f64::max)
    }

    /// Only those of which a box is a neighbour too. Collective.
    pub fn mutual(mut self, levels: &[Boxes]) -> Self {
        let referrers = Boxes::referrers(levels, &self.0);
        for (list, theirs) in self.0.iter_mut().flatten().zip(referrers.iter().flatten()) {
            list.retain(|other| theirs.contains(other));
        }
        self
    }

    /// For each level, colours that differ between a box and its neighbours. Collective.
    pub fn colours(&self, levels: &[Boxes]) -> Vec<Vec<usize>> {
        let mut linked = self.0.clone();
        for (list, theirs) in linked.iter_mut().flatten().zip(Boxes::referrers(levels, &self.0).concat()) {
            list.extend(theirs);
        }
        levels.iter().zip(&linked).map(|(boxes, linked)| boxes.colours(linked, &|_| 0)).collect()
    }
}

/// For each box, the children of its parent and of those that are linked with that; and how many of them, which come first, are of the
/// parent and its neighbours. Collective.
fn candidates(boxes: &Boxes, parents: &Boxes, [linked, near]: [&[Vec<usize>]; 2]) -> (Vec<Vec<usize>>, Vec<usize>) {
    let children = |((parent, linked), near): ((usize, &Vec<usize>), &Vec<usize>)| {
        let all: Vec<usize> = [parent].iter().chain(linked).flat_map(|n| [2 * n, 2 * n + 1]).collect();
        [all.clone(), all].map(|all| (all, 2 + 2 * near.len()))
    };
    boxes.unpair(parents.numbers.clone().zip(linked).zip(near).map(children).collect()).into_iter().unzip()
}

fn nearest<'a>((number, own): (usize, &Bounds), others: impl Iterator<Item = (usize, &'a Bounds)>) -> Vec<usize> {
    let reach = GAP * diameter(own);
    let rate = |(other, bounds): (usize, &Bounds)| {
        let axes = || own.iter().zip(bounds);
        let gap = length(axes().map(|(a, b)| (a[0] - b[1]).max(b[0] - a[1]).max(0.0)));
        let near = other != number && !own.is_empty() && !bounds.is_empty() && gap <= reach;
        near.then(|| (gap + CENTRE_WEIGHT * length(axes().map(|(a, b)| (a[0] - b[0] + a[1] - b[1]) / 2.0)), other))
    };
    let mut found: Vec<(f64, usize)> = others.filter_map(rate).collect();
    // Where points repeat, their order is all that tells of their distance.
    let in_order = |other: usize| (other.abs_diff(number), other);
    found.sort_by(|a, b| a.0.total_cmp(&b.0).then(in_order(a.1).cmp(&in_order(b.1))));
    found.into_iter().take(MOST_NEIGHBOURS).map(|(_, other)| other).collect()
}
