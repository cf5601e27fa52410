//! Drawing test matrices, and checking those that others have drawn.

use std::ops::Range;

use super::batch::Batch;
use crate::prelude::*;

const PAGE_BYTES: usize = 4096;

/// Draws the test matrices for the rows of a layout. They depend on the seed and the rows' indices alone.
pub(crate) struct Sampler {
    pub seed: u64,
    pub symmetry: Symmetry,
    /// Consecutive rows, where the numbers are drawn, and the way from there to the layout.
    drawn: Layout,
    route: Route,
}

impl Sampler {
    /// Collective.
    pub fn new(layout: &Layout, seed: u64, symmetry: Symmetry) -> Result<Self> {
        let drawn = layout.unlabelled();
        Ok(Self { seed, symmetry, route: Route::new(&drawn, layout)?, drawn })
    }

    /// These columns of the test matrices, with zeros for the samples. Collective.
    pub fn draw<T: Scalar>(&self, columns: Range<usize>) -> Batch<T> {
        let (first, rows) = (self.drawn.range().start, self.drawn.rows());
        let side = |side| {
            let [mut test, mut sample] = [(); 2].map(|()| Block::tall(rows, columns.len()));
            let stride = test.stride();
            let both = test.storage_mut().chunks_mut(stride).zip(sample.storage_mut().chunks_mut(stride));
            self.drawn.comm().for_each(both.zip(columns.clone()).collect(), |((test, sample), column)| {
                fill_gaussian(&mut test[..rows], Stream::test(self.seed, side, column), first);
                // Fresh memory costs more than a cheap product. It is ours to pay for, not the operator's.
                let one_a_page = sample.iter_mut().step_by(PAGE_BYTES / size_of::<T>());
                one_a_page.for_each(|entry| *entry = std::hint::black_box(T::ZERO));
            });
            [self.route.carry(test), sample]
        };
        Batch { sides: (0..self.symmetry.sides()).map(side).collect(), first_column: columns.start, random: true }
    }
}

/// A test block whose pivots differ by more than this has no pseudo-inverse worth the name.
pub(crate) const DEPENDENT_ROWS: f64 = 1e-13;

/// Refuses rows of a test matrix, given their triangular factor, if a pivot is below `least` times another.
pub(crate) fn check_independent<T: Scalar>(triangle: MatRef<'_, T>, least: f64) -> Result<()> {
    let pivots = triangle.diagonal().column_vector().iter().map(|pivot| pivot.modulus());
    let (low, high) = pivots.fold((f64::INFINITY, 0.0), |(low, high), pivot| (pivot.min(low), pivot.max(high)));
    ensure!(
        low > least * high,
        "some neighbouring rows of the sketch's test matrices are linearly dependent. Draw all entries independently at random."
    )
}

/// The rows that [`check_columns`] wants to see.
pub(crate) fn rows_to_check(size: usize, columns: usize) -> usize {
    size.min(2 * columns + 32)
}

/// Refuses a test matrix, given its first rows, if a column adds nothing. Such a column would pass
/// for oversampling, and hide a rank that is too low.
pub(crate) fn check_columns<T: Scalar>(test: MatRef<'_, T>, name: &str) -> Result<()> {
    /// With this many spare rows, random columns, even of signs, are far from dependent.
    const SPARE_ROWS: usize = 24;
    /// A repeat that went through single precision still counts.
    const DEPENDENT: f64 = 1e-6;
    let (rows, columns) = test.shape();
    let mut factored = Block::copied(test.transpose());
    let unit = binade(largest(factored.view()));
    scale(factored.view_mut(), 1.0 / unit);
    let idle = if rows >= columns + SPARE_ROWS {
        lq(factored.view_mut(), columns);
        (0..columns).find(|&j| factored.col(j)[j].modulus() < DEPENDENT)
    } else {
        let repeats = |j: usize| largest(test.subcols(j, 1)) == 0.0 || (0..j).any(|k| test.col(k) == test.col(j));
        (0..columns).find(|&j| rows >= SPARE_ROWS && repeats(j))
    };
    ensure!(
        idle.is_none(),
        "column {} of {name} is zero, or repeats or depends on earlier columns. Draw every column independently at random.",
        idle.unwrap_or(0)
    )
}
