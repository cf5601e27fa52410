//! Scratch files for factors that need not stay in memory while a compression streams.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use crate::prelude::*;

/// Where spools lie, and how they have fared. A sweep goes on with zeros after a failure, so whoever
/// owns this must call [`Scratch::check`] before it trusts a result.
#[derive(Debug)]
pub(crate) struct Scratch {
    folder: PathBuf,
    /// The file that the factors are meant for.
    output: PathBuf,
    failure: OnceLock<Error>,
    nanoseconds: AtomicU64,
}

impl Scratch {
    pub fn new(folder: &Path, output: &Path) -> Arc<Self> {
        Arc::new(Self { folder: folder.into(), output: output.into(), failure: OnceLock::new(), nanoseconds: 0.into() })
    }

    /// The first failure on this process, if any.
    pub fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// The time that all threads together have spent in the files.
    pub fn seconds(&self) -> f64 {
        self.nanoseconds.load(Relaxed) as f64 / 1e9
    }

    fn attempt<R>(&self, work: impl FnOnce() -> std::io::Result<R>) -> Option<R> {
        let start = std::time::Instant::now();
        let outcome = work();
        self.nanoseconds.fetch_add(start.elapsed().as_nanos() as u64, Relaxed);
        let failure = |cause| Error::Io(format!("cannot write {}: {cause}.", self.output.display()));
        outcome.map_err(|cause| self.failure.set(failure(cause))).ok()
    }
}

/// The factors of one sweep. The file has no name, and vanishes with the last of them.
#[derive(Debug)]
pub(crate) struct Spool {
    file: Option<File>,
    end: AtomicU64,
    scratch: Arc<Scratch>,
}

/// A node's data in a spool.
#[derive(Clone, Debug)]
pub(crate) struct Parked {
    spool: Arc<Spool>,
    offset: u64,
}

impl Spool {
    pub fn new(scratch: &Arc<Scratch>) -> Arc<Self> {
        let file = scratch.attempt(|| tempfile::tempfile_in(&scratch.folder));
        Arc::new(Self { file, end: 0.into(), scratch: scratch.clone() })
    }

    pub fn park(self: &Arc<Self>, bytes: &[u8]) -> Parked {
        let offset = self.end.fetch_add(bytes.len() as u64, Relaxed);
        self.file.as_ref().and_then(|file| self.scratch.attempt(|| file.write_all_at(bytes, offset)));
        Parked { spool: self.clone(), offset }
    }
}

impl Parked {
    /// Fills `to` with the node's data, from scalar number `skip` on.
    pub fn fetch<T: Scalar>(&self, skip: usize, to: &mut [T]) -> Result<()> {
        let (Spool { file, scratch, .. }, offset) = (&*self.spool, self.offset + (skip * size_of::<T>()) as u64);
        file.as_ref().and_then(|file| scratch.attempt(|| file.read_exact_at(bytemuck::cast_slice_mut(to), offset)));
        scratch.check()
    }
}
