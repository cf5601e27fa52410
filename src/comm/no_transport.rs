//! What stands for MPI in a build without it. Every [`Comm`] is then one process.

use super::Comm;
use crate::error::bad_input;
use crate::{Error, Result};

/// MPI's own handle of a communicator, of which this build has none.
pub type RawComm = *mut std::ffi::c_void;

fn absent() -> Error {
    bad_input!(
        "this hbs was built without MPI, which launchers, communicators and plugins need. Use the default build: \
         `make install`, or `pip install ./python`."
    )
}

/// MPI, which this build cannot initialise.
pub struct Mpi(Transport);

impl Mpi {
    /// Fails.
    pub fn init() -> Result<Self> {
        Err(absent())
    }

    /// Fails.
    pub fn check_running() -> Result<()> {
        Err(absent())
    }

    /// All processes.
    pub fn world(&self) -> Comm {
        match self.0.never {}
    }

    /// Ends the process.
    pub fn abort(status: i32) -> ! {
        std::process::exit(status)
    }
}

impl Comm {
    /// Fails.
    ///
    /// # Safety
    /// Nothing is asked of the caller.
    pub unsafe fn from_raw(_: RawComm) -> Result<Self> {
        Err(absent())
    }

    /// Fails.
    ///
    /// # Safety
    /// Nothing is asked of the caller.
    pub unsafe fn from_fortran(_: i32) -> Result<Self> {
        Err(absent())
    }

    pub(crate) fn raw(&self) -> Option<RawComm> {
        None
    }

    /// One process is always usable.
    pub fn check_usable(&self) -> Result<()> {
        Ok(())
    }

    pub(super) fn host(&self) -> Comm {
        Comm::serial()
    }
}

pub(super) fn allows_threads() -> bool {
    true
}

/// There is no value of this type.
pub(super) struct Transport {
    never: std::convert::Infallible,
    pub process: usize,
    pub processes: usize,
}

pub(crate) type Posted = Vec<u8>;

impl Transport {
    pub fn traffic(&self) -> [u64; 2] {
        match self.never {}
    }

    pub fn post(&self, _: usize, _: Vec<u8>) -> Posted {
        match self.never {}
    }

    pub fn receive(&self, _: usize) -> Vec<u8> {
        match self.never {}
    }

    pub fn transpose(&self, _: &[bool]) -> Vec<bool> {
        match self.never {}
    }
}
