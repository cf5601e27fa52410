//! The C interface. `include/hbs.h` is generated from this module by cbindgen.

#![allow(non_camel_case_types, clippy::missing_safety_doc)]

mod describe;
mod matrix;
mod plugin;
mod session;

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int};

pub(crate) use plugin::Plugin;

use crate::error::{bad_input, catch_quietly, require};
use crate::{Comm, Error, Result};

/// Success.
pub const HBS_OK: c_int = 0;
/// Failed while running: a file, the operator, a singular matrix.
pub const HBS_FAILED: c_int = 1;
/// A bad argument or bad input, or too little memory.
pub const HBS_BAD_INPUT: c_int = 2;
/// The tolerance was not met. The best matrix is returned all the same, and must be freed.
pub const HBS_NOT_CONVERGED: c_int = 3;

thread_local! {
    static MESSAGE: RefCell<CString> = RefCell::default();
}

/// The message of the last call on this thread; empty after a success. It lives until the next call.
#[unsafe(no_mangle)]
pub extern "C" fn hbs_message() -> *const c_char {
    MESSAGE.with_borrow(|message| message.as_ptr())
}

/// The version of the library, such as "0.1.0".
#[unsafe(no_mangle)]
pub extern "C" fn hbs_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// Runs a call, which may end with advice on a missed tolerance, and turns its outcome into a status.
fn concluding(call: impl FnOnce() -> Result<Option<String>>) -> c_int {
    let (status, message) = match catch_quietly(call) {
        Ok(Ok(None)) => (HBS_OK, String::new()),
        Ok(Ok(Some(advice))) => (HBS_NOT_CONVERGED, advice),
        Ok(Err(error)) => (if error.status() == 2 { HBS_BAD_INPUT } else { HBS_FAILED }, error.to_string()),
        Err(panic) => (HBS_FAILED, format!("internal error: {panic}")),
    };
    MESSAGE.set(CString::new(message.replace('\0', " ")).unwrap_or_default());
    status
}

fn guarded(call: impl FnOnce() -> Result<()>) -> c_int {
    concluding(|| call().map(|()| None))
}

/// # Safety
/// `pointer` is null or points to a live `P`.
unsafe fn given<'a, P>(pointer: *const P, name: &str) -> Result<&'a P> {
    // SAFETY: as the caller promises.
    unsafe { pointer.as_ref() }.ok_or_else(|| bad_input!("{name} is null."))
}

/// Sets a place for a new handle to null, so that the caller may free it whatever happens.
///
/// # Safety
/// `place` is null or writable.
unsafe fn cleared<'a, P>(place: *mut *mut P) -> Result<&'a mut *mut P> {
    require!(!place.is_null(), "the place for the result is null.");
    // SAFETY: as the caller promises.
    unsafe {
        place.write(std::ptr::null_mut());
        Ok(&mut *place)
    }
}

/// # Safety
/// `pointer` is null or a C string.
unsafe fn text<'a>(pointer: *const c_char, name: &str) -> Result<&'a std::ffi::OsStr> {
    // SAFETY: as the caller promises.
    Ok(std::os::unix::ffi::OsStrExt::from_bytes(unsafe { CStr::from_ptr(given(pointer, name)?) }.to_bytes()))
}

/// Frees a handle of ours, if it is not null.
///
/// # Safety
/// `handle` came from `Box::into_raw`, and is not used again.
unsafe fn free<P>(handle: *mut P) {
    if !handle.is_null() {
        // SAFETY: as the caller promises. A panic while freeing has nobody to tell.
        let _ = catch_quietly(|| drop(unsafe { Box::from_raw(handle) }));
    }
}

fn with_threads(comm: Result<Comm>, threads: i64) -> Result<Comm> {
    let comm = comm?;
    let threads = comm.agree(describe::count(threads, "the number of threads"))?;
    comm.with_threads(threads)
}

fn unknown_key(key: &str) -> Error {
    bad_input!("the report has no number \"{key}\".")
}
