//! Which way to an answer is taken next. It is a pure function of what the probes have found and of how earlier ways have fared.
//!
//! Costs are nanoseconds for each unknown on one core, from counts and the constants here. No clock is read, so the way and the
//! bits are the same on any processes.

use crate::accuracy::{NEAR_ROUNDING, NO_DIGIT};
use crate::prelude::*;
use crate::solve::TRUSTED;

/// With E = F⁻¹A − I, ‖E‖ is about this times a sweep's tolerance times the condition number that the probes have found.
const SENSITIVITY: f64 = 0.08;
/// A factorization aims this far below its tolerance, and must come out below the second share. A digit more takes a sixth of
/// the time of a second attempt.
const MARGIN: [f64; 2] = [0.04, 0.5];
/// ‖E‖ of the loosest preconditioner. An iteration then gains two digits with each step.
const LOOSEST: f64 = 0.15;
/// The right-hand sides that a preconditioner is taken to serve.
const PRECONDITIONED: usize = 2;
/// An iteration is tried as long as ‖E‖ is below the first, and ‖E ω‖ / ‖ω‖ for a Gaussian ω below the second.
const USABLE: [f64; 2] = [30.0, 0.25];
/// The range of a compression's tolerances. Below it rounding decides, and above it the boxes hardly shrink any more.
const TOLERANCES: [f64; 2] = [4e-15, 2e-2];
/// A matrix that is this many times further from its operator than it was to be has missed some entries.
const MISSED: f64 = 10.0;
/// Another factorization of the same kind is tried if the last has lowered ‖E‖ by this factor.
const PROGRESS: f64 = 3.0;
/// The dense factorization takes the place of a sweep's checks and repairs if it costs at most so many sweeps, and mends their
/// failure up to the second figure.
const AFFORDABLE: [f64; 2] = [2.0, 30.0];
/// On a line a strong sweep takes half the time down to this tolerance. Below it, the rounding that grows in its steps can fill the
/// ranks of an oscillating kernel.
const STRONG_LINE: f64 = 1e-6;
/// What an HBS matrix with its factorization takes beyond a strong sweep.
const WEAK: f64 = 1.5;
const MOST_ROUTES: usize = 8;

/// Real flops in a nanosecond, and what the dense factorization spends on storing and scanning an entry.
const FLOPS: f64 = 45.0;
const STORING: f64 = 5.0;
/// A solve with one vector.
const SOLVE: f64 = 1e3;
/// Where a small box and its neighbours are more than the first, the points fill a surface, and above the second a volume.
const BREADTHS: [f64; 2] = [5.0, 11.5];
/// An error of the balanced unknowns is up to about the root of their spread times larger in the plain ones. A direct solve allows
/// for at most this.
const UNEVEN: f64 = 30.0;
/// A dense factorization has an ‖E‖ of up to this times the condition number.
const ROUNDING: f64 = 10.0 * f64::EPSILON;

/// From products alone: the tolerance of a preconditioner; the condition number that a factorization first allows for; and the
/// tolerance below which digits are too dear for that.
const BLIND: [f64; 3] = [1e-7, 1e3, 1e-12];
const FEW_DIGITS: f64 = 1e-4;
/// The columns of an HBS matrix on a curve. A strong factorization has the rank, and for each the columns on a surface and in a
/// volume.
const CURVE_COLUMNS: usize = 150;
const FIRST_RANK: usize = 12;
const RANK_COLUMNS: [usize; 2] = [25, 75];
/// The most unknowns for which a factorization takes a product each: on a surface, and where nothing else has served.
const BY_COLUMNS: [usize; 2] = [1000, 8192];
/// GMRES without a preconditioner may take this share of a compression's products, if that leaves it the second figure in steps.
/// As the last resort it gets the third.
const PLAIN: (f64, usize, usize) = (0.4, 10, 1000);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Want {
    /// For so many right-hand sides.
    Solution(usize),
    Factorization,
    Preconditioner,
}

/// What is asked, and what is known before any work.
#[derive(Clone, Copy, Debug)]
pub(super) struct Facts {
    pub want: Want,
    pub tolerance: f64,
    pub size: usize,
    pub is_complex: bool,
    /// The cost of an entry, and that of a product, if there are such.
    pub entry: Option<f64>,
    pub product: Option<f64>,
    pub has_adjoint: bool,
    /// A small box and its neighbours, on average, if there are points.
    pub breadth: Option<f64>,
    /// The ratio of the largest scale of an unknown to the least.
    pub spread: f64,
    /// Of the balanced matrix, as far as some diagonal blocks show it; and whether those are positive definite.
    pub condition: f64,
    pub is_definite: bool,
    /// The symmetry that it comes nearest to, and how far it is from that, over its norm. A declared one has no such figure.
    pub symmetry: Symmetry,
    pub asymmetry: Option<f64>,
    pub fits_dense: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Method {
    Cholesky,
    Lu,
    /// One sweep of a skeletonization, or as many as its checks and repairs need; and those for an HBS matrix at any cost.
    Sweep,
    Checked,
    Weak,
    /// From products: an HBS matrix, or a strong factorization with this rank and so many columns.
    Hbs,
    Strong(usize, usize),
    /// GMRES alone, for at most so many steps.
    Plain(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Route {
    pub method: Method,
    pub symmetry: Symmetry,
    /// That of the matrix, or what a product needs.
    pub tolerance: f64,
}

/// What products have shown of a factorization.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Quality {
    /// ‖E‖, ‖E ω‖ / ‖ω‖, and ‖A − F‖ / ‖A‖.
    pub error: f64,
    pub typical: f64,
    pub misfit: f64,
    /// Whether the operator's lack of the symmetry explains that misfit.
    pub is_asymmetric: bool,
    pub is_definite: bool,
    /// Whether an iteration with it has been given up.
    pub is_slow: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Finding {
    Measured(Quality),
    /// The ranks are so high that the dense factorization is cheaper.
    Costly,
    /// A pivot, a symmetry or the iteration has failed.
    Failed,
}

impl Finding {
    /// It follows the words for its route.
    pub fn describe(self) -> String {
        match self {
            Self::Measured(Quality { is_asymmetric: true, .. }) => ": the symmetry does not hold".into(),
            Self::Measured(Quality { error, misfit, .. }) => {
                format!(": the error of the matrix is {misfit:.0e}, and of its inverse {error:.0e}")
            }
            Self::Costly => ": the ranks are too high".into(),
            Self::Failed => ": it has failed".into(),
        }
    }
}

impl Facts {
    pub fn is_iterated(&self) -> bool {
        self.want == Want::Preconditioner || (self.want != Want::Factorization && self.product.is_some())
    }

    /// 0 on a curve, 1 on a surface and 2 in a volume.
    fn filling(&self) -> usize {
        BREADTHS.iter().filter(|&&least| self.breadth.is_some_and(|own| own > least)).count()
    }

    /// Whether the route spares a box's neighbours.
    pub fn is_strong(&self, Route { method, tolerance, .. }: Route) -> bool {
        match method {
            Method::Sweep => self.breadth.is_some() || tolerance >= STRONG_LINE,
            Method::Checked => self.breadth.is_some(),
            _ => matches!(method, Method::Strong(..)),
        }
    }

    /// A complex flop is four real ones.
    fn flop(&self) -> f64 {
        if self.is_complex { 4.0 } else { 1.0 }
    }

    fn route(&self, method: Method, tolerance: f64) -> Route {
        let tolerance = tolerance.clamp(TOLERANCES[0], TOLERANCES[1]);
        let is_close = self.asymmetry.is_none_or(|own| own <= tolerance / 2.0);
        Route { method, symmetry: if is_close { self.symmetry } else { Symmetry::General }, tolerance }
    }

    fn dense(&self) -> Route {
        let route = self.route(Method::Lu, TOLERANCES[0]);
        let is_definite = self.is_definite && route.symmetry == Symmetry::Hermitian;
        Route { method: if is_definite { Method::Cholesky } else { Method::Lu }, ..route }
    }

    pub fn dense_cost(&self) -> f64 {
        let (size, half) = (self.size as f64, if self.dense().method == Method::Cholesky { 0.5 } else { 1.0 });
        let cost = half * size * (self.entry.unwrap_or(0.0) + STORING + 2.0 / 3.0 * size * self.flop() / FLOPS);
        if self.fits_dense { cost } else { f64::INFINITY }
    }

    /// As measured on Laplace's kernel and on covariances, by the digits of the tolerance.
    fn sweep_cost(&self, route: Route) -> f64 {
        let digits = -route.tolerance.log10();
        let own = [5.0 + 0.6 * digits, 8.0 + 0.5 * digits * digits, 3.5 * digits * digits][self.filling()];
        let entries =
            [150.0 + 60.0 * digits, 250.0 * digits, 800.0 * digits][self.filling()].min(self.size as f64 / 2.0);
        route.symmetry.sides() as f64 * (1e3 * own * self.flop().powf(0.75) + entries * self.entry.unwrap_or(0.0))
    }

    /// The sweep for this ‖E‖.
    fn sweep(&self, error: f64) -> Route {
        self.route(Method::Sweep, error / (SENSITIVITY * self.condition))
    }

    /// The ‖E‖ to aim at, and the cost of the whole job with it. Each digit more saves steps for every right-hand side.
    fn aim(&self) -> (f64, f64) {
        let direct = MARGIN[0] * self.tolerance.min(NO_DIGIT) / self.spread.sqrt().min(UNEVEN);
        let cost = |error: f64| {
            let columns = if let Want::Solution(columns) = self.want { columns } else { PRECONDITIONED };
            let Some(product) = self.product.filter(|_| error > direct) else {
                return (error, self.sweep_cost(self.sweep(error)));
            };
            let steps = (self.tolerance.ln() / (error / 10.0).ln()).ceil();
            (error, self.sweep_cost(self.sweep(error)) + columns as f64 * steps * (product + SOLVE))
        };
        let loose = std::iter::successors(Some(LOOSEST), |error| Some(error / 10f64.sqrt()))
            .take_while(|&error| error > direct);
        let weighed = |(error, cost): (f64, f64)| {
            let sweep = self.sweep(error);
            cost + if self.is_strong(sweep) { 0.0 } else { WEAK * self.sweep_cost(sweep) }
        };
        let cheaper = |a, b| if weighed(b) < weighed(a) { b } else { a };
        loose.filter(|_| self.is_iterated()).map(cost).fold(cost(direct), cheaper)
    }

    /// Whether a factorization serves what is asked. Conjugate gradients need a definite one.
    pub fn suffices(&self, quality: &Quality) -> bool {
        let keeps_signs = self.want != Want::Preconditioner || !self.is_definite || quality.is_definite;
        let is_usable = quality.error <= USABLE[0] && quality.typical <= USABLE[1] && keeps_signs;
        match self.is_iterated() {
            true => !quality.is_slow && (quality.error <= TRUSTED || is_usable),
            false => quality.error <= MARGIN[1] * self.tolerance.min(NO_DIGIT),
        }
    }

    /// The same route with the tolerance that its error asks for, if that promises to help.
    fn tightened(&self, history: &[(Route, Finding)], (route, quality): (Route, Quality)) -> Option<Route> {
        let has_stalled = history[..history.len() - 1].iter().any(|(earlier, finding)| {
            let is_alike = (earlier.method, earlier.symmetry) == (route.method, route.symmetry);
            // An error above 1 hides how large it is.
            is_alike
                && matches!(finding, Finding::Measured(own) if own.error < 1.0 && own.error < PROGRESS * quality.error)
        });
        let factor =
            (self.aim().0 / quality.error / if quality.typical > NO_DIGIT { 10.0 } else { 1.0 }).min(1.0 / PROGRESS);
        let tighter = self.route(route.method, route.tolerance * factor);
        let symmetry = if route.symmetry == Symmetry::General { route.symmetry } else { tighter.symmetry };
        (!has_stalled && route.tolerance > PROGRESS * TOLERANCES[0]).then_some(Route { symmetry, ..tighter })
    }

    /// The ways that may follow, the best first.
    fn with_entries(&self, history: &[(Route, Finding)]) -> Vec<Route> {
        let Some(&(last, finding)) = history.last() else {
            let (error, cost) = self.aim();
            return vec![if self.dense_cost() <= cost { self.dense() } else { self.sweep(error) }];
        };
        let general = Route { symmetry: Symmetry::General, ..last };
        let dense = match last.symmetry {
            Symmetry::General => Route { method: Method::Lu, tolerance: TOLERANCES[0], ..last },
            _ => self.dense(),
        };
        let [sooner, rescue] =
            AFFORDABLE.map(|sweeps| (self.dense_cost() <= sweeps * self.sweep_cost(last)).then_some(dense));
        let with = |method: Method| Some(Route { method, ..last });
        let ways = match (last.method, finding) {
            (_, Finding::Costly) => [Some(dense), None],
            (Method::Cholesky, Finding::Failed) => [with(Method::Lu), None],
            (Method::Cholesky, Finding::Measured(quality)) => {
                [quality.is_asymmetric.then_some(Route { method: Method::Lu, ..general }), None]
            }
            // That takes a singular matrix too.
            (Method::Lu, _) => [(self.want == Want::Preconditioner).then(|| self.route(Method::Weak, BLIND[0])), None],
            (Method::Weak, Finding::Failed) => [None, None],
            (_, Finding::Failed) => [rescue, with(Method::Weak)],
            (_, Finding::Measured(quality)) if quality.is_asymmetric && self.asymmetry.is_some() => {
                [Some(general), None]
            }
            (_, Finding::Measured(quality)) if quality.misfit > (MISSED * last.tolerance).max(NEAR_ROUNDING) => {
                let checked =
                    if self.breadth.is_some() && self.filling() == 0 { Method::Weak } else { Method::Checked };
                if last.method == Method::Sweep { [sooner, with(checked)] } else { [rescue, None] }
            }
            (_, Finding::Measured(quality)) => match self.tightened(history, (last, quality)) {
                Some(tighter) if self.dense_cost() <= self.sweep_cost(tighter) => [Some(dense), Some(tighter)],
                Some(tighter) => [Some(tighter), None],
                None => [rescue.filter(|_| quality.error > (ROUNDING * self.condition).min(NO_DIGIT)), None],
            },
        };
        ways.into_iter().flatten().collect()
    }

    /// Likewise from products alone.
    fn with_products(&self, history: &[(Route, Finding)]) -> Vec<Route> {
        let strong =
            |rank: usize| self.route(Method::Strong(rank, RANK_COLUMNS[self.filling() / 2] * rank + 8), TOLERANCES[1]);
        let first = match (self.filling(), self.is_iterated()) {
            // A solution to few digits makes do with a digit less.
            (0, true) if self.want != Want::Preconditioner && self.tolerance >= FEW_DIGITS => {
                Some(self.route(Method::Hbs, 10.0 * BLIND[0]))
            }
            (0, true) => Some(self.route(Method::Hbs, BLIND[0])),
            (0, false) => Some(self.route(Method::Hbs, (self.aim().0 / BLIND[1]).max(self.aim().0.min(BLIND[2])))),
            (_, is_iterated) => is_iterated.then(|| strong(FIRST_RANK)),
        };
        let products = |route: &Route| {
            route.symmetry.sides() * if let Method::Strong(_, columns) = route.method { columns } else { CURVE_COLUMNS }
        };
        let compression =
            match history.iter().rev().find(|(route, _)| matches!(route.method, Method::Hbs | Method::Strong(..))) {
                None => first,
                Some(&(last, Finding::Measured(quality))) => match last.method {
                    Method::Strong(rank, _) => Some(strong(3 * rank)).filter(|_| rank < 9 * FIRST_RANK),
                    _ => self.tightened(history, (last, quality)).filter(|_| quality.misfit <= MISSED * last.tolerance),
                },
                Some(&(last, _)) => self.asymmetry.map(|_| Route { symmetry: Symmetry::General, ..last }),
            };
        let compression = compression.filter(|route| self.has_adjoint || route.symmetry != Symmetry::General);
        let whole = match compression {
            Some(route) => products(&route),
            None => BY_COLUMNS[usize::from(first.is_some())],
        };
        let dense = (self.fits_dense && self.size <= whole).then(|| self.dense());
        let plain = |steps: usize| self.route(Method::Plain(steps), TOLERANCES[0]);
        let [early, late] = match self.want {
            Want::Solution(columns) => {
                let steps = (PLAIN.0 * whole.min(self.size) as f64) as usize / (columns + 1);
                [
                    Some(plain(steps.min(PLAIN.2))).filter(|_| history.is_empty() && steps >= PLAIN.1),
                    Some(plain(PLAIN.2)),
                ]
            }
            _ => [None, None],
        };
        let lu = dense.map(|route| Route { method: Method::Lu, ..route });
        match history.last() {
            Some((Route { method: Method::Cholesky, .. }, Finding::Failed)) => lu.into_iter().collect(),
            Some((Route { method: Method::Lu, .. }, _)) if self.want == Want::Preconditioner => {
                first.into_iter().collect()
            }
            Some((Route { method: Method::Cholesky | Method::Lu, .. }, _)) => Vec::new(),
            _ => [early, dense, compression, late].into_iter().flatten().collect(),
        }
    }

    /// Nothing if no way is left.
    pub fn next(&self, history: &[(Route, Finding)]) -> Option<Route> {
        let ways = if self.entry.is_some() { self.with_entries(history) } else { self.with_products(history) };
        ways.into_iter().find(|way| history.len() < MOST_ROUTES && history.iter().all(|(tried, _)| tried != way))
    }

    /// Whether products alone allow only a preconditioner.
    pub fn is_only_preconditioned(&self) -> bool {
        self.entry.is_none() && self.filling() > 0
    }

    /// A route in a few words.
    pub fn describe(&self, route @ Route { method, symmetry, tolerance }: Route) -> String {
        let kind = match (symmetry, self.is_complex) {
            (Symmetry::General, _) => "",
            (Symmetry::Hermitian, true) => "Hermitian ",
            _ => "symmetric ",
        };
        let place = self.breadth.map_or("", |_| [" on a curve", " on a surface", " in a volume"][self.filling()]);
        let source = if self.entry.is_some() { "entries" } else { "products" };
        match method {
            Method::Cholesky => format!("dense Cholesky from {source}"),
            Method::Lu => format!("dense LU from {source}"),
            Method::Sweep | Method::Checked if self.is_strong(route) => {
                format!("{kind}strong factorization from entries{place}, to {tolerance:.0e}")
            }
            Method::Strong(rank, _) => format!("{kind}strong factorization from products{place}, of rank {rank}"),
            Method::Plain(_) => "no factorization".into(),
            _ => format!("{kind}HBS matrix from {source}{place}, to {tolerance:.0e}"),
        }
    }
}

#[cfg(test)]
#[path = "tests.rs"]
mod tests;
