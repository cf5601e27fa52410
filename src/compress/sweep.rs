//! One pass of Algorithm 2 over the tree. A later pass with more columns takes up where it stopped.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::moments::{Moments, Survey};
use super::node::{Side, Transfer, compress_node};
use super::policy::{Choice, Policy};
use super::thresholds::Lore;
use crate::comm::Partition;
use crate::dense::Block;
use crate::sketch::Source;
use crate::{Factors, Node, Result, Scalar};

/// Takes a finished node's data out of memory, given the node's slot.
pub(crate) type Park<'a, T> = &'a (dyn Fn(usize, &[T]) -> Result<()> + Sync);

/// What is known of a resolved subtree.
#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Summary<T: Scalar> {
    pub misfits: Vec<Moments<T>>,
    /// With a fixed rank, the survey is taken along the way.
    pub survey: Option<Survey<T>>,
    lore: Lore,
}

/// A subtree with nodes that need more columns.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Blocked {
    /// The most that one of them asks for, and the deepest level where one lies.
    pub columns: usize,
    pub level: u32,
    pub lore: Lore,
}

/// What a node passes to its parent.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) enum Passed<T: Scalar> {
    /// All columns of the reduced sketch, in the pass that resolves the node.
    Resolved(Vec<Side<T>>, Summary<T>),
    /// The new columns, in a later pass.
    More(Vec<Side<T>>),
    Blocked(Blocked),
}

/// A child's whole reduced sketch.
type Delivered<T> = (Vec<Side<T>>, Summary<T>);

pub(super) struct State<T: Scalar> {
    /// The node's result, once it is resolved.
    pub factors: Factors<T>,
    /// How a resolved node reduces later columns. Without it, the next pass works on the node again.
    transfer: Option<Transfer<T>>,
    /// For that, what its resolved children have passed so far.
    children: [Option<Box<Delivered<T>>>; 2],
}

impl<T: Scalar> Default for State<T> {
    fn default() -> Self {
        Self { factors: Factors::default(), transfer: None, children: [None, None] }
    }
}

pub(super) struct Pass<'a, T> {
    pub partition: &'a Partition,
    pub source: &'a dyn Source<T>,
    pub policy: &'a Policy,
    pub sides: usize,
    /// The columns that earlier passes over the same states had.
    pub seen: usize,
    /// Whether another pass may follow.
    pub resumable: bool,
    /// The noise in an entry of a sample.
    pub noise: f64,
    pub park: Option<Park<'a, T>>,
}

impl<T: Scalar> Pass<'_, T> {
    /// Returns what the root passes on. Collective.
    pub fn run(&self, states: &mut [State<T>]) -> Result<Passed<T>> {
        self.partition.try_up("compressing", states, |node, state, children| self.step(node, state, children))
    }

    fn leaf(&self, node: &Node, columns: Range<usize>) -> Result<Vec<Side<T>>> {
        let side = |side| {
            Ok(Side {
                block: self.source.leaf(side, self.partition.local(node), columns.clone())?,
                test_rows: node.len,
            })
        };
        (0..self.sides).map(side).collect()
    }

    fn step(&self, node: &Node, state: &mut State<T>, children: Option<[Passed<T>; 2]>) -> Result<Passed<T>> {
        if let Some(transfer) = &state.transfer {
            transfer.fetch_early();
            return Ok(Passed::More(match children {
                None => transfer.reduce(self.leaf(node, self.seen..self.source.columns())?),
                Some([Passed::More(left), Passed::More(right)]) => transfer.reduce_pair(left, &right),
                Some(_) => unreachable!("the children of a final node are final"),
            }));
        }
        let Some([left, right]) = children else {
            let sides = self.leaf(node, 0..self.source.columns())?;
            let surveyed = matches!(self.policy, Policy::Rank(_));
            let survey = surveyed.then(|| Survey::of(&sides.iter().map(|side| side.block.view()).collect::<Vec<_>>()));
            let mut lore = Lore { noise: self.noise, ..Lore::default() };
            return match self.policy.choose(node, &sides, &mut lore)? {
                Choice::Unresolved(columns) => Ok(Passed::Blocked(Blocked { columns, level: node.level, lore })),
                choice => self.resolve(
                    node,
                    state,
                    (sides, None),
                    choice,
                    Summary { misfits: vec![Moments::zero(); self.sides], survey, lore },
                ),
            };
        };

        let children = [receive(left, state.children[0].take()), receive(right, state.children[1].take())];
        let remember = |state: &mut State<T>, children: &[std::result::Result<Delivered<T>, Blocked>; 2]| {
            state.children =
                children.each_ref().map(|child| child.as_ref().ok().filter(|_| self.resumable).cloned().map(Box::new));
        };
        let mut blocked = Blocked::default();
        if let [Ok(left), Ok(right)] = &children {
            let (sides, mut lore) = (stacked(&left.0, &right.0), left.1.lore.merged(right.1.lore));
            match self.policy.choose(node, &sides, &mut lore)? {
                Choice::Unresolved(columns) => (blocked.columns, blocked.level) = (columns, node.level),
                choice => {
                    if lore.provisional {
                        remember(state, &children);
                    }
                    let [Ok((left_sides, left)), Ok((_, right))] = children else { unreachable!("matched above") };
                    let mut summary = Summary { lore, ..left };
                    summary.misfits.iter_mut().zip(&right.misfits).for_each(|(own, other)| own.add(other));
                    summary.survey.iter_mut().zip(&right.survey).for_each(|(own, other)| own.add(other));
                    return self.resolve(node, state, (sides, Some(&left_sides)), choice, summary);
                }
            }
        }
        remember(state, &children);
        for child in children {
            let below = child
                .map_or_else(|blocked| blocked, |(_, summary)| Blocked { lore: summary.lore, ..Blocked::default() });
            let (columns, level) = (blocked.columns.max(below.columns), blocked.level.max(below.level));
            blocked = Blocked { columns, level, lore: blocked.lore.merged(below.lore) };
        }
        Ok(Passed::Blocked(blocked))
    }

    fn resolve(
        &self,
        node: &Node,
        state: &mut State<T>,
        (sides, left): (Vec<Side<T>>, Option<&[Side<T>]>),
        choice: Choice<T>,
        mut summary: Summary<T>,
    ) -> Result<Passed<T>> {
        let compressed = compress_node(sides, choice, &mut summary.misfits);
        state.factors = compressed.factors;
        state.transfer = (self.resumable && !summary.lore.provisional)
            .then(|| compressed.transfer.kept(left, [state.factors.shape.cols, state.factors.shape.rows]));
        if let Some(park) = self.park {
            park(self.partition.slot(node), &std::mem::take(&mut state.factors.data))?;
        }
        Ok(Passed::Resolved(compressed.reduced, summary))
    }
}

/// A child's whole reduced sketch, from what it passes now and what it passed before.
fn receive<T: Scalar>(
    passed: Passed<T>,
    earlier: Option<Box<Delivered<T>>>,
) -> std::result::Result<Delivered<T>, Blocked> {
    match passed {
        Passed::Resolved(sides, summary) => Ok((sides, summary)),
        Passed::Blocked(blocked) => Err(blocked),
        Passed::More(new) => {
            let (mut sides, summary) = *earlier.expect("a child passes more columns only after its first");
            sides
                .iter_mut()
                .zip(new)
                .for_each(|(side, new)| side.block = Block::joined(side.block.view(), new.block.view()));
            Ok((sides, summary))
        }
    }
}

fn stacked<T: Scalar>(left: &[Side<T>], right: &[Side<T>]) -> Vec<Side<T>> {
    left.iter().zip(right).map(|(left, right)| Side::stacked(left, right)).collect()
}
