//! The subtrees that a pilot tries, and what a pass shows of the lowest levels.
//!
//! The tree is cut into *patches* of one height. A pilot tries some that are spread evenly, so that each process has
//! its share. They depend on the tree alone, and so do the bits.

use crate::prelude::*;

/// A patch has one to two times this many rows: six levels above the leaves, which are most of a pass's work. A smaller
/// tree has patches of an eighth of its rows, and no pilots if that is under a quarter of this.
const PATCH_ROWS: usize = 1024;
/// A pilot tries one patch in so many. With columns that grow by 30%, all pilots then cost a sixth of a whole pass.
const STRIDE: usize = 16;

#[derive(Clone, Copy)]
pub(super) struct Pilot {
    /// That of the patches.
    pub height: u32,
    stride: usize,
    /// The lowest height that compresses, and the columns with which it did.
    start: (u32, usize),
}

/// The rows that a pass has tried, and for each of the lowest heights those under a node that compresses.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Compressed {
    tried: usize,
    rows: [usize; 6],
}

impl Compressed {
    pub fn merged(self, right: Self) -> Self {
        Self { tried: self.tried + right.tried, rows: std::array::from_fn(|at| self.rows[at] + right.rows[at]) }
    }

    pub fn count(&mut self, node: &Node, compresses: bool) {
        self.tried += if node.is_leaf() { node.len } else { 0 };
        if let Some(rows) = self.rows.get_mut(node.height as usize).filter(|_| compresses) {
            *rows += node.len;
        }
    }
}

impl Pilot {
    pub fn of(tree: Tree) -> Option<Self> {
        let rows = PATCH_ROWS.min(tree.size() / 8);
        let level = (tree.size() / rows.max(1)).ilog2();
        let height = tree.depth().checked_sub(level).filter(|_| rows >= PATCH_ROWS / 4)?;
        Some(Self { height, stride: STRIDE.min(1 << level), start: (0, 0) })
    }

    /// Patches at the ends of a domain have fewer neighbours and lower ranks, so it takes inner ones.
    pub fn tries(&self, patch: &Node) -> bool {
        (patch.first_leaf >> self.height) % self.stride == 3 * self.stride / 8
    }

    /// Nodes below this height hand their rows on untried in a whole pass. Fewer columns might not suffice for so many rows.
    // Inlined, it is tried on a pilot that is not there, which valgrind reports to the host.
    #[inline(never)]
    pub fn first_height(&self, columns: usize) -> u32 {
        if columns >= self.start.1 { self.start.0 } else { 0 }
    }

    /// Whole passes begin at the lowest height where most rows were compressed.
    pub fn learn_start(&mut self, compressed: &Compressed, columns: usize) {
        let first = compressed.rows.iter().position(|&rows| 2 * rows > compressed.tried);
        self.start = first.map_or(self.start, |height| (height as u32, columns));
    }
}
