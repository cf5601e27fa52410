//! Passes of Algorithm 2 over the tree, from products alone.
//!
//! A subtree whose nodes have all had ample columns is *settled*. It keeps its factors, and its parent keeps its reduced
//! sketch, so a later pass only takes the new columns through it. A subtree that is hopeless by itself *stops* the
//! pass for all nodes above it. The others go on, so that they can settle, and so that no bit depends on the processes.

use std::sync::Arc;

use super::input::Input;
use super::method::Method;
use super::node::{Choice, Side, compress_node, project, subtract_diagonal};
use super::pilot::{Compressed, Pilot};
use super::plan::Plan;
use super::policy::Policy;
use super::search::{Figures, Order, Scope};
use super::summary::Summary;
use super::survey::{Findings, Survey, error_norms};
use super::thresholds::Thresholds;
use crate::Factors;
use crate::accuracy::{Accuracy, Residual};
use crate::matrix::{Form, Hbs, Scratch, Spool};
use crate::operator::InOrder;
use crate::prelude::*;
use crate::sketch::Source;

/// A reduced sketch is only kept if it has at most this share of its subtree's rows, which bounds the memory. A sketch that
/// cannot grow may stream from a file that exceeds the memory, and has the second share.
const KEPT_SHARE: [f64; 2] = [0.25, 0.01];

/// What a node does in a pass.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum Role {
    #[default]
    Fit,
    /// It is in a settled subtree, and takes the columns from this one on.
    Extend(usize),
    /// It is above the patches of a pilot.
    Gather,
    Rest,
}

/// What is known of a subtree.
#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
struct Record<T: Scalar> {
    summary: Summary<T>,
    compressed: Compressed,
    /// The fewest columns of a fit in it.
    columns: usize,
    /// Whether some of its nodes were not fitted, since one below them is hopeless.
    has_stopped: bool,
}

/// What a node passes to its parent. One that extends has only sides, and one that gathers or has stopped only a record.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
struct Child<T: Scalar> {
    sides: Vec<Side<T>>,
    record: Option<Box<Record<T>>>,
    /// Whether it is to be kept.
    is_settled: bool,
}

/// A settled child, at its parent.
struct Kept<T: Scalar> {
    sides: Vec<Side<T>>,
    record: Box<Record<T>>,
    thresholds: Thresholds,
}

struct State<T: Scalar> {
    role: Role,
    kept: [Option<Box<Kept<T>>>; 2],
}

impl<T: Scalar> Default for State<T> {
    fn default() -> Self {
        Self { role: Role::Fit, kept: [None, None] }
    }
}

/// The method that fits each D.
pub(super) struct FromProducts<T: Scalar> {
    plan: Plan,
    partition: Partition,
    /// Where factors wait, if not in memory.
    scratch: Option<Arc<Scratch>>,
    pilot: Option<Pilot>,
    states: Vec<State<T>>,
    /// The factors are in the matrix after a whole pass, and beside it after a pilot.
    nodes: Vec<Factors<T>>,
    matrix: Option<(Hbs<T>, Residual)>,
}

impl<T: Scalar> FromProducts<T> {
    pub fn new(plan: Plan, partition: &Partition, scratch: Option<Arc<Scratch>>) -> Self {
        let (states, nodes) = (partition.states(), partition.states());
        Self { plan, partition: partition.clone(), scratch, pilot: Pilot::of(plan.tree), states, nodes, matrix: None }
    }

    /// Gives each node its role, and forgets the settled subtrees that no longer serve. Collective.
    fn cast(&mut self, order: Order) {
        let (pilot, depth) = (self.pilot.filter(|_| order.scope == Scope::Pilot), self.plan.tree.depth());
        let serves = |kept: &Kept<T>| {
            order.scope != Scope::Afresh
                && kept.sides[0].block.cols() <= order.columns
                && kept.thresholds.serve(order.thresholds, depth)
        };
        let root =
            (self.partition.comm.process() == 0).then_some(if pilot.is_some() { Role::Gather } else { Role::Fit });
        self.partition.down(&mut self.states, root, |node, state, role| {
            state.role = role;
            for kept in &mut state.kept {
                kept.take_if(|kept| matches!(role, Role::Extend(_)) || (role != Role::Rest && !serves(kept)));
            }
            let of_child = |child: usize| match (role, &state.kept[child], pilot) {
                (Role::Extend(_) | Role::Rest, ..) => role,
                (Role::Gather, Some(_), _) => Role::Rest,
                (Role::Gather, None, Some(pilot)) if node.height > pilot.height + 1 => Role::Gather,
                (Role::Gather, None, Some(pilot)) if !pilot.tries(&node.children()[child]) => Role::Rest,
                (_, Some(kept), _) => Role::Extend(kept.sides[0].block.cols()),
                _ => Role::Fit,
            };
            (!node.is_leaf()).then(|| [0, 1].map(of_child))
        });
    }

    /// Returns the root's record, if any node was fitted. Collective.
    fn run(
        &mut self,
        source: &dyn Source<T>,
        columns: usize,
        policy: Policy<'_>,
        is_pilot: bool,
        stop: f64,
    ) -> Result<Option<Box<Record<T>>>> {
        if let Some((matrix, _)) = self.matrix.take() {
            self.nodes = Arc::unwrap_or_clone(matrix.nodes);
        }
        let first_height = self.pilot.filter(|_| !is_pilot).map_or(0, |pilot| pilot.first_height(columns));
        let (plan, spool) = (self.plan, self.scratch.as_ref().map(Spool::new));
        let pass = Pass { partition: &self.partition, source, columns, policy, stop, plan, first_height, spool };
        let mut both: Vec<_> = self.nodes.iter_mut().zip(&mut self.states).collect();
        let root = self.partition.try_up("compressing", &mut both, |node, (factors, state), children| {
            pass.step(node, factors, state, children)
        })?;
        self.partition.comm.agree(self.scratch.as_ref().map_or(Ok(()), |scratch| scratch.check()))?;
        Ok(root.record)
    }

    /// After a whole pass. Collective.
    fn hold(&mut self, residual: Residual) {
        self.matrix = Some((Hbs::new(&self.partition, self.plan.symmetry, std::mem::take(&mut self.nodes)), residual));
    }
}

impl<T: Scalar> Method<T> for FromProducts<T> {
    fn with_rank(&mut self, input: &mut Input<'_, T>, rank: usize) -> Result<Findings> {
        let columns = input.sketch.columns();
        let root = self.run(input.sketch, columns, Policy::Rank(rank), false, f64::INFINITY)?;
        let summary = root.expect("all nodes were fitted").summary;
        let findings = summary.survey.as_ref().expect("the leaves took it").conclude(self.plan.tree.size(), columns);
        findings.check_adjoint(&self.plan)?;
        self.hold(summary.residual(&findings, columns)?);
        Ok(findings)
    }

    fn pass(&mut self, input: &mut Input<'_, T>, findings: &Findings, order: Order, stop: f64) -> Result<Figures> {
        self.cast(order);
        let (policy, is_pilot) = (Policy::Tolerance(order.thresholds, &findings.spread), order.scope == Scope::Pilot);
        let Some(record) = self.run(input.sketch, order.columns, policy, is_pilot, stop)? else {
            // All of the pilot's patches are settled.
            return Ok(Figures { floor: order.thresholds.noise, ..Figures::default() });
        };
        let (figures, residual) = (record.summary.figures(findings), record.summary.residual(findings, order.columns)?);
        self.pilot.iter_mut().for_each(|pilot| pilot.learn_start(&record.compressed, order.columns));
        if is_pilot || record.has_stopped {
            return Ok(Figures { has_stopped: record.has_stopped, ..figures });
        }
        self.hold(residual);
        Ok(Figures { has_old_factors: record.columns < order.columns, ..figures })
    }

    fn matrix(&self) -> &dyn InOrder<T> {
        &self.matrix.as_ref().expect("a whole pass has been made").0
    }

    fn finish(self: Box<Self>) -> (Form<T>, Accuracy) {
        let (matrix, residual) = self.matrix.expect("a whole pass has been made");
        (Arc::new(matrix), Accuracy { residual, ..Accuracy::default() })
    }
}

struct Pass<'a, T> {
    partition: &'a Partition,
    source: &'a dyn Source<T>,
    /// The first so many of the source's columns are used.
    columns: usize,
    policy: Policy<'a>,
    /// The likely error at which a subtree that lacks columns is hopeless.
    stop: f64,
    plan: Plan,
    first_height: u32,
    spool: Option<Arc<Spool>>,
}

impl<T: Scalar> Pass<'_, T> {
    fn step(
        &self,
        node: &Node,
        factors: &mut Factors<T>,
        state: &mut State<T>,
        children: Option<[Child<T>; 2]>,
    ) -> Result<Child<T>> {
        let passing = |sides, record| Ok(Child { sides, record, is_settled: false });
        match state.role {
            Role::Extend(first) if first < self.columns => {
                let mut sides = match children {
                    Some([left, right]) => Side::of_parent(&left.sides, &right.sides),
                    None => self.leaf(node, first)?,
                };
                if !factors.is_identity() {
                    subtract_diagonal(&mut sides, factors.d().into());
                    sides = project(&sides, factors);
                }
                passing(sides, None)
            }
            Role::Extend(_) | Role::Rest => passing(Vec::new(), None),
            Role::Gather => {
                let mut children = children.expect("patches lie below it");
                self.keep(state, &mut children);
                passing(Vec::new(), children.into_iter().filter_map(|child| child.record).reduce(joined))
            }
            Role::Fit => self.fit(node, factors, state, children),
        }
    }

    /// Each side's rows of a leaf, from this column on.
    fn leaf(&self, node: &Node, first: usize) -> Result<Vec<Side<T>>> {
        let side = |side| {
            let block = self.source.leaf(side, self.partition.local(node), first..self.columns)?;
            Ok(Side { block, test_rows: node.len })
        };
        (0..self.plan.symmetry.sides()).map(side).collect()
    }

    fn fit(
        &self,
        node: &Node,
        factors: &mut Factors<T>,
        state: &mut State<T>,
        mut children: Option<[Child<T>; 2]>,
    ) -> Result<Child<T>> {
        let (sides, mut record) = match &mut children {
            Some(children) => {
                for (child, kept) in children.iter_mut().zip(&mut state.kept) {
                    kept.iter_mut().for_each(|kept| {
                        kept.sides.iter_mut().zip(&child.sides).for_each(|(old, new)| old.append(new))
                    });
                }
                let [left, right] = [0, 1].map(|at| match (&state.kept[at], &mut children[at]) {
                    (Some(kept), _) => kept.record.clone(),
                    (None, child) if child.is_settled => child.record.clone().expect("it was fitted"),
                    (None, child) => child.record.take().expect("it was fitted"),
                });
                let sides = |at: usize| state.kept[at].as_ref().map_or(&children[at].sides, |kept| &kept.sides);
                (Side::of_parent(sides(0), sides(1)), joined(left, right))
            }
            None => {
                let (sides, symmetry) = (self.leaf(node, 0)?, self.plan.symmetry);
                let mut summary = Summary::new(sides.len(), self.policy);
                let blocks = || sides.iter().map(|side| side.block.view()).collect::<Vec<_>>();
                summary.survey = matches!(self.policy, Policy::Rank(_)).then(|| Survey::of(&blocks(), symmetry));
                let (compressed, columns) = (Compressed::default(), self.columns);
                (sides, Box::new(Record { summary, compressed, columns, has_stopped: false }))
            }
        };
        if let Some(children) = children.as_mut().filter(|_| record.has_stopped || self.is_hopeless(&record.summary)) {
            record.has_stopped = true;
            self.keep(state, children);
            return Ok(Child { sides: Vec::new(), record: Some(record), is_settled: false });
        }
        let Record { summary, compressed, .. } = &mut *record;
        let choice = match node.height < self.first_height {
            true => Choice::Identity,
            false => self.policy.choose(node, &sides, &mut summary.levels)?,
        };
        let (own, sides) = compress_node(sides, choice, self.plan.symmetry, &mut summary.misfits);
        compressed.count(node, !own.is_identity());
        let is_small =
            sides[0].block.rows() as f64 <= 2.0 * KEPT_SHARE[usize::from(!self.plan.may_grow())] * node.len as f64;
        let is_settled = summary.levels.is_ample && is_small && !own.is_identity() && !node.is_root();
        match children {
            Some(mut children) if !is_settled => self.keep(state, &mut children),
            _ => state.kept = [None, None],
        }
        *factors = own.parked_in(self.spool.as_ref());
        Ok(Child { sides, record: Some(record), is_settled })
    }

    fn is_hopeless(&self, summary: &Summary<T>) -> bool {
        let Policy::Tolerance(_, spread) = self.policy else { return false };
        summary.levels.starved && error_norms(&summary.misfits, spread)[1] > self.stop
    }

    /// Keeps those of a node's children that have just become settled.
    fn keep(&self, state: &mut State<T>, children: &mut [Child<T>; 2]) {
        let Policy::Tolerance(thresholds, _) = self.policy else { return };
        for (kept, child) in state.kept.iter_mut().zip(children).filter(|(_, child)| child.is_settled) {
            let (sides, record) =
                (child.sides.iter().map(Side::kept).collect(), child.record.clone().expect("it was fitted"));
            *kept = Some(Box::new(Kept { sides, record, thresholds }));
        }
    }
}

#[allow(clippy::boxed_local, reason = "the left box is used again")]
fn joined<T: Scalar>(mut left: Box<Record<T>>, right: Box<Record<T>>) -> Box<Record<T>> {
    left.summary.add(&right.summary);
    left.has_stopped |= right.has_stopped;
    (left.compressed, left.columns) = (left.compressed.merged(right.compressed), left.columns.min(right.columns));
    left
}
