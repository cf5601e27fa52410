//! The eigenpairs nearest to a value. Counts cut the spectrum into slices, and inverse iteration finds those of each.

use super::inertia::{Counts, checked};
use super::subspace::{Found, Slice, sorted};
use crate::Matrix;
use crate::prelude::*;
use crate::solve::Shift;

/// Eigenvalues within this share of the norm count as one: any vector from their space has a small residual.
const NARROW: f64 = 1e-12;
/// So many more pairs than were asked for cost less than the counts that would leave them out.
const SPARE: usize = 4;
/// A slice is iterated with a vector for each eigenvalue within this many of its half widths from its middle. Each
/// step then gains that factor.
const REACH: f64 = 4.0;
/// A slice that takes more vectors than this is cut in two, unless nearly all are for its own eigenvalues.
const BLOCK: usize = 40;

/// Some eigenvalues of a Hermitian matrix.
#[non_exhaustive]
pub struct Eigenpairs<T> {
    /// In ascending order.
    pub values: Vec<f64>,
    /// This process's rows of their orthonormal eigenvectors.
    pub vectors: Mat<T>,
}

impl<T: Scalar> Matrix<T> {
    /// The `count` eigenpairs of a Hermitian matrix that are nearest to a value, repeated ones as often as they occur.
    /// Each residual is at most 1e-10 ‖A‖₂. Collective.
    #[inline(never)]
    pub fn eigenpairs(&self, near: f64, count: usize) -> Result<Eigenpairs<T>> {
        let (none, comm, size) = (Shift::of(T::ZERO), self.comm(), self.size());
        let shifted = checked(self, &none, near, "finding eigenpairs")?;
        comm.check_same(count, "counts")?;
        require!(count <= size, "{count} eigenpairs are asked for, and the matrix has only {size}.");
        let room = |vectors: usize| {
            let bytes = (size_of::<T>() * vectors) as f64 * self.frame.partition.rows.len().max(vectors) as f64;
            comm.check_memory(bytes, "this number of eigenvectors", "Ask for fewer, or use more hosts.")
        };
        room(3 * count)?;
        let mut counts = Counts::new(shifted)?;
        let near = near.clamp(-counts.bound, counts.bound);
        let slices = slices(&mut counts, near, count)?;
        let total = slices.iter().map(|slice| slice.count).sum();
        room(3 * total + 6 * slices.iter().map(|slice| slice.vectors).max().unwrap_or(0))?;
        let mut found = Found::new(shifted.matrix, total, counts.norm);
        slices.iter().try_for_each(|slice| found.add(slice))?;

        let Found { values, vectors, .. } = found;
        let mut nearest = sorted((0..total).collect(), &|at| (values[at] - near).abs());
        nearest.truncate(count);
        let chosen = sorted(nearest, &|at| values[at]);
        let mut own = Mat::full(self.frame.layout.rows(), count, T::ZERO);
        self.frame
            .route
            .backward(Block::from_fn(vectors.rows(), count, |i, j| vectors.col(chosen[j])[i]).view(), own.as_mut());
        Ok(Eigenpairs { values: chosen.iter().map(|&at| values[at]).collect(), vectors: own })
    }
}

/// Slices that hold the nearest `count` eigenvalues, and few others. Collective.
fn slices<T: Scalar>(counts: &mut Counts<'_, T>, near: f64, count: usize) -> Result<Vec<Slice>> {
    let (narrow, mut slices) = (NARROW * counts.norm, Vec::new());
    // Fewer than `count` lie within the inner radius, and enough within the outer one.
    let (mut inner, mut outer) = (0.0, 2.0 * counts.bound);
    while count > 0 && counts.between(near - outer, near + outer)? > count + SPARE && outer - inner > narrow {
        let middle = if outer > 4.0 * inner { inner.max(narrow).sqrt() * outer.sqrt() } else { (inner + outer) / 2.0 };
        let middle = middle.min((inner + outer) / 2.0);
        if counts.between(near - middle, near + middle)? < count { inner = middle } else { outer = middle }
    }
    if outer - inner > narrow && count > 0 {
        inner = outer;
    }
    cut(counts, [near - inner, near + inner], &mut slices)?;
    // Of a cluster at the very edge, any members will do.
    let mut missing = count.saturating_sub(counts.between(near - inner, near + inner)?);
    for ends in [[near - outer, near - inner], [near + inner, near + outer]] {
        let count = counts.between(ends[0], ends[1])?.min(missing);
        slices.extend((count > 0).then_some(Slice { ends, count, vectors: count + SPARE }));
        missing -= count;
    }
    Ok(slices)
}

/// Halves the interval until inverse iteration converges quickly on each part. Collective.
fn cut<T: Scalar>(counts: &mut Counts<'_, T>, ends: [f64; 2], slices: &mut Vec<Slice>) -> Result<()> {
    let [low, high] = ends;
    let (count, middle, reach) = (counts.between(low, high)?, (low + high) / 2.0, REACH * (high - low) / 2.0);
    if count == 0 {
        return Ok(());
    } else if high - low <= NARROW * counts.norm {
        slices.push(Slice { ends, count, vectors: count + SPARE });
        return Ok(());
    }
    let most = BLOCK.max(count + SPARE);
    let at_least = counts.known(middle + reach)[0].saturating_sub(counts.known(middle - reach)[1]);
    if at_least <= most && count <= 4 * BLOCK {
        let crowd = counts.between(middle - reach, middle + reach)?;
        if crowd <= most {
            slices.push(Slice { ends, count, vectors: crowd + SPARE });
            return Ok(());
        }
    }
    // Not quite in the middle, which may be the value that was asked about, and an eigenvalue.
    let at = low + 0.493_717 * (high - low);
    cut(counts, [low, at], slices)?;
    cut(counts, [at, high], slices)
}
