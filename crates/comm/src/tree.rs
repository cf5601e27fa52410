//! The index tree, and which process owns which node.

use std::ops::Range;

use crate::prelude::*;

/// A full binary tree over `0..size`. A node gives the larger half of its indices to its left child.
/// It depends on the size and the leaf size alone, and is computed rather than stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tree {
    size: usize,
    leaf_size: usize,
    depth: u32,
}

/// A node of a [`Tree`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node {
    /// The position in pre-order: a node, then its left subtree, then its right subtree.
    pub id: usize,
    /// The distance from the root.
    pub level: u32,
    /// The distance from the leaves.
    pub height: u32,
    /// The number of leaves to the left of it.
    pub first_leaf: usize,
    /// Its first index.
    pub start: usize,
    /// Its number of indices.
    pub len: usize,
}

impl Node {
    /// Whether it has no children.
    pub fn is_leaf(&self) -> bool {
        self.height == 0
    }

    /// Whether it has no parent.
    pub fn is_root(&self) -> bool {
        self.level == 0
    }

    /// Its indices.
    pub fn range(&self) -> Range<usize> {
        self.start..self.start + self.len
    }

    /// The nodes in its subtree, itself included.
    pub fn subtree_size(&self) -> usize {
        (2 << self.height) - 1
    }

    /// The left and right child of a node that is no leaf.
    #[inline]
    pub fn children(&self) -> [Node; 2] {
        let (height, half) = (self.height - 1, self.len.div_ceil(2));
        let left = Node { id: self.id + 1, level: self.level + 1, height, len: half, ..*self };
        let (id, first_leaf) = (left.id + left.subtree_size(), self.first_leaf + (1 << height));
        [left, Node { id, first_leaf, start: self.start + half, len: self.len - half, ..left }]
    }
}

impl Tree {
    /// The shallowest tree whose leaves have at most `leaf_size` indices (at least 1).
    pub fn new(size: usize, leaf_size: usize) -> Self {
        let leaf_size = leaf_size.max(1);
        Self { size, leaf_size, depth: size.div_ceil(leaf_size).next_power_of_two().ilog2() }
    }

    /// N.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The bound on a leaf's indices that the tree was built with.
    pub fn leaf_size(&self) -> usize {
        self.leaf_size
    }

    /// The level of the leaves.
    pub fn depth(&self) -> u32 {
        self.depth
    }

    /// The number of leaves.
    pub fn leaves(&self) -> usize {
        1 << self.depth
    }

    /// The number of nodes.
    pub fn nodes(&self) -> usize {
        self.root().subtree_size()
    }

    /// The root.
    pub fn root(&self) -> Node {
        Node { id: 0, level: 0, height: self.depth, first_leaf: 0, start: 0, len: self.size }
    }

    /// The indices of the largest leaf.
    pub fn largest_leaf(&self) -> usize {
        self.size.div_ceil(self.leaves())
    }

    /// The indices of the node with this number, counted from the left of its level.
    pub fn range_of(&self, level: usize, number: usize) -> Range<usize> {
        (0..level).rev().fold(0..self.size, |range, bit| {
            let middle = range.start + range.len().div_ceil(2);
            if number >> bit & 1 == 0 { range.start..middle } else { middle..range.end }
        })
    }

    /// The highest node that begins with this leaf.
    pub fn highest_from(&self, leaf: usize) -> Node {
        let mut node = self.root();
        while node.first_leaf != leaf {
            let [left, right] = node.children();
            node = if leaf < right.first_leaf { left } else { right };
        }
        node
    }
}

/// A tree dealt out to processes: each has a contiguous range of leaves, and a parent lives with its
/// left child. A process's nodes are therefore contiguous in pre-order too.
#[derive(Clone, Copy, Debug)]
pub struct Ownership {
    pub tree: Tree,
    pub processes: usize,
}

impl Ownership {
    pub fn owner(&self, node: &Node) -> usize {
        self.leaf_owner(node.first_leaf)
    }

    pub fn leaf_owner(&self, leaf: usize) -> usize {
        (leaf as u128 * self.processes as u128 / self.tree.leaves() as u128) as usize
    }

    pub fn leaves(&self, process: usize) -> Range<usize> {
        let first = |process: usize| (process as u128 * self.tree.leaves() as u128).div_ceil(self.processes as u128);
        first(process) as usize..first(process + 1) as usize
    }

    /// Maps a process's range of leaves through a property of the nodes that begin with them.
    fn span(&self, process: usize, property: fn(Node) -> usize, end: usize) -> Range<usize> {
        let at = |leaf| if leaf < self.tree.leaves() { property(self.tree.highest_from(leaf)) } else { end };
        let leaves = self.leaves(process);
        at(leaves.start)..at(leaves.end)
    }

    pub fn rows(&self, process: usize) -> Range<usize> {
        self.span(process, |node| node.start, self.tree.size())
    }

    pub fn ids(&self, process: usize) -> Range<usize> {
        self.span(process, |node| node.id, self.tree.nodes())
    }

    /// The process's nodes whose parents live elsewhere (or the root), from left to right.
    pub fn tops(&self, process: usize) -> Vec<Node> {
        let leaves = self.leaves(process);
        let from = |leaf| (leaf < leaves.end).then(|| self.tree.highest_from(leaf));
        std::iter::successors(from(leaves.start), |top| from(top.first_leaf + (1 << top.height))).collect()
    }

    /// The owner of the parent of a right child.
    pub fn parent_owner(&self, node: &Node) -> usize {
        self.leaf_owner(node.first_leaf - (1 << node.height))
    }

    /// The process's nodes, in pre-order.
    pub fn nodes(&self, process: usize) -> impl Iterator<Item = Node> + use<> {
        let mut pending = self.tops(process);
        pending.reverse();
        self.ids(process).map_while(move |_| {
            let node = pending.pop()?;
            if !node.is_leaf() {
                pending.extend(node.children().into_iter().rev());
            }
            Some(node)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn processes_share_all_nodes_and_rows_in_order() {
        let huge = Ownership { tree: Tree::new(10_000_000_000, 60), processes: 10_000 };
        assert_eq!(huge.rows(9_999).end, 10_000_000_000);
        assert!(huge.rows(7_000).len().abs_diff(1_000_000) < 10_000);
        for (size, leaf_size, processes) in [(1, 4, 3), (3, 1, 2), (100, 7, 5), (257, 16, 13), (64, 8, 64)] {
            let ownership = Ownership { tree: Tree::new(size, leaf_size), processes };
            let (mut id, mut row) = (0, 0);
            for process in 0..processes {
                assert_eq!(ownership.rows(process).start, row);
                for node in ownership.nodes(process) {
                    assert_eq!((node.id, node.start, ownership.owner(&node)), (id, row, process));
                    assert!(!node.is_leaf() || node.len <= leaf_size);
                    id += 1;
                    row += if node.is_leaf() { node.len } else { 0 };
                }
            }
            assert_eq!((id, row), (ownership.tree.nodes(), size));
        }
    }
}
