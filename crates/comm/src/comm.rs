//! A group of processes, each with its threads, and their collective calls.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hbs_base::workers::Pool;
use serde::de::DeserializeOwned;

use crate::Channel;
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

/// Two lists as one.
pub fn end_to_end<M>(mut left: Vec<M>, right: Vec<M>) -> Vec<M> {
    left.extend(right);
    left
}

/// An error, with the step in which it came.
pub type Failure = Option<(usize, Error)>;

/// Of two in the same step, the first.
pub fn earlier(a: Failure, b: Failure) -> Failure {
    a.into_iter().chain(b).min_by_key(|own| own.0)
}

pub(crate) fn encoded<M: Serialize>(message: &M) -> Vec<u8> {
    postcard::to_allocvec(message).expect("messages have no unsized sequences")
}

pub(crate) fn decoded<M: Message>(bytes: &[u8]) -> M {
    postcard::from_bytes(bytes).expect("all processes make the same collective calls")
}

/// One step of a process in a reduction.
#[derive(Clone, Copy, Default)]
struct Hop {
    to: Option<usize>,
    from: Option<usize>,
    /// Whether what comes is the result.
    is_result: bool,
}

/// Recursive doubling. To leave a power of two, the first processes of the group join in pairs, of which the second only waits.
fn hops(me: usize, group: Range<usize>) -> Vec<Hop> {
    let (steps, place) = (group.len().ilog2(), me - group.start);
    let pairs = group.len() - (1 << steps);
    let mate = (place < 2 * pairs).then_some(group.start + (place ^ 1));
    if mate.is_some() && place % 2 == 1 {
        let waiting = (0..steps).map(|_| Hop::default());
        let [first, last] = [Hop { to: mate, ..Hop::default() }, Hop { from: mate, to: None, is_result: true }];
        return [first].into_iter().chain(waiting).chain([last]).collect();
    }
    let partners = (0..steps).map(|step| (place - (place / 2).min(pairs)) ^ 1 << step);
    let partners = partners.map(|number| Some(group.start + number + number.min(pairs)));
    let both = partners.map(|partner| Hop { to: partner, from: partner, is_result: false });
    let [first, last] = [Hop { from: mate, ..Hop::default() }, Hop { to: mate, ..Hop::default() }];
    [first].into_iter().chain(both).chain([last]).collect()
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

    pub(crate) fn transport(&self) -> &Transport {
        self.transport.as_ref().expect("a lone process sends nothing")
    }

    /// Starts to send. The message is on its way until the result is dropped, which waits for it.
    #[inline(never)]
    pub fn post<M: Serialize>(&self, to: usize, message: &M) -> transport::Posted {
        self.transport().post((to, Channel::Plain), encoded(message))
    }

    pub fn send<M: Message>(&self, to: usize, message: &M) {
        drop(self.post(to, message));
    }

    pub fn receive<M: Message>(&self, from: usize) -> M {
        self.receive_meanwhile(from, &|| ())
    }

    /// Does the work again and again while it waits.
    #[inline(never)]
    fn receive_meanwhile<M: Message>(&self, from: usize, work: &dyn Fn()) -> M {
        decoded(&self.transport().receive((from, Channel::Plain), work))
    }

    /// Gives all processes the value of process 0, which alone passes one, down a binomial tree. Collective.
    #[inline(never)]
    pub fn broadcast<M: Message>(&self, value: Option<M>) -> M {
        let (me, processes) = (self.process(), self.processes());
        let value = if me == 0 { value.expect("process 0 has the value") } else { self.receive(me & (me - 1)) };
        let followers =
            (0..me.trailing_zeros().min(processes.next_power_of_two().ilog2())).map(|level| me + (1 << level));
        followers.rev().filter(|&other| other < processes).for_each(|other| self.send(other, &value));
        self.count_collective();
        value
    }

    fn count_collective(&self) {
        self.transport.iter().for_each(|transport| transport.count([0, 0, 1]));
    }

    /// Combines the values of all processes, in their order. Collective.
    pub fn reduce<M: Message>(&self, value: M, combine: impl Fn(M, M) -> M) -> M {
        self.reduce_meanwhile(value, &combine, &|| ())
    }

    pub(crate) fn reduce_meanwhile<M: Message>(&self, value: M, combine: &dyn Fn(M, M) -> M, work: &dyn Fn()) -> M {
        self.count_collective();
        self.reduce_by(vec![(0..self.processes(), value)], combine, work).remove(0)
    }

    /// [`Comm::agree`] and [`Comm::reduce`] in one. Collective.
    pub fn try_reduce<M: Message>(&self, value: Result<M>, combine: impl Fn(M, M) -> Result<M>) -> Result<M> {
        self.check_usable()?;
        self.reduce(value, |a, b| combine(a?, b?))
    }

    /// As [`Comm::reduce`] within each of some groups of processes, which overlap in at most one process. Only their members call it.
    pub fn reduce_among<M: Message>(&self, values: Vec<(Range<usize>, M)>, combine: &dyn Fn(M, M) -> M) -> Vec<M> {
        self.reduce_by(values, combine, &|| ())
    }

    /// The groups go in step, or all would wait for each other in turn.
    #[inline(never)]
    fn reduce_by<M: Message>(
        &self,
        values: Vec<(Range<usize>, M)>,
        combine: &dyn Fn(M, M) -> M,
        work: &dyn Fn(),
    ) -> Vec<M> {
        let (me, mut posted) = (self.process(), Vec::new());
        let (hops, mut values): (Vec<_>, Vec<M>) =
            values.into_iter().map(|(group, own)| (hops(me, group), own)).unzip();
        for step in 0..hops.iter().map(Vec::len).max().unwrap_or(0) {
            let now = || hops.iter().map(|own| own.get(step).copied().unwrap_or_default());
            posted.extend(now().zip(&values).filter_map(|(hop, value)| Some(self.post(hop.to?, value))));
            let take = |(hop, own): (Hop, M)| match hop.from.map(|from| (from, self.receive_meanwhile(from, work))) {
                None => own,
                Some((_, all)) if hop.is_result => all,
                Some((from, left)) if from < me => combine(left, own),
                Some((_, right)) => combine(own, right),
            };
            values = now().zip(values).map(take).collect();
        }
        values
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
        self.reduce(list, end_to_end)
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

    /// Gives all processes the error of the earliest failure, if any has one. Collective.
    pub fn agree_on_first(&self, failure: Failure) -> Result<()> {
        self.reduce(failure, earlier).map_or(Ok(()), |(_, error)| Err(error))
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
        let received = self.transport().exchange(letters.collect(), &mut |take| {
            value = value.take().map(|own| self.reduce_meanwhile(own, combine, take))
        });
        (
            received.into_iter().map(|(from, bytes)| (from, decoded(&bytes))).chain(own).collect(),
            value.expect("it is reduced"),
        )
    }

    /// As [`Comm::deliver`], with a list for every process and from every one, for data that goes everywhere. Collective.
    pub fn exchange<M: Message>(&self, lists: Vec<Vec<M>>) -> Vec<Vec<M>> {
        let mut received = self.deliver(lists.into_iter().enumerate().collect());
        (0..self.processes()).map(|from| received.remove(&from).unwrap_or_default()).collect()
    }
}
