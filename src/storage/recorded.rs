//! What a file's report records of its matrix. The report is part of the format, and this is the one place that reads it.

use crate::Report;
use crate::accuracy::{Accuracy, Distance, Errors, Inverse, Residual, Verdict};
use crate::matrix::KeptSketch;
use crate::prelude::*;

pub(crate) struct Recorded {
    pub symmetry: Symmetry,
    pub is_symmetric: bool,
    /// The unknowns without a point, and the symmetry of what the nodes hold.
    pub border: usize,
    pub inner_symmetry: Symmetry,
    pub accuracy: Accuracy,
    pub sketch: Option<KeptSketch>,
    pub is_balanced: bool,
    pub coincident: Vec<[usize; 2]>,
    pub lacks_diagonal: bool,
    /// What the program added to its source.
    pub source_shift: c64,
    pub source_diagonal: bool,
    /// The bytes of the matrix.
    pub bytes: f64,
    /// Of a factorization.
    pub has_diagonal: bool,
    pub condition: Option<f64>,
    pub errors: Option<Errors>,
}

impl Recorded {
    /// It adds `verified` to a report that lacks it, where that can be told.
    pub fn of(report: &mut Report, complex: bool) -> Self {
        // Without that key, the estimate of a truncated matrix may rest on a residual. Only a compression has a setup.
        let is_compressed = report.estimated_error.is_some() && report.seconds.contains_key("setup");
        report.verified = report.verified.or(is_compressed.then_some(true));
        let kind = |verified| if verified { Distance::Verified } else { Distance::Estimated };
        let verdict =
            |tolerance| Verdict { tolerance, shortfall: report.shortfall, columns_needed: report.columns_needed };
        let [re, im] = report.sketch_shift.unwrap_or_default();
        let sketch = |path| KeptSketch { path, shift: c64::new(re, im), columns: report.columns, seed: report.seed };
        let errors =
            report.solution_error.zip(report.log_det_error).map(|(solution, log_det)| Errors { solution, log_det });
        let source_shift = report.source_shift.map_or(c64::ZERO, |[re, im]| c64::new(re, im));
        let (symmetry, inner) =
            (Symmetry::new(report.hermitian, report.symmetric, complex), report.inner_symmetry.as_deref());
        Self {
            errors,
            border: report.border,
            inner_symmetry: inner
                .map_or(symmetry, |name| Symmetry::new(name == "hermitian", name == "symmetric", complex)),
            source_shift,
            source_diagonal: report.source_diagonal,
            lacks_diagonal: report.lacks_diagonal,
            symmetry,
            is_symmetric: report.symmetric,
            accuracy: Accuracy {
                residual: Residual(report.residual),
                distance: report.verified.zip(report.estimated_error).map(|(verified, figure)| kind(verified)(figure)),
                measured: report.relative_error,
                inverse: errors
                    .filter(|_| report.inverse_error.is_some())
                    .map(|errors| Inverse { errors, typical: None }),
                verdict: report.tolerance.map(verdict),
                advice: report.advice.clone(),
            },
            sketch: report.sketch.clone().map(sketch),
            is_balanced: report.balanced,
            coincident: report.coincident_points.clone(),
            bytes: 8.0 * report.floats_per_unknown * report.size as f64,
            has_diagonal: report.added_diagonal,
            condition: report.condition,
        }
    }
}
