//! What the options add to a compression of any kind: the caller's [`Progress`], and warnings.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::matrix::KeptSketch;
use crate::options::PER_POINT;
use crate::prelude::*;
use crate::report::Clock;
use crate::{Matrix, Options, Warning};

/// The matrix keeps the processes of its compression, but their progress is no longer wanted.
struct Lent {
    to: Arc<dyn Progress>,
    wanted: AtomicBool,
}

impl Progress for Lent {
    fn begin(&self, stage: &str, total: usize) {
        self.wanted.load(Relaxed).then(|| self.to.begin(stage, total));
    }

    fn advance(&self, units: usize) {
        self.wanted.load(Relaxed).then(|| self.to.advance(units));
    }

    fn note(&self, text: &str) {
        self.wanted.load(Relaxed).then(|| self.to.note(text));
    }
}

pub(crate) struct Watch {
    lent: Option<Arc<Lent>>,
    warnings: Vec<Warning>,
    /// The file that holds the operator's sketch when the compression ends, and the shift that it is read with.
    pub sketch: Option<(PathBuf, c64)>,
}

impl Watch {
    /// Also gives the layout whose processes tell their progress. Collective.
    pub fn begin(layout: &Layout, options: &Options) -> (Self, Layout) {
        let comm = layout.comm();
        let progress = options.progress.clone().filter(|_| comm.process() == 0);
        let lent = progress.map(|to| Arc::new(Lent { to, wanted: true.into() }));
        let watched = lent.clone().map_or(layout.clone(), |lent| layout.on(comm.clone().with_progress(lent)));
        let (single, one_thread) = (options.single_precision, comm.was_denied_threads());
        let (single, one_thread) = comm.reduce((single, one_thread), |a, b| (a.0 || b.0, a.1 || b.1));
        let precision = Warning::single_precision("the operator", options.asked_tolerance()).filter(|_| single);
        let lacks_points = options.per_point.is_some_and(|each| each > 1) && options.points.is_none();
        let per_point = lacks_points.then(|| Warning::ignored(PER_POINT, "no points are given"));
        let warnings = precision.into_iter().chain(one_thread.then(Warning::one_thread)).chain(per_point).collect();
        (Self { lent, warnings, sketch: None }, watched)
    }

    pub fn warn(&mut self, warnings: &[Warning]) {
        self.warnings.extend_from_slice(warnings);
    }

    pub fn into_warnings(mut self) -> Vec<Warning> {
        std::mem::take(&mut self.warnings)
    }

    /// Completes a result from so many columns with this seed. Collective.
    pub fn end<T: Scalar>(self, mut matrix: Matrix<T>, (columns, seed): (usize, u64), clock: &Clock) -> Matrix<T> {
        let comm = matrix.comm().clone();
        if let (Some(_), Some((path, shift))) = (matrix.own_factors(), &self.sketch) {
            let path = comm.on_first(|| Some(std::path::absolute(path).ok()?.to_str()?.to_owned()));
            matrix.keep_sketch(path.map(|path| KeptSketch { path, shift: *shift, columns, seed }));
        }
        let report = matrix.report_mut();
        report.add_warnings(&self.warnings);
        report.close(&comm, clock);
        let entries = report.entries.map(|count| format!(" and {count} entries")).unwrap_or_default();
        let summary =
            format!("Compressed from {} products{entries}; the largest rank is {}.", report.products, report.max_rank);
        self.lent.iter().for_each(|lent| lent.note(&summary));
        matrix
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if let Some(lent) = &self.lent {
            lent.wanted.store(false, Relaxed);
            lent.to.end();
        }
    }
}
