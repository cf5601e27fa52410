//! Compressing from a sketch file, through which the compression streams.

use super::{Output, SketchFile};
use crate::compress::{Plan, Rounds};
use crate::matrix::Scratch;
use crate::report::Clock;
use crate::sketch::Batch;
use crate::{Comm, Layout, Matrix, Options, Result, Scalar};

/// Factors of more bytes than this on a process wait in a scratch file.
const SPOOL_BYTES: f64 = 64e6;

impl SketchFile {
    pub fn plan(&self, options: &Options) -> Result<Plan> {
        Plan::new(self.size, options, self.symmetry, Some((&self.name, self.columns)))
    }

    /// The memory of a process. Reordered unknowns need the whole sketch in memory, twice while it moves.
    pub fn memory<T: Scalar>(&self, plan: &Plan, comm: &Comm, reordered: bool) -> f64 {
        let [sketch, factors] = plan.bytes::<T>(comm.processes());
        let nodes = 400.0 * plan.tree.nodes().div_ceil(comm.processes()) as f64;
        nodes
            + plan.node_bytes::<T>() * comm.threads() as f64
            + factors.min(SPOOL_BYTES)
            + if reordered { 1.5 * sketch } else { 0.0 }
    }

    /// `options.points` are in the even layout, as the result is. Given an `output` to lie beside, large
    /// factors go to a scratch file instead of memory, and the matrix is then only good for saving. Collective.
    pub fn compress<T: Scalar>(
        &self,
        comm: &Comm,
        options: &Options,
        clock: &Clock,
        output: Option<&Output>,
    ) -> Result<Matrix<T>> {
        let (plan, layout) = (self.plan(options)?, Layout::even(comm, self.size));
        comm.check_memory(
            self.memory::<T>(&plan, comm, options.points.is_some()),
            "this compression",
            "Use more processes on more hosts.",
        )?;
        clock.time("read", || self.check_tests::<T>(comm, plan.columns))?;
        let frame = clock.together(comm, "setup", || plan.frame(&layout, options))?;
        // With a tolerance the factors may come to the size of the sketch.
        let [sketch, factors] = plan.bytes::<T>(comm.processes());
        let large = if plan.searches() { sketch / 2.0 } else { factors } > SPOOL_BYTES;
        let scratch = output.filter(|_| large).map(|output| Scratch::new(output.folder(), output.path()));
        let mut rounds =
            Rounds::new(plan, &frame, self.origin.map_or(options.seed, |origin| origin.seed), scratch.clone());
        clock.time("compress", || {
            if options.points.is_some() {
                let batch: Batch<T> = clock.time("read", || {
                    let batch = comm.agree(self.rows(layout.range()));
                    batch.map(|batch| batch.truncated(plan.columns).carried(&frame.route))
                })?;
                rounds.advance(&vec![batch])?;
            } else {
                let streamed = self.stream::<T>(comm, frame.partition.rows.clone(), plan.columns);
                rounds.advance(&streamed)?;
                clock.book("read", streamed.seconds());
            }
            let matrix = rounds.finish();
            scratch.iter().for_each(|scratch| clock.book("write", scratch.seconds() / comm.threads() as f64));
            matrix
        })
    }
}
