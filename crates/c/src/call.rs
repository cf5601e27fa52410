//! What every C call shares: its status, its message, its warnings, and the checks of its arguments.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int};

use hbs::foreign::as_guest;
use hbs::{Report, Warning, WarningKind};

use crate::prelude::*;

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
    /// The message and the kind of each.
    static WARNINGS: RefCell<Vec<[CString; 2]>> = RefCell::default();
}

pub(super) fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', " ")).unwrap_or_default()
}

/// An option as `hbs_set_option` takes it.
fn in_quotes(name: &str, value: Option<&str>) -> String {
    value.map_or(format!("\"{name}\""), |value| format!("\"{name}\" = \"{value}\""))
}

/// Makes the report's warnings those of the current call, and returns the advice if a tolerance was missed.
pub(super) fn conclusion(report: &Report) -> Option<String> {
    warn(&report.warnings);
    let failure = report.warnings.iter().find(|warning| warning.kind == WarningKind::NotConverged);
    failure.map(|warning| warning.spelled(in_quotes))
}

/// Makes these the warnings of the current call.
pub(super) fn warn(warnings: &[Warning]) {
    let kind = |warning: &Warning| c_string(serde_json::json!(warning.kind).as_str().unwrap_or_default());
    WARNINGS.set(warnings.iter().map(|warning| [c_string(&warning.spelled(in_quotes)), kind(warning)]).collect());
}

fn warning(index: c_int, part: usize) -> *const c_char {
    let find = |warnings: &Vec<[CString; 2]>| Some(warnings.get(usize::try_from(index).ok()?)?[part].as_ptr());
    WARNINGS.with_borrow(find).unwrap_or(std::ptr::null())
}

/// The number of warnings of the last call on this thread. Compressing, truncating, factoring and loading a
/// factorization can give some, and still succeed. Show them to the user: one says that a solution has no correct digit.
#[unsafe(no_mangle)]
pub extern "C" fn hbs_warnings() -> c_int {
    WARNINGS.with_borrow(Vec::len) as c_int
}

/// The message of one of them, counted from 0; null if there is no such. It lives until the next call that has a status.
#[unsafe(no_mangle)]
pub extern "C" fn hbs_warning(index: c_int) -> *const c_char {
    warning(index, 0)
}

/// Likewise its kind, as the report names it: "no_correct_digit", for one.
#[unsafe(no_mangle)]
pub extern "C" fn hbs_warning_kind(index: c_int) -> *const c_char {
    warning(index, 1)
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

/// For `hbs.f90`: the `MPI_Comm` of a Fortran communicator, as an integer that is passed in its place.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_communicator(handle: c_int) -> isize {
    // SAFETY: the header's contract.
    unsafe { Comm::raw_of_fortran(handle) }.0 as isize
}

/// Runs a call, which may end with advice on a missed tolerance, and turns its outcome into a status.
pub(super) fn concluding(call: impl FnOnce() -> Result<Option<String>>) -> c_int {
    status_of(Box::new(call))
}

/// It is compiled once for all calls.
#[inline(never)]
fn status_of(call: Box<dyn FnOnce() -> Result<Option<String>> + '_>) -> c_int {
    warn(&[]);
    let (status, message) = match as_guest(|| catch_quietly(call)) {
        Ok(Ok(None)) => (HBS_OK, String::new()),
        Ok(Ok(Some(advice))) => (HBS_NOT_CONVERGED, advice),
        Ok(Err(error)) => (if error.status() == 2 { HBS_BAD_INPUT } else { HBS_FAILED }, error.spelled(in_quotes)),
        Err(panic) => (HBS_FAILED, format!("internal error: {panic}")),
    };
    MESSAGE.set(c_string(&message));
    status
}

pub(super) fn guarded(call: impl FnOnce() -> Result<()>) -> c_int {
    concluding(|| call().map(|()| None))
}

/// # Safety
/// `pointer` is null or points to a live `P`.
pub(super) unsafe fn given<'a, P>(pointer: *const P, name: &str) -> Result<&'a P> {
    // SAFETY: as the caller promises.
    unsafe { pointer.as_ref() }.ok_or_else(|| bad_input!("{name} is null."))
}

/// Sets a place for a new handle to null, so that the caller may free it whatever happens.
///
/// # Safety
/// `place` is null or writable.
pub(super) unsafe fn cleared<'a, P>(place: *mut *mut P) -> Result<&'a mut *mut P> {
    require!(!place.is_null(), "the place for the result is null.");
    // SAFETY: as the caller promises.
    unsafe {
        place.write(std::ptr::null_mut());
        Ok(&mut *place)
    }
}

/// # Safety
/// `pointer` is null or a C string.
pub(super) unsafe fn text<'a>(pointer: *const c_char, name: &str) -> Result<&'a std::ffi::OsStr> {
    // SAFETY: as the caller promises.
    Ok(std::os::unix::ffi::OsStrExt::from_bytes(unsafe { CStr::from_ptr(given(pointer, name)?) }.to_bytes()))
}

/// Frees a handle of ours, if it is not null.
///
/// # Safety
/// `handle` came from `Box::into_raw`, and is not used again.
pub(super) unsafe fn free<P>(handle: *mut P) {
    if !handle.is_null() {
        // SAFETY: as the caller promises. A panic while freeing has nobody to tell.
        let _ = catch_quietly(|| drop(unsafe { Box::from_raw(handle) }));
    }
}
