//! The dense factorization, for a matrix that is too small or has too high ranks for any other. Process 0 holds it.

use std::sync::Arc;

use crate::matrix::{Extent, Factored, Figures, Form, Representation, Root, Solving};
use crate::operator::{Balance, InOrder, Use, Way};
use crate::prelude::*;

pub(crate) enum Triangles<T> {
    /// C in the lower triangle, with A = C C*.
    Definite(Block<T>),
    /// Of L A R, if there is a balance.
    Pivoted(Lu<T>, Option<Balance>),
}

/// Its tree is one leaf, so the blocks of the other processes are empty.
pub(crate) struct Whole<T> {
    partition: Partition,
    symmetry: Symmetry,
    pub triangles: Triangles<T>,
    determinant: Determinant<T>,
}

impl<T: Scalar> Whole<T> {
    /// Collective.
    pub fn new(partition: &Partition, symmetry: Symmetry, triangles: Triangles<T>) -> Self {
        let ((sign, log), scales) = match &triangles {
            Triangles::Definite(root) => ((T::ONE, 2.0 * diagonal_product(root.view()).1), None),
            Triangles::Pivoted(lu, balance) => (lu.determinant(), balance.as_ref()),
        };
        let log = log - scales.map_or(0.0, |balance| balance.log_determinant(partition));
        let sign = if symmetry == Symmetry::Hermitian { T::ONE * sign.to_c64().re.signum() } else { sign };
        Self { partition: partition.clone(), symmetry, triangles, determinant: partition.comm.on_first(|| (sign, log)) }
    }

    /// y = A x or A* x, or the solution for either.
    fn apply(&self, mode: Mode, action: Use, x: MatRef<'_, T>, y: MatMut<'_, T>) {
        let Triangles::Pivoted(lu, balance) = &self.triangles else { return self.halves([action; 2], x, y) };
        let how = if action == Use::Solve { (mode.flipped(), Way::There) } else { (mode, Way::Back) };
        Balance::if_any(balance.as_ref(), how, x, y, |x, mut y| {
            copy(y.rb_mut(), x);
            self.partition.comm.on_threads(|| lu.apply(mode, action == Use::Solve, y));
        });
    }

    /// As a [`Root`].
    fn halves(&self, [up, down]: [Use; 2], x: MatRef<'_, T>, mut y: MatMut<'_, T>) {
        let Triangles::Definite(root) = &self.triangles else { unreachable!("only a Cholesky factor has halves") };
        copy(y.rb_mut(), x);
        for (action, is_adjoint) in [(up, up == Use::Product), (down, down == Use::Solve)] {
            let triangle = Triangle::lower(root).in_mode(Mode::adjoint_if(is_adjoint));
            let apply = || triangle.apply(action == Use::Solve, y.rb_mut());
            (action != Use::Nothing).then(|| self.partition.comm.on_threads(apply));
        }
    }
}

impl<T: Scalar> InOrder<T> for Whole<T> {
    fn partition(&self) -> &Partition {
        &self.partition
    }

    fn symmetry(&self) -> Symmetry {
        self.symmetry
    }

    fn multiply_in_order(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) {
        self.apply(mode, Use::Product, x, y);
    }
}

impl<T: Scalar> Representation<T> for Whole<T> {
    fn extent(&self) -> Extent {
        Extent { scalars: self.partition.tree().size().pow(2), max_rank: 0 }
    }

    fn to_complex(&self) -> Form<c64> {
        let triangles = match &self.triangles {
            Triangles::Definite(root) => Triangles::Definite(root.to_complex()),
            Triangles::Pivoted(Lu { factors, order }, balance) => {
                Triangles::Pivoted(Lu { factors: factors.to_complex(), order: order.clone() }, balance.clone())
            }
        };
        Arc::new(Whole::new(&self.partition, self.symmetry, triangles))
    }

    fn factors(self: Arc<Self>) -> Option<Factored<T>> {
        Some(self)
    }
}

impl<T: Scalar> Solving<T> for Whole<T> {
    fn figures(&self) -> Figures<T> {
        Figures { method: "dense", own_shift: T::ZERO, unit: 1.0, determinant: self.determinant }
    }

    fn solve(&self, mode: Mode, b: MatRef<'_, T>, mut x: MatMut<'_, T>) -> bool {
        self.apply(mode, Use::Solve, b, x.rb_mut());
        largest(x.rb()).is_finite()
    }

    fn root(self: Arc<Self>) -> Result<Option<Root<T>>> {
        match self.triangles {
            Triangles::Definite(_) => Ok(Some(Arc::new(move |uses, x, y| self.halves(uses, x, y)))),
            Triangles::Pivoted(..) => Err(Error::Singular(
                "the matrix is not Hermitian and positive definite, as a Cholesky factor needs. If it is Hermitian, add a shift."
                    .into(),
            )),
        }
    }
}
