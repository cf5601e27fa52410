//! Reverse communication: the library hands out test vectors, and the caller hands back their products.

use std::ffi::{c_int, c_void};

use hbs::Compression;
use hbs::foreign::{HBS_COMPLEX, MPI_Comm, block, block_mut, count, hbs_operator};
use hbs::operator::AnyOperator;

use crate::call::{cleared, concluding, free, guarded};
use crate::handles::{deliver, hbs_matrix};
use crate::options::{hbs_options, prepare};
use crate::prelude::*;

/// cbindgen:ignore
type AnyCompression = Either<Waiting<f64>, Waiting<c64>>;

/// With the operator that gives its entries.
/// cbindgen:ignore
type Waiting<T> = (Compression<T>, AnyOperator<'static, T>);

/// A compression that is waiting for products.
pub struct hbs_session {
    compression: Option<AnyCompression>,
    /// Whether the operator is complex symmetric. A caller may then multiply `psi` too, in vain.
    fills_psi: bool,
}

/// Begins a compression by reverse communication. Alternate `hbs_session_request` and `hbs_session_supply`
/// until no columns come, then call `hbs_session_finish`. The operator's `entries`, if it has them, are called from
/// within `hbs_session_supply`. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_session_begin(
    comm: MPI_Comm,
    op: *const hbs_operator,
    options: *const hbs_options,
    session: *mut *mut hbs_session,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let place = cleared(session);
        let (op, layout, options) = prepare(comm, (op, options), hbs::Options::from_settings)?;
        let place = layout.comm().agree(place)?;
        require!(
            op.serial == 0,
            "a serial operator needs the callback; reverse communication hands out each process's own rows."
        );
        let compression =
            either!(if op.scalar == HBS_COMPLEX => (Compression::new(&layout, &options)?, op.wrap_entries(&layout)?));
        *place = Box::into_raw(Box::new(hbs_session {
            compression: Some(compression),
            fills_psi: op.scalar == HBS_COMPLEX && options.symmetric && !options.hermitian,
        }));
        Ok(())
    })
}

/// The unfinished compression behind a handle, its processes, and whether it fills `psi` without needing it.
unsafe fn running<'a>(session: *mut hbs_session) -> Result<(&'a mut AnyCompression, Comm, bool)> {
    // SAFETY: the header's contract.
    let session = unsafe { session.as_mut() }.ok_or_else(|| bad_input!("the session is null."))?;
    let compression = session.compression.as_mut().ok_or_else(|| bad_input!("the session is finished."))?;
    let comm = either!(&*compression, (compression, _) => compression.layout().comm().clone());
    comm.check_usable().map(|()| (compression, comm, session.fills_psi))
}

/// Calls `exchange` for each side of the requested batch, with the name and the caller's block for that side.
fn each_side<T: Scalar, P: Copy>(
    compression: &mut Compression<T>,
    blocks: [(P, i64, &str); 2],
    exchange: impl Fn((MatRef<'_, T>, MatMut<'_, T>), (P, i64, &str)) -> Result<()>,
) -> Result<()> {
    let batch = compression.requested().ok_or_else(|| bad_input!("products were supplied without a request."))?;
    let mut sides = [Mode::Forward, Mode::Adjoint].into_iter().zip(blocks);
    sides.try_for_each(|(mode, block)| batch.side(mode).map_or(Ok(()), |side| exchange(side, block)))
}

/// Writes the next test vectors, at most `capacity` of them, to `omega` and `psi`, and their number to
/// `columns`. That is 0 when the compression is complete. For a Hermitian or symmetric operator
/// `psi` is not needed, and may be null. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_session_request(
    session: *mut hbs_session,
    capacity: i64,
    columns: *mut i64,
    omega: *mut c_void,
    ldo: i64,
    psi: *mut c_void,
    ldp: i64,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let columns =
            columns.as_mut().ok_or_else(|| bad_input!("the place for the number of columns is null.")).map(|columns| {
                *columns = 0;
                columns
            });
        let (compression, comm, fills_psi) = running(session)?;
        let (columns, capacity) =
            comm.agree(columns.and_then(|columns| Ok((columns, count(capacity, "the capacity")?))))?;
        either!(compression, (compression, _) => if compression.wanted() > 0 {
            let width = compression.request(capacity)?.width();
            comm.agree(each_side(compression, [(omega, ldo, "omega"), (psi, ldp, "psi")], |(test, _), (data, leading, name)| {
                copy(block_mut(data, test.nrows(), width, leading, name)?, test);
                if fills_psi && !psi.is_null() {
                    copy(block_mut(psi, test.nrows(), width, ldp, "psi")?, test);
                }
                Ok(())
            }))?;
            *columns = width as i64;
        });
        Ok(())
    })
}

/// Takes y = A omega and z = A* psi for the last request. For a Hermitian or symmetric operator `z` is not
/// used. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_session_supply(
    session: *mut hbs_session,
    y: *const c_void,
    ldy: i64,
    z: *const c_void,
    ldz: i64,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let (compression, comm, _) = running(session)?;
        either!(compression, (compression, entries) => {
            comm.agree(each_side(compression, [(y, ldy, "y"), (z, ldz, "z")], |(_, sample), (data, leading, name)| {
                let view = block(data, sample.nrows(), sample.ncols(), leading, name)?;
                copy(sample, view);
                Ok(())
            }))?;
            compression.submit(Some(entries))
        })
    })
}

/// Returns the matrix of a complete session, which must still be freed. Collective.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_session_finish(session: *mut hbs_session, matrix: *mut *mut hbs_matrix) -> c_int {
    // SAFETY: the header's contract.
    concluding(|| unsafe {
        let place = cleared(matrix);
        let (compression, comm, _) = running(session)?;
        let (place, wanted) = (comm.agree(place)?, either!(compression, (compression, _) => compression.wanted()));
        require!(wanted == 0, "the session still wants {wanted} columns.");
        let compression = (*session).compression.take().expect("it is running");
        Ok(deliver(either!(map compression, (compression, _) => compression.finish()?), place))
    })
}

/// Like `hbs_matrix_free`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_session_free(session: *mut hbs_session) {
    // SAFETY: the header's contract.
    unsafe { free(session) }
}
