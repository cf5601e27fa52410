//! Sweeps and their checks, until the tolerance is met or no remedy is left.

use std::sync::Arc;

use super::scales::{Scales, read_leaves};
use super::sweep::Sweep;
use super::{Aim, Budget, Plan};
use crate::accuracy::{Accuracy, NEAR_ROUNDING, SAFETY};
use crate::geometry::Geometry;
use crate::matrix::{Form, Hbs};
use crate::options::{HERMITIAN, MAX_COLUMNS, POINTS, PRODUCTS, SYMMETRIC, VERIFY};
use crate::prelude::*;
use crate::strong::ROOMY;
use crate::verify::{CHECK_COLUMNS, Check, Disagreement, ENTRY_FAULTS, Probe, Reader, Witness, WorstRows};
use crate::{Matrix, Operator, Report, Shortfall, Warning, WarningKind};

/// Each round costs a whole sweep. One or two serve but for operators that fool the samples.
const ROUNDS: usize = 5;
/// No sweep aims below this, which is the rounding of the entries.
const ROUNDING: f64 = 4.0 * f64::EPSILON;
/// Thresholds alone miss a tolerance by less than the first factor, and hardly ever by the second. Beyond the first the
/// misfit is searched for suspects, and beyond the second the samples were too few.
const EXCESS: [f64; 2] = [4.0, 30.0];
/// The entries are taken to be the cause if they account for this share of the misfit in the worst rows.
const EXPLAINED: f64 = 0.7;
/// A kernel's fast product is made sharper if it accounts for this share.
const BLURRED: f64 = 0.3;

/// A check reads all entries if they are no more than this, or so many times those of a sweep.
const SMALL: f64 = (1 << 24) as f64;
const WHOLE: f64 = 4.0;
/// Once a part has shown entries that the samples miss, what is left of them may be too few for a part. So all are read, up
/// to this many times those of a sweep.
const WHOLE_IN_DOUBT: f64 = 128.0;
/// Any other check reads this share of a sweep's entries. Without verification it reads so many for each unknown.
const PART: f64 = 0.5;
const GLANCE: f64 = 16.0;

/// Up to this spread of the unknowns' scales, all that matters of a step is within the range of single precision.
const SINGLE_SPREAD: f64 = 1e9;

/// What [`to_rounding`] aims at, and its factor on the samples. The result is then as good as the entries' sums.
const SMOOTH_ERROR: f64 = 1e-14;
const SMOOTH_EFFORT: f64 = 1.5;

/// Why the rounds end without the tolerance.
enum Failure {
    Disagreement(Disagreement),
    Asymmetry,
    Products,
    Stalled,
    /// The points hide some entries, and there are too many to read them all.
    Unchecked,
}

pub(crate) struct Outcome<'a, T: Scalar> {
    pub matrix: Matrix<T>,
    /// If the samples are what has failed: what can give products for another method.
    pub remedy: Option<Witness<'a, T>>,
    /// Whether reading all entries is cheap.
    pub is_small: bool,
    pub products: usize,
}

pub(crate) struct Rounds<'a, T: Scalar> {
    pub plan: Plan,
    pub geometry: &'a Geometry,
    pub reader: &'a Reader<'a, T>,
    /// Products with the same matrix, if there are any. A kernel has them ever sharper, and they are built if needed.
    pub operators: &'a [&'a dyn Operator<T>],
    pub budget: Option<&'a Budget>,
}

/// One sweep to the rounding of the entries, with more samples and no check: for kernels that are known to be smooth
/// away from the diagonal. Collective.
pub(crate) fn to_rounding<T: Scalar>(plan: &Plan, geometry: &Geometry, reader: &Reader<'_, T>) -> Result<Hbs<T>> {
    let mut leaves = read_leaves(reader)?;
    let originals = &Scales::new(reader, &mut leaves, plan.symmetry, 0.0)?.unknowns;
    let aim =
        &Aim { error: SMOOTH_ERROR, effort: SMOOTH_EFFORT, seed: plan.seed, may_narrow: false, suspects: Vec::new() };
    Sweep { plan, geometry, reader, originals, aim, budget: None }.weak(leaves)
}

impl<'a, T: Scalar> Rounds<'a, T> {
    /// Collective.
    pub fn run(&self) -> Result<Outcome<'a, T>> {
        let Self { plan, geometry, reader, budget, .. } = *self;
        let (comm, tolerance) = (&reader.frame.partition.comm, plan.tolerance.unwrap_or(0.0));
        let (before, mut leaves) = (comm.traffic(), read_leaves(reader)?);
        let mut scales = Scales::new(reader, &mut leaves, plan.symmetry, tolerance)?;
        scales.balance.take_if(|_| plan.products < 2 * CHECK_COLUMNS);
        let share = plan.unchecked.map_or(1.0, |norm| (norm / scales.even).min(0.5 / tolerance));
        let mut aim = Aim {
            error: (share * tolerance).max(ROUNDING),
            effort: plan.effort,
            seed: plan.seed,
            may_narrow: false,
            suspects: Vec::new(),
        };
        let (mut estimates, mut products, mut read, mut is_in_doubt) = (Vec::new(), 0, 0, false);
        let (mut operators, mut drawn) = (self.operators, None);
        if let (witness @ Witness::Operator(_), true, None) =
            (self.witness(operators, 0.0, false), plan.is_large(comm), plan.unchecked)
        {
            drawn = Some(self.draw(witness, &scales, 0)?);
            release_memory();
        }
        let (form, checks, failure, witness, sweep) = loop {
            aim.may_narrow = aim.error >= ROOMY && scales.spread <= SINGLE_SPREAD;
            let sweep = Sweep { plan: &plan, geometry, reader, originals: &scales.unknowns, aim: &aim, budget };
            let form: Form<T> = match plan.strong {
                true => Arc::new(sweep.strong(leaves)?),
                false => Arc::new(sweep.weak(leaves)?.compacted_in(scales.balance.as_ref())?),
            };
            plan.is_large(comm).then(release_memory);
            let sweep = (reader.total() - read) as f64;
            let mut witness = self.witness(operators, sweep, false);
            if plan.unchecked.is_some() {
                break (form, Vec::new(), None, witness, sweep);
            }
            let (probes, checks, failed) = loop {
                let probes = drawn.take().map_or_else(|| self.draw(witness, &scales, estimates.len()), Ok)?;
                let checks = self.check(&form, &probes, &scales)?;
                products += if let Witness::Operator(_) = witness { probes.len() * CHECK_COLUMNS } else { 0 };
                let failed = checks.iter().position(|check| plan.tolerance.is_some() && check.excess(tolerance) > 1.0);
                // Without a tolerance, nothing tells beforehand how sharp the products must be.
                let judged = failed.or(plan.tolerance.is_none().then_some(0));
                let has_room = operators.len() > 1 && plan.products - products >= probes.len() * CHECK_COLUMNS;
                if let (Witness::Operator(_), Some(at), true) = (witness, judged, has_room)
                    && WorstRows::read(reader, &*form, &probes[at], &checks[at])?.explained > BLURRED
                {
                    operators = &operators[1..];
                    witness = Witness::Operator(operators[0]);
                    continue;
                }
                match (witness, self.witness(operators, sweep, is_in_doubt)) {
                    (Witness::Part(_), Witness::Whole) if failed.is_none() => witness = Witness::Whole,
                    _ => break (probes, checks, failed),
                }
            };
            let is_part = matches!(witness, Witness::Part(_)) && plan.verify != Some(false);
            let Some(failed) = failed else {
                let is_unchecked = is_part && is_in_doubt;
                break (form, checks, is_unchecked.then_some(Failure::Unchecked), witness, sweep);
            };
            let (probe, check) = (&probes[failed], &checks[failed]);
            is_in_doubt |= is_part && check.excess(tolerance) > EXCESS[1];
            estimates.push(ratio(check.estimate, check.norm));
            let left = plan.products - products;
            let failure = self.revise(&mut aim, &mut scales, (&form, witness, probe, check), (&estimates, left))?;
            if failure.is_some() {
                // The tolerance is of A. The error of L A R only tells how good the answers are.
                break (form, checks, failure.filter(|_| failed == 0), witness, sweep);
            }
            drop((form, probes, checks));
            (read, leaves) = (reader.total(), read_leaves(reader)?);
            leaves.iter_mut().for_each(|block| plan.symmetry.impose(block));
        };

        let [messages, bytes_sent, collectives] = comm.traffic_since(before);
        let mut accuracy = checks.last().map(|check| check.accuracy.clone()).unwrap_or_default();
        let distances = checks.iter().filter_map(|check| check.accuracy.distance);
        accuracy.distance = distances.max_by(|a, b| a.likely().total_cmp(&b.likely()));
        let is_stalled = matches!(failure, Some(Failure::Stalled)) && form.extent().max_rank < plan.most_rank;
        let is_rounding = accuracy.distance.is_some_and(|distance| distance.likely() < NEAR_ROUNDING);
        let report = Report {
            seed: plan.seed,
            columns: products,
            products,
            entries: Some(reader.total()),
            messages,
            bytes_sent,
            collectives,
            warnings: self.judge(&mut accuracy, &form, failure).into_iter().collect(),
            ..Report::default()
        };
        let matrix = Matrix::new(reader.frame.clone(), form, accuracy, report).with_balance(scales.balance);
        let remedy = (is_stalled && !is_rounding && !matches!(witness, Witness::Part(_))).then_some(witness);
        Ok(Outcome { matrix, remedy, products, is_small: self.is_small(WHOLE * sweep) })
    }

    fn is_small(&self, entries: f64) -> bool {
        (self.plan.tree.size() as f64).powi(2) <= SMALL.max(entries)
    }

    /// What checks a sweep that has read so many entries.
    fn witness(&self, operators: &[&'a dyn Operator<T>], sweep: f64, is_in_doubt: bool) -> Witness<'a, T> {
        let size = self.plan.tree.size();
        let part = |entries: f64| Witness::Part((entries.sqrt().ceil() as usize).clamp(1, size));
        let factor = if is_in_doubt { WHOLE_IN_DOUBT } else { WHOLE };
        match (self.plan.verify, operators.first()) {
            (Some(false), _) => part(GLANCE * size as f64),
            (_, Some(&operator)) => Witness::Operator(operator),
            (None, None) if !self.is_small(factor * sweep) => part(PART * sweep),
            _ => Witness::Whole,
        }
    }

    /// Those of a round: for A, and then for L A R if there is a balance. Collective.
    fn draw(&self, witness: Witness<'_, T>, scales: &Scales, round: usize) -> Result<Vec<Probe<T>>> {
        let balances: Vec<_> = [None].into_iter().chain(scales.balance.as_ref().map(Some)).collect();
        let (Plan { seed, batch, .. }, clock) = (self.plan, self.reader.entries.clock);
        clock.time("check", || Probe::draw(self.reader, witness, &balances, (seed, round), batch.unwrap_or(usize::MAX)))
    }

    /// Collective.
    fn check(&self, form: &Form<T>, probes: &[Probe<T>], scales: &Scales) -> Result<Vec<Check<T>>> {
        let (reader, tolerance) = (self.reader, self.plan.tolerance.unwrap_or(1.0));
        reader.entries.clock.time("check", || {
            let factors = form.clone().factors().filter(|_| !self.plan.is_inner);
            let solve =
                factors.map(|factors| move |b: MatRef<'_, T>, x: MatMut<'_, T>| factors.solve(Mode::Forward, b, x));
            let check = |(number, probe): (usize, &Probe<T>)| {
                let likely_norm = if number == 0 { scales.norm } else { f64::INFINITY };
                probe.check(
                    (reader, form),
                    [tolerance, likely_norm],
                    solve.as_ref().filter(|_| number + 1 == probes.len()).map(|own| own as _),
                )
            };
            probes.iter().enumerate().map(check).collect()
        })
    }

    /// Changes the aim after a failed check, or tells why that is of no use. It has the relative estimates so far, and the
    /// products that are left. Collective.
    fn revise(
        &self,
        aim: &mut Aim,
        scales: &mut Scales,
        (form, witness, probe, check): (&Form<T>, Witness<'_, T>, &Probe<T>, &Check<T>),
        (estimates, left): (&[f64], usize),
    ) -> Result<Option<Failure>> {
        let (tolerance, is_plain) = (self.plan.tolerance.unwrap_or(0.0), probe.balance.is_none());
        let (allowed, mut excess) = (tolerance * check.norm, check.excess(tolerance));
        let rows = WorstRows::read(self.reader, &**form, probe, check)?;
        let has_products = matches!(witness, Witness::Operator(_));
        (has_products && is_plain).then(|| rows.disagreement.check([check.norm, allowed], "")).transpose()?;
        if has_products && rows.explained > EXPLAINED && aim.error > ROUNDING {
            return Ok(Some(Failure::Disagreement(rows.disagreement)));
        } else if excess > EXCESS[0] {
            let (suspects, share) = rows.suspects(self.reader, &scales.unknowns, check);
            aim.suspects.extend(suspects);
            aim.suspects.sort_unstable_by_key(|(position, _)| *position);
            aim.suspects.dedup_by_key(|(position, _)| *position);
            excess *= share;
        }
        let has_stalled = matches!(estimates, [.., earlier, _, last] if 2.0 * last > *earlier);
        if is_plain && SAFETY * scales.asymmetry > allowed && scales.asymmetry > ROUNDING * check.norm {
            return Ok(Some(Failure::Asymmetry));
        } else if has_stalled || estimates.len() == ROUNDS || check.estimate < ROUNDING * check.norm {
            return Ok(Some(Failure::Stalled));
        } else if has_products && left < CHECK_COLUMNS * (1 + usize::from(scales.balance.is_some())) {
            return Ok(Some(Failure::Products));
        }
        // A norm that was taken too high explains some of the excess.
        let norm = if is_plain { check.norm.min(scales.norm) } else { scales.norm };
        let misjudged = ratio(norm, std::mem::replace(&mut scales.norm, norm)).max(1.0 / excess.max(1.0));
        let excess = excess * misjudged;
        aim.error =
            (aim.error * misjudged / (2.0 * if excess > EXCESS[1] { 1.0 } else { excess }).max(1.0)).max(ROUNDING);
        aim.effort *= if excess > EXCESS[1] {
            3.0
        } else if excess > EXCESS[0] || estimates.len() > 1 {
            1.5
        } else {
            1.0
        };
        Ok(None)
    }

    /// Adds the verdict, and returns the warning about the entries. Collective.
    fn judge(&self, accuracy: &mut Accuracy, form: &Form<T>, failure: Option<Failure>) -> Option<Warning> {
        let (tolerance, error) = (self.plan.tolerance?, accuracy.distance?.likely());
        let Some(failure) = failure else {
            accuracy.meet(tolerance);
            return None;
        };
        let (reachable, most) = (2.0 * SAFETY * error, self.plan.most_rank);
        let (shortfall, cause) = match failure {
            Failure::Disagreement(found) if found.relative > NEAR_ROUNDING => {
                let words = found.in_words();
                let cause = format!("{words}. Make both more accurate, or ask for {reachable:.0e}");
                accuracy.miss(tolerance, error, Shortfall::Noise, &cause);
                let message = format!("{words}. {ENTRY_FAULTS}, or at the operator's own error.");
                return Some(Warning::new(WarningKind::EntriesDisagree, &message));
            }
            Failure::Unchecked => (
                Shortfall::NoStructure,
                format!(
                    "that figure is from only some of the entries. There are large ones between unknowns that {POINTS} or their \
                     order put far apart, and more may have escaped. Give the products too, or {VERIFY} to read all entries"
                ),
            ),
            _ if error < NEAR_ROUNDING => {
                (Shortfall::Noise, format!("rounding allows no better. Ask for {reachable:.0e}"))
            }
            Failure::Asymmetry => (
                Shortfall::Noise,
                format!(
                    "the entries are only so symmetric. Leave out {HERMITIAN} or {SYMMETRIC}, or ask for {reachable:.0e}"
                ),
            ),
            Failure::Products => {
                (Shortfall::Columns, format!("no products are left for a further check; raise {PRODUCTS}"))
            }
            _ if form.extent().max_rank >= most => (
                Shortfall::Columns,
                format!("a box needs more than {most} unknowns. Order them with {POINTS}, or raise {MAX_COLUMNS}"),
            ),
            _ => (
                if error < 1e-3 { Shortfall::Noise } else { Shortfall::NoStructure },
                format!(
                    "more samples and lower thresholds did not help. The entries may be noisy, or large between unknowns that \
                     {POINTS} or their order put far apart. Ask for {reachable:.0e}, or give the products too"
                ),
            ),
        };
        accuracy.miss(tolerance, error, shortfall, &cause);
        None
    }
}
