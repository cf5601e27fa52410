//! The steps of GMRES for one right-hand side, and the sums that they need.

use super::SINGULAR;
use crate::prelude::*;

/// With a fair preconditioner each image is near a new unit vector. Below this share of one, it may be only rounding.
const DEPENDENT: f64 = 1e-2;

/// The inner product of each pair. Collective.
pub(super) fn dots<T: Scalar>(partition: &Partition, pairs: &[(&[T], &[T])]) -> Vec<T> {
    let sums =
        partition.up(&mut partition.states(), |node, (): &mut (), children: Option<[Vec<T>; 2]>| match children {
            Some([mut left, right]) => {
                left.iter_mut().zip(right).for_each(|(sum, other)| *sum += other);
                left
            }
            None => {
                let rows = partition.local(node);
                let dot = |(a, b): &(&[T], &[T])| {
                    a[rows.clone()].iter().zip(&b[rows.clone()]).fold(T::ZERO, |sum, (&a, &b)| sum + a.conjugate() * b)
                };
                pairs.iter().map(dot).collect()
            }
        });
    partition.comm.broadcast(sums)
}

/// Collective.
pub(super) fn norms<T: Scalar>(partition: &Partition, vectors: &[Vec<T>]) -> Vec<f64> {
    let pairs: Vec<_> = vectors.iter().map(|vector| (&vector[..], &vector[..])).collect();
    dots(partition, &pairs).into_iter().map(|square| square.modulus().sqrt()).collect()
}

/// y ← y + factor · x.
pub(super) fn add<T: Scalar>(y: &mut [T], factor: T, x: &[T]) {
    y.iter_mut().zip(x).for_each(|(y, &x)| *y += factor * x);
}

/// One step of each cycle, from its direction with that one's size, and its image. Gram and Schmidt's projection is taken twice.
/// Collective.
pub(super) fn extend<T: Scalar>(
    partition: &Partition,
    cycles: Vec<&mut Cycle<T>>,
    directions: Vec<(Vec<T>, f64)>,
    mut images: Vec<Vec<T>>,
    norm_of_a: &dyn Fn() -> f64,
) {
    let mut columns: Vec<Vec<T>> = cycles.iter().map(|cycle| vec![T::ZERO; cycle.basis.len()]).collect();
    for _ in 0..2 {
        let pairs = cycles.iter().zip(&images).flat_map(|(cycle, w)| cycle.basis.iter().map(|v| (&v[..], &w[..])));
        let mut found = dots(partition, &pairs.collect::<Vec<_>>()).into_iter();
        for ((cycle, image), column) in cycles.iter().zip(&mut images).zip(&mut columns) {
            for ((vector, entry), dot) in cycle.basis.iter().zip(column).zip(&mut found) {
                add(image, -dot, vector);
                *entry += dot;
            }
        }
    }
    let remainders = images.iter().zip(norms(partition, &images));
    for (((cycle, direction), column), (image, norm)) in cycles.into_iter().zip(directions).zip(columns).zip(remainders)
    {
        cycle.extend(direction, column, (image, norm), norm_of_a);
    }
}

/// The steps of one right-hand side since its last true residual.
#[derive(Default)]
pub(super) struct Cycle<T> {
    /// Orthonormal vectors, and the solves with all but the last.
    pub basis: Vec<Vec<T>>,
    directions: Vec<Vec<T>>,
    /// The norms of those solves.
    sizes: Vec<f64>,
    /// The least-squares problem after Givens rotations: their cosines and sines, the triangle by columns, and its
    /// right-hand side, whose last entry is the residual.
    rotations: Vec<(T, T)>,
    triangle: Vec<Vec<T>>,
    target: Vec<T>,
    pub has_broken_down: bool,
    /// Whether that was because the directions span a null vector of the operator.
    pub has_met_null: bool,
    /// That combination of the directions, with the length of its image.
    pub null: Option<(Vec<T>, f64)>,
    /// From below, the norm of the inverse of the preconditioned operator.
    pub amplification: f64,
    /// The residual at which it ends.
    pub goal: f64,
}

impl<T: Scalar> Cycle<T> {
    pub fn new(residual: &[T], norm: f64, goal: f64) -> Self {
        let basis = vec![residual.iter().map(|&x| x * (1.0 / norm)).collect()];
        Self { basis, target: vec![T::ONE * norm], amplification: 1.0, goal, ..Self::default() }
    }

    pub fn estimate(&self) -> f64 {
        self.target[self.target.len() - 1].modulus()
    }

    /// The weights of the directions for this right-hand side of the triangle.
    fn weights(&self, mut target: Vec<T>) -> Vec<T> {
        target.truncate(self.triangle.len());
        for (j, column) in self.triangle.iter().enumerate().rev() {
            let weight = target[j] / column[j];
            target[j] = weight;
            add(&mut target[..j], -weight, column);
        }
        target
    }

    /// Takes a direction with its size, and its image as coordinates in the basis and a remainder of this norm. `norm_of_a` is
    /// only asked where the images are nearly dependent.
    fn extend(
        &mut self,
        (direction, size): (Vec<T>, f64),
        mut column: Vec<T>,
        (remainder, norm): (&[T], f64),
        norm_of_a: &dyn Fn() -> f64,
    ) {
        for (i, &(cosine, sine)) in self.rotations.iter().enumerate() {
            let (upper, lower) = (column[i], column[i + 1]);
            column[i] = cosine.conjugate() * upper + sine * lower;
            column[i + 1] = cosine * lower - sine * upper;
        }
        let last = column.len() - 1;
        let length = column[last].modulus().hypot(norm);
        // The new direction less this combination of the others has an image of that length.
        let weights = self.weights(column.clone());
        let is_suspect = length < DEPENDENT * weights.iter().fold(1.0, |most, x| x.modulus().max(most));
        let spent = weights.iter().zip(&self.sizes).fold(size, |sum, (weight, size)| sum + weight.modulus() * size);
        self.has_met_null = is_suspect && length * SINGULAR <= norm_of_a() * spent;
        self.has_broken_down =
            self.has_met_null || length <= f64::EPSILON * column.iter().fold(0.0, |most, x| x.modulus().max(most));
        if self.has_broken_down {
            let mut null = direction;
            weights.iter().zip(&self.directions).for_each(|(&weight, other)| add(&mut null, -weight, other));
            return self.null = self.has_met_null.then_some((null, length));
        }
        self.amplification = self.amplification.max(weights.iter().fold(1.0, |sum, x| x.modulus().hypot(sum)) / length);
        self.sizes.push(size);
        let (cosine, sine) = (column[last] * (1.0 / length), T::ONE * (norm / length));
        column[last] = T::ONE * length;
        self.target.push(-(sine * self.target[last]));
        self.target[last] *= cosine.conjugate();
        self.rotations.push((cosine, sine));
        self.triangle.push(column);
        self.directions.push(direction);
        self.basis.push(remainder.iter().map(|&x| x * ratio(1.0, norm)).collect());
    }

    /// `x` plus the best combination of the directions.
    pub fn improved(&self, x: &[T]) -> Vec<T> {
        let mut x = x.to_vec();
        let terms = self.weights(self.target.clone()).into_iter().zip(&self.directions);
        terms.rev().for_each(|(weight, direction)| add(&mut x, weight, direction));
        x
    }
}
