//! Inner products of a few columns, summed up the tree, and the norms that they estimate.

use std::ops::Range;

use crate::accuracy::{Errors, Inverse};
use crate::prelude::*;

/// The columns on which errors are measured. With a tolerance they take no part in the fit.
pub(crate) const CHECK_COLUMNS: usize = 8;

/// A* B for blocks of at most [`CHECK_COLUMNS`] columns. Its exponent is kept apart, since the entries
/// of a matrix near 1e±150 have squares that overflow or vanish.
#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
pub(crate) struct Moments<T: Scalar> {
    sum: [[T; CHECK_COLUMNS]; CHECK_COLUMNS],
    /// The true sum is 2^exponent times `sum`. Nothing if it is zero.
    exponent: Option<i32>,
}

impl<T: Scalar> Moments<T> {
    pub fn zero() -> Self {
        Self { sum: [[T::ZERO; CHECK_COLUMNS]; CHECK_COLUMNS], exponent: None }
    }

    pub fn of(a: MatRef<'_, T>, b: MatRef<'_, T>) -> Self {
        let mut this = Self { exponent: Some(0), ..Self::zero() };
        let width = a.ncols();
        set_product(this.entries().get_mut(..width, ..width), Factor::adjoint(a), b);
        if (1e-200..1e200).contains(&this.largest()) {
            return this;
        }
        let [(a, a_unit), (b, b_unit)] = [a, b].map(|block| {
            let (mut block, unit) = (Block::copied(block), binade(largest(block)));
            scale(block.view_mut(), 1.0 / unit);
            (block, unit)
        });
        set_product(this.entries().get_mut(..width, ..width), Factor::adjoint(&a), &b);
        this.exponent = (this.largest() > 0.0).then(|| libm::ilogb(a_unit) + libm::ilogb(b_unit));
        this
    }

    /// B* B for some rows of B.
    pub fn of_some(block: MatRef<'_, T>, rows: Range<usize>) -> Self {
        Self::of(block.get(rows.clone(), ..), block.get(rows, ..))
    }

    /// The same for this process's rows in the order of the tree, and those of the others. Collective.
    pub fn of_rows(partition: &Partition, block: MatRef<'_, T>) -> Self {
        partition.fold(&|rows| Self::of_some(block, rows), Self::plus)
    }

    pub fn plus(mut self, other: Self) -> Self {
        self.add(&other);
        self
    }

    fn entries(&mut self) -> MatMut<'_, T> {
        MatMut::from_column_major_array_mut(&mut self.sum)
    }

    fn largest(&self) -> f64 {
        largest(MatRef::from_column_major_array(&self.sum))
    }

    /// Minus its conjugate transpose, or minus its transpose.
    pub fn negative_mirror(&self, conjugated: bool) -> Self {
        let (mut this, view) = (self.clone(), MatRef::from_column_major_array(&self.sum).transpose());
        copy(this.entries(), Factor { view, conjugated });
        scale(this.entries(), -1.0);
        this
    }

    pub fn add(&mut self, other: &Self) {
        let exponent = self.exponent.max(other.exponent);
        let [own, theirs] = [self.exponent, other.exponent].map(|from| match (from, exponent) {
            (Some(from), Some(to)) if from != to => libm::scalbn(1.0, from - to),
            _ => 1.0,
        });
        let pairs = self.sum.as_flattened_mut().iter_mut().zip(other.sum.as_flattened());
        pairs.for_each(|(x, &y)| *x = *x * own + y * theirs);
        self.exponent = exponent;
    }

    /// The root mean square of the entries (i, j) of the first `width` columns that `take` picks, as a binary logarithm.
    pub fn log_size(&self, width: usize, take: fn(usize, usize) -> bool) -> f64 {
        let picked = (0..width).flat_map(|j| (0..width).filter(move |&i| take(i, j)).map(move |i| (i, j)));
        let (norm, count) =
            picked.fold((0.0, 0), |(norm, count), (i, j)| (self.sum[j][i].modulus().hypot(norm), count + 1));
        (norm / f64::from(count.max(1)).sqrt()).log2() + f64::from(self.exponent.unwrap_or(0))
    }

    /// For B* B with B = M G and Gaussian G: an estimate of the Frobenius norm of M.
    pub fn frobenius(&self, width: usize) -> f64 {
        let trace: f64 = (0..width).map(|i| self.sum[i][i].modulus()).sum();
        (((trace / width as f64).log2() + f64::from(self.exponent.unwrap_or(0))) / 2.0).exp2()
    }

    /// Likewise, an estimate of (Σ σ⁴)^¼, which is at least ‖M‖₂ and much closer to it than the Frobenius norm.
    pub fn schatten(&self, width: usize) -> f64 {
        (self.log_size(width, |i, j| i != j) / 2.0).exp2()
    }
}

/// What a test matrix and its image under E = F⁻¹A − I show, for rows in the order of the tree. An error in a few directions
/// is lost in the length of an image, but not in the inner products of two. Collective.
pub(crate) fn inverse_error<T: Scalar>(partition: &Partition, test: MatRef<'_, T>, image: MatRef<'_, T>) -> Inverse {
    /// The standard errors that are added to Hutchinson's estimate of tr E. The error exceeds them once in 300,000 times.
    const MARGIN: f64 = 4.5;
    /// The share that is added to the estimate for an error of rank one.
    const LOW_RANK: f64 = 0.6;
    let (count, root) = (CHECK_COLUMNS as f64, (partition.tree().size() as f64).sqrt());
    let of_leaf = |rows: Range<usize>| {
        let [own, moments] = [test, image].map(|block| Moments::of_some(block, rows.clone()));
        (own, moments, Moments::of(test.get(rows.clone(), ..), image.get(rows, ..)))
    };
    let (own, moments, mixed) = partition.fold(&of_leaf, |a, b| (a.0.plus(b.0), a.1.plus(b.1), a.2.plus(b.2)));
    let spread = own.frobenius(CHECK_COLUMNS) / root;
    let [solution, frobenius] =
        [Moments::schatten, Moments::frobenius].map(|norm| ratio(norm(&moments, CHECK_COLUMNS), spread));
    // An error of low rank is all that so few vectors can see too small, and one that is spread out is seen too large.
    let solution = solution * (1.0 + LOW_RANK * ratio(solution, frobenius).min(1.0));
    let unit = if spread > 0.0 { (f64::from(mixed.exponent.unwrap_or(0)) - 2.0 * spread.log2()).exp2() } else { 0.0 };
    let traces: [T; CHECK_COLUMNS] = std::array::from_fn(|j| mixed.sum[j][j] * unit);
    let mean = traces.iter().fold(T::ZERO, |sum, &trace| sum + trace) * (1.0 / count);
    let scatter = traces.iter().fold(0.0, |sum: f64, &trace| sum.hypot((trace - mean).modulus()));
    // So few traces may agree by chance, but their deviation is up to √2 ‖E‖ in the Frobenius norm, whose square bounds tr E².
    let deviation = (scatter / (count - 1.0).sqrt()).max(2f64.sqrt() * frobenius);
    let log_det = mean.modulus() + MARGIN * deviation / count.sqrt() + frobenius * frobenius / 2.0;
    let errors = Errors { solution: solution.min(f64::MAX), log_det: log_det.min(f64::MAX) };
    Inverse { errors, typical: Some(frobenius / root) }
}
