//! A process's worker threads. This is the only module that names rayon.
//!
//! Rayon gets its work as `&dyn` closures, so that its machinery is compiled once, and not for every closure.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use rayon::prelude::*;

use crate::{Error, Result};

thread_local! {
    /// Whether this is a thread of ours. On any other, also of a host's own pool, [`share`] shares nothing.
    static IS_WORKER: Cell<bool> = const { Cell::new(false) };
}

/// A forked child has none of the threads, and would wait for them for ever. It works alone instead.
pub struct Pool {
    threads: ManuallyDrop<rayon::ThreadPool>,
    owner: u32,
}

type Task<'a> = &'a mut (dyn FnMut() + Send);

impl Pool {
    /// The pool with so many threads. All matrices share it, since a host may have thousands of small ones.
    pub fn shared(count: usize) -> Result<Arc<Self>> {
        static POOLS: Mutex<Vec<Weak<Pool>>> = Mutex::new(Vec::new());
        // A forked child may have inherited the lock closed.
        let Ok(mut pools) = POOLS.try_lock() else { return Self::start(count).map(Arc::new) };
        pools.retain(|pool| pool.strong_count() > 0);
        let found = pools.iter().filter_map(Weak::upgrade).find(|pool| pool.is_running() && pool.threads() == count);
        found.map_or_else(|| Self::start(count).map(Arc::new).inspect(|pool| pools.push(Arc::downgrade(pool))), Ok)
    }

    fn start(count: usize) -> Result<Self> {
        let threads = rayon::ThreadPoolBuilder::new().num_threads(count).start_handler(|_| IS_WORKER.set(true)).build();
        let threads = threads.map_err(|cause| Error::Io(format!("cannot start {count} threads: {cause}")))?;
        Ok(Self { threads: ManuallyDrop::new(threads), owner: std::process::id() })
    }

    /// Whether its threads are there in this process.
    pub fn is_running(&self) -> bool {
        self.owner == std::process::id()
    }

    pub fn threads(&self) -> usize {
        self.threads.current_num_threads()
    }

    /// Does the work on one of the threads, from where it can be shared with the others.
    pub fn install<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        let (mut work, mut result) = (Some(work), None);
        self.install_task(&mut || result = work.take().map(|work| work()));
        result.expect("the task has run")
    }

    #[inline(never)]
    fn install_task(&self, task: Task<'_>) {
        self.threads.install(task);
    }

    /// Does the jobs, in any order.
    pub fn for_each<J: Send>(&self, jobs: Vec<J>, work: &(dyn Fn(J) + Sync)) {
        let jobs: Vec<_> = jobs.into_iter().map(|job| Mutex::new(Some(job))).collect();
        let take = |number: usize| jobs[number].lock().unwrap_or_else(PoisonError::into_inner).take();
        // A stretch that has begun is not shared, so the others would wait for a long one at the end.
        let longest = jobs.len().div_ceil(64 * self.threads());
        self.install_task(&mut || spread(jobs.len(), longest, &|number| work(take(number).expect("it is taken once"))));
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // Ending the threads takes locks, which a child may have inherited closed.
        if self.is_running() {
            // SAFETY: it is not used again.
            unsafe { ManuallyDrop::drop(&mut self.threads) }
        }
    }
}

/// Does two tasks, side by side if there is a pool and one of its threads is idle.
#[inline(never)]
pub fn both(pool: Option<&Pool>, first: Task<'_>, second: Task<'_>) {
    match pool {
        Some(pool) => pool.threads.join(first, second),
        None => (first(), second()),
    };
}

/// Works on the numbers below `count`. A thread takes at most `longest` of them at a time.
#[inline(never)]
fn spread(count: usize, longest: usize, work: &(dyn Fn(usize) + Sync)) {
    (0..count).into_par_iter().with_max_len(longest).for_each(work);
}

/// The number of this thread in its pool, and 0 outside one.
pub fn thread_number() -> usize {
    rayon::current_thread_index().unwrap_or(0)
}

/// The results of the jobs, in their order. If they are `large`, idle threads take some. The pieces of a shared block
/// depend on the block alone, and so do the bits.
pub fn share<J: Send, R: Send>(large: bool, jobs: Vec<J>, work: impl Fn(J) -> R + Sync) -> Vec<R> {
    share_dynamic(large && jobs.len() > 1 && IS_WORKER.get(), jobs, &work)
}

fn share_dynamic<J: Send, R: Send>(is_shared: bool, jobs: Vec<J>, work: &(dyn Fn(J) -> R + Sync)) -> Vec<R> {
    if !is_shared {
        return jobs.into_iter().map(work).collect();
    }
    let slots: Vec<_> = jobs.into_iter().map(|job| Mutex::new((Some(job), None))).collect();
    spread(slots.len(), 1, &|number| {
        let (job, result) = &mut *slots[number].lock().unwrap_or_else(PoisonError::into_inner);
        *result = job.take().map(work);
    });
    slots.into_iter().filter_map(|slot| slot.into_inner().ok()?.1).collect()
}
