//! Reading HDF5. Each process opens the file by itself, so a fault on one can never hang the others.

use std::ops::Range;
use std::path::Path;

use hdf5::types::{CompoundField, CompoundType, FloatSize, TypeDescriptor};
use hdf5::{Dataset, Datatype, File, Group, H5Type, Location};
use hdf5_sys::h5i::hid_t;
use hdf5_sys::h5p::H5P_DEFAULT;
use hdf5_sys::{h5a, h5d, h5s};

use super::{buffer_bytes, pieces, unreadable};
use crate::dense::{Block, copy};
use crate::error::{bad_input, require};
use crate::{Result, Scalar};

pub(super) const MAGIC: &[u8] = b"\x89HDF\r\n\x1a\n";

pub(super) fn open(path: &Path) -> Result<File> {
    let front = super::array::front(path)?;
    require!(is_hdf5(&front), "{} is not an HDF5 file.", path.display());
    /// Slots (a prime) and bytes for decompressed chunks of each dataset, so that reading by rows inflates each once.
    const CHUNK_CACHE: (usize, usize) = (10007, 32 << 20);
    let file = File::with_options()
        .with_fapl(|access| unlocked(access).chunk_cache(CHUNK_CACHE.0, CHUNK_CACHE.1, 1.0))
        .open(path);
    file.map_err(|cause| unreadable(path, format!("it is truncated or damaged, or still being written ({cause})")))
}

/// Many parallel file systems have no locks, and our files are complete before they get their names.
pub(super) fn unlocked(access: &mut hdf5::file::FileAccessBuilder) -> &mut hdf5::file::FileAccessBuilder {
    access.file_locking(false)
}

/// The signature lies at 0 or after a user block, such as MATLAB's.
pub(super) fn is_hdf5(front: &[u8]) -> bool {
    [0, 512, 1024, 2048].iter().any(|&at| front.get(at..).is_some_and(|rest| rest.starts_with(MAGIC)))
}

/// The type in memory of a real number, or of a complex one with these names for its parts.
pub(super) fn scalar_type(parts: Option<[&str; 2]>) -> TypeDescriptor {
    let real = TypeDescriptor::Float(FloatSize::U8);
    let field = |(index, name): (usize, &str)| CompoundField::new(name, real.clone(), 8 * index, index);
    parts.map_or(real.clone(), |names| {
        TypeDescriptor::Compound(CompoundType { fields: names.into_iter().enumerate().map(field).collect(), size: 16 })
    })
}

/// Calls `transfer` with the memory and file selections of a box of the dataset, which may be empty.
pub(super) fn with_selection(
    dataset: &Dataset,
    ranges: &[Range<usize>],
    transfer: impl FnOnce(hid_t, hid_t) -> i32,
) -> hdf5::Result<()> {
    let starts: Vec<_> = ranges.iter().map(|range| range.start as _).collect();
    let counts: Vec<_> = ranges.iter().map(|range| range.len() as _).collect();
    let sides: Vec<usize> = ranges.iter().map(|range| range.len().max(1)).collect();
    let (memory, file) = (hdf5::Dataspace::try_new(&sides[..])?, dataset.space()?);
    if file.ndim() != ranges.len() {
        return Err("a dataset has the wrong number of dimensions".into());
    }
    hdf5::sync::sync(|| {
        // SAFETY: the identifiers are live, and the arrays have an entry for each dimension.
        hdf5::h5check(unsafe {
            if counts.contains(&0) {
                h5s::H5Sselect_none(memory.id()).min(h5s::H5Sselect_none(file.id()))
            } else {
                let none = std::ptr::null();
                h5s::H5Sselect_hyperslab(file.id(), h5s::H5S_SELECT_SET, starts.as_ptr(), none, counts.as_ptr(), none)
            }
        })?;
        hdf5::h5check(transfer(memory.id(), file.id())).map(drop)
    })
}

/// Reads a box of the dataset into `to`, by rows, converting to `kind`.
fn read_box<E: bytemuck::Pod>(
    dataset: &Dataset,
    kind: &TypeDescriptor,
    ranges: &[Range<usize>],
    to: &mut [E],
) -> hdf5::Result<()> {
    assert_eq!(
        ranges.iter().map(Range::len).product::<usize>() * kind.size(),
        size_of_val(to),
        "a buffer fits its box"
    );
    let kind = Datatype::from_descriptor(kind)?;
    // SAFETY: the buffer has the size of the selection.
    with_selection(dataset, ranges, |memory, file| unsafe {
        h5d::H5Dread(dataset.id(), kind.id(), memory, file, H5P_DEFAULT, to.as_mut_ptr().cast())
    })
}

/// A number in an attribute, stored as any numeric type and in any shape of one entry.
pub(super) fn number<E: H5Type>(location: &Location, name: &str) -> Option<E> {
    location.attr(name).ok().filter(|attribute| attribute.size() == 1)?.read_raw().ok()?.pop()
}

/// The text of a fixed-length string attribute.
pub(super) fn text(location: &Location, name: &str) -> Option<String> {
    let attribute = location.attr(name).ok().filter(|attribute| attribute.size() == 1)?;
    let kind = attribute.dtype().ok()?;
    let (TypeDescriptor::FixedAscii(..=0xffff) | TypeDescriptor::FixedUnicode(..=0xffff)) =
        kind.to_descriptor().ok()?
    else {
        return None;
    };
    let mut bytes = vec![0u8; kind.size()];
    // SAFETY: the buffer has the size of the attribute's one string.
    hdf5::sync::sync(|| hdf5::h5check(unsafe { h5a::H5Aread(attribute.id(), kind.id(), bytes.as_mut_ptr().cast()) }))
        .ok()?;
    Some(String::from_utf8(bytes).ok()?.trim_end_matches('\0').into())
}

/// The group and those below it, without MATLAB's bookkeeping.
pub(super) fn groups(top: &Group) -> Vec<Group> {
    /// Bounds the walk, since links can form a cycle.
    const MOST: usize = 1000;
    let (mut groups, mut done) = (vec![top.clone()], 0);
    while done < groups.len().min(MOST) {
        let names = groups[done].member_names().unwrap_or_default();
        let below: Vec<_> = names
            .iter()
            .filter(|name| !name.starts_with('#'))
            .filter_map(|name| groups[done].group(name).ok())
            .collect();
        groups.extend(below);
        done += 1;
    }
    groups
}

/// A dataset of numbers with at most two dimensions.
pub(super) struct Table {
    dataset: Dataset,
    pub name: String,
    /// The shape in the file.
    pub sides: Vec<usize>,
    /// Whether the file's second index is the row.
    pub transposed: bool,
    pub complex: bool,
    pub single: bool,
    kind: TypeDescriptor,
}

impl Table {
    pub fn new(path: &Path, dataset: Dataset) -> Result<Self> {
        let name = format!("{}:{}", path.display(), dataset.name());
        let unusable = || bad_input!("{name} does not hold real numbers, nor complex ones with the parts r and i.");
        let is_single = |kind: &TypeDescriptor| matches!(kind, TypeDescriptor::Float(_)) && kind.size() < 8;
        let (kind, single) = match dataset.dtype().and_then(|kind| kind.to_descriptor()).map_err(|_| unusable())? {
            kind @ (TypeDescriptor::Float(_) | TypeDescriptor::Integer(_) | TypeDescriptor::Unsigned(_)) => {
                (scalar_type(None), is_single(&kind))
            }
            TypeDescriptor::Compound(CompoundType { fields, .. }) if fields.len() == 2 => {
                let part = |names: [&str; 3]| {
                    fields.iter().find(|field| names.contains(&field.name.to_lowercase().as_str())).ok_or_else(unusable)
                };
                let (re, im) = (part(["r", "re", "real"])?, part(["i", "im", "imag"])?);
                (scalar_type(Some([&re.name, &im.name])), is_single(&re.ty))
            }
            _ => return Err(unusable()),
        };
        let (sides, class) = (dataset.shape(), text(&dataset, "MATLAB_class"));
        require!(
            class.as_deref() != Some("char") && dataset.attr("MATLAB_empty").is_err(),
            "{name} is text or empty, not an array of numbers."
        );
        require!(sides.len() <= 2, "{name} has {} dimensions; it must have one or two.", sides.len());
        let transposed = sides.len() == 2 && dataset.attr("MATLAB_class").is_ok();
        Ok(Self { dataset, name, sides, transposed, complex: kind.size() == 16, single, kind })
    }

    /// The dataset of that name, in a file of ours.
    pub fn named(path: &Path, group: &Group, name: &str) -> Result<Self> {
        Self::new(
            path,
            group.dataset(name).map_err(|_| {
                bad_input!("{} is damaged: its dataset {name} is missing or unreadable.", path.display())
            })?,
        )
    }

    pub fn shape(&self) -> (usize, usize) {
        let (first, second) = (*self.sides.first().unwrap_or(&1), *self.sides.get(1).unwrap_or(&1));
        if self.transposed { (second, first) } else { (first, second) }
    }

    /// Reads whole rows as the file has them: one after another, or by columns if it is transposed.
    fn read<E: bytemuck::Pod>(&self, kind: &TypeDescriptor, rows: Range<usize>, to: &mut [E]) -> Result<()> {
        let mut ranges = [rows, 0..self.shape().1];
        if self.transposed {
            ranges.reverse();
        }
        let outcome = match self.sides.len() {
            0 => self.dataset.read_scalar().map(|x: f64| bytemuck::cast_slice_mut::<E, f64>(to).fill(x)),
            dimensions => read_box(&self.dataset, kind, &ranges[..dimensions], to),
        };
        outcome.map_err(|cause| {
            bad_input!(
                "cannot read {}: the file is damaged, or uses a filter that this HDF5 lacks ({cause}).",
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
            .try_for_each(|(piece, to)| self.read(&u64::type_descriptor(), piece, to))?;
        Ok(all)
    }

    /// Consecutive entries of a one-dimensional dataset of `T`.
    pub fn run<T: Scalar>(&self, first: usize, to: &mut [T]) -> Result<()> {
        let length = (buffer_bytes() / size_of::<T>()).max(1);
        pieces(first..first + to.len(), length)
            .zip(to.chunks_mut(length))
            .try_for_each(|(piece, to)| self.read(&self.kind, piece, to))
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
