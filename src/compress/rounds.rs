//! Rounds over a growing sketch: which products come next, and when the result stands.

use std::sync::Arc;

use super::advice::{advise_on_surfaces, cause};
use super::disagreement::Doubt;
use super::exact::{DENSE_SHARE, Exact};
use super::input::{Entries, Input};
use super::memory::WITHOUT_TESTS;
use super::moments::{Findings, check_adjoint};
use super::passes::{Passes, overflow};
use super::plan::{Plan, is_blind};
use super::search::{Search, Trial};
use super::strong::{Factored, StrongSearch};
use crate::accuracy::{Accuracy, Distance, Residual, SAFETY};
use crate::dense::Block;
use crate::matrix::{Form, Frame, Hbs, Scratch};
use crate::operator::{InOrder, Lanczos, Request};
use crate::options::{Options, Target};
use crate::scalar::ratio;
use crate::sketch::Source;
use crate::strong::Neighbours;
use crate::symmetry::Symmetry;
use crate::{Matrix, Report, Result, Scalar, Shortfall};

/// Passes with other thresholds that may follow the first of a round.
const REVISIONS: usize = 4;
/// Once the error is known to be this share of ‖A‖ or less, that norm is not measured again.
const SETTLED_NORM: f64 = 0.02;
/// Lanczos steps are given up once the error is known to exceed this share of the limit, where they would
/// need some forty in all.
pub(super) const TOO_CLOSE: f64 = 0.9;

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

/// How a search has ended. Errors are absolute.
#[derive(Clone, Copy)]
pub(super) struct Verdict {
    pub norm: f64,
    pub estimate: f64,
    /// What the error is below, or why that is not the tolerance.
    pub bound: std::result::Result<f64, Shortfall>,
}

pub(crate) struct Rounds<T: Scalar> {
    pub(super) passes: Passes<T>,
    pub need: Need<T>,
    /// Whether memory is too short to hold the test matrices.
    pub redraws: bool,
    search: Option<(Search, Findings)>,
    pub(super) strong: Option<StrongSearch<T>>,
    pub(super) factored: Option<Factored<T>>,
    seed: u64,
    /// The caller's points in the order of the tree, or the neighbours that follow from them.
    pub(super) points: Option<Block<f64>>,
    pub(super) neighbours: Option<Neighbours>,
    pub(super) doubt: Option<Doubt>,
    norm_is_settled: bool,
    is_exact: bool,
    verifications: usize,
    pub(super) verdict: Option<Verdict>,
    /// The columns of the sketch, and the products that were taken beside it.
    pub(super) columns: usize,
    other_products: usize,
    pub(super) columns_needed: Option<usize>,
    /// The messages and bytes that this process has sent.
    traffic: [u64; 2],
}

impl<T: Scalar> Rounds<T> {
    /// With `scratch`, the factors wait in files there. Collective.
    pub fn new(plan: Plan, frame: &Frame, options: &Options, seed: u64, scratch: Option<Arc<Scratch>>) -> Self {
        let in_order = |points: &faer::Mat<f64>| {
            // A process without rows need not know the dimension.
            let axes = frame.layout.comm().reduce(points.ncols(), usize::max);
            frame.route.forward(Block::from_fn(points.nrows(), axes, |i, j| points[(i, j)]).view())
        };
        Self {
            passes: Passes {
                plan,
                frame: frame.clone(),
                scratch,
                mismatch: 0.0,
                held: None,
                skeletons: plan.entries.then(Default::default),
                entries: 0,
            },
            need: Need::Columns(plan.columns),
            redraws: false,
            search: None,
            strong: None,
            factored: None,
            seed,
            points: options.points.as_ref().map(in_order),
            neighbours: None,
            doubt: None,
            norm_is_settled: false,
            is_exact: false,
            verifications: 0,
            verdict: None,
            columns: 0,
            other_products: 0,
            columns_needed: None,
            traffic: [0; 2],
        }
    }

    fn products(&self) -> usize {
        self.columns * self.passes.plan.symmetry.sides() + self.other_products
    }

    /// The products that the caller's limit leaves.
    pub(super) fn products_left(&self) -> usize {
        self.passes.plan.products.unwrap_or(usize::MAX).saturating_sub(self.products())
    }

    /// Does work that decides the next need, and counts its messages.
    fn deciding(&mut self, work: impl FnOnce(&mut Self) -> Result<Need<T>>) -> Result<()> {
        let comm = self.passes.frame.partition.comm.clone();
        let before = comm.traffic();
        self.need = work(self)?;
        self.traffic = [0, 1].map(|kind| self.traffic[kind] + comm.traffic()[kind] - before[kind]);
        Ok(())
    }

    /// Takes the matrix whole, with no sketch before. Collective.
    pub fn begin_exact(&mut self, source: &dyn Source<T>) -> Result<()> {
        self.deciding(|this| Exact::new(&this.passes.frame.partition, source).map(Need::Exact))
    }

    /// Works with the source's columns. The last round of a strong factorization uses them up. Collective.
    pub fn advance(&mut self, sketch: &mut dyn Source<T>, entries: Option<Entries<'_, T>>) -> Result<()> {
        self.columns = sketch.columns();
        self.deciding(|this| match this.passes.plan.target {
            _ if this.passes.plan.strong => this.strong_round(sketch),
            Target::Rank(rank) => {
                let input = Input { sketch, entries };
                let findings = this.passes.with_rank(input, rank)?;
                entries.map(|_| this.check_entries(input, &findings)).transpose().map(|_| Need::Nothing)
            }
            _ => this.searching(Input { sketch, entries }, Self::round),
        })
    }

    /// Reads one entry, so that an operator without them is refused before its first product. Collective.
    pub fn try_entries(&mut self, entries: Entries<'_, T>) -> Result<()> {
        let is_first = self.passes.frame.partition.comm.process() == 0;
        self.passes.entries += entries.read(is_first.then(|| Request::new(vec![0], vec![0])).as_mut_slice())?;
        Ok(())
    }

    /// Takes the products of the vectors that a verification or the dense matrix wanted, one side in each
    /// block and in the order of the tree. Collective.
    pub fn take(
        &mut self,
        sketch: &dyn Source<T>,
        entries: Option<Entries<'_, T>>,
        products: &[&Block<T>],
    ) -> Result<()> {
        self.other_products += products.iter().map(|block| block.cols()).sum::<usize>();
        self.deciding(|this| match std::mem::replace(&mut this.need, Need::Nothing) {
            Need::Verification(mut lanczos) => {
                let products = Block::from_fn(products[0].rows(), products.len(), |i, side| products[side].col(0)[i]);
                if this.passes.plan.strong {
                    return Ok(this.verify_strong(lanczos, products));
                }
                this.passes.matrix().step_on_difference(&mut lanczos, products);
                this.searching(Input { sketch, entries }, |this, input, search, findings| {
                    this.verify(input, search, findings, lanczos)
                })
            }
            Need::Exact(mut exact) => {
                exact.take(products[0].view());
                if exact.wanted() > 0 { Ok(Need::Exact(exact)) } else { this.conclude_exact(exact) }
            }
            _ => unreachable!("only these needs choose their vectors"),
        })
    }

    /// Lends the search to `work`, and begins it if this is the first round.
    fn searching(
        &mut self,
        input: Input<'_, T>,
        work: impl FnOnce(&mut Self, Input<'_, T>, &mut Search, &Findings) -> Result<Need<T>>,
    ) -> Result<Need<T>> {
        let (mut search, findings) = match self.search.take() {
            Some(begun) => begun,
            None => {
                let (plan, findings) = (self.passes.plan, self.passes.survey(input.sketch)?);
                let steps_for = move |margin| Lanczos::<T>::steps_for(plan.tree.size(), plan.symmetry, margin);
                (Search::new(plan, &findings, Box::new(steps_for)), findings)
            }
        };
        let need = work(self, input, &mut search, &findings);
        self.search = Some((search, findings));
        need
    }

    /// The best pass with all columns. Its matrix may no longer be held.
    fn best_pass(&mut self, input: Input<'_, T>, search: &mut Search, findings: &Findings) -> Result<Trial> {
        let mut best = self.passes.trial(input, findings, self.columns, search.thresholds())?;
        self.measure_norm(search, &best);
        let may_grow = self.columns < self.passes.plan.max_columns;
        let mut revisions = search.revisions(&best, may_grow).into_iter();
        for _ in 0..REVISIONS {
            let Some(thresholds) = revisions.next().filter(|_| !search.is_met(&best)) else { break };
            let trial = self.passes.trial(input, findings, self.columns, thresholds)?;
            if search.adopts(&trial, &best) {
                self.measure_norm(search, &trial);
                best = trial;
                revisions = search.revisions(&best, may_grow).into_iter();
            } else {
                // A floor that sinks with the thresholds was only what they dropped.
                best.floor = best.floor.min(trial.floor);
            }
        }
        search.record(best);
        Ok(best)
    }

    /// Improves ‖A‖ with the matrix of the last pass. If that meets the tolerance E, ‖A‖ ≥ ‖Ã‖ / (1 + E).
    fn measure_norm(&mut self, search: &mut Search, trial: &Trial) {
        if self.norm_is_settled || trial.guess > search.norm {
            return;
        }
        let (norm, bound) = (self.passes.matrix().norm(), SAFETY * trial.estimate);
        self.norm_is_settled = bound <= SETTLED_NORM * norm;
        if self.norm_is_settled {
            search.norm = norm - bound;
        } else if trial.guess < norm / 2.0 {
            search.norm = norm / (1.0 + self.passes.plan.tolerance().unwrap_or(0.0));
        }
    }

    pub(super) fn round(&mut self, input: Input<'_, T>, search: &mut Search, findings: &Findings) -> Result<Need<T>> {
        let (plan, trial) = (self.passes.plan, self.best_pass(input, search, findings)?);
        if search.is_met(&trial) {
            self.verdict =
                Some(Verdict { norm: search.norm, estimate: trial.estimate, bound: Ok(SAFETY * trial.estimate) });
            return Ok(Need::Nothing);
        }
        let may_grow = self.columns < plan.max_columns && !search.is_stuck(&trial);
        let affordable = |steps: &usize| !plan.sketched && steps * plan.symmetry.sides() <= self.products_left();
        if search.steps_to_verify(&trial, may_grow).filter(affordable).is_some() && self.columns < plan.tree.size() / 2
        {
            self.passes.trial(input, findings, trial.columns, trial.thresholds)?;
            return Ok(self.begin_verification());
        }
        self.grow(input, search, findings, trial)
    }

    /// Collective.
    pub(super) fn begin_verification(&mut self) -> Need<T> {
        // Starts 0 and 1 serve the matrix's own norms.
        self.verifications += 1;
        let Passes { frame, plan, .. } = &self.passes;
        Need::Verification(Lanczos::new(&frame.partition, plan.symmetry, self.seed, 1 + self.verifications))
    }

    fn verify(
        &mut self,
        input: Input<'_, T>,
        search: &mut Search,
        findings: &Findings,
        lanczos: Lanczos<T>,
    ) -> Result<Need<T>> {
        let trial = search.latest();
        let (lower, upper) = (lanczos.lower_bound(), lanczos.upper_bound());
        if upper <= search.limit() {
            self.verdict = Some(Verdict { norm: search.norm, estimate: upper, bound: Ok(upper) });
            return Ok(Need::Nothing);
        } else if lower < TOO_CLOSE * search.limit() && self.products_left() >= self.passes.plan.symmetry.sides() {
            return Ok(Need::Verification(lanczos));
        }
        // A few steps leave the lower bound some way below the norm.
        search.calibration = ratio(lower / TOO_CLOSE, trial.guess);
        self.grow(input, search, findings, trial)
    }

    /// After a pass that is not good enough: more columns, the dense matrix, or the end.
    fn grow(&mut self, input: Input<'_, T>, search: &mut Search, findings: &Findings, trial: Trial) -> Result<Need<T>> {
        if let Some(need) = self.question_entries(input, search, findings, &trial)? {
            return Ok(need);
        }
        let (plan, sides) = (self.passes.plan, self.passes.plan.symmetry.sides());
        let most = plan.max_columns.min(self.columns.saturating_add(self.products_left() / sides));
        let goal = search.next_columns(&trial).min(most);
        let giving_up = search.has_lasted(&trial) && !plan.insistent;
        if search.is_stuck(&trial) {
            return self.give_up(input, search, findings, search.name_of_floor(&trial));
        } else if self.prefers_exact(goal, giving_up) {
            self.passes.drop_matrix();
            return Exact::new(&self.passes.frame.partition, input.sketch).map(Need::Exact);
        } else if giving_up && search.accept_floor(&trial) {
            return self.round(input, search, findings);
        }
        if goal == self.columns {
            // The trend comes from an earlier round, which a sketch that came whole has not had.
            let fewer = self.columns * 2 / 3;
            if search.earlier(&trial).is_none() && fewer >= plan.least_columns() {
                search.record(self.passes.trial(input, findings, fewer, trial.thresholds)?);
            }
            let more = (1.1 * search.predicted_columns(&trial)).clamp(self.columns as f64 / 16.0, self.columns as f64);
            self.columns_needed = Some((self.columns + more as usize + 1).next_multiple_of(8));
            let shortfall = if search.has_lasted(&trial) || search.is_stuck(&trial) {
                search.name_of_floor(&trial)
            } else {
                Shortfall::Columns
            };
            if search.is_flat(&trial) && search.accept_floor(&trial) {
                let calmer = self.passes.trial(input, findings, self.columns, search.thresholds())?;
                search.record(if calmer.estimate < trial.estimate { calmer } else { trial });
            }
            return self.give_up(input, search, findings, shortfall);
        }
        if !self.make_room(goal) {
            return self.give_up(input, search, findings, Shortfall::Memory);
        }
        self.passes.drop_matrix();
        Ok(Need::Columns(goal))
    }

    /// Whether a round with `goal` columns fits in memory, if need be without the test matrices. Collective.
    fn make_room(&mut self, goal: usize) -> bool {
        let (plan, comm) = (self.passes.plan, &self.passes.frame.partition.comm);
        let column = plan.bytes::<T>(comm.processes())[0] / plan.columns as f64;
        let held = self.columns as f64 * if self.redraws { WITHOUT_TESTS } else { 1.0 };
        // The factors may come to half the size of the sketch, and with entries a level holds up to a copy of it.
        let beside = if self.passes.skeletons.is_some() { 1.5 } else { 0.5 };
        let fits = |share: f64| comm.check_memory(column * ((share + beside) * goal as f64 - held), "", "").is_ok();
        if !self.redraws && fits(1.0) {
            return true;
        }
        let fits = fits(WITHOUT_TESTS);
        self.redraws |= fits;
        fits
    }

    /// Whether to take the dense matrix instead of a round with `goal` columns. Collective.
    fn prefers_exact(&self, goal: usize, giving_up: bool) -> bool {
        let (plan, size) = (self.passes.plan, self.passes.plan.tree.size());
        let cost = |columns| (size - Exact::<T>::usable(size, columns)) * plan.exact_sides;
        let round = (goal - self.columns) * plan.symmetry.sides();
        let as_dear = (self.products() + round) as f64 > DENSE_SHARE * (size * plan.exact_sides) as f64;
        let last_chance = round + cost(goal) > self.products_left();
        let nearly_there = 2 * cost(self.columns) <= self.products();
        plan.may_be_exact()
            && cost(self.columns) <= self.products_left()
            && if giving_up { nearly_there } else { as_dear || last_chance }
            && self.passes.frame.partition.comm.check_memory(Exact::<T>::bytes(size), "", "").is_ok()
    }

    /// Ends the search with its best pass.
    fn give_up(
        &mut self,
        input: Input<'_, T>,
        search: &Search,
        findings: &Findings,
        shortfall: Shortfall,
    ) -> Result<Need<T>> {
        // With entries, a pass that is repeated need not end with the same matrix.
        let best = self.passes.trial(input, findings, search.best().columns, search.best().thresholds)?;
        // What is left for truncating is no reason to fail.
        let bound = Some(SAFETY * best.estimate).filter(|&bound| bound <= search.allowed()).ok_or(shortfall);
        self.verdict = Some(Verdict { norm: search.norm, estimate: best.estimate, bound });
        Ok(Need::Nothing)
    }

    fn conclude_exact(&mut self, exact: Exact<T>) -> Result<Need<T>> {
        let (plan, condition) = (self.passes.plan, exact.condition);
        let whole = exact.finish(plan.symmetry);
        let [frobenius, asymmetry, skew] = whole.norms;
        if !frobenius.is_finite() {
            return Err(overflow());
        }
        let matrix = Hbs::new(&self.passes.frame.partition, plan.symmetry, whole.nodes);
        let (norm, tolerance) = (matrix.norm(), plan.tolerance().unwrap_or(0.0));
        let mismatch = match &self.search {
            Some((_, findings)) if plan.symmetry == Symmetry::General => findings.mismatch,
            _ => asymmetry,
        };
        check_adjoint([mismatch, frobenius, norm], &plan)?;
        // Noise of the Frobenius norm F has a 2-norm near 2 F / √N.
        let noise = if plan.symmetry == Symmetry::General { mismatch / (plan.tree.size() as f64).sqrt() } else { skew };
        let estimate = noise.max(2.0 * f64::EPSILON * condition * norm);
        self.passes.mismatch = ratio(mismatch, frobenius);
        let bound = Some(SAFETY * estimate).filter(|&bound| bound <= tolerance * norm).ok_or(Shortfall::Noise);
        self.verdict = Some(Verdict { norm, estimate, bound });
        self.passes.held = Some((matrix, Residual(ratio(asymmetry / 2.0, frobenius)), None));
        self.is_exact = true;
        Ok(Need::Nothing)
    }

    /// The HBS matrix, with lower ranks for what a search has left of its tolerance. Collective.
    fn truncated(&mut self) -> Result<(Hbs<T>, Accuracy)> {
        let (matrix, residual, _) = self.passes.held.take().expect("nothing more is needed");
        self.passes.skeletons = None;
        let Some(Verdict { norm, estimate, bound }) = self.verdict else {
            let is_blind = is_blind(matrix.extent.max_rank, self.columns, matrix.symmetry);
            return Ok((
                matrix,
                Accuracy { residual, distance: is_blind.then_some(Distance::Estimated(1.0)), ..Accuracy::default() },
            ));
        };
        let spare = match bound {
            Ok(bound) => self.passes.plan.tolerance().unwrap_or(0.0) * norm - bound,
            // With nothing to spare, a dense matrix still loses what is only its noise.
            Err(_) if self.is_exact => 4.0 * estimate,
            Err(_) => -1.0,
        };
        let scratch = self.passes.scratch.as_ref();
        let (matrix, loss) = matrix.compacted(scratch)?.within(spare, scratch)?;
        self.passes.check_scratch()?;
        Ok((matrix, loss.added_to(Distance::Verified(ratio(estimate, norm)), residual, norm)))
    }

    /// Adds the verdict on the caller's tolerance, if there is one.
    fn judge(&self, accuracy: &mut Accuracy) {
        let (Some(tolerance), Some(verdict), Some(distance)) =
            (self.passes.plan.asked, self.verdict, accuracy.distance)
        else {
            return;
        };
        let Err(shortfall) = verdict.bound else { return accuracy.meet(tolerance) };
        let needed = self.columns_needed.filter(|_| shortfall == Shortfall::Columns);
        let (columns, figures) =
            ([self.columns, needed.unwrap_or(self.columns)], [distance.likely(), self.passes.mismatch]);
        accuracy.miss(tolerance, distance.likely(), shortfall, &cause(&self.passes.plan, shortfall, columns, figures));
        accuracy.verdict.iter_mut().for_each(|verdict| verdict.columns_needed = needed);
    }

    /// The result, once nothing more is needed. The sketch should be dropped first. Collective.
    pub fn finish(mut self) -> Result<Matrix<T>> {
        let (plan, comm) = (self.passes.plan, self.passes.frame.partition.comm.clone());
        let entries = plan.entries.then(|| comm.reduce(self.passes.entries, |a, b| a + b));
        let before = comm.traffic();
        let (form, mut accuracy) = match self.factored.take() {
            Some(Factored { strong, accuracy }) => (Form::Strong(Arc::new(strong), None), accuracy),
            None => self.truncated().map(|(matrix, accuracy)| (Form::Hbs(matrix), accuracy))?,
        };
        let own = [0, 1].map(|kind| self.traffic[kind] + comm.traffic()[kind] - before[kind]);
        let [messages, bytes_sent] = comm.reduce(own, |a, b| [a[0].max(b[0]), a[1].max(b[1])]);
        self.judge(&mut accuracy);
        accuracy.add_operator_error(plan.operator_error, || form.in_order().flatness());
        if let (Form::Hbs(matrix), Some(points)) = (&form, &self.points) {
            advise_on_surfaces(matrix, &mut accuracy, points.view());
        }
        let report = Report {
            seed: self.seed,
            columns: self.columns,
            products: self.products(),
            entries,
            adjoint_mismatch: self.passes.mismatch,
            messages,
            bytes_sent,
            warnings: self.doubt.and_then(|doubt| doubt.tell(&mut accuracy)).into_iter().collect(),
            ..Report::default()
        };
        Ok(Matrix::new(self.passes.frame, form, accuracy, report))
    }
}
