//! The tree and the limits of a skeletonization, from the options.

use crate::Warning;
use crate::compress::Demand;
use crate::options::{COLUMNS, KEEP_SKETCH, Options, PRODUCTS, RANK, TOL, Target};
use crate::prelude::*;
use crate::verify::CHECK_COLUMNS;

/// A box keeps no more unknowns unless the caller says so. Its work is then near that of a dense matrix.
pub(super) const DEFAULT_MOST_RANK: usize = 2048;
/// The scalars for each unknown that even the lowest ranks need, as measured: the leaves' blocks, and the vectors of a check.
const LEAST_SCALARS: f64 = 130.0;
/// From so many unknowns on, a process needs about a gigabyte.
const LARGE: usize = 500_000;

#[derive(Clone, Copy)]
pub(crate) struct Plan {
    pub tree: Tree,
    pub symmetry: Symmetry,
    pub strong: bool,
    /// Nothing with a fixed rank.
    pub tolerance: Option<f64>,
    pub most_rank: usize,
    /// The most products for checks, in all and at a time.
    pub products: usize,
    pub batch: Option<usize>,
    pub seed: u64,
    /// As [`Options::verify`].
    pub verify: Option<bool>,
    /// With this, one sweep is made and not checked. Its tolerance is relative to this norm of the balanced matrix.
    pub unchecked: Option<f64>,
    /// The factor on the usual samples of the first sweep.
    pub effort: f64,
    /// Whether a border follows, so that the matrix may be singular.
    pub is_inner: bool,
}

impl Plan {
    pub fn new(size: usize, options: &Options, symmetry: Symmetry, has_operator: bool) -> Result<Self> {
        Layout::check_size(size)?;
        options.check()?;
        let (most_rank, leaf_size) = match options.target {
            Target::Rank(rank) => (rank, (2 * rank).max(16)),
            // A strong box needs about ten unknowns for each digit before it has any to eliminate.
            Target::Tolerance(tolerance) => (
                options.max_columns.unwrap_or(DEFAULT_MOST_RANK),
                if options.strong { (-10.0 * tolerance.log10()).round().clamp(32.0, 128.0) as usize } else { 32 },
            ),
            Target::Best => {
                return Err(bad_input!(
                    "a skeletonization needs {TOL} or {RANK}. It takes products only to check, so {PRODUCTS} is no budget for it."
                ));
            }
        };
        let products = options.products.unwrap_or(usize::MAX);
        let suffices = !has_operator || options.verify == Some(false) || products >= CHECK_COLUMNS;
        require!(suffices, "the check of a skeletonization needs {CHECK_COLUMNS} products.");
        let Options { strong, batch, seed, verify, .. } = *options;
        let (tree, tolerance) = (Tree::new(size, options.leaf_size.unwrap_or(leaf_size)), options.asked_tolerance());
        Ok(Self {
            tree,
            symmetry,
            strong,
            tolerance,
            most_rank,
            products,
            batch,
            seed,
            verify,
            unchecked: None,
            effort: 1.0,
            is_inner: false,
        })
    }

    /// Whether memory counts. The first products for the check are then taken before the sweep, and what either frees goes back to the system.
    pub fn is_large(&self, comm: &Comm) -> bool {
        self.tree.size() / comm.processes() > LARGE
    }

    /// The least that one of so many processes needs. The ranks are not known yet, so each level asks again.
    pub fn demand<T: Scalar>(&self, processes: usize) -> Demand {
        let scalars = LEAST_SCALARS + (self.symmetry.sides() * self.tree.largest_leaf()) as f64;
        let rows = self.tree.leaves().div_ceil(processes) * self.tree.largest_leaf();
        Demand::fixed(scalars * rows as f64 * size_of::<T>() as f64)
    }

    /// A warning for each option that it cannot follow.
    pub fn ignored(&self, options: &Options, is_complex: bool) -> Vec<Warning> {
        let given = [(COLUMNS, options.columns.is_some()), (KEEP_SKETCH, options.keep_sketch.is_some())];
        let ignored = given.into_iter().filter(|(_, is_given)| *is_given);
        let ignored = ignored.map(|(name, _)| Warning::ignored(name, "a skeletonization draws no sketch"));
        let balance =
            options.balances().map(|name| Warning::ignored(name, "a skeletonization scales the unknowns itself"));
        ignored.chain(balance).chain(Warning::lost_symmetry(options, self.symmetry, is_complex)).collect()
    }
}
