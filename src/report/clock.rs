//! Where the time goes.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Instant;

use crate::prelude::*;

/// Books time to phases. The time of a phase inside another counts only for the inner one.
pub(crate) struct Clock {
    started: Instant,
    seconds: RefCell<BTreeMap<String, f64>>,
    booked: Cell<f64>,
    entries: Cell<usize>,
}

impl Clock {
    pub fn start() -> Self {
        Self { started: Instant::now(), seconds: RefCell::default(), booked: Cell::new(0.0), entries: Cell::new(0) }
    }

    /// Those that this process has read in the whole run.
    pub fn entries(&self) -> usize {
        self.entries.get()
    }

    pub fn count_entries(&self, more: usize) {
        self.entries.set(self.entries.get() + more);
    }

    pub fn time<R>(&self, phase: &str, work: impl FnOnce() -> R) -> R {
        let (start, before) = (Instant::now(), self.booked.get());
        let result = work();
        self.book_since(phase, start, before);
        result
    }

    /// Without what inner phases have booked meanwhile.
    #[inline(never)]
    fn book_since(&self, phase: &str, start: Instant, booked_before: f64) {
        self.book(phase, start.elapsed().as_secs_f64() - (self.booked.get() - booked_before));
    }

    /// Like [`Clock::time`], but waits for all processes, so that no later phase pays for this one. Collective.
    pub fn together<R>(&self, comm: &Comm, phase: &str, work: impl FnOnce() -> R) -> R {
        self.time(phase, || {
            let result = work();
            comm.reduce((), |(), ()| ());
            result
        })
    }

    /// Books the time since then, without our own part of it.
    pub fn book_products(&self, phase: &str, since: Moment) {
        let [theirs, ours] = since.elapsed();
        self.book("coupling", ours);
        self.book(phase, theirs);
    }

    /// The phases, and the `total`.
    pub(super) fn seconds(&self) -> BTreeMap<String, f64> {
        let mut seconds = self.seconds.borrow().clone();
        seconds.insert("total".into(), self.started.elapsed().as_secs_f64());
        seconds
    }

    pub fn book(&self, phase: &str, seconds: f64) {
        *self.seconds.borrow_mut().entry(phase.into()).or_default() += seconds.max(0.0);
        self.booked.set(self.booked.get() + seconds.max(0.0));
    }
}
