//! A node's ranks in a search: those above a threshold, unless the columns make a lower rank the better one.
//!
//! What a node drops, and any error in the products, is noise in its fit of D. A fit of m rows from s columns
//! multiplies that noise by about √(1 + m / (s − m)) on its way to the parent.

use hbs_base::workers::share;

use super::node::{Choice, Rotated};
use crate::prelude::*;

/// Each level may drop this much more than the one below, whose losses reach it multiplied by √2 where columns are ample,
/// and by 2 where they are short.
const LOOSENING: f64 = 1.7;
/// A settled subtree serves for thresholds that are lower by up to this. At 8 some operators take a third more products.
const SERVES: f64 = 3.0;
/// The singular values of noise reach twice its level, which is itself estimated a little low.
const NOISE_MARGIN: f64 = 2.5;
/// The columns that each unit of a node's rank takes up at its parent: two for the parent's rows, and most of a
/// third for the parent's own basis, which the root does without.
const COLUMNS_FOR_RANK: [f64; 2] = [2.9, 2.1];
/// A node that would keep more than this share of its rows is not worth its storage, if its parent has room.
const WORTH_FITTING: f64 = 0.7;
/// With entries, the thresholds are lower by this, since interpolation multiplies what the nodes drop.
const WITH_ENTRIES: f64 = 0.125;
/// With entries, a little noise in a basis costs no columns, and spares the fit from a skeleton what lies just below it.
const NOISE_WITH_ENTRIES: f64 = 1.5;
/// More spare columns than these hardly improve a basis.
const OVERSAMPLING: usize = 8;

#[derive(Clone, Copy, PartialEq, Debug)]
pub(super) struct Thresholds {
    /// The singular values that a child of the root may drop.
    pub top: f64,
    /// The noise in one entry of a leaf's sample, for test matrices of variance 1. It is not taken for rank.
    pub noise: f64,
}

/// What a subtree has seen of its singular values.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Levels {
    /// [`Thresholds::noise`], as the fits below have multiplied it.
    noise: f64,
    /// The lowest level that the singular values reach on the way up from a leaf, as a root mean square over
    /// the leaves. Noise in the products is at most this.
    pub floor: f64,
    /// Whether a node has dropped more than its threshold for lack of columns.
    pub starved: bool,
    /// Whether all nodes have had so many columns that more would hardly improve them: no fit multiplies noise by over √2.
    pub is_ample: bool,
}

impl Levels {
    pub fn merged(self, other: Self) -> Self {
        Self {
            noise: self.noise.max(other.noise),
            floor: self.floor.hypot(other.floor) / 2f64.sqrt(),
            starved: self.starved || other.starved,
            is_ample: self.is_ample && other.is_ample,
        }
    }
}

impl Thresholds {
    pub fn at_leaf(&self) -> Levels {
        Levels { noise: self.noise, floor: f64::INFINITY, starved: false, is_ample: true }
    }

    fn at_level(&self, level: u32) -> f64 {
        self.top / LOOSENING.powi(level as i32 - 1)
    }

    /// What a node at this level may drop, if its D is read.
    pub fn with_entries(&self, level: u32) -> f64 {
        (WITH_ENTRIES * self.at_level(level)).max(NOISE_WITH_ENTRIES * self.noise)
    }

    /// Whether what was fitted with these is good enough for `others`, in a tree of this depth.
    pub fn serve(&self, others: Self, depth: u32) -> bool {
        let at = |thresholds: Self, level| thresholds.at_level(level).max(NOISE_MARGIN * thresholds.noise);
        [1, depth].into_iter().all(|level| at(*self, level) <= SERVES * at(others, level))
    }

    /// Whether the noise decides what all nodes drop.
    pub fn is_noisy(&self) -> bool {
        NOISE_MARGIN * self.noise > self.top
    }

    /// `spread` is the standard deviation of each side's test matrix.
    pub fn choose<T: Scalar>(
        &self,
        node: &Node,
        rotated: Vec<Rotated<T>>,
        spread: &[f64],
        levels: &mut Levels,
    ) -> Choice<T> {
        let threshold = self.at_level(node.level).max(NOISE_MARGIN * levels.noise);
        let (mut bases, mut floor, mut growth) = (Vec::with_capacity(2), 0.0f64, 1.0f64);
        let mut is_ample = true;
        // Where a tenth more rank gains up to a digit, it is taken now. That often spares a pass with lower thresholds.
        let lowest = (self.at_level(node.level) / 8.0).max(NOISE_MARGIN * levels.noise);
        let extended = |rank: usize| rank + (rank + 5) / 10;
        let most = rotated[0].columns() as f64 / COLUMNS_FOR_RANK[usize::from(node.level == 1)];
        let samples: Vec<_> = rotated.iter().map(Rotated::nullified).zip(spread.iter().copied()).collect();
        let spectra = share(is_large::<T>(samples[0].0.shape()), samples, |(sample, spread)| {
            // The sample's singular values are the block row's times this.
            let unit = spread * (sample.ncols() as f64).sqrt();
            let further = |rank| (lowest * unit / 2.0, extended(rank));
            let spectrum = Spectrum::in_stages(sample, threshold * unit / 2.0, sample.ncols() - 1, further);
            (spectrum, sample.shape(), spread, unit)
        });
        for (spectrum, (rows, nullity), spread, unit) in spectra {
            let wanted = spectrum.rank_above(threshold * unit);
            let rank = best_rank(&spectrum, spectrum.rank_above(lowest * unit).min(extended(wanted)), nullity, most);
            let dropped = if rank < wanted { spectrum.value(rank) } else { 0.0 };
            levels.starved |= dropped > 2.0 * threshold * unit || (rank + 4 > nullity && rank < rows);
            is_ample &= rank >= wanted && rank + OVERSAMPLING <= nullity;
            floor = floor.max(ratio(trailing_level(&spectrum, rows, nullity), spread));
            growth = growth.max(1.0 + (rows - rank) as f64 / nullity as f64);
            bases.push(Block::copied(spectrum.basis(rank)));
        }
        levels.floor = levels.floor.min(floor);
        let count = |size: fn(&Block<T>) -> usize| bases.iter().map(size).sum::<usize>() as f64;
        let widest = bases.iter().map(Block::cols).max().unwrap_or(0);
        let share = if 2.0 * (widest as f64) < most { WORTH_FITTING } else { 1.0 };
        if count(Block::rows) >= share * count(Block::cols) {
            return Choice::Identity;
        }
        levels.noise *= growth.sqrt();
        levels.is_ample &= is_ample && growth <= 2.0;
        Choice::Bases(rotated, bases)
    }
}

/// The bases of a node whose D is read.
pub(super) struct Sampled<T> {
    pub bases: Vec<Block<T>>,
    /// As in [`Levels`].
    pub floor: f64,
    pub is_starved: bool,
    /// Whether it has had columns to spare.
    pub is_settled: bool,
}

impl<T: Scalar> Sampled<T> {
    pub fn given(bases: Vec<Block<T>>) -> Self {
        Self { bases, floor: f64::INFINITY, is_starved: false, is_settled: true }
    }

    /// From each side's sample, with the standard deviation of its test matrix.
    pub fn new<'a>(samples: impl Iterator<Item = (MatRef<'a, T>, f64)>, threshold: f64) -> Self {
        let mut this = Self { floor: 0.0, ..Self::given(Vec::with_capacity(2)) };
        for (sample, spread) in samples {
            let (rows, columns) = sample.shape();
            // After k vectors, a singular value σ shows as σ √(s − k), and their span misses σ √(s / (s − k)).
            let limit = |rank: usize| threshold * spread * (columns - rank) as f64 / (columns as f64).sqrt();
            let spectrum = Spectrum::new(sample, limit(rows.min(columns - 1)) / 2.0, usize::MAX);
            let rank =
                (0..spectrum.count()).rfind(|&rank| spectrum.value(rank) > limit(rank)).map_or(0, |last| last + 1);
            this.floor = this.floor.max(ratio(trailing_level(&spectrum, rows, columns), spread));
            this.is_starved |= rank < rows && rank == columns;
            this.is_settled &= rank == rows || rank + OVERSAMPLING <= columns;
            let basis = Factor::adjoint(spectrum.basis(rank));
            this.bases.push(if rank == rows { Block::identity(rows) } else { Block::copied(basis) });
        }
        this
    }
}

/// The rank up to `wanted` with the least error to expect: what it drops of the sample, corrected for the
/// columns that the basis has used up, and multiplied as the parent's fit from its remaining columns will.
fn best_rank<T: Scalar>(spectrum: &Spectrum<T>, wanted: usize, nullity: usize, most: f64) -> usize {
    let error = |rank: usize| {
        // The power ¾ stands for the parent's fit, which has ½, and for those above it.
        let free = 1.0 - rank as f64 / most;
        spectrum.tail(rank) / ((nullity - rank) as f64 * free * free.sqrt()).sqrt()
    };
    let ranks = (0..=wanted).take_while(|&rank| (rank as f64) < most);
    ranks.map(|rank| (rank, error(rank))).min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |(rank, _)| rank)
}

/// The size of Gaussian entries that would explain a sample's last singular values. The smallest of a
/// Gaussian m × n block is near √n − √m.
fn trailing_level<T: Scalar>(spectrum: &Spectrum<T>, rows: usize, nullity: usize) -> f64 {
    let rank = spectrum.count().min(rows.saturating_sub(1)).min(nullity * 3 / 4);
    ratio(spectrum.tail(rank), ((rows - rank) as f64).sqrt() * ((nullity as f64).sqrt() - (rank as f64).sqrt()))
}
