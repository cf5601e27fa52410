//! Sharing one large block among a process's threads. The pieces depend on the block alone, and so do the bits.

use std::cell::Cell;

use rayon::prelude::*;

thread_local! {
    static IS_WORKER: Cell<bool> = const { Cell::new(false) };
}

/// Marks a thread of our own pool. On any other, also of a host's own pool, all work stays where it is.
pub(crate) fn become_worker() {
    IS_WORKER.set(true);
}

/// The results of the jobs, in their order. If they are `large`, idle threads take some.
pub(crate) fn share<J: Send, R: Send>(large: bool, jobs: Vec<J>, work: impl Fn(J) -> R + Sync + Send) -> Vec<R> {
    match large && jobs.len() > 1 && IS_WORKER.get() {
        true => jobs.into_par_iter().with_max_len(1).map(work).collect(),
        false => jobs.into_iter().map(work).collect(),
    }
}
