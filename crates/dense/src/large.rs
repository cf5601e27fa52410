//! Large matrix products, which faer computes in tiles that threads can share.

use faer::{Accum, Conj};
use hbs_base::workers::share;

use crate::Factor;
use crate::prelude::*;

/// Our own kernel is as fast or faster where a side is shorter, or the real multiplications fewer: `cargo bench -- kernels`.
const LEAST_SIDE: usize = 48;
const LEAST_WORK: usize = 1 << 23;
/// The most rows and columns of a tile. Each packs its factors again, which costs a few percent at this size.
const TILE: [usize; 2] = [384, 768];
/// A block of more bytes than this does not stay in the second-level cache.
const CACHE_BYTES: usize = 1 << 20;

/// Whether a block is so large that its kernels should work through matrix products.
#[inline]
pub fn is_large<T>((rows, cols): (usize, usize)) -> bool {
    rows * cols * size_of::<T>() > CACHE_BYTES && rows.min(cols) >= 2 * LEAST_SIDE
}

#[inline]
pub(crate) fn is_large_product<T: Scalar>(rows: usize, cols: usize, depth: usize) -> bool {
    rows.min(cols).min(depth * T::FLOATS) >= LEAST_SIDE && rows * cols * depth * T::FLOATS * T::FLOATS >= LEAST_WORK
}

/// Halves the block until its pieces are tiles, and at least once. Gives each with its first row and column.
fn tiles<'a, T>(c: MatMut<'a, T>, at: [usize; 2], to: &mut Vec<(MatMut<'a, T>, [usize; 2])>, is_whole: bool) {
    // Whole registers of faer's kernel, of which 32 and 48 rows are the tallest.
    let half =
        |length: usize, unit: usize| if length >= 4 * unit { (length / 2).next_multiple_of(unit) } else { length / 2 };
    let (tall, wide) = (c.nrows() as f64 / TILE[0] as f64, c.ncols() as f64 / TILE[1] as f64);
    if tall.max(wide) <= 1.0 && !is_whole {
        to.push((c, at));
    } else if tall >= wide {
        let middle = half(c.nrows(), 32);
        let (top, bottom) = c.split_at_row_mut(middle);
        tiles(top, at, to, false);
        tiles(bottom, [at[0] + middle, at[1]], to, false);
    } else {
        let middle = half(c.ncols(), 12);
        let (left, right) = c.split_at_col_mut(middle);
        tiles(left, at, to, false);
        tiles(right, [at[0], at[1] + middle], to, false);
    }
}

/// C = `sign` · A B, or C plus that.
#[inline(never)]
pub(crate) fn multiply<T: Scalar>(c: MatMut<'_, T>, accumulate: bool, sign: f64, a: Factor<'_, T>, b: Factor<'_, T>) {
    let conj = |factor: Factor<'_, T>| if factor.conjugated { Conj::Yes } else { Conj::No };
    let (accum, mut jobs) = (if accumulate { Accum::Add } else { Accum::Replace }, Vec::new());
    tiles(c, [0, 0], &mut jobs, true);
    share(true, jobs, |(c, [row, col])| {
        let (left, right) = (a.view.subrows(row, c.nrows()), b.view.subcols(col, c.ncols()));
        T::matmul(c, accum, [(left, conj(a)), (right, conj(b))], T::ONE * sign);
    });
}
