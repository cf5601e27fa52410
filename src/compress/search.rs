//! The search for the fewest columns that meet a tolerance. It sees only the figures of each pass, which
//! are the same on all processes. `docs/accuracy.md` states its rule.

use super::moments::Findings;
use super::plan::Plan;
use super::thresholds::Thresholds;
use crate::Shortfall;
use crate::accuracy::SAFETY;
use crate::scalar::ratio;

/// The threshold of the root's children, as a share of the error that is aimed at.
const THRESHOLD: f64 = 0.1;
/// The share of the tolerance that the search may use. The rest is left for truncating the result.
const SEARCH_SHARE: f64 = 0.85;
/// The least ratio of that limit to the likely error at which Lanczos steps can prove it in good time.
pub(super) const VERIFIABLE: f64 = 1.25;
/// The most that a round adds to the columns. An error can collapse at any moment, when a finite rank is reached.
const GROWTH: f64 = 0.3;
/// A floor below this share of ‖A‖ may be noise, and above it means a lack of structure.
pub(super) const FAINT: f64 = 1e-3;
/// The columns spent on a floor that does not sink, if it is faint and if not. It may belong to a block of high
/// but finite rank, which so many columns resolve up to a rank near 70 and 160.
const COLUMNS_FOR_FLOOR: [usize; 2] = [224, 512];
/// Rounding stays below this share of ‖A‖, also in a long fast transform.
pub(super) const ROUNDING: f64 = 30.0 * f64::EPSILON;
/// The fits of all levels together multiply noise by less than this, once no node is short of columns.
const AMPLIFICATION: f64 = 300.0;

/// With entries the thresholds are lower, and so must a floor be that is to do no harm.
const HARMLESS_WITH_ENTRIES: f64 = 0.25;

/// The figures of one pass. Errors are absolute.
#[derive(Clone, Copy)]
pub(super) struct Trial {
    pub columns: usize,
    pub thresholds: Thresholds,
    /// From the held-out columns: (Σ σ⁴)^¼ of the error, which is at least its 2-norm, and a guess at that norm.
    pub estimate: f64,
    pub guess: f64,
    /// As in [`super::thresholds::Levels`].
    pub floor: f64,
    pub starved: bool,
}

pub(super) struct Search {
    plan: Plan,
    /// It is 0 for the best matrix from a budget.
    tolerance: f64,
    /// ‖A‖₂, from below.
    pub norm: f64,
    /// The noise that the mismatch of the two sides shows.
    mismatch: f64,
    /// The factor by which thresholds had to be lowered, and the one by which the last guess was too low.
    tightening: f64,
    pub calibration: f64,
    /// The best pass of each round, by columns.
    rounds: Vec<Trial>,
    /// The share of the top threshold up to which a floor does no harm, whatever it is.
    harmless: f64,
    /// The floor that we have settled for, if we have.
    accepted: Option<f64>,
    /// The Lanczos steps that bound an error within a margin.
    steps_for: Box<dyn Fn(f64) -> f64>,
}

impl Search {
    pub fn new(plan: Plan, findings: &Findings, steps_for: Box<dyn Fn(f64) -> f64>) -> Self {
        Self {
            plan,
            tolerance: plan.tolerance().unwrap_or(0.0),
            norm: findings.norm,
            mismatch: findings.mismatch / (2.0 * plan.tree.size() as f64).sqrt(),
            tightening: 1.0,
            calibration: 1.0,
            rounds: Vec::new(),
            harmless: if plan.entries { HARMLESS_WITH_ENTRIES } else { 1.0 },
            accepted: None,
            steps_for,
        }
    }

    /// Goes on without entries. It forgets all passes, but not the norm that they have shown.
    pub fn begin_again(&mut self) {
        self.harmless = 1.0;
        self.tightening = 1.0;
        self.calibration = 1.0;
        self.rounds.clear();
        self.accepted = None;
    }

    /// The error that the tolerance allows.
    pub fn allowed(&self) -> f64 {
        self.tolerance * self.norm
    }

    /// The error that a pass must be shown to stay below.
    pub fn limit(&self) -> f64 {
        SEARCH_SHARE * self.allowed()
    }

    pub fn is_met(&self, trial: &Trial) -> bool {
        SAFETY * trial.estimate <= self.limit()
    }

    /// The limit over the likely error.
    fn margin(&self, trial: &Trial) -> f64 {
        ratio(self.limit(), self.calibration * trial.guess)
    }

    /// The best pass of the run.
    pub fn best(&self) -> Trial {
        *self.rounds.iter().min_by(|a, b| a.estimate.total_cmp(&b.estimate)).expect("a round was recorded")
    }

    /// The best pass of the latest round.
    pub fn latest(&self) -> Trial {
        *self.rounds.last().expect("a round was recorded")
    }

    /// Records the best pass so far with its columns.
    pub fn record(&mut self, trial: Trial) {
        self.rounds.retain(|earlier| earlier.columns != trial.columns);
        self.rounds.insert(self.rounds.partition_point(|earlier| earlier.columns < trial.columns), trial);
    }

    /// The latest round that lies far enough back for a trend to stand out from chance.
    pub fn earlier(&self, trial: &Trial) -> Option<&Trial> {
        self.rounds.iter().rfind(|earlier| 6 * earlier.columns <= 5 * trial.columns)
    }

    /// Whether a floor is known to be noise, since rounding or the mismatch accounts for it, or is taken for that.
    fn is_noise(&self, floor: f64) -> bool {
        floor <= (3.0 * self.mismatch).max(ROUNDING * self.norm).max(2.0 * self.accepted.unwrap_or(0.0))
    }

    /// The noise to leave out of the ranks: a floor that is noise, or that is too low to do harm.
    fn noise(&self, floor: f64, top: f64) -> f64 {
        let noise = if floor <= self.harmless * top || self.is_noise(floor) { floor } else { self.mismatch };
        noise.max(f64::EPSILON / 2.0 * self.norm)
    }

    /// The thresholds that a round begins with.
    pub fn thresholds(&self) -> Thresholds {
        let aim = match self.rounds[..] {
            // Without a tolerance, well below the error that the last two rounds lead us to expect.
            [.., before, last] if self.tolerance == 0.0 => last.guess * ratio(last.guess, before.guess).min(1.0) / 4.0,
            _ => self.tightening * self.allowed(),
        };
        let top = THRESHOLD * aim;
        Thresholds { top, noise: self.noise(self.rounds.last().map_or(self.mismatch, |last| last.floor), top) }
    }

    /// Other thresholds that may do better with the same columns, the most promising first. A pass that more
    /// columns must follow anyway is not worth improving.
    pub fn revisions(&self, trial: &Trial, may_grow: bool) -> Vec<Thresholds> {
        let (old, depth) = (trial.thresholds, self.plan.tree.depth());
        let floored = Thresholds { noise: self.noise(trial.floor, old.top), ..old };
        let new_floor = (old.is_noisy(depth) || floored.is_noisy(depth))
            && !(0.5..2.0).contains(&ratio(floored.noise, old.noise))
            && (!may_grow || !trial.starved || self.margin(trial) > THRESHOLD);

        // Where the columns are the limit, ranks that aim far below the error only multiply it.
        let looser = Thresholds { top: THRESHOLD * trial.guess / 1.5, ..old };
        let out_of_reach = trial.starved && !may_grow && looser.top > 1.5 * old.top;

        let factor = ratio(self.limit(), 1.5 * SAFETY * trial.estimate).clamp(0.1, 0.5);
        let noise = if self.is_noise(old.noise) { old.noise } else { factor * old.noise };
        let lower = Thresholds { top: factor * old.top, noise };
        let changes_ranks = !old.is_noisy(1) || noise != old.noise;
        let has_room = !trial.starved && (self.tolerance > 0.0 || !may_grow) && changes_ranks;

        let all = [(new_floor, floored), (out_of_reach, looser), (has_room, lower)];
        all.into_iter().filter_map(|(applies, thresholds)| applies.then_some(thresholds)).collect()
    }

    /// Whether a pass with revised thresholds has done better. Later rounds keep lower ones that have.
    pub fn adopts(&mut self, revised: &Trial, before: &Trial) -> bool {
        let lowered = ratio(revised.thresholds.top, before.thresholds.top);
        let lowered = (0.0 < lowered && lowered < 1.0).then_some(lowered);
        // Higher ranks must gain more than chance would.
        let better = revised.estimate < lowered.map_or(1.0, |_| 0.9) * before.estimate;
        self.tightening *= lowered.filter(|_| better).unwrap_or(1.0);
        better
    }

    /// The columns that would lower the error by `factor`, if it goes on falling exponentially as it has.
    fn columns_to_gain(&self, trial: &Trial, factor: f64) -> f64 {
        let rate =
            |earlier: &Trial| ratio(earlier.estimate, trial.estimate).ln() / (trial.columns - earlier.columns) as f64;
        self.earlier(trial)
            .map(rate)
            .filter(|&rate| rate > 0.0)
            .map_or(f64::INFINITY, |rate| factor.max(1.0).ln() / rate)
    }

    /// The further columns with which the held-out ones would show that the tolerance is met.
    pub fn predicted_columns(&self, trial: &Trial) -> f64 {
        self.columns_to_gain(trial, ratio(SAFETY * trial.estimate, self.limit()))
    }

    /// The Lanczos steps that would prove the trial good, if it likely is and they cost less than more columns.
    pub fn steps_to_verify(&self, trial: &Trial, may_grow: bool) -> Option<usize> {
        let steps = (self.steps_for)(self.margin(trial));
        let cheaper = !may_grow || steps < self.predicted_columns(trial);
        (self.margin(trial) >= VERIFIABLE && cheaper).then_some(steps as usize + 1)
    }

    /// The columns of the next round. It takes most of what is predicted, since a pass costs little beside a product.
    pub fn next_columns(&self, trial: &Trial) -> usize {
        let unverified = self.predicted_columns(trial);
        let verified = self.columns_to_gain(trial, ratio(1.1 * VERIFIABLE, self.margin(trial)));
        let predicted = if verified + (self.steps_for)(VERIFIABLE) < unverified { verified } else { unverified };
        let most = GROWTH * trial.columns as f64;
        trial.columns + ((0.6 * predicted).clamp(most / 8.0, most) as usize).max(1).next_multiple_of(4)
    }

    /// Whether more columns have failed to lower the floor.
    fn floor_persists(&self, trial: &Trial) -> bool {
        let earlier = self.earlier(trial).and_then(|earlier| self.earlier(earlier).or(Some(earlier)));
        earlier.is_some_and(|earlier| trial.floor > earlier.floor / 2.0)
    }

    /// Whether the singular values level off above the thresholds, for no known reason.
    pub fn is_flat(&self, trial: &Trial) -> bool {
        trial.floor > trial.thresholds.top && !self.is_noise(trial.floor) && self.floor_persists(trial)
    }

    /// What a floor at the trial's level is called.
    pub fn name_of_floor(&self, trial: &Trial) -> Shortfall {
        if self.accepted.unwrap_or(trial.floor) < FAINT * self.norm { Shortfall::Noise } else { Shortfall::NoStructure }
    }

    /// Whether a flat floor has had all the columns that it gets without the caller's word.
    pub fn has_lasted(&self, trial: &Trial) -> bool {
        let columns = COLUMNS_FOR_FLOOR[usize::from(self.name_of_floor(trial) == Shortfall::NoStructure)];
        self.is_flat(trial) && trial.columns >= columns
    }

    /// From now on the trial's floor is taken for noise. Returns whether that is new.
    pub fn accept_floor(&mut self, trial: &Trial) -> bool {
        self.accepted.is_none() && self.accepted.replace(trial.floor).is_none()
    }

    /// Whether noise decides the error, so that the tolerance is out of reach of more columns.
    pub fn is_stuck(&self, trial: &Trial) -> bool {
        let Some(earlier) = self.earlier(trial) else { return false };
        // Spare columns average noise out like a low power of their number, where a higher rank gains far more.
        let power = ratio(earlier.estimate, trial.estimate).ln() / (trial.columns as f64 / earlier.columns as f64).ln();
        let stalled = power < if self.margin(trial) < 0.5 { 3.0 } else { 0.5 };
        let near = |noise: f64| trial.guess < AMPLIFICATION * noise;
        let known = self.is_noise(trial.floor) && near(trial.floor.max(ROUNDING / 3.0 * self.norm));
        let mismatched = trial.estimate < 3.0 * self.mismatch * (self.plan.tree.size() as f64).sqrt();
        let suspected = near(trial.floor)
            && self.floor_persists(trial)
            && trial.columns >= COLUMNS_FOR_FLOOR[0]
            && !self.plan.insistent;
        match trial.starved {
            true => stalled && known,
            false => self.accepted.is_some() || (stalled && (known || mismatched || suspected)),
        }
    }
}
