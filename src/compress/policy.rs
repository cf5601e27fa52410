//! How a node chooses its bases: with the paper's fixed rank, or by thresholds.

use super::moments::CHECK_COLUMNS;
use super::node::{Rotated, Side, orthonormal_rows};
use super::thresholds::{Lore, Thresholds};
use crate::dense::{Block, PivotedLq};
use crate::{Node, Result, Scalar};

/// Columns of the nullified sample beyond the rank. The check columns catch the rare node that so few deceive.
pub(super) const SPARE: usize = 6;

pub(super) enum Policy {
    /// The paper's: the same rank at every node.
    Rank(usize),
    Tolerance(Thresholds),
}

pub(super) enum Choice<T> {
    /// Each side rotated, and U* and V*.
    Bases(Vec<Rotated<T>>, Vec<Block<T>>),
    /// Nothing is worth compressing.
    Identity,
    /// The node needs about this many columns in all.
    Unresolved(usize),
}

impl Policy {
    pub(super) fn first_fitted(&self) -> usize {
        if matches!(self, Self::Rank(_)) { 0 } else { CHECK_COLUMNS }
    }

    pub(super) fn choose<T: Scalar>(&self, node: &Node, sides: &[Side<T>], lore: &mut Lore) -> Result<Choice<T>> {
        let rows = sides[0].test_rows.max(sides[0].sample_rows());
        match self {
            Self::Tolerance(thresholds) if thresholds.cap.is_none() && fitted(sides) < least_columns(rows) => {
                let rank = if node.is_root() { 0 } else { lore.rank + SPARE };
                Ok(Choice::Unresolved((CHECK_COLUMNS + least_columns(rows).max(rows + rank)).max(lore.foresee(node))))
            }
            _ if node.is_root() => self.root(sides),
            Self::Rank(rank) if rows <= *rank => Ok(Choice::Identity),
            Self::Rank(rank) => of_rank(sides, *rank),
            Self::Tolerance(thresholds) => thresholds.choose(node, sides, lore),
        }
    }
}

fn fitted<T: Scalar>(sides: &[Side<T>]) -> usize {
    sides[0].block.cols() - CHECK_COLUMNS
}

/// With a third more columns than rows, a Gaussian block has a condition number near 14.
pub(super) fn least_columns(rows: usize) -> usize {
    rows + (rows / 3).max(SPARE)
}

fn of_rank<T: Scalar>(sides: &[Side<T>], rank: usize) -> Result<Choice<T>> {
    let rotated: Vec<_> = sides.iter().map(|side| Rotated::new(side, 0..side.block.cols())).collect::<Result<_>>()?;
    let basis = |side: &Rotated<T>| {
        if side.nullified().ncols() == rank {
            return orthonormal_rows(side.nullified());
        }
        // Columns beyond the paper's minimum go into a better basis.
        let mut pivoted = PivotedLq::new(side.nullified());
        (0..rank).for_each(|_| pivoted.step());
        orthonormal_rows(pivoted.lower())
    };
    let bases = rotated.iter().map(basis).collect();
    Ok(Choice::Bases(rotated, bases))
}
