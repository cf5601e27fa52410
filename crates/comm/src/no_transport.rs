//! What stands for MPI in a build without it. Every `Comm` is then one process.

use std::collections::BTreeMap;

use crate::Channel;
use crate::prelude::*;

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

    pub(crate) fn transport(&self) -> Transport {
        match self.0.never {}
    }

    /// Ends the process.
    pub fn abort(status: i32) -> ! {
        std::process::exit(status)
    }
}

pub(crate) unsafe fn raw_of_fortran(_: std::ffi::c_int) -> RawComm {
    std::ptr::null_mut()
}

pub(crate) fn allows_threads() -> bool {
    true
}

/// There is no value of this type.
pub(crate) struct Transport {
    never: std::convert::Infallible,
    pub process: usize,
    pub processes: usize,
    pub on_host: std::sync::OnceLock<usize>,
}

pub struct Posted(Transport);

impl Posted {
    pub(crate) fn has_left(&mut self) -> bool {
        match self.0.never {}
    }
}

impl Transport {
    pub unsafe fn from_raw(_: RawComm) -> Result<Option<Self>> {
        Err(absent())
    }

    pub fn raw(&self) -> RawComm {
        match self.never {}
    }

    pub fn check_usable(&self) -> Result<()> {
        match self.never {}
    }

    pub fn host(&self) -> Self {
        match self.never {}
    }

    pub fn traffic(&self) -> [u64; 3] {
        match self.never {}
    }

    pub fn count(&self, _: [usize; 3]) {
        match self.never {}
    }

    pub fn end_epoch(&self) {
        match self.never {}
    }

    pub fn question(&self) -> Option<(usize, Vec<u8>)> {
        match self.never {}
    }

    pub fn post(&self, _: (usize, Channel), _: Vec<u8>) -> Posted {
        match self.never {}
    }

    pub fn receive(&self, _: (usize, Channel), _: &dyn Fn()) -> Vec<u8> {
        match self.never {}
    }

    pub fn exchange(&self, _: BTreeMap<usize, Vec<u8>>, _: &mut dyn FnMut(&dyn Fn())) -> BTreeMap<usize, Vec<u8>> {
        match self.never {}
    }
}
