//! Processes, threads, and the three tree sweeps. This is the only module that names MPI.

mod boxes;
mod host;
mod launcher;
mod layout;
mod neighbours;
mod ordering;
mod route;
mod sweep;
#[cfg_attr(not(feature = "mpi"), path = "no_transport.rs")]
mod transport;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde::{Serialize, de::DeserializeOwned};

pub(crate) use boxes::{Boxes, Halo};
pub(crate) use host::{peak_memory, release_memory, show_bytes};
pub use layout::Layout;
pub(crate) use layout::MAX_SIZE;
pub(crate) use neighbours::Level;
pub(crate) use ordering::{check_points, order_points};
pub(crate) use route::{Holders, Route};
pub(crate) use sweep::Partition;
use transport::Transport;
pub use transport::{Mpi, RawComm};
#[cfg(feature = "mpi")]
pub(crate) use transport::{RawInfo, no_info};

use crate::error::require;
use crate::workers::Pool;
use crate::{Error, Result};

/// More threads than any host has cores are a slip of the keyboard.
const MAX_THREADS: usize = 4096;

/// Anything that can travel between processes.
pub(crate) trait Message: Serialize + DeserializeOwned + Send {}
impl<M: Serialize + DeserializeOwned + Send> Message for M {}

/// Hears how long work advances on this process. It is called from any of its threads.
pub trait Progress: Send + Sync {
    /// A stage of `total` units begins.
    fn begin(&self, stage: &str, total: usize);
    /// `units` more of the stage are done.
    fn advance(&self, units: usize);
    /// A sentence worth showing, such as that a run continues from saved products.
    fn note(&self, _text: &str) {}
    /// The compression that was given this in its options has ended, or failed.
    fn end(&self) {}
}

impl std::fmt::Debug for dyn Progress {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Progress")
    }
}

/// The processes that share a matrix, and the threads of this one. Clones share both.
///
/// A function marked *Collective* must be called by all these processes, in the same order and from
/// one thread at a time. It returns the same error on all.
#[derive(Clone, Default)]
pub struct Comm {
    transport: Option<Arc<Transport>>,
    threads: Option<Arc<Pool>>,
    denied_threads: bool,
    progress: Option<Arc<dyn Progress>>,
    interrupt: Option<Arc<AtomicBool>>,
}

impl Comm {
    /// This process alone, on one thread. It never touches MPI.
    pub fn serial() -> Self {
        Self::default()
    }

    /// Uses this many threads in this process. With 0 it takes its share of the host's cores, within
    /// the affinity mask, `OMP_NUM_THREADS` and `SLURM_CPUS_PER_TASK`. It uses one if MPI was initialised
    /// with `MPI_THREAD_SINGLE`, and in a forked child. Collective.
    pub fn with_threads(mut self, threads: usize) -> Result<Self> {
        self.check_usable()?;
        let share = host::default_threads(&self);
        let allowed = transport::allows_threads();
        let start = |threads: usize| {
            require!(threads <= MAX_THREADS, "{threads} threads are too many; the limit is {MAX_THREADS}.");
            (threads > 1 && allowed).then(|| Pool::shared(threads)).transpose()
        };
        self.denied_threads = threads > 1 && !allowed;
        self.threads = self.agree(start(if threads == 0 { share } else { threads }))?;
        Ok(self)
    }

    /// Reports progress to `progress`.
    pub fn with_progress(mut self, progress: Arc<dyn Progress>) -> Self {
        self.progress = Some(progress);
        self
    }

    /// Once `flag` is set on any process, long work ends with [`Error::Interrupted`] on all.
    pub fn with_interrupt(mut self, flag: Arc<AtomicBool>) -> Self {
        self.interrupt = Some(flag);
        self
    }

    /// The number of this process, from 0.
    pub fn process(&self) -> usize {
        self.transport.as_ref().map_or(0, |transport| transport.process)
    }

    /// The number of processes.
    pub fn processes(&self) -> usize {
        self.transport.as_ref().map_or(1, |transport| transport.processes)
    }

    /// The number of threads in this process.
    pub fn threads(&self) -> usize {
        self.pool().map_or(1, Pool::threads)
    }

    fn pool(&self) -> Option<&Pool> {
        self.threads.as_deref().filter(|pool| pool.is_running())
    }

    /// Whether several threads were asked for, which MPI's thread level forbids.
    pub(crate) fn was_denied_threads(&self) -> bool {
        self.denied_threads
    }

    /// The messages and bytes that this process has sent so far.
    pub(crate) fn traffic(&self) -> [u64; 2] {
        self.transport.as_ref().map_or([0, 0], |transport| transport.traffic())
    }

    pub(crate) fn begin(&self, stage: &str, total: usize) {
        self.progress.iter().for_each(|progress| progress.begin(stage, total));
    }

    pub(crate) fn advance(&self, units: usize) {
        self.progress.iter().for_each(|progress| progress.advance(units));
    }

    pub(crate) fn note(&self, text: &str) {
        self.progress.iter().for_each(|progress| progress.note(text));
    }

    /// Fails if this process has been interrupted.
    pub(crate) fn check_interrupt(&self) -> Result<()> {
        match &self.interrupt {
            Some(flag) if flag.load(Ordering::Relaxed) => Err(Error::Interrupted("stopped by a signal.".into())),
            _ => Ok(()),
        }
    }

    /// Does the jobs on this process's threads.
    pub(crate) fn for_each<J: Send>(&self, jobs: Vec<J>, work: impl Fn(J) + Sync) {
        match self.pool() {
            Some(pool) if jobs.len() > 1 => pool.for_each(jobs, &work),
            _ => jobs.into_iter().for_each(work),
        }
    }

    fn transport(&self) -> &Transport {
        self.transport.as_ref().expect("a lone process sends nothing")
    }

    /// Starts to send. The message is on its way until the result is dropped, which waits for it.
    #[inline(never)]
    pub(crate) fn post<M: Serialize>(&self, to: usize, message: &M) -> transport::Posted {
        self.transport().post(to, postcard::to_allocvec(message).expect("messages have no unsized sequences"))
    }

    pub(crate) fn send<M: Message>(&self, to: usize, message: &M) {
        drop(self.post(to, message));
    }

    #[inline(never)]
    pub(crate) fn receive<M: Message>(&self, from: usize) -> M {
        postcard::from_bytes(&self.transport().receive(from)).expect("all processes make the same collective calls")
    }

    /// The processes below this one in a binomial tree, nearest first.
    fn followers(&self) -> impl DoubleEndedIterator<Item = usize> {
        let (me, processes) = (self.process(), self.processes());
        let levels = me.trailing_zeros().min(processes.next_power_of_two().ilog2());
        (0..levels).map(move |level| me + (1 << level)).filter(move |&other| other < processes)
    }

    /// Gives all processes the value of process 0, which alone passes one. Collective.
    #[inline(never)]
    pub(crate) fn broadcast<M: Message>(&self, value: Option<M>) -> M {
        let me = self.process();
        let value = if me == 0 { value.expect("process 0 has the value") } else { self.receive(me & (me - 1)) };
        self.followers().rev().for_each(|other| self.send(other, &value));
        value
    }

    /// Combines the values of all processes, in their order. Collective.
    pub(crate) fn reduce<M: Message>(&self, value: M, combine: impl Fn(M, M) -> M) -> M {
        self.reduce_dynamic(value, &combine)
    }

    /// It is compiled once for each type of message.
    #[inline(never)]
    fn reduce_dynamic<M: Message>(&self, value: M, combine: &dyn Fn(M, M) -> M) -> M {
        let me = self.process();
        let value = self.followers().fold(value, |value, other| combine(value, self.receive(other)));
        if me > 0 {
            self.send(me & (me - 1), &value);
        }
        self.broadcast(Some(value))
    }

    /// Whether all processes hold the same value. Collective.
    pub(crate) fn same<M: Message + PartialEq>(&self, value: M) -> bool {
        self.reduce(Some(value), |a, b| a.filter(|a| Some(a) == b.as_ref())).is_some()
    }

    /// The values of all processes, in their order. Collective.
    pub(crate) fn gather<M: Message>(&self, value: M) -> Vec<M> {
        self.reduce(vec![value], |mut left, right| {
            left.extend(right);
            left
        })
    }

    /// The bytes of all processes, in their order. Collective.
    #[doc(hidden)]
    pub fn gather_bytes(&self, bytes: Vec<u8>) -> Result<Vec<Vec<u8>>> {
        self.check_usable()?;
        Ok(self.gather(serde_bytes::ByteBuf::from(bytes)).into_iter().map(|bytes| bytes.into_vec()).collect())
    }

    /// Turns a failure on any process into the same failure on all: that of the lowest. Collective.
    pub fn agree<T>(&self, result: Result<T>) -> Result<T> {
        self.agree_on(result.as_ref().err()).and(result)
    }

    #[inline(never)]
    fn agree_on(&self, failure: Option<&Error>) -> Result<()> {
        self.check_usable()?;
        self.reduce(failure.cloned(), Option::or).map_or(Ok(()), Err)
    }

    /// Does `work` on process 0 alone, and gives all processes its result. Collective.
    pub(crate) fn on_first<M: Message>(&self, work: impl FnOnce() -> M) -> M {
        self.broadcast((self.process() == 0).then(work))
    }

    /// Sends `lists[p]` to each process p, and returns the lists that came, by sender. Collective.
    pub(crate) fn exchange<M: Message>(&self, mut lists: Vec<Vec<M>>) -> Vec<Vec<M>> {
        if self.processes() == 1 {
            return lists;
        }
        let mut own = std::mem::take(&mut lists[self.process()]);
        let sending: Vec<bool> = lists.iter().map(|list| !list.is_empty()).collect();
        let coming = self.transport().transpose(&sending);
        let _posted: Vec<_> = lists
            .into_iter()
            .enumerate()
            .filter(|(to, _)| sending[*to])
            .map(|(to, list)| self.post(to, &list))
            .collect();
        let take = |(from, comes)| match comes {
            true => self.receive(from),
            false if from == self.process() => std::mem::take(&mut own),
            false => Vec::new(),
        };
        coming.into_iter().enumerate().map(take).collect()
    }
}

/// The most bytes in one message or one file transfer; longer ones are split. MPI counts in 32 bits.
/// `HBS_TRANSFER_BYTES` lowers it, and must be the same on all processes.
pub(crate) fn transfer_limit() -> usize {
    const LIMIT: usize = 1 << 29;
    static BYTES: std::sync::LazyLock<usize> = std::sync::LazyLock::new(|| {
        std::env::var("HBS_TRANSFER_BYTES").ok().and_then(|text| text.parse().ok()).unwrap_or(LIMIT).clamp(16, LIMIT)
    });
    *BYTES
}
