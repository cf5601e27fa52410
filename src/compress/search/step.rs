//! The next step.

use super::history::{History, Kind, Order, Scope, TOO_CLOSE, Trial};
use super::trend::{COLUMNS_FOR_FLOOR, ROUNDING, VERIFIABLE};
use crate::Shortfall;
use crate::accuracy::SAFETY;
use crate::strong::Sizes;
use crate::verify::CHECK_COLUMNS;

/// The most columns of Ω that an exact matrix uses, as a share of N. Its condition number is then below 40.
const DENSE_SHARE: f64 = 0.9;

/// The columns of a sketch that count towards N.
pub(crate) fn usable_columns(size: usize, columns: usize) -> usize {
    columns.min((DENSE_SHARE * size as f64) as usize)
}

/// A pass stops at a subtree whose likely error is this many times the limit. A lower bound says little of the columns
/// that are missing, so at 3 some operators take a quarter more products.
const HOPELESS: f64 = 30.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::compress) enum Step {
    Pass(Order),
    /// A pass that stops above each subtree that lacks columns, and whose likely error exceeds this.
    Try(Order, f64),
    /// Measure the norm of the last pass's matrix.
    Norm,
    /// Take a Lanczos step on its error.
    Verify,
    /// Compare its worst column with the entries.
    Probe,
    /// Begin again from products alone.
    LeaveEntries(Doubt),
    /// Draw columns, up to this many in all.
    Grow(usize),
    /// Take the rest of the dense matrix.
    Dense,
    /// The last pass's matrix is the result.
    End(Ending),
}

/// Why the entries cannot be relied on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::compress) enum Doubt {
    Measured,
    /// More columns did not help.
    Stalled,
}

/// Errors are absolute.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::compress) struct Ending {
    pub norm: f64,
    pub estimate: f64,
    /// What the error is below, or why that is not the tolerance.
    pub bound: Result<f64, Shortfall>,
    /// The columns in all to try next, if they ran out.
    pub columns_needed: Option<usize>,
}

impl History {
    pub fn next_step(&self) -> Step {
        let Some(best) = self.round(self.columns, false) else { return self.before_a_whole_pass() };
        let last = self.trials.last().expect("the round has a pass");
        // Other thresholds cost no product, but they hardly bring the estimate of a spread error down to its norm.
        let verifies = self.is_worth_verifying(&best);
        if self.wants_norm(last) {
            Step::Norm
        } else if let Some(ending) = self.success(last) {
            Step::End(ending)
        } else if let Some(order) = self.revision(&best).filter(|_| !(verifies && best.figures.is_spread())) {
            Step::Pass(order)
        } else if verifies {
            if last.order == best.order { Step::Verify } else { Step::Pass(best.order) }
        } else {
            self.question_entries(&best, last).unwrap_or_else(|| self.after_a_failure(&best))
        }
    }

    /// Pilots go first, for as long as they fail by themselves. After that, settled subtrees make whole passes cheap.
    fn before_a_whole_pass(&self) -> Step {
        let Some(pilot) = self.round(self.columns, true) else {
            let is_early = self.goal.has_pilots && self.trials.iter().all(|trial| trial.order.scope == Scope::Pilot);
            return if is_early { Step::Pass(self.first_order(Scope::Pilot)) } else { self.whole_pass(true) };
        };
        // Only a whole pass can end the search.
        let is_hopeless = pilot.figures.is_starved && self.margin(pilot.figures.guess) < VERIFIABLE;
        let is_ending = self.is_stuck(&pilot) || (self.has_lasted(&pilot) && !self.goal.is_insistent);
        match is_hopeless && !is_ending && self.may_grow() && !self.is_full {
            true => self.more(&pilot),
            false => self.whole_pass(!is_ending && !pilot.figures.has_stopped),
        }
    }

    /// The first of a round. It is only stopped early if more columns can follow, and if the tree is large enough for pilots.
    /// Only a pass that reaches the root shows that a floor has lasted.
    fn whole_pass(&self, may_stop: bool) -> Step {
        let order = self.first_order(Scope::Whole);
        let may_stop = may_stop && self.goal.has_pilots && self.columns < COLUMNS_FOR_FLOOR[1];
        match may_stop && self.goal.tolerance > 0.0 && self.may_grow() && !self.is_full {
            true => Step::Try(order, HOPELESS * self.limit()),
            false => Step::Pass(order),
        }
    }

    fn success(&self, last: &Trial) -> Option<Ending> {
        let held_out = (last.figures.estimate, SAFETY * last.figures.estimate);
        let mut proofs = [held_out].into_iter().chain(last.verified.map(|[_, upper]| (upper, upper)));
        let (estimate, bound) = proofs.find(|&(_, bound)| bound <= self.limit())?;
        Some(Ending { norm: self.norm(), estimate, bound: Ok(bound), columns_needed: None })
    }

    /// Whether Lanczos steps would likely prove the pass good, for fewer products than more columns would.
    fn is_worth_verifying(&self, best: &Trial) -> bool {
        let (margin, sides) = (self.margin(best.figures.guess), self.goal.sides);
        if let Some([lower, _]) = best.verified {
            return lower < TOO_CLOSE * self.limit() && self.products_left() >= sides;
        }
        let (steps, may_grow) = (self.steps_for(margin), self.may_grow() && !self.is_stuck(best));
        self.goal.has_operator
            && margin >= VERIFIABLE
            && (!may_grow || self.goal.kind == Kind::Strong || steps < self.missing_columns(best))
            && (steps as usize + 1) * sides <= self.products_left()
            // From there on the dense matrix is as cheap.
            && (self.columns < self.goal.size / 2 || self.goal.kind == Kind::Strong)
    }

    /// The products decide. Entries that take up half of the limit in one column leave too little for the rest.
    fn question_entries(&self, best: &Trial, last: &Trial) -> Option<Step> {
        if self.goal.kind != Kind::Entries {
            return None;
        }
        let probed =
            self.trials.iter().filter(|trial| trial.order.columns == self.columns).find_map(|trial| trial.difference);
        let Some(difference) = probed.or(last.difference) else { return Some(Step::Probe) };
        let has_not_gained = |earlier: Trial| {
            !earlier.figures.is_starved
                && !best.figures.is_starved
                && 2.0 * best.figures.estimate > earlier.figures.estimate
        };
        if self.goal.tolerance == 0.0 {
            None
        } else if difference > (self.limit() / 2.0).max(ROUNDING * self.norm()) {
            Some(Step::LeaveEntries(Doubt::Measured))
        } else {
            (self.earlier(best).is_some_and(has_not_gained) || self.is_stuck(best))
                .then_some(Step::LeaveEntries(Doubt::Stalled))
        }
    }

    /// After a round that is not good enough: more columns, the dense matrix, or the end.
    fn after_a_failure(&self, best: &Trial) -> Step {
        let (has_lasted, is_stuck) = (self.has_lasted(best), self.is_stuck(best));
        let is_giving_up = has_lasted && !self.goal.is_insistent;
        let is_last_round = is_stuck || self.is_full || !self.gains_a_rank();
        if !is_stuck && self.prefers_dense(best, is_giving_up) {
            return Step::Dense;
        } else if let Some(order) =
            self.accepting(best).filter(|_| is_giving_up || (is_last_round && self.is_flat(best)))
        {
            return Step::Pass(order);
        } else if !is_last_round {
            return Step::Grow(self.next_columns(best).min(self.most_columns()));
        }
        // What settled subtrees have lost by their fewer columns must not decide a failure.
        let afresh = Order { scope: Scope::Afresh, ..best.order };
        if best.figures.has_old_factors && self.trials.iter().all(|trial| trial.order != afresh) {
            return Step::Pass(afresh);
        }
        match () {
            _ if is_stuck || has_lasted || self.accepted().is_some_and(|_| self.columns >= COLUMNS_FOR_FLOOR[0]) => {
                self.give_up(self.name_of_floor(best), None)
            }
            _ if self.is_full => self.give_up(Shortfall::Memory, None),
            _ => self.out_of_columns(best),
        }
    }

    /// Whether the limits leave columns that are of any use.
    fn gains_a_rank(&self) -> bool {
        let rank = |columns: usize| Sizes::of_columns(columns - CHECK_COLUMNS).rank;
        let is_dense = || self.most_columns() >= CHECK_COLUMNS + Sizes::columns_for(self.goal.size);
        self.may_grow()
            && (self.goal.kind != Kind::Strong || rank(self.most_columns()) > rank(self.columns) || is_dense())
    }

    /// After a pilot that has failed.
    fn more(&self, pilot: &Trial) -> Step {
        match self.prefers_dense(pilot, false) {
            true => Step::Dense,
            false => Step::Grow(self.next_columns(pilot).min(self.most_columns())),
        }
    }

    /// Whether to take the dense matrix instead of the next round.
    fn prefers_dense(&self, trial: &Trial, is_giving_up: bool) -> bool {
        let Some(per_column) = self.goal.dense else { return false };
        let (size, next) = (self.goal.size, self.next_columns(trial).min(self.most_columns()));
        let cost = |columns| (size - usable_columns(size, columns)) * per_column;
        let round = (next - self.columns) * self.goal.sides;
        let is_as_dear = (self.products + round) as f64 > DENSE_SHARE * (size * per_column) as f64;
        let is_last_chance = round + cost(next) > self.products_left();
        let is_nearly_there = 2 * cost(self.columns) <= self.products;
        cost(self.columns) <= self.products_left()
            && if is_giving_up { is_nearly_there } else { is_as_dear || is_last_chance }
    }

    /// The end, with the columns to try next: at least a sixteenth more, and at most twice as many.
    fn out_of_columns(&self, best: &Trial) -> Step {
        // The trend comes from an earlier round, which a sketch that came whole has not had.
        let fewer = Order { columns: self.columns * 2 / 3, ..best.order };
        let has_trend = self.goal.kind == Kind::Strong || self.goal.tolerance == 0.0 || self.earlier(best).is_some();
        if !has_trend && fewer.columns >= self.goal.columns[0] {
            return Step::Pass(fewer);
        }
        let more = (1.1 * self.missing_columns(best)).clamp(self.columns as f64 / 16.0, self.columns as f64) as usize;
        let needed =
            (self.columns + more + 1).max(if self.goal.kind == Kind::Strong { self.next_columns(best) } else { 0 });
        self.give_up(Shortfall::Columns, Some(needed.next_multiple_of(8)))
    }

    /// Ends with the best pass of the run.
    fn give_up(&self, shortfall: Shortfall, columns_needed: Option<usize>) -> Step {
        let (best, last) = (self.best(), self.trials.last().expect("a pass has been made"));
        // A pass that is repeated need not end with the same matrix, so one that has been is not tried a third time.
        if last.order != best.order && self.trials.iter().filter(|trial| trial.order == best.order).count() < 3 {
            return Step::Pass(best.order);
        }
        // What is left for truncating is no reason to fail.
        let estimate = last.figures.estimate;
        let bound = Some(SAFETY * estimate).filter(|&bound| bound <= self.allowed()).ok_or(shortfall);
        Step::End(Ending { norm: self.norm(), estimate, bound, columns_needed })
    }
}
