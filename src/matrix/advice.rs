//! When an HBS matrix is the wrong kind for its points.

use super::hbs::Hbs;
use crate::accuracy::Accuracy;
use crate::geometry::dimension;
use crate::options::STRONG;
use crate::prelude::*;
use crate::{Shortfall, Warning};

impl<T: Scalar> Hbs<T> {
    /// Names the strong factorization, if the points fill a surface and the ranks show it: they grow towards the root, or
    /// were too low. The points are in the order of the tree. Collective.
    pub(super) fn advise_on_surfaces(&self, accuracy: &mut Accuracy, points: MatRef<'_, f64>) {
        /// Over these levels the ranks of a surface grow fourfold, and those of a curve by a few.
        const SPAN: usize = 4;
        const GROWTH: f64 = 2.0;
        /// Below this rank a strong factorization takes more products.
        const LEAST_RANK: usize = 40;
        /// Between a curve and a surface.
        const DIMENSION: f64 = 1.5;
        let (partition, depth) = (&self.partition, self.partition.tree().depth() as usize);
        if depth <= SPAN || points.ncols() < 2 {
            return;
        }
        let mut sums = vec![0; depth + 1];
        partition.nodes().zip(&*self.nodes).for_each(|(node, own)| sums[node.level as usize] += own.shape.row_rank);
        let sums = partition.comm.reduce(sums, |a, b| a.iter().zip(b).map(|(a, b)| a + b).collect());
        let mean = |level: usize| sums[level] as f64 / (1u64 << level) as f64;
        let shortfall = accuracy.verdict.and_then(|verdict| verdict.shortfall);
        let grow =
            self.extent.max_rank >= LEAST_RANK && (1..=depth - SPAN).any(|top| mean(top) >= GROWTH * mean(top + SPAN));
        let too_low = matches!(shortfall, Some(Shortfall::Columns | Shortfall::Memory | Shortfall::NoStructure));
        // Half way down, boxes are small enough to be flat, and still have many points.
        let top = (depth - SPAN).div_ceil(2);
        if (grow || too_low || Warning::large_residual(accuracy).is_some())
            && dimension(partition, points, [top, top + SPAN]) > DIMENSION
        {
            accuracy.advise(&format!(
                "The points fill a surface or more, where ranks and products grow with N. With {STRONG} they do not."
            ));
        }
    }
}
