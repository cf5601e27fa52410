//! A group of processes, each with its threads, and their collective calls.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hbs_base::workers::Pool;
use serde::de::DeserializeOwned;

use crate::prelude::*;
use crate::transport::{self, Mpi, RawComm, Transport};

/// Anything that can travel between processes.
pub trait Message: Serialize + DeserializeOwned + Send {}
impl<M: Serialize + DeserializeOwned + Send> Message for M {}

/// A list for each of some processes, or from each.
pub type Mail<M> = BTreeMap<usize, Vec<M>>;

/// Sorts items by the processes that they name.
pub fn mail<M>(items: impl Iterator<Item = (usize, M)>) -> Mail<M> {
    let mut mail = Mail::<M>::new();
    items.for_each(|(to, item)| mail.entry(to).or_default().push(item));
    mail
}

/// The sums of two lists of counts.
pub fn added(left: Vec<usize>, right: Vec<usize>) -> Vec<usize> {
    left.iter().zip(right).map(|(a, b)| a + b).collect()
}

/// An error, with the step in which it came.
pub type Failure = Option<(usize, Error)>;

/// Of two in the same step, the first.
pub fn earlier(a: Failure, b: Failure) -> Failure {
    a.into_iter().chain(b).min_by_key(|own| own.0)
}

fn encoded<M: Serialize>(message: &M) -> Vec<u8> {
    postcard::to_allocvec(message).expect("messages have no unsized sequences")
}

fn decoded<M: Message>(bytes: &[u8]) -> M {
    postcard::from_bytes(bytes).expect("all processes make the same collective calls")
}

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
    pub(crate) threads: Option<Arc<Pool>>,
    pub(crate) denied_threads: bool,
    progress: Option<Arc<dyn Progress>>,
    interrupt: Option<Arc<AtomicBool>>,
}

impl Mpi {
    /// All processes. Collective.
    pub fn world(&self) -> Comm {
        Comm::over(Some(self.transport()))
    }
}

impl Comm {
    /// This process alone, on one thread. It never touches MPI.
    pub fn serial() -> Self {
        Self::default()
    }

    fn over(transport: Option<Transport>) -> Self {
        Self { transport: transport.map(Arc::new), ..Self::default() }
    }

    /// A duplicate of the caller's communicator, so that no message of ours matches theirs. `MPI_COMM_SELF` has no
    /// messages and is not duplicated; before MPI is initialised it gives [`Comm::serial`]. Collective.
    ///
    /// # Safety
    /// `raw` is a live communicator or `MPI_COMM_NULL`.
    pub unsafe fn from_raw(raw: RawComm) -> Result<Self> {
        // SAFETY: the caller vouches for the handle.
        unsafe { Transport::from_raw(raw) }.map(Self::over)
    }

    /// The communicator for the integer handle that Fortran and mpi4py have. It is the null one unless MPI is running.
    ///
    /// # Safety
    /// `handle` stands for a live communicator or `MPI_COMM_NULL`.
    pub unsafe fn raw_of_fortran(handle: std::ffi::c_int) -> RawComm {
        // SAFETY: the caller vouches for the handle.
        unsafe { transport::raw_of_fortran(handle) }
    }

    /// Our own `MPI_Comm`, unless this process is alone without MPI.
    pub fn raw(&self) -> Option<RawComm> {
        self.transport.as_deref().map(Transport::raw)
    }

    /// Fails if these processes depend on an MPI that has been finalized, or that belongs to the parent of a fork.
    pub fn check_usable(&self) -> Result<()> {
        self.transport.as_deref().map_or(Ok(()), Transport::check_usable)
    }

    /// The processes on this host. Collective.
    pub(crate) fn host(&self) -> Self {
        Self::over(self.transport.as_deref().filter(|transport| transport.processes > 1).map(Transport::host))
    }

    /// Their number. Collective.
    pub(crate) fn on_host(&self) -> usize {
        self.transport.as_ref().map_or(1, |transport| *transport.on_host.get_or_init(|| self.host().processes()))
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

    pub(crate) fn pool(&self) -> Option<&Pool> {
        self.threads.as_deref().filter(|pool| pool.is_running())
    }

    /// Whether several threads were asked for, which MPI's thread level forbids.
    pub fn was_denied_threads(&self) -> bool {
        self.denied_threads
    }

    /// The messages and bytes that this process has sent so far, also within collectives, and the number of those.
    pub fn traffic(&self) -> [u64; 3] {
        self.transport.as_ref().filter(|own| own.processes > 1).map_or([0; 3], |transport| transport.traffic())
    }

    /// The most of each that a process has added since it had these. Collective.
    pub fn traffic_since(&self, before: [u64; 3]) -> [u64; 3] {
        let now = self.traffic();
        self.reduce([0, 1, 2].map(|kind| now[kind] - before[kind]), |a, b| [0, 1, 2].map(|kind| a[kind].max(b[kind])))
    }

    pub fn begin(&self, stage: &str, total: usize) {
        self.progress.iter().for_each(|progress| progress.begin(stage, total));
    }

    pub fn advance(&self, units: usize) {
        self.progress.iter().for_each(|progress| progress.advance(units));
    }

    pub fn note(&self, text: &str) {
        self.progress.iter().for_each(|progress| progress.note(text));
    }

    /// Fails if this process has been interrupted.
    pub fn check_interrupt(&self) -> Result<()> {
        match &self.interrupt {
            Some(flag) if flag.load(Ordering::Relaxed) => Err(Error::Interrupted("stopped by a signal.".into())),
            _ => Ok(()),
        }
    }

    /// Does the jobs on this process's threads.
    pub fn for_each<J: Send>(&self, jobs: Vec<J>, work: impl Fn(J) + Sync) {
        match self.pool() {
            Some(pool) if jobs.len() > 1 => pool.for_each(jobs, &work),
            _ => jobs.into_iter().for_each(work),
        }
    }

    /// Does work whose large blocks this process's threads may share.
    pub fn on_threads<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        match self.pool() {
            Some(pool) => pool.install(work),
            None => work(),
        }
    }

    /// As [`Comm::for_each`], with their results in their order.
    pub fn map<J: Send, R: Send>(&self, jobs: Vec<J>, work: impl Fn(J) -> R + Sync) -> Vec<R> {
        let mut results: Vec<Option<R>> = jobs.iter().map(|_| None).collect();
        self.for_each(jobs.into_iter().zip(&mut results).collect(), |(job, result)| *result = Some(work(job)));
        results.into_iter().flatten().collect()
    }

    fn transport(&self) -> &Transport {
        self.transport.as_ref().expect("a lone process sends nothing")
    }

    /// Starts to send. The message is on its way until the result is dropped, which waits for it.
    #[inline(never)]
    pub fn post<M: Serialize>(&self, to: usize, message: &M) -> transport::Posted {
        self.transport().post(to, encoded(message))
    }

    pub fn send<M: Message>(&self, to: usize, message: &M) {
        drop(self.post(to, message));
    }

    #[inline(never)]
    pub fn receive<M: Message>(&self, from: usize) -> M {
        decoded(&self.transport().receive(from))
    }

    /// The process above this one in a binomial tree over a group, and those below it, nearest first.
    fn relatives(&self, group: &Range<usize>) -> (Option<usize>, Vec<usize>) {
        let (me, place) = (self.process(), self.process() - group.start);
        let levels = place.trailing_zeros().min(group.len().next_power_of_two().ilog2());
        let followers = (0..levels).map(|level| me + (1 << level)).filter(|&other| other < group.end);
        ((place > 0).then(|| group.start + (place & (place - 1))), followers.collect())
    }

    /// Gives all processes the value of process 0, which alone passes one. Collective.
    #[inline(never)]
    pub fn broadcast<M: Message>(&self, value: Option<M>) -> M {
        let (leader, followers) = self.relatives(&(0..self.processes()));
        let value = leader.map_or_else(|| value.expect("process 0 has the value"), |leader| self.receive(leader));
        followers.into_iter().rev().for_each(|other| self.send(other, &value));
        self.transport.iter().for_each(|transport| transport.count([0, 0, 1]));
        value
    }

    /// Combines the values of all processes, in their order. Collective.
    pub fn reduce<M: Message>(&self, value: M, combine: impl Fn(M, M) -> M) -> M {
        self.transport.iter().for_each(|transport| transport.count([0, 0, 1]));
        self.reduce_among(vec![(0..self.processes(), value)], &combine).remove(0)
    }

    /// The same within each of some groups of processes, which ascend, and overlap in at most one process. Only their members call it.
    #[inline(never)]
    pub fn reduce_among<M: Message>(&self, values: Vec<(Range<usize>, M)>, combine: &dyn Fn(M, M) -> M) -> Vec<M> {
        let mut posted = Vec::new();
        let up = |(group, value): (Range<usize>, M)| {
            let (leader, followers) = self.relatives(&group);
            let value = followers.iter().fold(value, |value, &other| combine(value, self.receive(other)));
            posted.extend(leader.map(|leader| self.post(leader, &value)));
            (leader, followers, value)
        };
        let mut all: Vec<_> = values.into_iter().map(up).collect();
        // The group that this process leads comes first, or all groups would wait for each other in turn.
        for (leader, followers, value) in all.iter_mut().rev() {
            leader.inspect(|&leader| *value = self.receive(leader));
            posted.extend(followers.iter().rev().map(|&other| self.post(other, value)));
        }
        all.into_iter().map(|(.., value)| value).collect()
    }

    /// Whether all processes hold the same value. Collective.
    pub fn same<M: Message + PartialEq>(&self, value: M) -> bool {
        self.reduce(Some(value), |a, b| a.filter(|a| Some(a) == b.as_ref())).is_some()
    }

    /// Refuses values that differ between the processes. `what` is their name in the plural. Collective.
    pub fn check_same<M: Message + PartialEq>(&self, value: M, what: &str) -> Result<()> {
        ensure!(self.same(value), "the processes passed different {what}; all must pass the same.")
    }

    /// Whether it holds on every process. Collective.
    pub fn all(&self, holds: bool) -> bool {
        self.reduce(holds, |a, b| a && b)
    }

    /// Whether it holds on some process. Collective.
    pub fn any(&self, holds: bool) -> bool {
        !self.all(!holds)
    }

    /// Whether no process has a NaN or Inf in its block. Collective.
    pub fn is_finite<T: Scalar>(&self, block: MatRef<'_, T>) -> bool {
        self.all(largest(block).is_finite())
    }

    /// The values of all processes, in their order. Collective.
    pub fn gather<M: Message>(&self, value: M) -> Vec<M> {
        self.concat(vec![value])
    }

    /// The lists of all processes, end to end. Collective.
    pub fn concat<M: Message>(&self, list: Vec<M>) -> Vec<M> {
        self.reduce(list, |mut left, right| {
            left.extend(right);
            left
        })
    }

    /// The bytes of all processes, in their order. Collective.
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
    pub fn on_first<M: Message>(&self, work: impl FnOnce() -> M) -> M {
        self.broadcast((self.process() == 0).then(work))
    }

    /// Sends each list to its process, and returns those that have come. No process needs to know its senders, and nothing has the
    /// size of the number of processes. Collective.
    pub fn deliver<M: Message>(&self, mail: Mail<M>) -> Mail<M> {
        self.deliver_and_reduce(mail, (), &|(), ()| ()).0
    }

    /// Also does what [`Comm::reduce`] does, at no further cost. Collective.
    #[inline(never)]
    pub fn deliver_and_reduce<M: Message, V: Message>(
        &self,
        mut mail: Mail<M>,
        value: V,
        combine: &dyn Fn(V, V) -> V,
    ) -> (Mail<M>, V) {
        if self.processes() == 1 {
            return (mail, value);
        }
        let (own, mut value) = (mail.remove_entry(&self.process()), Some(value));
        let letters = mail.into_iter().filter(|(_, list)| !list.is_empty()).map(|(to, list)| (to, encoded(&list)));
        let mut signal = |others: Vec<Vec<u8>>| {
            let own = value.take().expect("each process signals once");
            encoded(&others.iter().map(|bytes| decoded(bytes)).fold(own, combine))
        };
        let (leader, followers) = self.relatives(&(0..self.processes()));
        let (received, value) = self.transport().exchange(letters.collect(), (leader, &followers), &mut signal);
        let mail = received.into_iter().map(|(from, bytes)| (from, decoded(&bytes))).chain(own).collect();
        (mail, decoded(&value))
    }

    /// As [`Comm::deliver`], with a list for every process and from every one, for data that goes everywhere. Collective.
    pub fn exchange<M: Message>(&self, lists: Vec<Vec<M>>) -> Vec<Vec<M>> {
        let mut received = self.deliver(lists.into_iter().enumerate().collect());
        (0..self.processes()).map(|from| received.remove(&from).unwrap_or_default()).collect()
    }
}
