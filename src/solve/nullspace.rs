//! The null space V of a singular system, and the bordered system that is solved in its place: A x + W λ = b, with x
//! orthogonal to V. W spans the null space of the adjoint, so W λ is the part of b that lies outside the range.

use super::cycle::{add, dots, norms};
use crate::options::NULLSPACE;
use crate::prelude::*;

/// A column of which no more than this share is new depends on the others, and is left out.
pub(super) const DEPENDENT: f64 = 1e-10;

pub(super) type Vectors<S> = Vec<Vec<S>>;

/// Orthonormal vectors, in the order of the tree. All methods are collective.
#[derive(Clone)]
pub(super) struct Basis<S>(pub Vectors<S>);

impl<S: Scalar> Basis<S> {
    /// The span of the columns that a user has given.
    pub fn of_columns(partition: &Partition, columns: &Block<S>) -> Result<Self> {
        let mut this = Self(Vec::new());
        for j in 0..columns.cols() {
            let size = partition.comm.reduce(largest(columns.view().subcols(j, 1)), f64::max);
            require!(size.is_finite() && size > 0.0, "column {j} of {NULLSPACE} is zero, or has a NaN or Inf.");
            this.push(partition, columns.col(j), DEPENDENT);
        }
        Ok(this)
    }

    /// The span of independent vectors.
    pub fn new(partition: &Partition, vectors: &[Vec<S>]) -> Self {
        let mut this = Self(Vec::new());
        vectors.iter().for_each(|vector| _ = this.push(partition, vector, 0.0));
        this
    }

    /// Adds a vector, and returns true, if more than this share of it is new.
    pub fn push(&mut self, partition: &Partition, vector: &[S], least: f64) -> bool {
        let size = largest(MatRef::from_column_major_slice(vector, vector.len(), 1));
        let unit = binade(partition.comm.reduce(size, f64::max));
        let mut vector = [vector.iter().map(|&x| x * (1.0 / unit)).collect()];
        let before = norms(partition, &vector)[0];
        self.remove_from(partition, &mut vector);
        let after = norms(partition, &vector)[0];
        self.0.extend((after > least * before).then(|| vector[0].iter().map(|&x| x * (1.0 / after)).collect()));
        after > least * before
    }

    /// From each vector, it takes these `directions` times its coordinates in this basis.
    fn subtract(&self, partition: &Partition, directions: &[Vec<S>], vectors: &mut [Vec<S>]) {
        let pairs: Vec<_> = vectors.iter().flat_map(|x| self.0.iter().map(move |v| (&v[..], &x[..]))).collect();
        let found = if self.0.is_empty() { return } else { dots(partition, &pairs) };
        for (vector, dots) in vectors.iter_mut().zip(found.chunks(self.0.len())) {
            directions.iter().zip(dots).for_each(|(direction, &dot)| add(vector, -dot, direction));
        }
    }

    /// The projection is taken twice, since a solve may leave little else than a null vector.
    pub fn remove_from(&self, partition: &Partition, vectors: &mut [Vec<S>]) {
        (0..2).for_each(|_| self.subtract(partition, &self.0, vectors));
    }
}

/// A solve with the factorization.
pub(super) type Solve<'a, S> = &'a dyn Fn(Vectors<S>) -> Vectors<S>;

/// All methods are collective.
pub(super) struct Border<S> {
    /// V and W.
    pub right: Basis<S>,
    pub left: Basis<S>,
    /// The combinations of F⁻¹W whose coordinates in V are the identity.
    corrections: Vectors<S>,
}

impl<S: Scalar> Border<S> {
    pub fn none() -> Self {
        Self { right: Basis(Vec::new()), left: Basis(Vec::new()), corrections: Vec::new() }
    }

    pub fn new(partition: &Partition, right: Basis<S>, left: Basis<S>, solve: Solve<'_, S>) -> Self {
        let Basis(solved) = Basis::new(partition, &solve(left.0.clone()));
        let pairs: Vec<_> = solved.iter().flat_map(|z| right.0.iter().map(move |v| (&v[..], &z[..]))).collect();
        let (count, found) = (right.0.len(), dots(partition, &pairs));
        let inverse = (solved.len() == count).then(|| invert(MatRef::from_column_major_slice(&found, count, count)).0);
        let combination = |weights: &[S]| {
            let mut sum = vec![S::ZERO; partition.rows.len()];
            solved.iter().zip(weights).for_each(|(z, &weight)| add(&mut sum, weight, z));
            sum
        };
        // A factorization that is far from singular may miss V, and is then only projected.
        let corrections = match inverse.filter(|inverse| largest(inverse.view()) < 1.0 / DEPENDENT) {
            Some(inverse) => (0..count).map(|j| combination(inverse.col(j))).collect(),
            None => right.0.clone(),
        };
        Self { right, left, corrections }
    }

    /// The x of the bordered system with F in the place of A. However near to singular F is, it is not large.
    pub fn solve(&self, partition: &Partition, mut b: Vectors<S>, solve: Solve<'_, S>) -> Vectors<S> {
        self.left.remove_from(partition, &mut b);
        let mut x = solve(b);
        self.right.subtract(partition, &self.corrections, &mut x);
        self.right.remove_from(partition, &mut x);
        x
    }
}
