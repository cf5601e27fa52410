//! Substitution with a lower triangular matrix. Entries above its diagonal are never read.

use pulp::Simd;

use crate::prelude::*;
use crate::simd::{Kernel, Lanes, Raw, dispatch, has_columns};
use crate::{Block, Factor, copy, large, sub_product};

/// Columns that are solved between two matrix products.
const GROUP: usize = 8;
/// A large solve is halved until it has at most this many columns.
const HALVED: usize = 96;

/// X ← X L⁻¹.
#[inline(never)]
pub fn solve_lower_from_right<T: Scalar>(mut x: MatMut<'_, T>, l: MatRef<'_, T>) {
    let size = x.ncols();
    assert!(l.shape() == (size, size) && has_columns(x.rb()), "shapes of a triangular solve");
    if size > HALVED && large::is_large_product::<T>(x.nrows(), size / 2, size / 2) {
        let middle = (size / 2).next_multiple_of(GROUP);
        let (mut left, mut right) = x.split_at_col_mut(middle);
        solve_lower_from_right(right.rb_mut(), l.get(middle.., middle..));
        sub_product(left.rb_mut(), right.rb(), l.get(middle.., ..middle));
        return solve_lower_from_right(left, l.get(..middle, ..middle));
    }
    for start in (0..size).step_by(GROUP).rev() {
        let end = size.min(start + GROUP);
        let (group, solved) = x.rb_mut().get_mut(.., start..).split_at_col_mut(end - start);
        let mut group = group;
        sub_product(group.rb_mut(), solved.rb(), l.get(end.., start..end));
        dispatch(Group { x: group, l: l.get(start..end, start..end) });
    }
}

/// X ← L⁻¹ X.
#[inline(never)]
pub fn solve_lower<T: Scalar>(mut x: MatMut<'_, T>, l: MatRef<'_, T>) {
    let size = x.nrows();
    if x.ncols() == 1
        && let Some(column) = x.rb_mut().col_mut(0).try_as_col_major_mut()
        && let Some(l) = l.try_as_col_major()
    {
        let x = column.as_slice_mut();
        for j in 0..size {
            let l = l.col(j).as_slice();
            let solved = x[j] * reciprocal(l[j]);
            x[j] = solved;
            x[j + 1..].iter_mut().zip(&l[j + 1..]).for_each(|(x, &l)| *x -= l * solved);
        }
        return;
    }
    // Transposed and read backwards, this is a solve from the right.
    let mut rows = Block::copied(x.rb().transpose());
    solve_lower_from_right(rows.view_mut().reverse_cols_mut(), l.transpose().reverse_rows_and_cols());
    copy(x, rows.view().transpose());
}

/// X ← L⁻* X.
#[inline(never)]
pub fn solve_lower_adjoint<T: Scalar>(mut x: MatMut<'_, T>, l: MatRef<'_, T>) {
    let size = x.nrows();
    if x.ncols() == 1
        && let Some(column) = x.rb_mut().col_mut(0).try_as_col_major_mut()
        && let Some(l) = l.try_as_col_major()
    {
        let x = column.as_slice_mut();
        for j in (0..size).rev() {
            let l = l.col(j).as_slice();
            let rest = x[j + 1..].iter().zip(&l[j + 1..]).rev().fold(x[j], |rest, (&x, &l)| rest - l.conjugate() * x);
            x[j] = rest * reciprocal(l[j].conjugate());
        }
        return;
    }
    let mut rows = Block::copied(Factor::adjoint(x.rb()));
    solve_lower_from_right(rows.view_mut(), l);
    copy(x, Factor::adjoint(&rows));
}

#[inline(always)]
fn reciprocal<T: Scalar>(x: T) -> T {
    if T::COMPLEX { x.conjugate() * (1.0 / x.squared()) } else { T::ONE / x }
}

/// X ← X L⁻¹ for at most `GROUP` columns.
struct Group<'a, T> {
    x: MatMut<'a, T>,
    l: MatRef<'a, T>,
}

impl<T: Scalar> Kernel<T> for Group<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, lanes: Lanes<S, T>) {
        let (width, (rows, size)) = (Lanes::<S, T>::WIDTH, self.x.shape());
        let (x, l) = (Raw::writing(self.x), Raw::reading(self.l));
        let (whole, mask) = (rows - rows % width, lanes.first(rows % width));
        // SAFETY: the caller checked the shapes, and a last partial register is masked.
        unsafe {
            for j in (0..size).rev() {
                let inverse = reciprocal(*l.at(j, j));
                let mut i = 0;
                while i < rows {
                    let mut known = lanes.zero();
                    for k in (j + 1..size).rev() {
                        known = lanes.add_times(known, lanes.load_if(i == whole, mask, x.in_column(i, k)), *l.at(k, j));
                    }
                    let rest = lanes.0.sub_f64s(lanes.load_if(i == whole, mask, x.in_column(i, j)), known);
                    lanes.store_if(i == whole, mask, x.in_column(i, j), lanes.add_times(lanes.zero(), rest, inverse));
                    i += width;
                }
            }
        }
    }
}
