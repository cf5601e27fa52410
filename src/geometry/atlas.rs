//! The points of the unknowns and the bounds of the nodes, in pages that other processes can ask for.

use std::ops::Range;

use super::bounds::node_bounds;
use crate::prelude::*;

/// Where the unknowns lie. Each of this process's nodes has its bounds, as the least and the largest coordinate along each
/// axis. After them a leaf has those of the parts into which halving cuts it, each at the place where its second half begins.
pub(crate) struct Atlas {
    pub axes: usize,
    pub pages: Vec<Vec<f64>>,
    /// This process's, one after the other.
    points: Vec<f64>,
}

/// Of points that lie one after the other.
pub(crate) fn bounds_of(points: &[f64], axes: usize, to: &mut Vec<f64>) {
    to.clear();
    for axis in 0..axes {
        let along = points.iter().skip(axis).step_by(axes);
        to.extend(along.fold([f64::INFINITY, f64::NEG_INFINITY], |[low, high], &x| [low.min(x), high.max(x)]));
    }
}

/// Writes the bounds of this part of a leaf into the leaf's page, and those of its own parts.
fn write_parts(points: &[f64], axes: usize, part: Range<usize>, page: &mut [f64], bounds: &mut Vec<f64>) {
    if part.len() > 1 {
        let middle = part.start + part.len().div_ceil(2);
        bounds_of(&points[part.start * axes..part.end * axes], axes, bounds);
        page[2 * axes * middle..][..2 * axes].copy_from_slice(bounds);
        for half in [part.start..middle, middle..part.end] {
            write_parts(points, axes, half, page, bounds);
        }
    }
}

impl Atlas {
    /// The points are in the order of the tree. Collective.
    pub fn new(partition: &Partition, points: MatRef<'_, f64>) -> Self {
        let unit = binade(partition.comm.reduce(largest(points), f64::max));
        let (axes, bounds) = (points.ncols(), node_bounds(partition, points));
        let points: Vec<f64> = points.row_iter().flat_map(|row| row.iter()).map(|x| x / unit).collect();
        let mut pages: Vec<Vec<f64>> =
            bounds.iter().map(|own| own.iter().flatten().map(|x| x / unit).collect()).collect();
        let leaves = partition.nodes().zip(&mut pages).filter(|(node, _)| node.is_leaf());
        partition.comm.for_each(leaves.collect(), |(leaf, page)| {
            page.resize(2 * axes * leaf.len, 0.0);
            write_parts(&points[partition.local(&leaf).start * axes..], axes, 0..leaf.len, page, &mut Vec::new());
        });
        Self { axes, pages, points }
    }

    /// Those of one of this process's leaves, one after the other.
    pub fn points_of(&self, partition: &Partition, leaf: &Node) -> Vec<f64> {
        self.points[partition.local(leaf).start * self.axes..][..leaf.len * self.axes].to_vec()
    }

    /// The points at these places among those of a box.
    pub fn pick(&self, points: &[f64], places: &[usize]) -> Vec<f64> {
        places.iter().flat_map(|place| &points[place * self.axes..][..self.axes]).copied().collect()
    }
}
