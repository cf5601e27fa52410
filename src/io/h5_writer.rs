//! Writing one HDF5 file from all processes, collectively through MPI-IO.

use std::ops::Range;

use hdf5::types::TypeDescriptor;
use hdf5::{Datatype, File, H5Type};
use hdf5_sys::h5i::hid_t;
use hdf5_sys::{h5a, h5d, h5p};

use super::h5::{scalar_type, unlocked, with_selection};
use super::{Output, buffer_bytes, pieces, unwritable};
use crate::comm::{RawComm, RawInfo, no_info};
use crate::{Comm, Result, Scalar};

unsafe extern "C" {
    // Declared here because the crate's own `mpio` feature fails, without saying what to install, on a serial HDF5.
    fn H5Pset_fapl_mpio(access: hid_t, comm: RawComm, info: RawInfo) -> i32;
}

/// Room for the headers and attributes of one of our files.
const METADATA_BYTES: usize = 64 << 10;

/// What a dataset can hold.
pub(super) trait Element: bytemuck::Pod {
    fn kind() -> TypeDescriptor;
}

impl<T: Scalar> Element for T {
    fn kind() -> TypeDescriptor {
        scalar_type(T::COMPLEX.then_some(["r", "i"]))
    }
}

/// A count, an index or a checksum.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub(super) struct Integer(pub u64);

impl Element for Integer {
    fn kind() -> TypeDescriptor {
        u64::type_descriptor()
    }
}

/// Every method is collective, and all processes pass the same names, shapes and attributes.
pub(super) struct Writer<'a> {
    comm: &'a Comm,
    output: &'a Output,
    file: File,
}

impl<'a> Writer<'a> {
    /// Reserves `bytes` for the datasets first. Neither HDF5 nor MPI-IO recovers well from a full disk.
    pub fn create(comm: &'a Comm, output: &'a Output, bytes: usize) -> Result<Self> {
        output.reserve(comm, bytes + METADATA_BYTES)?;
        let create = || -> hdf5::Result<File> {
            // From this version on, HDF5 keeps checksums of its own structures.
            let access = unlocked(&mut hdf5::file::FileAccess::build()).libver_v18().finish()?;
            if let Some(raw) = comm.raw().filter(|_| comm.processes() > 1) {
                // SAFETY: both handles are live.
                hdf5::sync::sync(|| hdf5::h5check(unsafe { H5Pset_fapl_mpio(access.id(), raw, no_info()) }))?;
            }
            let path = std::ffi::CString::new(output.temporary().as_os_str().as_encoded_bytes())
                .map_err(|_| "the name has a NUL")?;
            // SAFETY: the name ends with a NUL, and the new identifier goes to a `File` that owns it.
            hdf5::sync::sync(|| unsafe {
                hdf5::from_id(hdf5::h5check(hdf5_sys::h5f::H5Fcreate(
                    path.as_ptr(),
                    hdf5_sys::h5f::H5F_ACC_TRUNC,
                    h5p::H5P_DEFAULT,
                    access.id(),
                ))?)
            })
        };
        let file = comm.agree(create().map_err(|cause| unwritable(output.path(), cause)))?;
        // Creating the file emptied it.
        output.reserve(comm, bytes + METADATA_BYTES)?;
        Ok(Self { comm, output, file })
    }

    fn agree<R>(&self, outcome: hdf5::Result<R>) -> Result<R> {
        self.comm.agree(outcome.map_err(|cause| unwritable(self.output.path(), cause)))
    }

    pub fn number<E: H5Type>(&self, name: &str, value: E) -> Result<()> {
        self.agree(self.file.new_attr::<E>().create(name).and_then(|attribute| attribute.write_scalar(&value)))
    }

    /// A string of fixed length, since parallel HDF5 has no others.
    pub fn text(&self, name: &str, text: &str) -> Result<()> {
        let write = || {
            let attribute =
                self.file.new_attr_builder().empty_as(TypeDescriptor::FixedUnicode(text.len())).create(name)?;
            let kind = attribute.dtype()?;
            // SAFETY: the text has the length of the type.
            hdf5::sync::sync(|| {
                hdf5::h5check(unsafe { h5a::H5Awrite(attribute.id(), kind.id(), text.as_ptr().cast()) })
            })
            .map(drop)
        };
        self.agree(write())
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
        let create = || {
            let builder = self
                .file
                .new_dataset_builder()
                .no_chunk()
                .obj_track_times(false)
                .fill_time(hdf5::dataset::FillTime::Never);
            let dataset = builder.empty_as(E::kind()).shape(&sides[..]).create(name)?;
            // SAFETY: the new identifier goes to a `PropertyList` that owns it.
            let transfer: hdf5::PropertyList = hdf5::sync::sync(|| unsafe {
                let transfer = hdf5::h5check(h5p::H5Pcreate(*hdf5::globals::H5P_DATASET_XFER))?;
                if self.comm.processes() > 1 {
                    h5p::H5Pset_dxpl_mpio(transfer, h5p::H5FD_mpio_xfer_t::H5FD_MPIO_COLLECTIVE);
                }
                hdf5::from_id(transfer)
            })?;
            Ok((dataset, transfer, Datatype::from_descriptor(&E::kind())?))
        };
        let (dataset, transfer, kind) = self.agree(create())?;
        let mut own = pieces(own, buffer_bytes() / (width * size_of::<E>()).max(1)).filter(|_| width > 0).peekable();
        let mut buffer = Vec::new();
        // A process that has finished still takes part, with nothing selected.
        while self.comm.reduce(own.peek().is_some(), |a, b| a || b) {
            let piece = own.next().unwrap_or(0..0);
            buffer.resize(piece.len() * width, E::zeroed());
            self.comm.agree(if piece.is_empty() { Ok(()) } else { fill(piece.clone(), &mut buffer) })?;
            // SAFETY: the buffer has the size of the selection.
            self.agree(with_selection(&dataset, &[piece, 0..width][..sides.len()], |memory, file| unsafe {
                h5d::H5Dwrite(dataset.id(), kind.id(), memory, file, transfer.id(), buffer.as_ptr().cast())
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
        let Self { comm, output, file } = self;
        let outcome = file.flush().and(file.close());
        comm.agree(outcome.map_err(|cause| unwritable(output.path(), cause)))?;
        comm.agree(output.synchronize())
    }
}
