//! A scratch file for factors that need not stay in memory while the compression goes on.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Output, unwritable};
use crate::{Result, Scalar};

/// It has no name, so it vanishes with the process. A node's place in the output is known only once
/// the ranks of all nodes before it are.
pub(crate) struct Spool {
    file: File,
    output: PathBuf,
    end: AtomicU64,
    nanoseconds: AtomicU64,
    /// Where each of this process's nodes lies.
    offsets: Vec<AtomicU64>,
}

impl Spool {
    pub fn new(beside: &Output, nodes: usize) -> Result<Self> {
        let file = tempfile::tempfile_in(beside.folder()).map_err(|cause| unwritable(beside.path(), cause))?;
        Ok(Self {
            file,
            output: beside.path().into(),
            end: 0.into(),
            nanoseconds: 0.into(),
            offsets: (0..nodes).map(|_| 0.into()).collect(),
        })
    }

    pub fn park<T: Scalar>(&self, slot: usize, data: &[T]) -> Result<()> {
        let offset = self.end.fetch_add(size_of_val(data) as u64, Relaxed);
        self.offsets[slot].store(offset, Relaxed);
        let start = std::time::Instant::now();
        let outcome = self.file.write_all_at(bytemuck::cast_slice(data), offset);
        self.nanoseconds.fetch_add(start.elapsed().as_nanos() as u64, Relaxed);
        outcome.map_err(|cause| unwritable(&self.output, cause))
    }

    /// The time that all threads together have spent parking.
    pub(super) fn seconds(&self) -> f64 {
        self.nanoseconds.load(Relaxed) as f64 / 1e9
    }

    /// Fills `to` with the node's data, from scalar number `skip` on.
    pub(super) fn fetch<T: Scalar>(&self, slot: usize, skip: usize, to: &mut [T]) -> Result<()> {
        let offset = self.offsets[slot].load(Relaxed) + (skip * size_of::<T>()) as u64;
        self.file.read_exact_at(bytemuck::cast_slice_mut(to), offset).map_err(|cause| unwritable(&self.output, cause))
    }
}
