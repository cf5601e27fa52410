//! The border with MPI: its lifetime, communicators, and messages of any length.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use mpi::environment::{Threading, Universe, is_finalized, is_initialized};
use mpi::raw::{AsRaw, FromRaw};
use mpi::request::{Request, StaticScope};
use mpi::topology::SimpleCommunicator;
use mpi::traits::*;

use crate::prelude::*;
use crate::transfer_limit;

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
    messages: AtomicU64,
    bytes: AtomicU64,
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

impl Drop for Posted {
    fn drop(&mut self) {
        for request in self.requests.drain(..) {
            let mut pending = Some(request);
            patiently(|| pending.take()?.test().map_err(|request| pending = Some(request)).ok());
        }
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

impl Transport {
    fn wrap(communicator: SimpleCommunicator) -> Self {
        let (process, processes) = (communicator.rank() as usize, communicator.size() as usize);
        let communicator = Mutex::new(std::mem::ManuallyDrop::new(communicator));
        Self { communicator, process, processes, owner: std::process::id(), messages: 0.into(), bytes: 0.into() }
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
        Self::wrap(self.lock().split_shared(0))
    }

    fn is_forked(&self) -> bool {
        self.owner != std::process::id()
    }

    fn lock(&self) -> MutexGuard<'_, std::mem::ManuallyDrop<SimpleCommunicator>> {
        self.communicator.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn traffic(&self) -> [u64; 2] {
        [self.messages.load(Ordering::Relaxed), self.bytes.load(Ordering::Relaxed)]
    }

    /// Sends in pieces of the transfer limit. A shorter piece, perhaps empty, ends the message.
    pub fn post(&self, to: usize, bytes: Vec<u8>) -> Posted {
        // SAFETY: `Posted` keeps the bytes, unchanged, until every request has completed.
        let all: &'static [u8] = unsafe { std::slice::from_raw_parts(bytes.as_ptr(), bytes.len()) };
        let (limit, communicator) = (transfer_limit(), self.lock());
        let send = |start: usize| {
            communicator
                .process_at_rank(to as i32)
                .immediate_send(StaticScope, &all[start..all.len().min(start + limit)])
        };
        let requests: Vec<_> = (0..=all.len()).step_by(limit).map(send).collect();
        self.messages.fetch_add(requests.len() as u64, Ordering::Relaxed);
        self.bytes.fetch_add(all.len() as u64, Ordering::Relaxed);
        Posted { requests, _bytes: bytes }
    }

    pub fn receive(&self, from: usize) -> Vec<u8> {
        let (communicator, mut bytes) = (self.lock(), Vec::new());
        loop {
            let (message, status) = patiently(|| communicator.process_at_rank(from as i32).immediate_matched_probe());
            let (start, count) = (bytes.len(), status.count(u8::equivalent_datatype()) as usize);
            bytes.resize(start + count, 0);
            message.matched_receive_into(&mut bytes[start..]);
            if count < transfer_limit() {
                return bytes;
            }
        }
    }

    /// Gives each process p the flags that all processes hold for p. Collective.
    pub fn transpose(&self, flags: &[bool]) -> Vec<bool> {
        let mut result = vec![false; flags.len()];
        self.lock().all_to_all_into(flags, &mut result[..]);
        result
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
