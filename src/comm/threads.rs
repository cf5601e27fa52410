//! A process's worker threads.

use std::mem::ManuallyDrop;

use crate::{Error, Result};

/// A forked child has none of the threads, and would wait for them for ever. It works alone instead.
pub(super) struct Threads {
    pool: ManuallyDrop<rayon::ThreadPool>,
    owner: u32,
}

impl Threads {
    pub fn start(count: usize) -> Result<Self> {
        let pool =
            rayon::ThreadPoolBuilder::new().num_threads(count).start_handler(|_| crate::dense::become_worker()).build();
        let pool = pool.map_err(|cause| Error::Io(format!("cannot start {count} threads: {cause}")))?;
        Ok(Self { pool: ManuallyDrop::new(pool), owner: std::process::id() })
    }

    pub fn pool(&self) -> Option<&rayon::ThreadPool> {
        (self.owner == std::process::id()).then_some(&self.pool)
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        // Ending the threads takes locks, which a child may have inherited closed.
        if self.pool().is_some() {
            // SAFETY: it is not used again.
            unsafe { ManuallyDrop::drop(&mut self.pool) }
        }
    }
}
