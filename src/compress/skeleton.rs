//! One node's step where there are entries, after Martinsson (SIAM J. Matrix Anal. Appl. 32, 2011).
//!
//! D is read instead of fitted, so a node needs few more columns than its rank. A leaf reads its diagonal block. A
//! parent reads the blocks between its children, at a few of their rows and columns: their skeletons. The bases stay
//! orthonormal, so that the misfits add up as they do without entries.

use serde::{Deserialize, Serialize};

use super::moments::{CHECK_COLUMNS, Moments};
use super::node::Side;
use crate::dense::{Block, Factor, copy, interpolate, product, pseudo_inverse, set_product, sub_product};
use crate::operator::Request;
use crate::symmetry::Symmetry;
use crate::{Factors, Scalar};

/// A skeleton has this share more rows than the rank. With none, interpolation multiplies what the nodes below have
/// dropped by about 50, and with these by about 8.
const SPARE_ROWS: f64 = 0.3;

/// The rows, or the columns, that stand in for all of a node's.
#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Skeleton<T: Scalar> {
    /// The user's indices.
    indices: Vec<usize>,
    /// The node's whole basis at those, and its pseudo-inverse.
    values: Block<T>,
    inverse: Block<T>,
}

impl<T: Scalar> Skeleton<T> {
    /// All of a leaf.
    pub fn of_leaf(indices: Vec<usize>) -> Self {
        Self { values: Block::identity(indices.len()), inverse: Block::identity(indices.len()), indices }
    }

    /// That of a parent which keeps all its rows.
    pub fn joined(left: &Self, right: &Self) -> Self {
        Self {
            indices: [&left.indices[..], &right.indices].concat(),
            values: Block::beside(left.values.view(), right.values.view()).clone(),
            inverse: Block::beside(left.inverse.view(), right.inverse.view()).clone(),
        }
    }

    /// That of a basis with these values at these indices: the rows that interpolate it, and those that they
    /// interpolate worst.
    pub fn of_basis(indices: &[usize], values: &Block<T>) -> Self {
        let (weights, mut rows) = interpolate(values.view(), |_| -1.0);
        let size = |row: usize| weights.view().row(row).iter().map(|weight| weight.squared()).sum::<f64>();
        let mut others: Vec<_> =
            (0..indices.len()).filter(|row| !rows.contains(row)).map(|row| (size(row), row)).collect();
        others.sort_by(|a, b| b.0.total_cmp(&a.0));
        rows.extend(others.iter().take((SPARE_ROWS * values.cols() as f64).ceil() as usize).map(|other| other.1));
        let values = Block::from_fn(rows.len(), values.cols(), |i, j| values.col(j)[rows[i]]);
        let inverse = pseudo_inverse(values.view()).clone();
        Self { indices: rows.iter().map(|&row| indices[row]).collect(), values, inverse }
    }

    /// That of a parent with this basis.
    pub fn of_parent(left: &Self, right: &Self, basis: Factor<'_, T>) -> Self {
        let values = product(&Block::beside(left.values.view(), right.values.view()), basis);
        Self::of_basis(&[&left.indices[..], &right.indices].concat(), &values)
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

/// Takes D Ω from Y, and D* Ψ from Z. What remains is a sample of the rest of the block row, or column.
pub(super) fn subtract_diagonal<T: Scalar>(sides: &mut [Side<T>], d: Factor<'_, T>) {
    for (side, d) in sides.iter_mut().zip([d, Factor::adjoint(d)]) {
        let (test, sample) = side.block.view_mut().split_at_row_mut(side.test_rows);
        sub_product(sample, d, faer::reborrow::IntoConst::into_const(test));
    }
}

/// The sides that the parent sees, from those without D. What the bases miss is added to `misfits`.
pub(super) fn project<T: Scalar>(sides: &[Side<T>], factors: &Factors<T>, misfits: &mut [Moments<T>]) -> Vec<Side<T>> {
    let adjoints = [Factor::adjoint(factors.u()), factors.vh()];
    let project = |(number, (side, misfits)): (usize, (&Side<T>, &mut Moments<T>))| {
        let ((test, sample), of_test, of_sample) = (side.parts(), adjoints[1 - number], adjoints[number]);
        let test_rows = of_test.view.nrows();
        let mut block = Block::zeros(test_rows + of_sample.view.nrows(), test.ncols());
        let (top, bottom) = block.view_mut().split_at_row_mut(test_rows);
        set_product(top, of_test, test);
        set_product(bottom, of_sample, sample);
        let mut misfit = Block::copied(sample.subcols(0, CHECK_COLUMNS));
        sub_product(misfit.view_mut(), Factor::adjoint(of_sample), block.view().get(test_rows.., ..CHECK_COLUMNS));
        misfits.add(&Moments::of(misfit.view(), misfit.view()));
        Side { block, test_rows }
    };
    sides.iter().zip(misfits).enumerate().map(project).collect()
}
