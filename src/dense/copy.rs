//! Entrywise work: copies, scaling and scans.

use faer::{MatMut, MatRef, reborrow::*};
use pulp::Simd;

use super::simd::{Kernel, Lanes, Raw, dispatch, has_columns};
use super::{Block, Factor};
use crate::Scalar;

/// The side of the squares in which a transposing copy proceeds: both stay in the first-level cache.
const SQUARE: usize = 32;

/// Copies `from`, whatever its strides.
#[inline]
pub(crate) fn copy<'a, T: Scalar>(to: MatMut<'_, T>, from: impl Into<Factor<'a, T>>) {
    copy_ahead(to, from.into(), 0);
}

/// Copies `from`, and asks the memory for the entries `ahead` rows further down. A leaf reads a few
/// lines from each of hundreds of columns, more streams than the hardware follows by itself.
pub(crate) fn copy_ahead<T: Scalar>(mut to: MatMut<'_, T>, from: Factor<'_, T>, ahead: usize) {
    let (rows, cols) = to.shape();
    assert!(from.view.shape() == (rows, cols), "shapes of a copy");
    if rows == 0 || cols == 0 {
        return;
    }
    let (target, source) = (Raw::writing(to.rb_mut()), Raw::reading(from.view));
    if has_columns(to.rb()) && has_columns(from.view) {
        let signs = (1.0, if from.conjugated { -1.0 } else { 1.0 });
        return dispatch(&Columns { to: target, from: source, rows, cols, signs, ahead });
    }
    for left in (0..cols).step_by(SQUARE) {
        for top in (0..rows).step_by(SQUARE) {
            for j in left..cols.min(left + SQUARE) {
                for i in top..rows.min(top + SQUARE) {
                    // SAFETY: (i, j) lies in both views.
                    unsafe {
                        let entry = *source.at(i, j);
                        *target.at(i, j) = if from.conjugated { entry.conjugate() } else { entry };
                    }
                }
            }
        }
    }
}

/// Multiplies a matrix with contiguous columns by a real number.
pub(crate) fn scale<T: Scalar>(matrix: MatMut<'_, T>, by: f64) {
    let (rows, cols) = matrix.shape();
    assert!(has_columns(matrix.rb()), "scaling needs contiguous columns");
    let raw = Raw::writing(matrix);
    dispatch(&Columns { to: raw, from: raw, rows, cols, signs: (by, by), ahead: 0 });
}

/// A copy between contiguous columns that multiplies real and imaginary parts by `signs`.
struct Columns<T> {
    to: Raw<T>,
    from: Raw<T>,
    rows: usize,
    cols: usize,
    signs: (f64, f64),
    ahead: usize,
}

impl<T: Scalar> Kernel<T> for &Columns<T> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, lanes: Lanes<S, T>) {
        let Columns { to, from, rows, cols, signs, ahead } = *self;
        let width = Lanes::<S, T>::WIDTH;
        let (whole, mask, signs) = (rows - rows % width, lanes.first(rows % width), lanes.pattern(signs.0, signs.1));
        // SAFETY: the callers checked the shapes, and a last partial register is masked.
        unsafe {
            for j in 0..if whole > 0 { cols } else { 0 } {
                let mut i = 0;
                while i < whole {
                    if ahead > 0 {
                        prefetch(from.in_column(i + ahead, j));
                    }
                    lanes.store(to.in_column(i, j), lanes.0.mul_f64s(lanes.load(from.in_column(i, j)), signs));
                    i += width;
                }
            }
            for j in 0..if whole < rows { cols } else { 0 } {
                if ahead > 0 {
                    prefetch(from.in_column(whole + ahead, j));
                }
                let x = lanes.load_if(true, mask, from.in_column(whole, j));
                lanes.store_if(true, mask, to.in_column(whole, j), lanes.0.mul_f64s(x, signs));
            }
        }
    }
}

#[inline(always)]
fn prefetch<T>(_address: *const T) {
    // SAFETY: a prefetch never faults, whatever the address.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(_address.cast());
    }
}

/// The largest absolute value of a real or imaginary part, or infinity if one is not finite.
pub(crate) fn largest<T: Scalar>(matrix: MatRef<'_, T>) -> f64 {
    struct Largest<'a, T>(MatRef<'a, T>);
    impl<T: Scalar> Kernel<T> for Largest<'_, T> {
        type Output = f64;

        #[inline(always)]
        fn run<S: Simd>(self, lanes: Lanes<S, T>) -> f64 {
            let (simd, width, rows) = (lanes.0, Lanes::<S, T>::WIDTH, self.0.nrows());
            let (raw, whole, mask) = (Raw::reading(self.0), rows - rows % width, lanes.first(rows % width));
            // The bits of non-negative floats are ordered like integers, with NaN above infinity.
            let mut most = simd.splat_u64s(0);
            for j in 0..self.0.ncols() {
                let mut i = 0;
                while i < rows {
                    // SAFETY: the entries lie in the view, and a last partial register is masked.
                    let x = unsafe { lanes.load_if(i == whole, mask, raw.in_column(i, j)) };
                    most = simd.max_u64s(most, bytemuck::cast(simd.abs_f64s(x)));
                    i += width;
                }
            }
            let most = simd.min_u64s(most, simd.splat_u64s(f64::INFINITY.to_bits()));
            simd.reduce_max_f64s(bytemuck::cast(most))
        }
    }
    if has_columns(matrix) { dispatch(Largest(matrix)) } else { largest(Block::copied(matrix).view()) }
}

/// The row and column of the first entry, by rows, that is NaN or infinite.
pub(crate) fn first_non_finite<T: Scalar>(matrix: MatRef<'_, T>) -> Option<(usize, usize)> {
    if largest(matrix).is_finite() {
        return None;
    }
    (0..matrix.nrows()).flat_map(|i| (0..matrix.ncols()).map(move |j| (i, j))).find(|&at| !matrix[at].finite())
}
