//! The handles of matrices and factorizations, and their reports.

use std::ffi::{CString, c_char, c_int};

use hbs::{AnyFactorization, AnyMatrix};

use crate::call::{c_string, conclusion, free, given, guarded, text, warn};
use crate::prelude::*;

/// A compressed matrix.
pub struct hbs_matrix {
    pub(super) matrix: AnyMatrix,
    report: CString,
}

/// The factorization of a compressed matrix plus a shift. It stays valid after the matrix is freed.
pub struct hbs_factorization {
    pub(super) factorization: AnyFactorization,
    report: CString,
}

pub(super) fn hand_over(matrix: AnyMatrix, place: &mut *mut hbs_matrix) {
    let report = c_string(&either!(&matrix, matrix => matrix.report().to_json()));
    *place = Box::into_raw(Box::new(hbs_matrix { matrix, report }));
}

/// Hands a new matrix to the caller with its warnings, and returns the advice if it missed its tolerance.
pub(super) fn deliver(matrix: AnyMatrix, place: &mut *mut hbs_matrix) -> Option<String> {
    let advice = conclusion(either!(&matrix, matrix => matrix.report()));
    hand_over(matrix, place);
    advice
}

pub(super) fn deliver_factorization(factorization: AnyFactorization, place: &mut *mut hbs_factorization) {
    warn(&either!(&factorization, f => f.warnings()));
    let report = c_string(&either!(&factorization, f => f.report().to_json()));
    *place = Box::into_raw(Box::new(hbs_factorization { factorization, report }));
}

/// The matrix behind a handle, if its processes can still communicate.
pub(super) unsafe fn usable<'a>(matrix: *const hbs_matrix) -> Result<(&'a AnyMatrix, &'a Comm)> {
    // SAFETY: the header's contract.
    let matrix = &unsafe { given(matrix, "the matrix") }?.matrix;
    let comm = either!(matrix, matrix => matrix.comm());
    comm.check_usable().map(|()| (matrix, comm))
}

/// The report as JSON, which lives as long as the matrix; null if the matrix is null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_report(matrix: *const hbs_matrix) -> *const c_char {
    // SAFETY: the header's contract.
    unsafe { matrix.as_ref() }.map_or(std::ptr::null(), |matrix| matrix.report.as_ptr())
}

/// Like `hbs_report`, with the shift, the determinant and the warnings of the factorization.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_factorization_report(factorization: *const hbs_factorization) -> *const c_char {
    // SAFETY: the header's contract.
    unsafe { factorization.as_ref() }.map_or(std::ptr::null(), |factorization| factorization.report.as_ptr())
}

/// One number of the report, by a key such as "max_rank" or "seconds.compress". True is 1.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_report_number(matrix: *const hbs_matrix, key: *const c_char, value: *mut f64) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe { report_number(&given(matrix, "the matrix")?.report, key, value) })
}

pub(super) unsafe fn report_number(report: &CString, key: *const c_char, value: *mut f64) -> Result<()> {
    // SAFETY: the header's contract.
    let (key, place) = unsafe { (text(key, "the key")?.to_string_lossy(), value.as_mut()) };
    let report: serde_json::Value = serde_json::from_slice(report.as_bytes()).unwrap_or_default();
    let found = key.split('.').fold(&report, |object, part| &object[part]);
    let (place, number) = (
        place.ok_or_else(|| bad_input!("the place for the value is null."))?,
        found.as_f64().or(found.as_bool().map(f64::from)),
    );
    *place = number.ok_or_else(|| bad_input!("the report has no number \"{key}\"."))?;
    Ok(())
}

/// Frees a matrix, or nothing if it is null. Collective before MPI_Finalize, and harmless after it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_matrix_free(matrix: *mut hbs_matrix) {
    // SAFETY: the header's contract.
    unsafe { free(matrix) }
}

/// Like `hbs_matrix_free`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_factorization_free(factorization: *mut hbs_factorization) {
    // SAFETY: the header's contract.
    unsafe { free(factorization) }
}
