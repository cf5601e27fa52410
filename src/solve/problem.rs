//! What an iteration sees of its system: products and solves in the order of the tree, with scales and a null space.
//!
//! Residuals are times L, so that the equations count alike in any units. Solutions are as the caller has them.

use super::Factorization;
use super::cycle::norms;
use super::nullspace::{Basis, Border, Vectors};
use crate::operator::{ROUGH_STEPS, Way};
use crate::prelude::*;

/// All methods but the plain ones are collective.
pub(super) struct Problem<'a, T: Scalar, S> {
    pub factorization: &'a Factorization<T>,
    pub mode: Mode,
    pub border: Border<S>,
    /// L W.
    pub outside: Basis<S>,
}

impl<'a, T: Scalar, S: Scalar> Problem<'a, T, S> {
    pub fn new(factorization: &'a Factorization<T>, mode: Mode) -> Self {
        Self { factorization, mode, border: Border::none(), outside: Basis(Vec::new()) }
    }

    pub fn partition(&self) -> &'a Partition {
        &self.factorization.matrix.frame.partition
    }

    /// By L for the equations of this mode, and so by R for those of the other.
    pub fn scaled(&self, mode: Mode, way: Way, mut vectors: Vectors<S>) -> Vectors<S> {
        for (balance, vector) in self.factorization.balance.iter().cycle().zip(&mut vectors) {
            let rows = vector.len();
            balance.scale(mode, way, MatMut::from_column_major_slice_mut(vector, rows, 1));
        }
        vectors
    }

    /// The norms of solutions in the balanced unknowns.
    pub fn sizes(&self, solutions: &[Vec<S>]) -> Vec<f64> {
        match self.factorization.balance {
            Some(_) => norms(self.partition(), &self.scaled(self.mode.flipped(), Way::Back, solutions.to_vec())),
            None => norms(self.partition(), solutions),
        }
    }

    /// A product or a solve of our own. A real one takes real and imaginary parts apart.
    fn in_parts(&self, vectors: &[Vec<S>], work: &dyn Fn(MatRef<'_, T>, MatMut<'_, T>)) -> Vectors<S> {
        let (rows, parts) = (self.partition().rows.len(), S::FLOATS / T::FLOATS);
        let part = |x: c64, j: usize| if j.is_multiple_of(parts) { T::from_c64(x) } else { T::ONE * x.im };
        let b = Block::from_fn(rows, parts * vectors.len(), |i, j| part(vectors[j / parts][i].to_c64(), j));
        let mut x = Block::tall(rows, b.cols());
        work(b.view(), x.view_mut());
        let entry = |i: usize, j: usize| match parts {
            1 => S::from_c64(x.col(j)[i].to_c64()),
            _ => S::from_parts(x.col(2 * j)[i].to_c64().re, x.col(2 * j + 1)[i].to_c64().re),
        };
        (0..vectors.len()).map(|j| (0..rows).map(|i| entry(i, j)).collect()).collect()
    }

    /// The products with the compressed matrix, without the shift or the scales.
    pub fn compressed(&self, vectors: &[Vec<S>]) -> Vectors<S> {
        self.in_parts(vectors, &|x, y| self.factorization.matrix.form.multiply_in_order(self.mode, x, y))
    }

    fn solver(&self, mode: Mode) -> impl Fn(Vectors<S>) -> Vectors<S> {
        move |b| self.in_parts(&b, &|b, x| _ = self.factorization.solve_in_order(mode, b, x))
    }

    /// The corrections that the factorization gives for these residuals.
    pub fn precondition(&self, residuals: Vectors<S>) -> Vectors<S> {
        self.border.solve(self.partition(), self.scaled(self.mode, Way::Back, residuals), &self.solver(self.mode))
    }

    /// A solve with the adjoint leaves little of a null vector but one of the adjoint's.
    pub fn set_nullspace(&mut self, right: Basis<S>) {
        let partition = self.partition();
        let left = match self.factorization.is_hermitian() {
            true => right.clone(),
            false => Basis::new(partition, &self.solver(self.mode.flipped())(right.0.clone())),
        };
        self.outside = Basis::new(partition, &self.scaled(self.mode, Way::There, left.0.clone()));
        let border = Border::new(partition, right, left, &self.solver(self.mode));
        self.border = border;
    }

    /// The share of each right-hand side that lies along W.
    pub fn shares(&self, b: Vectors<S>) -> Vec<f64> {
        let (partition, mut inside) = (self.partition(), b.clone());
        self.border.left.remove_from(partition, &mut inside);
        inside.iter_mut().zip(&b).for_each(|(inside, b)| super::cycle::add(inside, -S::ONE, b));
        norms(partition, &inside).into_iter().zip(norms(partition, &b)).map(|(part, all)| ratio(part, all)).collect()
    }

    /// That of the balanced inverse away from the null space, from below.
    pub fn inverse_norm(&self) -> f64 {
        let (partition, Border { right, left, .. }, other) = (self.partition(), &self.border, self.mode.flipped());
        let adjoint = Border::new(partition, left.clone(), right.clone(), &self.solver(other));
        let mut vector = vec![vec![S::ZERO; partition.rows.len()]];
        fill_gaussian(&mut vector[0], Stream::power_iteration(), partition.rows.start);
        let mut norm = norms(partition, &vector)[0];
        for (mode, border) in [(self.mode, &self.border), (other, &adjoint)].into_iter().cycle().take(2 * ROUGH_STEPS) {
            vector[0].iter_mut().for_each(|x| *x = *x * ratio(1.0, norm));
            let solved = border.solve(partition, self.scaled(mode, Way::Back, vector), &self.solver(mode));
            vector = self.scaled(mode.flipped(), Way::Back, solved);
            let unit = self.factorization.size();
            vector[0].iter_mut().for_each(|x| *x = *x * unit);
            norm = norms(partition, &vector)[0];
        }
        ratio(norm, self.factorization.size())
    }
}
