//! Passes over a growing sketch, until the target is met or cannot be.

use super::moments::{CHECK_COLUMNS, Findings, Survey, quartic_mean};
use super::options::{Plan, Target};
use super::policy::{Policy, SPARE};
use super::sweep::{Blocked, Park, Pass, Passed, State, Summary};
use super::thresholds::Thresholds;
use crate::comm::Partition;
use crate::dense::Block;
use crate::scalar::ratio;
use crate::sketch::{Source, sides};
use crate::{Error, Factors, Report, Result, Scalar, Shortfall};

/// The estimate must be this far below the tolerance. It is usually above the error. In the worst case,
/// where both A and the error have rank one, it is too low by that much once in 3000 runs.
const SAFETY: f64 = 2.5;
/// The first threshold of the root's children, as a share of the tolerance, before it is divided by the root
/// of the levels, whose errors add in squares. The estimate then comes out near a quarter of the tolerance.
const FIRST_THRESHOLD: f64 = 0.19;
/// Times that the thresholds may be tightened after a failed estimate.
const RETRIES: usize = 4;
/// Flat singular values below this share of ‖A‖ are called noise, and above it a lack of structure.
const FAINT: f64 = 1e-3;
/// The columns spent on flat singular values before giving up. They may belong to a block of high but
/// finite rank, which this many resolve up to a rank near 40 and 160.
const PATIENCE_FOR_NOISE: usize = 128;
const PATIENCE: usize = 512;

pub(crate) struct Rounds<T: Scalar> {
    plan: Plan,
    partition: Partition,
    states: Vec<State<T>>,
    /// The columns that `states` have seen.
    seen: usize,
    search: Option<Search>,
    pub report: Report,
}

/// The search for ranks that meet a tolerance.
struct Search {
    findings: Findings,
    thresholds: Thresholds,
    noise: f64,
    estimates: Vec<f64>,
    /// What has forced us to settle for less, if anything.
    obstacle: Option<Shortfall>,
    columns_needed: usize,
}

impl<T: Scalar> Rounds<T> {
    pub fn new(plan: Plan, partition: &Partition, seed: u64) -> Self {
        let tolerance = if let Target::Tolerance(tolerance) = plan.target { Some(tolerance) } else { None };
        let report = Report { seed, tolerance, hermitian: plan.hermitian, ..Report::default() };
        Self { plan, partition: partition.clone(), states: partition.states(), seen: 0, search: None, report }
    }

    /// Works with the source's columns. Returns the columns wanted in all for another round, if any. Collective.
    pub fn advance(&mut self, source: &dyn Source<T>, park: Option<Park<'_, T>>) -> Result<Option<usize>> {
        let before = self.partition.comm.traffic();
        self.report.columns = source.columns();
        self.report.products = source.columns() * sides(self.plan.hermitian);
        let wanted = match self.plan.target {
            Target::Rank(rank) => self.with_rank(source, park, rank).map(|()| None),
            Target::Tolerance(tolerance) => self.with_tolerance(source, park, tolerance),
        };
        let after = self.partition.comm.traffic();
        self.report.messages += after[0] - before[0];
        self.report.bytes_sent += after[1] - before[1];
        wanted
    }

    /// The factors and the report, after the last round. Collective.
    pub fn finish(self) -> (Vec<Factors<T>>, Report) {
        let own = (self.report.messages, self.report.bytes_sent);
        let (messages, bytes_sent) = self.partition.comm.reduce(own, |a, b| (a.0.max(b.0), a.1.max(b.1)));
        (self.states.into_iter().map(|state| state.factors).collect(), Report { messages, bytes_sent, ..self.report })
    }

    fn pass(
        &mut self,
        source: &dyn Source<T>,
        park: Option<Park<'_, T>>,
        policy: &Policy,
        noise: f64,
    ) -> Result<Passed<T>> {
        let (sides, resumable) = (sides(self.plan.hermitian), source.columns() < self.plan.max_columns);
        let seen = std::mem::replace(&mut self.seen, source.columns());
        Pass { partition: &self.partition, source, policy, sides, seen, resumable, noise, park }.run(&mut self.states)
    }

    fn record(&mut self, summary: &Summary<T>, findings: &Findings) -> Result<()> {
        let width = self.report.columns.min(CHECK_COLUMNS);
        let misfits: Vec<f64> = summary.misfits.iter().map(|misfit| misfit.frobenius(width)).collect();
        if !misfits.iter().chain(&findings.samples).all(|norm| norm.is_finite()) {
            return Err(Error::Operator(
                "the products are so large that the compression overflows; scale the operator.".into(),
            ));
        }
        self.report.residual =
            misfits.iter().zip(&findings.samples).map(|(&misfit, &sample)| ratio(misfit, sample)).fold(0.0, f64::max);
        self.report.adjoint_mismatch = findings.relative_mismatch();
        Ok(())
    }

    fn with_rank(&mut self, source: &dyn Source<T>, park: Option<Park<'_, T>>, rank: usize) -> Result<()> {
        let Passed::Resolved(_, summary @ Summary { survey: Some(_), .. }) =
            self.pass(source, park, &Policy::Rank(rank), 0.0)?
        else {
            unreachable!("a fixed rank resolves every node");
        };
        let findings =
            summary.survey.as_ref().expect("matched above").conclude(self.plan.tree.size(), source.columns());
        findings.check_adjoint(self.plan.hermitian, 0.0)?;
        self.record(&summary, &findings)
    }

    /// Surveys the operator, since the thresholds depend on its norm. Collective.
    fn begin_search(&self, source: &dyn Source<T>, tolerance: f64) -> Result<Search> {
        let (partition, sides, size) = (&self.partition, sides(self.plan.hermitian), self.plan.tree.size());
        let survey =
            partition.try_up("surveying", &mut partition.states(), |node, (): &mut (), children| match children {
                Some([mut left, right]) => {
                    Survey::add(&mut left, &right);
                    Ok(left)
                }
                None => {
                    let blocks = (0..sides).map(|side| source.leaf(side, partition.local(node), 0..CHECK_COLUMNS));
                    Ok(Survey::of(&blocks.collect::<Result<Vec<_>>>()?.iter().map(Block::view).collect::<Vec<_>>()))
                }
            })?;
        let findings = survey.conclude(size, source.columns());
        findings.check_randomness()?;
        findings.check_adjoint(self.plan.hermitian, tolerance)?;
        // Noise in Y and in Z shows in their mismatch; rounding is always there.
        let noise = (findings.mismatch / 2f64.sqrt()).max(f64::EPSILON * findings.frobenius) / (size as f64).sqrt();
        let thresholds = Thresholds {
            top: FIRST_THRESHOLD / f64::from(self.plan.tree.depth().max(6)).sqrt() * tolerance * findings.norm,
            spread: findings.spread.clone(),
            cap: None,
        };
        Ok(Search { findings, thresholds, noise, estimates: Vec::new(), obstacle: None, columns_needed: 0 })
    }

    fn with_tolerance(
        &mut self,
        source: &dyn Source<T>,
        park: Option<Park<'_, T>>,
        tolerance: f64,
    ) -> Result<Option<usize>> {
        let mut search = match self.search.take() {
            Some(search) => search,
            None => self.begin_search(source, tolerance)?,
        };
        loop {
            match self.pass(source, park, &Policy::Tolerance(search.thresholds.clone()), search.noise)? {
                Passed::Blocked(blocked) => {
                    if let Some(columns) = self.respond(&mut search, &blocked, source.columns()) {
                        self.search = Some(search);
                        return Ok(Some(columns));
                    }
                }
                Passed::Resolved(_, summary) => {
                    self.record(&summary, &search.findings)?;
                    let sides = summary.misfits.iter().zip(&search.findings.spread);
                    let misfits: Vec<f64> =
                        sides.map(|(misfit, spread)| misfit.schatten(CHECK_COLUMNS) / spread).collect();
                    let estimate = ratio(quartic_mean(&misfits), search.findings.norm);
                    if !search.tighten(estimate, tolerance) {
                        self.conclude(&search, estimate, tolerance);
                        return Ok(None);
                    }
                }
                Passed::More(_) => unreachable!("a resolved root ends the rounds"),
            }
            // The thresholds have changed. The products are kept, and the nodes start again.
            (self.states, self.seen) = (self.partition.states(), 0);
        }
    }

    /// Asks for more columns, or else changes the search to make do without. Collective.
    fn respond(&self, search: &mut Search, blocked: &Blocked, columns: usize) -> Option<usize> {
        let (plan, size) = (&self.plan, self.plan.tree.size());
        // Near the root the last few columns are missing, and further down whole levels of growth.
        let step = if blocked.level <= 1 { columns / 64 } else { columns / 32 };
        let wanted = blocked.columns.next_multiple_of(8).max(columns + 8 * step.max(2));
        // The nodes above the blocked ones will want more still.
        search.columns_needed = wanted + wanted * blocked.level as usize / 16;
        let wanted = wanted.min(plan.max_columns);
        let exhausted = wanted <= columns;

        let (flat, faint) = (2 * blocked.lore.flat_rows > size, blocked.lore.plateau < FAINT * search.findings.norm);
        if flat && faint && columns >= PATIENCE_FOR_NOISE && blocked.lore.surprise > 1.0 {
            (search.noise, search.obstacle) = (search.noise * blocked.lore.surprise.max(2.0), Some(Shortfall::Noise));
            return None;
        }
        let obstacle = if flat && !plan.insistent && columns >= (size / 2).clamp(PATIENCE_FOR_NOISE, PATIENCE) {
            Shortfall::NoStructure
        } else if exhausted {
            Shortfall::Columns
        } else {
            // Blocked nodes may hold a second copy of the sketch, and factors grow with it.
            let first_round = plan.bytes::<T>(self.partition.comm.processes())[0];
            let more = first_round * (3.0 * wanted as f64 - 2.0 * columns as f64) / plan.columns as f64;
            // Columns that are probably in vain get only a share of the memory.
            let hopeless = flat && !plan.insistent;
            match self.partition.comm.check_memory(if hopeless { 4.0 * more } else { more }, "", "") {
                Ok(()) => return Some(wanted),
                Err(_) if hopeless => Shortfall::NoStructure,
                Err(_) => Shortfall::Memory,
            }
        };
        search.obstacle = Some(if flat && obstacle == Shortfall::Columns && 2 * columns >= size {
            Shortfall::NoStructure
        } else {
            obstacle
        });
        // Where nothing decays, a high rank only amplifies what is left out, and takes memory.
        let share = if search.obstacle == Some(Shortfall::NoStructure) { 12 } else { 3 };
        search.thresholds.cap = Some((columns - CHECK_COLUMNS - SPARE) / share);
        None
    }

    fn conclude(&mut self, search: &Search, estimate: f64, tolerance: f64) {
        let (report, converged) = (&mut self.report, SAFETY * estimate <= tolerance);
        (report.estimated_error, report.converged) = (Some(estimate), Some(converged));
        if converged {
            return;
        }
        let (columns, needed, mismatch) = (report.columns, search.columns_needed, report.adjoint_mismatch);
        let shortfall = search.obstacle.unwrap_or(Shortfall::Noise);
        let reachable = 2.0 * SAFETY * estimate;
        let cause = match shortfall {
            Shortfall::Columns => {
                report.columns_needed = Some(needed);
                format!(
                    "{columns} columns are too few. Compute about {} more columns ({needed} in all), raising --max-columns if it is set",
                    needed - columns
                )
            }
            Shortfall::Memory => format!(
                "more than {columns} columns would not fit in memory. Use more processes, or a larger tolerance"
            ),
            Shortfall::NoStructure => format!(
                "the operator shows no rank structure after {columns} columns. If its unknowns have coordinates, order them \
                 with --points; to try further, set --max-columns"
            ),
            Shortfall::Noise if mismatch > 100.0 * f64::EPSILON => format!(
                "the operator's own noise is too large, or its adjoint is slightly wrong (A and its adjoint disagree by \
                 {mismatch:.0e}). Make the products more accurate, or ask for {reachable:.0e}"
            ),
            Shortfall::Noise => format!(
                "the operator's own noise, or rounding, is too large. Make the products more accurate, or ask for {reachable:.0e}"
            ),
        };
        report.shortfall = Some(shortfall);
        report.advice =
            Some(format!("the tolerance {tolerance:e} was not met (the error is about {estimate:.1e}): {cause}."));
    }
}

impl Search {
    /// Lowers the thresholds if the estimate misses the tolerance and that may help.
    fn tighten(&mut self, estimate: f64, tolerance: f64) -> bool {
        let stalled =
            self.estimates.last().is_some_and(|&earlier| self.estimates.len() > 1 && estimate > 0.8 * earlier);
        if SAFETY * estimate <= tolerance || self.obstacle.is_some() || stalled || self.estimates.len() == RETRIES {
            return false;
        }
        self.estimates.push(estimate);
        // The first retry aims just under the limit, and later ones with more room.
        let aim = 0.8f64.powi(self.estimates.len() as i32) / SAFETY;
        self.thresholds.top *= (aim * tolerance / estimate).max(0.01);
        true
    }
}
