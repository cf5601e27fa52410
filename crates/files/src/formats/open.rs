//! Telling a file's format from its content, and reading it.

use std::io::Write;
use std::path::Path;

use super::array::Array;
use super::content::{Budget, Content, Parsed, demand};
use super::mesh::{self, Mesh, is_binary_stl, is_obj, is_off};
use super::sparse::Mirror;
use super::table::Table;
use super::text::{NO_MARK, decode, explained};
use super::variables::Wanted;
use super::{harwell, hdf5, market, matlab, matlab4, npy, npz, octave, petsc};
use crate::h5::{Object, has_signature};
use crate::input::{open_file, split_location};
use crate::prelude::*;

/// So many bytes tell a format.
const FRONT: usize = 512;

/// What a file is read as.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// With the symmetry that it is said to have.
    Matrix(Symmetry),
    /// Vectors or points.
    Vectors,
    Indices,
}

pub(super) enum Found {
    Array(Array),
    Table(Table),
    Mesh(Mesh),
}

/// HDF5 reads only files, so what was unpacked is one for a moment.
fn open_hdf5(path: &Path, content: &Content) -> Parsed<Object> {
    let Content::Memory(bytes) = content else { return Object::root(path) };
    let copy = tempfile::NamedTempFile::new().and_then(|mut copy| copy.write_all(bytes).map(|()| copy));
    Object::root(copy.map_err(|cause| format!("it cannot be unpacked in the temporary folder: {cause}"))?.path())
}

/// The extension, without that of the packing.
fn extension(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    name.trim_end_matches(".gz").trim_end_matches(".bz2").rsplit_once('.').map_or("", |(_, extension)| extension).into()
}

fn from_text(text: &str, extension: &str, wanted: Wanted<'_>, purpose: Purpose, budget: &Budget) -> Parsed<Found> {
    if octave::is_octave(text) {
        return octave::read(text, wanted, budget).map(Found::Array);
    }
    demand!(wanted.name.is_none(), "it holds one array, which has no name");
    let is_text = !text.contains('\0') || is_off(text);
    demand!(is_text, "it is not text, nor a mesh, nor a NumPy, MATLAB, HDF5 or PETSc file. {NO_MARK}");
    if market::is_market(text) || extension == "mtx" {
        market::read(text, budget).map(Found::Array)
    } else if harwell::is_harwell(text) {
        harwell::read(text, budget).map(Found::Array)
    } else if is_off(text) || extension == "off" {
        Mesh::off(text, budget).map(Found::Mesh)
    } else if extension == "obj" || is_obj(text) {
        Mesh::obj(text, budget).map(Found::Mesh)
    } else if let Some(read) =
        mesh::reader(&text.as_bytes()[..text.len().min(FRONT)], extension).or(mesh::reader_by_name(extension))
    {
        read(text.as_bytes(), budget).map(Found::Mesh)
    } else {
        Table::new(text, purpose == Purpose::Indices, budget).map(Found::Table)
    }
}

/// `path` is where the content came from, and `name` what followed its colon.
pub(super) fn parse(
    content: Content,
    path: &Path,
    name: Option<&str>,
    purpose: Purpose,
    budget: &Budget,
) -> Parsed<Found> {
    let (file, extension) = (path.display().to_string(), extension(path));
    let mirror = match purpose {
        Purpose::Matrix(Symmetry::Hermitian) => Some(Mirror::Hermitian),
        Purpose::Matrix(Symmetry::Symmetric) => Some(Mirror::Symmetric),
        _ => None,
    };
    let wanted = Wanted { file: &file, name, is_matrix: matches!(purpose, Purpose::Matrix(_)), mirror };
    // A user block before HDF5's signature may hold anything.
    let is_hdf5 = |content: &Content| has_signature(content.len(), |at| content.peek(at, 8));
    let content = if is_hdf5(&content) { content } else { content.unpacked(budget)? };
    let front = content.peek(0, FRONT);
    let has = |at: usize, mark: &[u8]| front.get(at..).is_some_and(|rest| rest.starts_with(mark));
    demand!(!has(257, b"ustar"), "it is a tar archive. Unpack it with tar -xf, and give the file within");
    demand!(!has(0, b"\xfd7zXZ") && !has(0, b"\x28\xb5\x2f\xfd"), "it is packed with xz or zstd. Unpack it first");
    // Text with the line ends of old Macs, or in UTF-16, is decoded first.
    let is_wide = matches!(front[..], [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
    let by_name = mesh::reader_by_name(&extension).filter(|_| extension == "stl" && front.contains(&0) && !is_wide);
    let by_content = mesh::reader(&front, &extension).filter(|_| front.contains(&b'\n') || !front.contains(&b'\r'));
    let mesh_reader = is_binary_stl(&front, content.len()).or(by_content).or(by_name);
    let array = if is_hdf5(&content) {
        hdf5::read(path, &open_hdf5(path, &content)?, wanted, budget)
    } else if has(0, npy::MAGIC) {
        demand!(name.is_none(), "it holds one array, which has no name");
        npy::read(&content)
    } else if has(0, b"PK\x03\x04") || has(0, b"PK\x05\x06") {
        npz::read(content.into_bytes(budget)?, wanted, budget)
    } else if matlab::is_matlab(&front) {
        matlab::read(content.into_bytes(budget)?, wanted, budget)
    } else if let Some(read) = mesh_reader {
        demand!(name.is_none(), "it holds one mesh, which has no name");
        return read(&content.into_bytes(budget)?, budget).map(Found::Mesh);
    } else if let Some(integer) = petsc::integers(&front) {
        let class = match purpose {
            Purpose::Matrix(_) => "mat",
            Purpose::Vectors => "vec",
            Purpose::Indices => "is",
        };
        petsc::read(&content, integer, class, wanted, budget)
    } else if matlab4::is_matlab(&front) {
        matlab4::read(&content, wanted, budget)
    } else {
        let is_binary =
            ["npy", "npz", "h5", "hdf5"].contains(&extension.as_str()) || (has(0, b"MATLAB ") && front.contains(&0));
        demand!(!is_binary, "it does not have the format that its name says, or is truncated or damaged");
        return from_text(&decode(&content.into_bytes(budget)?), &extension, wanted, purpose, budget);
    };
    array.map(Found::Array)
}

/// Opens `FILE` or `FILE:name`, and makes something of what is there. Faults get the name.
pub(super) fn open<R>(
    location: &Path,
    purpose: Purpose,
    budget: &Budget,
    convert: impl FnOnce(Found) -> Parsed<R>,
) -> Result<R> {
    let (path, name) = split_location(location);
    let (file, length) = open_file(&path)?;
    let found = parse(Content::File(file.into(), length), &path, name.as_deref(), purpose, budget);
    found.and_then(convert).map_err(|fault| bad_input!("{}: {}.", location.display(), explained(fault)))
}

impl Found {
    pub fn into_array(self) -> Parsed<Array> {
        match self {
            Self::Array(array) => Ok(array),
            Self::Table(table) => table.into_array(),
            Self::Mesh(_) => Err(format!("it is a mesh, which serves only as {}", Name("points"))),
        }
    }
}

impl Array {
    pub fn open(location: &Path, purpose: Purpose, budget: &Budget) -> Result<Self> {
        let array = open(location, purpose, budget, Found::into_array)?.named(location.display().to_string())?;
        let square = array.cols;
        Ok(if let Purpose::Matrix(_) = purpose { array.without_heading(square) } else { array })
    }
}
