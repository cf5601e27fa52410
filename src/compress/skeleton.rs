//! One node's step where there are entries, after Martinsson (SIAM J. Matrix Anal. Appl. 32, 2011).
//!
//! D is read instead of fitted, so a node needs few more columns than its rank. A leaf reads its diagonal block. A
//! parent reads the blocks between its children, at a few of their rows and columns: their skeletons. The bases stay
//! orthonormal, so that the misfits add up as they do without entries.

use super::node::{Side, project};
use crate::Factors;
use crate::operator::Request;
use crate::prelude::*;
use crate::verify::{CHECK_COLUMNS, Moments};

/// A thinned skeleton has this share more rows than the rank. With none, a fit from it multiplies what the nodes below
/// have dropped by about 50, and those errors compound on the way up.
const SPARE_ROWS: f64 = 0.6;
/// A skeleton that is within this factor of that size stays as it is.
const WORTH_THINNING: f64 = 1.15;

/// The rows, or the columns, that stand in for all of a node's.
#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Skeleton<T: Scalar> {
    /// The user's indices.
    indices: Vec<usize>,
    /// The node's whole basis at those, and the matrix that fits its coefficients from values there.
    values: Block<T>,
    inverse: Block<T>,
}

impl<T: Scalar> Skeleton<T> {
    pub fn of_leaf(indices: Vec<usize>, basis: &Block<T>) -> Self {
        let len = indices.len();
        Self { indices, values: basis.clone(), inverse: Block::kept(Factor::adjoint(basis)) }.thinned(len)
    }

    /// It has enough rows for the children's bases, so that what the parent itself drops does not disturb the fit.
    pub fn of_parent(node: &Node, children: [&Self; 2], basis: &Block<T>) -> Self {
        let [left, right] = [0, 1].map(|child| children[child].clone().thinned(node.children()[child].len));
        let values = Block::beside(left.values.view(), right.values.view());
        let inverse = Block::beside(left.inverse.view(), right.inverse.view());
        let [values, inverse] = match basis.rows() == basis.cols() {
            true => [values, inverse],
            false => [product(&values, basis), product(Factor::adjoint(basis), &inverse)],
        };
        Self { indices: [left.indices, right.indices].concat(), values: values.clone(), inverse: inverse.clone() }
    }

    /// With only the rows that the basis needs, for a node of `len` unknowns.
    fn thinned(self, len: usize) -> Self {
        let rank = self.values.cols();
        let spare = (SPARE_ROWS * rank as f64).ceil() as usize;
        if self.indices.len() as f64 <= WORTH_THINNING * (rank + spare) as f64 {
            return self;
        }
        let rows = rows_to_fit(self.values.view(), spare);
        let values = Block::from_fn(rows.len(), rank, |i, j| self.values.col(j)[rows[i]]);
        // The rows crowd where the basis is large, so each stands for fewer others there (Cohen and Migliorati, 2017).
        let size = |row: usize| values.view().row(row).iter().map(|value| value.squared()).sum::<f64>();
        let weights: Vec<f64> =
            (0..rows.len()).map(|row| (size(row) + rank as f64 / len as f64).sqrt().recip()).collect();
        let inverse = pseudo_inverse(Block::from_fn(rows.len(), rank, |i, j| values.col(j)[i] * weights[i]).view());
        let inverse = Block::from_fn(rank, rows.len(), |i, j| inverse.col(j)[i] * weights[j]);
        Self { indices: rows.iter().map(|&row| self.indices[row]).collect(), values, inverse }
    }
}

/// The entries that a parent needs, from each side's skeleton of its two children.
pub(super) fn requests<T: Scalar>(children: [&[Skeleton<T>]; 2]) -> impl Iterator<Item = Request<T>> {
    let last = children[0].len() - 1;
    (0..=last).map(move |row| Request::new(children[row][0].indices.clone(), children[1 - row][last].indices.clone()))
}

/// A parent's D, from the answers to its [`requests`].
pub(super) fn coupling<T: Scalar>(children: [&[Skeleton<T>]; 2], read: &[Request<T>], symmetry: Symmetry) -> Block<T> {
    let last = read.len() - 1;
    let fitted = |row: usize| {
        let (rows, cols) = (&children[row][0].inverse, &children[1 - row][last].inverse);
        product(&product(rows, &read[row].block), symmetry.mirror(cols))
    };
    let upper = fitted(0);
    let lower = if last == 0 { Block::copied(symmetry.mirror(&upper)) } else { fitted(1) };
    let mut d = Block::cleared(upper.rows() + lower.rows(), lower.cols() + upper.cols());
    let (_, right, left, _) = d.view_mut().split_at_mut(upper.rows(), lower.cols());
    copy(right, &upper);
    copy(left, &lower);
    d
}

/// The sides that the parent sees, from those without D. What the bases miss is added to `misfits`.
pub(super) fn reduced<T: Scalar>(sides: &[Side<T>], factors: &Factors<T>, misfits: &mut [Moments<T>]) -> Vec<Side<T>> {
    let (reduced, bases) = (project(sides, factors), [factors.u().into(), Factor::adjoint(factors.vh())]);
    for ((side, reduced), (basis, misfits)) in sides.iter().zip(&reduced).zip(bases.into_iter().zip(misfits)) {
        let mut misfit = Block::copied(side.parts().1.subcols(0, CHECK_COLUMNS));
        sub_product(misfit.view_mut(), basis, reduced.parts().1.subcols(0, CHECK_COLUMNS));
        misfits.add(&Moments::of(misfit.view(), misfit.view()));
    }
    // A whole level of them waits for its parents.
    reduced.iter().map(Side::kept).collect()
}
