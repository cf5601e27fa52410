//! What a search knows: what it is after, and what each pass has given. Errors are absolute.

use crate::accuracy::SAFETY;
use crate::compress::thresholds::Thresholds;
use crate::prelude::*;

/// Lanczos steps are given up once the error is known to exceed this share of the limit, where they would
/// need some forty in all.
pub(super) const TOO_CLOSE: f64 = 0.9;

/// The share of the tolerance that a search may use. The rest, at least, is left for truncating the result: it costs a
/// column or two, and makes up for the low thresholds.
const SEARCH_SHARE: f64 = 0.85;
/// ‖A‖ is not measured again once it is known within this share, which is far less than a column is worth.
const KNOWN_NORM: f64 = 0.02;

/// How a pass works.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::compress) enum Kind {
    Products,
    Entries,
    /// It has no thresholds, since its rank follows from its columns, and is not truncated.
    Strong,
}

/// What holds for the whole search.
#[derive(Clone, Copy, Debug)]
pub(in crate::compress) struct Goal {
    pub kind: Kind,
    /// It is 0 for the best matrix from a budget.
    pub tolerance: f64,
    pub size: usize,
    pub sides: usize,
    /// The fewest and the most columns, and the most products.
    pub columns: [usize; 2],
    pub products: usize,
    /// Whether the caller wants the limits used up before we give up.
    pub is_insistent: bool,
    /// Whether the operator can be asked for products of our choice.
    pub has_operator: bool,
    pub has_pilots: bool,
    /// The products for each column of the dense matrix, if that may be taken.
    pub dense: Option<usize>,
    /// From the first columns: ‖A‖₂ from below, a guess at it, and the noise in an entry that the mismatch of the two
    /// sides shows.
    pub norm: f64,
    pub likely_norm: f64,
    pub mismatch: f64,
    /// As [`Lanczos::effort`](crate::operator::Lanczos::effort).
    pub effort: f64,
}

/// The nodes that a pass fits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::compress) enum Scope {
    /// Those of a few subtrees. Their misfit is a lower bound on that of a whole pass.
    Pilot,
    /// All but those of settled subtrees, which keep their factors unless their thresholds were far higher.
    Whole,
    /// All.
    Afresh,
}

/// What a pass is to do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::compress) struct Order {
    pub scope: Scope,
    pub columns: usize,
    pub thresholds: Thresholds,
    /// The factor by which thresholds have been lowered from the usual ones.
    pub tightening: f64,
    /// Whether its noise is a floor that has no known cause, and that the search has settled for.
    pub accepts_floor: bool,
}

/// What it has found.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::compress) struct Figures {
    /// From the held-out columns: (Σ σ⁴)^¼ of the error, which is at least its 2-norm, and a guess at that norm.
    pub estimate: f64,
    pub guess: f64,
    /// As in [`Levels`](crate::compress::thresholds::Levels).
    pub floor: f64,
    pub is_starved: bool,
    /// Whether some factors are from fewer columns.
    pub has_old_factors: bool,
    /// Whether it has stopped early, and so has no matrix.
    pub has_stopped: bool,
}

impl Figures {
    /// Whether the error has so many singular values of one size, 25 or more, that the estimate is far above it.
    pub(super) fn is_spread(&self) -> bool {
        self.estimate > 1.5 * self.guess
    }
}

/// A pass, and what has been learnt of its matrix since.
#[derive(Clone, Copy, Debug)]
pub(in crate::compress) struct Trial {
    pub order: Order,
    pub figures: Figures,
    /// ‖Ã‖₂ from below.
    pub norm: Option<f64>,
    /// Bounds on its error from Lanczos steps, from below and from above.
    pub verified: Option<[f64; 2]>,
    /// How far the entries of its worst column are from the products.
    pub difference: Option<f64>,
}

impl Trial {
    pub fn new(order: Order, figures: Figures) -> Self {
        Self { order, figures, norm: None, verified: None, difference: None }
    }

    /// A pass that has stopped early counts as one, since its misfit is a lower bound too.
    pub fn is_pilot(&self) -> bool {
        self.order.scope == Scope::Pilot || self.figures.has_stopped
    }
}

#[derive(Clone, Debug)]
pub(in crate::compress) struct History {
    pub goal: Goal,
    /// In their order. The method holds the matrix of the last.
    pub trials: Vec<Trial>,
    /// The columns that are there, and all products so far.
    pub columns: usize,
    pub products: usize,
    /// Whether more columns have been refused for lack of memory.
    pub is_full: bool,
}

impl History {
    pub fn new(goal: Goal) -> Self {
        Self { goal, trials: Vec::new(), columns: 0, products: 0, is_full: false }
    }

    /// For another method, with the same columns and all that is known of the norm.
    pub fn begun_again(&self, kind: Kind, has_pilots: bool) -> Self {
        let proven = self.proven_norm().unwrap_or(0.0).max(self.goal.norm);
        Self { goal: Goal { kind, has_pilots, norm: proven, ..self.goal }, trials: Vec::new(), ..*self }
    }

    /// For adding what is learnt of it.
    pub fn last(&mut self) -> &mut Trial {
        self.trials.last_mut().expect("a pass has been made")
    }

    fn proven_norm(&self) -> Option<f64> {
        self.trials.iter().filter_map(|trial| Some(trial.norm? - SAFETY * trial.figures.estimate)).reduce(f64::max)
    }

    /// Whether the pass has shown ‖A‖ so closely that it is not measured again.
    fn shows_norm(trial: &Trial) -> bool {
        trial.norm.is_some_and(|norm| SAFETY * trial.figures.estimate <= KNOWN_NORM * norm)
    }

    /// ‖A‖₂. For a verdict on the last pass it is a lower bound, once [`History::wants_norm`] is satisfied: a matrix within
    /// E ‖A‖ of A shows that ‖A‖ ≥ ‖Ã‖ / (1 + E). Before that it only steers.
    pub fn norm(&self) -> f64 {
        let Some((trial, norm)) = self.trials.iter().rev().find_map(|trial| Some((trial, trial.norm?))) else {
            return self.goal.likely_norm;
        };
        match trial.figures.guess < norm / 2.0 && !Self::shows_norm(trial) {
            true => norm / (1.0 + self.goal.tolerance),
            false => self.proven_norm().filter(|&norm| norm > self.goal.norm / 2.0).unwrap_or(self.goal.norm),
        }
    }

    /// The norm of the last pass's matrix is wanted for the thresholds if it is the first of any use, and for a verdict if
    /// the pass may be the result.
    pub(super) fn wants_norm(&self, last: &Trial) -> bool {
        let is_first = self.trials.iter().all(|trial| trial.norm.is_none_or(|norm| trial.figures.guess >= norm / 2.0));
        let may_end = last.figures.guess <= self.allowed() || !self.may_grow();
        last.norm.is_none()
            && (may_end || (is_first && last.figures.guess <= self.norm()))
            && !self.trials.iter().any(Self::shows_norm)
    }

    /// The error that the tolerance allows.
    pub fn allowed(&self) -> f64 {
        self.goal.tolerance * self.norm()
    }

    /// The error that a pass must be shown to stay below.
    pub(super) fn limit(&self) -> f64 {
        self.allowed() * if self.goal.kind == Kind::Strong { 1.0 } else { SEARCH_SHARE }
    }

    /// The limit over the likely error. Lanczos steps that have refuted a guess show by how much guesses are too low.
    pub(super) fn margin(&self, guess: f64) -> f64 {
        let refuted = |trial: &Trial| Some(ratio(trial.verified?[0] / TOO_CLOSE, trial.figures.guess));
        ratio(self.limit(), guess * self.trials.iter().rev().find_map(refuted).unwrap_or(1.0))
    }

    pub(super) fn products_left(&self) -> usize {
        self.goal.products.saturating_sub(self.products)
    }

    /// The most columns that the limits allow from here.
    pub(super) fn most_columns(&self) -> usize {
        self.goal.columns[1].min(self.columns.saturating_add(self.products_left() / self.goal.sides))
    }

    pub(super) fn may_grow(&self) -> bool {
        self.columns < self.most_columns()
    }

    /// The pilots or the whole passes, without those that a later one has repeated or shown to be too hopeful.
    fn passes(&self, pilots: bool) -> impl DoubleEndedIterator<Item = &Trial> + Clone {
        let replaces = |later: &Trial, trial: &Trial| {
            later.order == trial.order || (later.figures.has_stopped && later.order.columns == trial.order.columns)
        };
        let stands =
            move |&(at, trial): &(usize, &Trial)| !self.trials[at + 1..].iter().any(|later| replaces(later, trial));
        let standing = self.trials.iter().enumerate().filter(stands).map(|(_, trial)| trial);
        standing.filter(move |trial| trial.is_pilot() == pilots)
    }

    /// The best whole pass of the run.
    pub(super) fn best(&self) -> &Trial {
        least(self.passes(false)).expect("a whole pass has been made")
    }

    /// The best pilot or whole pass with so many columns. It has the lowest floor of them all, since a floor that sinks
    /// with the thresholds was only what they dropped.
    pub(super) fn round(&self, columns: usize, pilots: bool) -> Option<Trial> {
        let passes = self.passes(pilots).filter(|trial| trial.order.columns == columns);
        let floor = passes.clone().map(|trial| trial.figures.floor).fold(f64::INFINITY, f64::min);
        least(passes).map(|best| Trial { figures: Figures { floor, ..best.figures }, ..*best })
    }

    /// The latest round of pilots or whole passes with at most so many columns.
    pub(super) fn round_within(&self, columns: usize, pilots: bool) -> Option<Trial> {
        let counts = self.passes(pilots).map(|trial| trial.order.columns);
        self.round(counts.filter(|&count| count <= columns).max()?, pilots)
    }
}

/// The one with the least estimate; of equal ones the last.
fn least<'a>(trials: impl DoubleEndedIterator<Item = &'a Trial>) -> Option<&'a Trial> {
    trials.rev().min_by(|a, b| a.figures.estimate.total_cmp(&b.figures.estimate))
}
