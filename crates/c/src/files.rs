//! C calls that save and load.

use std::ffi::{c_char, c_int};

use hbs::foreign::{self, HBS_COMPLEX, MPI_Comm, hbs_operator};
use hbs::{AnyFactorization, AnyMatrix, Report};

use crate::call::{cleared, given, guarded, text};
use crate::handles::{deliver_factorization, hand_over, hbs_factorization, hbs_matrix, usable};
use crate::prelude::*;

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
        either!(&given(factorization, "the factorization")?.factorization, f => {
            f.save(f.matrix().comm().agree(text(path, "the path"))?)
        })
    })
}

/// Loads a matrix or a factorization for the caller's rows. Collective.
unsafe fn load_on<H>(
    comm: MPI_Comm,
    (path, op): (*const c_char, *const hbs_operator),
    place: *mut *mut H,
    load: impl FnOnce(&Layout, &std::ffi::OsStr, &mut *mut H) -> Result<()>,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let place = cleared(place);
        let comm = Comm::from_raw(comm)?.with_threads(0)?;
        let (place, path, op) = comm.agree(
            place.and_then(|place| Ok((place, text(path, "the path")?, given(op, "the description of the rows")?))),
        )?;
        let stored = comm.agree(Report::load(path))?.scalar;
        let (name, fits) = (path.display(), (stored == c64::NAME) == (op.scalar == HBS_COMPLEX));
        comm.agree(ensure!(fits, "{name} holds {stored}, which is not the scalar that was asked for."))?;
        load(&foreign::layout(&comm, op.rows, op.indices)?, path, place)
    })
}

fn load_matrix(layout: &Layout, path: &std::ffi::OsStr, place: &mut *mut hbs_matrix) -> Result<()> {
    hand_over(either!(map AnyMatrix::load(layout.comm(), path)?, matrix => matrix.with_layout(layout)?), place);
    Ok(())
}

fn load_factorization(layout: &Layout, path: &std::ffi::OsStr, place: &mut *mut hbs_factorization) -> Result<()> {
    let stored = AnyFactorization::load(layout.comm(), path)?;
    deliver_factorization(either!(map stored, f => f.with_layout(layout)?), place);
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
    unsafe { load_on(comm, (path, op), matrix, load_matrix) }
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
    unsafe { load_on(comm, (path, op), factorization, load_factorization) }
}

/// The size N and the scalar type of a stored matrix, factorization or sketch.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_inspect(path: *const c_char, size: *mut i64, scalar: *mut c_int) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let path = text(path, "the path")?;
        let report = Report::load(path).or_else(|error| Report::of_sketch(path).map_err(|_| error))?;
        require!(!size.is_null() && !scalar.is_null(), "a place for the result is null.");
        size.write(report.size as i64);
        scalar.write(c_int::from(report.scalar == c64::NAME));
        Ok(())
    })
}

/// Reads the points in a table or an array, or on a mesh. `at` is "vertices", "faces" or "edges"; if it is null or empty, a
/// mesh gives its faces if it has any. It sets their `count` and their `dimension`. If `capacity` is not 0, it also writes
/// them to `points`, each point's coordinates together; that needs room for `count` times `dimension` numbers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_read_points(
    path: *const c_char,
    at: *const c_char,
    count: *mut i64,
    dimension: *mut i64,
    points: *mut f64,
    capacity: i64,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        require!(!count.is_null() && !dimension.is_null(), "a place for the count or the dimension is null.");
        let at = text(at, "").ok().filter(|at| !at.is_empty()).map(|at| at.to_string_lossy().parse()).transpose()?;
        let (found, warning) = hbs::read_points(text(path, "the path")?, at)?;
        let (rows, axes) = found.shape();
        (*count, *dimension) = (rows as i64, axes as i64);
        super::call::warn(warning.as_slice());
        if capacity != 0 {
            let numbers = (rows * axes) as i64;
            require!(capacity >= numbers, "the capacity is {capacity}, and the points have {numbers} numbers.");
            foreign::block_mut::<f64>(points.cast(), axes, rows, axes as i64, "points")?.copy_from(found.transpose());
        }
        Ok(())
    })
}
