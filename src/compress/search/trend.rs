//! What the rounds so far predict: the columns that are missing, or that no columns will do.

use super::history::{History, Kind, Trial};
use crate::Shortfall;
use crate::accuracy::SAFETY;
use crate::prelude::*;
use crate::strong::Sizes;
use crate::verify::CHECK_COLUMNS;

/// The least ratio of the limit to the likely error at which Lanczos steps can prove it: about twenty of them then do.
pub(super) const VERIFIABLE: f64 = 1.25;
/// The most that a round adds to the columns, and so the most that is wasted where an error collapses, as it does at a
/// finite rank. A strong factorization has none of those, and its rounds are dear.
const GROWTH: f64 = 0.3;
const STRONG_GROWTH: f64 = 0.5;
/// A round takes this share of the columns that are predicted. Predictions from two rounds are off by about half.
const CAUTION: f64 = 0.6;
/// Without a trend, the error is taken to fall like this power of the columns, as on a surface. On curves it is faster.
const SLOWEST_FALL: f64 = 3.0;
/// A floor below this share of ‖A‖ may be noise, since no FMM is run with fewer digits. Above it there is no structure.
const FAINT: f64 = 1e-3;
/// The columns spent on a floor that does not sink, if it is faint and if not. It may belong to a block of high
/// but finite rank, which so many columns resolve up to a rank near 70 and 160.
pub(super) const COLUMNS_FOR_FLOOR: [usize; 2] = [224, 512];
/// Rounding stays below this share of ‖A‖, also in a long fast transform.
pub(super) const ROUNDING: f64 = 30.0 * f64::EPSILON;
/// The fits of all levels together multiply noise by less than this, once no node is short of columns: √2 on each of 16.
const AMPLIFICATION: f64 = 300.0;

impl History {
    /// The latest round of the same scope that lies a sixth of the columns back. A nearer one differs mostly by chance.
    pub(super) fn earlier(&self, trial: &Trial) -> Option<Trial> {
        self.round_within(5 * trial.order.columns / 6, trial.is_pilot())
    }

    /// By how much a column has lowered the logarithm of the error of late. The first whole passes have the pilots' rate.
    fn rate(&self, trial: &Trial) -> Option<f64> {
        let Some(earlier) = self.earlier(trial) else {
            return self.rate(&self.round_within(trial.order.columns, true).filter(|_| !trial.is_pilot())?);
        };
        let columns = (trial.order.columns - earlier.order.columns) as f64;
        Some(ratio(earlier.figures.estimate, trial.figures.estimate).ln().max(0.0) / columns)
    }

    /// The columns that would lower the error by `factor`.
    fn columns_to_gain(&self, trial: &Trial, factor: f64) -> f64 {
        let slowest = || (factor.max(1.0).powf(SLOWEST_FALL.recip()) - 1.0) * trial.order.columns as f64;
        self.rate(trial).map_or_else(slowest, |rate| ratio(factor.max(1.0).ln(), rate))
    }

    /// The further columns with which the held-out ones would show that the tolerance is met.
    pub(super) fn missing_columns(&self, trial: &Trial) -> f64 {
        self.columns_to_gain(trial, ratio(SAFETY * trial.figures.estimate, self.limit()))
    }

    /// The Lanczos steps that bound an error within this margin.
    pub(super) fn steps_for(&self, margin: f64) -> f64 {
        self.goal.effort / margin.max(1.0).acosh()
    }

    /// Whether a spread error is so near the limit that Lanczos steps will soon prove it, for few products beside those so far.
    /// Lower thresholds would fit the whole tree again, and hardly lower such an error. They wait for a sixth more columns,
    /// unless a round has shown that columns do not lower it either.
    pub(super) fn is_nearly_verifiable(&self, trial: &Trial) -> bool {
        let has_gained = |before: Trial| before.figures.is_starved || before.figures.estimate > trial.figures.estimate;
        trial.figures.is_spread()
            && self.goal.has_operator
            && self.may_grow()
            && (1.0..VERIFIABLE).contains(&self.margin(trial.figures.guess))
            && self.steps_for(VERIFIABLE) < trial.order.columns as f64 / 10.0
            && self.earlier(trial).is_none_or(|earlier| earlier.figures.is_starved)
            && self.round_within(trial.order.columns - 1, false).is_none_or(has_gained)
    }

    /// The columns of the next round, whatever the limits.
    pub(super) fn next_columns(&self, trial: &Trial) -> usize {
        let (columns, unverified) = (trial.order.columns, self.missing_columns(trial));
        let verified = self.columns_to_gain(trial, ratio(1.1 * VERIFIABLE, self.margin(trial.figures.guess)));
        let missing = if verified + self.steps_for(VERIFIABLE) < unverified { verified } else { unverified };
        if self.goal.kind == Kind::Strong {
            let more = verified.clamp(columns as f64 / 8.0, STRONG_GROWTH * columns as f64) as usize;
            return Sizes::next_columns(columns, more, CHECK_COLUMNS);
        }
        // A whole pass misses at least what its pilot does. Least steps bound the number of rounds.
        let (share, least) = if trial.is_pilot() { (1.0, 3.0) } else { (CAUTION, 8.0) };
        let most = GROWTH * columns as f64;
        columns + ((share * missing).clamp(most / least, most) as usize).max(1).next_multiple_of(4)
    }

    /// The floor that the search has settled for, if it has.
    pub(super) fn accepted(&self) -> Option<f64> {
        self.trials.iter().find(|trial| trial.order.accepts_floor).map(|trial| trial.order.thresholds.noise)
    }

    /// Whether a floor is noise: rounding or the mismatch accounts for it, or it has been accepted. All three are known
    /// within a factor of three.
    pub(super) fn is_noise(&self, floor: f64) -> bool {
        floor <= (3.0 * self.goal.mismatch.max(self.accepted().unwrap_or(0.0))).max(ROUNDING * self.norm())
    }

    /// Whether a third more columns have failed to halve the floor. Pilots see the same floor as whole passes.
    fn floor_persists(&self, trial: &Trial) -> bool {
        let back =
            |sixths: usize| [false, true].map(|pilots| self.round_within(sixths * trial.order.columns / 6, pilots));
        let latest = |rounds: [Option<Trial>; 2]| rounds.into_iter().flatten().max_by_key(|round| round.order.columns);
        latest(back(4)).or(latest(back(5))).is_some_and(|earlier| trial.figures.floor > earlier.figures.floor / 2.0)
    }

    /// Whether the singular values level off above the thresholds, for no known reason.
    pub(super) fn is_flat(&self, trial: &Trial) -> bool {
        let floor = trial.figures.floor;
        floor > trial.order.thresholds.top && !self.is_noise(floor) && self.floor_persists(trial)
    }

    /// What it is called if the search ends at the trial's floor.
    pub(super) fn name_of_floor(&self, trial: &Trial) -> Shortfall {
        let level = if self.goal.kind == Kind::Strong { trial.figures.estimate } else { trial.figures.floor };
        if self.accepted().unwrap_or(level) < FAINT * self.norm() { Shortfall::Noise } else { Shortfall::NoStructure }
    }

    /// Whether a flat floor has had all the columns that it gets without the caller's word.
    pub(super) fn has_lasted(&self, trial: &Trial) -> bool {
        let columns = COLUMNS_FOR_FLOOR[usize::from(self.name_of_floor(trial) == Shortfall::NoStructure)];
        self.is_flat(trial) && trial.order.columns >= columns
    }

    /// Whether noise decides the error, so that the tolerance is out of reach of more columns.
    pub(super) fn is_stuck(&self, trial: &Trial) -> bool {
        let (figures, columns, norm) = (trial.figures, trial.order.columns, self.norm());
        if self.goal.kind == Kind::Strong {
            let halfway = self.round_within(columns / 2, false).filter(|_| !self.goal.is_insistent);
            return figures.estimate < ROUNDING * norm
                || halfway.is_some_and(|earlier| earlier.figures.estimate < 2.0 * self.best().figures.estimate)
                || columns >= CHECK_COLUMNS + Sizes::columns_for(self.goal.size);
        }
        let Some(earlier) = self.earlier(trial) else { return false };
        // Spare columns average noise out like a low power of their number, where a higher rank gains far more. Within a
        // factor of two of the limit, even that is worth going on for.
        let power = ratio(earlier.figures.estimate, figures.estimate).ln()
            / (columns as f64 / earlier.order.columns as f64).ln();
        let has_stalled = power < if self.margin(figures.guess) < 0.5 { SLOWEST_FALL } else { 0.5 };
        let is_near = figures.guess < AMPLIFICATION * figures.floor.max(ROUNDING / 3.0 * norm);
        // A mismatch of low rank shows in no floor. No matrix is nearer to both sides than that.
        let is_mismatch = figures.estimate < 3.0 * self.goal.mismatch * (self.goal.size as f64).sqrt();
        (has_stalled && is_near && self.is_noise(figures.floor))
            || (!figures.is_starved && (self.accepted().is_some() || (has_stalled && is_mismatch)))
    }
}
