//! Passes over the tree where there are entries.
//!
//! It goes level by level, so that the calling thread reads all of a level's entries together. No fit multiplies what
//! a node drops, so a node that has had columns to spare keeps its factors in later passes, and reads nothing again.

use std::sync::Arc;

use super::input::Input;
use super::method::Method;
use super::node::{Side, subtract_diagonal};
use super::plan::Plan;
use super::policy::Policy;
use super::search::{Figures, Order};
use super::skeleton::{Skeleton, coupling, reduced, requests};
use super::summary::{Passed, Summary, merged};
use super::survey::{Findings, survey};
use super::thresholds::{Levels, Sampled};
use crate::Factors;
use crate::accuracy::{Accuracy, Residual};
use crate::geometry::Frame;
use crate::matrix::{Form, Hbs};
use crate::operator::{InOrder, Request};
use crate::prelude::*;
use crate::sketch::Source;
use crate::verify::CHECK_COLUMNS;

/// Nodes near the root that lack columns keep all their rows instead, and the final truncation finds their ranks. Such
/// a level may have this many rows times √N, which costs about fifteen entries for each unknown, and no more than one
/// process handles quickly.
const DENSE_TOP: f64 = 2.5;
const MOST_DENSE: f64 = 1024.0;
/// A node keeps its bases while its threshold is within these multiples of the one that they were made for.
const SAME_THRESHOLD: std::ops::RangeInclusive<f64> = 0.8..=4.0;

/// What a node remembers of its last pass, beside its factors.
struct State<T: Scalar> {
    skeletons: Vec<Skeleton<T>>,
    /// Its threshold, if more columns would not improve its bases.
    settled: Option<f64>,
    floor: f64,
}

/// The method that reads each D.
pub(super) struct WithEntries<T: Scalar> {
    plan: Plan,
    frame: Frame,
    states: Vec<Option<State<T>>>,
    matrix: Option<(Hbs<T>, Residual)>,
}

impl<T: Scalar> WithEntries<T> {
    pub fn new(plan: Plan, frame: &Frame) -> Self {
        Self { plan, frame: frame.clone(), states: frame.partition.states(), matrix: None }
    }

    /// Collective.
    fn run(
        &mut self,
        input: &mut Input<'_, T>,
        findings: &Findings,
        columns: usize,
        policy: Policy<'_>,
    ) -> Result<Figures> {
        let (partition, symmetry) = (&self.frame.partition, self.plan.symmetry);
        let mut nodes =
            self.matrix.take().map_or_else(|| partition.states(), |(matrix, _)| Arc::unwrap_or_clone(matrix.nodes));
        let summary =
            SkeletonPass { frame: &self.frame, columns, policy, symmetry }.run(input, &mut nodes, &mut self.states)?;
        self.matrix = Some((Hbs::new(partition, symmetry, nodes), summary.residual(findings, columns)?));
        Ok(summary.figures(findings))
    }
}

impl<T: Scalar> Method<T> for WithEntries<T> {
    fn with_rank(&mut self, input: &mut Input<'_, T>, rank: usize) -> Result<Findings> {
        let findings = survey(&self.frame.partition, &self.plan, input.sketch)?;
        self.run(input, &findings, input.sketch.columns(), Policy::Rank(rank)).map(|_| findings)
    }

    fn pass(&mut self, input: &mut Input<'_, T>, findings: &Findings, order: Order, _: f64) -> Result<Figures> {
        self.run(input, findings, order.columns, Policy::Tolerance(order.thresholds, &findings.spread))
    }

    fn matrix(&self) -> &dyn InOrder<T> {
        &self.matrix.as_ref().expect("a pass has been made").0
    }

    fn finish(self: Box<Self>) -> (Form<T>, Accuracy) {
        let (matrix, residual) = self.matrix.expect("a pass has been made");
        (Arc::new(matrix), Accuracy { residual, ..Accuracy::default() })
    }
}

/// What a node passes to its parent.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
struct Child<T: Scalar> {
    passed: Passed<T>,
    skeletons: Vec<Skeleton<T>>,
    /// Whether its bases are those of the last pass.
    unchanged: bool,
}

/// A node's work.
struct Job<'a, T: Scalar> {
    node: Node,
    children: Option<[Child<T>; 2]>,
    /// The entries for D; none if that of the last pass still holds.
    read: &'a [Request<T>],
    factors: Factors<T>,
    state: Option<State<T>>,
    result: Option<Result<Child<T>>>,
}

struct SkeletonPass<'a> {
    frame: &'a Frame,
    columns: usize,
    policy: Policy<'a>,
    symmetry: Symmetry,
}

impl SkeletonPass<'_> {
    /// Renews this process's factors and their states, and returns the root's summary. Collective.
    fn run<T: Scalar>(
        &self,
        input: &mut Input<'_, T>,
        nodes: &mut [Factors<T>],
        states: &mut [Option<State<T>>],
    ) -> Result<Summary<T>> {
        let (partition, comm) = (&self.frame.partition, &self.frame.partition.comm);
        comm.begin("compressing", partition.rows.len());
        let (mut pairs, mut results) = (Vec::<[Child<T>; 2]>::new().into_iter(), Vec::new());
        for boxes in partition.levels().iter().rev() {
            let (mut read, mut jobs, mut ends) = (Vec::new(), Vec::with_capacity(boxes.nodes.len()), Vec::new());
            for &node in &boxes.nodes {
                let (slot, children) = (partition.slot(&node), pairs.next());
                match &children {
                    None if states[slot].is_none() => read.push(Request::new(self.indices(&node), self.indices(&node))),
                    Some([left, right]) if !(left.unchanged && right.unchanged) => {
                        read.extend(requests([&left.skeletons, &right.skeletons]));
                    }
                    _ => {}
                }
                ends.push(read.len());
                let factors = std::mem::take(&mut nodes[slot]);
                jobs.push(Job { node, children, read: &[], factors, state: states[slot].take(), result: None });
            }
            input.read(&mut read)?;
            let sketch = &*input.sketch;
            let starts = std::iter::once(&0).chain(&ends);
            jobs.iter_mut().zip(starts.zip(&ends)).for_each(|(job, (&start, &end))| job.read = &read[start..end]);
            comm.for_each(jobs.iter_mut().collect(), |job| job.result = Some(self.step(sketch, job)));
            let finished = jobs.into_iter().filter_map(|job| {
                nodes[partition.slot(&job.node)] = job.factors;
                states[partition.slot(&job.node)] = job.state;
                job.result
            });
            results = comm.agree(finished.collect())?;
            if !boxes.is_root() {
                pairs = boxes.pair(std::mem::take(&mut results)).into_iter();
            }
        }
        Ok(comm.broadcast(results.pop().map(|root| root.passed.1)))
    }

    fn indices(&self, leaf: &Node) -> Vec<usize> {
        self.frame.partition.local(leaf).map(|row| self.frame.order.index(row)).collect()
    }

    fn leaf<T: Scalar>(&self, sketch: &dyn Source<T>, node: &Node) -> Result<Passed<T>> {
        let (partition, count) = (&self.frame.partition, self.symmetry.sides());
        partition.comm.advance(node.len);
        let side =
            |side| Ok(Side { block: sketch.leaf(side, partition.local(node), 0..self.columns)?, test_rows: node.len });
        Ok(((0..count).map(side).collect::<Result<_>>()?, Summary::new(count, self.policy)))
    }

    fn step<T: Scalar>(&self, sketch: &dyn Source<T>, job: &mut Job<'_, T>) -> Result<Child<T>> {
        let (node, symmetry) = (job.node, self.symmetry);
        let ((mut sides, mut summary), below) = match job.children.take() {
            Some([left, right]) => (merged([left.passed, right.passed]), Some([left.skeletons, right.skeletons])),
            None => (self.leaf(sketch, &node)?, None),
        };
        let d = match (&below, job.read) {
            (_, []) => Block::copied(job.factors.d()),
            (Some([left, right]), read) => coupling([left, right], read, symmetry),
            (None, read) => {
                let mut d = Block::copied(&read[0].block);
                symmetry.impose(&mut d);
                d
            }
        };
        subtract_diagonal(&mut sides, (&d).into());

        let threshold = match self.policy {
            Policy::Tolerance(thresholds, _) => thresholds.with_entries(node.level),
            Policy::Rank(_) => 0.0,
        };
        let serves = |state: &State<T>| state.settled.is_some_and(|old| SAME_THRESHOLD.contains(&(threshold / old)));
        let kept = job.state.take().filter(|state| job.read.is_empty() && serves(state));
        let unchanged = kept.is_some();
        let state = kept.unwrap_or_else(|| {
            let Sampled { bases, floor, is_settled, is_starved } =
                self.bases(&node, &sides, threshold, &summary.levels);
            summary.levels.starved |= is_starved;
            let skeleton = |(side, basis): (usize, &Block<T>)| match &below {
                Some([left, right]) => Skeleton::of_parent(&node, [&left[side], &right[side]], basis),
                None => Skeleton::of_leaf(self.indices(&node), basis),
            };
            job.factors =
                Factors::from_parts(symmetry, (&bases[0]).into(), symmetry.mirror(&bases[bases.len() - 1]), d.view());
            let skeletons = bases.iter().enumerate().filter(|_| !node.is_root()).map(skeleton).collect();
            State { skeletons, settled: is_settled.then_some(threshold), floor }
        });
        summary.levels.floor = summary.levels.floor.min(state.floor);
        let sides = reduced(&sides, &job.factors, &mut summary.misfits);
        Ok(Child { passed: (sides, summary), skeletons: job.state.insert(state).skeletons.clone(), unchanged })
    }

    /// Each side's basis. A square one is the identity.
    fn bases<T: Scalar>(&self, node: &Node, sides: &[Side<T>], threshold: f64, levels: &Levels) -> Sampled<T> {
        let each = |basis: &dyn Fn(&Side<T>) -> Block<T>| Sampled::given(sides.iter().map(basis).collect());
        match self.policy {
            _ if node.is_root() => each(&|side| Block::zeros(side.sample_rows(), 0)),
            Policy::Rank(rank) => each(&|side| match side.sample_rows() {
                rows if rows <= rank => Block::identity(rows),
                _ => {
                    let spectrum = Spectrum::new(side.parts().1, 0.0, usize::MAX);
                    Block::copied(Factor::adjoint(spectrum.basis(rank.min(spectrum.count()))))
                }
            }),
            Policy::Tolerance(_, spread) => {
                let samples = sides.iter().map(|side| side.parts().1.get(.., CHECK_COLUMNS..));
                let sampled = Sampled::new(samples.zip(spread.iter().copied()), threshold);
                let rows = sides.iter().map(Side::sample_rows).max().unwrap_or(0) as f64 * 2f64.powi(node.level as i32);
                let most = (DENSE_TOP * (self.frame.order.size() as f64).sqrt()).min(MOST_DENSE);
                // A pass that has lacked columns further down is not worth the entries.
                match sampled.is_starved && !levels.starved && rows <= most {
                    true => Sampled { floor: sampled.floor, ..each(&|side| Block::identity(side.sample_rows())) },
                    false => sampled,
                }
            }
        }
    }
}
