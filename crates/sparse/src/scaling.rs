//! Powers of two that balance the rows and columns of a sparse matrix, so that pivoting compares like with like.

use faer::sparse::SparseColMat;

use crate::prelude::*;

/// Each sweep halves the logarithm of what is left to balance.
const SWEEPS: usize = 14;
/// Steps of conjugate gradients. Each spreads the balance by one entry; what remains varies too slowly to mislead a pivot.
const STEPS: usize = 100;

/// The base-2 logarithms of the factors of the rows, followed by those of the columns.
pub(crate) struct Balance {
    exponents: Vec<f64>,
    /// For each entry, the places of its two exponents, and the logarithm of its size.
    entries: Vec<(usize, usize, f64)>,
}

impl Balance {
    pub fn new<T: Scalar>(matrix: &SparseColMat<usize, T>) -> Self {
        let size = matrix.nrows();
        let entries = matrix.triplet_iter().filter(|entry| *entry.val != T::ZERO);
        let entries = entries.map(|entry| (entry.row, size + entry.col, libm::log2(entry.val.modulus())));
        Self { exponents: vec![0.0; 2 * size], entries: entries.collect() }
    }

    /// For each row and column, a value for each of its entries, combined.
    fn gather(&self, start: f64, combine: fn(f64, f64) -> f64, value: impl Fn(usize, usize, f64) -> f64) -> Vec<f64> {
        let mut all = vec![start; self.exponents.len()];
        for &(row, col, size) in &self.entries {
            let value = value(row, col, size);
            [row, col].into_iter().for_each(|at| all[at] = combine(all[at], value));
        }
        all
    }

    /// Brings all entries near 1 in the sense of least squares, after Curtis and Reid. That undoes any scaling of the
    /// rows and columns, but entries of no weight count as much as the others.
    pub fn averaged(mut self) -> Self {
        let sum = |a, b| a + b;
        let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
        let counts = self.gather(0.0, sum, |_, _, _| 1.0);
        let mut residual = self.gather(0.0, sum, |_, _, size| -size);
        let (mut direction, mut before) = (vec![0.0; counts.len()], 1.0);
        for _ in 0..STEPS {
            let mean: Vec<f64> = residual.iter().zip(&counts).map(|(sum, count)| sum / count.max(1.0)).collect();
            let now = dot(&mean, &residual);
            // Nothing is left that would change a power of two.
            if now < 1e-6 {
                break;
            }
            direction.iter_mut().zip(&mean).for_each(|(old, new)| *old = new + now / before * *old);
            let image = self.gather(0.0, sum, |row, col, _| direction[row] + direction[col]);
            let length = now / dot(&direction, &image);
            self.exponents.iter_mut().zip(&direction).for_each(|(exponent, step)| *exponent += length * step);
            residual.iter_mut().zip(&image).for_each(|(residual, step)| *residual -= length * step);
            before = now;
        }
        self
    }

    /// Brings the largest entry of each row and column near 1, after Ruiz, and gives the factors of both.
    pub fn factors(mut self) -> [Vec<f64>; 2] {
        for _ in 0..SWEEPS {
            let largest = self
                .gather(f64::NEG_INFINITY, f64::max, |row, col, size| size + self.exponents[row] + self.exponents[col]);
            let steps = self.exponents.iter_mut().zip(largest).filter(|(_, largest)| largest.is_finite());
            steps.for_each(|(exponent, largest)| *exponent -= largest / 2.0);
        }
        let factor = |exponent: &f64| libm::scalbn(1.0, exponent.round().clamp(-1000.0, 1000.0) as i32);
        let (rows, cols) = self.exponents.split_at(self.exponents.len() / 2);
        [rows, cols].map(|exponents| exponents.iter().map(factor).collect())
    }
}
