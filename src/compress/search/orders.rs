//! The thresholds of a round's passes.

use super::history::{History, Kind, Order, Scope, Trial};
use crate::accuracy::SAFETY;
use crate::compress::thresholds::Thresholds;
use crate::prelude::*;

/// The threshold of the root's children, as a share of the error that is aimed at. The estimate of a pass that lacks no
/// columns is two to four times that threshold, and a bound 2.5 times the estimate.
const THRESHOLD: f64 = 0.1;
/// Passes with other thresholds that may follow the first of a round. They can lower them by 16 to 10,000 times.
const REVISIONS: usize = 4;
/// Thresholds are revised by at least this factor, since estimates differ by nearly as much by chance.
const NOTABLE: f64 = 1.5;

impl History {
    /// The noise to leave out of the ranks: a floor that is noise, or that is too low to do harm.
    fn noise(&self, floor: f64, top: f64) -> f64 {
        let noise = if floor <= top || self.is_noise(floor) { floor } else { self.goal.mismatch };
        noise.max(f64::EPSILON / 2.0 * self.norm())
    }

    /// The first pilot or whole pass with the present columns.
    pub(super) fn first_order(&self, scope: Scope) -> Order {
        let before = self.trials.last().and_then(|last| self.round(last.order.columns, last.is_pilot()));
        // Thresholds stay lowered only if the columns have sufficed for them.
        let sufficed = self.trials.iter().rfind(|trial| !trial.figures.is_starved && !trial.is_pilot());
        let tightening = before.map_or(1.0, |before| before.order.tightening);
        let tightening = tightening.max(sufficed.map_or(1.0, |trial| trial.order.tightening));
        let aim = match before {
            _ if self.goal.tolerance > 0.0 => tightening * self.allowed(),
            // With a budget, a pilot only tells whether rounding is within reach.
            Some(before) if scope != Scope::Pilot && before.figures.is_starved => match before.is_pilot() {
                true => before.figures.guess,
                false => before.figures.guess * self.fall(&before) / 4.0,
            },
            _ => 0.0,
        };
        let top = THRESHOLD * aim;
        let floors = [false, true].map(|pilots| Some(self.round_within(self.columns, pilots)?.figures.floor));
        let noise = self.noise(floors.into_iter().flatten().reduce(f64::min).unwrap_or(self.goal.mismatch), top);
        Order { scope, columns: self.columns, thresholds: Thresholds { top, noise }, tightening, accepts_floor: false }
    }

    /// The trial's guess over that of the round before.
    fn fall(&self, trial: &Trial) -> f64 {
        let before = self.round_within(trial.order.columns - 1, false);
        before.map_or(0.0, |before| ratio(trial.figures.guess, before.figures.guess).min(1.0))
    }

    /// Other thresholds that may do better than the round's best pass. One that more columns must follow anyway is not
    /// worth improving.
    pub(super) fn revision(&self, best: &Trial) -> Option<Order> {
        let (order, figures, may_grow) = (Order { accepts_floor: false, ..best.order }, best.figures, self.may_grow());
        let old = order.thresholds;

        // Where the columns are the limit, ranks that aim far below the error only multiply it.
        let looser = Thresholds { top: THRESHOLD * figures.guess / NOTABLE, ..old };
        let is_out_of_reach = figures.is_starved && !may_grow && looser.top > NOTABLE * old.top;

        let factor = ratio(self.limit(), NOTABLE * SAFETY * figures.estimate).clamp(THRESHOLD, 0.5);
        let noise = if self.is_noise(old.noise) { old.noise } else { factor * old.noise };
        let thresholds = Thresholds { top: factor * old.top, noise };
        let lower = Order { thresholds, tightening: factor * order.tightening, ..order };
        let tried = || self.trials.iter().filter(|trial| trial.order.columns == order.columns && !trial.is_pilot());
        let changes_ranks = !old.is_noisy() || noise != old.noise;
        let has_lost = tried().any(|trial| trial.order.tightening < order.tightening);
        let has_room = !figures.is_starved && (self.goal.tolerance > 0.0 || !may_grow) && changes_ranks && !has_lost;

        let revision = match is_out_of_reach {
            true => Order { thresholds: looser, ..order },
            false => Some(lower).filter(|_| has_room && !self.is_nearly_verifiable(best))?,
        };
        let is_new = tried().all(|trial| trial.order.thresholds != revision.thresholds);
        (is_new && self.goal.kind != Kind::Strong && tried().count() <= REVISIONS).then_some(revision)
    }

    /// The same pass with its floor taken for noise, unless one has been already.
    pub(super) fn accepting(&self, best: &Trial) -> Option<Order> {
        let thresholds = Thresholds { noise: best.figures.floor, ..self.first_order(Scope::Whole).thresholds };
        self.accepted().is_none().then_some(Order { thresholds, accepts_floor: true, ..best.order })
    }
}
