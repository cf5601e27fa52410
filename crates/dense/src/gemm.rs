//! Matrix products.
//!
//! In our own kernel, where the left factor has contiguous columns, each entry is one chain of multiply-adds in the
//! order of the inner index. It then does not depend on how rows, columns or the inner index are
//! split between calls, which the dense operator needs to give the same bits on any process count.

use pulp::Simd;

use crate::copy::prefetch;
use crate::prelude::*;
use crate::simd::{Kernel, Lanes, Raw, dispatch, has_columns};
use crate::{Block, Factor, copy, large};

/// Inner indices taken at a time: a panel of the left factor then stays in the second-level cache.
const DEPTH: usize = 256;
/// More rows than this do not fit one tile.
const TALL: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Update {
    Set,
    Add,
    Subtract,
}

/// A B, in workspace.
#[inline]
pub fn product<'a, 'b, T: Scalar>(a: impl Into<Factor<'a, T>>, b: impl Into<Factor<'b, T>>) -> Block<T> {
    let (a, b) = (a.into(), b.into());
    let mut c = Block::scratch(a.view.nrows(), b.view.ncols());
    gemm(c.view_mut(), Update::Set, a, b);
    c
}

impl<T: Scalar> Block<T> {
    /// A B, packed for keeping.
    pub fn kept_product<'a, 'b>(a: impl Into<Factor<'a, T>>, b: impl Into<Factor<'b, T>>) -> Self {
        let (a, b) = (a.into(), b.into());
        let mut block = Self::zeros(a.view.nrows(), b.view.ncols());
        set_product(block.view_mut(), a, b);
        block
    }
}

/// C = A B.
#[inline]
pub fn set_product<'a, 'b, T: Scalar>(c: MatMut<'_, T>, a: impl Into<Factor<'a, T>>, b: impl Into<Factor<'b, T>>) {
    gemm(c, Update::Set, a.into(), b.into());
}

/// C += A B.
#[inline]
pub fn add_product<'a, 'b, T: Scalar>(c: MatMut<'_, T>, a: impl Into<Factor<'a, T>>, b: impl Into<Factor<'b, T>>) {
    gemm(c, Update::Add, a.into(), b.into());
}

/// C −= A B.
#[inline]
pub fn sub_product<'a, 'b, T: Scalar>(c: MatMut<'_, T>, a: impl Into<Factor<'a, T>>, b: impl Into<Factor<'b, T>>) {
    gemm(c, Update::Subtract, a.into(), b.into());
}

/// C += A B in our own kernel, whatever the size.
pub fn add_chained_product<'a, 'b, T: Scalar>(
    c: MatMut<'_, T>,
    a: impl Into<Factor<'a, T>>,
    b: impl Into<Factor<'b, T>>,
) {
    chained(c, Update::Add, a.into(), b.into());
}

#[inline]
fn gemm<T: Scalar>(c: MatMut<'_, T>, update: Update, a: Factor<'_, T>, b: Factor<'_, T>) {
    if !large::is_large_product::<T>(c.nrows(), c.ncols(), a.view.ncols()) {
        return chained(c, update, a, b);
    }
    assert!(c.shape() == (a.view.nrows(), b.view.ncols()), "shapes of a product");
    large::multiply(c, update != Update::Set, if update == Update::Subtract { -1.0 } else { 1.0 }, a, b);
}

#[inline(never)]
fn chained<T: Scalar>(mut c: MatMut<'_, T>, update: Update, a: Factor<'_, T>, b: Factor<'_, T>) {
    let (rows, cols, depth) = (c.nrows(), c.ncols(), a.view.ncols());
    assert!(a.view.nrows() == rows && b.view.nrows() == depth && b.view.ncols() == cols, "shapes of a product");
    if rows == 0 || cols == 0 || (depth == 0 && update != Update::Set) {
        return;
    }
    if !has_columns(c.rb()) {
        let mut columns = Block::copied(c.rb());
        chained(columns.view_mut(), update, a, b);
        return copy(c, &columns);
    }
    if !has_columns(a.view) {
        if cols == 1 && a.view.col_stride() == 1 && has_columns(b.view) && !b.conjugated {
            return dispatch(Dots { c, update, a, b: b.view });
        }
        return chained(c, update, (&Block::copied(a)).into(), b);
    }
    if cols == 1 && rows > TALL && !a.conjugated && !b.conjugated {
        let mut sums = Block::cleared(rows, 1);
        if update != Update::Set {
            copy(sums.view_mut(), c.rb());
        }
        let sign = if update == Update::Subtract { -1.0 } else { 1.0 };
        dispatch(Combination { sums: sums.storage_mut(), a: a.view, b: b.view, sign });
        return copy(c, &sums);
    }
    // With signs on C, the one loop C += A B or A conj(B) serves for subtraction and conj(A) too.
    let re = if update == Update::Subtract { -1.0 } else { 1.0 };
    let tiles = Tiles {
        c: Raw::writing(c.rb_mut()),
        a: Raw::reading(a.view),
        b: Raw::reading(b.view),
        rows,
        cols,
        depth,
        overwrite: update == Update::Set,
        signs: (re < 0.0 || a.conjugated).then_some((re, if a.conjugated { -re } else { re })),
        turn: if a.conjugated == b.conjugated { 1.0 } else { -1.0 },
    };
    if depth <= DEPTH {
        return dispatch(&tiles);
    }
    for start in (0..depth).step_by(DEPTH) {
        let (a, b) = (tiles.a.moved(0, start), tiles.b.moved(start, 0));
        dispatch(&Tiles { a, b, depth: DEPTH.min(depth - start), overwrite: tiles.overwrite && start == 0, ..tiles });
    }
}

/// C += A B in tiles that fill the registers. A and C have contiguous columns.
#[derive(Clone, Copy)]
struct Tiles<T> {
    c: Raw<T>,
    a: Raw<T>,
    b: Raw<T>,
    rows: usize,
    cols: usize,
    depth: usize,
    overwrite: bool,
    signs: Option<(f64, f64)>,
    turn: f64,
}

impl<T: Scalar> Kernel<T> for &Tiles<T> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, lanes: Lanes<S, T>) {
        let width = Lanes::<S, T>::WIDTH;
        let mut row = 0;
        while row < self.rows {
            let left = (self.rows - row).div_ceil(width);
            // The tallest and widest tiles that leave registers for a column of A and an entry of B.
            row += width
                * if const { S::REGISTER_COUNT < 32 } {
                    match left {
                        1 => self.strip::<S, 1, 8>(lanes, row),
                        _ if T::COMPLEX => self.strip::<S, 2, 4>(lanes, row),
                        _ => self.strip::<S, 2, 6>(lanes, row),
                    }
                } else {
                    match left {
                        1 => self.strip::<S, 1, 8>(lanes, row),
                        2 => self.strip::<S, 2, 8>(lanes, row),
                        3 | 5 | 6 => self.strip::<S, 3, 6>(lanes, row),
                        _ => self.strip::<S, 4, 4>(lanes, row),
                    }
                };
        }
    }
}

impl<T: Scalar> Tiles<T> {
    /// `M` registers of rows, across all columns. Returns `M`.
    #[inline(always)]
    fn strip<S: Simd, const M: usize, const N: usize>(&self, lanes: Lanes<S, T>, row: usize) -> usize {
        let mut col = 0;
        while col + N <= self.cols {
            self.tile::<S, M, N>(lanes, row, col);
            col += N;
        }
        if N > 4 && col + 4 <= self.cols {
            self.tile::<S, M, 4>(lanes, row, col);
            col += 4;
        }
        match self.cols - col {
            3 => self.tile::<S, M, 3>(lanes, row, col),
            2 => self.tile::<S, M, 2>(lanes, row, col),
            1 => self.tile::<S, M, 1>(lanes, row, col),
            _ => {}
        }
        M
    }

    #[inline(always)]
    #[allow(clippy::needless_range_loop)]
    fn tile<S: Simd, const M: usize, const N: usize>(&self, lanes: Lanes<S, T>, row: usize, col: usize) {
        let width = Lanes::<S, T>::WIDTH;
        let last = width.min(self.rows - row - (M - 1) * width);
        let mask = lanes.first(last);
        let (c, a, b) = (self.c.moved(0, col), self.a, self.b.moved(0, col));
        let mut sums = [[lanes.zero(); M]; N];
        // SAFETY: `gemm` checked the shapes; only the last register can pass the last row, and it is masked.
        unsafe {
            if !self.overwrite {
                for j in 0..N {
                    for i in 0..M {
                        sums[j][i] = lanes.load_if(i == M - 1, mask, c.in_column(row + i * width, j));
                    }
                }
                self.flip_signs(lanes, &mut sums);
            }
            for k in 0..self.depth {
                let (mut x, mut turned) = ([lanes.zero(); M], [lanes.zero(); M]);
                for i in 0..M {
                    x[i] = lanes.load_if(i == M - 1, mask, a.in_column(row + i * width, k));
                    turned[i] = lanes.turn(x[i], self.turn);
                }
                for j in 0..N {
                    let entry = *b.at(k, j);
                    for i in 0..M {
                        sums[j][i] = lanes.add_turned(sums[j][i], x[i], turned[i], entry);
                    }
                }
            }
            self.flip_signs(lanes, &mut sums);
            // Masked stores are slow on some processors that have only 256-bit registers.
            let partial = S::F64_LANES >= 8 || last < width;
            for j in 0..N {
                for i in 0..M {
                    lanes.store_if(i == M - 1 && partial, mask, c.in_column(row + i * width, j), sums[j][i]);
                }
            }
        }
    }

    #[inline(always)]
    #[allow(clippy::needless_range_loop)]
    fn flip_signs<S: Simd, const M: usize, const N: usize>(&self, lanes: Lanes<S, T>, sums: &mut [[S::f64s; M]; N]) {
        if let Some((re, im)) = self.signs {
            let signs = lanes.pattern(re, im);
            for j in 0..N {
                for i in 0..M {
                    sums[j][i] = lanes.0.mul_f64s(sums[j][i], signs);
                }
            }
        }
    }
}

/// A tall matrix times one vector. Memory is the limit, so A is read in its own order rather than in tiles.
struct Combination<'a, T> {
    /// Padded to whole registers.
    sums: &'a mut [T],
    a: MatRef<'a, T>,
    b: MatRef<'a, T>,
    sign: f64,
}

impl<T: Scalar> Kernel<T> for Combination<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, lanes: Lanes<S, T>) {
        /// How far ahead the memory is asked for data. The hardware's own requests stop at each page.
        const AHEAD_BYTES: usize = 2048;
        let (width, (rows, depth), a) = (Lanes::<S, T>::WIDTH, self.a.shape(), Raw::reading(self.a));
        let (whole, mask, sums) = (rows - rows % width, lanes.first(rows % width), self.sums.as_mut_ptr());
        for k in 0..depth {
            let (factor, mut i) = (self.b[(k, 0)] * self.sign, 0);
            // SAFETY: `gemm` checked the shapes, `sums` is padded, and a last partial register of A is masked.
            unsafe {
                while i < rows {
                    prefetch(a.in_column(i, k).wrapping_byte_add(AHEAD_BYTES));
                    let x = lanes.load_if(i == whole, mask, a.in_column(i, k));
                    lanes.store(sums.add(i), lanes.add_times(lanes.load(sums.add(i)), x, factor));
                    i += width;
                }
            }
        }
    }
}

/// A matrix with contiguous rows times one vector, by dot products.
struct Dots<'a, T> {
    c: MatMut<'a, T>,
    update: Update,
    a: Factor<'a, T>,
    b: MatRef<'a, T>,
}

impl<T: Scalar> Kernel<T> for Dots<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(mut self, lanes: Lanes<S, T>) {
        let (simd, width, depth) = (lanes.0, Lanes::<S, T>::WIDTH, self.b.nrows());
        let (a, b) = (Raw::reading(self.a.view.transpose()), Raw::reading(self.b));
        let (whole, mask) = (depth - depth % width, lanes.first(depth % width));
        let conjugate = lanes.pattern(1.0, if self.a.conjugated { -1.0 } else { 1.0 });
        for i in 0..self.c.nrows() {
            let mut sum = lanes.zero();
            for k in (0..depth).step_by(width) {
                // SAFETY: `gemm` checked the shapes, and a last partial register is masked.
                let (x, y) = unsafe {
                    (
                        lanes.load_if(k == whole, mask, a.in_column(k, i)),
                        lanes.load_if(k == whole, mask, b.in_column(k, 0)),
                    )
                };
                sum = if T::COMPLEX {
                    let x = bytemuck::cast(simd.mul_f64s(x, conjugate));
                    bytemuck::cast(simd.mul_add_e_c64s(x, bytemuck::cast(y), bytemuck::cast(sum)))
                } else {
                    simd.mul_add_e_f64s(x, y, sum)
                };
            }
            let dot = if T::COMPLEX {
                T::from_c64(simd.reduce_sum_c64s(bytemuck::cast(sum)))
            } else {
                T::from_parts(simd.reduce_sum_f64s(sum), 0.0)
            };
            let entry = &mut self.c[(i, 0)];
            match self.update {
                Update::Set => *entry = dot,
                Update::Add => *entry += dot,
                Update::Subtract => *entry -= dot,
            }
        }
    }
}
