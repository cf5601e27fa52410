//! The tree and the columns that follow from the options.

use super::pilot::Pilot;
use super::search::{Goal, Kind};
use crate::Warning;
use crate::accuracy::{LOOSEST, OPERATOR_SHARE};
use crate::geometry::Frame;
use crate::operator::Lanczos;
use crate::options::{
    BATCH, COLUMN_LIMIT, COLUMNS, ENTRIES, KEEP_SKETCH, MAX_COLUMNS, Options, POINTS, RANK, STRONG, Target, VERIFY,
};
use crate::prelude::*;
use crate::strong::Sizes;
use crate::verify::CHECK_COLUMNS;

/// Leaves of 13 to 24 rows store least for smooth kernels. Where ranks are higher, the lowest nodes
/// store nothing, which acts like larger leaves.
const LEAF_SIZE: usize = 24;
/// The first round has the check columns, a leaf's rows and this many more, which serve the easiest operators.
const FIRST_SPARE: usize = 12;
/// With entries: the columns beyond a fixed rank, and those that the first round of a search fits.
const OVERSAMPLING: usize = 10;
const FIRST_WITH_ENTRIES: usize = 16;
/// Up to this size a search would save few products, if any, over taking the dense matrix at once.
const TINY: usize = 128;
/// Enough for ranks near 700, where the O(r² N) work is already heavy.
const DEFAULT_MAX_COLUMNS: usize = 2048;
/// The check columns, and what a rank of 2 needs.
const LEAST_COLUMNS: usize = CHECK_COLUMNS + 12;

/// The sizes of a compression.
#[derive(Clone, Copy)]
pub(crate) struct Plan {
    pub tree: Tree,
    pub target: Target,
    pub symmetry: Symmetry,
    pub strong: bool,
    pub entries: bool,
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
    /// Whether the dense matrix is taken at once.
    pub starts_exact: bool,
    /// The relative error of an operator of our own, and the caller's tolerance. `target` has what is left of that.
    pub operator_error: f64,
    pub asked: Option<f64>,
}

impl Plan {
    /// For an operator with this relative error, of which each column of the dense matrix takes `exact_sides` products.
    pub fn for_operator(
        size: usize,
        options: &Options,
        symmetry: Symmetry,
        exact_sides: usize,
        error: f64,
    ) -> Result<Self> {
        let mut plan = Self { exact_sides, operator_error: error, ..Self::new(size, options, symmetry, None)? };
        if let Some(asked) = plan.asked.filter(|_| error > 0.0) {
            // A power of two, so that the last bits of the error, which depend on the processes, change nothing.
            let (rounded, most) = (2.0 * binade(error), OPERATOR_SHARE * asked);
            plan.target = Target::Tolerance(if error <= most {
                asked - rounded.min(most)
            } else {
                rounded.min(LOOSEST).max(asked)
            });
        }
        let round = plan.columns * symmetry.sides();
        let affordable = plan.products.is_none_or(|most| round <= most);
        // A sketch that is to be kept is drawn even of a tiny matrix.
        plan.starts_exact = plan.begins_exact() && !(options.keep_sketch.is_some() && affordable);
        require!(plan.starts_exact || affordable, "a search needs at least {round} products here.");
        Ok(plan)
    }

    /// `sketch` is the name and the columns of a given sketch, if the products are not ours to ask for.
    pub fn new(size: usize, options: &Options, symmetry: Symmetry, sketch: Option<(&str, usize)>) -> Result<Self> {
        Layout::check_size(size)?;
        options.check()?;
        let lacks_entries = sketch.is_some() && options.entries;
        require!(!lacks_entries, "{ENTRIES} needs the operator, and a sketch has only its products.");
        require!(
            !(options.strong && options.entries),
            "a loop of the caller's own makes a strong factorization from products alone. Leave out {ENTRIES}, or skeletonize."
        );
        let entries = options.entries || (options.offers_entries && sketch.is_none() && !options.strong);
        let budget = options.products.map(|products| (products / symmetry.sides()).min(COLUMN_LIMIT));
        let limit = options.max_columns.into_iter().chain(budget).min();
        let given = sketch.map(|(_, columns)| columns.min(limit.unwrap_or(usize::MAX)));
        let allows_exact = sketch.is_none()
            && !options.strong
            && size <= options.max_columns.or(options.products).unwrap_or(DEFAULT_MAX_COLUMNS)
            && options.products.is_none_or(|products| size <= products);
        let has = |columns| match sketch {
            Some((name, all)) if all == columns => format!("{name} has {columns} columns"),
            _ if budget == Some(columns) => format!("{} products are {columns} columns", options.products.unwrap_or(0)),
            _ => format!("{columns} columns are too few"),
        };
        let (tree, columns, max_columns) = match options.target {
            _ if options.strong => strong_sizes(size, options, (given, limit), has)?,
            Target::Rank(rank) if entries => {
                let (rank, most) = (rank.min(size), limit.unwrap_or(usize::MAX));
                let (columns, needed) =
                    (options.columns.unwrap_or(most.min(rank + OVERSAMPLING)), CHECK_COLUMNS.max(rank + 2));
                require!(columns >= needed, "{}; rank {rank} with entries needs {needed}.", has(columns));
                require!(columns <= most, "{columns} columns exceed the limit on columns or on products.");
                (Tree::new(size, options.leaf_size.unwrap_or(2 * rank)), columns, columns)
            }
            Target::Rank(rank) => {
                let leaf_size = options.leaf_size.unwrap_or((2 * rank).max(1));
                let tree = Tree::new(size, leaf_size);
                let needed = columns_for_rank(tree, rank);
                // A rank or leaf size far above N would buy products for nothing.
                let default = (rank + leaf_size).max(3 * rank).min(needed.max(2 * size).max(300)).max(needed);
                let default = default + usize::from(is_blind(rank, default, symmetry));
                let columns = given.or(options.columns).unwrap_or(default.min(limit.unwrap_or(usize::MAX)));
                let fits = |rank: usize| {
                    columns_for_rank(Tree::new(size, options.leaf_size.unwrap_or(2 * rank)), rank) <= columns
                };
                let lower = (1..rank.min(columns)).rev().find(|&rank| fits(rank));
                let lower = lower.map_or("a smaller leaf size".into(), |rank| RANK.set_to(rank));
                require!(
                    columns >= needed,
                    "{}; rank {rank} with leaf size {leaf_size} needs {needed}. Add columns, or use {lower}.",
                    has(columns)
                );
                let is_allowed = limit.is_none_or(|most| columns <= most);
                require!(is_allowed, "{columns} columns exceed the limit on columns or on products.");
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
                let (suffices, leaf) = (most >= needed || (allows_exact && size <= TINY), tree.largest_leaf());
                require!(suffices, "{}; a search needs at least {needed} with leaves of {leaf} rows.", has(most));
                let is_allowed = given.is_some() || options.columns.is_none_or(|first| first <= most);
                require!(is_allowed, "the first round's columns exceed the limit of {most}.");
                let (fitted, least) = match entries {
                    true => (FIRST_WITH_ENTRIES, LEAST_COLUMNS),
                    false => (tree.largest_leaf() + FIRST_SPARE, needed),
                };
                let first = given.or(options.columns).unwrap_or(CHECK_COLUMNS + fitted);
                (tree, first.min(most).max(least), most.max(needed))
            }
        };
        Ok(Self {
            tree,
            target: options.target,
            symmetry,
            strong: options.strong,
            entries,
            columns,
            max_columns,
            products: options.products,
            insistent: options.max_columns.is_some() || options.target == Target::Best,
            sketched: sketch.is_some(),
            allows_exact,
            exact_sides: 1,
            starts_exact: false,
            operator_error: 0.0,
            asked: options.asked_tolerance(),
        })
    }

    pub fn tolerance(&self) -> Option<f64> {
        if let Target::Tolerance(tolerance) = self.target { Some(tolerance) } else { None }
    }

    /// Whether the ranks come from a search.
    pub fn searches(&self) -> bool {
        !matches!(self.target, Target::Rank(_))
    }

    /// Whether there may be more than one round.
    pub fn may_grow(&self) -> bool {
        self.columns < self.max_columns
    }

    /// Whether its passes from products alone can have pilots.
    pub fn has_pilots(&self) -> bool {
        Pilot::of(self.tree).is_some()
    }

    /// What the search is after, for an operator of which a survey has found these figures.
    pub(super) fn goal<T: Scalar>(&self, [norm, likely_norm, mismatch]: [f64; 3]) -> Goal {
        let (size, weak) = (self.tree.size(), if self.entries { Kind::Entries } else { Kind::Products });
        let kind = if self.strong { Kind::Strong } else { weak };
        Goal {
            kind,
            tolerance: self.tolerance().unwrap_or(0.0),
            size,
            sides: self.symmetry.sides(),
            columns: [self.least_columns(), self.max_columns],
            products: self.products.unwrap_or(usize::MAX),
            is_insistent: self.insistent,
            has_operator: !self.sketched,
            has_pilots: kind == Kind::Products && self.has_pilots(),
            dense: self.may_be_exact().then_some(self.exact_sides),
            norm,
            likely_norm,
            mismatch: mismatch / (2.0 * size as f64).sqrt(),
            effort: Lanczos::<T>::effort(size, self.symmetry),
        }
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

    /// Whether the dense matrix costs no more than the first round, or little anyway, or cannot wait.
    fn begins_exact(&self) -> bool {
        let (dense, round) = (self.tree.size() * self.exact_sides, self.columns * self.symmetry.sides());
        // The round's adjoint products would not count towards it, and might leave too few of a budget.
        let after_round = dense + round - self.columns * self.exact_sides;
        let only_now = self.target == Target::Best && self.products.is_some_and(|most| most < after_round);
        let cheap = if self.entries && self.max_columns * self.symmetry.sides() <= self.products.unwrap_or(usize::MAX) {
            round
        } else {
            TINY.max(round)
        };
        self.may_be_exact() && (dense <= cheap || only_now)
    }

    /// The products of the first round.
    pub fn first_products(&self) -> usize {
        if self.starts_exact { self.tree.size() * self.exact_sides } else { self.columns * self.symmetry.sides() }
    }

    /// A warning for each option that it cannot follow.
    pub fn ignored(&self, options: &Options, is_complex: bool) -> Vec<Warning> {
        let columns = match self.sketched {
            true => format!("a given sketch is used whole, up to {MAX_COLUMNS}"),
            false => format!("the first round needs {}", self.columns),
        };
        let entries =
            if self.strong { "this strong factorization needs a sketch" } else { "a sketch has only products" };
        let dense = "so few products only allow the dense matrix";
        let all = [
            (COLUMNS, options.columns.is_some_and(|columns| columns != self.columns) && !self.starts_exact, &*columns),
            (ENTRIES, options.offers_entries && !self.entries, entries),
            (VERIFY, options.verify.is_some(), "only a skeletonization has that choice"),
            (BATCH, options.batch.is_some() && self.sketched, "a given sketch takes no product"),
            (KEEP_SKETCH, options.keep_sketch.is_some() && self.starts_exact, dense),
        ];
        let ignored =
            all.into_iter().filter(|(_, is_ignored, _)| *is_ignored).map(|(name, _, why)| Warning::ignored(name, why));
        ignored.chain(Warning::lost_symmetry(options, self.symmetry, is_complex)).collect()
    }

    pub fn check_points(&self, has_points: bool) -> Result<()> {
        ensure!(!self.strong || has_points, "{STRONG} needs the coordinates of the unknowns; give them with {POINTS}.")
    }

    /// Orders the unknowns, and finds the way from the caller's rows to the tree's. Collective.
    pub(crate) fn frame(&self, layout: &Layout, options: &Options) -> Result<Frame> {
        self.check_points(options.points.is_some())?;
        let frame = Frame::ordered(layout, self.tree, options.points.as_ref(), options.per_point)?;
        Ok(Frame { lacks_diagonal: options.lacks_diagonal, ..frame })
    }
}

/// The tree, and the first and the most columns, of a strong factorization.
fn strong_sizes(
    size: usize,
    options: &Options,
    (given, limit): (Option<usize>, Option<usize>),
    has: impl Fn(usize) -> String,
) -> Result<(Tree, usize, usize)> {
    /// A lower rank is of little use on a surface, even as a preconditioner.
    const FIRST_RANK: usize = 8;
    // With so many, the root takes all unknowns at once.
    let dense = CHECK_COLUMNS + Sizes::columns_for(size);
    let usual = |rank: usize| {
        let rank = rank.max(options.leaf_size.unwrap_or(0).saturating_sub(Sizes::of_rank(0).leaf_size()) / 2);
        (CHECK_COLUMNS + Sizes::of_rank(rank.max(2)).columns).min(dense).min(limit.unwrap_or(usize::MAX))
    };
    let columns = given.or(options.columns).unwrap_or_else(|| match options.target {
        Target::Rank(rank) => usual(rank),
        Target::Best => limit.unwrap_or(dense).min(dense),
        _ => usual(FIRST_RANK),
    });
    let sizes = match options.target {
        Target::Rank(rank) => Sizes::of_rank(rank),
        _ => Sizes::of_columns(columns.saturating_sub(CHECK_COLUMNS)),
    };
    let tree = Tree::new(size, options.leaf_size.unwrap_or(sizes.leaf_size()));
    // A box and one neighbour.
    let needed = dense.min(CHECK_COLUMNS + Sizes::columns_for(2 * tree.largest_leaf().max(sizes.leaf_size())));
    let what = format!("a strong factorization of rank {} with leaves of {} rows", sizes.rank, tree.largest_leaf());
    let usual = needed.max(CHECK_COLUMNS + Sizes::of_rank(sizes.rank).columns);
    require!(columns >= needed, "{}; {what} needs at least {needed}, and on a surface {usual}.", has(columns));
    require!(limit.is_none_or(|most| columns <= most), "{columns} columns exceed the limit on columns or on products.");
    let grows = given.is_none() && matches!(options.target, Target::Tolerance(_));
    Ok((tree, columns, if grows { limit.unwrap_or(DEFAULT_MAX_COLUMNS).min(dense).max(columns) } else { columns }))
}

/// Whether the residual is zero however wrong the matrix is. With one side, a node of rank 1 fits three columns exactly.
pub(super) fn is_blind(rank: usize, columns: usize, symmetry: Symmetry) -> bool {
    rank == 1 && columns <= 3 && symmetry != Symmetry::General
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
