//! Gram matrices, Cholesky factors, eigenpairs and inverses of small square blocks.

use crate::prelude::*;
use crate::{Block, Factor, copy, largest, lq, scale, solve_lower, solve_lower_from_right, sub_product};

/// The lower triangle of X X*, in workspace.
pub fn gram<T: Scalar>(x: MatRef<'_, T>) -> Block<T> {
    let mut gram = Block::scratch(x.nrows(), x.nrows());
    T::gram(gram.view_mut(), x);
    gram
}

/// Replaces the lower triangle of A = L L* by L. Returns whether A is positive definite.
pub fn cholesky<T: Scalar>(a: MatMut<'_, T>) -> bool {
    T::cholesky(a)
}

/// Like [`cholesky`], but backward stable also for a badly conditioned complex A. faer leaves the imaginary rounding of a
/// pivot on the diagonal of L, over the pivot's root, and in a large block goes on to solve with that.
#[inline(never)]
pub fn stable_cholesky<T: Scalar>(mut a: MatMut<'_, T>) -> bool {
    /// Up to this size faer works in one sweep, with the real parts of the pivots.
    const UNBLOCKED: usize = 64;
    let size = a.nrows();
    if !T::COMPLEX || size <= UNBLOCKED {
        let is_definite = cholesky(a.rb_mut());
        (0..size).for_each(|i| a[(i, i)] = T::from_parts(a[(i, i)].to_c64().re, 0.0));
        return is_definite;
    }
    let (mut first, _, below, mut second) = a.split_at_mut(size / 2, size / 2);
    if !stable_cholesky(first.rb_mut()) {
        return false;
    }
    let mut solved = Block::copied(Factor::adjoint(below.rb()));
    solve_lower(solved.view_mut(), first.rb());
    copy(below, Factor::adjoint(&solved));
    sub_product(second.rb_mut(), Factor::adjoint(&solved), &solved);
    stable_cholesky(second)
}

/// The eigenvalues of a Hermitian block in ascending order, and its eigenvectors. Its lower triangle is read.
pub fn eigenpairs<T: Scalar>(a: MatRef<'_, T>) -> Result<(Vec<f64>, Block<T>)> {
    let (mut scaled, unit) = (Block::copied(a), binade(largest(a)));
    scale(scaled.view_mut(), 1.0 / unit);
    let found = T::eigenpairs(scaled.view()).filter(|(_, vectors)| largest(vectors.as_ref()).is_finite());
    let (values, vectors) =
        found.ok_or_else(|| Error::Singular("the eigenvalues of a block did not converge.".into()))?;
    Ok((values.iter().map(|value| value * unit).collect(), Block::copied(vectors.as_ref())))
}

/// Sets the entries above the diagonal to zero.
pub fn clear_upper<T: Scalar>(mut a: MatMut<'_, T>) {
    (1..a.ncols()).for_each(|j| (0..j.min(a.nrows())).for_each(|i| a[(i, j)] = T::ZERO));
}

/// A determinant as its sign or phase, and the logarithm of its modulus.
pub type Determinant<T> = (T, f64);

/// A⁻¹ and det A. For a singular A the inverse is huge or not finite.
#[inline(never)]
pub fn invert<T: Scalar>(a: MatRef<'_, T>) -> (Block<T>, Determinant<T>) {
    let (size, mut l, unit) = (a.nrows(), Block::copied(a), binade(largest(a)));
    scale(l.view_mut(), 1.0 / unit);
    let q = lq(l.view_mut(), size);
    let mut inverse = Block::copied(Factor::adjoint(&q.adjoint_rows(size)));
    solve_lower_from_right(inverse.view_mut(), l.view());
    scale(inverse.view_mut(), 1.0 / unit);
    let start = (if q.odd { -T::ONE } else { T::ONE }, size as f64 * unit.ln());
    let pivots = (0..size).map(|i| l.col(i)[i]);
    (inverse, pivots.fold(start, |(sign, log), x| (sign * x * (1.0 / x.modulus()), log + x.modulus().ln())))
}
