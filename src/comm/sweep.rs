//! The two sweeps over a distributed tree. Each takes the step for one node, and hides threads and messages.
//!
//! A step gets the node, that node's slot in `states`, and what its neighbours in the tree passed to it.
//! A node's result depends neither on the threads nor on the processes.

use std::ops::Range;

use faer::MatMut;

use super::{Comm, Layout, Message};
use crate::dense::Block;
use crate::tree::{Node, Ownership, Tree};
use crate::workers::Pool;
use crate::{Result, Scalar};

/// A node's work on its state, from what it receives to what it hands on.
type Step<'a, S, From, To> = dyn Fn(&Node, &mut S, From) -> To + Sync + 'a;

/// A subtree with fewer rows stays on one thread: even a product with one vector then outweighs the hand-over.
const GRAIN: usize = 2048;
/// A node with fewer rows has no block that threads could share.
const SHARED: usize = 256;

/// This process's part of a tree.
#[derive(Clone)]
pub(crate) struct Partition {
    pub comm: Comm,
    ownership: Ownership,
    /// Its rows, and the numbers of its nodes.
    pub rows: Range<usize>,
    pub ids: Range<usize>,
    /// Its nodes whose parents live elsewhere, from left to right.
    tops: Vec<Node>,
    /// The roots of its whole subtrees, from left to right.
    subtrees: Vec<Node>,
    /// Its nodes with descendants elsewhere, from the top down.
    shared: Vec<Node>,
}

impl Partition {
    pub fn new(comm: &Comm, tree: Tree) -> Self {
        let (me, ownership) = (comm.process(), Ownership { tree, processes: comm.processes() });
        let (tops, end) = (ownership.tops(me), ownership.leaves(me).end);
        let (mut subtrees, mut shared) = (Vec::new(), Vec::new());
        let mut pending: Vec<Node> = tops.iter().rev().copied().collect();
        while let Some(node) = pending.pop() {
            if node.first_leaf + (1 << node.height) <= end {
                subtrees.push(node);
            } else if node.first_leaf < end {
                shared.push(node);
                pending.extend(node.children().into_iter().rev());
            }
        }
        Self { comm: comm.clone(), ownership, rows: ownership.rows(me), ids: ownership.ids(me), tops, subtrees, shared }
    }

    pub fn tree(&self) -> Tree {
        self.ownership.tree
    }

    pub(super) fn ownership(&self) -> Ownership {
        self.ownership
    }

    /// The rows of all processes, in the order of the tree.
    pub fn layout(&self) -> Layout {
        let starts = (0..self.comm.processes()).map(|process| self.ownership.rows(process).start);
        Layout::from_offsets(&self.comm, starts.chain([self.tree().size()]).collect())
    }

    /// This process's nodes, in the order of their slots.
    pub fn nodes(&self) -> impl Iterator<Item = Node> + use<> {
        self.ownership.nodes(self.comm.process())
    }

    pub fn slot(&self, node: &Node) -> usize {
        node.id - self.ids.start
    }

    /// The slots from a leaf to the next leaf.
    pub fn gap_after(&self, leaf: &Node) -> usize {
        1 + (leaf.first_leaf + 1).trailing_zeros() as usize
    }

    /// A leaf's rows within this process's.
    pub fn local(&self, leaf: &Node) -> Range<usize> {
        leaf.start - self.rows.start..leaf.start - self.rows.start + leaf.len
    }

    /// A default state for each node.
    pub fn states<S: Default>(&self) -> Vec<S> {
        self.ids.clone().map(|_| S::default()).collect()
    }

    /// Pairs each state with its leaf's rows of `y`. A parent gets no rows.
    pub fn with_rows<'a, S, T>(&self, states: Vec<S>, y: MatMut<'a, T>) -> Vec<(S, MatMut<'a, T>)> {
        let mut rest = Some(y);
        let cut = |(state, node): (S, Node)| {
            let (own, others) = rest.take()?.split_at_row_mut(if node.is_leaf() { node.len } else { 0 });
            rest = Some(others);
            Some((state, own))
        };
        let mut pairs = Vec::with_capacity(states.len());
        pairs.extend(states.into_iter().zip(self.nodes()).filter_map(cut));
        pairs
    }

    /// Each whole subtree with its states.
    fn split<'a, S>(&self, mut states: &'a mut [S]) -> Vec<(Node, &'a mut [S])> {
        let mut used = 0;
        let cut = |top: &Node| {
            let (own, rest) = std::mem::take(&mut states)[self.slot(top) - used..].split_at_mut(top.subtree_size());
            (states, used) = (rest, self.slot(top) + top.subtree_size());
            (*top, own)
        };
        self.subtrees.iter().map(cut).collect()
    }

    fn pool(&self, node: &Node) -> Option<&Pool> {
        (node.len >= GRAIN).then(|| self.comm.pool())?
    }

    /// From the leaves to the root. Returns the root's result on process 0. Collective.
    pub fn up<S: Send, M: Message>(
        &self,
        states: &mut [S],
        step: impl Fn(&Node, &mut S, Option<[M; 2]>) -> M + Sync,
    ) -> Option<M> {
        let mut results: Vec<Option<M>> = self.subtrees.iter().map(|_| None).collect();
        let jobs = self.split(states).into_iter().zip(&mut results).collect();
        self.for_subtrees(jobs, |((top, states), result)| *result = Some(self.climb(&top, states, &step)));
        let mut ready: Vec<(Node, M)> = self.subtrees.iter().copied().zip(results.into_iter().flatten()).collect();

        // No send waits, or a chain of processes would wait for each other in turn.
        let mut posted = Vec::new();
        let mut send_tops = |ready: &mut Vec<(Node, M)>| {
            for (top, result) in ready.extract_if(.., |(node, _)| !node.is_root() && self.tops.contains(node)) {
                posted.push(self.comm.post(self.ownership.parent_owner(&top), &result));
            }
        };
        send_tops(&mut ready);
        for node in self.shared.iter().rev() {
            let children = node.children().map(|child| match ready.iter().position(|(done, _)| *done == child) {
                Some(at) => ready.remove(at).1,
                None => self.comm.receive(self.ownership.owner(&child)),
            });
            ready.push((*node, step(node, &mut states[self.slot(node)], Some(children))));
        }
        send_tops(&mut ready);
        ready.pop().map(|(_, root)| root)
    }

    /// The sum of a block for each leaf's local rows, in the order of the tree. Every process gets it. Collective.
    pub fn sum<T: Scalar>(&self, of_leaf: impl Fn(Range<usize>) -> Block<T> + Sync) -> Block<T> {
        let sum = self.up(&mut self.states(), |node, (): &mut (), children: Option<[Block<T>; 2]>| match children {
            Some([mut left, right]) => {
                (0..left.cols()).for_each(|j| left.col_mut(j).iter_mut().zip(right.col(j)).for_each(|(x, &y)| *x += y));
                left
            }
            None => of_leaf(self.local(node)),
        });
        self.comm.broadcast(sum)
    }

    /// An upward sweep that reports its progress and can fail or be interrupted. Every process gets
    /// the root's result, or the failure furthest to the left. Collective.
    pub fn try_up<S: Send, M: Message>(
        &self,
        stage: &str,
        states: &mut [S],
        step: impl Fn(&Node, &mut S, Option<[M; 2]>) -> Result<M> + Sync,
    ) -> Result<M> {
        self.comm.check_usable()?;
        self.comm.begin(stage, self.rows.len());
        // Only on the pool can a node's large blocks be shared with idle threads.
        let on_pool =
            |node: &Node, state: &mut S, children| match (node.len >= SHARED).then(|| self.comm.pool()).flatten() {
                Some(pool) => pool.install(|| step(node, state, children)),
                None => step(node, state, children),
            };
        let root = self.up(states, |node, state, children: Option<[Result<M>; 2]>| match children {
            Some([left, right]) => on_pool(node, state, Some([left?, right?])),
            None => {
                self.comm.check_interrupt()?;
                self.comm.advance(node.len);
                on_pool(node, state, None)
            }
        });
        self.comm.broadcast(root)
    }

    /// From the root, whose input process 0 passes, to the leaves. A parent's step returns its
    /// children's inputs. Collective.
    pub fn down<S: Send, M: Message>(
        &self,
        states: &mut [S],
        root: Option<M>,
        step: impl Fn(&Node, &mut S, M) -> Option<[M; 2]> + Sync,
    ) {
        let mut ready: Vec<(Node, M)> = root.into_iter().map(|input| (self.tree().root(), input)).collect();
        let input = |ready: &mut Vec<(Node, M)>, node: &Node| match ready.iter().position(|(own, _)| own == node) {
            Some(at) => ready.remove(at).1,
            None => self.comm.receive(self.ownership.parent_owner(node)),
        };
        let mut posted = Vec::new();
        for node in &self.shared {
            let outputs = step(node, &mut states[self.slot(node)], input(&mut ready, node));
            for (child, output) in node.children().into_iter().zip(outputs.into_iter().flatten()) {
                match self.ownership.owner(&child) {
                    owner if owner == self.comm.process() => ready.push((child, output)),
                    owner => posted.push(self.comm.post(owner, &output)),
                }
            }
        }
        // A sender works downward, so its messages come from right to left.
        let jobs =
            self.split(states).into_iter().rev().map(|(top, states)| (top, states, input(&mut ready, &top))).collect();
        drop(posted);
        self.for_subtrees(jobs, |(top, states, input)| self.descend(&top, states, input, &step));
    }

    fn for_subtrees<J: Send>(&self, jobs: Vec<J>, work: impl Fn(J) + Sync) {
        if self.rows.len() >= GRAIN { self.comm.for_each(jobs, work) } else { jobs.into_iter().for_each(work) }
    }

    fn climb<S: Send, M: Send>(&self, node: &Node, states: &mut [S], step: &Step<'_, S, Option<[M; 2]>, M>) -> M {
        let (own, below) = states.split_at_mut(1);
        let children = (!node.is_leaf()).then(|| {
            let ([left, right], (first, second)) = (node.children(), below.split_at_mut(below.len() / 2));
            match self.pool(node) {
                Some(pool) => {
                    pool.pair([(left, first), (right, second)], |(top, states)| self.climb(&top, states, step))
                }
                None => [self.climb(&left, first, step), self.climb(&right, second, step)],
            }
        });
        step(node, &mut own[0], children)
    }

    fn descend<S: Send, M: Send>(
        &self,
        node: &Node,
        states: &mut [S],
        input: M,
        step: &Step<'_, S, M, Option<[M; 2]>>,
    ) {
        let (own, below) = states.split_at_mut(1);
        let Some([upper, lower]) = step(node, &mut own[0], input) else { return };
        let ([left, right], (first, second)) = (node.children(), below.split_at_mut(below.len() / 2));
        match self.pool(node) {
            Some(pool) => {
                let jobs = [(left, first, upper), (right, second, lower)];
                pool.pair(jobs, |(top, states, input)| self.descend(&top, states, input, step));
            }
            None => {
                self.descend(&left, first, upper, step);
                self.descend(&right, second, lower, step);
            }
        }
    }
}
