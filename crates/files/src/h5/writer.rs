//! Writing one HDF5 file from all processes, collectively through MPI-IO.

use std::ops::Range;

use hdf5_sys::h5p::{self, H5P_DEFAULT};
use hdf5_sys::{h5a, h5d, h5f, h5l, h5t};

use super::library::{Id, Kind, Outcome, c_name, call, predefined, selection};
use super::object::access;
use crate::output::{Output, unwritable};
use crate::pieces::{buffer_bytes, pieces};
use crate::prelude::*;

/// Makes the file one of all processes, and its transfers collective.
#[cfg(feature = "mpi")]
fn share(comm: &Comm, access: &Id, transfer: &Id) -> Outcome<()> {
    use hbs_comm::{RawComm, RawInfo, no_info};
    unsafe extern "C" {
        // Declared here because the bindings' own `mpio` feature fails, without saying what to install, on a serial HDF5.
        fn H5Pset_fapl_mpio(access: hdf5_sys::h5i::hid_t, comm: RawComm, info: RawInfo) -> i32;
    }
    let Some(raw) = comm.raw().filter(|_| comm.processes() > 1) else { return Ok(()) };
    // SAFETY: all handles are live.
    unsafe {
        call(|| H5Pset_fapl_mpio(access.0, raw, no_info()))?;
        call(|| h5p::H5Pset_dxpl_mpio(transfer.0, h5p::H5FD_mpio_xfer_t::H5FD_MPIO_COLLECTIVE)).map(drop)
    }
}

/// Room for the headers and attributes of one of our files.
const METADATA_BYTES: usize = 64 << 10;

/// What a dataset or an attribute can hold.
pub trait Element: bytemuck::Pod {
    const IS_COMPLEX: bool = false;

    fn kind() -> Kind;
}

impl<T: Scalar> Element for T {
    const IS_COMPLEX: bool = T::COMPLEX;

    fn kind() -> Kind {
        if T::COMPLEX { Kind::Complex([c"r".into(), c"i".into()]) } else { Kind::Real }
    }
}

/// A count, an index or a checksum.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct Integer(pub u64);

impl Element for Integer {
    fn kind() -> Kind {
        Kind::Integer
    }
}

/// A real number in single precision.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct Single(pub f32);

impl Element for Single {
    fn kind() -> Kind {
        Kind::Single
    }
}

/// Every method is collective, and all processes pass the same names, shapes and attributes.
pub struct Writer<'a> {
    comm: &'a Comm,
    output: &'a Output,
    transfer: Id,
    file: Id,
}

impl<'a> Writer<'a> {
    /// Reserves `bytes` for the datasets first. Neither HDF5 nor MPI-IO recovers well from a full disk.
    /// With the name of a dataset to replace, it keeps all else that the target holds.
    pub fn create(comm: &'a Comm, output: &'a Output, bytes: usize, replaced: Option<&str>) -> Result<Self> {
        let kept = if replaced.is_some() { output.copy_target(comm)? } else { 0 };
        let bytes = bytes + kept;
        output.reserve(comm, bytes + METADATA_BYTES)?;
        let create = || -> Outcome<[Id; 2]> {
            let (access, transfer) = (access((false, false))?, Id::properties(h5p::H5P_CLS_DATASET_XFER)?);
            #[cfg(feature = "mpi")]
            share(comm, &access, &transfer)?;
            let path = c_name(output.temporary().as_os_str().as_encoded_bytes())?;
            // SAFETY: the names end with a NUL.
            unsafe {
                if let Some(name) = replaced.filter(|_| kept > 0).map(c_name).transpose()? {
                    let file = Id::new(|| h5f::H5Fopen(path.as_ptr(), h5f::H5F_ACC_RDWR, access.0))?;
                    // There may be no such dataset yet.
                    let _ = call(|| h5l::H5Ldelete(file.0, name.as_ptr(), H5P_DEFAULT));
                    return Ok([transfer, file]);
                }
                // From version 1.8 on, HDF5 keeps checksums of its own structures. Every build reads version 1.10.
                call(|| {
                    use h5f::H5F_libver_t::{H5F_LIBVER_V18, H5F_LIBVER_V110};
                    h5p::H5Pset_libver_bounds(access.0, H5F_LIBVER_V18, H5F_LIBVER_V110)
                })?;
                Ok([transfer, Id::new(|| h5f::H5Fcreate(path.as_ptr(), h5f::H5F_ACC_TRUNC, H5P_DEFAULT, access.0))?])
            }
        };
        let [transfer, file] = comm.agree(create().map_err(|cause| unwritable(output.path(), cause)))?;
        // Creating the file emptied it.
        output.reserve(comm, bytes + METADATA_BYTES)?;
        Ok(Self { comm, output, transfer, file })
    }

    fn agree<R>(&self, outcome: Outcome<R>) -> Result<R> {
        self.comm.agree(outcome.map_err(|cause| unwritable(self.output.path(), cause)))
    }

    /// `bytes` has the size of the type.
    fn attribute(&self, name: &str, kind: Outcome<Id>, bytes: &[u8]) -> Result<()> {
        let write = || {
            let (name, kind, space) = (c_name(name)?, kind?, Id::space(&[])?);
            // SAFETY: the name ends with a NUL, and the bytes are one value of the type.
            unsafe {
                let create = || h5a::H5Acreate2(self.file.0, name.as_ptr(), kind.0, space.0, H5P_DEFAULT, H5P_DEFAULT);
                let attribute = Id::new(create)?;
                call(|| h5a::H5Awrite(attribute.0, kind.0, bytes.as_ptr().cast())).map(drop)
            }
        };
        self.agree(write())
    }

    pub fn number<E: Element>(&self, name: &str, value: E) -> Result<()> {
        self.attribute(name, E::kind().id(), bytemuck::bytes_of(&value))
    }

    /// A string of fixed length, since parallel HDF5 has no others.
    pub fn text(&self, name: &str, text: &str) -> Result<()> {
        // SAFETY: the calls take no pointer.
        let kind = || unsafe {
            let kind = Id::new(|| h5t::H5Tcopy(predefined(h5t::H5T_C_S1)))?;
            call(|| h5t::H5Tset_size(kind.0, text.len()))?;
            call(|| h5t::H5Tset_cset(kind.0, h5t::H5T_CSET_UTF8))?;
            call(|| h5t::H5Tset_strpad(kind.0, h5t::H5T_STR_NULLPAD))?;
            Ok(kind)
        };
        self.attribute(name, kind(), text.as_bytes())
    }

    fn new_dataset(&self, name: &str, sides: &[usize], kind: &Id) -> Outcome<Id> {
        let (name, space) = (c_name(name)?, Id::space(sides)?);
        let (link, storage) = (Id::properties(h5p::H5P_CLS_LINK_CREATE)?, Id::properties(h5p::H5P_CLS_DATASET_CREATE)?);
        // SAFETY: the name ends with a NUL.
        unsafe {
            call(|| h5p::H5Pset_create_intermediate_group(link.0, 1))?;
            call(|| h5p::H5Pset_obj_track_times(storage.0, 0))?;
            call(|| h5p::H5Pset_fill_time(storage.0, h5d::H5D_FILL_TIME_NEVER))?;
            Id::new(|| h5d::H5Dcreate2(self.file.0, name.as_ptr(), kind.0, space.0, link.0, storage.0, H5P_DEFAULT))
        }
    }

    /// Writes a dataset of `rows` entries, or of `rows` × `cols`, of which this process has the rows `own`.
    /// `fill` gets them in consecutive pieces, each with a buffer to fill row after row.
    pub fn dataset<E: Element>(
        &self,
        name: &str,
        (rows, cols): (usize, Option<usize>),
        own: Range<usize>,
        mut fill: impl FnMut(Range<usize>, &mut [E]) -> Result<()>,
    ) -> Result<()> {
        let (sides, width): (Vec<usize>, _) = ([rows].into_iter().chain(cols).collect(), cols.unwrap_or(1));
        let kind = self.agree(E::kind().id())?;
        let dataset = self.agree(self.new_dataset(name, &sides, &kind))?;
        let mut own = pieces(own, buffer_bytes() / (width * size_of::<E>()).max(1)).filter(|_| width > 0).peekable();
        let mut buffer = Vec::new();
        // A process that has finished still takes part, with nothing selected.
        while self.comm.any(own.peek().is_some()) {
            let piece = own.next().unwrap_or(0..0);
            buffer.resize(piece.len() * width, E::zeroed());
            self.comm.agree(if piece.is_empty() { Ok(()) } else { fill(piece.clone(), &mut buffer) })?;
            let [memory, file] = self.agree(selection(&dataset, &[piece, 0..width][..sides.len()]))?;
            // SAFETY: the buffer has the size of the selection.
            self.agree(call(|| unsafe {
                h5d::H5Dwrite(dataset.0, kind.0, memory.0, file.0, self.transfer.0, buffer.as_ptr().cast())
            }))?;
        }
        Ok(())
    }

    /// A dataset of integers, of which this process has `values` from row `first` on.
    pub fn integers(&self, name: &str, shape: (usize, Option<usize>), first: usize, values: &[u64]) -> Result<()> {
        let width = shape.1.unwrap_or(1);
        self.dataset(name, shape, first..first + values.len() / width, |piece, to: &mut [Integer]| {
            to.copy_from_slice(bytemuck::cast_slice(&values[(piece.start - first) * width..][..to.len()]));
            Ok(())
        })
    }

    /// Closes the file, and waits until every process's part is on the disk.
    pub fn close(self) -> Result<()> {
        let Self { comm, output, file, .. } = self;
        // SAFETY: the identifier is live.
        let outcome = call(|| unsafe { h5f::H5Fflush(file.0, h5f::H5F_SCOPE_LOCAL) }).and(file.close());
        comm.agree(outcome.map_err(|cause| unwritable(output.path(), cause)))?;
        comm.agree(output.synchronize())
    }
}
