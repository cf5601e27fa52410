//! What a user should know before relying on a result. Every front end shows the same.

use super::Report;
use crate::accuracy::{Accuracy, Distance};
use crate::options::{COLUMNS, HERMITIAN, Options, POINTS, PRODUCTS, RANK, SYMMETRIC, TOL};
use crate::prelude::*;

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
    /// An option has had no effect.
    IgnoredOption,
    /// A preconditioner is that of a singular matrix.
    Singular,
    /// An answer is only as accurate as rounding allows, which is less than was asked.
    Rounding,
    /// A preconditioner is a dense factorization, which points might have spared.
    NoPoints,
    /// A kind from another release.
    #[serde(other)]
    Other,
}

/// Something that is no error, but that the user should know.
#[derive(Clone, Debug, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Warning {
    /// What it is about.
    pub kind: WarningKind,
    /// The cause and the remedy. Options have the names of the program's flags.
    pub message: String,
    /// The same with its options as values, unless it comes from a file.
    #[serde(skip)]
    unspelled: Option<String>,
}

impl PartialEq for Warning {
    fn eq(&self, other: &Self) -> bool {
        (self.kind, &self.message) == (other.kind, &other.message)
    }
}

impl Warning {
    pub(crate) fn new(kind: WarningKind, message: &str) -> Self {
        Self { kind, message: spelled(message, as_flag), unspelled: Some(message.into()) }
    }

    /// The message, with options as a front end writes them.
    pub fn spelled(&self, spelling: Spelling) -> String {
        spelled(self.unspelled.as_ref().unwrap_or(&self.message), spelling)
    }

    /// For a caller who has asked for an accurate answer or none.
    pub(crate) fn as_error(&self) -> Error {
        Error::Accuracy(self.unspelled.as_ref().unwrap_or(&self.message).clone())
    }

    pub(crate) fn ignored(option: Name, why: &str) -> Self {
        Self::new(WarningKind::IgnoredOption, &format!("{option} is not used as it was given: {why}."))
    }

    /// If a symmetry that was asked for is not the one that is used.
    pub(crate) fn lost_symmetry(options: &Options, used: Symmetry, is_complex: bool) -> Option<Self> {
        let lost = match used {
            Symmetry::Hermitian => (options.symmetric && is_complex).then_some(SYMMETRIC),
            Symmetry::Symmetric => (options.hermitian && !options.symmetric).then_some(HERMITIAN),
            Symmetry::General => options.hermitian.then_some(HERMITIAN),
        };
        let why = "a complex matrix has one symmetry at most, and its sketch or its shift may decide which";
        Some(Self::ignored(lost?, why))
    }

    /// For an input in single precision, unless the tolerance allows for that.
    pub(crate) fn single_precision(name: &str, tolerance: Option<f64>) -> Option<Self> {
        let message = format!(
            "{name} is in single precision, which limits the reachable tolerance and accuracy to about {SINGLE_PRECISION:e}."
        );
        (tolerance.unwrap_or(0.0) < SINGLE_PRECISION).then_some(Self::new(WarningKind::SinglePrecision, &message))
    }

    /// The refusal of an answer, for a user who has not asked for one yet.
    pub(crate) fn no_correct_digit(refusal: Error) -> Option<Self> {
        if let Error::Accuracy(message) = refusal {
            // The matrix may have been built in another language than the one that loads it.
            let message = spelled(&message, |_, value| format!("a tolerance of {}", value.unwrap_or_default()));
            Some(Self::new(WarningKind::NoCorrectDigit, &message))
        } else {
            None
        }
    }

    pub(crate) fn inner_compression(what: &str, error: f64) -> Self {
        let message = format!(
            "{what} within the operator rests on a compression of its own, and may be wrong by {error:.0e}. The errors \
             reported do not include that."
        );
        Self::new(WarningKind::InnerCompression, &message)
    }

    pub(crate) fn doubtful_input(name: &str, doubt: &str) -> Self {
        Self::new(WarningKind::DoubtfulInput, &format!("{name}: {doubt}."))
    }

    pub(crate) fn one_thread() -> Self {
        let message = "one thread was used, since MPI was initialised with MPI_THREAD_SINGLE. For more, call \
                       MPI_Init_thread with MPI_THREAD_FUNNELED or above.";
        Self::new(WarningKind::OneThread, message)
    }

    /// `cause` is a sentence.
    pub(crate) fn poor_inverse(accuracy: &Accuracy, is_from_entries: bool, cause: Option<String>) -> Option<Self> {
        let error = accuracy.inverse?.typical.filter(|&error| error > POOR_INVERSE)?;
        let remedy = match is_from_entries {
            true => format!("Lower {TOL}, or raise {RANK}. If the matrix is nearly singular, shift it."),
            false => format!(
                "Raise {RANK} or {PRODUCTS}, or lower {TOL}. If the points fill a volume, give {RANK}, and 75 times as many {COLUMNS}."
            ),
        };
        let message = format!(
            "the strong factorization is a poor inverse (a random vector comes back off by {error:.1e}), so it gives no \
             solution by itself, and an iteration may take many steps. {}{remedy}",
            cause.map_or(String::new(), |cause| cause + " ")
        );
        Some(Self::new(WarningKind::PoorInverse, &message))
    }

    pub(crate) fn singular() -> Self {
        let message = "the matrix is singular to working precision, so it was factored with a tiny shift. That serves as a \
                       preconditioner, and for a solve with the true operator or a null space.";
        Self::new(WarningKind::Singular, message)
    }

    /// For an HBS matrix.
    pub(crate) fn large_residual(accuracy: &Accuracy) -> Option<Self> {
        // A residual within the error that the user has asked for, or been told of, is no news.
        let expected = accuracy.verdict.map(|verdict| verdict.tolerance).or(accuracy.distance.map(Distance::likely));
        let cause = match accuracy.distance {
            Some(_) => {
                "Its error is small relative to the 2-norm; ask for less error if the small singular values matter."
            }
            None => &format!(
                "The likely causes are too low a rank ({TOL} finds it), too few columns, unknowns in no geometric order \
                 ({POINTS}), or a wrong adjoint."
            ),
        };
        let residual = accuracy.residual.0;
        let message = format!("the residual is {residual:.1e}, so the matrix is a poor approximation. {cause}");
        (accuracy.failure().is_none() && residual > LARGE_RESIDUAL.max(10.0 * expected.unwrap_or(0.0)))
            .then(|| Self::new(WarningKind::LargeResidual, &message))
    }

    /// For a matrix of this size with so many floats for each unknown, of which a scalar has `per_scalar`.
    pub(crate) fn larger_than_dense(size: usize, floats: f64, per_scalar: usize, has_fixed_rank: bool) -> Option<Self> {
        let dense = size * per_scalar;
        let cause = match has_fixed_rank {
            false => format!(
                "That happens when the unknowns are in no geometric order ({POINTS}), when they fill a surface or a volume \
                 and N is too small for this accuracy, or when the operator has no rank structure."
            ),
            true => format!(
                "That happens when the rank or the leaf size is not far below N; {TOL} finds the ranks that are needed."
            ),
        };
        let how = if floats > dense as f64 { "larger than" } else { "as large as" };
        let message =
            format!("the result is {how} the dense matrix: {floats:.0} floats per unknown, against {dense}. {cause}");
        (size >= SMALL_SIZE && floats >= dense as f64).then(|| Self::new(WarningKind::LargerThanDense, &message))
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
    pub(crate) fn set_warning(&mut self, kind: WarningKind, warning: Option<Warning>) {
        self.warnings.retain(|warning| warning.kind != kind);
        self.warnings.extend(warning);
    }
}
