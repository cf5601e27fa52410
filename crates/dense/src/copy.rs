//! Entrywise work: copies, scaling and scans.

use pulp::Simd;

use crate::Block;
use crate::prelude::*;
use crate::simd::{Kernel, Lanes, Raw, dispatch, has_columns};

/// The columns that a transposing copy takes at a time, so that their lines stay in the first-level cache.
const STRIP: usize = 32;

/// A view, perhaps conjugated.
#[derive(Clone, Copy)]
pub struct Factor<'a, T> {
    pub view: MatRef<'a, T>,
    pub conjugated: bool,
}

impl<'a, T: Scalar> Factor<'a, T> {
    /// The conjugate transpose of `of`.
    #[inline]
    pub fn adjoint(of: impl Into<Self>) -> Self {
        let of = of.into();
        Self { view: of.view.transpose(), conjugated: T::COMPLEX && !of.conjugated }
    }
}

impl<'a, T> From<MatRef<'a, T>> for Factor<'a, T> {
    #[inline]
    fn from(view: MatRef<'a, T>) -> Self {
        Self { view, conjugated: false }
    }
}

impl<'a, T: Scalar> From<&'a Block<T>> for Factor<'a, T> {
    #[inline]
    fn from(block: &'a Block<T>) -> Self {
        block.view().into()
    }
}

impl<T: Scalar> Block<T> {
    /// A packed copy, for keeping.
    pub fn kept<'a>(source: impl Into<Factor<'a, T>>) -> Self {
        let source = source.into();
        let mut block = Self::zeros(source.view.nrows(), source.view.ncols());
        copy(block.view_mut(), source);
        block
    }

    /// A copy in workspace.
    #[inline]
    pub fn copied<'a>(source: impl Into<Factor<'a, T>>) -> Self {
        let source = source.into();
        let mut block = Self::scratch(source.view.nrows(), source.view.ncols());
        copy(block.view_mut(), source);
        block
    }

    /// `top` above `bottom`, in workspace.
    pub fn stacked(top: MatRef<'_, T>, bottom: MatRef<'_, T>) -> Self {
        Self::scratch(top.nrows() + bottom.nrows(), top.ncols()).filled(&[top, bottom])
    }

    /// `top` above `bottom`, packed.
    pub fn kept_stack(top: MatRef<'_, T>, bottom: MatRef<'_, T>) -> Self {
        Self::zeros(top.nrows() + bottom.nrows(), top.ncols()).filled(&[top, bottom])
    }

    /// The two along the diagonal, in workspace.
    pub fn beside(first: MatRef<'_, T>, second: MatRef<'_, T>) -> Self {
        let mut block = Self::cleared(first.nrows() + second.nrows(), first.ncols() + second.ncols());
        let (upper, _, _, lower) = block.view_mut().split_at_mut(first.nrows(), first.ncols());
        copy(upper, first);
        copy(lower, second);
        block
    }

    /// Overwrites the block with the parts, one above the other.
    #[inline]
    pub fn filled(mut self, parts: &[MatRef<'_, T>]) -> Self {
        parts.iter().fold(self.view_mut(), |rest, &part| {
            let (own, rest) = rest.split_at_row_mut(part.nrows());
            copy(own, part);
            rest
        });
        self
    }

    /// A complex copy, packed.
    pub fn to_complex(&self) -> Block<c64> {
        Block::from_fn(self.rows(), self.cols(), |i, j| self.col(j)[i].to_c64())
    }

    /// These of its rows, packed.
    pub fn picked(&self, rows: &[usize]) -> Self {
        let mut block = Self::zeros(rows.len(), self.cols());
        for j in 0..self.cols() {
            let from = self.col(j);
            block.col_mut(j).iter_mut().zip(rows).for_each(|(to, &row)| *to = from[row]);
        }
        block
    }

    /// The first `rows` rows and the others.
    #[inline]
    pub fn split(self, rows: usize) -> [Self; 2] {
        let bottom = Self::copied(self.view().get(rows.., ..));
        [self.first_rows(rows), bottom]
    }
}

impl<T: Scalar> Clone for Block<T> {
    fn clone(&self) -> Self {
        Self::kept(self)
    }
}

/// Copies `from`, whatever its strides.
#[inline]
pub fn copy<'a, T: Scalar>(to: MatMut<'_, T>, from: impl Into<Factor<'a, T>>) {
    copy_factor(to, from.into());
}

#[inline(never)]
fn copy_factor<T: Scalar>(mut to: MatMut<'_, T>, from: Factor<'_, T>) {
    let (rows, cols) = to.shape();
    assert!(from.view.shape() == (rows, cols), "shapes of a copy");
    if rows == 0 || cols == 0 {
        return;
    }
    let (target, source) = (Raw::writing(to.rb_mut()), Raw::reading(from.view));
    let signs = (1.0, if from.conjugated { -1.0 } else { 1.0 });
    let task = Columns { to: target, from: source, rows, cols, signs };
    match (has_columns(to.rb()), has_columns(from.view)) {
        (true, true) => dispatch(&task),
        (true, false) if has_columns(from.view.transpose()) && !from.conjugated => transpose(to, from.view.transpose()),
        (false, true) if has_columns(to.rb().transpose()) && !from.conjugated => {
            transpose(to.transpose_mut(), from.view)
        }
        _ => copy_strided(&task),
    }
}

/// Both have contiguous columns. The compiler transposes each square in the registers.
#[allow(clippy::needless_range_loop)]
fn transpose<T: Scalar>(mut to: MatMut<'_, T>, from: MatRef<'_, T>) {
    const SIDE: usize = 4;
    let ((rows, cols), target, source) = (to.shape(), Raw::writing(to.rb_mut()), Raw::reading(from));
    if rows < SIDE || cols < SIDE {
        return copy_strided(&Columns {
            to: target,
            from: Raw::reading(from.transpose()),
            rows,
            cols,
            signs: (1.0, 1.0),
        });
    }
    crate::vectorized(
        #[inline(always)]
        || {
            for left in (0..cols).step_by(STRIP) {
                // The last squares overlap those before them.
                for i in (0..rows).step_by(SIDE).map(|i| i.min(rows - SIDE)) {
                    for j in (left..cols.min(left + STRIP)).step_by(SIDE).map(|j| j.min(cols - SIDE)) {
                        // SAFETY: `copy` checked the shapes, and the square lies within them.
                        unsafe {
                            let mut square = [[T::ZERO; SIDE]; SIDE];
                            for k in 0..SIDE {
                                square[k] = source.in_column(j, i + k).cast::<[T; SIDE]>().read();
                            }
                            for k in 0..SIDE {
                                let column = [square[0][k], square[1][k], square[2][k], square[3][k]];
                                target.in_column(i, j + k).cast::<[T; SIDE]>().write(column);
                            }
                        }
                    }
                }
            }
        },
    );
}

fn copy_strided<T: Scalar>(&Columns { to, from, rows, cols, signs }: &Columns<T>) {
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
#[inline(never)]
pub fn scale<T: Scalar>(matrix: MatMut<'_, T>, by: f64) {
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

impl<T: Scalar> Kernel<T> for &Columns<T> {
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

/// The length of the longest row of a block with each row and column times its factor. It is also written, if there is a place. Both have
/// contiguous columns.
#[inline(never)]
pub fn weigh<T: Scalar>(to: Option<MatMut<'_, T>>, from: MatRef<'_, T>, rows: &[f64], columns: &[f64]) -> f64 {
    struct Weighing<'a, T>(Option<Raw<T>>, Raw<T>, &'a Block<T>, &'a [f64]);
    impl<T: Scalar> Kernel<T> for Weighing<'_, T> {
        type Output = f64;

        #[inline(always)]
        fn run<S: Simd>(self, lanes: Lanes<S, T>) -> f64 {
            let (Self(to, from, factors, columns), simd, width) = (self, lanes.0, Lanes::<S, T>::WIDTH);
            let mut longest = lanes.zero();
            for row in (0..factors.rows()).step_by(width) {
                let (is_partial, mask) = (row + width > factors.rows(), lanes.first(width.min(factors.rows() - row)));
                // SAFETY: `weigh` checked the shapes, and a last partial register is masked.
                unsafe {
                    let (own, mut squares) =
                        (lanes.load_if(is_partial, mask, factors.col(0)[row..].as_ptr()), lanes.zero());
                    for (j, &factor) in columns.iter().enumerate() {
                        let x = simd.mul_f64s(lanes.load_if(is_partial, mask, from.in_column(row, j)), own);
                        let x = simd.mul_f64s(x, simd.splat_f64s(factor));
                        squares = simd.add_f64s(squares, simd.mul_f64s(x, x));
                        if let Some(to) = to {
                            lanes.store_if(is_partial, mask, to.in_column(row, j), x);
                        }
                    }
                    if T::COMPLEX {
                        squares = simd.add_f64s(squares, bytemuck::cast(simd.swap_re_im_c64s(bytemuck::cast(squares))));
                    }
                    longest = simd.max_f64s(longest, squares);
                }
            }
            simd.reduce_max_f64s(longest).sqrt()
        }
    }
    let fits = |view: MatRef<'_, T>| view.shape() == (rows.len(), columns.len()) && has_columns(view);
    assert!(fits(from) && to.as_ref().is_none_or(|to| fits(to.rb())), "shapes of a weighted copy");
    let mut factors = Block::scratch(rows.len(), 1);
    factors.col_mut(0).iter_mut().zip(rows).for_each(|(to, &factor)| *to = T::from_parts(factor, factor));
    dispatch(Weighing(to.map(Raw::writing), Raw::reading(from), &factors, columns))
}

/// Asks the memory for data that is about to be used. The nodes of a matrix lie apart, and are too
/// short for the hardware to find their pattern by itself.
#[inline]
pub fn fetch_early<T>(data: &[T]) {
    /// Beyond this many bytes the hardware has caught on, and is faster.
    const ENOUGH: usize = 8192;
    let (start, bytes) = (data.as_ptr(), size_of_val(data).min(ENOUGH));
    // It may begin in the middle of a line, and then reaches into one more.
    (0..bytes + start.addr() % 64).step_by(64).for_each(|byte| prefetch(start.wrapping_byte_add(byte)));
}

/// The same for a view that is about to be read across its lines, which the hardware cannot follow.
#[inline]
pub fn fetch_view<T>(view: MatRef<'_, T>) {
    /// More bytes would push each other out of the cache.
    const MOST: usize = 1 << 17;
    let view = if has_columns(view) { view } else { view.transpose() };
    let (raw, bytes) = (Raw::reading(view), view.nrows() * size_of::<T>());
    for j in 0..if bytes * view.ncols() <= MOST { view.ncols() } else { 0 } {
        (0..bytes + 56).step_by(64).for_each(|byte| prefetch(raw.in_column(0, j).wrapping_byte_add(byte)));
    }
}

#[inline(always)]
pub(crate) fn prefetch<T>(_address: *const T) {
    // SAFETY: a prefetch never faults, whatever the address.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(_address.cast());
    }
}

/// The largest absolute value of a real or imaginary part, or infinity if one is not finite.
#[inline(never)]
pub fn largest<T: Scalar>(matrix: MatRef<'_, T>) -> f64 {
    struct Largest<'a, T>(MatRef<'a, T>);
    impl<T: Scalar> Kernel<T> for Largest<'_, T> {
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
pub fn first_non_finite<T: Scalar>(matrix: MatRef<'_, T>) -> Option<(usize, usize)> {
    if largest(matrix).is_finite() {
        return None;
    }
    (0..matrix.nrows()).flat_map(|i| (0..matrix.ncols()).map(move |j| (i, j))).find(|&at| !matrix[at].finite())
}

/// The Frobenius norm, whatever the scale of the entries.
pub fn frobenius<T: Scalar>(matrix: MatRef<'_, T>) -> f64 {
    let unit = binade(largest(matrix));
    let inverse = 1.0 / unit;
    let column = |column: faer::ColRef<'_, T>| column.iter().map(|&x| (x * inverse).squared()).sum::<f64>();
    matrix.col_iter().map(column).sum::<f64>().sqrt() * unit
}

/// A ← (A + B) / 2.
pub fn average<T: Scalar>(a: &mut Block<T>, b: &Block<T>) {
    (0..a.cols()).for_each(|j| a.col_mut(j).iter_mut().zip(b.col(j)).for_each(|(x, &y)| *x = *x * 0.5 + y * 0.5));
}
