//! How a node chooses its ranks.

use serde::{Deserialize, Serialize};

use super::moments::CHECK_COLUMNS;
use super::node::{Rotated, Side, orthonormal_rows};
use crate::dense::{Block, PivotedLq};
use crate::{Node, Result, Scalar};

/// Columns of the nullified sample beyond the rank. The check columns catch the rare node that so few deceive.
pub(super) const SPARE: usize = 6;
/// What a node truncates reaches its parent as noise, so each level upward may truncate this much more.
const LOOSENING: f64 = 1.4;
/// A remainder within this multiple of the noise is noise: interpolating from the pivot rows amplifies it.
const NOISE_MARGIN: f64 = 3.0;
/// A node that would keep more than this share of its rows leaves the work to its parent, and stores nothing.
const WORTHWHILE: f64 = 0.8;

/// A node with this many unknowns for each of its rows costs next to nothing, since there are few like it.
/// It uses all columns, and is done again in each round: spare columns make its basis and its D more accurate.
const RARE: usize = 32;
/// The nodes down to this level decide how many products are needed, and are treated likewise.
const TOP_LEVELS: u32 = 3;

pub(super) enum Policy {
    /// The paper's: the same rank at every node.
    Rank(usize),
    Tolerance(Thresholds),
}

#[derive(Clone)]
pub(super) struct Thresholds {
    /// The Frobenius norm that a child of the root may truncate.
    pub top: f64,
    /// The standard deviation of each side's test matrix.
    pub spread: Vec<f64>,
    /// With no more columns to come, the rank that leaves every parent enough.
    pub cap: Option<usize>,
}

/// What a node learns from its children, and tells its parent.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Lore {
    /// The noise in one entry of a sample, for test matrices of variance 1.
    pub noise: f64,
    /// The larger rank of the node, which its parent's is likely to be near.
    pub rank: usize,
    /// The same of its children.
    pub rank_below: usize,
    /// The unknowns under nodes whose singular values do not decay, and the largest noise that would explain that.
    pub flat_rows: usize,
    pub plateau: f64,
    /// Whether the node is to be done again when more columns come.
    pub provisional: bool,
}

impl Lore {
    /// The columns that the node's parent or grandparent will need if ranks go on growing as they did
    /// below it. Asking for them now saves rounds. Near the root ranks level off, so nothing is assumed there.
    fn foresee(&self, node: &Node) -> usize {
        /// Ranks on a surface grow by √2 a level.
        const FASTEST: f64 = 1.4;
        let growth = (self.rank as f64 / self.rank_below.max(1) as f64).clamp(1.0, FASTEST);
        match node.level.saturating_sub(2).min(2) {
            0 => 0,
            levels => CHECK_COLUMNS + SPARE + (self.rank as f64 * growth.powi(levels as i32) * (2.0 + growth)) as usize,
        }
    }

    pub fn merged(self, other: Self) -> Self {
        Self {
            noise: self.noise.max(other.noise),
            rank: self.rank.max(other.rank),
            rank_below: self.rank_below.max(other.rank_below),
            flat_rows: self.flat_rows + other.flat_rows,
            plateau: self.plateau.max(other.plateau),
            provisional: self.provisional || other.provisional,
        }
    }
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

impl Thresholds {
    fn choose<T: Scalar>(&self, node: &Node, sides: &[Side<T>], lore: &mut Lore) -> Result<Choice<T>> {
        let allowed = self.top / LOOSENING.powi(node.level as i32 - 1);
        lore.provisional |= node.level <= TOP_LEVELS || node.len >= RARE * sides[0].test_rows.max(16);
        let (mut rotated, mut pivoted, mut growth) = (Vec::with_capacity(2), Vec::with_capacity(2), 1.0f64);
        for (side, spread) in sides.iter().zip(&self.spread) {
            let (rows, most) = (side.sample_rows(), fitted(sides) - side.test_rows);
            // Start with the columns that the likely rank needs; the others are only reduced and passed on.
            let likely = if node.is_leaf() { rows / 2 } else { rows.min(lore.rank + lore.rank / 4 + 2) };
            let mut nullity = if lore.provisional { most } else { most.min((likely + SPARE + 2).max(side.test_rows)) };
            loop {
                let turned = Rotated::new(side, CHECK_COLUMNS..CHECK_COLUMNS + side.test_rows + nullity)?;
                let limit = rows.min(nullity.saturating_sub(SPARE)).min(self.cap.unwrap_or(usize::MAX));
                let mut lq = PivotedLq::new(turned.nullified());
                let resolved = |lq: &PivotedLq<T>| {
                    let floor = NOISE_MARGIN * lore.noise * ((rows - lq.rank()) as f64).sqrt();
                    lq.remainder() <= allowed.max(floor) * spread * ((nullity - lq.rank()) as f64).sqrt()
                };
                while lq.rank() < limit && !resolved(&lq) {
                    lq.step();
                }
                if resolved(&lq) || (self.cap.is_some() && nullity == most) {
                    // The other side's noise enters the reduced sample through the fit of D.
                    growth = growth.max(1.0 + (rows - lq.rank()) as f64 / nullity.max(1) as f64);
                    rotated.push(turned);
                    pivoted.push((lq, nullity));
                    break;
                } else if nullity == most {
                    return Ok(Choice::Unresolved(lore.foresee(node)));
                }
                nullity = most.min(2 * nullity);
            }
        }
        self.judge_decay(node, sides[0].sample_rows(), &pivoted[0], lore);
        let (kept, rows) = sides
            .iter()
            .zip(&pivoted)
            .fold((0, 0), |sum, (side, (lq, _))| (sum.0 + lq.rank(), sum.1 + side.sample_rows()));
        let widest = sides[0].test_rows.max(sides[0].sample_rows());
        lore.rank_below = lore.rank;
        lore.rank = pivoted.iter().map(|(lq, _)| lq.rank()).max().unwrap_or(0);
        if kept as f64 > WORTHWHILE * rows as f64 && self.cap.is_none_or(|cap| widest <= cap) {
            return Ok(Choice::Identity);
        }
        lore.noise *= growth.sqrt();
        Ok(Choice::Bases(rotated, pivoted.iter().map(|(lq, _)| orthonormal_rows(lq.lower())).collect()))
    }

    /// Notes whether the node's spectrum is flat, if the node is large enough to tell.
    fn judge_decay<T: Scalar>(&self, node: &Node, rows: usize, (lq, nullity): &(PivotedLq<T>, usize), lore: &mut Lore) {
        const ENOUGH_ROWS: usize = 20;
        /// From 3/8 to 3/4 of the way, the pivots of a Gaussian block fall to 0.6; those of a kernel, far more.
        const FLAT: f64 = 0.35;
        if rows >= ENOUGH_ROWS {
            let (early, late) = (3 * rows / 8, 3 * rows / 4);
            let flat = lq.rank() > late && lq.pivot_size(late) > FLAT * lq.pivot_size(early);
            lore.flat_rows = if flat { node.len } else { 0 };
            lore.plateau =
                if flat { lq.pivot_size(early) / (self.spread[0] * ((nullity - early) as f64).sqrt()) } else { 0.0 };
        }
    }
}
