//! The null space that a user gives, and solutions that are orthogonal to it.

use super::cycle::{add, dots, norms};
use crate::comm::Partition;
use crate::dense::{Block, largest};
use crate::error::require;
use crate::options::NULLSPACE;
use crate::scalar::binade;
use crate::{Number, Result};

/// A column of which no more than this share is new depends on the others, and is left out.
const DEPENDENT: f64 = 1e-10;

/// Orthonormal vectors, in the order of the tree. All methods are collective.
#[derive(Default)]
pub(super) struct Nullspace<S>(pub Vec<Vec<S>>);

impl<S: Number> Nullspace<S> {
    /// The span of the columns.
    pub fn new(partition: &Partition, columns: &Block<S>) -> Result<Self> {
        let mut this = Self(Vec::new());
        for j in 0..columns.cols() {
            let size = partition.comm.reduce(largest(columns.view().subcols(j, 1)), f64::max);
            require!(size.is_finite() && size > 0.0, "column {j} of {NULLSPACE} is zero, or has a NaN or Inf.");
            let mut vector = [columns.col(j).iter().map(|&x| x * (1.0 / binade(size))).collect()];
            let before = norms(partition, &vector)[0];
            this.remove_from(partition, &mut vector);
            let after = norms(partition, &vector)[0];
            this.0.extend((after > DEPENDENT * before).then(|| vector[0].iter().map(|&x| x * (1.0 / after)).collect()));
        }
        Ok(this)
    }

    /// The projection is taken twice, since a solve may leave little else than a null vector.
    pub fn remove_from(&self, partition: &Partition, vectors: &mut [Vec<S>]) {
        for _ in (0..2).filter(|_| !self.0.is_empty()) {
            let pairs: Vec<_> = vectors.iter().flat_map(|x| self.0.iter().map(move |v| (&v[..], &x[..]))).collect();
            let found = dots(partition, &pairs);
            for (vector, dots) in vectors.iter_mut().zip(found.chunks(self.0.len())) {
                self.0.iter().zip(dots).for_each(|(null, &dot)| add(vector, -dot, null));
            }
        }
    }
}
