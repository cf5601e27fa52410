//! The memory that a compression needs. The plan that a user sees and the run itself both ask here.

use super::exact::Exact;
use super::plan::Plan;
use super::search::Kind;
use crate::operator::BATCH;
use crate::options::{PRODUCTS, Target};
use crate::prelude::*;
use crate::strong::Sizes;

/// The share of a sketch that stays if the test matrices are drawn again: the samples, and the threads' panels.
const WITHOUT_TESTS: f64 = 0.57;

/// The bytes that a process needs until the first round has ended.
pub(crate) struct Demand {
    pub usual: f64,
    /// If the test matrices are drawn again instead of held.
    pub least: f64,
    /// What to do if even that is too much.
    remedy: String,
}

impl Demand {
    /// For work that has no way to make do with less.
    pub fn fixed(bytes: f64) -> Self {
        Self { usual: bytes, least: bytes, remedy: "Use more processes on more hosts.".into() }
    }

    /// With an operator that is yet to be built.
    pub fn plus(self, bytes: f64) -> Self {
        Self { usual: self.usual + bytes, least: self.least + bytes, ..self }
    }

    /// Refuses what cannot fit. Otherwise it tells whether the test matrices must be drawn again. Collective.
    pub fn check(&self, comm: &Comm) -> Result<bool> {
        comm.check_memory(self.least, "this compression", &self.remedy)?;
        Ok(self.usual > self.least && comm.check_memory(self.usual, "", "").is_err())
    }
}

/// Whether a search can go from `held` columns to `goal`. It sets `redraws` if that takes forgetting the test matrices.
/// Collective.
pub(super) fn has_room<T: Scalar>(
    plan: &Plan,
    comm: &Comm,
    kind: Kind,
    [held, goal]: [usize; 2],
    redraws: &mut bool,
) -> bool {
    let [column, whole] = [plan.bytes::<T>(comm.processes())[0], plan.memory::<T>(comm.processes())]
        .map(|bytes| bytes / plan.columns as f64);
    let held = column * held as f64 * if *redraws { WITHOUT_TESTS } else { 1.0 };
    let fits = |per_column: f64| comm.check_memory(per_column * goal as f64 - held, "", "").is_ok();
    // The factors and what is kept of settled subtrees may come to half of the sketch. With entries, a level holds up to
    // a copy of it too.
    let beside = match kind {
        Kind::Products => 0.5,
        Kind::Entries => 1.5,
        Kind::Strong => return fits(whole),
    };
    if !*redraws && fits(column * (1.0 + beside)) {
        return true;
    }
    let fits = fits(column * (WITHOUT_TESTS + beside));
    *redraws |= fits;
    fits
}

impl Plan {
    /// Of a compression that takes its products from an operator, apart from the operator's own.
    pub fn demand<T: Scalar>(&self, processes: usize) -> Demand {
        if self.starts_exact {
            let size = self.tree.size();
            let remedy =
                format!("It takes the dense matrix on one process. With {PRODUCTS} below {size} it searches instead.");
            return Demand { remedy, ..Demand::fixed(Exact::<T>::bytes(size)) };
        }
        let remedy = "Use more processes on more hosts, or run `hbs sketch` and compress from its file, which streams.";
        Demand { usual: self.memory::<T>(processes), least: self.least_memory::<T>(processes), remedy: remedy.into() }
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
        let factors = match self.target {
            _ if !self.strong => leaf * leaf + sides * leaf * rank + (4.0 + 2.0 * sides) * rank * rank,
            Target::Rank(_) => leaf * Sizes::of_rank(rank as usize).storage(self.symmetry),
            _ => leaf * Sizes::of_columns(self.columns).storage(self.symmetry),
        };
        [leaves * leaf * 2.0 * sides * self.columns as f64 * scalar, leaves * factors * scalar]
    }

    /// The memory of a process with the sketch in memory, apart from the operator's own.
    pub fn memory<T: Scalar>(&self, processes: usize) -> f64 {
        let [sketch, factors] = self.bytes::<T>(processes);
        // A strong factorization overwrites its sketch, so a search works on a copy, beside its best result. With
        // entries, a level holds up to a copy.
        let copies = if self.entries || (self.strong && self.columns < self.max_columns) { 2.0 } else { 1.0 };
        1.1 * copies * (sketch + factors) + self.node_bytes::<T>()
    }

    /// The same if the test matrices are drawn again instead of held. One batch of them is there for a moment.
    fn least_memory<T: Scalar>(&self, processes: usize) -> f64 {
        if self.strong || self.entries {
            return self.memory::<T>(processes);
        }
        let [sketch, factors] = self.bytes::<T>(processes);
        let batch = sketch / 2.0 * (BATCH as f64 / self.columns as f64).min(1.0);
        1.1 * (WITHOUT_TESTS * sketch + factors.max(batch)) + self.node_bytes::<T>()
    }

    /// The workspace of a thread: about eight blocks the size of a node's part of the sketch.
    pub fn node_bytes<T: Scalar>(&self) -> f64 {
        8.0 * self.columns.min(self.tree.size()) as f64 * (self.columns * size_of::<T>()) as f64
    }
}
