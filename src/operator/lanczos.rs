//! The 2-norm of an operator B from below and from above, by Lanczos steps.
//!
//! The steps run on an operator M that is symmetric over the reals and has the eigenvalues ±σ(B): B itself
//! if it is Hermitian, x ↦ conj(B x) if it is symmetric, and (v, u) ↦ (B* u, B v) otherwise. The Lanczos
//! polynomials qⱼ are orthonormal in the weights of the start vector, so an eigenvalue λ has a weight of at
//! most 1 / Σ qⱼ(λ)². A Gaussian start rarely gives it a tiny weight, and that bounds λ from above.

use crate::accuracy::RISK;
use crate::prelude::*;

/// A new vector that is this small, relative to the one it came from, is rounding.
const BREAKDOWN: f64 = 1e-14;

/// Vectors are in the order of the tree, and sums go up the tree, so no bit depends on the processes.
pub(crate) struct Lanczos<T> {
    partition: Partition,
    symmetry: Symmetry,
    current: Block<T>,
    previous: Block<T>,
    /// The tridiagonal matrix over `unit`: each diagonal entry with the one below it.
    tridiagonal: Vec<(f64, f64)>,
    unit: f64,
}

/// The value of Σ qⱼ² at which an eigenvalue is ruled out. It escapes only if two, or for a real Hermitian
/// operator one, or for a complex general one four, of the start's Gaussian coordinates are all small.
fn ruled_out<T: Scalar>(size: usize, symmetry: Symmetry) -> f64 {
    let coordinates = (T::FLOATS * symmetry.sides()) as f64;
    size as f64 * coordinates * RISK.powf(-2.0 / coordinates)
}

fn gaussian<T: Scalar>(Partition { rows, .. }: &Partition, sides: usize, (seed, attempt): (u64, usize)) -> Block<T> {
    let mut start = Block::tall(rows.len(), sides);
    (0..sides)
        .for_each(|side| fill_gaussian(start.col_mut(side), Stream::lanczos(seed, sides * attempt + side), rows.start));
    start
}

impl<T: Scalar> Lanczos<T> {
    /// Collective.
    pub fn new(partition: &Partition, symmetry: Symmetry, seed: u64, attempt: usize) -> Self {
        Self::starting(partition, symmetry, gaussian(partition, symmetry.sides(), (seed, attempt)))
    }

    /// For a lower bound alone, from a vector of this length that may be close to the leading one, with a tenth of noise. Collective.
    pub fn near(partition: &Partition, symmetry: Symmetry, guess: &Block<T>, length: f64) -> Self {
        let (mut start, root) =
            (gaussian::<T>(partition, symmetry.sides(), (0, 0)), (partition.tree().size() as f64).sqrt());
        let unit = binade(length).recip();
        let factor = if length.is_normal() { 10.0 * root / (length * unit) } else { 0.0 };
        for side in (0..start.cols()).filter(|_| factor > 0.0) {
            start.col_mut(side).iter_mut().zip(guess.col(0)).for_each(|(x, &y)| *x += y * unit * factor);
        }
        Self::starting(partition, symmetry, start)
    }

    fn starting(partition: &Partition, symmetry: Symmetry, mut start: Block<T>) -> Self {
        let length = dot(partition, &start, &start).sqrt();
        scale(start.view_mut(), 1.0 / length);
        let previous = Block::tall(start.rows(), start.cols());
        Self { partition: partition.clone(), symmetry, current: start, previous, tridiagonal: Vec::new(), unit: 1.0 }
    }

    /// About this over acosh(m) steps bring the upper bound within m times the norm: qⱼ grows like Chebyshev's Tⱼ.
    pub fn effort(size: usize, symmetry: Symmetry) -> f64 {
        ruled_out::<T>(size, symmetry).ln() / 2.0
    }

    /// The vector to multiply by B next, and for a general operator also the one for B*.
    pub fn vectors(&self) -> MatRef<'_, T> {
        self.current.view()
    }

    pub fn steps(&self) -> usize {
        self.tridiagonal.len()
    }

    /// Whether the vectors span an invariant subspace, so that the lower bound is the norm.
    pub fn is_exact(&self) -> bool {
        self.tridiagonal.last().is_some_and(|&(_, beta)| beta == 0.0)
    }

    /// Whether the last products were.
    pub fn is_finite(&self) -> bool {
        self.tridiagonal.last().is_none_or(|(alpha, _)| alpha.is_finite())
    }

    /// Takes the products of [`Lanczos::vectors`]. Collective.
    pub fn step(&mut self, products: MatRef<'_, T>) {
        if self.tridiagonal.is_empty() {
            self.unit = binade(self.partition.comm.reduce(largest(products), f64::max));
        }
        let mut next = Block::tall(products.nrows(), products.ncols());
        let conjugated = self.symmetry == Symmetry::Symmetric;
        copy(next.view_mut(), Factor { view: products.reverse_cols(), conjugated });
        scale(next.view_mut(), 1.0 / self.unit);
        let earlier = self.tridiagonal.last().map_or(0.0, |&(_, beta)| beta);
        subtract(&mut next, earlier, &self.previous);
        let alpha = dot(&self.partition, &self.current, &next);
        subtract(&mut next, alpha, &self.current);
        let beta = dot(&self.partition, &next, &next).sqrt();
        let beta = if beta > BREAKDOWN * alpha.hypot(earlier) { beta } else { 0.0 };
        scale(next.view_mut(), if beta > 0.0 { 1.0 / beta } else { 0.0 });
        self.tridiagonal.push((alpha, beta));
        self.previous = std::mem::replace(&mut self.current, next);
    }

    /// The largest Ritz value, which is at most ‖B‖₂.
    pub fn lower_bound(&self) -> f64 {
        self.bound(0.0)
    }

    /// At least ‖B‖₂, but for a probability of [`RISK`].
    pub fn upper_bound(&self) -> f64 {
        self.bound(if self.is_exact() { 0.0 } else { ruled_out::<T>(self.partition.tree().size(), self.symmetry) })
    }

    /// The least t for which ±t lie beyond all Ritz values, and have Σ qⱼ² ≥ `least`. By bisection.
    fn bound(&self, least: f64) -> f64 {
        let beyond = |t: f64, sign: f64| {
            let (mut before, mut q, mut earlier, mut sum) = (0.0, 1.0, 0.0, 1.0);
            for (j, &(alpha, beta)) in self.tridiagonal.iter().enumerate() {
                let next = (t - sign * alpha) * q - earlier * before;
                if next <= 0.0 {
                    return false;
                } else if least == 0.0 && j + 1 == self.steps() {
                    return true;
                }
                // Only the ratio is carried on once the sum is large enough, so that nothing overflows.
                (before, q) = if sum < least { (q, next / beta) } else { (q * beta / next, 1.0) };
                sum += q * q;
                earlier = beta;
            }
            sum >= least
        };
        let norm = self.tridiagonal.iter().map(|(alpha, beta)| alpha.abs() + 2.0 * beta).fold(0.0, f64::max);
        let (mut low, mut high) = (0.0, 2.0 * norm * (1.0 + least.sqrt()));
        while high - low > 1e-6 * high && high > BREAKDOWN * norm {
            let middle = (low + high) / 2.0;
            if beyond(middle, 1.0) && beyond(middle, -1.0) { high = middle } else { low = middle }
        }
        if self.tridiagonal.is_empty() && least > 0.0 { f64::INFINITY } else { high * self.unit }
    }
}

/// y ← y − factor · x.
fn subtract<T: Scalar>(y: &mut Block<T>, factor: f64, x: &Block<T>) {
    (0..y.cols()).for_each(|j| y.col_mut(j).iter_mut().zip(x.col(j)).for_each(|(y, &x)| *y -= x * factor));
}

/// The real part of the inner product of all entries. Collective.
fn dot<T: Scalar>(partition: &Partition, a: &Block<T>, b: &Block<T>) -> f64 {
    let column = |rows: &std::ops::Range<usize>, j: usize| {
        let [a, b] = [a, b].map(|block| bytemuck::cast_slice::<T, f64>(&block.col(j)[rows.clone()]));
        a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>()
    };
    partition.fold(&|rows| (0..a.cols()).map(|j| column(&rows, j)).sum(), |left: f64, right| left + right)
}
