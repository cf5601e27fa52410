//! Leading left singular vectors and values, nearly, from two LQ factorizations.
//!
//! This is Stewart's QLP decomposition (SIAM J. Sci. Comput. 20, 1999). It stops at the rank that matters and
//! cannot fail to converge, and more steps towards the SVD save no products. What a basis leaves of the
//! matrix is exact, however good the basis is.

use crate::prelude::*;
use crate::{Block, PivotedLq, lq, orthonormal_rows, product, scale};

/// Orthonormal vectors in the range of a matrix A, the most important first.
pub struct Spectrum<T> {
    /// Their adjoint U*, and U* A / `unit` times a unitary matrix.
    basis: Block<T>,
    weights: Block<T>,
    unit: f64,
    /// The squares of what each vector takes of A, and of what the vectors before it leave, over `unit`².
    squares: Vec<f64>,
    tails: Vec<f64>,
}

fn row_squares<T: Scalar>(matrix: &Block<T>, columns: std::ops::Range<usize>) -> Vec<f64> {
    let mut squares = vec![0.0; matrix.rows()];
    columns.for_each(|j| squares.iter_mut().zip(matrix.col(j)).for_each(|(sum, x)| *sum += x.squared()));
    squares
}

impl<T: Scalar> Spectrum<T> {
    /// Finds vectors until they leave at most `negligible` of A in the Frobenius norm, or there are `most`.
    pub fn new(a: MatRef<'_, T>, negligible: f64, most: usize) -> Self {
        Self::in_stages(a, negligible, most, |rank| (negligible, rank))
    }

    /// Like [`Spectrum::new`]. From the number of vectors so found, `further` gives a second pair of limits.
    pub fn in_stages(a: MatRef<'_, T>, negligible: f64, most: usize, further: impl Fn(usize) -> (f64, usize)) -> Self {
        let (mut pivoted, most) = (PivotedLq::new(a), most.min(a.nrows()).min(a.ncols()));
        let mut advance = |negligible: f64, most: usize| {
            while pivoted.rank() < most && pivoted.remainder() > negligible {
                pivoted.advance(most - pivoted.rank());
            }
            pivoted.rank()
        };
        let (negligible, at_most) = further(advance(negligible, most));
        advance(negligible, at_most.min(most));
        let (rank, (rotated, unit)) = (pivoted.rank(), pivoted.rotated());
        let basis = orthonormal_rows(pivoted.lower());
        let weights = product(&basis, rotated);
        let of_remainder: f64 = row_squares(&weights, rank..a.ncols()).iter().sum();
        let outside = ((pivoted.remainder() / unit).powi(2) - of_remainder).max(0.0);

        // Summing from the small end avoids cancellation.
        let squares = row_squares(&weights, 0..weights.cols());
        let mut tails = vec![if rank == a.nrows() { 0.0 } else { outside }; rank + 1];
        (0..rank).rev().for_each(|j| tails[j] = tails[j + 1] + squares[j]);
        Self { basis, weights, unit, squares, tails }
    }

    /// The number of vectors.
    pub fn count(&self) -> usize {
        self.squares.len()
    }

    /// About the singular value of that number.
    pub fn value(&self, index: usize) -> f64 {
        self.squares[index].sqrt() * self.unit
    }

    /// The vectors up to the last whose value is above `threshold`.
    pub fn rank_above(&self, threshold: f64) -> usize {
        (0..self.count()).rfind(|&index| self.value(index) > threshold).map_or(0, |index| index + 1)
    }

    /// The Frobenius norm of what the first `rank` vectors leave of A.
    pub fn tail(&self, rank: usize) -> f64 {
        self.tails[rank].sqrt() * self.unit
    }

    /// The adjoint U* of the first `rank` vectors.
    pub fn basis(&self, rank: usize) -> MatRef<'_, T> {
        self.basis.view().subrows(0, rank)
    }

    /// A triangular W with W W* = U* A A* U, for those vectors.
    pub fn weights(&self, rank: usize) -> Block<T> {
        let mut weights = Block::copied(self.weights.view().subrows(0, rank));
        lq(weights.view_mut(), rank);
        weights.truncate(rank);
        (1..rank).for_each(|j| weights.col_mut(j)[..j].fill(T::ZERO));
        scale(weights.view_mut(), self.unit);
        weights
    }
}
