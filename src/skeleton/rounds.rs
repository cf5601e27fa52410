//! Sweeps and their checks, until the tolerance is met or no remedy is left.

use super::check::{Check, PRODUCTS_A_CHECK, Probe};
use super::scales::{Scales, read_leaves};
use super::suspects::WorstRows;
use super::sweep::Sweep;
use super::{Aim, Geometry, Plan, Reader};
use crate::accuracy::{Accuracy, SAFETY};
use crate::compress::{ENTRY_FAULTS, is_gross};
use crate::error::require;
use crate::matrix::Form;
use crate::options::{HERMITIAN, MAX_COLUMNS, POINTS, PRODUCTS, SYMMETRIC};
use crate::scalar::ratio;
use crate::{Matrix, Number, Operator, Report, Result, Shortfall, Warning, WarningKind};

/// Each round costs a whole sweep. One or two serve but for operators that fool the samples.
const ROUNDS: usize = 5;
/// No sweep aims below this, which is the rounding of the entries.
const ROUNDING: f64 = 4.0 * f64::EPSILON;
/// Thresholds alone miss a tolerance by less than the first factor, and hardly ever by the second. Beyond the first the
/// misfit is searched for suspects, and beyond the second the samples were too few.
const EXCESS: [f64; 2] = [4.0, 30.0];
/// The entries are taken to be the cause if they account for this share of the misfit in the worst rows.
const EXPLAINED: f64 = 0.7;

/// What [`to_rounding`] aims at, and its factor on the samples. The result is then as good as the entries' sums.
const SMOOTH_ERROR: f64 = 1e-14;
const SMOOTH_EFFORT: f64 = 1.5;

/// Why the rounds end without the tolerance.
enum Failure {
    /// The entries differ from the products by so much, relative to the worst rows.
    Disagreement(f64),
    Asymmetry,
    Products,
    Stalled,
}

pub(crate) struct Rounds<'a, T: Number> {
    pub plan: Plan,
    pub geometry: &'a Geometry,
    pub reader: Reader<'a, T>,
    /// The one that verifies.
    pub operator: Option<&'a dyn Operator<T>>,
}

/// One sweep to the rounding of the entries, with more samples and no check: for kernels that are known to be smooth
/// away from the diagonal. Collective.
pub(crate) fn to_rounding<T: Number>(plan: &Plan, geometry: &Geometry, reader: &Reader<'_, T>) -> Result<Form<T>> {
    let mut leaves = read_leaves(reader)?;
    let originals = &Scales::new(reader, &mut leaves, plan.symmetry, 0.0)?.unknowns;
    let aim = &Aim { error: SMOOTH_ERROR, effort: SMOOTH_EFFORT, seed: plan.seed, suspects: Vec::new() };
    Sweep { plan, geometry, reader, originals, aim }.run(leaves)
}

impl<T: Number> Rounds<'_, T> {
    /// Collective.
    pub fn run(&self) -> Result<Matrix<T>> {
        let Self { plan, geometry, reader, .. } = self;
        let (comm, tolerance) = (&reader.frame.partition.comm, plan.tolerance.unwrap_or(0.0));
        let before = comm.traffic();
        let mut leaves = read_leaves(reader)?;
        let mut scales = Scales::new(reader, &mut leaves, plan.symmetry, tolerance)?;
        let mut aim = Aim { error: tolerance.max(ROUNDING), effort: 1.0, seed: plan.seed, suspects: Vec::new() };
        let mut estimates = Vec::new();
        let (form, mut accuracy, failure) = loop {
            let form = match (Sweep { plan, geometry, reader, originals: &scales.unknowns, aim: &aim }).run(leaves)? {
                Form::Hbs(matrix) => Form::Hbs(matrix.compacted(None)?),
                strong => strong,
            };
            let probe = Probe::new(reader, self.operator, plan, estimates.len())?;
            let check = reader
                .entries
                .clock
                .time("check", || probe.check(&form, plan.tolerance.unwrap_or(1.0), scales.norm))?;
            estimates.push(check.estimate);
            if plan.tolerance.is_none() || SAFETY * check.estimate <= tolerance * check.norm {
                break (form, check.accuracy, None);
            } else if let Some(failure) = self.revise(&mut aim, &mut scales, (&form, &probe, &check), &estimates)? {
                break (form, check.accuracy, Some(failure));
            }
            drop((form, probe, check));
            leaves = read_leaves(reader)?;
            leaves.iter_mut().for_each(|block| plan.symmetry.impose(block));
        };

        let products = self.operator.map_or(0, |_| estimates.len() * PRODUCTS_A_CHECK);
        let own = [0, 1].map(|kind| comm.traffic()[kind] - before[kind]);
        let [messages, bytes_sent] = comm.reduce(own, |a, b| [a[0].max(b[0]), a[1].max(b[1])]);
        let entries = Some(comm.reduce(reader.count.get(), |a, b| a + b));
        let warnings = self.judge(&mut accuracy, &form, failure).into_iter().collect();
        let report = Report {
            seed: plan.seed,
            columns: products,
            products,
            entries,
            messages,
            bytes_sent,
            warnings,
            ..Report::default()
        };
        Ok(Matrix::new(reader.frame.clone(), form, accuracy, report))
    }

    /// Changes the aim after a failed check, or tells why that is of no use. Collective.
    fn revise(
        &self,
        aim: &mut Aim,
        scales: &mut Scales,
        (form, probe, check): (&Form<T>, &Probe<T>, &Check<T>),
        estimates: &[f64],
    ) -> Result<Option<Failure>> {
        let allowed = self.plan.tolerance.unwrap_or(0.0) * check.norm;
        let mut excess = ratio(SAFETY * check.estimate, allowed);
        if probe.is_gaussian {
            let rows = WorstRows::read(&self.reader, form.in_order(), probe, check)?;
            require!(
                rows.disagreement <= allowed || !is_gross(rows.relative, ratio(rows.disagreement, check.norm)),
                "the entries disagree with the products, by {:.1e} of some rows. {ENTRY_FAULTS}.",
                rows.relative
            );
            if rows.explained > EXPLAINED && aim.error > ROUNDING {
                return Ok(Some(Failure::Disagreement(rows.relative)));
            } else if excess > EXCESS[0] {
                let (suspects, share) = rows.suspects(&self.reader, &scales.unknowns, check);
                aim.suspects.extend(suspects);
                aim.suspects.sort_unstable_by_key(|(position, _)| *position);
                aim.suspects.dedup_by_key(|(position, _)| *position);
                excess *= share;
            }
        }
        let has_stalled = matches!(estimates, [.., earlier, _, last] if 2.0 * last > *earlier);
        if SAFETY * scales.asymmetry > allowed && scales.asymmetry > ROUNDING * check.norm {
            return Ok(Some(Failure::Asymmetry));
        } else if has_stalled || estimates.len() == ROUNDS || check.estimate < ROUNDING * check.norm {
            return Ok(Some(Failure::Stalled));
        } else if probe.is_gaussian && (estimates.len() + 1) * PRODUCTS_A_CHECK > self.plan.products {
            return Ok(Some(Failure::Products));
        }
        // A norm that was taken too high explains some of the excess.
        let misjudged = ratio(check.norm, scales.norm).min(1.0).max(1.0 / excess.max(1.0));
        scales.norm = scales.norm.min(check.norm);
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
        let reachable = 2.0 * SAFETY * error;
        let (shortfall, cause) = match failure {
            Failure::Disagreement(share) if share > 1e3 * f64::EPSILON => {
                let words = format!("the entries disagree with the products, by {share:.1e} of some rows");
                let cause = format!("{words}. Make both more accurate, or ask for {reachable:.0e}");
                accuracy.miss(tolerance, error, Shortfall::Noise, &cause);
                return Some(Warning::new(
                    WarningKind::EntriesDisagree,
                    &format!("{words}. {ENTRY_FAULTS}, or at the operator's own error."),
                ));
            }
            _ if error < 1e3 * f64::EPSILON => {
                (Shortfall::Noise, format!("rounding allows no better. Ask for {reachable:.0e}"))
            }
            Failure::Asymmetry => (
                Shortfall::Noise,
                format!(
                    "the entries are only so symmetric. Leave out {HERMITIAN} or {SYMMETRIC}, or ask for {reachable:.0e}"
                ),
            ),
            Failure::Products => {
                (Shortfall::Columns, format!("a further check takes {PRODUCTS_A_CHECK} products; raise {PRODUCTS}"))
            }
            _ if form.extent().max_rank >= self.plan.most_rank => (
                Shortfall::Columns,
                format!(
                    "a box needs more than {} unknowns. Order them with {POINTS}, or raise {MAX_COLUMNS}",
                    self.plan.most_rank
                ),
            ),
            _ => (
                if error < 1e-3 { Shortfall::Noise } else { Shortfall::NoStructure },
                format!(
                    "more samples and lower thresholds did not help. The entries may be noisy, or large between unknowns that \
                     {POINTS} or their order put far apart. Ask for {reachable:.0e}, or compress from products"
                ),
            ),
        };
        accuracy.miss(tolerance, error, shortfall, &cause);
        None
    }
}
