//! The Householder factorization A Q = [L 0].
//!
//! Reflectors act from the right, so every loop runs down columns and needs no sum across a
//! register. A negligible row gets the identity for its reflector and keeps its place, so the
//! layout of L and Q never depends on the rank.

use pulp::Simd;

use crate::prelude::*;
use crate::simd::{Kernel, Lanes, dispatch};
use crate::{Block, Factor, add_product, copy, is_large, largest, product, scale};

/// Reflectors that are applied together: one 512-bit register of `f64`.
const PANEL: usize = 8;
/// In a large block, this many reflectors are applied together, so that the products run near their best.
const WIDE: usize = 64;
/// A squared norm below this has lost digits to underflow. Callers scale their rows to about 1.
const NEGLIGIBLE: f64 = 1e-280;

/// The reflector I − τ v* v that maps a row to (`diagonal`, 0, …), where v is that row with `head` first.
pub(crate) struct Reflector<T> {
    pub head: T,
    pub diagonal: T,
    pub tau: f64,
}

impl<T: Scalar> Reflector<T> {
    /// From the row's first entry and the squared norm of the others.
    #[inline(always)]
    pub fn new(first: T, others: f64) -> Self {
        let square = first.squared() + others;
        if square < NEGLIGIBLE {
            return Self { head: T::ZERO, diagonal: first, tau: 0.0 };
        }
        let norm = square.sqrt();
        let size = if T::COMPLEX { first.squared().sqrt() } else { first.modulus() };
        let phase = if !T::COMPLEX {
            T::ONE * 1f64.copysign(first.to_c64().re)
        } else if first.squared() < f64::MIN_POSITIVE {
            T::ONE
        } else {
            first * (1.0 / size)
        };
        Self { head: first + phase * norm, diagonal: -(phase * norm), tau: 1.0 / (square + norm * size) }
    }
}

/// Q as a product of panels I + V* X, each of `width` reflectors. Panel p acts on the columns from `width`·p on.
pub struct Reflectors<T> {
    /// The panels' V and X side by side, each of `width` rows.
    v: Block<T>,
    x: Block<T>,
    width: usize,
    size: usize,
    steps: usize,
    /// Whether det Q is −1 rather than 1.
    pub odd: bool,
}

/// Replaces A by A Q, where Q makes the first `steps` rows lower triangular. To the right of the
/// diagonal those rows are left with arbitrary values, not zeros.
#[inline]
pub fn lq<T: Scalar>(a: MatMut<'_, T>, steps: usize) -> Reflectors<T> {
    assert!(steps <= a.nrows().min(a.ncols()), "more reflectors than rows or columns");
    if is_large::<T>(a.shape()) { in_wide_panels(a, steps) } else { in_panels(a, steps) }
}

/// Factors [`WIDE`] rows at a time, and applies their reflectors to the rest as two large products.
#[inline(never)]
fn in_wide_panels<T: Scalar>(mut a: MatMut<'_, T>, steps: usize) -> Reflectors<T> {
    let mut q = Reflectors::with_room(WIDE, a.ncols(), steps);
    for start in (0..steps).step_by(WIDE) {
        let count = WIDE.min(steps - start);
        let (top, below) = a.rb_mut().get_mut(start.., start..).split_at_row_mut(count);
        let mut packed = Block::copied(top.rb());
        let inner = in_panels(packed.view_mut(), count);
        copy(top.subcols_mut(0, count), packed.view().subcols(0, count));
        let at = start / WIDE * q.size;
        inner.merge_into([&mut q.v, &mut q.x].map(|all| all.view_mut().submatrix_mut(0, at, count, inner.size)));
        q.odd ^= inner.odd;
        q.apply_panel(start, below);
    }
    q
}

#[inline(never)]
fn in_panels<T: Scalar>(mut a: MatMut<'_, T>, steps: usize) -> Reflectors<T> {
    let (rows, size) = a.shape();
    let mut q = Reflectors::with_room(PANEL, size, steps);
    assert!(q.v.stride() == PANEL, "a panel fills whole cache lines, and so has no padding");
    for start in (0..steps).step_by(PANEL) {
        let (count, height, cols) = (PANEL.min(steps - start), PANEL.min(rows - start), size - start);
        let at = start / PANEL * size;
        let v = &mut q.v.storage_mut()[at * PANEL..][..cols * PANEL];
        if height < PANEL {
            v.fill(T::ZERO);
        }
        let (mut top, below) = a.rb_mut().get_mut(start.., start..).split_at_row_mut(height);
        copy(MatMut::from_column_major_slice_mut(v, PANEL, cols).subrows_mut(0, height), top.rb());
        let mut panel =
            Panel { v: v.as_chunks_mut().0, count, l: [[T::ZERO; PANEL]; PANEL], t: [[T::ZERO; PANEL]; PANEL] };
        q.odd ^= dispatch(&mut panel);
        let (l, t) = (panel.l, panel.t);
        let v = q.v.view().subcols(at, cols);
        copy(top.rb_mut().subcols_mut(0, count), MatRef::from_column_major_array(&l).get(..height, ..count));
        // Rows of the panel that got no reflector of their own have been transformed in it.
        copy(top.get_mut(count.., count..), v.get(count..height, count..));
        let (v, t) = (v.subrows(0, count), MatRef::from_column_major_array(&t).get(..count, ..count));
        super::set_product(q.x.view_mut().submatrix_mut(0, at, count, cols), t, v);
        q.apply_panel(start, below);
    }
    q
}

/// The adjoint of an orthonormal basis of the columns, one vector for each even if they are dependent.
#[inline(never)]
pub fn orthonormal_rows<T: Scalar>(columns: MatRef<'_, T>) -> Block<T> {
    let (mut rows, rank) = (Block::copied(Factor::adjoint(columns)), columns.ncols().min(columns.nrows()));
    let unit = binade(largest(rows.view()));
    scale(rows.view_mut(), 1.0 / unit);
    lq(rows.view_mut(), rank).adjoint_rows(rank)
}

impl<T: Scalar> Reflectors<T> {
    #[inline]
    fn with_room(width: usize, size: usize, steps: usize) -> Self {
        let length = steps.div_ceil(width) * size;
        Self { v: Block::scratch(width, length), x: Block::scratch(width, length), width, size, steps, odd: false }
    }

    /// V and X of the panel that begins with this reflector.
    #[inline]
    fn panel(&self, start: usize) -> [MatRef<'_, T>; 2] {
        let (at, count) = (start / self.width * self.size, self.width.min(self.steps - start));
        [&self.v, &self.x].map(|all| all.view().submatrix(0, at, count, self.size - start))
    }

    /// Multiplies rows, which begin at the panel's first column, by the panel.
    #[inline]
    fn apply_panel(&self, start: usize, rows: MatMut<'_, T>) {
        if rows.nrows() > 0 {
            let [v, x] = self.panel(start);
            let dots = product(rows.rb(), Factor::adjoint(v));
            add_product(rows, &dots, x);
        }
    }

    /// Writes Q as one panel. Each X is carried through the panels after it.
    fn merge_into(&self, [mut v, mut x]: [MatMut<'_, T>; 2]) {
        for start in (0..self.steps).step_by(self.width).rev() {
            let own = self.panel(start);
            let end = start + own[0].nrows();
            for (all, own) in [v.rb_mut(), x.rb_mut()].into_iter().zip(own) {
                let (mut before, after) = all.get_mut(start..end, ..).split_at_col_mut(start);
                before.fill(T::ZERO);
                copy(after, own);
            }
            let (own, later) = x.rb_mut().get_mut(start.., end..).split_at_row_mut(end - start);
            let dots = product(own.rb(), Factor::adjoint(v.rb().get(end.., end..)));
            add_product(own, &dots, later.rb());
        }
    }

    /// V and X of Q = I + V* X, in workspace.
    pub fn merged(&self) -> [Block<T>; 2] {
        let [mut v, mut x] = [(); 2].map(|()| Block::scratch(self.steps, self.size));
        self.merge_into([v.view_mut(), x.view_mut()]);
        [v, x]
    }

    /// Replaces A by A Q.
    pub(crate) fn apply(&self, a: MatMut<'_, T>) {
        let [v, x] = self.merged();
        let dots = product(a.rb(), Factor::adjoint(&v));
        add_product(a, &dots, &x);
    }

    /// The first `rows` rows of Q*, in workspace: an orthonormal basis of the row space, then of its complement.
    pub fn adjoint_rows(&self, rows: usize) -> Block<T> {
        let mut result = Block::cleared(rows, self.size);
        (0..rows).for_each(|i| result.col_mut(i)[i] = T::ONE);
        for start in (0..self.steps.min(rows)).step_by(self.width).rev() {
            let ([v, x], part) = (self.panel(start), result.view_mut().get_mut(start.., start..));
            let dots = product(part.rb(), Factor::adjoint(x));
            add_product(part, &dots, v);
        }
        result
    }
}

/// Turns the first `count` rows of `v` into reflectors, whose product is I + V* T V. All arrays hold columns.
struct Panel<'a, T> {
    v: &'a mut [[T; PANEL]],
    count: usize,
    l: [[T; PANEL]; PANEL],
    t: [[T; PANEL]; PANEL],
}

impl<T: Scalar> Kernel<T> for &mut Panel<'_, T> {
    /// Whether an odd number of reflectors are not the identity.
    type Output = bool;

    #[inline(always)]
    #[allow(clippy::needless_range_loop)]
    fn run<S: Simd>(self, lanes: Lanes<S, T>) -> bool {
        let (simd, width) = (lanes.0, Lanes::<S, T>::WIDTH);
        let registers = PANEL / width;
        let mut odd = false;
        for i in 0..self.count {
            let (head, tail) = self.v[i..].split_first_mut().expect("a panel has at least `count` columns");
            // SAFETY: every access is to register r < `registers` of an array of `PANEL` scalars.
            unsafe {
                // One pass gives the row's norm, its products with the rows below, and those with earlier reflectors.
                let mut sums = [[lanes.zero(); PANEL]; 4];
                let (fours, rest) = tail.as_chunks::<4>();
                for four in fours {
                    for (sum, column) in sums.iter_mut().zip(four) {
                        for r in 0..registers {
                            let entries = lanes.load(column.as_ptr().add(r * width));
                            sum[r] = lanes.add_times_conjugate(sum[r], entries, column[i]);
                        }
                    }
                }
                for column in rest {
                    for r in 0..registers {
                        let entries = lanes.load(column.as_ptr().add(r * width));
                        sums[0][r] = lanes.add_times_conjugate(sums[0][r], entries, column[i]);
                    }
                }
                let (mut dots, mut spilled) = (sums[0], [T::ZERO; PANEL]);
                for r in 0..registers {
                    dots[r] =
                        simd.add_f64s(simd.add_f64s(sums[0][r], sums[1][r]), simd.add_f64s(sums[2][r], sums[3][r]));
                    lanes.store(spilled.as_mut_ptr().add(r * width), dots[r]);
                }
                let reflector = Reflector::new(head[i], spilled[i].to_c64().re);
                odd ^= reflector.tau != 0.0;

                let mut below = dots;
                for r in 0..registers {
                    let first = lanes.load(head.as_ptr().add(r * width));
                    let whole = lanes.add_times_conjugate(dots[r], first, reflector.head);
                    let weights = simd.mul_f64s(whole, simd.splat_f64s(-reflector.tau));
                    lanes.store(spilled.as_mut_ptr().add(r * width), weights);
                    below[r] = lanes.keep_from((i + 1).saturating_sub(r * width), weights);
                    let earlier = simd.sub_f64s(first, lanes.keep_from(i.saturating_sub(r * width), first));
                    lanes
                        .store(self.l[i].as_mut_ptr().add(r * width), lanes.add_times(first, below[r], reflector.head));
                    lanes.store(head.as_mut_ptr().add(r * width), earlier);
                }
                for column in tail.iter_mut() {
                    let entry = column[i];
                    for r in 0..registers {
                        let at = column.as_mut_ptr().add(r * width);
                        lanes.store(at, lanes.add_times(lanes.load(at), below[r], entry));
                    }
                }
                for r in 0..registers {
                    let mut sum = lanes.zero();
                    for k in 0..i {
                        sum = lanes.add_times(sum, lanes.load(self.t[k].as_ptr().add(r * width)), spilled[k]);
                    }
                    lanes.store(self.t[i].as_mut_ptr().add(r * width), sum);
                }
                self.t[i][i] = T::ONE * -reflector.tau;
                (self.l[i][i], head[i]) = (reflector.diagonal, reflector.head);
            }
        }
        odd
    }
}
