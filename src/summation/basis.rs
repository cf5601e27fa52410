//! The step for one box: a skeleton of its points that gives the far field of all.

use super::entries::Columns;
use crate::geometry::Cloud;
use crate::prelude::*;

/// No box is asked for more than this of its own block, which is the rounding of the entries.
const ROUNDING: f64 = 6e-16;
/// The columns that are evaluated together.
const AT_ONCE: usize = 64;

/// The rows that are gone are `weights` times those that are kept. Without any, all are kept in their order.
#[derive(Default)]
pub(super) struct Basis<T: Scalar> {
    kept: Vec<usize>,
    gone: Vec<usize>,
    weights: Block<T>,
    /// The rows that are the first child's skeleton.
    pub left: usize,
    /// Whether it has kept all for lack of samples.
    pub is_starved: bool,
}

impl<T: Scalar> Basis<T> {
    /// For so many points that have no far field.
    pub fn dropping(points: usize) -> Self {
        Self { gone: (0..points).collect(), weights: Block::zeros(points, 0), ..Self::default() }
    }

    /// From the block between the points and their samples, of which it may drop this much in the Frobenius norm. Each row and
    /// column counts by its weight. Samples that stand for others serve only up to the rank `most`. Also returns the skeleton.
    #[inline(never)]
    pub fn new(clouds: [Cloud; 2], columns: Columns<'_, T>, allowed: f64, most: usize) -> (Self, Cloud) {
        let [roots, factors]: [Vec<f64>; 2] =
            clouds.each_ref().map(|own| own.weights().iter().map(|x| x.sqrt()).collect());
        let (rows, cols) = (roots.len(), factors.len());
        let mut block = if let Some(mut mixture) = Mixture::new(rows, cols) {
            for start in (0..cols).step_by(AT_ONCE) {
                mixture.add(columns(&clouds, start..cols.min(start + AT_ONCE)).view(), &|j| factors[start + j]);
            }
            mixture.sums
        } else {
            let mut block = columns(&clouds, 0..cols);
            (0..cols).for_each(|j| block.col_mut(j).iter_mut().for_each(|x| *x = *x * factors[j]));
            block
        };
        let (size, [points, _]) = (largest(block.view()), clouds);
        if !size.is_finite() {
            return (Self::default(), points);
        }
        let unit = binade(size).recip();
        (0..block.cols())
            .for_each(|j| block.col_mut(j).iter_mut().zip(&roots).for_each(|(x, root)| *x = *x * (root * unit)));
        let allowed = allowed * unit;
        if is_large::<T>((rows, block.cols())) {
            let range = frobenius(block.view()) / allowed;
            block = narrowed(block, range);
        }
        let mut lq = PivotedLq::new(block.view());
        let allowed = allowed.max(ROUNDING * lq.remainder());
        let (limit, most) = (most.min(cols / 2), rows.min(cols));
        while lq.rank() < most && lq.remainder() > allowed {
            lq.advance(most - lq.rank());
        }
        let is_starved = lq.rank() > limit && factors.iter().any(|&factor| factor > 1.0);
        if is_starved || lq.rank() == points.len() {
            return (Self { is_starved, ..Self::default() }, points);
        }
        let (lower, kept, mut is_gone) = (lq.lower(), lq.pivots().to_vec(), vec![true; points.len()]);
        kept.iter().for_each(|&row| is_gone[row] = false);
        let gone: Vec<usize> = (0..points.len()).filter(|&row| is_gone[row]).collect();
        let lower = Block::copied(lower);
        let (mut weights, mut skeleton) = (lower.picked(&gone), points.picked(&kept));
        solve_lower_from_right(weights.view_mut(), lower.picked(&kept).view());
        for (j, &row) in kept.iter().enumerate() {
            skeleton.weights_mut()[j] *= 1.0 + weights.col(j).iter().map(|x| x.squared()).sum::<f64>();
            weights.col_mut(j).iter_mut().zip(&gone).for_each(|(x, &other)| *x = *x * (roots[row] / roots[other]));
        }
        (Self { kept, gone, weights, ..Self::default() }, skeleton)
    }

    /// The charges on the skeleton that have the same far field.
    pub fn restrict(&self, x: &Block<T>) -> Block<T> {
        if self.gone.is_empty() {
            return x.clone();
        }
        fetch_early(self.weights.storage());
        let mut charges = x.picked(&self.kept);
        add_product(charges.view_mut(), self.weights.view().transpose(), &x.picked(&self.gone));
        charges
    }

    /// The far field at all points, from that on the skeleton.
    pub fn extend(&self, y: Block<T>) -> Block<T> {
        if self.gone.is_empty() {
            return y;
        }
        fetch_early(self.weights.storage());
        let mut all = Block::zeros(self.kept.len() + self.gone.len(), y.cols());
        for (rows, from) in [(&self.gone, &product(&self.weights, &y)), (&self.kept, &y)] {
            for j in 0..y.cols() {
                let to = all.col_mut(j);
                rows.iter().zip(from.col(j)).for_each(|(&row, &value)| to[row] = value);
            }
        }
        all
    }
}
