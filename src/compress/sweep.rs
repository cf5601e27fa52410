//! One pass of Algorithm 2 over the tree. A later pass with more columns takes up where it stopped.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::moments::{Moments, Survey};
use super::node::{Side, Transfer, compress_node};
use super::policy::{Choice, Lore, Policy};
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

pub(super) enum State<T: Scalar> {
    /// The sketches of those children that are resolved.
    Waiting([Option<Box<Delivered<T>>>; 2]),
    Resolved(Factors<T>, Transfer<T>),
}

impl<T: Scalar> Default for State<T> {
    fn default() -> Self {
        Self::Waiting([None, None])
    }
}

impl<T: Scalar> State<T> {
    pub fn into_factors(self) -> Factors<T> {
        match self {
            Self::Resolved(factors, _) => factors,
            Self::Waiting(_) => unreachable!("the root is resolved only after all other nodes"),
        }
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
        let waiting = match state {
            State::Waiting(waiting) => waiting,
            State::Resolved(_, transfer) => {
                let sides = match children {
                    None => self.leaf(node, self.seen..self.source.columns())?,
                    Some([Passed::More(left), Passed::More(right)]) => stacked(&left, &right),
                    Some(_) => unreachable!("the children of a resolved node are resolved"),
                };
                return Ok(Passed::More(transfer.reduce(sides)));
            }
        };
        let Some([left, right]) = children else {
            let sides = self.leaf(node, 0..self.source.columns())?;
            let surveyed = matches!(self.policy, Policy::Rank(_));
            let survey = surveyed.then(|| Survey::of(&sides.iter().map(|side| side.block.view()).collect::<Vec<_>>()));
            let summary = Summary {
                misfits: vec![Moments::zero(); self.sides],
                survey,
                lore: Lore { noise: self.noise, ..Lore::default() },
            };
            let mut lore = summary.lore;
            return match self.policy.choose(node, &sides, &mut lore)? {
                Choice::Unresolved(columns) => Ok(Passed::Blocked(Blocked { columns, level: node.level, lore })),
                choice => self.resolve(node, state, sides, choice, Summary { lore, ..summary }),
            };
        };

        let mut blocked = match [receive(left, waiting[0].take()), receive(right, waiting[1].take())] {
            [Ok(left), Ok(right)] => {
                let (sides, mut lore) = (stacked(&left.0, &right.0), left.1.lore.merged(right.1.lore));
                match self.policy.choose(node, &sides, &mut lore)? {
                    Choice::Unresolved(columns) => {
                        ([Ok(left), Ok(right)], Blocked { columns, level: node.level, ..Blocked::default() })
                    }
                    choice => {
                        let mut summary = Summary { lore, ..left.1 };
                        summary.misfits.iter_mut().zip(&right.1.misfits).for_each(|(own, other)| own.add(other));
                        summary.survey.iter_mut().zip(&right.1.survey).for_each(|(own, other)| own.add(other));
                        drop((left.0, right));
                        return self.resolve(node, state, sides, choice, summary);
                    }
                }
            }
            children => (children, Blocked::default()),
        };
        for (child, slot) in blocked.0.iter().zip(waiting) {
            let child = child.as_ref().inspect(|&child| *slot = self.resumable.then(|| Box::new(child.clone())));
            let below = child
                .map_or_else(|blocked| *blocked, |(_, summary)| Blocked { lore: summary.lore, ..Blocked::default() });
            let own = &mut blocked.1;
            *own = Blocked {
                columns: own.columns.max(below.columns),
                level: own.level.max(below.level),
                lore: own.lore.merged(below.lore),
            };
        }
        Ok(Passed::Blocked(blocked.1))
    }

    fn resolve(
        &self,
        node: &Node,
        state: &mut State<T>,
        sides: Vec<Side<T>>,
        choice: Choice<T>,
        mut summary: Summary<T>,
    ) -> Result<Passed<T>> {
        let mut compressed = compress_node(sides, choice, &mut summary.misfits);
        if let Some(park) = self.park {
            park(self.partition.slot(node), &std::mem::take(&mut compressed.factors.data))?;
        }
        *state = State::Resolved(
            compressed.factors,
            if self.resumable { compressed.transfer.kept() } else { Transfer::identity() },
        );
        Ok(Passed::Resolved(compressed.reduced, summary))
    }
}

type Delivered<T> = (Vec<Side<T>>, Summary<T>);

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
