//! The LU and Cholesky factorizations of a whole matrix. They halve it until faer takes a panel, so that nearly all flops are
//! in tiles that threads can share.

use faer::Conj;
use hbs_base::workers::share;

use crate::prelude::*;
use crate::{Block, Determinant, Factor, Mode, gram, stable_cholesky, sub_product};

/// The most columns that one thread factors, and the side of a tile of the work on the rest.
const PANEL: usize = 64;
const TILE: usize = 320;

/// One half of a square block. The other is never read.
#[derive(Clone, Copy)]
pub struct Triangle<'a, T> {
    factor: Factor<'a, T>,
    is_lower: bool,
    /// Whether the diagonal counts as ones.
    is_unit: bool,
}

fn column_tiles<T>(block: MatMut<'_, T>) -> Vec<MatMut<'_, T>> {
    if block.ncols() <= TILE.min(block.nrows()).max(PANEL) {
        return vec![block];
    }
    let middle = block.ncols() / 2;
    <[_; 2]>::from(block.split_at_col_mut(middle)).into_iter().flat_map(column_tiles).collect()
}

impl<'a, T: Scalar> Triangle<'a, T> {
    pub fn lower(of: impl Into<Factor<'a, T>>) -> Self {
        Self { factor: of.into(), is_lower: true, is_unit: false }
    }

    /// Itself, or its adjoint.
    pub fn in_mode(self, mode: Mode) -> Self {
        let adjoint = Self { factor: Factor::adjoint(self.factor), is_lower: !self.is_lower, ..self };
        if mode == Mode::Adjoint { adjoint } else { self }
    }

    /// Overwrites X with the triangle times X, or with its inverse times X.
    #[inline(never)]
    pub fn apply(self, inverts: bool, x: MatMut<'_, T>) {
        let Factor { view, conjugated } = self.factor;
        let (view, x) = if self.is_lower { (view, x) } else { (view.reverse_rows_and_cols(), x.reverse_rows_mut()) };
        let lower = (view, if conjugated { Conj::Yes } else { Conj::No }, self.is_unit);
        share(true, column_tiles(x), |x| match inverts {
            true => T::substitute(lower, x),
            false => {
                let given = Block::copied(x.rb());
                T::times_lower(x, lower, given.view())
            }
        });
    }
}

/// Row i takes what was in row `order[i]`.
fn permute<T: Scalar>(block: MatMut<'_, T>, order: &[usize]) {
    let moves: Vec<_> = order.iter().copied().enumerate().filter(|(to, from)| to != from).collect();
    share(true, column_tiles(block), |tile| {
        let mut moving = Vec::with_capacity(moves.len());
        for mut column in tile.col_iter_mut() {
            moving.extend(moves.iter().map(|&(_, from)| column[from]));
            moves.iter().zip(moving.drain(..)).for_each(|(&(to, _), entry)| column[to] = entry);
        }
    });
}

/// Of a block that is not wide. Returns the row that each row has come from.
fn eliminate<T: Scalar>(a: MatMut<'_, T>) -> Vec<usize> {
    if a.ncols() <= PANEL {
        return T::lu(a);
    }
    let half = (a.ncols() / 2).next_multiple_of(PANEL / 4);
    let (mut left, mut right) = a.split_at_col_mut(half);
    let mut order = eliminate(left.rb_mut());
    permute(right.rb_mut(), &order);
    let ((first, below), (mut beside, mut second)) = (left.split_at_row_mut(half), right.split_at_row_mut(half));
    Triangle { is_unit: true, ..Triangle::lower(first.rb()) }.apply(true, beside.rb_mut());
    sub_product(second.rb_mut(), below.rb(), beside.rb());
    let later = eliminate(second);
    permute(below, &later);
    let moved: Vec<usize> = later.iter().map(|&row| order[half + row]).collect();
    order[half..].copy_from_slice(&moved);
    order
}

/// A square matrix whose rows, in this order, are L U.
pub struct Lu<T> {
    pub factors: Block<T>,
    pub order: Vec<usize>,
}

impl<T: Scalar> Lu<T> {
    /// With partial pivoting. Nothing if a pivot is zero.
    #[inline(never)]
    pub fn new(mut factors: Block<T>) -> Option<Self> {
        let order = eliminate(factors.view_mut());
        let is_regular = (0..order.len()).all(|row| factors.col(row)[row].modulus().is_normal());
        is_regular.then_some(Self { factors, order })
    }

    /// Overwrites X with A X or A* X, or with the inverse of either times X.
    #[inline(never)]
    pub fn apply(&self, mode: Mode, inverts: bool, mut x: MatMut<'_, T>) {
        let upper = Triangle { is_lower: false, ..Triangle::lower(&self.factors) }.in_mode(mode);
        let lower = Triangle { is_unit: true, ..Triangle::lower(&self.factors) }.in_mode(mode);
        if inverts == (mode == Mode::Forward) {
            permute(x.rb_mut(), &self.order);
            [lower, upper].into_iter().for_each(|triangle| triangle.apply(inverts, x.rb_mut()));
        } else {
            [upper, lower].into_iter().for_each(|triangle| triangle.apply(inverts, x.rb_mut()));
            let mut back = self.order.clone();
            self.order.iter().enumerate().for_each(|(row, &from)| back[from] = row);
            permute(x, &back);
        }
    }

    pub fn determinant(&self) -> Determinant<T> {
        let (mut order, (mut sign, log)) = (self.order.clone(), diagonal_product(self.factors.view()));
        for row in 0..order.len() {
            while let other = order[row]
                && other != row
            {
                order.swap(row, other);
                sign = -sign;
            }
        }
        (sign, log)
    }
}

/// The product of the diagonal. Its logarithms are added in pairs, which keeps their rounding low.
pub fn diagonal_product<T: Scalar>(a: MatRef<'_, T>) -> Determinant<T> {
    match a.nrows() {
        0 => (T::ONE, 0.0),
        1 => (a[(0, 0)] * a[(0, 0)].modulus().recip(), a[(0, 0)].modulus().ln()),
        size => {
            let (first, _, _, second) = a.split_at(size / 2, size / 2);
            let [first, second] = [first, second].map(diagonal_product);
            let sign = first.0 * second.0;
            (sign * sign.modulus().recip(), first.1 + second.1)
        }
    }
}

/// Takes X X* from the lower triangle of C.
fn downdate<T: Scalar>(mut c: MatMut<'_, T>, x: MatRef<'_, T>) {
    if c.nrows() <= TILE {
        let square = gram(x);
        return (0..c.ncols()).for_each(|j| (j..c.nrows()).for_each(|i| c[(i, j)] -= square.col(j)[i]));
    }
    let half = (c.nrows() / 2).next_multiple_of(PANEL / 4);
    let ((first, _, below, second), (top, bottom)) = (c.split_at_mut(half, half), x.split_at_row(half));
    share(true, vec![(below, bottom, Some(top)), (first, top, None), (second, bottom, None)], |job| match job {
        (c, x, Some(other)) => sub_product(c, x, Factor::adjoint(other)),
        (c, x, None) => downdate(c, x),
    });
}

/// Replaces the lower triangle of A = L L* by L. Returns whether A is positive definite.
#[inline(never)]
pub fn large_cholesky<T: Scalar>(a: MatMut<'_, T>) -> bool {
    if a.nrows() <= PANEL {
        return stable_cholesky(a);
    }
    let half = (a.nrows() / 2).next_multiple_of(PANEL / 4);
    let (mut first, _, mut below, mut second) = a.split_at_mut(half, half);
    if !large_cholesky(first.rb_mut()) {
        return false;
    }
    Triangle::lower(Factor { view: first.rb(), conjugated: T::COMPLEX }).apply(true, below.rb_mut().transpose_mut());
    downdate(second.rb_mut(), below.rb());
    large_cholesky(second)
}
