//! C calls that work from entries.

use std::ffi::{c_char, c_int, c_void};

use hbs::foreign::{HBS_COMPLEX, MPI_Comm, block, hbs_operator};
use hbs::operator::{AnyOperator, Kernel, Radial};
use hbs::{Factoring, Matrix, Options, skeletonize};

use crate::call::{given, text};
use crate::compress::{Described, compressing};
use crate::handles::{hbs_factorization, hbs_matrix};
use crate::matrix::{factoring, own_diagonal};
use crate::options::hbs_options;
use crate::prelude::*;

/// A built-in kernel's name, its parameter, and its weights and diagonal.
/// cbindgen:ignore
type Named = (*const c_char, f64, [*const c_void; 2]);

/// The operator's entries, and its products if it has them. Collective.
unsafe fn wrapped<T: Scalar>(
    op: &hbs_operator,
    layout: &Layout,
) -> Result<(AnyOperator<'static, T>, Option<AnyOperator<'static, T>>)> {
    let verifies = layout.comm().any(op.multiply.is_some());
    // SAFETY: the header's contract.
    unsafe { Ok((op.wrap_entries(layout)?, verifies.then(|| op.wrap(layout)).transpose()?)) }
}

/// Collective.
unsafe fn kernel<T: Scalar>(
    (name, parameter, vectors): Named,
    layout: &Layout,
    options: &Options,
) -> Result<Kernel<T>> {
    // SAFETY: the header's contract.
    let read = || unsafe {
        let name = text(name, "the kernel's name")?.to_string_lossy();
        let (given, is_wave) = ((parameter != 0.0).then_some(parameter), name.trim().eq_ignore_ascii_case("helmholtz"));
        let radial = Radial::named(&name, given.filter(|_| !is_wave).as_slice(), None, given.filter(|_| is_wave))?;
        let vector = |data: *const c_void| {
            let values = (!data.is_null())
                .then(|| block::<T>(data, layout.rows(), 1, layout.rows() as i64, "a vector of the kernel"));
            Ok(values.transpose()?.map(|values| values.col(0).iter().copied().collect::<Vec<T>>()))
        };
        let points = options.points.as_ref().ok_or_else(|| bad_input!("a kernel needs the operator's points."))?;
        Ok((radial, points, vector(vectors[0])?, vector(vectors[1])?))
    };
    let (radial, points, weights, diagonal) = layout.comm().agree(read())?;
    Kernel::new(layout, radial, points.as_ref(), weights.as_deref(), diagonal.as_deref())
}

unsafe fn from_entries(
    comm: MPI_Comm,
    named: Option<Named>,
    described: Described,
    matrix: *mut *mut hbs_matrix,
) -> c_int {
    unsafe fn of<T: Scalar>(
        named: Option<Named>,
        op: &hbs_operator,
        layout: &Layout,
        options: &Options,
    ) -> Result<Matrix<T>> {
        // SAFETY: the header's contract.
        let ((entries, operator), kernel) =
            unsafe { (wrapped::<T>(op, layout)?, named.map(|named| kernel(named, layout, options)).transpose()?) };
        skeletonize(kernel.as_ref().map_or(&*entries, |kernel| kernel), operator.as_deref(), options)
    }
    // SAFETY: the header's contract.
    unsafe {
        compressing(comm, described, matrix, |op, layout, options| {
            Ok(either!(if op.scalar == HBS_COMPLEX => of(named, op, layout, options)?))
        })
    }
}

/// Makes a matrix, or with `strong` a strong factorization, from the operator's `entries` alone. Its unknowns lie at its
/// points, or else in the order of a line. If it has a `multiply` or a `kernel`, forward products verify the error. Otherwise all
/// entries do if they are few, and else some of them give an estimate; the report's "verified" is then 0. The rest is as in
/// `hbs_compress`. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_skeletonize(
    comm: MPI_Comm,
    op: *const hbs_operator,
    options: *const hbs_options,
    matrix: *mut *mut hbs_matrix,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe { from_entries(comm, None, (op, options), matrix) }
}

/// Like `hbs_skeletonize`, with the entries of a built-in kernel on the operator's points. `parameter` is its length
/// or its wavenumber, or else 0; `hbs_kernel_create` makes any other kernel.
/// The `weights` of its columns and a `diagonal` to add have this process's rows and the operator's scalar, or are null.
/// A solve with "laplace" or "helmholtz" needs a diagonal, if only of zeros, or a shift. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_skeletonize_kernel(
    comm: MPI_Comm,
    name: *const c_char,
    parameter: f64,
    weights: *const c_void,
    diagonal: *const c_void,
    op: *const hbs_operator,
    options: *const hbs_options,
    matrix: *mut *mut hbs_matrix,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe { from_entries(comm, Some((name, parameter, [weights, diagonal])), (op, options), matrix) }
}

/// Like `hbs_factor`, with what `op` gives. Its `diagonal` is added as well as the shift; the factorization is complex if an
/// entry of that is. A strong factorization from entries takes another shift only here, by reading the `entries` again. They
/// must be the same as before. Its points are not used. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_factor_from(
    matrix: *const hbs_matrix,
    op: *const hbs_operator,
    shift_re: f64,
    shift_im: f64,
    factorization: *mut *mut hbs_factorization,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe {
        factoring(matrix, factorization, |matrix, comm| {
            let op = comm.agree(given(op, "the operator"))?;
            let (layout, _) = hbs_operator { points: std::ptr::null(), dimension: 0, ..*op }.geometry(comm, [1, 0])?;
            let (source, diagonal) = match op.scalar {
                HBS_COMPLEX => {
                    (Either::Complex(wrapped(op, &layout)?), own_diagonal::<c64>(comm, op.diagonal, op.rows)?)
                }
                _ => (Either::Real(wrapped(op, &layout)?), own_diagonal::<f64>(comm, op.diagonal, op.rows)?),
            };
            let source = either!(map source.as_ref(), (entries, operator) => (&**entries, operator.as_deref()));
            let (entries, diagonal) = (op.has_entries().then_some(source), diagonal.as_deref());
            matrix.factor(Factoring { entries, diagonal, ..c64::new(shift_re, shift_im).into() })
        })
    }
}
