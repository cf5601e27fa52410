//! Reading a dataset of numbers.

use std::ffi::{CStr, CString};
use std::ops::Range;
use std::path::Path;

use hdf5_sys::h5p::H5P_DEFAULT;
use hdf5_sys::{h5, h5d, h5s, h5t};

use super::library::{Id, Kind, Outcome, call, quietly, selection};
use super::object::Object;
use super::writer::Element;
use crate::pieces::{buffer_bytes, pieces};
use crate::prelude::*;

/// How to read numbers of this type, and whether they have less than double precision.
fn classify(stored: &Id) -> Option<(Kind, bool)> {
    // SAFETY: the identifiers are live, and HDF5 frees the names that it has allocated.
    quietly(|| unsafe {
        let member = |index| {
            let name = std::ptr::NonNull::new(h5t::H5Tget_member_name(stored.0, index))?.as_ptr();
            let owned = CStr::from_ptr(name).to_owned();
            h5::H5free_memory(name.cast());
            Some((owned, Id::new(|| h5t::H5Tget_member_type(stored.0, index)).ok()?))
        };
        match h5t::H5Tget_class(stored.0) {
            h5t::H5T_FLOAT => Some((Kind::Real, h5t::H5Tget_size(stored.0) < 8)),
            // h5py writes booleans as an enumeration.
            h5t::H5T_INTEGER | h5t::H5T_ENUM => Some((Kind::Real, false)),
            h5t::H5T_COMPOUND if h5t::H5Tget_nmembers(stored.0) == 2 => {
                let members = [member(0)?, member(1)?];
                let is_named =
                    |name: &CString, names: [&str; 3]| names.contains(&&*name.to_string_lossy().to_lowercase());
                let part = |names| members.iter().find(|(name, _)| is_named(name, names));
                let (re, im) = (part(["r", "re", "real"])?, part(["i", "im", "imag"])?);
                Some((Kind::Complex([re.0.clone(), im.0.clone()]), classify(&re.1)?.1))
            }
            _ => None,
        }
    })
}

fn sides(dataset: &Id) -> Outcome<Vec<usize>> {
    // SAFETY: the identifiers are live, and the array has an entry for each dimension.
    unsafe {
        let space = Id::new(|| h5d::H5Dget_space(dataset.0))?;
        let mut sides = vec![0; call(|| h5s::H5Sget_simple_extent_ndims(space.0))? as usize];
        call(|| h5s::H5Sget_simple_extent_dims(space.0, sides.as_mut_ptr(), std::ptr::null_mut()))?;
        let is_null = sides.is_empty() && call(|| h5s::H5Sget_simple_extent_npoints(space.0))? == 0;
        Ok(if is_null { vec![0] } else { sides.into_iter().map(|side| side as usize).collect() })
    }
}

/// Reads a box of the dataset into `to`, by rows, converting to `kind`.
fn read_box<E: bytemuck::Pod>(dataset: &Id, kind: &Kind, ranges: &[Range<usize>], to: &mut [E]) -> Outcome<()> {
    let bytes = ranges.iter().map(Range::len).product::<usize>() * kind.bytes();
    assert_eq!(bytes, size_of_val(to), "a buffer fits its box");
    let (kind, [memory, file]) = (kind.id()?, selection(dataset, ranges)?);
    // SAFETY: the buffer has the size of the selection.
    call(|| unsafe { h5d::H5Dread(dataset.0, kind.0, memory.0, file.0, H5P_DEFAULT, to.as_mut_ptr().cast()) }).map(drop)
}

/// A dataset of numbers with at most two dimensions.
pub struct Table {
    dataset: Object,
    pub name: String,
    /// The shape in the file.
    pub sides: Vec<usize>,
    /// Whether the file's second index is the row.
    pub transposed: bool,
    pub complex: bool,
    pub single: bool,
    kind: Kind,
}

impl Table {
    /// How to read a dataset, unless it holds text or other things than numbers.
    fn kind_of(dataset: &Object) -> Option<(Kind, bool)> {
        let is_array =
            dataset.text("MATLAB_class").as_deref() != Some("char") && !dataset.has_attribute("MATLAB_empty");
        // SAFETY: the identifier is live.
        classify(&Id::new(|| unsafe { h5d::H5Dget_type(dataset.id.0) }).ok()?).filter(|_| is_array)
    }

    /// MATLAB, Octave and Julia's own formats write by columns, and mark their files. Fortran and HDF5.jl do not mark theirs.
    fn is_transposed(dataset: &Object) -> bool {
        dataset.is_julia
            || dataset.has_attribute("MATLAB_class")
            || dataset.is_octave_value()
            || dataset.is_octave_variable()
    }

    /// The sides as the user knows them, if the object is a dataset of numbers.
    pub fn numeric_shape(dataset: &Object) -> Option<Vec<usize>> {
        let mut sides = Self::kind_of(dataset).and(sides(&dataset.id).ok())?;
        if Self::is_transposed(dataset) {
            sides.reverse();
        }
        Some(sides)
    }

    /// A failure says what the dataset does or has.
    pub fn of(path: &Path, dataset: Object) -> Outcome<Self> {
        let (kind, single) =
            Self::kind_of(&dataset).ok_or("does not hold real numbers, nor complex ones with the parts r and i")?;
        let sides = sides(&dataset.id).map_err(|cause| format!("has a shape that cannot be read ({cause})"))?;
        if sides.len() > 2 {
            return Err(format!("has {} dimensions; it must have one or two", sides.len()));
        }
        let (name, transposed) =
            (format!("{}:{}", path.display(), dataset.name), sides.len() == 2 && Self::is_transposed(&dataset));
        Ok(Self { dataset, name, sides, transposed, complex: matches!(kind, Kind::Complex(_)), single, kind })
    }

    pub fn new(path: &Path, dataset: Object) -> Result<Self> {
        let name = dataset.name.clone();
        Self::of(path, dataset).map_err(|why| bad_input!("{}:{name} {why}.", path.display()))
    }

    /// The dataset of that name, in a file of ours.
    pub fn named(path: &Path, group: &Object, name: &str) -> Result<Self> {
        let fault = || bad_input!("{} is damaged: its dataset {name} is missing or unreadable.", path.display());
        Self::new(path, group.dataset(name).ok_or_else(fault)?)
    }

    pub fn shape(&self) -> (usize, usize) {
        let (first, second) = (*self.sides.first().unwrap_or(&1), *self.sides.get(1).unwrap_or(&1));
        if self.transposed { (second, first) } else { (first, second) }
    }

    /// Reads whole rows as the file has them: one after another, or by columns if it is transposed.
    fn read<E: bytemuck::Pod>(&self, kind: &Kind, rows: Range<usize>, to: &mut [E]) -> Result<()> {
        let mut ranges = [rows, 0..self.shape().1];
        if self.transposed {
            ranges.reverse();
        }
        let outcome = read_box(&self.dataset.id, kind, &ranges[..self.sides.len()], to);
        outcome.map_err(|cause| {
            bad_input!(
                "cannot read {}: the file is damaged, or uses a filter that this HDF5 lacks, such as lzf ({cause}). Save it with gzip or no compression.",
                self.name
            )
        })
    }

    /// Whole rows of an integer dataset that is not transposed, one after another.
    pub fn integers(&self, rows: Range<usize>) -> Result<Vec<u64>> {
        let cols = self.shape().1;
        let mut all = vec![0u64; rows.len() * cols];
        let length = (buffer_bytes() / (8 * cols).max(1)).max(1);
        pieces(rows, length)
            .zip(all.chunks_mut((length * cols).max(1)))
            .try_for_each(|(piece, to)| self.read(&Kind::Integer, piece, to))?;
        Ok(all)
    }

    /// Consecutive entries of a one-dimensional dataset of `T`.
    pub fn run<T: Element>(&self, first: usize, to: &mut [T]) -> Result<()> {
        let (length, kind) =
            ((buffer_bytes() / size_of::<T>()).max(1), if self.complex { &self.kind } else { &T::kind() });
        pieces(first..first + to.len(), length)
            .zip(to.chunks_mut(length))
            .try_for_each(|(piece, to)| self.read(kind, piece, to))
    }

    /// Some rows. `inspect` sees each row's number and bytes, unless the table is transposed.
    pub fn rows<T: Scalar>(&self, range: Range<usize>, inspect: &mut dyn FnMut(usize, &[u8])) -> Result<Block<T>> {
        let cols = self.shape().1;
        if T::COMPLEX && !self.complex {
            let real = self.rows::<f64>(range, inspect)?;
            return Ok(Block::from_fn(real.rows(), cols, |i, j| T::from_parts(real.col(j)[i], 0.0)));
        }
        let mut block = Block::tall(range.len(), cols);
        for piece in pieces(range.clone(), buffer_bytes() / (cols * size_of::<T>()).max(1)) {
            let mut buffer =
                if self.transposed { Block::<T>::zeros(piece.len(), cols) } else { Block::zeros(cols, piece.len()) };
            self.read(&self.kind, piece.clone(), buffer.storage_mut())?;
            let to = block.view_mut().subrows_mut(piece.start - range.start, piece.len());
            if self.transposed {
                copy(to, &buffer);
            } else {
                piece.enumerate().for_each(|(j, row)| inspect(row, bytemuck::cast_slice(buffer.col(j))));
                copy(to, buffer.view().transpose());
            }
        }
        Ok(block)
    }
}
