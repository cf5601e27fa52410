//! The bounding boxes of the nodes, and the dimension that they show.

use crate::prelude::*;

/// The least and the largest coordinate along each axis. A box without points has none.
pub(crate) type Bounds = Vec<[f64; 2]>;

pub(super) fn length(sides: impl Iterator<Item = f64> + Clone) -> f64 {
    match sides.clone().fold(0.0, |most, side| side.abs().max(most)) {
        0.0 | 1e-100..1e100 => sides.map(|side| side * side).sum::<f64>().sqrt(),
        _ => sides.fold(0.0, f64::hypot),
    }
}

pub(super) fn diameter(bounds: &Bounds) -> f64 {
    length(bounds.iter().map(|[low, high]| high - low))
}

/// Those of this process's nodes, in pre-order. The points are in the order of the tree. Collective.
pub(super) fn node_bounds(partition: &Partition, points: MatRef<'_, f64>) -> Vec<Bounds> {
    let (widen, mut all) = (|a: [f64; 2], b: [f64; 2]| [a[0].min(b[0]), a[1].max(b[1])], partition.states());
    partition.up(&mut all, |node, own: &mut Bounds, children: Option<[Bounds; 2]>| {
        *own = match children {
            // Only a right child can be empty where its sibling is not.
            Some([left, right]) if right.is_empty() => left,
            Some([left, right]) => left.into_iter().zip(right).map(|(a, b)| widen(a, b)).collect(),
            None => {
                let axes = points.get(partition.local(node), ..).col_iter();
                axes.filter_map(|axis| axis.iter().map(|&x| [x, x]).reduce(widen)).collect()
            }
        };
        own.clone()
    });
    all
}

/// The dimension of what the points fill, from how fast boxes shrink between two levels: 1 on a curve and 2 on a
/// surface. The points are in the order of the tree. Collective.
pub(crate) fn dimension(partition: &Partition, points: MatRef<'_, f64>, [upper, lower]: [usize; 2]) -> f64 {
    /// Sums of integers do not depend on the processes.
    const STEPS_AN_OCTAVE: f64 = 64.0;
    let bounds = node_bounds(partition, points);
    let octaves = |level: usize| {
        let steps = |bounds| (STEPS_AN_OCTAVE * diameter(bounds).clamp(f64::MIN_POSITIVE, f64::MAX).log2()) as i64;
        let own = partition.nodes().zip(&bounds).filter(|(node, _)| node.level as usize == level);
        let sum = partition.comm.reduce(own.map(|(_, bounds)| steps(bounds)).sum::<i64>(), |a, b| a + b);
        sum as f64 / STEPS_AN_OCTAVE / (1u64 << level) as f64
    };
    let shrinking = octaves(upper) - octaves(lower);
    if shrinking > 0.0 { (lower - upper) as f64 / shrinking } else { 0.0 }
}
