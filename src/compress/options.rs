//! What the caller asks for, and the tree and columns that follow from it.

use faer::Mat;

use super::moments::CHECK_COLUMNS;
use crate::error::require;
use crate::sketch::sides;
use crate::{Layout, Result, Scalar, Tree};

/// Leaves of 13 to 24 rows store least for smooth kernels. Where ranks are higher, the lowest nodes
/// store nothing, which acts like larger leaves.
const LEAF_SIZE: usize = 24;
/// The first round. It resolves the lowest levels of most operators, and all of the easiest.
const FIRST_COLUMNS: usize = 48;
/// Enough for ranks near 700, where the O(r² N) work is already heavy.
const DEFAULT_MAX_COLUMNS: usize = 2048;
/// The check columns, and what a rank of 2 needs.
const LEAST_COLUMNS: usize = CHECK_COLUMNS + 12;
/// The largest rank, leaf size or column count. Products of two stay far from overflow.
pub(crate) const MAX_COLUMNS: usize = 1 << 24;

/// When a node is compressed enough.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Target {
    /// The paper's r: the rank of every node, oversampling included.
    Rank(usize),
    /// ‖A − Ã‖₂ ≤ E ‖A‖₂. Each node gets the rank that it needs.
    Tolerance(f64),
}

/// How to compress. Start from [`Options::rank`] or [`Options::tolerance`], and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The rank or the tolerance.
    pub target: Target,
    /// The most rows in a leaf. By default 2r, or 24 with a tolerance.
    pub leaf_size: Option<usize>,
    /// The columns of Ω and Ψ; with a tolerance, those of the first round. By default max(r + leaf size, 3r).
    pub columns: Option<usize>,
    /// With a tolerance, the most columns to draw. By default 2048.
    pub max_columns: Option<usize>,
    /// Determines Ω and Ψ.
    pub seed: u64,
    /// A = A*: only forward products are taken, and the result is exactly Hermitian.
    pub hermitian: bool,
    /// A row of coordinates for each of this process's rows. The unknowns are then ordered by them inside.
    pub points: Option<Mat<f64>>,
}

impl Options {
    /// The paper's algorithm with rank r.
    pub fn rank(rank: usize) -> Self {
        Self::new(Target::Rank(rank))
    }

    /// A relative error of at most `tolerance` in the 2-norm.
    pub fn tolerance(tolerance: f64) -> Self {
        Self::new(Target::Tolerance(tolerance))
    }

    fn new(target: Target) -> Self {
        Self { target, leaf_size: None, columns: None, max_columns: None, seed: 0, hermitian: false, points: None }
    }

    pub(crate) fn asked_tolerance(&self) -> Option<f64> {
        match self.target {
            Target::Tolerance(tolerance) => Some(tolerance),
            Target::Rank(_) => None,
        }
    }

    /// Checks what can be checked without the operator.
    pub(crate) fn check(&self) -> Result<()> {
        let rank = if let Target::Rank(rank) = self.target { Some(rank) } else { None };
        if let Some(tolerance) = self.asked_tolerance() {
            require!(
                tolerance > 0.0 && tolerance < 1.0,
                "the tolerance is {tolerance}; it must lie between 0 and 1, as 1e-10 does."
            );
        }
        require!(
            rank.is_none_or(|rank| rank <= MAX_COLUMNS),
            "the rank is {}; the limit is {MAX_COLUMNS}.",
            rank.unwrap_or(0)
        );
        for (name, value) in
            [("leaf size", self.leaf_size), ("number of columns", self.columns), ("limit on columns", self.max_columns)]
        {
            require!(
                value.is_none_or(|value| (1..=MAX_COLUMNS).contains(&value)),
                "the {name} is {}; it must be from 1 to {MAX_COLUMNS}.",
                value.unwrap_or(0)
            );
        }
        Ok(())
    }
}

/// The sizes of a compression.
#[derive(Clone, Copy)]
pub(crate) struct Plan {
    pub tree: Tree,
    pub target: Target,
    pub hermitian: bool,
    /// The columns of the first round, and the most in all.
    pub columns: usize,
    pub max_columns: usize,
    /// Whether the caller set that limit, and so wants it used up before we give up.
    pub insistent: bool,
}

impl Plan {
    /// `sketch` is the name and the columns of a given sketch, if the products are not ours to ask for.
    pub fn new(size: usize, options: &Options, sketch: Option<(&str, usize)>) -> Result<Self> {
        Layout::check_size(size)?;
        options.check()?;
        let given = sketch.map(|(_, columns)| columns.min(options.max_columns.unwrap_or(usize::MAX)));
        let has = |columns| match sketch {
            Some((name, all)) if all == columns => format!("{name} has {columns} columns"),
            _ => format!("{columns} columns are too few"),
        };
        let (tree, columns, max_columns) = match options.target {
            Target::Rank(rank) => {
                let leaf_size = options.leaf_size.unwrap_or((2 * rank).max(1));
                let tree = Tree::new(size, leaf_size);
                let needed = columns_for_rank(tree, rank);
                // A rank or leaf size far above N would buy products for nothing.
                let default = (rank + leaf_size).max(3 * rank).min(needed.max(2 * size).max(300)).max(needed);
                let columns =
                    given.or(options.columns).unwrap_or(default.min(options.max_columns.unwrap_or(usize::MAX)));
                let fits = |rank: usize| {
                    columns_for_rank(Tree::new(size, options.leaf_size.unwrap_or(2 * rank)), rank) <= columns
                };
                let lower = (1..rank.min(columns)).rev().find(|&rank| fits(rank));
                let lower = lower.map_or("a smaller leaf size".into(), |rank| format!("--rank {rank}"));
                require!(
                    columns >= needed,
                    "{}; rank {rank} with leaf size {leaf_size} needs {needed}. Add columns, or use {lower}.",
                    has(columns)
                );
                require!(
                    options.max_columns.is_none_or(|most| columns <= most),
                    "{columns} columns exceed the limit on columns."
                );
                (tree, columns, columns)
            }
            Target::Tolerance(_) => {
                let roomy = DEFAULT_MAX_COLUMNS
                    .max(options.columns.unwrap_or(0))
                    .max(CHECK_COLUMNS + 2 * options.leaf_size.unwrap_or(0));
                let most = given.or(options.max_columns).unwrap_or(roomy);
                let tree =
                    Tree::new(size, options.leaf_size.unwrap_or(LEAF_SIZE.min(most.saturating_sub(CHECK_COLUMNS) / 2)));
                let needed = LEAST_COLUMNS.max(CHECK_COLUMNS + 2 * tree.largest_leaf());
                require!(
                    most >= needed,
                    "{}; a tolerance needs at least {needed} with leaves of {} rows.",
                    has(most),
                    tree.largest_leaf()
                );
                require!(
                    given.is_some() || options.columns.is_none_or(|first| first <= most),
                    "the first round's columns exceed the limit of {most}."
                );
                (tree, given.or(options.columns).unwrap_or(FIRST_COLUMNS).clamp(needed, most), most)
            }
        };
        Ok(Self {
            tree,
            target: options.target,
            hermitian: options.hermitian,
            columns,
            max_columns,
            insistent: options.max_columns.is_some(),
        })
    }

    /// The bytes of the first round's sketch and of the factors on one of `processes`. With a tolerance
    /// the ranks are not known yet, and both are the least to expect.
    pub fn bytes<T: Scalar>(&self, processes: usize) -> [f64; 2] {
        let leaf = self.tree.largest_leaf() as f64;
        let leaves = self.tree.leaves().div_ceil(processes) as f64;
        let rank = if let Target::Rank(rank) = self.target {
            (rank as f64).min(self.tree.size() as f64 / 2.0)
        } else {
            leaf / 4.0
        };
        let (sides, scalar) = (sides(self.hermitian) as f64, size_of::<T>() as f64);
        let factors = leaf * leaf + sides * leaf * rank + (4.0 + 2.0 * sides) * rank * rank;
        [leaves * leaf * 2.0 * sides * self.columns as f64 * scalar, leaves * factors * scalar]
    }
}

/// The fewest columns with which every node has `rank` of them in its nullspace.
fn columns_for_rank(tree: Tree, rank: usize) -> usize {
    let (mut rows, mut needed) = (tree.largest_leaf(), 1);
    for _ in 0..tree.depth() {
        if rows > rank {
            needed = needed.max(rows + rank);
        }
        rows = 2 * rows.min(rank);
    }
    let rows = rows.min(tree.size());
    needed.max(rows + rank.min(rows))
}
