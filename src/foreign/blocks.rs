//! Counts, blocks and rows as a C caller passes them, checked.

use std::ffi::c_void;

use crate::prelude::*;

/// A count from C, which must not be negative.
pub fn count(value: i64, name: &str) -> Result<usize> {
    let count = usize::try_from(value).ok().filter(|&value| value <= MAX_SIZE);
    count.ok_or_else(|| bad_input!("{name} is {value}, which is out of range."))
}

/// Checks a column-major block of the caller's. An empty one may be null.
pub fn checked<T>(data: *const c_void, rows: usize, columns: usize, leading: i64, name: &str) -> Result<*mut T> {
    if rows == 0 || columns == 0 {
        return Ok(std::ptr::NonNull::dangling().as_ptr());
    }
    require!(!data.is_null(), "{name} is null.");
    require!(data.cast::<T>().is_aligned(), "{name} is not aligned for its scalars.");
    require!(leading >= rows as i64, "the leading dimension of {name} is {leading}, less than its {rows} rows.");
    require!((leading as u128) * (columns as u128) < 1 << 56, "{name} is impossibly large.");
    Ok(data.cast_mut().cast())
}

/// # Safety
/// `data` is null or holds the block.
pub unsafe fn block<'a, T>(
    data: *const c_void,
    rows: usize,
    columns: usize,
    leading: i64,
    name: &str,
) -> Result<MatRef<'a, T>> {
    // SAFETY: the caller vouches for what was not checked.
    Ok(unsafe {
        let stride = if rows == 0 { 0 } else { leading as isize };
        MatRef::from_raw_parts(checked(data, rows, columns, leading, name)?, rows, columns, 1, stride)
    })
}

/// # Safety
/// `data` is null or holds the block, and nothing else refers to it.
pub unsafe fn block_mut<'a, T>(
    data: *mut c_void,
    rows: usize,
    columns: usize,
    leading: i64,
    name: &str,
) -> Result<MatMut<'a, T>> {
    // SAFETY: the caller vouches for what was not checked.
    Ok(unsafe {
        let stride = if rows == 0 { 0 } else { leading as isize };
        MatMut::from_raw_parts_mut(checked(data, rows, columns, leading, name)?, rows, columns, 1, stride)
    })
}

/// The caller's distribution. Collective.
///
/// # Safety
/// `indices` is null or holds `rows` numbers.
pub unsafe fn layout(comm: &Comm, rows: i64, indices: *const i64) -> Result<Layout> {
    let rows = comm.agree(count(rows, "the number of rows"))?;
    if !comm.any(!indices.is_null()) {
        return Ok(Layout::contiguous(comm, rows));
    }
    // SAFETY: as the caller promises.
    Layout::indexed(comm, &comm.agree(unsafe { index_list(indices, rows, "indices (which another process gives)") })?)
}

/// # Safety
/// `indices` is null or holds `length` numbers.
pub unsafe fn index_list(indices: *const i64, length: usize, name: &str) -> Result<Vec<usize>> {
    // SAFETY: as the caller promises.
    let given = unsafe { block::<i64>(indices.cast(), length, 1, length as i64, name) }?;
    given.col(0).iter().map(|&index| count(index, "an index")).collect()
}
