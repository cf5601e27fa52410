//! Which boxes are neighbours. They are among the children of the parent's neighbours, so no process sees all boxes.

use faer::MatRef;

use crate::comm::{Boxes, Partition};

/// A box is a neighbour if the gap to it is at most this share of one's own diameter. Of a regular grid that
/// takes the boxes that touch, down to those of a dozen points.
const GAP: f64 = 0.35;
/// Of boxes with about the same gap, the one with the nearer centre comes first.
const CENTRE_WEIGHT: f64 = 0.1;
/// More neighbours than a cube has would not fit the columns.
const MOST_NEIGHBOURS: usize = 28;

/// The least and the largest coordinate along each axis. A box without points has none.
type Bounds = Vec<[f64; 2]>;

/// For each level, and each of this process's boxes there, the numbers of its neighbours, the nearest first.
pub(crate) struct Neighbours(pub Vec<Vec<Vec<usize>>>);

fn length(sides: impl Iterator<Item = f64>) -> f64 {
    sides.fold(0.0, f64::hypot)
}

fn diameter(bounds: &Bounds) -> f64 {
    length(bounds.iter().map(|[low, high]| high - low))
}

/// The bounds of this process's boxes on each level. The points are in the order of the tree. Collective.
fn all_bounds(partition: &Partition, levels: &[Boxes], points: MatRef<'_, f64>) -> Vec<Vec<Bounds>> {
    let widen = |a: [f64; 2], b: [f64; 2]| [a[0].min(b[0]), a[1].max(b[1])];
    let of_leaf = |leaf| {
        let own = points.get(partition.local(leaf), ..);
        own.col_iter().filter_map(|axis| axis.iter().map(|&x| [x, x]).reduce(widen)).collect()
    };
    // Only a right child can be empty where its sibling is not.
    let of_parent = |[mut left, right]: [Bounds; 2]| {
        left.iter_mut().zip(right).for_each(|(own, other)| *own = widen(*own, other));
        left
    };
    let mut bounds: Vec<Vec<Bounds>> = vec![levels[levels.len() - 1].nodes.iter().map(of_leaf).collect()];
    for boxes in levels[1..].iter().rev() {
        bounds.insert(0, boxes.pair(bounds[0].clone()).into_iter().map(of_parent).collect());
    }
    bounds
}

impl Neighbours {
    /// Collective.
    pub fn of_points(partition: &Partition, points: MatRef<'_, f64>) -> Self {
        let levels = partition.levels();
        let bounds = all_bounds(partition, &levels, points);
        let mut lists = vec![vec![Vec::new(); levels[0].nodes.len()]];
        for (level, boxes) in levels.iter().enumerate().skip(1) {
            let candidates = candidates(boxes, (&levels[level - 1], &lists[level - 1]));
            let known = boxes.with_halo(bounds[level].clone(), &candidates);
            let choose = |(number, others): (usize, &Vec<usize>)| {
                nearest((number, &known[number]), others.iter().map(|&other| (other, &known[other])))
            };
            lists.push(boxes.numbers.clone().zip(&candidates).map(choose).collect());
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

    /// Only those of which a box is a neighbour too. Collective.
    pub fn mutual(mut self, levels: &[Boxes]) -> Self {
        for (boxes, lists) in levels.iter().zip(&mut self.0) {
            let theirs = boxes.with_halo(lists.clone(), lists);
            for (number, list) in boxes.numbers.clone().zip(lists) {
                list.retain(|&other| theirs[other].contains(&number));
            }
        }
        self
    }
}

/// For each box, the children of its parent and of that one's neighbours. Collective.
fn candidates(boxes: &Boxes, (parents, near): (&Boxes, &[Vec<usize>])) -> Vec<Vec<usize>> {
    let children = |(parent, near): (usize, &Vec<usize>)| {
        let all: Vec<usize> = near.iter().chain([&parent]).flat_map(|n| [2 * n, 2 * n + 1]).collect();
        [all.clone(), all]
    };
    boxes.unpair(parents.numbers.clone().zip(near).map(children).collect())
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

/// The dimension of what the points fill, from how fast boxes shrink between two levels: 1 on a curve and 2 on a
/// surface. The points are in the order of the tree. Collective.
pub(crate) fn dimension(partition: &Partition, points: MatRef<'_, f64>, [upper, lower]: [usize; 2]) -> f64 {
    /// Sums of integers do not depend on the processes.
    const STEPS_AN_OCTAVE: f64 = 64.0;
    let bounds = all_bounds(partition, &partition.levels(), points);
    let octaves = |level: usize| {
        let steps = |bounds| (STEPS_AN_OCTAVE * diameter(bounds).clamp(f64::MIN_POSITIVE, f64::MAX).log2()) as i64;
        let sum = partition.comm.reduce(bounds[level].iter().map(steps).sum::<i64>(), |a, b| a + b);
        sum as f64 / STEPS_AN_OCTAVE / (1u64 << level) as f64
    };
    let shrinking = octaves(upper) - octaves(lower);
    if shrinking > 0.0 { (lower - upper) as f64 / shrinking } else { 0.0 }
}
