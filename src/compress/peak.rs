//! A guess at ‖A‖₂ from a sample alone, for the pilots to go by before any matrix is there.

use crate::prelude::*;

/// With so many columns, a singular value stands out if it has a fifth of Σ σ⁴.
pub(super) const PEAK_COLUMNS: usize = 32;

/// Y* Y of a subtree's rows, as the mean over its leaves.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Peak<T: Scalar> {
    gram: Block<T>,
    /// That of Y, whose squares might overflow or vanish. It is 0 if Y is.
    unit: f64,
    leaves: usize,
}

impl<T: Scalar> Peak<T> {
    pub fn of(sample: MatRef<'_, T>) -> Self {
        let (mut block, largest) = (Block::copied(sample), largest(sample));
        scale(block.view_mut(), 1.0 / binade(largest));
        let unit = if largest > 0.0 { binade(largest) } else { 0.0 };
        Self { gram: product(Factor::adjoint(&block), &block), unit, leaves: 1 }
    }

    pub fn add(&mut self, mut other: Self) {
        let unit = self.unit.max(other.unit);
        for this in [&mut *self, &mut other].into_iter().filter(|this| this.unit < unit) {
            scale(this.gram.view_mut(), (this.unit / unit).powi(2));
        }
        average(&mut self.gram, &other.gram);
        (self.unit, self.leaves) = (unit, 2 * self.leaves);
    }

    /// (Σ σ⁶ / Σ σ⁴)^½ for a test matrix of variance 1, from the cycles through two and three columns. It is 0 unless
    /// that stands out from chance by four deviations.
    pub fn norm(self) -> f64 {
        let Self { mut gram, unit, leaves } = self;
        let width = gram.cols();
        (0..width).for_each(|i| gram.col_mut(i)[i] = T::ZERO);
        let (pairs, paths) = ((width * (width - 1)) as f64, product(&gram, &gram));
        let closed = (0..width).flat_map(|j| gram.col(j).iter().zip(paths.col(j)));
        let triples = pairs * (width - 2) as f64;
        let sixth = closed.map(|(x, y)| (x.to_c64().conj() * y.to_c64()).re).sum::<f64>() / triples;
        let fourth = frobenius(gram.view()).powi(2) / pairs;
        let chance = (6.0 * fourth.powi(3) / triples).sqrt();
        if sixth > 4.0 * chance { (sixth / fourth * leaves as f64).sqrt() * unit } else { 0.0 }
    }
}
