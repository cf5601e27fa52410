//! The loop of rounds, for every method: it takes the steps that the search names, until one needs products.

use std::sync::Arc;

use super::advice::Outcome;
use super::disagreement::probe;
use super::exact::Exact;
use super::input::Input;
use super::memory::has_room;
use super::method::Method;
use super::pass::FromProducts;
use super::plan::Plan;
use super::search::{Doubt, Ending, History, Kind, Step, Trial};
use super::skeleton_pass::WithEntries;
use super::strong::Strongly;
use super::survey::{Findings, survey};
use crate::accuracy::{Accuracy, Distance};
use crate::geometry::{Frame, Neighbours};
use crate::matrix::{Form, Scratch};
use crate::operator::{Balance, InOrder, Lanczos, Request};
use crate::options::Target;
use crate::prelude::*;
use crate::sketch::Source;
use crate::verify::{Disagreement, Entries};
use crate::{Matrix, Options, Report, Shortfall};

/// A tolerance that has to be tightened falls at least by this factor, so that the search comes to an end.
const TIGHTER: f64 = 0.95;

/// The products that the compression is waiting for.
pub(crate) enum Need<T> {
    /// More of the sketch, up to this many columns in all.
    Columns(usize),
    /// Those of a Lanczos step on the error of the last pass.
    Verification(Lanczos<T>),
    /// The rest of the dense matrix.
    Exact(Exact<T>),
    Nothing,
}

pub(crate) struct Rounds<T: Scalar> {
    pub need: Need<T>,
    /// Whether memory is too short to hold the test matrices.
    pub redraws: bool,
    /// The scales of the sketch, in the order of the tree. The tolerance is to hold without them too.
    pub balance: Option<Balance>,
    plan: Plan,
    frame: Frame,
    /// Where factors wait, if not in memory.
    scratch: Option<Arc<Scratch>>,
    /// The caller's points in the order of the tree.
    points: Option<Block<f64>>,
    method: Box<dyn Method<T>>,
    /// From the first round on.
    search: Option<(History, Findings)>,
    /// The dense matrix, if that was taken.
    dense: Option<(Form<T>, Accuracy)>,
    outcome: Outcome,
    tally: Tally,
}

/// What goes into the report.
#[derive(Default)]
struct Tally {
    seed: u64,
    /// The products that were taken beside the sketch, and the starts of Lanczos steps among them.
    other_products: usize,
    verifications: usize,
    /// On this process: the entries that were read, and the messages and bytes that were sent.
    entries: usize,
    traffic: [u64; 3],
}

/// Collective.
#[inline(never)]
fn method<T: Scalar>(
    plan: Plan,
    frame: &Frame,
    points: Option<&Block<f64>>,
    scratch: &Option<Arc<Scratch>>,
) -> Box<dyn Method<T>> {
    let partition = &frame.partition;
    match points {
        Some(points) if plan.strong => {
            Box::new(Strongly::new(plan, partition, Neighbours::of_points(partition, points.view())))
        }
        _ if plan.entries => Box::new(WithEntries::new(plan, frame)),
        _ => Box::new(FromProducts::new(plan, partition, scratch.clone())),
    }
}

/// The ending with the norm of A for that of L A R, if it is lower. No scale is below 1, so the error of A is within that of
/// L A R. Collective.
fn of_both<T: Scalar>(ending: Ending, matrix: &dyn InOrder<T>, balance: Option<&Balance>) -> Ending {
    let Some(balance) = balance else { return ending };
    let norm = (matrix, Some(&balance.reversed())).norm();
    let error = ending.bound.unwrap_or(ending.estimate);
    Ending { norm: ending.norm.min((norm - error).max(norm.min(error) / 2.0)), ..ending }
}

impl<T: Scalar> Rounds<T> {
    /// With `scratch`, the factors wait in files there. Collective.
    pub fn new(plan: Plan, frame: &Frame, options: &Options, seed: u64, scratch: Option<Arc<Scratch>>) -> Self {
        let points = options.points.as_ref().map(|points| frame.points_in_order(points));
        Self {
            need: Need::Columns(plan.columns),
            redraws: false,
            balance: None,
            method: method(plan, frame, points.as_ref(), &scratch),
            plan,
            frame: frame.clone(),
            scratch,
            points,
            search: None,
            dense: None,
            outcome: Outcome::default(),
            tally: Tally { seed, ..Tally::default() },
        }
    }

    /// For a strong factorization with the neighbours of an earlier one, instead of those of points.
    pub fn with_neighbours(self, neighbours: Neighbours) -> Self {
        Self { method: Box::new(Strongly::new(self.plan, &self.frame.partition, neighbours)), ..self }
    }

    /// Before the first pass, and with another plan on the same tree. Collective.
    pub fn begin_again(&mut self, plan: Plan) {
        (self.plan, self.need, self.tally.other_products) = (plan, Need::Columns(plan.columns), 0);
        self.method = method(plan, &self.frame, self.points.as_ref(), &self.scratch);
    }

    fn products(&self) -> usize {
        self.outcome.columns * self.plan.symmetry.sides() + self.tally.other_products
    }

    /// Does work, and counts its messages.
    fn counting<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        let before = self.frame.partition.comm.traffic();
        let result = work(self);
        let after = self.frame.partition.comm.traffic();
        self.tally.traffic = [0, 1, 2].map(|kind| self.tally.traffic[kind] + after[kind] - before[kind]);
        result
    }

    /// Does work that decides the next need.
    fn deciding(
        &mut self,
        mut input: Input<'_, T>,
        work: impl FnOnce(&mut Self, &mut Input<'_, T>) -> Result<Need<T>>,
    ) -> Result<()> {
        self.need = self.counting(|this| work(this, &mut input)).map_err(|error| self.frame.explain(error))?;
        self.tally.entries += input.entries_read;
        Ok(())
    }

    /// Takes the matrix whole, with no sketch before. Collective.
    pub fn begin_exact(&mut self, source: &dyn Source<T>) -> Result<()> {
        self.need = Need::Exact(self.counting(|this| Exact::new(&this.frame.partition, source))?);
        Ok(())
    }

    /// Reads one entry, so that an operator without them is refused before its first product. Collective.
    pub fn try_entries(&mut self, entries: Entries<'_, T>) -> Result<()> {
        let is_first = self.frame.partition.comm.process() == 0;
        self.tally.entries += entries.read(is_first.then(|| Request::new(vec![0], vec![0])).as_mut_slice())?;
        Ok(())
    }

    /// Works with the source's columns. The last round of a strong factorization uses them up. Collective.
    #[inline(never)]
    pub fn advance(&mut self, sketch: &mut dyn Source<T>, entries: Option<Entries<'_, T>>) -> Result<()> {
        self.outcome.columns = sketch.columns();
        self.deciding(Input::new(sketch, entries), |this, input| {
            if let Target::Rank(rank) = this.plan.target {
                let findings = this.method.with_rank(input, rank)?;
                this.outcome.see(&findings);
                if this.plan.entries {
                    let difference = probe(&this.frame, this.method.matrix(), input, &findings, [findings.norm, 0.0])?;
                    this.outcome.note(difference);
                }
                return Ok(Need::Nothing);
            } else if this.search.is_none() {
                let findings = survey(&this.frame.partition, &this.plan, input.sketch)?;
                this.outcome.see(&findings);
                let goal = this.plan.goal::<T>([findings.norm, findings.likely_norm, findings.mismatch]);
                this.search = Some((History::new(goal), findings));
            }
            this.take_steps(input, None)
        })
    }

    /// Takes the products of the vectors that a verification or the dense matrix wanted, one side in each
    /// block and in the order of the tree. Collective.
    pub fn take(
        &mut self,
        sketch: &mut dyn Source<T>,
        entries: Option<Entries<'_, T>>,
        products: &[&Block<T>],
    ) -> Result<()> {
        self.tally.other_products += products.iter().map(|block| block.cols()).sum::<usize>();
        self.deciding(Input::new(sketch, entries), |this, input| {
            match std::mem::replace(&mut this.need, Need::Nothing) {
                Need::Verification(mut lanczos) => {
                    let products =
                        Block::from_fn(products[0].rows(), products.len(), |i, side| products[side].col(0)[i]);
                    this.method.matrix().step_on_difference(&mut lanczos, products);
                    this.take_steps(input, Some(lanczos))
                }
                Need::Exact(mut exact) => {
                    exact.take(products[0].view());
                    if exact.wanted() > 0 {
                        return Ok(Need::Exact(exact));
                    }
                    let findings = this.search.as_ref().map(|(_, findings)| findings);
                    let (form, _) = this.dense.insert(exact.finish(&this.plan, findings, &mut this.outcome)?);
                    for ending in this.outcome.ending.iter_mut() {
                        *ending = of_both(*ending, &**form as &dyn InOrder<T>, this.balance.as_ref());
                        let allowed = this.plan.tolerance().unwrap_or(0.0) * ending.norm;
                        ending.bound = ending
                            .bound
                            .and_then(|bound| if bound <= allowed { Ok(bound) } else { Err(Shortfall::Noise) });
                    }
                    Ok(Need::Nothing)
                }
                _ => unreachable!("only these needs choose their vectors"),
            }
        })
    }

    /// Until products are needed, or nothing. `lanczos` has just taken a step on the last pass. Collective.
    fn take_steps(&mut self, input: &mut Input<'_, T>, mut lanczos: Option<Lanczos<T>>) -> Result<Need<T>> {
        let (products, plan, partition) = (self.products(), self.plan, &self.frame.partition);
        let (history, findings) = self.search.as_mut().expect("the search has begun");
        (history.columns, history.products) = (self.outcome.columns, products);
        let mut difference: Option<Disagreement> = None;
        if let Some(lanczos) = &lanczos {
            history.last().verified = Some([lanczos.lower_bound(), lanczos.upper_bound()]);
        }
        loop {
            match history.next_step() {
                step @ (Step::Pass(order) | Step::Try(order, _)) => {
                    let stop = if let Step::Try(_, stop) = step { stop } else { f64::INFINITY };
                    lanczos = None;
                    history.trials.push(Trial::new(order, self.method.pass(input, findings, order, stop)?));
                }
                Step::Norm => history.last().norm = Some(self.method.matrix().norm()),
                Step::Verify => {
                    let begin = || {
                        // Starts 0 and 1 serve the matrix's own norms.
                        self.tally.verifications += 1;
                        Lanczos::new(partition, plan.symmetry, self.tally.seed, 1 + self.tally.verifications)
                    };
                    return Ok(Need::Verification(lanczos.unwrap_or_else(begin)));
                }
                Step::Probe => {
                    let allowed = [history.norm(), history.allowed()];
                    let found = *difference.insert(probe(&self.frame, self.method.matrix(), input, findings, allowed)?);
                    history.last().difference = Some(found.norm);
                    plan.tolerance().is_none().then(|| self.outcome.note(found));
                }
                Step::LeaveEntries(doubt) => {
                    self.outcome.doubt = Some(difference.filter(|_| doubt == Doubt::Measured));
                    self.method = Box::new(FromProducts::new(plan, partition, None));
                    *history = history.begun_again(Kind::Products, plan.has_pilots());
                    if history.columns < plan.least_columns() {
                        return Ok(Need::Columns(plan.least_columns()));
                    }
                }
                Step::Grow(columns) => match has_room::<T>(
                    &plan,
                    &partition.comm,
                    history.goal.kind,
                    [history.columns, columns],
                    &mut self.redraws,
                ) {
                    true => return Ok(Need::Columns(columns)),
                    false => history.is_full = true,
                },
                Step::Dense if partition.comm.check_memory(Exact::<T>::bytes(plan.tree.size()), "", "").is_err() => {
                    history.goal.dense = None
                }
                Step::Dense => {
                    self.method = Box::new(FromProducts::new(plan, partition, None));
                    return Exact::new(partition, input.sketch).map(Need::Exact);
                }
                Step::End(balanced) => {
                    let ending = of_both(balanced, self.method.matrix(), self.balance.as_ref());
                    let allowed = plan.tolerance().unwrap_or(0.0) * ending.norm;
                    if ending.norm < balanced.norm && ending.bound.is_ok_and(|bound| bound > allowed) {
                        history.goal.tolerance = (allowed / balanced.norm).min(TIGHTER * history.goal.tolerance);
                        continue;
                    }
                    self.outcome.ending = Some(ending);
                    return Ok(Need::Nothing);
                }
            }
        }
    }

    /// The result, once nothing more is needed. What a search has left of its tolerance goes into lower ranks.
    /// The sketch should be dropped first. Collective.
    #[inline(never)]
    pub fn finish(self) -> Result<Matrix<T>> {
        let (products, comm) = (self.products(), self.frame.partition.comm.clone());
        let Self { plan, frame, scratch, points, method, dense, outcome, tally, .. } = self;
        let entries = plan.entries.then(|| comm.reduce(tally.entries, |a, b| a + b));
        let (before, is_dense) = (comm.traffic(), dense.is_some());
        let (form, accuracy) = dense.unwrap_or_else(|| method.finish());
        let (form, mut accuracy) = match outcome.ending {
            Some(ending) => truncated(form, accuracy, (&plan, ending, is_dense), scratch.as_ref())?,
            None => (form, accuracy),
        };
        let [messages, bytes_sent, collectives] =
            comm.traffic_since([0, 1, 2].map(|kind| before[kind] - tally.traffic[kind]));
        let report = Report {
            seed: tally.seed,
            columns: outcome.columns,
            products,
            entries,
            adjoint_mismatch: outcome.mismatch,
            messages,
            bytes_sent,
            collectives,
            warnings: outcome.judge(&plan, &form, &mut accuracy, points.as_ref()).into_iter().collect(),
            ..Report::default()
        };
        Ok(Matrix::new(frame, form, accuracy, report))
    }
}

/// The result of a search with its error, and for an HBS matrix with lower ranks. Collective.
fn truncated<T: Scalar>(
    form: Form<T>,
    accuracy: Accuracy,
    (plan, Ending { norm, estimate, bound, .. }, is_dense): (&Plan, Ending, bool),
    scratch: Option<&Arc<Scratch>>,
) -> Result<(Form<T>, Accuracy)> {
    let distance = Distance::Verified(ratio(estimate, norm));
    let spare = match bound {
        Ok(bound) => plan.tolerance().unwrap_or(0.0) * norm - bound,
        // With nothing to spare, a dense matrix still loses what is only its noise.
        Err(_) if is_dense => 4.0 * estimate,
        // Errors add in squares, so this raises that of a budget by a few percent.
        Err(_) if plan.tolerance().is_none() => 0.15 * estimate,
        Err(_) => -1.0,
    };
    let Some((lower, loss)) = form.truncated(spare, scratch)? else {
        return Ok((form, Accuracy { distance: Some(distance), ..accuracy }));
    };
    form.partition().comm.agree(scratch.map_or(Ok(()), |scratch| scratch.check()))?;
    Ok((lower, loss.added_to(distance, accuracy.residual, norm)))
}
