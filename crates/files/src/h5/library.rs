//! Calls of HDF5 that leave it as they found it, since the host program may be using it too.

use std::ffi::{CStr, CString, c_uint, c_void};
use std::ops::Range;
use std::ptr::{null, null_mut};

use hdf5_sys::h5e::{self, H5E_DEFAULT};
use hdf5_sys::h5i::{H5Idec_ref, hid_t};
use hdf5_sys::{h5, h5d, h5p, h5s, h5t};

/// A failure is HDF5's own account of it.
pub type Outcome<R> = Result<R, String>;

/// Runs `work` alone in the library, which is started if it has to be. Errors are not printed meanwhile.
pub(super) fn quietly<R>(work: impl FnOnce() -> R) -> R {
    let _alone = hdf5_sys::LOCK.lock();
    let (mut handler, mut context, mut is_current) = (None, null_mut(), 0);
    // SAFETY: the calls write only to these variables, and the handler goes back with its own context.
    unsafe {
        h5::H5open();
        // A handler that was set through the interface of HDF5 1.6 could not be put back.
        h5e::H5Eauto_is_v2(H5E_DEFAULT, &mut is_current);
        if is_current == 0 || h5e::H5Eget_auto2(H5E_DEFAULT, &mut handler, &mut context) < 0 {
            return work();
        }
        h5e::H5Eset_auto2(H5E_DEFAULT, None, null_mut());
        let result = work();
        h5e::H5Eset_auto2(H5E_DEFAULT, handler, context);
        result
    }
}

/// One call, which fails with a negative number.
pub(super) fn call<R: Copy + Into<i64>>(work: impl FnOnce() -> R) -> Outcome<R> {
    unsafe extern "C" fn innermost(depth: c_uint, error: *const h5e::H5E_error2_t, cause: *mut c_void) -> i32 {
        // SAFETY: HDF5 passes a record of its stack, and the string below.
        unsafe {
            if depth == 0 && !(*error).desc.is_null() {
                *cause.cast::<String>() = CStr::from_ptr((*error).desc).to_string_lossy().replace('\n', " ");
            }
        }
        0
    }
    quietly(|| {
        let result = work();
        if result.into() >= 0 {
            return Ok(result);
        }
        let mut cause = String::from("HDF5 gives no cause");
        // SAFETY: the function takes a string.
        unsafe {
            h5e::H5Ewalk2(H5E_DEFAULT, h5e::H5E_WALK_UPWARD, Some(innermost), (&raw mut cause).cast());
            h5e::H5Eclear2(H5E_DEFAULT);
        }
        Err(cause)
    })
}

/// The value of a predefined identifier. It changes when the library restarts, so this is only for use within a call.
pub(super) fn predefined(identifier: &hid_t) -> hid_t {
    // SAFETY: it is a reference.
    unsafe { std::ptr::read_volatile(identifier) }
}

pub(super) fn c_name(name: impl Into<Vec<u8>>) -> Outcome<CString> {
    CString::new(name).map_err(|_| "the name has a NUL".into())
}

/// An identifier of our own. None outlives the call of ours that made it.
pub(super) struct Id(pub hid_t);

impl Id {
    pub fn new(create: impl FnOnce() -> hid_t) -> Outcome<Self> {
        call(create).map(Self)
    }

    /// A new property list of that class.
    pub fn properties(class: &hid_t) -> Outcome<Self> {
        // SAFETY: the call takes no pointer.
        Self::new(|| unsafe { h5p::H5Pcreate(predefined(class)) })
    }

    /// A dataspace, which is a scalar if there are no sides.
    pub fn space(sides: &[usize]) -> Outcome<Self> {
        let sides: Vec<_> = sides.iter().map(|&side| side as h5::hsize_t).collect();
        // SAFETY: the array has an entry for each dimension.
        Self::new(|| unsafe { h5s::H5Screate_simple(sides.len() as i32, sides.as_ptr(), null()) })
    }

    /// Like dropping it, but tells whether that worked.
    pub fn close(self) -> Outcome<()> {
        let id = std::mem::ManuallyDrop::new(self).0;
        // SAFETY: the identifier is ours, and is not used again.
        call(|| unsafe { H5Idec_ref(id) }).map(drop)
    }
}

impl Drop for Id {
    fn drop(&mut self) {
        let _ = Self(self.0).close();
    }
}

/// How numbers lie in memory.
pub enum Kind {
    /// `u64`.
    Integer,
    Real,
    /// `f32`.
    Single,
    /// With the names of its parts.
    Complex([CString; 2]),
}

impl Kind {
    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Single => 4,
            Self::Integer | Self::Real => 8,
            Self::Complex(_) => 16,
        }
    }

    pub(super) fn id(&self) -> Outcome<Id> {
        // SAFETY: the names end with a NUL.
        unsafe {
            let Self::Complex(parts) = self else {
                let native = match self {
                    Self::Real => h5t::H5T_NATIVE_DOUBLE,
                    Self::Single => h5t::H5T_NATIVE_FLOAT,
                    _ => h5t::H5T_NATIVE_UINT64,
                };
                return Id::new(|| h5t::H5Tcopy(predefined(native)));
            };
            let pair = Id::new(|| h5t::H5Tcreate(h5t::H5T_COMPOUND, 16))?;
            for (name, offset) in parts.iter().zip([0, 8]) {
                call(|| h5t::H5Tinsert(pair.0, name.as_ptr(), offset, predefined(h5t::H5T_NATIVE_DOUBLE)))?;
            }
            Ok(pair)
        }
    }
}

/// The spaces in memory and in the file for a box of the dataset, which may be empty.
pub(super) fn selection(dataset: &Id, ranges: &[Range<usize>]) -> Outcome<[Id; 2]> {
    let starts: Vec<_> = ranges.iter().map(|range| range.start as _).collect();
    let counts: Vec<_> = ranges.iter().map(|range| range.len() as _).collect();
    let memory = Id::space(&ranges.iter().map(|range| range.len().max(1)).collect::<Vec<_>>())?;
    // SAFETY: the identifiers are live, and the arrays have an entry for each dimension.
    unsafe {
        let file = Id::new(|| h5d::H5Dget_space(dataset.0))?;
        if call(|| h5s::H5Sget_simple_extent_ndims(file.0))? as usize != ranges.len() {
            return Err("a dataset has the wrong number of dimensions".into());
        } else if counts.contains(&0) {
            call(|| h5s::H5Sselect_none(memory.0).min(h5s::H5Sselect_none(file.0)))?;
        } else if !ranges.is_empty() {
            call(|| {
                h5s::H5Sselect_hyperslab(file.0, h5s::H5S_SELECT_SET, starts.as_ptr(), null(), counts.as_ptr(), null())
            })?;
        }
        Ok([memory, file])
    }
}
