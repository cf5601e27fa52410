//! The options of a compression and of an iteration, as C gives them.

use std::ffi::{c_char, c_int, c_void};
use std::path::PathBuf;
use std::sync::Arc;

use hbs::Meter;
use hbs::foreign::{HBS_FORWARD_ONLY, MPI_Comm, count, hbs_operator};
use hbs::options::*;

use crate::call::{given, guarded, text};
use crate::named;
use crate::prelude::*;

/// How to compress. Zero it, then set `tolerance` or `rank`. `hbs_set_option` sets all other options.
#[repr(C)]
pub struct hbs_options {
    /// The relative error in the 2-norm to stay below.
    pub tolerance: f64,
    /// The rank of every node, instead of a tolerance.
    pub rank: i64,
    /// If not null, an HDF5 file in which the products are saved as they come, `batch` columns at a time. After a
    /// failure or a kill, the same call goes on from there, on any number of processes.
    pub keep_sketch: *const c_char,
    /// Not 0 to show the progress on the standard error of process 0.
    pub progress: i64,
    /// Not 0 for the strong factorization, which serves surfaces. It needs points, and is meant for `hbs_iterate`.
    pub strong: i64,
    /// The threads of each process; 0 means its share of the host's cores.
    pub threads: i64,
    /// Belongs to `hbs_set_option`.
    pub named: [c_char; 4608],
}

/// Hears a step's number, from 1, and the largest relative residual after it. Any result but 0 ends the solve as a failure.
pub type hbs_monitor = Option<unsafe extern "C" fn(context: *mut c_void, step: i64, residual: f64) -> c_int>;

/// What `hbs_iterate` may be given. Zero it, then set what applies. Blocks are column-major, with the rows and the scalar of
/// the right-hand side; a leading dimension of 0 means that they have no gaps.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct hbs_extras {
    /// If not null, a first guess for each right-hand side. It may be the block `x`.
    pub guess: *const c_void,
    /// Its leading dimension.
    pub ldg: i64,
    /// Columns that span the null space of the matrix, or in an adjoint solve that of the adjoint. `x` is orthogonal to them.
    pub nullspace: *const c_void,
    /// Their number; 0 if there are none.
    pub nullity: i64,
    /// Their leading dimension.
    pub ldn: i64,
    /// If not null, it is called after each step.
    pub monitor: hbs_monitor,
    /// Passed to `monitor`.
    pub context: *mut c_void,
    /// Set by the call: the largest relative residual after each step, as far as there is room.
    pub residuals: *mut f64,
    /// The room in `residuals`.
    pub capacity: i64,
}

/// When `hbs_iterate` ends, and how it has fared. Zero it, then set what applies.
#[repr(C)]
pub struct hbs_iteration {
    /// The relative residual to reach; 0 means 1e-10.
    pub rtol: f64,
    /// Set by the call: the most steps that a right-hand side took.
    pub iterations: i64,
    /// Set by the call: the largest norm of A x - b, over that of b.
    pub true_residual: f64,
    /// Set by the call: 1 if the factorization's shift or diagonal was added to the operator, and else 0.
    pub shift_added: i64,
    /// If not null, a guess, a null space, or a way to follow the steps.
    pub extras: *const hbs_extras,
    /// Belongs to `hbs_set_iteration_option`.
    pub named: [c_char; 256],
}

/// Sets any option of the program's `compress` by its name without the dashes, as "max-columns" to "4096" or "check" to
/// "yes". Also "threads" and "progress". "points" names a file, which takes the place of the operator's points.
/// The structure can still be copied,
/// and needs no freeing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_set_option(options: *mut hbs_options, name: *const c_char, value: *const c_char) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let options = options.as_mut().ok_or_else(|| bad_input!("the options are null."))?;
        named::set(COMPRESSION, &mut options.named, [name, value])
    })
}

/// Like `hbs_set_option`, for those of an iteration, as "add-shift" to "no".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_set_iteration_option(
    iteration: *mut hbs_iteration,
    name: *const c_char,
    value: *const c_char,
) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let iteration = iteration.as_mut().ok_or_else(|| bad_input!("the iteration is null."))?;
        named::set(ITERATION, &mut iteration.named, [name, value])
    })
}

impl hbs_options {
    unsafe fn settings(&self) -> Result<Settings> {
        let mut settings = Settings::default();
        (self.tolerance != 0.0).then(|| settings.set(TOL, Value::Real(self.tolerance)));
        (count(self.rank, "the rank")? > 0).then(|| settings.set(RANK, Value::Count(self.rank as u64)));
        (count(self.threads, "the threads")? > 0).then(|| settings.set(THREADS, Value::Count(self.threads as u64)));
        for (name, field) in [(STRONG, self.strong), (PROGRESS, self.progress)] {
            (field != 0).then(|| settings.set(name, Value::Bool(true)));
        }
        // SAFETY: the header's contract.
        if let Ok(path) = unsafe { text(self.keep_sketch, "keep_sketch") } {
            settings.set(KEEP_SKETCH, Value::Path(path.into()));
        }
        named::joined(COMPRESSION, settings, &self.named)
    }
}

impl hbs_iteration {
    pub(super) fn settings(&self) -> Result<Settings> {
        let mut settings = Settings::default();
        (self.rtol != 0.0).then(|| settings.set(RTOL, Value::Real(self.rtol)));
        named::joined(ITERATION, settings, &self.named)
    }
}

/// Checks the arguments of a compression, whose options `read` takes from their values. Collective.
pub(super) unsafe fn prepare<'a>(
    comm: MPI_Comm,
    (op, options): (*const hbs_operator, *const hbs_options),
    read: fn(&Settings) -> Result<Options>,
) -> Result<(&'a hbs_operator, Layout, Options)> {
    // SAFETY: the header's contract.
    unsafe {
        let comm = Comm::from_raw(comm)?;
        let (op, given) =
            comm.agree(given(op, "the operator").and_then(|op| Ok((op, given(options, "the options")?))))?;
        let settings = comm.agree(given.settings())?;
        let mut options = comm.agree(read(&settings))?;
        let (layout, points) = op.geometry(
            &comm.with_threads(settings.get(THREADS).unwrap_or(0))?,
            [options.per_point.unwrap_or(1), options.border.unwrap_or(0)],
        )?;
        (options.points, options.balance_by) = (points, op.scales(&layout)?);
        layout.comm().check_same(settings.get::<PathBuf>(POINTS).is_some(), "options")?;
        settings.get(POINTS).map(|path: PathBuf| options.read_points(&layout, &path)).transpose()?;
        options.lacks_adjoint = op.structure == HBS_FORWARD_ONLY;
        options.progress = settings.is_on(PROGRESS).then(|| Arc::new(Meter::default()) as _);
        options.offers_entries = op.has_entries() && settings.get::<bool>(ENTRIES).is_none();
        options.hermitian |= op.calling().hermitian;
        options.symmetric |= op.calling().symmetric;
        let at_once = op.calling().columns_at_once(layout.comm()).filter(|_| options.keep_sketch.is_some());
        options.batch = options.batch.or(at_once);
        Ok((op, layout, options))
    }
}
