//! What a user should know before relying on a result. Every front end shows the same.

use serde::{Deserialize, Serialize};

use super::Report;
use crate::{Scalar, c64};

/// A residual above this gets a warning.
const LARGE_RESIDUAL: f64 = 1e-3;
/// Above this inverse error, repeated corrections with a strong factorization gain less than a bit each.
const POOR_INVERSE: f64 = 0.5;
/// Below this size nobody minds the storage.
const SMALL_SIZE: usize = 100;

/// About the error that products in single precision have.
const SINGLE_PRECISION: f64 = 1e-6;

/// What a [`Warning`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WarningKind {
    /// The tolerance was not met.
    NotConverged,
    /// The matrix reproduces the products poorly.
    LargeResidual,
    /// The matrix takes at least the storage of the dense one.
    LargerThanDense,
    /// A solution with the factorization may have no correct digit.
    NoCorrectDigit,
    /// An input has fewer digits than are asked for.
    SinglePrecision,
    /// A part of the operator was compressed on the way, and not well enough.
    InnerCompression,
    /// Threads were asked for that MPI does not allow.
    OneThread,
    /// A file may not mean what it was read as.
    DoubtfulInput,
    /// A strong factorization is a poor inverse.
    PoorInverse,
    /// The entries are not those of the products.
    EntriesDisagree,
    /// A kind from a later release.
    #[serde(other)]
    Other,
}

/// Something that is no error, but that the user should know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Warning {
    /// What it is about.
    pub kind: WarningKind,
    /// The cause and the remedy. Options have the names of the program's flags.
    pub message: String,
}

impl Warning {
    /// For an input in single precision, unless the tolerance allows for that.
    pub(crate) fn single_precision(name: &str, tolerance: Option<f64>) -> Option<Self> {
        let message = format!(
            "{name} is in single precision, which limits the reachable tolerance and accuracy to about {SINGLE_PRECISION:e}."
        );
        (tolerance.unwrap_or(0.0) < SINGLE_PRECISION).then_some(Self { kind: WarningKind::SinglePrecision, message })
    }

    pub(crate) fn no_correct_digit(error: f64, condition: f64) -> Self {
        let message = format!(
            "the compression's error ({error:.0e}) times the condition number ({condition:.0e}) leaves no correct digit in a \
             solution with the original operator. Compress with a smaller tolerance, or use this only as a preconditioner."
        );
        Self { kind: WarningKind::NoCorrectDigit, message }
    }

    pub(crate) fn inner_compression(what: &str, error: f64) -> Self {
        let message = format!(
            "{what} within the operator rests on a compression of its own, and may be wrong by {error:.0e}. The errors \
             reported do not include that."
        );
        Self { kind: WarningKind::InnerCompression, message }
    }

    pub(crate) fn doubtful_input(name: &str, doubt: &str) -> Self {
        Self { kind: WarningKind::DoubtfulInput, message: format!("{name}: {doubt}.") }
    }

    pub(crate) fn one_thread() -> Self {
        let message = "one thread was used, since MPI was initialised with MPI_THREAD_SINGLE. For more, call \
                       MPI_Init_thread with MPI_THREAD_FUNNELED or above.";
        Self { kind: WarningKind::OneThread, message: message.into() }
    }
}

impl Report {
    /// Adds those that it lacks.
    pub(crate) fn add_warnings(&mut self, warnings: &[Warning]) {
        for warning in warnings {
            if !self.warnings.contains(warning) {
                self.warnings.push(warning.clone());
            }
        }
    }

    /// Replaces the warning of this kind.
    pub(crate) fn set_warning(&mut self, kind: WarningKind, message: Option<String>) {
        self.warnings.retain(|warning| warning.kind != kind);
        self.warnings.extend(message.map(|message| Warning { kind, message }));
    }

    /// Sets the warnings that follow from the figures of a compression.
    pub(crate) fn warn_about_matrix(&mut self) {
        self.set_warning(WarningKind::NotConverged, self.failure());
        self.set_warning(WarningKind::PoorInverse, self.poor_inverse());
        self.set_warning(WarningKind::LargeResidual, self.large_residual());
        self.set_warning(WarningKind::LargerThanDense, self.larger_than_dense());
    }

    fn poor_inverse(&self) -> Option<String> {
        let error = self.inverse_error.filter(|&error| error > POOR_INVERSE)?;
        Some(format!(
            "the inverse error of the strong factorization is {error:.1e}, so a solve with it alone has no correct digit, \
             and an iteration may take many steps. Raise --rank or --products, or lower --tol. If the points fill a \
             volume, give --rank, and 75 times as many --columns."
        ))
    }

    pub(crate) fn large_residual(&self) -> Option<String> {
        // A residual within the error that the user has asked for, or been told of, is no news.
        let expected = self.tolerance.or(self.estimated_error).unwrap_or(0.0);
        let cause = match self.estimated_error {
            Some(_) => {
                "Its error is small relative to the 2-norm; ask for less error if the small singular values matter."
            }
            None => {
                "The likely causes are too low a rank (--tol finds it), too few columns, unknowns in no geometric order \
                 (--points), or a wrong adjoint."
            }
        };
        (self.failure().is_none() && !self.strong && self.residual > LARGE_RESIDUAL.max(10.0 * expected))
            .then(|| format!("the residual is {:.1e}, so the matrix is a poor approximation. {cause}", self.residual))
    }

    fn larger_than_dense(&self) -> Option<String> {
        let dense = self.size * if self.scalar == c64::NAME { c64::FLOATS } else { f64::FLOATS };
        let cause = match self.estimated_error {
            Some(_) => {
                "That happens when the unknowns are in no geometric order (--points), when they fill a surface or a volume \
                 and N is too small for this accuracy, or when the operator has no rank structure."
            }
            None => {
                "That happens when the rank or the leaf size is not far below N; --tol finds the ranks that are needed."
            }
        };
        let floats = self.floats_per_unknown;
        (self.size >= SMALL_SIZE && floats >= dense as f64).then(|| {
            let how = if floats > dense as f64 { "larger than" } else { "as large as" };
            format!("the result is {how} the dense matrix: {floats:.0} floats per unknown, against {dense}. {cause}")
        })
    }
}
