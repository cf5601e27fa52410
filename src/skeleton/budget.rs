//! When a sweep gives way to the dense factorization. Costs are nanoseconds on one core, from counts alone.

use std::cell::Cell;

use crate::prelude::*;

/// What a box spends on each entry of its row, and the real flops that it does in a nanosecond.
const HANDLING: f64 = 2.5;
const FLOPS: f64 = 55.0;
/// The boxes shrink once a level has at most this share of the unknowns of the one below. All later levels together then cost
/// about as much as that level.
const SHRINKING: f64 = 0.8;
/// Until they do, the sweeps may spend this share of the alternative.
const PATIENCE: f64 = 0.35;

/// A box's unknowns, its neighbours and its samples.
pub(super) type Load = [usize; 3];

pub(crate) struct Budget {
    /// The cost of the dense factorization, and of an entry.
    alternative: f64,
    entry: f64,
    spent: Cell<f64>,
    /// The unknowns of the last level.
    active: Cell<usize>,
    has_run_out: Cell<bool>,
}

impl Budget {
    pub fn new(alternative: f64, entry: f64) -> Self {
        Self { alternative, entry, spent: Cell::new(0.0), active: Cell::new(0), has_run_out: Cell::new(false) }
    }

    /// Whether it has ended a sweep since this was last asked.
    pub fn has_run_out(&self) -> bool {
        self.has_run_out.take()
    }

    /// Fails if a level with these boxes is not worth its cost. Collective.
    pub(super) fn spend<T: Scalar>(&self, comm: &Comm, sides: usize, boxes: impl Iterator<Item = Load>) -> Result<()> {
        let cost = |[size, near, samples]: Load| {
            let (size, rest) = (size as f64, (size * (1 + near)) as f64);
            let row = size * (1.5 * rest + samples as f64);
            let flops = (1.5 * size * row + 0.3 * size * rest * rest) * (T::FLOATS * T::FLOATS) as f64;
            // Sums of integers do not depend on the processes.
            (size as usize, (sides as f64 * (row * (HANDLING + 0.3 * self.entry) + flops / FLOPS)) as u128)
        };
        let add = |a: (usize, u128), b: (usize, u128)| (a.0 + b.0, a.1 + b.1);
        let (active, cost) = comm.reduce(boxes.map(cost).fold((0, 0), add), add);
        let (spent, cost) = (self.spent.get(), cost as f64);
        let is_worth = match active as f64 <= SHRINKING * self.active.replace(active) as f64 {
            true => (2.0 * cost).max(spent) <= self.alternative,
            false => spent + cost <= PATIENCE * self.alternative || 100.0 * cost <= self.alternative,
        };
        self.spent.set(spent + cost);
        self.has_run_out.set(!is_worth);
        is_worth.then_some(()).ok_or_else(|| Error::Memory("the ranks are too high for a skeletonization.".into()))
    }
}
