//! The points of the unknowns and the bounds of the nodes, in pages that other processes can ask for.

use faer::MatRef;

use crate::Node;
use crate::comm::Partition;
use crate::scalar::binade;

/// Where the unknowns lie. Each of this process's nodes has its bounds, as the least and the largest coordinate along each
/// axis, and a leaf has its points after them.
pub(crate) struct Atlas {
    pub axes: usize,
    pub pages: Vec<Vec<f64>>,
}

/// Of points that lie one after the other.
pub(crate) fn bounds_of(points: &[f64], axes: usize, to: &mut Vec<f64>) {
    to.clear();
    for axis in 0..axes {
        let along = points.iter().skip(axis).step_by(axes);
        to.extend(along.fold([f64::INFINITY, f64::NEG_INFINITY], |[low, high], &x| [low.min(x), high.max(x)]));
    }
}

impl Atlas {
    /// The points are in the order of the tree. Collective.
    pub fn new(partition: &Partition, points: MatRef<'_, f64>) -> Self {
        let unit = binade(partition.comm.reduce(crate::dense::largest(points), f64::max));
        let (axes, mut pages) = (points.ncols(), partition.states::<Vec<f64>>());
        partition.up(&mut pages, |node, page, children: Option<[Vec<f64>; 2]>| {
            if let Some([left, right]) = children {
                let widen = |(at, (a, b)): (usize, (f64, f64))| if at % 2 == 0 { a.min(b) } else { a.max(b) };
                *page = left.into_iter().zip(right).enumerate().map(widen).collect();
            } else {
                let rows = partition.local(node).flat_map(|row| points.row(row).iter());
                let own: Vec<f64> = rows.map(|x| x / unit).collect();
                bounds_of(&own, axes, page);
                page.extend(own);
            }
            page[..2 * axes].to_vec()
        });
        Self { axes, pages }
    }

    /// Those of one of this process's leaves, one after the other.
    pub fn points_of(&self, partition: &Partition, leaf: &Node) -> Vec<f64> {
        self.pages[partition.slot(leaf)][2 * self.axes..].to_vec()
    }

    /// The points at these places among those of a box.
    pub fn pick(&self, points: &[f64], places: &[usize]) -> Vec<f64> {
        places.iter().flat_map(|place| &points[place * self.axes..][..self.axes]).copied().collect()
    }
}
