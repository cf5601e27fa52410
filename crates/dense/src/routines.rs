//! faer's dense routines, for code that only knows a [`Scalar`](crate::Scalar). Each runs on one thread.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::lu::partial_pivoting::factor::{lu_in_place, lu_in_place_scratch};
use faer::linalg::matmul::triangular::BlockStructure::{Rectangular, TriangularLower, UnitTriangularLower};
use faer::linalg::matmul::{matmul_with_conj, triangular};
use faer::linalg::triangular_solve;
use faer::traits::ComplexField;
use faer::{Accum, ColRef, Conj, Par, Side};

use crate::prelude::*;

/// The lower triangle of a view, whether that is conjugated, and whether its diagonal counts as ones.
type Lower<'a, T> = (MatRef<'a, T>, Conj, bool);

/// No other crate can name it, which seals `Scalar`.
pub trait Routines: Sized {
    /// The 2-norm, without overflow.
    fn column_norm(x: ColRef<'_, Self>) -> f64;

    /// C = `scale` · A B, or C plus that.
    fn matmul(c: MatMut<'_, Self>, accumulate: Accum, factors: [(MatRef<'_, Self>, Conj); 2], scale: Self);

    /// Overwrites the lower triangle of G with that of X X*.
    fn gram(g: MatMut<'_, Self>, x: MatRef<'_, Self>);

    /// Replaces the lower triangle of A = L L* by L. Returns whether A is positive definite.
    fn cholesky(a: MatMut<'_, Self>) -> bool;

    /// Replaces a block that is not wide by L and U, with partial pivoting. Returns the row that each row has come from.
    fn lu(a: MatMut<'_, Self>) -> Vec<usize>;

    /// X ← L⁻¹ X.
    fn substitute(l: Lower<'_, Self>, x: MatMut<'_, Self>);

    /// Y = L X.
    fn times_lower(y: MatMut<'_, Self>, l: Lower<'_, Self>, x: MatRef<'_, Self>);

    /// The eigenvalues in ascending order and the eigenvectors, from the lower triangle, if they converge.
    fn eigenpairs(a: MatRef<'_, Self>) -> Option<(Vec<f64>, Mat<Self>)>;
}

/// The two of faer's types that are ours.
pub trait Double: ComplexField<Real = f64> {}
impl Double for f64 {}
impl Double for faer::c64 {}

impl<T: Double> Routines for T {
    #[inline(never)]
    fn column_norm(x: ColRef<'_, T>) -> f64 {
        x.norm_l2()
    }

    #[inline(never)]
    fn matmul(c: MatMut<'_, T>, accumulate: Accum, [a, b]: [(MatRef<'_, T>, Conj); 2], scale: T) {
        matmul_with_conj(c, accumulate, a.0, a.1, b.0, b.1, scale, Par::Seq);
    }

    #[inline(never)]
    fn gram(g: MatMut<'_, T>, x: MatRef<'_, T>) {
        let (all, one) = (Rectangular, T::one_impl());
        triangular::matmul(g, TriangularLower, Accum::Replace, x, all, x.adjoint(), all, one, Par::Seq);
    }

    #[inline(never)]
    fn cholesky(a: MatMut<'_, T>) -> bool {
        let mut memory = MemBuffer::new(cholesky_in_place_scratch::<T>(a.nrows(), Par::Seq, Default::default()));
        cholesky_in_place(a, Default::default(), Par::Seq, MemStack::new(&mut memory), Default::default()).is_ok()
    }

    #[inline(never)]
    fn lu(a: MatMut<'_, T>) -> Vec<usize> {
        let (mut order, mut back) = (vec![0; a.nrows()], vec![0; a.nrows()]);
        let mut memory =
            MemBuffer::new(lu_in_place_scratch::<usize, T>(a.nrows(), a.ncols(), Par::Seq, Default::default()));
        lu_in_place(a, &mut order, &mut back, Par::Seq, MemStack::new(&mut memory), Default::default());
        order
    }

    #[inline(never)]
    fn substitute((l, conj, is_unit): Lower<'_, T>, x: MatMut<'_, T>) {
        match is_unit {
            true => triangular_solve::solve_unit_lower_triangular_in_place_with_conj(l, conj, x, Par::Seq),
            false => triangular_solve::solve_lower_triangular_in_place_with_conj(l, conj, x, Par::Seq),
        }
    }

    #[inline(never)]
    fn times_lower(y: MatMut<'_, T>, (l, conj, is_unit): Lower<'_, T>, x: MatRef<'_, T>) {
        let (all, half) = (Rectangular, if is_unit { UnitTriangularLower } else { TriangularLower });
        triangular::matmul_with_conj(y, all, Accum::Replace, l, half, conj, x, all, Conj::No, T::one_impl(), Par::Seq);
    }

    #[inline(never)]
    fn eigenpairs(a: MatRef<'_, T>) -> Option<(Vec<f64>, Mat<T>)> {
        let found = a.self_adjoint_eigen(Side::Lower).ok()?;
        Some((found.S().column_vector().iter().map(|value| T::real_part_impl(value)).collect(), found.U().to_owned()))
    }
}
