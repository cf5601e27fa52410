//! What the caller asks for, and the tree and columns that follow from it.

use faer::Mat;

use super::moments::CHECK_COLUMNS;
use crate::error::require;
use crate::report::check_tolerance;
use crate::symmetry::Symmetry;
use crate::{Layout, Result, Scalar, Tree};

/// Leaves of 13 to 24 rows store least for smooth kernels. Where ranks are higher, the lowest nodes
/// store nothing, which acts like larger leaves.
const LEAF_SIZE: usize = 24;
/// The first round has the check columns, a leaf's rows and this many more, which serve the easiest operators.
const FIRST_SPARE: usize = 12;
/// Up to this size a search would save few products, if any, over taking the dense matrix at once.
const TINY: usize = 128;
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
    /// The least error that [`Options::products`] allows.
    Best,
}

/// How to compress. Start from [`Options::tolerance`], [`Options::rank`] or [`Options::products`], and set fields.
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
    /// The most vectors to give to A and A* in all.
    pub products: Option<usize>,
    /// Determines Ω and Ψ.
    pub seed: u64,
    /// A = A*: only forward products are taken, and the result is exactly Hermitian.
    pub hermitian: bool,
    /// A = Aᵀ: likewise, and the result is exactly symmetric. For a real A it is the same as `hermitian`.
    pub symmetric: bool,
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

    /// The best matrix from at most this many products.
    pub fn products(products: usize) -> Self {
        Self { products: Some(products), ..Self::new(Target::Best) }
    }

    /// The options for whichever of the three a user has given. Products may also limit one of the other two.
    pub fn choose(tolerance: Option<f64>, rank: Option<usize>, products: Option<usize>) -> Option<Self> {
        let target = match (tolerance, rank) {
            (Some(tolerance), None) => Target::Tolerance(tolerance),
            (None, Some(rank)) => Target::Rank(rank),
            (None, None) if products.is_some() => Target::Best,
            _ => return None,
        };
        Some(Self { products, ..Self::new(target) })
    }

    fn new(target: Target) -> Self {
        Self {
            target,
            leaf_size: None,
            columns: None,
            max_columns: None,
            products: None,
            seed: 0,
            hermitian: false,
            symmetric: false,
            points: None,
        }
    }

    pub(crate) fn symmetry(&self, complex: bool) -> Symmetry {
        Symmetry::new(self.hermitian, self.symmetric, complex)
    }

    /// Checks what can be checked without the operator.
    pub(crate) fn check(&self) -> Result<()> {
        let rank = if let Target::Rank(rank) = self.target { Some(rank) } else { None };
        if let Target::Tolerance(tolerance) = self.target {
            check_tolerance(tolerance)?;
        }
        require!(self.target != Target::Best || self.products.is_some(), "the best matrix needs a limit on products.");
        require!(self.products != Some(0), "the number of products is 0; it must be at least 1.");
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
    pub symmetry: Symmetry,
    /// The columns of the first round, and the most in all.
    pub columns: usize,
    pub max_columns: usize,
    pub products: Option<usize>,
    /// Whether the caller wants the limit used up before we give up.
    pub insistent: bool,
    /// Whether the sketch is given, so that there are no other products.
    pub sketched: bool,
    /// Whether the limit on columns allows for N of them, and the products that each then costs.
    allows_exact: bool,
    pub exact_sides: usize,
}

impl Plan {
    /// `sketch` is the name and the columns of a given sketch, if the products are not ours to ask for.
    pub fn new(size: usize, options: &Options, symmetry: Symmetry, sketch: Option<(&str, usize)>) -> Result<Self> {
        Layout::check_size(size)?;
        options.check()?;
        let budget = options.products.map(|products| (products / symmetry.sides()).min(MAX_COLUMNS));
        let limit = options.max_columns.into_iter().chain(budget).min();
        let given = sketch.map(|(_, columns)| columns.min(limit.unwrap_or(usize::MAX)));
        let allows_exact = sketch.is_none()
            && size <= options.max_columns.or(options.products).unwrap_or(DEFAULT_MAX_COLUMNS)
            && options.products.is_none_or(|products| size <= products);
        let has = |columns| match sketch {
            Some((name, all)) if all == columns => format!("{name} has {columns} columns"),
            _ if budget == Some(columns) => format!("{} products are {columns} columns", options.products.unwrap_or(0)),
            _ => format!("{columns} columns are too few"),
        };
        let (tree, columns, max_columns) = match options.target {
            Target::Rank(rank) => {
                let leaf_size = options.leaf_size.unwrap_or((2 * rank).max(1));
                let tree = Tree::new(size, leaf_size);
                let needed = columns_for_rank(tree, rank);
                // A rank or leaf size far above N would buy products for nothing.
                let default = (rank + leaf_size).max(3 * rank).min(needed.max(2 * size).max(300)).max(needed);
                let columns = given.or(options.columns).unwrap_or(default.min(limit.unwrap_or(usize::MAX)));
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
                    limit.is_none_or(|most| columns <= most),
                    "{columns} columns exceed the limit on columns or on products."
                );
                (tree, columns, columns)
            }
            Target::Tolerance(_) | Target::Best => {
                let roomy = DEFAULT_MAX_COLUMNS
                    .max(options.columns.unwrap_or(0))
                    .max(CHECK_COLUMNS + 2 * options.leaf_size.unwrap_or(0));
                let most = given.or(limit).unwrap_or(roomy);
                let tree =
                    Tree::new(size, options.leaf_size.unwrap_or(LEAF_SIZE.min(most.saturating_sub(CHECK_COLUMNS) / 2)));
                let needed = least_columns(tree);
                require!(
                    most >= needed || (allows_exact && size <= TINY),
                    "{}; a search needs at least {needed} with leaves of {} rows.",
                    has(most),
                    tree.largest_leaf()
                );
                require!(
                    given.is_some() || options.columns.is_none_or(|first| first <= most),
                    "the first round's columns exceed the limit of {most}."
                );
                let first = given.or(options.columns).unwrap_or(CHECK_COLUMNS + tree.largest_leaf() + FIRST_SPARE);
                (tree, first.min(most).max(needed), most.max(needed))
            }
        };
        Ok(Self {
            tree,
            target: options.target,
            symmetry,
            columns,
            max_columns,
            products: options.products,
            insistent: options.max_columns.is_some() || options.target == Target::Best,
            sketched: sketch.is_some(),
            allows_exact,
            exact_sides: 1,
        })
    }

    pub fn tolerance(&self) -> Option<f64> {
        if let Target::Tolerance(tolerance) = self.target { Some(tolerance) } else { None }
    }

    /// Whether the ranks come from a search.
    pub fn searches(&self) -> bool {
        !matches!(self.target, Target::Rank(_))
    }

    /// The fewest columns for a pass of a search.
    pub fn least_columns(&self) -> usize {
        least_columns(self.tree)
    }

    /// Whether the search may end with the dense matrix.
    pub fn may_be_exact(&self) -> bool {
        self.searches()
            && self.allows_exact
            && self.products.is_none_or(|most| self.tree.size() * self.exact_sides <= most)
    }

    /// Whether the dense matrix costs no more than the first round, or little anyway.
    pub fn begins_exact(&self) -> bool {
        self.may_be_exact() && self.tree.size() * self.exact_sides <= TINY.max(self.columns * self.symmetry.sides())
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
        let (sides, scalar) = (self.symmetry.sides() as f64, size_of::<T>() as f64);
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

/// With a third more columns than rows, a leaf's Gaussian block has a condition number near 14.
fn least_columns(tree: Tree) -> usize {
    let leaf = tree.largest_leaf();
    LEAST_COLUMNS.max(CHECK_COLUMNS + leaf + (leaf / 3).max(6))
}
