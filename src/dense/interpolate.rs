//! The interpolative decomposition, and the pseudo-inverse that fits from the rows that it picks.

use faer::MatRef;

use super::{Block, Factor, PivotedLq, lq, solve_lower_adjoint, solve_lower_from_right};
use crate::Scalar;

/// The matrix that interpolates `block` from some of its rows, and those rows. `allowed` gets the norm of the largest
/// row, and says how much of a row may be lost.
pub(crate) fn interpolate<T: Scalar>(block: MatRef<'_, T>, allowed: impl Fn(f64) -> f64) -> (Block<T>, Vec<usize>) {
    let mut lq = PivotedLq::new(block);
    let allowed = allowed(lq.largest_row());
    while lq.rank() < block.nrows().min(block.ncols()) && lq.largest_row() > allowed {
        lq.step();
    }
    let (lower, pivots) = (lq.lower(), lq.pivots());
    let (mut basis, rank) = (Block::copied(lower), pivots.len());
    solve_lower_from_right(basis.view_mut(), Block::from_fn(rank, rank, |i, j| lower[(pivots[i], j)]).view());
    (basis, pivots.to_vec())
}

/// A† for independent columns of a size near 1.
pub(crate) fn pseudo_inverse<T: Scalar>(a: MatRef<'_, T>) -> Block<T> {
    let (mut l, rank) = (Block::copied(Factor::adjoint(a)), a.ncols());
    let mut inverse = lq(l.view_mut(), rank).adjoint_rows(rank);
    solve_lower_adjoint(inverse.view_mut(), l.view().subcols(0, rank));
    inverse
}
