//! The two sweeps over a distributed tree. Each takes the step for one node, and hides threads and messages.
//!
//! A step gets the node, that node's slot in `states`, and what its neighbours in the tree passed to it.
//! A node's result depends neither on the threads nor on the processes.

use std::ops::Range;

use hbs_base::workers::{Pool, both};

use crate::prelude::*;
use crate::tree::{Node, Ownership, Tree};
use crate::{Comm, Layout, Message};

/// A node's work on its state, from what it receives to what it hands on.
type Step<'a, S, From, To> = dyn Fn(&Node, &mut S, From) -> To + Sync + 'a;
/// The work on a whole subtree, given its root, its states and its root's message.
type Visit<'a, S, M> = dyn Fn(&Node, &mut [S], &mut Option<M>) + Sync + 'a;

/// A subtree with fewer rows stays on one thread: even a product with one vector then outweighs the hand-over.
const GRAIN: usize = 2048;
/// A node with fewer rows has no block that threads could share.
const SHARED: usize = 256;

/// The entrywise sum.
pub fn sum_of<T: Scalar>(mut left: Block<T>, right: Block<T>) -> Block<T> {
    (0..left.cols()).for_each(|j| left.col_mut(j).iter_mut().zip(right.col(j)).for_each(|(x, &y)| *x += y));
    left
}

/// This process's part of a tree.
#[derive(Clone)]
pub struct Partition {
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

    pub(crate) fn ownership(&self) -> Ownership {
        self.ownership
    }

    /// The rows of all processes, in the order of the tree.
    pub fn layout(&self) -> Layout {
        let starts = (0..self.comm.processes()).map(|process| self.ownership.rows(process).start);
        Layout::from_offsets(&self.comm, starts.chain([self.tree().size()]).collect())
    }

    /// The process that has the row at this position.
    pub fn holder(&self, position: usize) -> usize {
        let mut node = self.tree().root();
        while !node.is_leaf() {
            let [left, right] = node.children();
            node = if position < right.start { left } else { right };
        }
        self.ownership.owner(&node)
    }

    /// Which process holds which nodes, by their ids.
    pub fn node_layout(&self) -> Layout {
        let starts = (0..self.comm.processes()).map(|process| self.ownership.ids(process).start);
        Layout::from_offsets(&self.comm, starts.chain([self.tree().nodes()]).collect())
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

    /// Room for a message of each whole subtree's root, and then of each shared node.
    fn mailboxes<M>(&self) -> Vec<Option<M>> {
        (0..self.subtrees.len() + self.shared.len()).map(|_| None).collect()
    }

    fn mailbox(&self, node: &Node) -> Option<usize> {
        self.subtrees.iter().chain(&self.shared).position(|own| own == node)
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
        self.up_dynamic(states, &step)
    }

    /// It is compiled once for each type of state and message.
    #[inline(never)]
    fn up_dynamic<S: Send, M: Message>(&self, states: &mut [S], step: &Step<'_, S, Option<[M; 2]>, M>) -> Option<M> {
        let mut ready = self.mailboxes();
        self.visit(&self.subtrees, states, &mut ready, &|top, states, result| {
            *result = Some(self.climb(top, states, step))
        });
        let take = |ready: &mut [Option<M>], node: &Node| ready[self.mailbox(node)?].take();

        // No send waits, or a chain of processes would wait for each other in turn.
        let mut posted = Vec::new();
        let mut send_tops = |ready: &mut [Option<M>]| {
            for top in self.tops.iter().filter(|top| !top.is_root()) {
                if let Some(result) = take(ready, top) {
                    posted.push(self.comm.post(self.ownership.parent_owner(top), &result));
                }
            }
        };
        send_tops(&mut ready);
        for (place, node) in self.shared.iter().enumerate().rev() {
            let mut result =
                |child| take(&mut ready, child).unwrap_or_else(|| self.comm.receive(self.ownership.owner(child)));
            let [left, right] = node.children();
            let children = [result(&left), result(&right)];
            ready[self.subtrees.len() + place] = Some(step(node, &mut states[self.slot(node)], Some(children)));
        }
        send_tops(&mut ready);
        take(&mut ready, &self.tree().root())
    }

    /// The sum of a block for each leaf's local rows, in the order of the tree. Every process gets it. Collective.
    pub fn sum<T: Scalar>(&self, of_leaf: impl Fn(Range<usize>) -> Block<T> + Sync) -> Block<T> {
        self.fold(&of_leaf, sum_of)
    }

    /// A* B, from this process's rows of both. Every process gets it. Collective.
    pub fn inner_products<T: Scalar>(&self, a: MatRef<'_, T>, b: MatRef<'_, T>) -> Block<T> {
        self.sum(|rows| product(Factor::adjoint(a.get(rows.clone(), ..)), b.get(rows, ..)))
    }

    /// Combines a value for each leaf's local rows, in the order of the tree. Every process gets the result. Collective.
    #[inline(never)]
    pub fn fold<M: Message>(&self, of_leaf: &(dyn Fn(Range<usize>) -> M + Sync), combine: fn(M, M) -> M) -> M {
        self.comm.broadcast(self.up(&mut self.states(), |node, (): &mut (), children| match children {
            Some([left, right]) => combine(left, right),
            None => of_leaf(self.local(node)),
        }))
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
        let on_pool = |node: &Node, state: &mut S, children| match node.len >= SHARED {
            true => self.comm.on_threads(|| step(node, state, children)),
            false => step(node, state, children),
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
        self.down_dynamic(states, root, &step)
    }

    #[inline(never)]
    fn down_dynamic<S: Send, M: Message>(
        &self,
        states: &mut [S],
        root: Option<M>,
        step: &Step<'_, S, M, Option<[M; 2]>>,
    ) {
        let (mut ready, mut posted) = (self.mailboxes(), Vec::new());
        if let Some(place) = self.mailbox(&self.tree().root()) {
            ready[place] = root;
        }
        let input = |waiting: &mut Option<M>, node: &Node| {
            waiting.take().unwrap_or_else(|| self.comm.receive(self.ownership.parent_owner(node)))
        };
        for (place, node) in self.shared.iter().enumerate() {
            let given = input(&mut ready[self.subtrees.len() + place], node);
            let Some([upper, lower]) = step(node, &mut states[self.slot(node)], given) else { continue };
            let mut hand = |child: &Node, output| match self.mailbox(child) {
                Some(place) => ready[place] = Some(output),
                None => posted.push(self.comm.post(self.ownership.owner(child), &output)),
            };
            let [left, right] = node.children();
            hand(&left, upper);
            hand(&right, lower);
        }
        // A sender works downward, so its messages come from right to left.
        for (place, top) in self.subtrees.iter().enumerate().rev() {
            ready[place] = Some(input(&mut ready[place], top));
        }
        drop(posted);
        self.visit(&self.subtrees, states, &mut ready, &|top, states, input| self.descend(top, states, input, step));
    }

    /// Works on these first whole subtrees, side by side if there are threads.
    fn visit<S: Send, M: Send>(
        &self,
        tops: &[Node],
        states: &mut [S],
        ready: &mut [Option<M>],
        work: &Visit<'_, S, M>,
    ) {
        let Some((last, others)) = tops.split_last() else { return };
        let ((before, own), (ready, message)) =
            (states.split_at_mut(self.slot(last)), ready.split_at_mut(others.len()));
        let pool = self.comm.pool().filter(|_| self.rows.len() >= GRAIN && !others.is_empty());
        both(pool, &mut || self.visit(others, before, ready, work), &mut || {
            work(last, &mut own[..last.subtree_size()], &mut message[0])
        });
    }

    fn climb<S: Send, M: Send>(&self, node: &Node, states: &mut [S], step: &Step<'_, S, Option<[M; 2]>, M>) -> M {
        let (own, below) = states.split_at_mut(1);
        let (mut upper, mut lower) = (None, None);
        if !node.is_leaf() {
            let ([left, right], (first, second)) = (node.children(), below.split_at_mut(below.len() / 2));
            both(self.pool(node), &mut || upper = Some(self.climb(&left, first, step)), &mut || {
                lower = Some(self.climb(&right, second, step))
            });
        }
        step(node, &mut own[0], upper.zip(lower).map(Into::into))
    }

    fn descend<S: Send, M: Send>(
        &self,
        node: &Node,
        states: &mut [S],
        input: &mut Option<M>,
        step: &Step<'_, S, M, Option<[M; 2]>>,
    ) {
        let (own, below) = states.split_at_mut(1);
        let Some([upper, lower]) = input.take().and_then(|input| step(node, &mut own[0], input)) else { return };
        let ([left, right], (first, second)) = (node.children(), below.split_at_mut(below.len() / 2));
        let (mut upper, mut lower) = (Some(upper), Some(lower));
        both(self.pool(node), &mut || self.descend(&left, first, &mut upper, step), &mut || {
            self.descend(&right, second, &mut lower, step)
        });
    }
}
