//! C calls for Hermitian matrices: Cholesky factors, samples, functions and eigenvalues.

use std::ffi::{c_char, c_int, c_void};

use hbs::foreign::{block_mut, count};
use hbs::{AnyCholesky, Factoring, Operator};

use crate::call::{cleared, concluding, free, given, guarded, text, warn};
use crate::handles::{deliver, hbs_factorization, hbs_matrix, usable};
use crate::matrix::{multiply, own_diagonal};
use crate::prelude::*;

/// A square root W with W W* = A, or its inverse. It stays valid after the matrix is freed.
pub struct hbs_root {
    root: AnyCholesky,
}

unsafe fn usable_root<'a>(root: *const hbs_root) -> Result<(&'a AnyCholesky, &'a Comm)> {
    // SAFETY: the header's contract.
    let root = &unsafe { given(root, "the root") }?.root;
    let comm = either!(root, root => root.layout().comm());
    comm.check_usable().map(|()| (root, comm))
}

/// W with W W* = A + `shift` I + diag(d), for a Hermitian A. `diagonal` has this process's rows of d, or is null on all
/// processes. If that is not positive definite, the status is `HBS_FAILED` and the message names a shift that is
/// enough. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_cholesky(
    matrix: *const hbs_matrix,
    shift: f64,
    diagonal: *const f64,
    root: *mut *mut hbs_root,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let place = cleared(root);
        let (matrix, comm) = usable(matrix)?;
        let (place, rows) = (comm.agree(place)?, either!(matrix, matrix => matrix.layout().rows()));
        let diagonal = own_diagonal::<f64>(comm, diagonal.cast(), rows as i64)?;
        let root = matrix.cholesky(Factoring { diagonal: diagonal.as_deref(), ..c64::from(shift).into() })?;
        *place = Box::into_raw(Box::new(hbs_root { root }));
        Ok(())
    })
}

/// The W of a positive definite factorization, which shares its factors. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_factorization_root(
    factorization: *const hbs_factorization,
    root: *mut *mut hbs_root,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (place, factorization) = (cleared(root), &given(factorization, "the factorization")?.factorization);
        let place = either!(factorization, own => own.layout().comm().agree(place))?;
        *place = Box::into_raw(Box::new(hbs_root { root: either!(map factorization, own => own.cholesky()?) }));
        Ok(())
    })
}

/// The inverse of W, which shares its factors. See `hbs_warnings` before you rely on it. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_root_inverse(root: *const hbs_root, inverse: *mut *mut hbs_root) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let place = cleared(inverse);
        let (root, comm) = usable_root(root)?;
        let (place, root) = (comm.agree(place)?, either!(map root, root => root.inverse()?));
        warn(&either!(&root, root => root.warnings()));
        *place = Box::into_raw(Box::new(hbs_root { root }));
        Ok(())
    })
}

/// Like `hbs_apply`, with W or its inverse. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_root_apply(
    root: *const hbs_root,
    mode: c_int,
    columns: i64,
    x: *const c_void,
    ldx: i64,
    y: *mut c_void,
    ldy: i64,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe { either!(usable_root(root)?.0, root => multiply(root, mode, columns, (x, ldx), (y, ldy))) })
}

/// Writes this process's rows of Gaussian vectors with the covariance A, or for the inverse of W with the inverse of
/// A. They depend on the seed, and not on the processes. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_sample(root: *const hbs_root, seed: u64, columns: i64, x: *mut c_void, ldx: i64) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (root, comm) = usable_root(root)?;
        let columns = comm.agree(count(columns, "the number of columns"))?;
        either!(root, root => root.sample(seed, comm.agree(block_mut(x, root.layout().rows(), columns, ldx, "the block of samples"))?))
    })
}

/// Like `hbs_matrix_free`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_root_free(root: *mut hbs_root) {
    // SAFETY: the header's contract.
    unsafe { free(root) }
}

/// A new matrix: the function "sqrt", "invsqrt", "log" or "exp" of `scale` A + `shift` I, for a Hermitian A. The status
/// is `HBS_NOT_CONVERGED` if it misses the tolerance, which is relative and in the 2-norm. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_function(
    matrix: *const hbs_matrix,
    name: *const c_char,
    scale: f64,
    shift: f64,
    tolerance: f64,
    result: *mut *mut hbs_matrix,
) -> c_int {
    // SAFETY: the header's contract.
    concluding(|| unsafe {
        let place = cleared(result);
        let (matrix, comm) = usable(matrix)?;
        let (place, name) = (comm.agree(place)?, comm.agree(text(name, "the function's name"))?);
        Ok(deliver(matrix.function(&name.to_string_lossy(), scale, shift, tolerance)?, place))
    })
}

/// The number of eigenvalues of a Hermitian matrix that are below `value`. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_count_below(matrix: *const hbs_matrix, value: f64, number: *mut i64) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (matrix, comm) = usable(matrix)?;
        comm.agree(given(number, "the place for the number"))?;
        number.write(either!(matrix, matrix => matrix.count_below(value))? as i64);
        Ok(())
    })
}

/// The `number` eigenvalues of a Hermitian matrix that are nearest to `near`, in ascending order and on every process.
/// Unless `vectors` is null, it gets this process's rows of their orthonormal eigenvectors. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_eigenpairs(
    matrix: *const hbs_matrix,
    near: f64,
    number: i64,
    values: *mut f64,
    vectors: *mut c_void,
    ld: i64,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (matrix, comm) = usable(matrix)?;
        let number = comm.agree(count(number, "the number of eigenpairs"))?;
        let values =
            comm.agree(block_mut::<f64>(values.cast(), number, 1, number as i64, "the place for the values"))?;
        either!(matrix, matrix => {
            let to = (!vectors.is_null()).then(|| block_mut(vectors, matrix.layout().rows(), number, ld, "the block of vectors"));
            let (to, pairs) = (comm.agree(to.transpose())?, matrix.eigenpairs(near, number)?);
            copy(values, MatRef::from_column_major_slice(&pairs.values, number, 1));
            to.into_iter().for_each(|to| copy(to, pairs.vectors.as_ref()));
        });
        Ok(())
    })
}
