//! An operator on vectors in the order of a tree, as both kinds of matrix are, and its norms.

use super::{Lanczos, MODES};
use crate::prelude::*;

/// Lanczos steps for a norm. At N = 1e6 they find a singular value that stands out by half from the rest.
const NORM_STEPS: usize = 12;
/// For an estimate of an error. They find one that stands out by a factor of five.
pub(crate) const ROUGH_STEPS: usize = 5;
/// Gaussian vectors for a Frobenius norm. At worst, for a matrix of rank one, they are 40% too low once in 20 runs.
const PROBES: usize = 8;

/// What a sweep up the tree does with W*, or one down the tree with W, where A = W W*.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Use {
    Nothing,
    /// Up it multiplies by W*, and down by W.
    Product,
    /// Up it multiplies by W⁻¹, and down by the inverse of W*.
    Solve,
}

/// Sums go up the tree, so no bit depends on the processes. All methods with vectors or norms are collective.
pub(crate) trait InOrder<T: Scalar> {
    fn partition(&self) -> &Partition;

    fn symmetry(&self) -> Symmetry;

    /// y = A x or A* x.
    fn multiply_in_order(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>);

    /// A times the first column, and A* times the second if there is one.
    fn multiply_sides(&self, x: MatRef<'_, T>) -> Block<T> {
        let mut y = Block::tall(x.nrows(), x.ncols());
        for (side, mode) in MODES.into_iter().enumerate().take(x.ncols()) {
            self.multiply_in_order(mode, x.subcols(side, 1), y.view_mut().subcols_mut(side, 1));
        }
        y
    }

    /// Takes one step on B minus this matrix, given B's products with the vectors.
    fn step_on_difference(&self, lanczos: &mut Lanczos<T>, mut products: Block<T>) {
        let own = self.multiply_sides(lanczos.vectors());
        (0..own.cols()).for_each(|j| products.col_mut(j).iter_mut().zip(own.col(j)).for_each(|(b, &own)| *b -= own));
        lanczos.step(products.view());
    }

    /// ‖A‖₂ from below.
    fn norm(&self) -> f64 {
        self.norm_after(NORM_STEPS)
    }

    /// The same from at most so many Lanczos steps. It is infinite if a product is not finite.
    #[inline(never)]
    fn norm_after(&self, steps: usize) -> f64 {
        let mut lanczos = Lanczos::new(self.partition(), self.symmetry(), 0, 0);
        while lanczos.steps() < steps && !lanczos.is_exact() {
            lanczos.step(self.multiply_sides(lanczos.vectors()).view());
            if !lanczos.is_finite() {
                return f64::INFINITY;
            }
        }
        lanczos.lower_bound()
    }

    /// An estimate of ‖A‖_F / √N from so many Gaussian vectors.
    #[inline(never)]
    fn typical_row(&self, probes: usize) -> f64 {
        let partition = self.partition();
        let (x, mut y) = (gaussian_probes(partition, probes), Block::tall(partition.rows.len(), probes));
        self.multiply_in_order(Mode::Forward, x.view(), y.view_mut());
        norm_of(partition, y.view()) / ((probes * partition.tree().size()) as f64).sqrt()
    }

    /// An estimate of ‖A‖_F / ‖A‖₂, which lies between 1 and √N, given the latter.
    fn flatness(&self, norm: f64) -> f64 {
        let root = (self.partition().tree().size() as f64).sqrt();
        (ratio(self.typical_row(PROBES), norm) * root).clamp(1.0, root)
    }
}

/// This process's rows of them, in the order of the tree.
pub(crate) fn gaussian_probes<T: Scalar>(partition: &Partition, count: usize) -> Block<T> {
    let mut x = Block::tall(partition.rows.len(), count);
    (0..count).for_each(|j| fill_gaussian(x.col_mut(j), Stream::probe(j), partition.rows.start));
    x
}

/// The Frobenius norm. Collective.
pub(crate) fn norm_of<T: Scalar>(partition: &Partition, block: MatRef<'_, T>) -> f64 {
    partition.fold(&|rows| frobenius(block.get(rows, ..)), f64::hypot)
}
