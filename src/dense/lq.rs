//! The Householder factorization A Q = [L 0].
//!
//! Reflectors act from the right, so every loop runs down columns and needs no sum across a
//! register. A negligible row gets the identity for its reflector and keeps its place, so the
//! layout of L and Q never depends on the rank.

use faer::{MatMut, MatRef, reborrow::*};
use pulp::Simd;

use super::simd::{Kernel, Lanes, dispatch};
use super::{Block, Factor, add_product, copy, largest, product, scale};
use crate::{Scalar, scalar::binade};

/// Reflectors that are applied together: one 512-bit register of `f64`.
const PANEL: usize = 8;
/// A squared norm below this has lost digits to underflow. Callers scale their rows to about 1.
const NEGLIGIBLE: f64 = 1e-280;

/// The reflector I − τ v* v that maps a row to (`diagonal`, 0, …), where v is that row with `head` first.
pub(super) struct Reflector<T> {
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

/// Q as a product of panels I + V* X. Panel p acts on the columns from `PANEL`·p on.
pub(crate) struct Reflectors<T> {
    /// The panels' V and X side by side, each of `PANEL` rows.
    v: Block<T>,
    x: Block<T>,
    size: usize,
    steps: usize,
    /// Whether det Q is −1 rather than 1.
    pub odd: bool,
}

/// Replaces A by A Q, where Q makes the first `steps` rows lower triangular. To the right of the
/// diagonal those rows are left with arbitrary values, not zeros.
pub(crate) fn lq<T: Scalar>(mut a: MatMut<'_, T>, steps: usize) -> Reflectors<T> {
    let (rows, size) = a.shape();
    assert!(steps <= rows.min(size), "more reflectors than rows or columns");
    let length = steps.div_ceil(PANEL) * size;
    let mut q =
        Reflectors { v: Block::scratch(PANEL, length), x: Block::scratch(PANEL, length), size, steps, odd: false };
    assert!(q.v.stride() == PANEL, "a panel fills whole cache lines, and so has no padding");
    for start in (0..steps).step_by(PANEL) {
        let (count, height, cols) = (PANEL.min(steps - start), PANEL.min(rows - start), size - start);
        let at = start / PANEL * size;
        let v = &mut q.v.storage_mut()[at * PANEL..][..cols * PANEL];
        if height < PANEL {
            v.fill(T::ZERO);
        }
        let (mut top, mut below) = a.rb_mut().get_mut(start.., start..).split_at_row_mut(height);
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
        if below.nrows() > 0 {
            let dots = product(below.rb(), Factor::adjoint(v));
            add_product(below.rb_mut(), &dots, q.x.view().submatrix(0, at, count, cols));
        }
    }
    q
}

/// The adjoint of an orthonormal basis of the columns, one vector for each even if they are dependent.
pub(crate) fn orthonormal_rows<T: Scalar>(columns: MatRef<'_, T>) -> Block<T> {
    let (mut rows, rank) = (Block::copied(Factor::adjoint(columns)), columns.ncols().min(columns.nrows()));
    let unit = binade(largest(rows.view()));
    scale(rows.view_mut(), 1.0 / unit);
    lq(rows.view_mut(), rank).adjoint_rows(rank)
}

impl<T: Scalar> Reflectors<T> {
    /// The first `rows` rows of Q*, in workspace: an orthonormal basis of the row space, then of its complement.
    pub fn adjoint_rows(&self, rows: usize) -> Block<T> {
        let mut result = Block::cleared(rows, self.size);
        (0..rows).for_each(|i| result.col_mut(i)[i] = T::ONE);
        for start in (0..self.steps.min(rows)).step_by(PANEL).rev() {
            let (count, at, cols) = (PANEL.min(self.steps - start), start / PANEL * self.size, self.size - start);
            let part = result.view_mut().get_mut(start.., start..);
            let dots = product(part.rb(), Factor::adjoint(self.x.view().submatrix(0, at, count, cols)));
            add_product(part, &dots, self.v.view().submatrix(0, at, count, cols));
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
                            sum[r] = lanes.add_times_conjugate(
                                sum[r],
                                lanes.load(column.as_ptr().add(r * width)),
                                column[i],
                            );
                        }
                    }
                }
                for column in rest {
                    for r in 0..registers {
                        sums[0][r] = lanes.add_times_conjugate(
                            sums[0][r],
                            lanes.load(column.as_ptr().add(r * width)),
                            column[i],
                        );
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
                    let weights = simd.mul_f64s(
                        lanes.add_times_conjugate(dots[r], first, reflector.head),
                        simd.splat_f64s(-reflector.tau),
                    );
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
