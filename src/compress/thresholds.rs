//! A node's ranks from a tolerance: where to truncate, and what is only noise.

use serde::{Deserialize, Serialize};

use super::moments::CHECK_COLUMNS;
use super::node::{Rotated, Side, orthonormal_rows};
use super::policy::{Choice, SPARE, least_columns};
use crate::dense::{Block, PivotedLq};
use crate::scalar::ratio;
use crate::{Node, Result, Scalar};

/// What a node truncates reaches its parent as noise, so each level upward may truncate this much more.
const LOOSENING: f64 = 1.4;
/// A remainder within this multiple of the noise is noise: interpolating from the pivot rows amplifies it.
const NOISE_MARGIN: f64 = 3.0;
/// The most by which the remainder of pivoting usually exceeds that of projecting onto the same basis.
const PIVOTING_LOSS: f64 = 4.0;
/// A node that would keep more than this share of its rows stores less by leaving the work to its parent.
const SAVES_STORAGE: f64 = 0.55;
/// The same, where the parent would then need more columns than there are, and than `FEW_COLUMNS`.
const SAVES_PRODUCTS: f64 = 0.8;
const FEW_COLUMNS: usize = 112;
/// The multiple of the expected noise from truncations that is left out of a basis.
const TRUNCATION_MARGIN: f64 = 1.5;
/// The share of a squared truncation error that lies in the sibling's rows, and so stays within the parent.
const SIBLING_SHARE: f64 = 0.4;

/// A node with this many unknowns for each of its rows costs next to nothing, since there are few like it.
/// It uses all columns, and is done again in each round: spare columns make its basis and its D more accurate.
const RARE: usize = 32;
/// The nodes down to this level decide how many products are needed, and are treated likewise.
const TOP_LEVELS: u32 = 3;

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
    /// The same for what the truncations below have added. A basis gains nothing by taking that in.
    pub truncated: f64,
    /// The larger rank of the node, which its parent's is likely to be near.
    pub rank: usize,
    /// The same of its children.
    pub rank_below: usize,
    /// The unknowns under nodes whose singular values do not decay, and the largest noise that would explain that.
    pub flat_rows: usize,
    pub plateau: f64,
    /// That over the noise expected at its node. Noise grows on its way up, so the leaves have less than the plateau.
    pub surprise: f64,
    /// Whether the node is to be done again when more columns come.
    pub provisional: bool,
}

impl Lore {
    /// The columns that the node's parent or grandparent will need if ranks go on growing as they did
    /// below it. Asking for them now saves rounds. Near the root ranks level off, so nothing is assumed there.
    pub fn foresee(&self, node: &Node) -> usize {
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
            truncated: self.truncated.hypot(other.truncated) / 2f64.sqrt(),
            rank: self.rank.max(other.rank),
            rank_below: self.rank_below.max(other.rank_below),
            flat_rows: self.flat_rows + other.flat_rows,
            plateau: self.plateau.max(other.plateau),
            surprise: self.surprise.max(other.surprise),
            provisional: self.provisional || other.provisional,
        }
    }
}

/// A resolved side of a node.
struct Revealed<T> {
    rotated: Rotated<T>,
    pivoted: PivotedLq<T>,
    nullity: usize,
    /// The adjoint of the basis, and the Frobenius norm that it leaves of the block row.
    basis: Block<T>,
    remainder: f64,
}

impl Thresholds {
    /// The Frobenius norm that a node at this level may truncate.
    fn allowed(&self, level: u32) -> f64 {
        self.top / LOOSENING.powi(level as i32 - 1)
    }

    pub fn choose<T: Scalar>(&self, node: &Node, sides: &[Side<T>], lore: &mut Lore) -> Result<Choice<T>> {
        lore.provisional |= node.level <= TOP_LEVELS || node.len >= RARE * sides[0].test_rows.max(16);
        let mut revealed = Vec::with_capacity(2);
        for (side, &spread) in sides.iter().zip(&self.spread) {
            match self.reveal(node, side, spread, lore)? {
                Some(side) => revealed.push(side),
                None => return Ok(Choice::Unresolved(lore.foresee(node))),
            }
        }
        self.judge_decay(node, sides[0].sample_rows(), &revealed[0], lore);
        let ranks = || revealed.iter().map(|side| side.basis.rows());
        (lore.rank_below, lore.rank) = (lore.rank, ranks().max().unwrap_or(0));
        let (rows, widest) =
            (sides.iter().map(Side::sample_rows).sum::<usize>(), sides[0].test_rows.max(sides[0].sample_rows()));
        let affordable = CHECK_COLUMNS + least_columns(2 * widest).max(2 * widest + 3 * lore.rank / 2 + SPARE)
            <= sides[0].block.cols().max(FEW_COLUMNS);
        let worthwhile = if affordable { SAVES_STORAGE } else { SAVES_PRODUCTS };
        if ranks().sum::<usize>() as f64 > worthwhile * rows as f64 && self.cap.is_none_or(|cap| widest <= cap) {
            return Ok(Choice::Identity);
        }
        // Each side's noise and truncation enter the other's reduced sample, through the fit of D.
        let (mut growth, mut added) = (1.0f64, 0.0f64);
        for side in &revealed {
            let (rank, nullity) = (side.basis.rows(), side.nullity.max(1) as f64);
            growth = growth.max(1.0 + (side.basis.cols() - rank) as f64 / nullity);
            added = added.max(
                side.remainder.min(self.allowed(node.level))
                    * (1.0 / nullity + SIBLING_SHARE / rank.max(1) as f64).sqrt(),
            );
        }
        lore.noise *= growth.sqrt();
        lore.truncated = (lore.truncated * growth.sqrt()).hypot(added);
        let (rotated, bases) = revealed.into_iter().map(|side| (side.rotated, side.basis)).unzip();
        Ok(Choice::Bases(rotated, bases))
    }

    /// The smallest basis for one side, unless the columns do not suffice to find it.
    fn reveal<T: Scalar>(&self, node: &Node, side: &Side<T>, spread: f64, lore: &Lore) -> Result<Option<Revealed<T>>> {
        let (rows, most) = (side.sample_rows(), side.block.cols() - CHECK_COLUMNS - side.test_rows);
        let (allowed, noise) =
            (self.allowed(node.level), (NOISE_MARGIN * lore.noise).hypot(TRUNCATION_MARGIN * lore.truncated));
        // Start with the columns that the likely rank needs; the others are only reduced and passed on.
        let likely = if node.is_leaf() { rows / 2 } else { rows.min(lore.rank + lore.rank / 4 + 2) };
        let mut nullity = if lore.provisional { most } else { most.min((likely + SPARE + 2).max(side.test_rows)) };
        loop {
            let rotated = Rotated::new(side, CHECK_COLUMNS..CHECK_COLUMNS + side.test_rows + nullity)?;
            // What a remainder of the sample means for the block row, and what may be left of that at a given rank.
            let meaning = |remainder: f64, rank: usize| ratio(remainder, spread * ((nullity - rank) as f64).sqrt());
            let unit = allowed.max(noise);
            let (own, each) = (ratio(allowed, unit).powi(2), ratio(noise, unit).powi(2));
            let excess = |remainder: f64, rank: usize| {
                ratio(meaning(remainder, rank), unit * (own + each * (rows - rank) as f64).sqrt())
            };

            let limit = rows.min(nullity.saturating_sub(SPARE)).min(self.cap.unwrap_or(usize::MAX));
            let mut pivoted = PivotedLq::new(rotated.nullified());
            let mut before = f64::INFINITY;
            while pivoted.rank() < limit && excess(pivoted.remainder(), pivoted.rank()) > 1.0 {
                before = excess(pivoted.remainder(), pivoted.rank());
                pivoted.step();
            }
            let (mut rank, mut remainder) = (pivoted.rank(), pivoted.remainder());
            let last_try = nullity == most;
            let forced = last_try && self.cap.is_some();
            if excess(remainder, rank) <= if last_try { PIVOTING_LOSS } else { 1.0 } || forced {
                let mut basis = orthonormal_rows(pivoted.lower());
                // Where the singular values decay slowly, the orthogonal projection does with a lower rank.
                if before < PIVOTING_LOSS || excess(remainder, rank) > 1.0 {
                    let remainders = pivoted.projection_remainders(basis.view());
                    rank = (0..rank).find(|&rank| excess(remainders[rank], rank) <= 1.0).unwrap_or(rank);
                    remainder = remainders[rank];
                    [basis, _] = basis.split(rank);
                }
                if excess(remainder, rank) <= 1.0 || forced {
                    return Ok(Some(Revealed {
                        rotated,
                        pivoted,
                        nullity,
                        basis,
                        remainder: meaning(remainder, rank),
                    }));
                }
            }
            if last_try {
                return Ok(None);
            }
            nullity = most.min(2 * nullity);
        }
    }

    /// Notes whether the node's spectrum is flat, if the node is large enough to tell.
    fn judge_decay<T: Scalar>(
        &self,
        node: &Node,
        rows: usize,
        Revealed { pivoted: lq, nullity, .. }: &Revealed<T>,
        lore: &mut Lore,
    ) {
        const ENOUGH_ROWS: usize = 20;
        /// From 3/8 to 3/4 of the way, the pivots of a Gaussian block fall to 0.6; those of a kernel, far more.
        const FLAT: f64 = 0.35;
        if rows >= ENOUGH_ROWS {
            let (early, late) = (3 * rows / 8, 3 * rows / 4);
            let flat = lq.rank() > late && lq.pivot_size(late) > FLAT * lq.pivot_size(early);
            lore.flat_rows = if flat { node.len } else { 0 };
            lore.plateau =
                if flat { lq.pivot_size(early) / (self.spread[0] * ((nullity - early) as f64).sqrt()) } else { 0.0 };
            lore.surprise = ratio(lore.plateau, lore.noise);
        }
    }
}
