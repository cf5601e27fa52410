//! The whole matrix from N forward products, for when a sketch would take as many.
//!
//! The columns of Ω that are there count among them: the others are an orthonormal basis of their complement.

use std::sync::Arc;

use super::advice::Outcome;
use super::method::overflow;
use super::plan::Plan;
use super::search::{Ending, usable_columns};
use super::survey::{Findings, check_adjoint};
use crate::accuracy::{Accuracy, Residual, SAFETY};
use crate::matrix::{Form, Hbs};
use crate::operator::InOrder;
use crate::prelude::*;
use crate::sketch::Source;
use crate::verify::{CHECK_COLUMNS, Moments};
use crate::{Factors, Shortfall};

/// All blocks lie on process 0, and are empty elsewhere.
pub(crate) struct Exact<T> {
    partition: Partition,
    to_first: Route,
    /// Q* for a unitary Q, and the columns of A Q so far.
    basis: Block<T>,
    image: Block<T>,
    known: usize,
    /// How much the columns of Ω multiply an error in their products.
    condition: f64,
}

impl<T: Scalar> Exact<T> {
    /// The memory of process 0, with that of the truncation.
    pub fn bytes(size: usize) -> f64 {
        5.0 * (size as f64).powi(2) * size_of::<T>() as f64
    }

    /// Collective.
    pub fn new(partition: &Partition, source: &dyn Source<T>) -> Result<Self> {
        let (comm, size) = (&partition.comm, partition.tree().size());
        let on_first = Layout::on_one(comm, 0, size);
        let to_first = Route::new(&partition.layout(), &on_first)?;
        let known = usable_columns(size, source.columns());
        let own = comm.agree(source.leaf(0, 0..partition.rows.len(), 0..known))?;
        let [mut omega, mut y] = <[MatRef<'_, T>; 2]>::from(own.view().split_at_row(partition.rows.len()))
            .map(|part| Block::copied(Factor::adjoint(&to_first.forward(part))));
        let (mut basis, mut image) = (Block::zeros(size, 0), Block::zeros(on_first.rows(), size));
        if comm.process() == 0 {
            // Ω* = [L 0] Q*, so that A Q begins with Y L⁻*.
            basis = lq(omega.view_mut(), known).adjoint_rows(size);
            solve_lower(y.view_mut(), omega.view().subcols(0, known));
            copy(image.view_mut().subcols_mut(0, known), Factor::adjoint(&y));
        }
        let aspect = (known as f64 / size as f64).sqrt();
        let condition = (1.0 + aspect) / (1.0 - aspect);
        Ok(Self { partition: partition.clone(), to_first, basis, image, known, condition })
    }

    /// The products that are still missing.
    pub fn wanted(&self) -> usize {
        self.image.cols() - self.known
    }

    /// The next vectors to multiply, in the order of the tree. Collective.
    pub fn vectors(&self, width: usize) -> Block<T> {
        let mut vectors = Block::tall(self.partition.rows.len(), width);
        let columns = Block::copied(Factor::adjoint(self.basis.view().subrows(self.known, width)));
        self.to_first.backward(columns.view(), vectors.view_mut());
        vectors
    }

    /// Takes their products. Collective.
    pub fn take(&mut self, products: MatRef<'_, T>) {
        copy(self.image.view_mut().subcols_mut(self.known, products.ncols()), &self.to_first.forward(products));
        self.known += products.ncols();
    }

    /// Every node hands its rows on, and the root's D is the matrix. It ends the search, which may have its findings.
    /// Collective.
    pub(super) fn finish(
        self,
        plan: &Plan,
        findings: Option<&Findings>,
        outcome: &mut Outcome,
    ) -> Result<(Form<T>, Accuracy)> {
        let symmetry = plan.symmetry;
        let mut nodes: Vec<_> = self.partition.nodes().map(|node| Factors::identity(node.len, node.len)).collect();
        // The Frobenius norms of A and of A less its mirror image, and an estimate of the latter's 2-norm.
        let [frobenius, asymmetry, skew] = self.partition.comm.on_first(|| {
            let mut a = product(&self.image, &self.basis);
            let (size, mut skew) = (a.rows(), Block::copied(&a));
            symmetry.impose(&mut a);
            (0..size).for_each(|j| skew.col_mut(j).iter_mut().zip(a.col(j)).for_each(|(x, &y)| *x -= y));
            let mut test = Block::zeros(size, CHECK_COLUMNS);
            (0..CHECK_COLUMNS).for_each(|j| fill_gaussian(test.col_mut(j), Stream::test(0, 0, j), 0));
            let (sample, none) = (product(&skew, &test), Block::zeros(size, 0));
            nodes[0] = Factors::from_parts(symmetry, (&none).into(), Factor::adjoint(&none), a.view());
            let estimate = Moments::of(sample.view(), sample.view()).schatten(CHECK_COLUMNS);
            [frobenius(a.view()), 2.0 * frobenius(skew.view()), estimate]
        });
        if !frobenius.is_finite() {
            return Err(overflow());
        }
        let (matrix, is_general) = (Hbs::new(&self.partition, symmetry, nodes), symmetry == Symmetry::General);
        let (norm, mismatch) =
            (matrix.norm(), findings.filter(|_| is_general).map_or(asymmetry, |findings| findings.mismatch));
        check_adjoint([mismatch, frobenius, norm], plan)?;
        // Noise of the Frobenius norm F has a 2-norm near 2 F / √N.
        let noise = if is_general { mismatch / (matrix.size() as f64).sqrt() } else { skew };
        let estimate = noise.max(2.0 * f64::EPSILON * self.condition * norm);
        let bound = Some(SAFETY * estimate)
            .filter(|&bound| bound <= plan.tolerance().unwrap_or(0.0) * norm)
            .ok_or(Shortfall::Noise);
        outcome.ending = Some(Ending { norm, estimate, bound, columns_needed: None });
        outcome.mismatch = ratio(mismatch, frobenius);
        let residual = Residual(ratio(asymmetry / 2.0, frobenius));
        Ok((Arc::new(matrix), Accuracy { residual, ..Accuracy::default() }))
    }
}
