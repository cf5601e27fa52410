//! Files, groups and attributes. Each process opens a file by itself, so a fault on one can never hang the others.

use std::ffi::{CStr, c_char, c_void};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use hdf5_sys::h5f::{self, H5F_close_degree_t as Closing};
use hdf5_sys::h5i::{self, hid_t};
use hdf5_sys::h5p::{self, H5P_DEFAULT};
use hdf5_sys::{h5, h5a, h5d, h5l, h5o, h5s, h5t};

use super::library::{Id, Kind, Outcome, c_name, call, quietly};
use crate::input::{open_file, unreadable};
use crate::prelude::*;

const MAGIC: &[u8] = b"\x89HDF\r\n\x1a\n";
/// How JLD2 and JLD begin their files.
const JULIA: [&[u8]; 2] = [b"HDF5-based Julia Data Format", b"Julia data file"];
/// Slots (a prime) and bytes for decompressed chunks of each dataset, so that reading by rows inflates each once.
const CHUNK_CACHE: (usize, usize) = (10007, 32 << 20);
/// Whether to lock, and whether to go on where locks are disabled. We need none: many parallel file systems have
/// none, and our files are complete before they get their names.
const LOCKING: [(bool, bool); 4] = [(false, false), (false, true), (true, true), (true, false)];

/// The signature lies at 0, or after a user block of 512 bytes times any power of two. `read` gives eight bytes.
pub fn has_signature(length: u64, read: impl Fn(u64) -> Vec<u8>) -> bool {
    [0].into_iter().chain((9..63).map(|power| 1 << power)).take_while(|&at| at < length).any(|at| read(at) == MAGIC)
}

/// A group or a dataset.
#[derive(Clone)]
pub struct Object {
    pub(super) id: Arc<Id>,
    /// Its path in the file.
    pub name: String,
    /// The file is closed last.
    file: Arc<Id>,
    /// Whether the file's user block says that Julia wrote it.
    pub(super) is_julia: bool,
}

impl Object {
    /// The root of a file.
    pub fn open(path: &Path) -> Result<Self> {
        let (file, length) = open_file(path)?;
        let read = |at| {
            let mut bytes = vec![0; MAGIC.len()];
            file.read_exact_at(&mut bytes, at).map_or(Vec::new(), |()| bytes)
        };
        require!(has_signature(length, read), "{} is not an HDF5 file.", path.display());
        Self::root(path).map_err(|cause| unreadable(path, cause))
    }

    /// The same, for a file that has the signature.
    pub fn root(path: &Path) -> Outcome<Self> {
        // A file that the host has open can only be opened again with the host's settings.
        let mut attempts = [Closing::H5F_CLOSE_DEFAULT, Closing::H5F_CLOSE_SEMI, Closing::H5F_CLOSE_STRONG]
            .into_iter()
            .flat_map(|closing| LOCKING.map(|locking| (locking, closing)))
            .map(|(locking, closing)| open_with(path, locking, closing));
        let first = attempts.next().expect("there are settings");
        let root = first.or_else(|cause| attempts.find_map(Outcome::ok).ok_or(cause)).and_then(|file| {
            let file = Arc::new(file);
            let mut front = [0; 32];
            let _ = std::fs::File::open(path).and_then(|file| file.read_exact_at(&mut front, 0));
            let is_julia = JULIA.iter().any(|mark| front.starts_with(mark));
            Self { id: file.clone(), name: String::new(), file, is_julia }.member("/")
        });
        root.map_err(|cause| {
            format!("it is truncated or damaged, or still being written, or from a newer HDF5 ({cause})")
        })
    }

    /// The object at this path below a group.
    pub fn member(&self, path: &str) -> Outcome<Self> {
        let link = c_name(if path.is_empty() { "." } else { path })?;
        // SAFETY: the name ends with a NUL.
        let id = Id::new(|| unsafe { h5o::H5Oopen(self.id.0, link.as_ptr(), H5P_DEFAULT) })?;
        let name = format!("{}/{}", self.name.trim_end_matches('/'), path.trim_matches('/'));
        Ok(Self { id: Arc::new(id), name, ..self.clone() })
    }

    pub fn is_group(&self) -> bool {
        // SAFETY: the identifier is live.
        quietly(|| unsafe { h5i::H5Iget_type(self.id.0) }) == h5i::H5I_GROUP
    }

    pub fn group(&self, path: &str) -> Option<Self> {
        self.member(path).ok().filter(Self::is_group)
    }

    pub fn dataset(&self, path: &str) -> Option<Self> {
        // SAFETY: the identifier is live.
        self.member(path).ok().filter(|member| quietly(|| unsafe { h5i::H5Iget_type(member.id.0) }) == h5i::H5I_DATASET)
    }

    pub fn has_member(&self, name: &str) -> bool {
        // SAFETY: the name ends with a NUL.
        c_name(name).and_then(|name| call(|| unsafe { h5l::H5Lexists(self.id.0, name.as_ptr(), H5P_DEFAULT) })) == Ok(1)
    }

    /// Octave keeps each variable in a group of its own, as the member `value`.
    pub fn is_octave_variable(&self) -> bool {
        self.has_attribute("OCTAVE_NEW_FORMAT")
    }

    pub fn is_octave_value(&self) -> bool {
        let root = Self { id: self.file.clone(), name: String::new(), ..self.clone() };
        let variable = self.name.strip_suffix("/value").and_then(|variable| root.group(variable));
        variable.is_some_and(|group| group.is_octave_variable())
    }

    /// The names in a group, or none if they cannot be read.
    pub fn member_names(&self) -> Vec<String> {
        self.try_member_names().unwrap_or_default()
    }

    pub fn try_member_names(&self) -> Outcome<Vec<String>> {
        unsafe extern "C" fn add(_: hid_t, name: *const c_char, _: *const h5l::H5L_info_t, names: *mut c_void) -> i32 {
            // SAFETY: HDF5 passes a name, and the list below.
            unsafe { (*names.cast::<Vec<String>>()).push(CStr::from_ptr(name).to_string_lossy().into_owned()) };
            0
        }
        let mut names: Vec<String> = Vec::new();
        let list = (&raw mut names).cast();
        // SAFETY: the function takes a list of strings.
        call(|| unsafe { h5l::H5Literate(self.id.0, h5::H5_INDEX_NAME, h5::H5_ITER_INC, &mut 0, Some(add), list) })?;
        Ok(names)
    }

    /// This group and those below it, without MATLAB's bookkeeping.
    pub fn groups(&self) -> Vec<Self> {
        /// Bounds the walk, since links can form a cycle.
        const MOST: usize = 1000;
        let (mut groups, mut done) = (vec![self.clone()], 0);
        while done < groups.len().min(MOST) {
            let names = groups[done].member_names();
            let below = names.iter().filter(|name| !name.starts_with('#')).filter_map(|name| groups[done].group(name));
            groups.extend(below.collect::<Vec<_>>());
            done += 1;
        }
        groups
    }

    fn attribute(&self, name: &str) -> Option<Id> {
        let name = c_name(name).ok()?;
        // SAFETY: the name ends with a NUL.
        Id::new(|| unsafe { h5a::H5Aopen(self.id.0, name.as_ptr(), H5P_DEFAULT) }).ok()
    }

    pub fn has_attribute(&self, name: &str) -> bool {
        self.attribute(name).is_some()
    }

    /// An attribute in any shape of one entry.
    fn single(&self, name: &str) -> Option<Id> {
        let attribute = self.attribute(name)?;
        // SAFETY: the identifiers are live.
        unsafe {
            let space = Id::new(|| h5a::H5Aget_space(attribute.0)).ok()?;
            (call(|| h5s::H5Sget_simple_extent_npoints(space.0)) == Ok(1)).then_some(attribute)
        }
    }

    /// The bytes of a number in an attribute of any numeric type.
    fn number(&self, name: &str, kind: Kind) -> Option<[u8; 8]> {
        let (attribute, kind, mut bytes) = (self.single(name)?, kind.id().ok()?, [0; 8]);
        // SAFETY: the buffer has the size of the one number.
        call(|| unsafe { h5a::H5Aread(attribute.0, kind.0, bytes.as_mut_ptr().cast()) }).ok().map(|_| bytes)
    }

    pub fn integer(&self, name: &str) -> Option<u64> {
        self.number(name, Kind::Integer).map(u64::from_ne_bytes)
    }

    pub fn real(&self, name: &str) -> Option<f64> {
        self.number(name, Kind::Real).map(f64::from_ne_bytes)
    }

    /// The text of a fixed-length string attribute.
    pub fn text(&self, name: &str) -> Option<String> {
        let attribute = self.single(name)?;
        // SAFETY: the identifier is live, and has one entry.
        unsafe {
            let kind = Id::new(|| h5a::H5Aget_type(attribute.0)).ok()?;
            fixed_text(&kind, |to| h5a::H5Aread(attribute.0, kind.0, to))
        }
    }

    /// The text of a dataset that is one string of fixed length.
    pub fn own_text(&self) -> Option<String> {
        // SAFETY: the identifiers are live, and the read is of one entry or fails.
        unsafe {
            let (kind, one) = (Id::new(|| h5d::H5Dget_type(self.id.0)).ok()?, Id::space(&[]).ok()?);
            fixed_text(&kind, |to| h5d::H5Dread(self.id.0, kind.0, one.0, h5s::H5S_ALL, H5P_DEFAULT, to))
        }
    }
}

/// `read` gets room for one value of the type.
fn fixed_text(kind: &Id, read: impl FnOnce(*mut c_void) -> i32) -> Option<String> {
    // SAFETY: the identifier is live.
    let size = quietly(|| unsafe {
        let is_fixed = h5t::H5Tget_class(kind.0) == h5t::H5T_STRING && h5t::H5Tis_variable_str(kind.0) == 0;
        Some(h5t::H5Tget_size(kind.0)).filter(|&size| is_fixed && size <= 0xffff)
    });
    let mut bytes = vec![0u8; size?];
    call(|| read(bytes.as_mut_ptr().cast())).ok()?;
    Some(String::from_utf8(bytes).ok()?.trim_end_matches('\0').into())
}

/// The settings of a file that is opened or created.
pub(super) fn access((locks, tolerant): (bool, bool)) -> Outcome<Id> {
    let access = Id::properties(h5p::H5P_CLS_FILE_ACCESS)?;
    // SAFETY: the call takes no pointer.
    call(|| unsafe { h5p::H5Pset_file_locking(access.0, locks.into(), tolerant.into()) })?;
    Ok(access)
}

fn open_with(path: &Path, locking: (bool, bool), closing: Closing) -> Outcome<Id> {
    let (access, path) = (access(locking)?, c_name(path.as_os_str().as_encoded_bytes())?);
    // SAFETY: the name ends with a NUL.
    unsafe {
        call(|| h5p::H5Pset_cache(access.0, 0, CHUNK_CACHE.0, CHUNK_CACHE.1, 1.0))?;
        call(|| h5p::H5Pset_fclose_degree(access.0, closing))?;
        Id::new(|| h5f::H5Fopen(path.as_ptr(), h5f::H5F_ACC_RDONLY, access.0))
    }
}
