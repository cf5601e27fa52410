//! C calls on matrices and factorizations.

use std::ffi::{CString, c_char, c_int, c_void};

use super::describe::{
    self, HBS_COMPLEX, HBS_HERMITIAN, HBS_SYMMETRIC, MPI_Comm, block, block_mut, count, hbs_operator, hbs_options,
};
use super::{cleared, concluding, free, given, guarded, text, unknown_key, with_threads};
use crate::dense::{Block, copy};
use crate::error::require;
use crate::{
    AnyFactorization, AnyMatrix, Comm, Either, Layout, Operator, Options, Report, Result, Scalar, c64, compress, either,
};

/// A compressed matrix.
pub struct hbs_matrix {
    matrix: AnyMatrix,
    report: CString,
}

/// The factorization of a compressed matrix plus a shift. It stays valid after the matrix is freed.
pub struct hbs_factorization(AnyFactorization);

/// Hands the matrix to the caller, and returns the advice if it missed its tolerance.
pub(super) fn deliver(matrix: AnyMatrix, place: &mut *mut hbs_matrix) -> Option<String> {
    let report = either!(&matrix, matrix => matrix.report().clone());
    *place = Box::into_raw(Box::new(hbs_matrix { matrix, report: CString::new(report.to_json()).unwrap_or_default() }));
    report.advice
}

/// Checks the arguments of a compression. Collective.
pub(super) unsafe fn prepare<'a>(
    comm: Result<Comm>,
    op: *const hbs_operator,
    options: *const hbs_options,
) -> Result<(&'a hbs_operator, Layout, Options)> {
    let comm = comm?;
    // SAFETY: the header's contract.
    unsafe {
        let (op, given) =
            comm.agree(given(op, "the operator").and_then(|op| Ok((op, given(options, "the options")?))))?;
        let mut options = comm.agree(given.convert())?;
        let (layout, points) = op.geometry(&with_threads(Ok(comm), given.threads)?)?;
        options.points = points;
        options.hermitian = op.structure == HBS_HERMITIAN;
        options.symmetric = op.structure == HBS_SYMMETRIC;
        Ok((op, layout, options))
    }
}

unsafe fn compress_on(
    comm: impl FnOnce() -> Result<Comm>,
    op: *const hbs_operator,
    options: *const hbs_options,
    matrix: *mut *mut hbs_matrix,
) -> c_int {
    // SAFETY: the header's contract.
    concluding(|| unsafe {
        let place = cleared(matrix);
        let (op, layout, options) = prepare(comm(), op, options)?;
        let place = layout.comm().agree(place)?;
        let matrix = match op.scalar {
            HBS_COMPLEX => Either::Complex(compress(&op.wrap::<c64>(&layout)?, &options)?),
            _ => Either::Real(compress(&op.wrap::<f64>(&layout)?, &options)?),
        };
        Ok(deliver(matrix, place))
    })
}

/// Compresses an operator through its callback. The result takes vectors with the operator's rows.
/// `comm` is duplicated; `MPI_COMM_SELF` also works in a program that never initialises MPI. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_compress(
    comm: MPI_Comm,
    op: *const hbs_operator,
    options: *const hbs_options,
    matrix: *mut *mut hbs_matrix,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe { compress_on(|| Comm::from_raw(comm), op, options, matrix) }
}

/// `hbs_compress` with a Fortran communicator.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_compress_f(
    comm: c_int,
    op: *const hbs_operator,
    options: *const hbs_options,
    matrix: *mut *mut hbs_matrix,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe { compress_on(|| Comm::from_fortran(comm), op, options, matrix) }
}

/// y = A x in the given mode, for the scalars of `operator`. Collective.
unsafe fn multiply<T: Scalar>(
    operator: &dyn Operator<T>,
    mode: c_int,
    columns: i64,
    (x, ldx): (*const c_void, i64),
    (y, ldy): (*mut c_void, i64),
) -> Result<()> {
    let (comm, rows) = (operator.layout().comm(), operator.layout().rows());
    comm.check_usable()?;
    // SAFETY: the header's contract. An input that overlaps the result is copied before that is borrowed.
    let check = || unsafe {
        let columns = count(columns, "the number of columns")?;
        let input = block::<T>(x, rows, columns, ldx, "the input block")?;
        describe::checked::<T>(y, rows, columns, ldy, "the result block")?;
        let end = |start: usize, leading: i64| {
            start.saturating_add((leading.max(0) as usize).saturating_mul(columns * size_of::<T>()))
        };
        let saved = (x.addr() < end(y.addr(), ldy) && y.addr() < end(x.addr(), ldx)).then(|| Block::kept(input));
        Ok((describe::mode(mode)?, input, saved, block_mut::<T>(y, rows, columns, ldy, "the result block")?))
    };
    let (mode, input, saved, output) = comm.agree(check())?;
    require!(
        comm.reduce(Some(mode == crate::Mode::Forward), |a, b| a.filter(|_| a == b)).is_some(),
        "the processes passed different modes."
    );
    operator.multiply(mode, saved.as_ref().map_or(input, Block::view), output)
}

/// y = A x or A* x, for column-major blocks with this process's rows. They may be the same block. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_apply(
    matrix: *const hbs_matrix,
    mode: c_int,
    columns: i64,
    x: *const c_void,
    ldx: i64,
    y: *mut c_void,
    ldy: i64,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        either!(&given(matrix, "the matrix")?.matrix, matrix => multiply(matrix, mode, columns, (x, ldx), (y, ldy)))
    })
}

/// The matrix behind a handle, if its processes can still communicate.
unsafe fn usable<'a>(matrix: *const hbs_matrix) -> Result<(&'a AnyMatrix, &'a Comm)> {
    // SAFETY: the header's contract.
    let matrix = &unsafe { given(matrix, "the matrix") }?.matrix;
    let comm = either!(matrix, matrix => matrix.comm());
    comm.check_usable().map(|()| (matrix, comm))
}

/// Writes this process's rows of the diagonal. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_diagonal(matrix: *const hbs_matrix, diagonal: *mut c_void) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (matrix, comm) = usable(matrix)?;
        either!(matrix, matrix => {
            let values = matrix.diagonal();
            let to = comm.agree(block_mut(diagonal, values.len(), 1, values.len() as i64, "the diagonal"))?;
            copy(to, faer::MatRef::from_column_major_slice(&values, values.len(), 1));
        });
        Ok(())
    })
}

/// A new matrix with the lowest ranks that keep it within `tolerance` of the operator that was compressed. It
/// takes no product. The status is `HBS_NOT_CONVERGED` if `matrix` is not that accurate itself. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_truncate(
    matrix: *const hbs_matrix,
    tolerance: f64,
    truncated: *mut *mut hbs_matrix,
) -> c_int {
    // SAFETY: the header's contract.
    concluding(|| unsafe {
        let place = cleared(truncated);
        let (matrix, comm) = usable(matrix)?;
        let place = comm.agree(place)?;
        Ok(deliver(matrix.truncate(tolerance)?, place))
    })
}

/// Factors A + (`shift_re` + i `shift_im`) I. If A is real and `shift_im` is not 0, the factorization and
/// its vectors are complex. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_factor(
    matrix: *const hbs_matrix,
    shift_re: f64,
    shift_im: f64,
    factorization: *mut *mut hbs_factorization,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let place = cleared(factorization);
        let (matrix, comm) = usable(matrix)?;
        let place = comm.agree(place)?;
        *place = Box::into_raw(Box::new(hbs_factorization(matrix.factor(c64::new(shift_re, shift_im))?)));
        Ok(())
    })
}

/// Solves with the factored matrix or its conjugate transpose. `b` and `x` may be the same block. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_solve(
    factorization: *const hbs_factorization,
    mode: c_int,
    columns: i64,
    b: *const c_void,
    ldb: i64,
    x: *mut c_void,
    ldx: i64,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        either!(&given(factorization, "the factorization")?.0, inverse => multiply(inverse, mode, columns, (b, ldb), (x, ldx)))
    })
}

/// The determinant is (`sign[0]` + i `sign[1]`) exp(`log_abs`).
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_determinant(
    factorization: *const hbs_factorization,
    log_abs: *mut f64,
    sign: *mut f64,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (phase, size) = either!(&given(factorization, "the factorization")?.0, f => (f.log_determinant().0.to_c64(), f.log_determinant().1));
        require!(!log_abs.is_null() && !sign.is_null(), "a place for the determinant is null.");
        log_abs.write(size);
        sign.cast::<[f64; 2]>().write([phase.re, phase.im]);
        Ok(())
    })
}

/// Estimates the 2-norm condition number from below. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_condition(factorization: *const hbs_factorization, condition: *mut f64) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let estimate = either!(&given(factorization, "the factorization")?.0, f => f.matrix().comm().check_usable().and_then(|()| f.condition()))?;
        require!(!condition.is_null(), "the place for the condition number is null.");
        condition.write(estimate);
        Ok(())
    })
}

/// Writes the matrix to one HDF5 file. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_save(matrix: *const hbs_matrix, path: *const c_char) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (matrix, comm) = usable(matrix)?;
        let path = comm.agree(text(path, "the path"))?;
        either!(matrix, matrix => matrix.save(path))
    })
}

/// Writes the factorization, with its matrix, to one HDF5 file. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_save_factorization(factorization: *const hbs_factorization, path: *const c_char) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        either!(&given(factorization, "the factorization")?.0, f => {
            f.matrix().comm().check_usable()?;
            f.save(f.matrix().comm().agree(text(path, "the path"))?)
        })
    })
}

/// Loads a matrix or a factorization for the caller's rows. Collective.
unsafe fn load_on<H>(
    comm: impl FnOnce() -> Result<Comm>,
    (path, op): (*const c_char, *const hbs_operator),
    place: *mut *mut H,
    load: impl FnOnce(&Layout, &std::ffi::OsStr, &mut *mut H) -> Result<()>,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let place = cleared(place);
        let comm = with_threads(comm(), 0)?;
        let (place, path, op) = comm.agree(
            place.and_then(|place| Ok((place, text(path, "the path")?, given(op, "the description of the rows")?))),
        )?;
        let stored = comm.agree(Report::load(path))?.scalar;
        let check = || {
            require!(
                (stored == c64::NAME) == (op.scalar == HBS_COMPLEX),
                "{} holds {stored}, which is not the scalar that was asked for.",
                path.display()
            );
            Ok(())
        };
        comm.agree(check())?;
        load(&describe::layout(&comm, op.rows, op.indices)?, path, place)
    })
}

fn load_matrix(layout: &Layout, path: &std::ffi::OsStr, place: &mut *mut hbs_matrix) -> Result<()> {
    deliver(either!(map AnyMatrix::load(layout.comm(), path)?, matrix => matrix.with_layout(layout)?), place);
    Ok(())
}

fn load_factorization(layout: &Layout, path: &std::ffi::OsStr, place: &mut *mut hbs_factorization) -> Result<()> {
    *place = Box::into_raw(Box::new(hbs_factorization(
        either!(map AnyFactorization::load(layout.comm(), path)?, f => f.with_layout(layout)?),
    )));
    Ok(())
}

/// Reads a stored matrix on any number of processes. Of `op`, only `rows`, `indices` and `scalar` count:
/// they describe the caller's vectors, and must fit the file (see `hbs_inspect`). Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_load(
    comm: MPI_Comm,
    path: *const c_char,
    op: *const hbs_operator,
    matrix: *mut *mut hbs_matrix,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe { load_on(|| Comm::from_raw(comm), (path, op), matrix, load_matrix) }
}

/// `hbs_load` with a Fortran communicator.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_load_f(
    comm: c_int,
    path: *const c_char,
    op: *const hbs_operator,
    matrix: *mut *mut hbs_matrix,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe { load_on(|| Comm::from_fortran(comm), (path, op), matrix, load_matrix) }
}

/// Like `hbs_load`, for a stored factorization. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_load_factorization(
    comm: MPI_Comm,
    path: *const c_char,
    op: *const hbs_operator,
    factorization: *mut *mut hbs_factorization,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe { load_on(|| Comm::from_raw(comm), (path, op), factorization, load_factorization) }
}

/// `hbs_load_factorization` with a Fortran communicator.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_load_factorization_f(
    comm: c_int,
    path: *const c_char,
    op: *const hbs_operator,
    factorization: *mut *mut hbs_factorization,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe { load_on(|| Comm::from_fortran(comm), (path, op), factorization, load_factorization) }
}

/// The size N and the scalar type of a stored matrix or factorization.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_inspect(path: *const c_char, size: *mut i64, scalar: *mut c_int) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let report = Report::load(text(path, "the path")?)?;
        require!(!size.is_null() && !scalar.is_null(), "a place for the result is null.");
        size.write(report.size as i64);
        scalar.write(c_int::from(report.scalar == c64::NAME));
        Ok(())
    })
}

/// The report as JSON, which lives as long as the matrix; null if the matrix is null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_report(matrix: *const hbs_matrix) -> *const c_char {
    // SAFETY: the header's contract.
    unsafe { matrix.as_ref() }.map_or(std::ptr::null(), |matrix| matrix.report.as_ptr())
}

/// One number of the report, by a key such as "max_rank" or "seconds.compress". True is 1.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_report_number(matrix: *const hbs_matrix, key: *const c_char, value: *mut f64) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (report, key) = (&given(matrix, "the matrix")?.report, text(key, "the key")?.to_string_lossy());
        let report: serde_json::Value = serde_json::from_slice(report.as_bytes()).unwrap_or_default();
        let found = key.split('.').fold(&report, |object, part| &object[part]);
        require!(!value.is_null(), "the place for the value is null.");
        value.write(found.as_f64().or(found.as_bool().map(f64::from)).ok_or_else(|| unknown_key(&key))?);
        Ok(())
    })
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
