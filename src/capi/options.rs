//! The options of a compression and of an iteration, as C gives them.

use std::ffi::{c_char, c_int};
use std::sync::Arc;

use super::call::{given, guarded, text};
use super::iterate::hbs_extras;
use super::named;
use crate::error::bad_input;
use crate::foreign::{count, hbs_operator};
use crate::options::*;
use crate::{Comm, Layout, Meter, Result};

/// How to compress. Zero it, then set `tolerance`, `rank` or `products`: zero is the default of every other field.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct hbs_options {
    /// The relative error in the 2-norm to stay below.
    pub tolerance: f64,
    /// The rank of every node, instead of a tolerance.
    pub rank: i64,
    /// The most rows in a leaf.
    pub leaf_size: i64,
    /// The test vectors for each of A and A*; with a tolerance, those of the first round.
    pub columns: i64,
    /// With a tolerance, the most test vectors for each of A and A*.
    pub max_columns: i64,
    /// Determines the test vectors.
    pub seed: u64,
    /// Threads in each process; 0 means its share of the host's cores.
    pub threads: i64,
    /// The most vectors to give to A and A* in all. Alone, it asks for the best matrix from so many.
    pub products: i64,
    /// If not null, an HDF5 file in which the products are saved as they come, `batch` columns at a time. After a
    /// failure or a kill, the same call goes on from there, on any number of processes.
    pub keep_sketch: *const c_char,
    /// Not 0 to go on from a finished file at `keep_sketch` too, instead of replacing it.
    pub resume: i64,
    /// Not 0 to show the progress on the standard error of process 0.
    pub progress: i64,
    /// Not 0 for the strong factorization, which serves surfaces. It needs points, and is meant for `hbs_iterate`.
    pub strong: i64,
    /// Belongs to `hbs_set_option`.
    pub named: i64,
    /// Room for later fields; must be zero.
    pub reserved: [i64; 2],
}

/// When `hbs_iterate` ends, and how it has fared. Zero it, then set what applies.
#[repr(C)]
pub struct hbs_iteration {
    /// The relative residual to reach; 0 means 1e-10.
    pub rtol: f64,
    /// The most steps; 0 means 200.
    pub max_steps: i64,
    /// Set by the call: the most steps that a right-hand side took.
    pub iterations: i64,
    /// Set by the call: the largest norm of A x - b, over that of b.
    pub true_residual: f64,
    /// Set by the call: 1 if the factorization's shift or diagonal was added to the operator, and else 0.
    pub shift_added: i64,
    /// Belongs to `hbs_set_iteration_option`.
    pub named: i64,
    /// If not null, a guess, a null space, or a way to follow the steps.
    pub extras: *const hbs_extras,
    /// Room for later fields; must be zero.
    pub reserved: [i64; 1],
}

/// Sets any option of the program's `compress` by its name without the dashes, as "max-columns" to "4096" or "check" to
/// "yes". Also "threads" and "progress"; the points belong to the operator. The structure can still be copied within the
/// process, and needs no freeing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hbs_set_option(options: *mut hbs_options, name: *const c_char, value: *const c_char) -> c_int {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        let options = options.as_mut().ok_or_else(|| bad_input!("the options are null."))?;
        named::set(COMPRESSION, &mut options.named, name, value)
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
        named::set(ITERATION, &mut iteration.named, name, value)
    })
}

/// The fields that are not 0. A count comes with its name in words.
fn of_fields(real: (Name, f64), counts: &[(Name, i64, &str)]) -> Result<Settings> {
    let mut settings = Settings::default();
    (real.1 != 0.0).then(|| settings.set(real.0, Value::Real(real.1)));
    for &(name, value, words) in counts.iter().filter(|(_, value, _)| *value != 0) {
        settings.set(name, Value::Count(count(value, words)? as u64));
    }
    Ok(settings)
}

impl hbs_options {
    unsafe fn settings(&self) -> Result<Settings> {
        let counts = [
            (RANK, self.rank, "the rank"),
            (PRODUCTS, self.products, "the number of products"),
            (LEAF_SIZE, self.leaf_size, "the leaf size"),
            (COLUMNS, self.columns, "the number of columns"),
            (MAX_COLUMNS, self.max_columns, "the limit on columns"),
            (THREADS, self.threads, "the number of threads"),
        ];
        let mut settings = of_fields((TOL, self.tolerance), &counts)?;
        (self.seed != 0).then(|| settings.set(SEED, Value::Count(self.seed)));
        for (name, field) in [(STRONG, self.strong), (RESUME, self.resume), (PROGRESS, self.progress)] {
            (field != 0).then(|| settings.set(name, Value::Bool(true)));
        }
        // SAFETY: the header's contract.
        if let Ok(path) = unsafe { text(self.keep_sketch, "keep_sketch") } {
            settings.set(KEEP_SKETCH, Value::Path(path.into()));
        }
        named::joined(settings, self.named)
    }
}

impl hbs_iteration {
    pub(super) fn settings(&self) -> Result<Settings> {
        named::joined(of_fields((RTOL, self.rtol), &[(MAX_STEPS, self.max_steps, "the limit on steps")])?, self.named)
    }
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
        let settings = comm.agree(given.settings())?;
        let mut options = comm.agree(Options::from_settings(&settings))?;
        let (layout, points) =
            op.geometry(&comm.with_threads(settings.get(THREADS).unwrap_or(0))?, options.per_point.unwrap_or(1))?;
        (options.points, options.balance_by) = (points, op.scales(&layout)?);
        options.progress = settings.is_on(PROGRESS).then(|| Arc::new(Meter::default()) as _);
        options.offers_entries = op.entries.is_some() && !settings.has(ENTRIES);
        options.hermitian |= op.calling().hermitian;
        options.symmetric |= op.calling().symmetric;
        let at_once = op.calling().columns_at_once(layout.comm()).filter(|_| options.keep_sketch.is_some());
        options.batch = options.batch.or(at_once);
        Ok((op, layout, options))
    }
}
