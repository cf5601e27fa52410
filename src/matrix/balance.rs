//! A matrix that was compressed as L A R, and stands for A.
//!
//! The scales go into the lowest nodes that store anything. Their bases are not made orthonormal again, since that would
//! mix the rounding of large rows into small ones.

use std::sync::Arc;

use super::compact::Blocks;
use super::{Factors, Hbs, Matrix};
use crate::operator::{Balance, Way};
use crate::prelude::*;

impl<T: Scalar> Hbs<T> {
    /// L A R for A, or the way back. It works in place, unless a clone shares the factors. Collective.
    pub fn rescaled(self, balance: &Balance, way: Way) -> Self {
        let (partition, symmetry, mut nodes) = (&self.partition, self.symmetry, Arc::unwrap_or_clone(self.nodes));
        // A node hands up the factors for the rows and the columns that its parent has from it.
        partition.up(&mut nodes, |node, factors: &mut Factors<T>, children: Option<[[Vec<f64>; 2]; 2]>| {
            let scales = [0, 1].map(|side| match &children {
                Some([left, right]) => [&left[side][..], &right[side][..]].concat(),
                None => balance.0[side][partition.local(node)].iter().map(|&scale| way.factor(scale)).collect(),
            });
            if factors.is_identity() {
                return scales;
            } else if scales.iter().flatten().any(|&scale| scale != 1.0) {
                let mut blocks = Blocks::of(factors, symmetry);
                let by_rows = |column: &mut [T], scales: &[f64], by: f64| {
                    column.iter_mut().zip(scales).for_each(|(entry, &scale)| *entry = *entry * scale * by);
                };
                for (basis, scales) in blocks.bases.iter_mut().zip(&scales) {
                    (0..basis.cols()).for_each(|j| by_rows(basis.col_mut(j), scales, 1.0));
                }
                scales[1].iter().enumerate().for_each(|(j, &by)| by_rows(blocks.d.col_mut(j), &scales[0], by));
                *factors = blocks.into_factors(symmetry);
            }
            [factors.shape.row_rank, factors.shape.col_rank].map(|rank| vec![1.0; rank])
        });
        Self::new(partition, symmetry, nodes)
    }

    /// [`Hbs::compacted`], with bases that are orthonormal in the balanced unknowns. Collective.
    pub fn compacted_in(self, balance: Option<&Balance>) -> Result<Self> {
        let Some(balance) = balance else { return self.compacted(None) };
        Ok(self.rescaled(balance, Way::There).compacted(None)?.rescaled(balance, Way::Back))
    }
}

impl<T: Scalar> Matrix<T> {
    /// For a new matrix of L A R, with its balance in the order of the tree, if it has one: the same as one of A. Collective.
    pub(crate) fn unbalanced(mut self, balance: Option<Balance>) -> Self {
        let Some(balance) = balance else { return self };
        self.form = self.form.unbalanced(&balance);
        self.with_balance(Some(balance))
    }

    /// For a matrix of A whose accuracy is that of L A R.
    pub(crate) fn with_balance(mut self, balance: Option<Balance>) -> Self {
        (self.report.balanced, self.norms) = (balance.is_some(), Arc::default());
        Self { balance, ..self }
    }
}
