//! The options of a compression.

use std::borrow::Cow;
use std::path::PathBuf;
use std::sync::Arc;

use super::declare::declare;
use super::{Name, Settings};
use crate::prelude::*;

/// The largest rank, leaf size or column count. Products of two stay far from overflow.
pub(crate) const COLUMN_LIMIT: usize = 1 << 24;

pub(crate) fn check_tolerance(tolerance: f64) -> Result<()> {
    let is_share = tolerance > 0.0 && tolerance < 1.0;
    ensure!(is_share, "the tolerance is {tolerance}; it must lie between 0 and 1, as 1e-10 does.")
}

pub(crate) fn check_per_point(size: usize, each: usize) -> Result<()> {
    ensure!(each > 0 && size.is_multiple_of(each), "{PER_POINT} is {each}, which does not divide the size {size}.")
}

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

declare! {
    /// How to compress. Start from [`Options::tolerance`], [`Options::rank`] or [`Options::products`], and set fields.
    #[derive(Clone, Debug)]
    #[non_exhaustive]
    pub struct Options {
        /// The rank or the tolerance.
        pub target: Target = Target::Best,
        /// A row of coordinates for each of this process's rows, or for each [`Options::per_point`] of them. The unknowns are then ordered by them inside.
        pub points: Option<Mat<f64>> = None,
        /// A scale d for each of this process's rows. D A D is then compressed, as with [`Options::balance`], which must not
        /// be on.
        pub balance_by: Option<Vec<f64>> = None,
        /// Hears, on process 0, how this compression advances. A [`Meter`](crate::Meter) shows that.
        pub progress: Option<Arc<dyn Progress>> = None,
        /// The products were computed in single precision, so that asking for more digits gets a warning.
        pub single_precision: bool = false,
        /// The operator that verifies a skeletonization is known to have adjoint products too.
        pub has_adjoint: bool = false,
        /// The operator is known to have no adjoint products, so that [`solve`](crate::solve) asks for none.
        pub lacks_adjoint: bool = false,
        /// [`solve`](crate::solve) and [`factor`](crate::factor) return an answer that misses its tolerance, and their report says so.
        pub keeps_best: bool = false,
        /// The operator is a singular kernel that was given no diagonal.
        pub lacks_diagonal: bool = false,
        /// The operator has entries, which are used where the method can, and else left out with a warning.
        pub offers_entries: bool = false,
    }

    /// The options of a compression.
    pub static COMPRESSION;

    others {
        /// The relative error, in the 2-norm, to stay below.
        TOL tol: f64, "E", Everywhere;
        /// The rank of every node, as in the paper, instead of a tolerance.
        RANK rank: usize, "R", Everywhere;
        /// Order the unknowns by these coordinates: N x d numbers, or a mesh.
        POINTS points: PathBuf, "FILE", Program;
        /// Balance with the scales d in this file: compress D A D, where D = diag(d).
        BALANCE_BY balance_by: PathBuf, "FILE", Program;
        /// Threads in each process. By default its share of the host's cores.
        THREADS threads: usize, "T", Libraries;
        /// Show the progress on the standard error of process 0.
        PROGRESS progress: bool, "", Libraries;
    }

    fields {
        /// The most vectors to give to A and A* in all. Alone, it asks for the best matrix from so many.
        PRODUCTS products: Option<usize> = None, "P", Everywhere;
        /// The strong factorization, for surfaces: each node's neighbours are left out of its rank. From products it needs
        /// points, and is meant for solves that iterate with the true operator.
        STRONG strong: bool = false, "", Everywhere;
        /// Use the entries of the operator too, which saves about half of the products, and for a strong factorization
        /// all but a few.
        ENTRIES entries: bool = false, "", Everywhere;
        /// A = A*: only forward products are taken, and the result is exactly Hermitian.
        HERMITIAN hermitian: bool = false, "", Sampling;
        /// A equals its transpose, also if it is complex: only forward products are taken, and the result is exactly
        /// symmetric.
        SYMMETRIC symmetric: bool = false, "", Sampling;
        /// Whether to find scales for unknowns that differ in size at all, from at most 32 products. By default that is done
        /// if the first products show large differences. The result still stands for A.
        BALANCE balance: Option<bool> = None, "", Sampling;
        /// Whether a skeletonization is verified with all entries or products, even if that takes O(N²) time. By default it
        /// is where that is cheap, and else it is checked on a submatrix. Without verification that is a small one.
        VERIFY verify: Option<bool> = None, "", Everywhere;
        /// Each point has so many consecutive unknowns. By default 1.
        PER_POINT per_point: Option<usize> = None, "M", Everywhere;
        /// The last so many unknowns have no point, and their rows and columns may be dense.
        BORDER border: Option<usize> = None, "M", Everywhere;
        /// The most rows in a leaf. By default 24 with a tolerance, and twice a given rank.
        LEAF_SIZE leaf_size: Option<usize> = None, "M", Everywhere;
        /// The test vectors for each of A and A*; with a tolerance, those of the first round. For the rank r, by default
        /// max(r + leaf size, 3r).
        COLUMNS columns: Option<usize> = None, "S", Sampling;
        /// With a tolerance, the most test vectors for each of A and A*. In a skeletonization, the largest rank. By default
        /// 2048.
        MAX_COLUMNS max_columns: Option<usize> = None, "S", Everywhere;
        /// Determines the test vectors. By default 0.
        SEED seed: u64 = 0, "K", Sampling;
        /// Measure the error by power iteration, at the cost of 80 more products.
        CHECK check: bool = false, "", Everywhere;
        /// Save the products in this HDF5 file as they come, so that a failure or a kill loses one batch at most. The same
        /// run then goes on from where the unfinished one ended, on any number of processes.
        KEEP_SKETCH keep_sketch: Option<PathBuf> = None, "S.h5", Everywhere;
        /// Go on from a finished sketch too, instead of replacing it.
        RESUME resume: bool = false, "", Sampling;
        /// The most test vectors that are multiplied, and saved, at a time. By default what the operator takes best.
        BATCH batch: Option<usize> = None, "B", Sampling;
    }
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

    fn new(target: Target) -> Self {
        Self { target, ..Self::filled(&Settings::default()) }
    }

    /// From the values of [`COMPRESSION`], without the points and the progress.
    pub fn from_settings(settings: &Settings) -> Result<Self> {
        let target = match (settings.get(TOL), settings.get(RANK)) {
            (Some(tolerance), None) => Some(Target::Tolerance(tolerance)),
            (None, Some(rank)) => Some(Target::Rank(rank)),
            (None, None) => settings.has(PRODUCTS).then_some(Target::Best),
            _ => None,
        };
        let fault = || {
            bad_input!(
                "give exactly one of the tolerance and rank, as {TOL} or {RANK}, or a budget of {PRODUCTS} alone."
            )
        };
        Ok(Self { target: target.ok_or_else(fault)?, ..Self::filled(settings) })
    }

    /// The same for [`solve`](crate::solve) or [`factor`](crate::factor), which have a tolerance by default.
    pub fn for_answer(settings: &Settings) -> Self {
        let target = settings.get(RANK).map(Target::Rank).or(settings.get(TOL).map(Target::Tolerance));
        Self { target: target.unwrap_or(Target::Best), ..Self::filled(settings) }
    }

    /// Those of them that a sketch alone has.
    pub(crate) fn for_sketch(settings: &Settings) -> Result<Self> {
        let options = Self::filled(settings);
        require!(options.columns.is_some(), "give the number of test vectors with {}.", COLUMNS.set_to("S"));
        options.check_sizes().map(|()| options)
    }

    pub(crate) fn symmetry(&self, complex: bool) -> Symmetry {
        Symmetry::new(self.hermitian, self.symmetric, complex)
    }

    /// Whether a compression of an operator is a skeletonization. Entries that are only offered give way to what needs a sketch.
    pub(crate) fn skeletonizes(&self) -> bool {
        self.strong
            && (self.entries || (self.offers_entries && self.target != Target::Best && self.keep_sketch.is_none()))
    }

    pub(crate) fn asked_tolerance(&self) -> Option<f64> {
        if let Target::Tolerance(tolerance) = self.target { Some(tolerance) } else { None }
    }

    /// The same with a point for each row of the layout, once all processes are seen to agree. Collective.
    pub(crate) fn for_rows(&self, layout: &Layout, scalar: &str) -> Result<Cow<'_, Self>> {
        self.check_agreement(layout.comm(), scalar)?;
        let (Some(each @ 2..), Some(points)) = (self.per_point, &self.points) else { return Ok(Cow::Borrowed(self)) };
        let (comm, rows) = (layout.comm(), layout.rows());
        check_per_point(layout.size(), each)?;
        if comm.all(points.nrows() == rows) {
            return Ok(Cow::Borrowed(self));
        }
        let fault =
            || bad_input!("there are {} points for {rows} unknowns, and {PER_POINT} is {each}.", points.nrows());
        comm.agree((points.nrows().checked_mul(each) == Some(rows)).then_some(()).ok_or_else(fault))?;
        let points = Some(Mat::from_fn(rows, points.ncols(), |i, j| points[(i / each, j)]));
        Ok(Cow::Owned(Self { points, ..self.clone() }))
    }

    /// The option by which the user has asked for scales, if any.
    pub(crate) fn balances(&self) -> Option<Name> {
        self.balance_by.is_some().then_some(BALANCE_BY).or((self.balance == Some(true)).then_some(BALANCE))
    }

    /// Checks that all processes have passed the same, for the same scalar. Collective.
    pub(crate) fn check_agreement(&self, comm: &Comm, scalar: &str) -> Result<()> {
        comm.check_usable()?;
        // For a real operator, either symmetry may stand for the other.
        let mut written = self.written();
        written.retain(|(name, _)| ![HERMITIAN, SYMMETRIC].contains(name));
        let (points, scales) = (self.points.is_some(), self.balance_by.is_some());
        let marks = [points, scales, self.offers_entries, self.has_adjoint, self.lacks_adjoint, self.lacks_diagonal];
        let own = (scalar, self.target, marks, self.symmetry(scalar != "f64"), written);
        comm.check_same(format!("{own:?}"), "options, or only some passed points or scales")?;
        Ok(())
    }

    /// Checks what can be checked without the operator.
    pub(crate) fn check(&self) -> Result<()> {
        let rank = if let Target::Rank(rank) = self.target { rank } else { 0 };
        self.asked_tolerance().map_or(Ok(()), check_tolerance)?;
        let lacks_sketch = self.resume && self.keep_sketch.is_none();
        require!(!lacks_sketch, "{RESUME} continues the sketch of {KEEP_SKETCH}, which is not given.");
        require!(self.target != Target::Best || self.products.is_some(), "the best matrix needs a limit on products.");
        require!(self.products != Some(0), "the number of products is 0; it must be at least 1.");
        require!(rank <= COLUMN_LIMIT, "the rank is {rank}; the limit is {COLUMN_LIMIT}.");
        self.check_sizes()
    }

    fn check_sizes(&self) -> Result<()> {
        require!(self.per_point != Some(0), "{PER_POINT} must be at least 1.");
        require!(self.batch != Some(0), "the batch must be at least 1.");
        for (name, value) in
            [("leaf size", self.leaf_size), ("number of columns", self.columns), ("limit on columns", self.max_columns)]
        {
            let value = value.unwrap_or(1);
            require!(
                (1..=COLUMN_LIMIT).contains(&value),
                "the {name} is {value}; it must be from 1 to {COLUMN_LIMIT}."
            );
        }
        Ok(())
    }
}
