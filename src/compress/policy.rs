//! How a node chooses its bases: with the paper's fixed rank, or by thresholds.

use hbs_base::workers::share;

use super::node::{Choice, Rotated, Side};
use super::thresholds::{Levels, Thresholds};
use crate::prelude::*;
use crate::verify::CHECK_COLUMNS;

/// A parent of so few rows leaves them to its own parent, if that has columns to spare: its fit would take as long
/// as one of twice the rows. Truncating the result finds its rank.
const FEW_ROWS: usize = 12;

#[derive(Clone, Copy)]
pub(super) enum Policy<'a> {
    /// The paper's: the same rank at every node.
    Rank(usize),
    /// With the standard deviation of each side's test matrix.
    Tolerance(Thresholds, &'a [f64]),
}

impl Policy<'_> {
    pub fn choose<T: Scalar>(self, node: &Node, sides: &[Side<T>], levels: &mut Levels) -> Result<Choice<T>> {
        let rows = sides[0].test_rows.max(sides[0].sample_rows());
        let rotated = |first: usize| -> Result<Vec<_>> {
            let rotate = |side: &Side<T>| Rotated::new(side, first..side.block.cols());
            share(sides[0].is_large(), sides.iter().collect(), rotate).into_iter().collect()
        };
        // The root has no bases: D = Y Ω†.
        let no_bases = || sides.iter().map(|side| Block::zeros(0, side.sample_rows())).collect();
        Ok(match self {
            Self::Rank(_) if node.is_root() => Choice::Bases(rotated(0)?, no_bases()),
            Self::Rank(rank) if rows <= rank => Choice::Identity,
            Self::Rank(rank) => {
                let rotated = rotated(0)?;
                let bases = share(sides[0].is_large(), rotated.iter().collect(), |side| basis_of_rank(side, rank));
                Choice::Bases(rotated, bases)
            }
            Self::Tolerance(..) if node.is_root() => Choice::Bases(rotated(CHECK_COLUMNS)?, no_bases()),
            Self::Tolerance(..) if !node.is_leaf() && rows <= FEW_ROWS.min(sides[0].block.cols() / 8) => {
                Choice::Identity
            }
            Self::Tolerance(thresholds, spread) => thresholds.choose(node, rotated(CHECK_COLUMNS)?, spread, levels),
        })
    }
}

fn basis_of_rank<T: Scalar>(side: &Rotated<T>, rank: usize) -> Block<T> {
    if side.nullified().ncols() == rank {
        return orthonormal_rows(side.nullified());
    }
    // Columns beyond the paper's minimum go into a better basis.
    let mut pivoted = PivotedLq::new(side.nullified());
    while pivoted.rank() < rank {
        pivoted.advance(rank - pivoted.rank());
    }
    orthonormal_rows(pivoted.lower())
}
