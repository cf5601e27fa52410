//! C calls that compress: through a callback, or from a sketch.

use std::ffi::{c_char, c_int, c_void};

use hbs::foreign::{HBS_COMPLEX, MPI_Comm, block, count, hbs_operator};
use hbs::{AnyMatrix, Options, Sketch, compress, compress_sketch, compress_sketch_file};

use crate::call::{cleared, concluding, given, text};
use crate::handles::{deliver, hbs_matrix};
use crate::options::{hbs_options, prepare};
use crate::prelude::*;

/// Products that were computed before: column-major blocks with this process's rows. The entries of `omega` and
/// `psi` must be independent random numbers, and for a tolerance of mean 0.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct hbs_sketch {
    /// The columns of each block.
    pub columns: i64,
    /// The leading dimension of each block; 0 if they have no gaps.
    pub ld: i64,
    /// The test vectors of A.
    pub omega: *const c_void,
    /// A omega.
    pub y: *const c_void,
    /// The test vectors of A*. It and `z` are not used if A is Hermitian or symmetric.
    pub psi: *const c_void,
    /// A* psi.
    pub z: *const c_void,
}

impl hbs_sketch {
    unsafe fn blocks<'a, T: Scalar>(&self, rows: usize, options: &Options) -> Result<Sketch<'a, T>> {
        let columns = count(self.columns, "the number of columns")?;
        let leading = if self.ld == 0 { rows as i64 } else { self.ld };
        // SAFETY: the header's contract.
        let block = |data, name| unsafe { block(data, rows, columns, leading, name) };
        let (omega, y) = (block(self.omega, "omega")?, block(self.y, "y")?);
        Ok(match options.hermitian || options.symmetric {
            true => Sketch::forward(omega, y),
            false => Sketch::new(omega, y, block(self.psi, "psi")?, block(self.z, "z")?),
        })
    }
}

/// The operator and the options.
/// cbindgen:ignore
pub(super) type Described = (*const hbs_operator, *const hbs_options);

pub(super) unsafe fn compressing(
    comm: MPI_Comm,
    (op, options): Described,
    matrix: *mut *mut hbs_matrix,
    work: impl FnOnce(&hbs_operator, &Layout, &Options) -> Result<AnyMatrix>,
) -> c_int {
    // SAFETY: the header's contract.
    concluding(|| unsafe {
        let place = cleared(matrix);
        let (op, layout, options) = prepare(comm, (op, options), hbs::Options::from_settings)?;
        let place = layout.comm().agree(place)?;
        Ok(deliver(work(op, &layout, &options)?, place))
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
    unsafe {
        compressing(comm, (op, options), matrix, |op, layout, options| {
            Ok(either!(if op.scalar == HBS_COMPLEX => compress(&op.wrap(layout)?, options)?))
        })
    }
}

/// Like `hbs_compress`, from products in memory. `op` needs no `multiply`. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_compress_sketch(
    comm: MPI_Comm,
    sketch: *const hbs_sketch,
    op: *const hbs_operator,
    options: *const hbs_options,
    matrix: *mut *mut hbs_matrix,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe {
        compressing(comm, (op, options), matrix, |op, layout, options| {
            let (comm, rows) = (layout.comm(), layout.rows());
            let sketch = comm.agree(given(sketch, "the sketch"))?;
            Ok(
                either!(if op.scalar == HBS_COMPLEX => compress_sketch(layout, &comm.agree(sketch.blocks(rows, options))?, options)?),
            )
        })
    }
}

/// Like `hbs_compress_sketch`, from an HDF5 file such as `keep_sketch` writes. `hbs_inspect` tells its size and
/// scalar. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_compress_sketch_file(
    comm: MPI_Comm,
    path: *const c_char,
    op: *const hbs_operator,
    options: *const hbs_options,
    matrix: *mut *mut hbs_matrix,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe {
        compressing(comm, (op, options), matrix, |op, layout, options| {
            let path = layout.comm().agree(text(path, "the path"))?;
            Ok(either!(if op.scalar == HBS_COMPLEX => compress_sketch_file(layout, path, options)?))
        })
    }
}
