//! The border with MPI: its lifetime, communicators, and messages of any length.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use mpi::environment::{Threading, Universe, is_finalized, is_initialized};
use mpi::point_to_point::{Message, Status};
use mpi::raw::{AsRaw, FromRaw};
use mpi::request::{Request, StaticScope};
use mpi::topology::SimpleCommunicator;
use mpi::traits::*;

use crate::prelude::*;
use crate::{Channel, transfer_limit};

/// MPI's own handle of a communicator, `MPI_Comm`.
pub type RawComm = mpi::ffi::MPI_Comm;

/// MPI, initialised for a program that does not do so itself. Dropping it finalizes MPI.
pub struct Mpi(Option<Universe>);

impl Mpi {
    /// Initialises MPI. It is an error if that was done before.
    pub fn init() -> Result<Self> {
        let started = mpi::initialize_with_threading(Threading::Funneled);
        started.map(|(universe, _)| Self(Some(universe))).ok_or_else(|| bad_input!("MPI is already initialised."))
    }

    /// Fails unless MPI has been initialised, by whoever, and is not yet finalized.
    pub fn check_running() -> Result<()> {
        check_running()
    }

    pub(crate) fn transport(&self) -> Transport {
        Transport::wrap(SimpleCommunicator::world().duplicate())
    }

    /// Ends all processes at once, for a fault that the others cannot be told of.
    pub fn abort(status: i32) -> ! {
        if is_initialized() && !is_finalized() {
            SimpleCommunicator::world().abort(status);
        }
        std::process::exit(status)
    }
}

impl Drop for Mpi {
    fn drop(&mut self) {
        // Finalizing would wait for ever for the processes that did not panic.
        if std::thread::panicking() {
            Self::abort(1);
        }
        self.0.take();
    }
}

/// # Safety
/// `handle` stands for a live communicator or `MPI_COMM_NULL`.
pub(crate) unsafe fn raw_of_fortran(handle: std::ffi::c_int) -> RawComm {
    // SAFETY: the caller vouches for the handle, and the constant is never written.
    unsafe { check_running().map_or(mpi::ffi::RSMPI_COMM_NULL, |()| mpi::ffi::RSMPI_Comm_f2c(handle)) }
}

/// The type and the value of `MPI_INFO_NULL`, for MPI-IO.
pub type RawInfo = mpi::ffi::MPI_Info;

pub fn no_info() -> RawInfo {
    // SAFETY: the constant is never written.
    unsafe { mpi::ffi::RSMPI_INFO_NULL }
}

/// Our workers never call MPI, but `MPI_THREAD_SINGLE` promises that there are no other threads at all.
pub(crate) fn allows_threads() -> bool {
    check_running().is_err() || mpi::environment::threading_support() != Threading::Single
}

fn check_running() -> Result<()> {
    require!(is_initialized(), "MPI is not initialised; call MPI_Init first.");
    ensure!(!is_finalized(), "MPI has been finalized; make this call before MPI_Finalize.")
}

pub(crate) struct Transport {
    communicator: Mutex<std::mem::ManuallyDrop<SimpleCommunicator>>,
    pub process: usize,
    pub processes: usize,
    owner: u32,
    /// The messages, their bytes, and the collectives.
    traffic: [AtomicU64; 3],
    /// An epoch is an exchange, or the time for which a desk is open.
    epochs: AtomicU64,
    /// The processes on this host, once that has been asked.
    pub on_host: OnceLock<usize>,
}

// SAFETY: the handle is only an identifier, and the mutex orders its uses. Which threads may call MPI
// at all is the level that the program asked of it; our own worker threads never do.
unsafe impl Send for Transport {}
unsafe impl Sync for Transport {}

/// A message on its way. Dropping it waits until its bytes may be freed.
pub struct Posted {
    requests: Vec<Request<'static, [u8], StaticScope>>,
    _bytes: Vec<u8>,
}

impl Posted {
    pub(crate) fn has_left(&mut self) -> bool {
        while let Some(request) = self.requests.pop() {
            if let Err(request) = request.test() {
                self.requests.push(request);
                return false;
            }
        }
        true
    }
}

impl Drop for Posted {
    fn drop(&mut self) {
        patiently(|| self.has_left().then_some(()));
    }
}

/// Polls until there is a result. MPI's own waits may spin through their whole time slice, which starves
/// the awaited process if there are more processes than cores.
fn patiently<R>(mut poll: impl FnMut() -> Option<R>) -> R {
    /// About as long as a message takes that is already on its way.
    const EAGER_POLLS: usize = 100;
    (0usize..)
        .find_map(|polls| {
            if polls > EAGER_POLLS {
                std::thread::yield_now();
            }
            poll()
        })
        .expect("the polling has no end")
}

/// Receives a piece that has been found, and returns whether it ends its message.
fn append((message, status): (Message, Status), bytes: &mut Vec<u8>) -> bool {
    let (start, count) = (bytes.len(), status.count(u8::equivalent_datatype()) as usize);
    bytes.resize(start + count, 0);
    message.matched_receive_into(&mut bytes[start..]);
    count < transfer_limit()
}

impl Transport {
    fn wrap(communicator: SimpleCommunicator) -> Self {
        let (process, processes) = (communicator.rank() as usize, communicator.size() as usize);
        let communicator = Mutex::new(std::mem::ManuallyDrop::new(communicator));
        let (traffic, epochs, on_host) = Default::default();
        Self { communicator, process, processes, owner: std::process::id(), traffic, epochs, on_host }
    }

    /// # Safety
    /// `raw` is a live communicator or `MPI_COMM_NULL`.
    pub unsafe fn from_raw(raw: RawComm) -> Result<Option<Self>> {
        // SAFETY: the constant is never written.
        if raw == unsafe { mpi::ffi::RSMPI_COMM_SELF } {
            let alone = || check_running().map(|()| Self::wrap(SimpleCommunicator::self_comm()));
            return is_initialized().then(alone).transpose();
        }
        check_running()?;
        let (mut inter, mut duplicate) = (0, raw);
        // SAFETY: MPI is running, and the caller vouches for the handle.
        unsafe {
            require!(raw != mpi::ffi::RSMPI_COMM_NULL && raw != std::mem::zeroed(), "the communicator is null.");
            mpi::ffi::MPI_Comm_test_inter(raw, &mut inter);
            require!(inter == 0, "the communicator is an inter-communicator; merge it first.");
            require!(mpi::ffi::MPI_Comm_dup(raw, &mut duplicate) == 0, "the communicator cannot be duplicated.");
            Ok(Some(Self::wrap(SimpleCommunicator::from_raw(duplicate))))
        }
    }

    pub fn raw(&self) -> RawComm {
        self.lock().as_raw()
    }

    pub fn check_usable(&self) -> Result<()> {
        require!(
            self.processes == 1 || !self.is_forked(),
            "a forked child cannot take part in work that is spread over MPI processes. Load the matrix in the child."
        );
        check_running()
    }

    /// The processes on this host. Collective.
    pub fn host(&self) -> Self {
        self.count([0, 0, 1]);
        Self::wrap(self.lock().split_shared(0))
    }

    fn is_forked(&self) -> bool {
        self.owner != std::process::id()
    }

    fn lock(&self) -> MutexGuard<'_, std::mem::ManuallyDrop<SimpleCommunicator>> {
        self.communicator.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn traffic(&self) -> [u64; 3] {
        self.traffic.each_ref().map(|count| count.load(Ordering::Relaxed))
    }

    pub fn count(&self, more: [usize; 3]) {
        self.traffic.iter().zip(more).for_each(|(count, more)| _ = count.fetch_add(more as u64, Ordering::Relaxed));
    }

    /// Epochs take two tags in turn, since a process can be one ahead of another.
    fn tag(&self, channel: Channel) -> i32 {
        match channel {
            Channel::Plain => 0,
            Channel::Relay => 31_999,
            Channel::Answer => 32_000,
            Channel::Question => 32_001 + (self.epochs.load(Ordering::Relaxed) % 2) as i32,
        }
    }

    pub fn end_epoch(&self) {
        self.epochs.fetch_add(1, Ordering::Relaxed);
    }

    pub fn post(&self, (to, channel): (usize, Channel), bytes: Vec<u8>) -> Posted {
        self.start((to, self.tag(channel), false), bytes)
    }

    /// Sends in pieces of the transfer limit. A shorter piece, perhaps empty, ends the message. One with a receipt has only left once
    /// it has been taken.
    fn start(&self, (to, tag, has_receipt): (usize, i32, bool), bytes: Vec<u8>) -> Posted {
        // SAFETY: `Posted` keeps the bytes, unchanged, until every request has completed.
        let all: &'static [u8] = unsafe { std::slice::from_raw_parts(bytes.as_ptr(), bytes.len()) };
        let (limit, communicator) = (transfer_limit(), self.lock());
        let send = |start: usize| {
            let (to, piece) = (communicator.process_at_rank(to as i32), &all[start..all.len().min(start + limit)]);
            match has_receipt {
                true => to.immediate_synchronous_send_with_tag(StaticScope, piece, tag),
                false => to.immediate_send_with_tag(StaticScope, piece, tag),
            }
        };
        let requests: Vec<_> = (0..=all.len()).step_by(limit).map(send).collect();
        self.count([requests.len(), all.len(), 0]);
        Posted { requests, _bytes: bytes }
    }

    /// Waits for the next message of a process, and does the work between its looks.
    pub fn receive(&self, (from, channel): (usize, Channel), work: &dyn Fn()) -> Vec<u8> {
        let (mut bytes, probe) = (Vec::new(), || {
            let found = self.lock().process_at_rank(from as i32).immediate_matched_probe_with_tag(self.tag(channel));
            found.is_none().then(work);
            found
        });
        while !append(patiently(probe), &mut bytes) {}
        bytes
    }

    /// A question of this epoch with its sender, if one has come.
    pub fn question(&self) -> Option<(usize, Vec<u8>)> {
        let found = self.lock().any_process().immediate_matched_probe_with_tag(self.tag(Channel::Question))?;
        let (from, mut bytes) = (found.1.source_rank() as usize, Vec::new());
        (!append(found, &mut bytes)).then(|| bytes.extend(self.receive((from, Channel::Question), &|| ())));
        Some((from, bytes))
    }

    /// Sends these letters, and returns those that have come from whichever senders. Once its own have been taken, a process goes into
    /// a reduction, and calls the function that it gets while it waits. When that ends, all letters have arrived. After Hoefler, Siebert
    /// and Lumsdaine (PPoPP 2010). Collective.
    pub fn exchange(
        &self,
        letters: BTreeMap<usize, Vec<u8>>,
        reduction: &mut dyn FnMut(&dyn Fn()),
    ) -> BTreeMap<usize, Vec<u8>> {
        let (tag, received) = (self.tag(Channel::Question), RefCell::new(BTreeMap::new()));
        let mut untaken: Vec<_> = letters.into_iter().map(|(to, bytes)| self.start((to, tag, true), bytes)).collect();
        let take = || received.borrow_mut().extend(std::iter::from_fn(|| self.question()));
        patiently(|| {
            while untaken.pop_if(Posted::has_left).is_some() {}
            (!untaken.is_empty()).then(take);
            untaken.is_empty().then_some(())
        });
        reduction(&take);
        self.end_epoch();
        received.take()
    }
}

impl Drop for Transport {
    fn drop(&mut self) {
        // After MPI_Finalize the communicator is gone, and freeing it would crash.
        if !is_finalized() && !self.is_forked() {
            // SAFETY: it is not used again.
            unsafe { std::mem::ManuallyDrop::drop(&mut self.lock()) }
        }
    }
}
