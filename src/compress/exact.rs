//! The whole matrix from N forward products, for when a sketch would take as many.
//!
//! The columns of Ω that are there count among them: the others are an orthonormal basis of their complement.

use faer::MatRef;

use super::moments::{CHECK_COLUMNS, Moments};
use crate::comm::{Partition, Route};
use crate::dense::{Block, Factor, copy, frobenius, lq, product, solve_lower};
use crate::random::{Stream, fill_gaussian};
use crate::sketch::Source;
use crate::symmetry::Symmetry;
use crate::{Factors, Layout, Result, Scalar};

/// The most columns of Ω that are used, as a share of N. Its condition number is then below 40.
pub(super) const DENSE_SHARE: f64 = 0.9;

/// All blocks lie on process 0, and are empty elsewhere.
pub(crate) struct Exact<T> {
    partition: Partition,
    to_first: Route,
    /// Q* for a unitary Q, and the columns of A Q so far.
    basis: Block<T>,
    image: Block<T>,
    known: usize,
    /// How much the columns of Ω multiply an error in their products.
    pub condition: f64,
}

/// A dense matrix as the factors of the tree, and how far it was from its symmetry.
pub(super) struct Whole<T> {
    pub nodes: Vec<Factors<T>>,
    /// The Frobenius norms of A and of A less its mirror image, and an estimate of the latter's 2-norm.
    pub norms: [f64; 3],
}

impl<T: Scalar> Exact<T> {
    /// The columns of a sketch that count towards N.
    pub fn usable(size: usize, columns: usize) -> usize {
        columns.min((DENSE_SHARE * size as f64) as usize)
    }

    /// The memory of process 0, with that of the truncation.
    pub fn bytes(size: usize) -> f64 {
        5.0 * (size as f64).powi(2) * size_of::<T>() as f64
    }

    /// Collective.
    pub fn new(partition: &Partition, source: &dyn Source<T>) -> Result<Self> {
        let (comm, size) = (&partition.comm, partition.tree().size());
        let on_first = Layout::contiguous(comm, if comm.process() == 0 { size } else { 0 });
        let to_first = Route::new(&partition.layout(), &on_first)?;
        let known = Self::usable(size, source.columns());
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
        Ok(Self {
            partition: partition.clone(),
            to_first,
            basis,
            image,
            known,
            condition: (1.0 + aspect) / (1.0 - aspect),
        })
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

    /// Every node hands its rows on, and the root's D is the matrix. Collective.
    pub(super) fn finish(self, symmetry: Symmetry) -> Whole<T> {
        let mut nodes: Vec<_> = self.partition.nodes().map(|node| Factors::identity(node.len, node.len)).collect();
        let norms = self.partition.comm.on_first(|| {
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
        Whole { nodes, norms }
    }
}
