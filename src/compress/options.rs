//! What the caller asks for.

use std::path::PathBuf;
use std::sync::Arc;

use faer::Mat;

use crate::error::require;
use crate::report::check_tolerance;
use crate::sketch::MAX_COLUMNS;
use crate::symmetry::Symmetry;
use crate::{Comm, Progress, Result};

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
    /// The strong factorization, for surfaces: each node's neighbours are left out of its rank. It needs `points`,
    /// and is meant as the preconditioner of [`Factorization::iterate`](crate::Factorization::iterate).
    pub strong: bool,
    /// Uses [`Operator::fill_entries`](crate::Operator::fill_entries) too, which saves about half of the products.
    pub entries: bool,
    /// A row of coordinates for each of this process's rows. The unknowns are then ordered by them inside.
    pub points: Option<Mat<f64>>,
    /// Saves the products in this HDF5 file as they come, so that a failure or a kill loses one batch at most.
    /// The same call then goes on from where the unfinished one ended, on any number of processes.
    pub keep_sketch: Option<PathBuf>,
    /// Also goes on from a finished file at `keep_sketch`, instead of replacing it.
    pub resume: bool,
    /// The most columns that are multiplied, and saved, at a time. By default what the operator takes best.
    pub batch: Option<usize>,
    /// Hears, on process 0, how this compression advances. A [`Meter`](crate::Meter) shows that.
    pub progress: Option<Arc<dyn Progress>>,
    /// The products were computed in single precision, so that asking for more digits gets a warning.
    pub single_precision: bool,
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
            strong: false,
            entries: false,
            points: None,
            keep_sketch: None,
            resume: false,
            batch: None,
            progress: None,
            single_precision: false,
        }
    }

    pub(crate) fn symmetry(&self, complex: bool) -> Symmetry {
        Symmetry::new(self.hermitian, self.symmetric, complex)
    }

    pub(crate) fn asked_tolerance(&self) -> Option<f64> {
        if let Target::Tolerance(tolerance) = self.target { Some(tolerance) } else { None }
    }

    /// Checks that all processes have passed the same, for the same scalar. Collective.
    pub(crate) fn check_agreement(&self, comm: &Comm, scalar: &str) -> Result<()> {
        comm.check_usable()?;
        let Self { target, leaf_size, columns, max_columns, products, seed, resume, batch, .. } = self;
        let given = (self.points.is_some(), self.keep_sketch.is_some(), self.symmetry(scalar != "f64"), self.strong);
        let settings = format!(
            "{:?}",
            (scalar, target, leaf_size, columns, max_columns, products, seed, resume, batch, given, self.entries)
        );
        require!(
            comm.same(settings),
            "the processes passed different options, or only some passed points; all must pass the same."
        );
        Ok(())
    }

    /// Checks what can be checked without the operator.
    pub(crate) fn check(&self) -> Result<()> {
        let rank = if let Target::Rank(rank) = self.target { Some(rank) } else { None };
        self.asked_tolerance().map_or(Ok(()), check_tolerance)?;
        require!(
            !self.resume || self.keep_sketch.is_some(),
            "--resume continues the sketch of --keep-sketch, which is not given."
        );
        require!(!(self.strong && self.entries), "--strong works from products alone; leave out --entries.");
        require!(self.batch != Some(0), "the batch must be at least 1.");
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
