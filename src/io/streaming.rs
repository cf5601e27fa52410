//! Compressing from a sketch file, through which the compression streams.

use super::{Output, SketchFile, Spool};
use crate::compress::{Plan, Rounds};
use crate::report::Clock;
use crate::sketch::{Batch, Source};
use crate::{Comm, Layout, Matrix, Options, Result, Scalar};

/// Factors of more bytes than this on a process wait in a scratch file.
const SPOOL_BYTES: f64 = 64e6;

impl SketchFile {
    pub fn plan(&self, options: &Options) -> Result<Plan> {
        let mut options = options.clone();
        options.hermitian = self.hermitian;
        Plan::new(self.size, &options, Some((&self.name, self.columns)))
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
    /// factors go to a spool instead of the matrix, which is then only good for saving. Collective.
    pub fn compress<T: Scalar>(
        &self,
        comm: &Comm,
        options: &Options,
        clock: &Clock,
        output: Option<&Output>,
    ) -> Result<(Matrix<T>, Option<Spool>)> {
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
        let large = if options.asked_tolerance().is_some() { sketch / 2.0 } else { factors } > SPOOL_BYTES;
        let spool = comm
            .agree(output.filter(|_| large).map(|output| Spool::new(output, frame.partition.ids.len())).transpose())?;
        let park = spool.as_ref().map(|spool| |slot, data: &[T]| spool.park(slot, data));
        let mut rounds = Rounds::new(plan, &frame.partition, self.origin.map_or(options.seed, |origin| origin.seed));
        let mut advance = |source: &dyn Source<T>| rounds.advance(source, park.as_ref().map(|park| park as _));
        if options.points.is_some() {
            let batch: Batch<T> = clock.time("read", || {
                comm.agree(self.rows(layout.range())).map(|batch| batch.truncated(plan.columns).carried(&frame.route))
            })?;
            clock.time("compress", || advance(&vec![batch]))?;
        } else {
            let streamed = self.stream::<T>(comm, frame.partition.rows.clone(), plan.columns);
            clock.time("compress", || {
                let outcome = advance(&streamed);
                clock.book("read", streamed.seconds());
                spool.iter().for_each(|spool| clock.book("write", spool.seconds() / comm.threads() as f64));
                outcome
            })?;
        }
        let (nodes, report) = rounds.finish();
        Ok((Matrix::new(frame, nodes, report), spool))
    }
}
