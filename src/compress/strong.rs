//! Rounds of the strong factorization. Each has one rank for all boxes, which follows from its columns.

use super::moments::{CHECK_COLUMNS, Findings, Moments, error_norms};
use super::passes::overflow;
use super::rounds::{Need, Rounds, TOO_CLOSE, Verdict};
use super::search::{FAINT, ROUNDING, VERIFIABLE};
use crate::accuracy::{Accuracy, Distance, Residual, SAFETY};
use crate::comm::Partition;
use crate::dense::{Block, largest};
use crate::operator::MODES;
use crate::operator::{InOrder, Lanczos};
use crate::options::Target;
use crate::scalar::{binade, ratio};
use crate::sketch::Source;
use crate::strong::{Neighbours, Sizes, Strong, factor};
use crate::{Mode, Result, Scalar, Shortfall};

/// The most that a round adds to the columns.
const GROWTH: f64 = 0.5;
/// Twice the columns lower the error by more than this, unless noise decides it.
const PROGRESS: f64 = 2.0;

pub(super) struct Factored<T> {
    pub strong: Strong<T>,
    pub accuracy: Accuracy,
}

/// A round's result. Errors are absolute, and as in [`super::search::Trial`].
struct Round<T> {
    factored: Factored<T>,
    norm: f64,
    estimate: f64,
    guess: f64,
}

pub(super) struct StrongSearch<T> {
    neighbours: Neighbours,
    findings: Findings,
    /// The columns and the estimate of each round.
    history: Vec<(usize, f64)>,
    best: Option<Round<T>>,
}

/// The residual and the inverse error on the held-out columns, which are each side's test matrix above its sample, and
/// the moments of each side's misfit. Collective.
fn assess<T: Scalar>(strong: &Strong<T>, held_out: &[Block<T>]) -> Result<(Accuracy, Vec<Moments<T>>)> {
    let (partition, rows) = (&strong.partition, strong.partition.rows.len());
    // The moments of what is wanted, and of its distance from what the factors make of what is given.
    let compare = |wanted: faer::MatRef<'_, T>, work: &dyn Fn(faer::MatMut<'_, T>)| {
        let mut misfit = Block::tall(rows, CHECK_COLUMNS);
        work(misfit.view_mut());
        if !partition.comm.reduce(largest(misfit.view()), f64::max).is_finite() {
            return Err(overflow());
        }
        (0..CHECK_COLUMNS)
            .for_each(|j| misfit.col_mut(j).iter_mut().zip(wanted.col(j).iter()).for_each(|(x, &y)| *x -= y));
        let [misfit, wanted] = [misfit.view(), wanted].map(|block| Moments::of_rows(partition, block));
        Ok((ratio(misfit.frobenius(CHECK_COLUMNS), wanted.frobenius(CHECK_COLUMNS)), misfit))
    };
    let parts = |side: usize| held_out[side].view().split_at_row(rows);
    let side = |side: usize| compare(parts(side).1, &|to| strong.multiply(MODES[side], parts(side).0, to));
    let (residuals, misfits): (Vec<f64>, _) =
        (0..held_out.len()).map(side).collect::<Result<Vec<_>>>()?.into_iter().unzip();
    let (inverse_error, _) = compare(parts(0).0, &|to| strong.solve(Mode::Forward, parts(0).1, to))?;
    let residual = Residual(residuals.into_iter().fold(0.0, f64::max));
    Ok((Accuracy { residual, inverse_error: Some(inverse_error), ..Accuracy::default() }, misfits))
}

/// Each side's test matrix above its sample, in the columns that are not fitted. Collective.
fn held_out<T: Scalar>(partition: &Partition, source: &dyn Source<T>, sides: usize) -> Result<Vec<Block<T>>> {
    let side = |side| source.leaf(side, 0..partition.rows.len(), 0..CHECK_COLUMNS);
    partition.comm.agree((0..sides).map(side).collect())
}

impl<T: Scalar> Rounds<T> {
    /// Factors with the neighbours of an earlier factorization, instead of those of points.
    pub fn with_neighbours(mut self, neighbours: Neighbours) -> Self {
        self.neighbours = Some(neighbours);
        self
    }

    pub(super) fn strong_round(&mut self, source: &mut dyn Source<T>) -> Result<Need<T>> {
        let (plan, frame) = (self.passes.plan, self.passes.frame.clone());
        let mut search = match self.strong.take() {
            Some(search) => search,
            None => {
                let findings = self.passes.survey(source)?;
                let points = self.points.take().unwrap_or_default();
                let given = self.neighbours.take();
                let neighbours = given.unwrap_or_else(|| Neighbours::of_points(&frame.partition, points.view()));
                StrongSearch { neighbours, findings, history: Vec::new(), best: None }
            }
        };
        let (findings, columns) = (&search.findings, self.columns - CHECK_COLUMNS);
        let sizes =
            if let Target::Rank(rank) = plan.target { Sizes { rank, columns } } else { Sizes::of_columns(columns) };
        let held_out = held_out(&frame.partition, source, plan.symmetry.sides())?;
        let units = [findings.spread[0], findings.samples[0] / (plan.tree.size() as f64).sqrt()].map(binade);
        let source = (source, CHECK_COLUMNS, plan.columns == plan.max_columns);
        let strong = factor((&frame.partition, &search.neighbours), source, sizes, (plan.symmetry, units))?;
        let (accuracy, misfits) = assess(&strong, &held_out)?;
        let [estimate, guess] = error_norms(&misfits, &findings.spread);
        let norm = findings.norm.max(strong.norm() - SAFETY * estimate);
        let factored = Factored { strong, accuracy };
        search.history.push((self.columns, estimate));
        let is_best = search.best.as_ref().is_none_or(|best| estimate < best.estimate);
        if is_best {
            search.best = Some(Round { factored, norm, estimate, guess });
        }
        self.strong = Some(search);
        if !plan.searches() {
            return Ok(self.end_strong(estimate, Ok(SAFETY * estimate)));
        }
        let (best, limit) = self.best_round();
        let steps = Lanczos::<T>::steps_for(plan.tree.size(), plan.symmetry, ratio(limit, best.guess)) as usize + 1;
        let affordable = !plan.sketched && steps * plan.symmetry.sides() <= self.products_left();
        if SAFETY * best.estimate <= limit {
            return Ok(self.end_strong(best.estimate, Ok(SAFETY * best.estimate)));
        } else if is_best && affordable && limit >= VERIFIABLE * best.guess {
            // The steps cost no more than two units of rank.
            return Ok(self.begin_verification());
        }
        Ok(self.raise_rank())
    }

    /// With the error that the tolerance allows.
    fn best_round(&self) -> (&Round<T>, f64) {
        let best = self.strong.as_ref().and_then(|search| search.best.as_ref()).expect("a round has been made");
        (best, self.passes.plan.tolerance().unwrap_or(0.0) * best.norm)
    }

    pub(super) fn verify_strong(&mut self, mut lanczos: Lanczos<T>, products: Block<T>) -> Need<T> {
        let (best, limit) = self.best_round();
        best.factored.strong.step_on_difference(&mut lanczos, products);
        if lanczos.upper_bound() <= limit {
            self.end_strong(lanczos.upper_bound(), Ok(lanczos.upper_bound()))
        } else if lanczos.lower_bound() < TOO_CLOSE * limit && self.products_left() >= self.passes.plan.symmetry.sides()
        {
            Need::Verification(lanczos)
        } else {
            self.raise_rank()
        }
    }

    fn end_strong(&mut self, estimate: f64, bound: std::result::Result<f64, Shortfall>) -> Need<T> {
        let best = self.strong.take().and_then(|search| search.best).expect("a round has been made");
        self.verdict = Some(Verdict { norm: best.norm, estimate, bound });
        let accuracy =
            Accuracy { distance: Some(Distance::Verified(ratio(estimate, best.norm))), ..best.factored.accuracy };
        self.factored = Some(Factored { accuracy, ..best.factored });
        Need::Nothing
    }

    /// After a round that is not good enough: the columns that the fall of the error predicts, or the end.
    fn raise_rank(&mut self) -> Need<T> {
        let (plan, (best, limit), columns) = (self.passes.plan, self.best_round(), self.columns);
        let (history, estimate) = (&self.strong.as_ref().expect("a round has been made").history, best.estimate);
        let halfway = history.iter().rfind(|(earlier, _)| 2 * earlier <= columns);
        let stalled = !plan.insistent && halfway.is_some_and(|&(_, earlier)| earlier < PROGRESS * estimate);
        if stalled || estimate < ROUNDING * best.norm || columns >= CHECK_COLUMNS + Sizes::columns_for(plan.tree.size())
        {
            let shortfall = if estimate < FAINT * best.norm { Shortfall::Noise } else { Shortfall::NoStructure };
            return self.end_strong(estimate, Err(shortfall));
        }
        let gain = ratio(1.1 * VERIFIABLE * best.guess, limit).max(1.0).ln();
        let predicted = match history[..] {
            [.., (before, high), (_, low)] if high > low => gain * (columns - before) as f64 / ratio(high, low).ln(),
            // On a surface the error falls about like the cube of the rank, or faster.
            _ => ((gain / 3.0).exp() - 1.0) * columns as f64,
        };
        let more = predicted.clamp(columns as f64 / 8.0, GROWTH * columns as f64) as usize;
        let wanted = CHECK_COLUMNS + Sizes::of_rank(Sizes::of_columns(columns + more - CHECK_COLUMNS).rank).columns;
        let wanted = wanted.max(columns + Sizes::of_rank(1).columns);
        let goal =
            wanted.min(plan.max_columns).min(columns.saturating_add(self.products_left() / plan.symmetry.sides()));
        if Sizes::of_columns(goal - CHECK_COLUMNS).rank == Sizes::of_columns(columns - CHECK_COLUMNS).rank
            && goal < CHECK_COLUMNS + Sizes::columns_for(plan.tree.size())
        {
            self.columns_needed =
                Some(wanted.max(columns + predicted.min(columns as f64) as usize).next_multiple_of(8));
            return self.end_strong(estimate, Err(Shortfall::Columns));
        }
        let comm = &self.passes.frame.partition.comm;
        let [sketch, _] = plan.bytes::<T>(comm.processes());
        let bytes = (plan.memory::<T>(comm.processes()) * goal as f64 - sketch * columns as f64) / plan.columns as f64;
        match comm.check_memory(bytes, "", "") {
            Ok(()) => Need::Columns(goal),
            Err(_) => self.end_strong(estimate, Err(Shortfall::Memory)),
        }
    }
}

/// Whether a sketch is the one that a strong factorization was made from, so that it has the same residual. The sketch's
/// samples must have the factorization's shift. Collective.
pub(crate) fn reproduces<T: Scalar>(
    strong: &Strong<T>,
    Residual(residual): Residual,
    source: &dyn Source<T>,
) -> Result<bool> {
    /// The same columns differ only by the rounding of a shift, or of another processor.
    const SAME: [f64; 2] = [1e-4, 1e-12];
    let (again, _) = assess(strong, &held_out(&strong.partition, source, strong.symmetry().sides())?)?;
    Ok((again.residual.0 - residual).abs() <= SAME[0] * residual + SAME[1])
}
