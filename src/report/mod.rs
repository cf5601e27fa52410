//! What a run measured. The library only writes it.

use std::collections::BTreeMap;

use crate::accuracy::{Accuracy, Distance, Errors, Shortfall};
use crate::prelude::*;

mod clock;
mod meter;
mod warnings;

pub(crate) use clock::Clock;
pub use meter::Meter;
pub use warnings::{Warning, WarningKind};

/// The figures of a run; `docs/report.md` explains each. Maxima are over all processes, and times those of the slowest.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Report {
    /// The built-in problem, if that was the operator.
    pub problem: Option<String>,
    /// N.
    pub size: usize,
    /// `f64` or `c64`.
    pub scalar: String,
    /// The number of processes.
    pub processes: usize,
    /// The threads of a process.
    pub threads: usize,
    /// The seed of Ω and Ψ.
    pub seed: u64,
    /// The most rows in a leaf.
    pub leaf_size: usize,
    /// The level of the leaves; the root's is 0.
    pub levels: u32,
    /// Whether the matrix is stored as Hermitian.
    pub hermitian: bool,
    /// Whether it is stored as equal to its transpose.
    pub symmetric: bool,
    /// Whether it is a strong factorization.
    pub strong: bool,
    /// The last unknowns, which have no point.
    pub border: usize,
    /// If the matrix without those is stored apart: `hermitian`, `symmetric` or `general`.
    pub inner_symmetry: Option<String>,
    /// Of one call for an answer: what it chose, in a few words.
    pub route: Option<String>,
    /// What it tried before, and why that did not do.
    pub given_up: Vec<String>,
    /// Whether the unknowns have scales. The tolerance and the errors are then of the scaled operator too.
    pub balanced: bool,
    /// Whether the operator is a singular kernel that was given no diagonal.
    pub lacks_diagonal: bool,
    /// The shift that the program added to its source, as real and imaginary part.
    pub source_shift: Option<[f64; 2]>,
    /// Whether it added a diagonal.
    pub source_diagonal: bool,
    /// A few pairs of unknowns whose points are the same.
    pub coincident_points: Vec<[usize; 2]>,
    /// The file with its sketch, from which it takes shifts.
    pub sketch: Option<String>,
    /// What was added to that sketch's operator to give this one, as real and imaginary part.
    pub sketch_shift: Option<[f64; 2]>,
    /// The tolerance that was asked for.
    pub tolerance: Option<f64>,
    /// s.
    pub columns: usize,
    /// Vectors given to A and to A*.
    pub products: usize,
    /// The entries that were read, if they were to be used.
    pub entries: Option<usize>,
    /// The largest rank of a node.
    pub max_rank: usize,
    /// Storage; a complex entry counts twice.
    pub floats_per_unknown: f64,
    /// The relative Frobenius misfit on the sketch.
    pub residual: f64,
    /// How far Ψ\*Y and Z\*Ω differ, relative to their size.
    pub adjoint_mismatch: f64,
    /// ‖A − Ã‖₂ / ‖A‖₂ as estimated, from above. An HBS matrix of fixed rank has only its residual.
    pub estimated_error: Option<f64>,
    /// Whether products that were not fitted have checked the error. If not, `converged` rests on an estimate.
    pub verified: Option<bool>,
    /// ‖A − Ã‖₂ / ‖A‖₂ by power iteration.
    pub relative_error: Option<f64>,
    /// Of a strong factorization: ‖Ã⁻¹A − I‖₂ in the balanced unknowns, as estimated from above.
    pub inverse_error: Option<f64>,
    /// The estimated relative error of x in the balanced unknowns, against the true operator.
    pub solution_error: Option<f64>,
    /// The estimated absolute error of `log_abs_det`, likewise.
    pub log_det_error: Option<f64>,
    /// With a tolerance, or after an iteration: whether it was met.
    pub converged: Option<bool>,
    /// Why the tolerance was not met.
    pub shortfall: Option<Shortfall>,
    /// The same in words, with the remedy; and whether the strong factorization would serve better.
    pub advice: Option<String>,
    /// The columns in all to try next, if they ran out.
    pub columns_needed: Option<usize>,
    /// All that the user should know before relying on the result, the advice included.
    pub warnings: Vec<Warning>,
    /// σ of a factorization, as real and imaginary part.
    pub shift: Option<[f64; 2]>,
    /// Whether a factorization is of the matrix plus a diagonal.
    pub added_diagonal: bool,
    /// Of a factorization: `cholesky`, `ulv`, `strong`, `dense` or `bordered`.
    pub method: Option<String>,
    /// The eigenvalues below the value that was asked about.
    pub count_below: Option<usize>,
    /// Of the trace of a solve: the standard error, which is 0 if the trace is no estimate.
    pub standard_error: Option<f64>,
    /// log |det|.
    pub log_abs_det: Option<f64>,
    /// det / |det|, as real and imaginary part.
    pub det_sign: Option<[f64; 2]>,
    /// The 2-norm condition number, estimated from below.
    pub condition: Option<f64>,
    /// The largest ‖Ãx − b‖ / ‖b‖ of a solve.
    pub solve_residual: Option<f64>,
    /// The largest ‖Ãx − b‖ / (‖Ã‖ ‖x‖) of a solve.
    pub backward_error: Option<f64>,
    /// The most steps of a solve with the true operator.
    pub iterations: Option<usize>,
    /// The largest ‖Ax − b‖ / ‖b‖ of that solve.
    pub true_residual: Option<f64>,
    /// The largest relative residual after each of its steps.
    pub residuals: Option<Vec<f64>>,
    /// Whether that solve added the factorization's shift or diagonal to the operator.
    pub shift_added: Option<bool>,
    /// Seconds by phase. Phases do not overlap.
    pub seconds: BTreeMap<String, f64>,
    /// The most memory that a process held.
    pub peak_memory_bytes: u64,
    /// The most messages that a process sent while compressing.
    pub messages: u64,
    /// The most bytes that a process sent while compressing.
    pub bytes_sent: u64,
    /// The steps of that phase in which all processes have waited for each other. Their messages count above.
    pub collectives: u64,
}

impl Report {
    /// An empty report on an operator with this symmetry.
    pub(crate) fn with_symmetry(symmetry: Symmetry, complex: bool) -> Self {
        let symmetric = symmetry.has_equal_transpose(complex);
        Self { hermitian: symmetry == Symmetry::Hermitian, symmetric, ..Self::default() }
    }

    /// Whether a tolerance was missed, and not only for rounding.
    pub fn has_failed(&self) -> bool {
        self.converged == Some(false) && self.shortfall != Some(Shortfall::Rounding)
    }

    /// The report as one JSON object.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("a report has only text keys")
    }

    /// Shows what is known of the error.
    pub(crate) fn show_accuracy(&mut self, accuracy: &Accuracy) {
        let verdict = accuracy.verdict;
        self.residual = accuracy.residual.0;
        self.estimated_error = accuracy.distance.map(Distance::likely);
        self.relative_error = accuracy.measured;
        self.verified = Some(accuracy.measured.is_some() || accuracy.distance.is_some_and(Distance::is_verified));
        self.show_errors(accuracy.inverse.map(|inverse| inverse.errors));
        self.inverse_error = self.solution_error;
        self.tolerance = verdict.map(|verdict| verdict.tolerance);
        self.converged = verdict.map(|verdict| verdict.shortfall.is_none());
        self.shortfall = verdict.and_then(|verdict| verdict.shortfall);
        self.columns_needed = verdict.and_then(|verdict| verdict.columns_needed);
        self.show_advice(accuracy.advice.as_deref(), accuracy.failure().is_some());
        let rounding = accuracy.advice.as_deref().filter(|_| self.shortfall == Some(Shortfall::Rounding));
        self.set_warning(WarningKind::Rounding, rounding.map(|advice| Warning::new(WarningKind::Rounding, advice)));
    }

    pub(crate) fn show_errors(&mut self, errors: Option<Errors>) {
        self.solution_error = errors.map(|errors| errors.solution);
        self.log_det_error = errors.map(|errors| errors.log_det);
    }

    /// Shows the advice, and warns with it if it tells of a failure.
    pub(crate) fn show_advice(&mut self, advice: Option<&str>, has_failed: bool) {
        self.advice = advice.map(|advice| spelled(advice, as_flag));
        let failure = advice.filter(|_| has_failed).map(|advice| Warning::new(WarningKind::NotConverged, advice));
        self.set_warning(WarningKind::NotConverged, failure);
    }

    /// Records the processes, their times and their memory. Collective.
    pub(crate) fn close(&mut self, comm: &Comm, clock: &Clock) {
        // The phases of the slowest process, since the longest of each would add up to more than the total.
        let own = (clock.seconds(), comm.threads(), peak_memory());
        (self.seconds, self.threads, self.peak_memory_bytes) =
            comm.reduce(own, |a, b| (if a.0["total"] >= b.0["total"] { a.0 } else { b.0 }, a.1.max(b.1), a.2.max(b.2)));
        self.processes = comm.processes();
    }
}
