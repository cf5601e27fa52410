//! Entrywise work: copies, scaling and scans.

use faer::{MatMut, MatRef, reborrow::*};
use pulp::Simd;

use super::simd::{Kernel, Lanes, Raw, dispatch, has_columns};
use super::{Block, Factor};
use crate::Number;

/// The columns that a transposing copy takes at a time, so that their lines stay in the first-level cache.
const STRIP: usize = 32;

/// Copies `from`, whatever its strides.
#[inline]
pub(crate) fn copy<'a, T: Number>(mut to: MatMut<'_, T>, from: impl Into<Factor<'a, T>>) {
    let (from, (rows, cols)) = (from.into(), to.shape());
    assert!(from.view.shape() == (rows, cols), "shapes of a copy");
    if rows == 0 || cols == 0 {
        return;
    }
    let (target, source) = (Raw::writing(to.rb_mut()), Raw::reading(from.view));
    let signs = (1.0, if from.conjugated { -1.0 } else { 1.0 });
    let task = Columns { to: target, from: source, rows, cols, signs };
    if has_columns(to.rb()) && has_columns(from.view) { dispatch(&task) } else { copy_strided(&task) }
}

fn copy_strided<T: Number>(&Columns { to, from, rows, cols, signs }: &Columns<T>) {
    let conjugated = T::COMPLEX && signs.1 < 0.0;
    // SAFETY: `copy` checked that (i, j) lies in both views.
    let entry = |i, j| unsafe { *to.at(i, j) = if conjugated { (*from.at(i, j)).conjugate() } else { *from.at(i, j) } };
    for left in (0..cols).step_by(STRIP) {
        let (right, mut i) = (cols.min(left + STRIP), 0);
        while i + 4 <= rows {
            for j in left..right {
                (i..i + 4).for_each(|i| entry(i, j));
            }
            i += 4;
        }
        (i..rows).for_each(|i| (left..right).for_each(|j| entry(i, j)));
    }
}

/// Multiplies a matrix with contiguous columns by a real number.
pub(crate) fn scale<T: Number>(matrix: MatMut<'_, T>, by: f64) {
    let (rows, cols) = matrix.shape();
    assert!(has_columns(matrix.rb()), "scaling needs contiguous columns");
    let raw = Raw::writing(matrix);
    dispatch(&Columns { to: raw, from: raw, rows, cols, signs: (by, by) });
}

/// A copy between contiguous columns that multiplies real and imaginary parts by `signs`.
struct Columns<T> {
    to: Raw<T>,
    from: Raw<T>,
    rows: usize,
    cols: usize,
    signs: (f64, f64),
}

impl<T: Number> Kernel<T> for &Columns<T> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, lanes: Lanes<S, T>) {
        let Columns { to, from, rows, cols, signs } = *self;
        let width = Lanes::<S, T>::WIDTH;
        let (whole, mask, signs) = (rows - rows % width, lanes.first(rows % width), lanes.pattern(signs.0, signs.1));
        // SAFETY: the callers checked the shapes, and a last partial register is masked.
        unsafe {
            for j in 0..if whole > 0 { cols } else { 0 } {
                let mut i = 0;
                while i < whole {
                    lanes.store(to.in_column(i, j), lanes.0.mul_f64s(lanes.load(from.in_column(i, j)), signs));
                    i += width;
                }
            }
            for j in 0..if whole < rows { cols } else { 0 } {
                let x = lanes.load_if(true, mask, from.in_column(whole, j));
                lanes.store_if(true, mask, to.in_column(whole, j), lanes.0.mul_f64s(x, signs));
            }
        }
    }
}

/// Asks the memory for data that is about to be used. The nodes of a matrix lie apart, and are too
/// short for the hardware to find their pattern by itself.
#[inline]
pub(crate) fn fetch_early<T>(data: &[T]) {
    /// Beyond this many bytes the hardware has caught on, and is faster.
    const ENOUGH: usize = 8192;
    (0..size_of_val(data).min(ENOUGH)).step_by(64).for_each(|byte| prefetch(data.as_ptr().wrapping_byte_add(byte)));
}

#[inline(always)]
pub(super) fn prefetch<T>(_address: *const T) {
    // SAFETY: a prefetch never faults, whatever the address.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(_address.cast());
    }
}

/// The largest absolute value of a real or imaginary part, or infinity if one is not finite.
pub(crate) fn largest<T: Number>(matrix: MatRef<'_, T>) -> f64 {
    struct Largest<'a, T>(MatRef<'a, T>);
    impl<T: Number> Kernel<T> for Largest<'_, T> {
        type Output = f64;

        #[inline(always)]
        fn run<S: Simd>(self, lanes: Lanes<S, T>) -> f64 {
            let (simd, width, rows) = (lanes.0, Lanes::<S, T>::WIDTH, self.0.nrows());
            let (raw, whole, mask) = (Raw::reading(self.0), rows - rows % width, lanes.first(rows % width));
            // The bits of non-negative floats are ordered like integers, with NaN above infinity.
            let (mut most, without_sign) = (simd.splat_u64s(0), simd.splat_u64s(u64::MAX >> 1));
            for j in 0..self.0.ncols() {
                let mut i = 0;
                while i < rows {
                    // SAFETY: the entries lie in the view, and a last partial register is masked.
                    let x = unsafe { lanes.load_if(i == whole, mask, raw.in_column(i, j)) };
                    most = simd.max_u64s(most, simd.and_u64s(bytemuck::cast(x), without_sign));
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
pub(crate) fn first_non_finite<T: Number>(matrix: MatRef<'_, T>) -> Option<(usize, usize)> {
    if largest(matrix).is_finite() {
        return None;
    }
    (0..matrix.nrows()).flat_map(|i| (0..matrix.ncols()).map(move |j| (i, j))).find(|&at| !matrix[at].finite())
}

/// The Frobenius norm, whatever the scale of the entries.
pub(crate) fn frobenius<T: Number>(matrix: MatRef<'_, T>) -> f64 {
    let unit = crate::scalar::binade(largest(matrix));
    let inverse = 1.0 / unit;
    let column = |column: faer::ColRef<'_, T>| column.iter().map(|&x| (x * inverse).squared()).sum::<f64>();
    matrix.col_iter().map(column).sum::<f64>().sqrt() * unit
}

/// A ← (A + B) / 2.
pub(crate) fn average<T: Number>(a: &mut Block<T>, b: &Block<T>) {
    (0..a.cols()).for_each(|j| a.col_mut(j).iter_mut().zip(b.col(j)).for_each(|(x, &y)| *x = *x * 0.5 + y * 0.5));
}
