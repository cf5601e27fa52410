//! C calls that compute with matrices and factorizations.

use std::ffi::{c_int, c_void};

use hbs::foreign::{self, block, block_mut, count, index_list};
use hbs::{AnyFactorization, AnyMatrix, Operator};

use crate::call::{cleared, concluding, given, guarded};
use crate::handles::{deliver, deliver_factorization, hbs_factorization, hbs_matrix, usable};
use crate::prelude::*;

/// The caller's input and result, each with its leading dimension.
/// cbindgen:ignore
pub(super) type Blocks = ((*const c_void, i64), (*mut c_void, i64));

/// Does `work` in the given mode on the caller's blocks, which have these layouts. Collective.
pub(super) unsafe fn on_blocks<T: Scalar, R>(
    [from, to]: [&Layout; 2],
    (mode, columns): (c_int, i64),
    ((x, ldx), (y, ldy)): Blocks,
    work: impl FnOnce(Mode, MatRef<'_, T>, MatMut<'_, T>) -> Result<R>,
) -> Result<R> {
    let (comm, rows) = (to.comm(), to.rows());
    // SAFETY: the header's contract. An input that overlaps the result is copied before that is borrowed.
    let check = || unsafe {
        let columns = count(columns, "the number of columns")?;
        let input = block::<T>(x, from.rows(), columns, ldx, "the input block")?;
        foreign::checked::<T>(y, rows, columns, ldy, "the result block")?;
        let end = |start: usize, leading: i64| {
            start.saturating_add((leading.max(0) as usize).saturating_mul(columns * size_of::<T>()))
        };
        let saved = (x.addr() < end(y.addr(), ldy) && y.addr() < end(x.addr(), ldx)).then(|| Block::kept(input));
        Ok((foreign::mode(mode)?, input, saved, block_mut::<T>(y, rows, columns, ldy, "the result block")?))
    };
    let (own, same) = (check(), |a, b| ensure!(a == b, "the processes passed different modes.").map(|()| a));
    comm.try_reduce(own.as_ref().map(|own| own.0 == Mode::Forward).map_err(Clone::clone), same)?;
    let (mode, input, saved, output) = own?;
    work(mode, saved.as_ref().map_or(input, Block::view), output)
}

/// y = A x in the given mode, for the scalars of `operator`. Collective.
pub(super) unsafe fn multiply<T: Scalar>(
    operator: &dyn Operator<T>,
    mode: c_int,
    columns: i64,
    x: (*const c_void, i64),
    y: (*mut c_void, i64),
) -> Result<()> {
    // SAFETY: the header's contract.
    unsafe { on_blocks([operator.layout(); 2], (mode, columns), (x, y), |mode, x, y| operator.multiply(mode, x, y)) }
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

/// Writes this process's rows of the diagonal. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_diagonal(matrix: *const hbs_matrix, diagonal: *mut c_void) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (matrix, comm) = usable(matrix)?;
        either!(matrix, matrix => {
            let values = matrix.diagonal()?;
            let to = comm.agree(block_mut(diagonal, values.len(), 1, values.len() as i64, "the diagonal"))?;
            copy(to, MatRef::from_column_major_slice(&values, values.len(), 1));
        });
        Ok(())
    })
}

/// The sum of the whole diagonal is `trace[0]` + i `trace[1]`. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_trace(matrix: *const hbs_matrix, trace: *mut f64) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (matrix, comm) = usable(matrix)?;
        let mut to = comm.agree(block_mut::<c64>(trace.cast(), 1, 1, 1, "the place for the trace"))?;
        to[(0, 0)] = either!(matrix, matrix => matrix.trace()?.to_c64());
        Ok(())
    })
}

/// Writes the block of `row_count` x `col_count` entries with these global indices, which count from 0, may repeat
/// and come in any order. All processes pass the same indices, and each gets the whole block. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_entries(
    matrix: *const hbs_matrix,
    row_count: i64,
    rows: *const i64,
    col_count: i64,
    cols: *const i64,
    entries: *mut c_void,
    ld: i64,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (matrix, comm) = usable(matrix)?;
        let list = |length, indices, name| {
            count(length, "a number of indices").and_then(|length| index_list(indices, length, name))
        };
        let (rows, cols) = (comm.agree(list(row_count, rows, "rows"))?, comm.agree(list(col_count, cols, "cols"))?);
        either!(matrix, matrix => {
            let to = comm.agree(block_mut(entries, rows.len(), cols.len(), ld, "the block of entries"))?;
            copy(to, matrix.entries_everywhere(&rows, &cols)?.as_ref());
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
/// its vectors are complex. Its report has the errors of its answers. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_factor(
    matrix: *const hbs_matrix,
    shift_re: f64,
    shift_im: f64,
    factorization: *mut *mut hbs_factorization,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe { factoring(matrix, factorization, |matrix, _| matrix.factor(c64::new(shift_re, shift_im).into())) }
}

/// So many rows of a diagonal that is to be added, if any process gives one. Collective.
pub(super) unsafe fn own_diagonal<T: Scalar>(comm: &Comm, data: *const c_void, rows: i64) -> Result<Option<Vec<c64>>> {
    // SAFETY: the header's contract.
    let read = || unsafe { block::<T>(data, count(rows, "the number of rows")?, 1, rows, "the diagonal") };
    let diagonal = comm.any(!data.is_null()).then(|| comm.agree(read())).transpose()?;
    Ok(diagonal.map(|diagonal| diagonal.col(0).iter().map(|x| x.to_c64()).collect()))
}

/// Factors the matrix as `work` says, and hands the result to the caller. Collective.
pub(super) unsafe fn factoring(
    matrix: *const hbs_matrix,
    factorization: *mut *mut hbs_factorization,
    work: impl FnOnce(&AnyMatrix, &Comm) -> Result<AnyFactorization>,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (place, (matrix, comm)) = (cleared(factorization), usable(matrix)?);
        let place = comm.agree(place)?;
        work(matrix, comm).map(|factored| deliver_factorization(factored, place))
    })
}

/// The inverse of the factored matrix as a new matrix, whose diagonal, entries and trace can then be read. It is exact
/// for a positive definite matrix. Any other is compressed from solves, to `tolerance` or with 0 nearly to rounding.
/// The status is `HBS_NOT_CONVERGED` if that was missed. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_invert(
    factorization: *const hbs_factorization,
    tolerance: f64,
    inverse: *mut *mut hbs_matrix,
) -> c_int {
    // SAFETY: the header's contract.
    concluding(|| unsafe {
        let place = cleared(inverse);
        let factorization = &given(factorization, "the factorization")?.factorization;
        let comm = either!(factorization, f => f.matrix().comm());
        comm.check_usable()?;
        let place = comm.agree(place)?;
        Ok(deliver(factorization.to_matrix((tolerance != 0.0).then_some(tolerance))?, place))
    })
}

/// Solves with the factored matrix or its conjugate transpose. `b` and `x` may be the same block. The status is `HBS_FAILED`
/// if the report's "solution_error" leaves no correct digit, unless the factorization is from `hbs_precondition`. Collective.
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
        either!(&given(factorization, "the factorization")?.factorization, inverse => {
            on_blocks([inverse.layout(); 2], (mode, columns), ((b, ldb), (x, ldx)), |mode, b, x| inverse.solve_in(mode, b, x))
        })
    })
}

/// The determinant is (`sign[0]` + i `sign[1]`) exp(`log_abs`). The status is `HBS_FAILED` if the report's
/// "log_det_error" is above 1.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_determinant(
    factorization: *const hbs_factorization,
    log_abs: *mut f64,
    sign: *mut f64,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (phase, size) = either!(&given(factorization, "the factorization")?.factorization, f => f.log_determinant().map(|(sign, log)| (sign.to_c64(), log)))?;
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
        let estimate = either!(&given(factorization, "the factorization")?.factorization, f => f.condition())?;
        require!(!condition.is_null(), "the place for the condition number is null.");
        condition.write(estimate);
        Ok(())
    })
}
