//! Telling our own time within a product from the operator's.

use std::cell::Cell;
use std::time::Instant;

thread_local! {
    /// The seconds that this thread has spent in [`coupling`].
    static COUPLING: Cell<f64> = const { Cell::new(0.0) };
}

/// Does work within a product that is ours and not the operator's, as copying vectors for a callback is. A report
/// counts it as `coupling`.
pub fn coupling<R>(work: impl FnOnce() -> R) -> R {
    let _timer = Coupling(Moment::now());
    work()
}

/// Counts the time until it is dropped.
struct Coupling(Moment);

impl Drop for Coupling {
    fn drop(&mut self) {
        COUPLING.set(self.0.coupling + self.0.time.elapsed().as_secs_f64());
    }
}

/// When some products began.
#[derive(Clone, Copy)]
pub struct Moment {
    time: Instant,
    coupling: f64,
}

impl Moment {
    pub fn now() -> Self {
        Self { time: Instant::now(), coupling: COUPLING.get() }
    }

    /// The seconds since then: the operator's, and ours.
    pub fn elapsed(self) -> [f64; 2] {
        let ours = (COUPLING.get() - self.coupling).max(0.0);
        [self.time.elapsed().as_secs_f64() - ours, ours]
    }
}
