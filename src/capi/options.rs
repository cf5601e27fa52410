//! The options of a compression, as C gives them.

use std::ffi::c_char;
use std::sync::Arc;

use super::call::{given, text, with_threads};
use crate::error::bad_input;
use crate::foreign::{count, hbs_operator};
use crate::{Comm, Layout, Meter, Options, Result};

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
    /// Room for later fields; must be zero.
    pub reserved: [i64; 3],
}

impl hbs_options {
    unsafe fn convert(&self) -> Result<Options> {
        let given = |value, name| count(value, name).map(|value| (value > 0).then_some(value));
        let tolerance = (self.tolerance != 0.0).then_some(self.tolerance);
        let mut options =
            Options::choose(tolerance, given(self.rank, "the rank")?, given(self.products, "the number of products")?)
                .ok_or_else(|| bad_input!("set exactly one of the options tolerance and rank, or products alone."))?;
        options.leaf_size = given(self.leaf_size, "the leaf size")?;
        options.columns = given(self.columns, "the number of columns")?;
        options.max_columns = given(self.max_columns, "the limit on columns")?;
        options.seed = self.seed;
        // SAFETY: the header's contract.
        options.keep_sketch = unsafe { text(self.keep_sketch, "keep_sketch") }.ok().map(Into::into);
        options.strong = self.strong != 0;
        options.resume = self.resume != 0;
        options.progress = (self.progress != 0).then(|| Arc::new(Meter::default()) as _);
        Ok(options)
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
        let mut options = comm.agree(given.convert())?;
        let (layout, points) = op.geometry(&with_threads(Ok(comm), given.threads)?)?;
        options.points = points;
        options.entries = op.entries.is_some() && !options.strong;
        options.hermitian = op.calling().hermitian;
        options.symmetric = op.calling().symmetric;
        options.batch = op.calling().columns_at_once(layout.comm()).filter(|_| options.keep_sketch.is_some());
        Ok((op, layout, options))
    }
}
