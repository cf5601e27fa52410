//! What is known of how far a matrix is from its operator. Later steps read this, and a report only shows it.

use crate::prelude::*;

/// The probability that a bound is none.
pub(crate) const RISK: f64 = 1e-4;
/// An estimate from held-out columns times this is a bound. It is usually above the error. In the worst case,
/// an error of rank one, it is too low by this much once in 10,000 times. `docs/accuracy.md` has the one exception.
pub(crate) const SAFETY: f64 = 2.5;
/// What stands in for [`SAFETY`] where nothing independent has checked an estimate. `benches/run.py residuals` measures
/// how far the true error exceeds one.
const DISTRUST: f64 = 10.0;
/// The error of an operator of our own may take this share of a tolerance.
pub(crate) const OPERATOR_SHARE: f64 = 0.5;
/// A relative error below this may be nothing but rounding.
pub(crate) const NEAR_ROUNDING: f64 = 1e3 * f64::EPSILON;
/// However wrong such an operator is, it is compressed at least this well.
pub(crate) const LOOSEST: f64 = 0.1;

/// Why a tolerance was not met.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Shortfall {
    /// The limit on columns was reached, or a sketch has too few.
    Columns,
    /// More columns would not fit in memory.
    Memory,
    /// Singular values level off above the tolerance: the operator's own error, rounding, or weak structure of high rank.
    Noise,
    /// The blocks off the diagonal have no low rank.
    NoStructure,
    /// Of an iteration: the operator is singular, and the right-hand side is not in its range.
    Inconsistent,
    /// Of an answer: the condition number allows no better, also in a dense solve. That is no failure.
    Rounding,
}

/// ‖A − Ã‖₂ / ‖A‖₂, as far as it is known.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Distance {
    /// From products that took no part in the fit, so that [`SAFETY`] times it is a bound.
    Verified(f64),
    /// From the fitted products themselves, or from a model of rounding.
    Estimated(f64),
}

impl Distance {
    /// The best figure that there is.
    pub fn likely(self) -> f64 {
        let (Self::Verified(figure) | Self::Estimated(figure)) = self;
        figure
    }

    pub fn is_verified(self) -> bool {
        matches!(self, Self::Verified(_))
    }

    /// With a further error, of which `more` is a bound.
    pub fn plus(self, more: f64) -> Self {
        match self {
            Self::Verified(figure) => Self::Verified(figure + more),
            Self::Estimated(figure) => Self::Estimated(figure + more),
        }
    }
}

/// ‖Y − ÃΩ‖ / ‖Y‖ in the Frobenius norm. It is no [`Distance`]: near a multiple of I it is lower by up to √N.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Residual(pub f64);

/// How far the answers of a factorization F are from those of the operator. With E = F⁻¹A − I in the balanced unknowns, the
/// error of any x is E x, and that of log |det| is −log |det(I + E)|.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Errors {
    /// An estimate of ‖E‖₂, from above.
    pub solution: f64,
    pub log_det: f64,
}

/// A solution whose relative error exceeds this has no digit to trust, nor has a determinant whose logarithm is off by the other.
pub(crate) const NO_DIGIT: f64 = 0.1;
pub(crate) const NO_DIGIT_IN_LOG: f64 = 1.0;

/// What products have shown of a strong factorization's inverse.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Inverse {
    pub errors: Errors,
    /// ‖E ω‖ / ‖ω‖ for a Gaussian ω, which tells how fast an iteration converges. A file does not have it.
    pub typical: Option<f64>,
}

/// A tolerance, and how the matrix has fared against it.
#[derive(Clone, Copy)]
pub(crate) struct Verdict {
    pub tolerance: f64,
    /// Why it was missed, if it was.
    pub shortfall: Option<Shortfall>,
    /// The columns in all to try next, if they ran out.
    pub columns_needed: Option<usize>,
}

/// All that is known of a matrix's error. The default is that of exact factors.
#[derive(Clone, Default)]
pub(crate) struct Accuracy {
    pub residual: Residual,
    /// Nothing if all columns were fitted, as with the paper's fixed rank.
    pub distance: Option<Distance>,
    /// The error by power iteration with the operator.
    pub measured: Option<f64>,
    pub inverse: Option<Inverse>,
    pub verdict: Option<Verdict>,
    /// A message: why the tolerance was missed, or what would serve better.
    pub advice: Option<String>,
}

impl Accuracy {
    /// The best that is known in the 2-norm. `flatness` gives ‖A‖_F / ‖A‖₂, and is only asked where there is nothing but
    /// the residual.
    pub fn distance(&self, flatness: impl FnOnce() -> f64) -> Distance {
        let known = self.measured.map(Distance::Verified).or(self.distance);
        let Residual(residual) = self.residual;
        known.unwrap_or_else(|| Distance::Estimated(if residual > 0.0 { residual * flatness() } else { 0.0 }))
    }

    /// What the error is taken to be below, given its [`Accuracy::distance`]. A residual has `freedom` independent numbers
    /// from each node, and the fewer they are, the more often they are all small by chance.
    pub fn ceiling(&self, distance: Distance, freedom: usize) -> f64 {
        let met = self.verdict.filter(|verdict| verdict.shortfall.is_none()).map(|verdict| verdict.tolerance);
        match (distance, self.distance) {
            (Distance::Verified(figure), known) => (SAFETY * figure).min(known.and(met).unwrap_or(f64::INFINITY)),
            (Distance::Estimated(figure), Some(_)) => met.unwrap_or(DISTRUST * figure),
            (Distance::Estimated(figure), None) => DISTRUST * RISK.powf(-1.0 / freedom.max(1) as f64) * figure,
        }
    }

    /// The advice, if the tolerance was missed.
    pub fn failure(&self) -> Option<&str> {
        self.verdict?.shortfall.filter(|&own| own != Shortfall::Rounding).and(self.advice.as_deref())
    }

    /// Records that a tolerance is met.
    pub fn meet(&mut self, tolerance: f64) {
        self.verdict = Some(Verdict { tolerance, shortfall: None, columns_needed: None });
        self.advice = None;
    }

    /// Records that it is missed, by a matrix with about this error. The `cause` ends a sentence.
    pub fn miss(&mut self, tolerance: f64, error: f64, shortfall: Shortfall, cause: &str) {
        self.verdict = Some(Verdict { tolerance, shortfall: Some(shortfall), columns_needed: None });
        self.advice =
            Some(format!("the tolerance {tolerance:e} was not met (the error is about {error:.1e}): {cause}."));
    }

    /// Counts the relative error of the operator itself towards that of its matrix, and towards the tolerance.
    pub fn add_operator_error(&mut self, error: f64, flatness: impl FnOnce() -> f64) {
        if self.distance.is_none() && error <= self.residual.0 {
            return;
        }
        let distance = self.distance(flatness).plus(error);
        self.distance = Some(distance);
        if let Some(Verdict { tolerance, .. }) =
            self.verdict.filter(|verdict| error > OPERATOR_SHARE * verdict.tolerance)
        {
            let cause = match error < 1.0 {
                true => format!(
                    "at this condition number, rounding allows no better. Ask for {:.0e}, or shift the matrix",
                    (3.0 * error).min(LOOSEST)
                ),
                false => "the result is no larger than its own rounding, so it has no relative accuracy".into(),
            };
            self.miss(tolerance, distance.likely(), Shortfall::Noise, &cause);
        }
    }

    /// Adds a sentence to the advice.
    pub fn advise(&mut self, sentence: &str) {
        self.advice = Some(self.advice.take().map_or(sentence.into(), |earlier| format!("{earlier} {sentence}")));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_residual_is_no_bound() {
        let mut accuracy = Accuracy { residual: Residual(0.25), ..Accuracy::default() };
        // Nor is a tolerance that rests on nothing else.
        accuracy.meet(0.5);
        let distance = accuracy.distance(|| 8.0);
        assert_eq!((distance, accuracy.ceiling(distance, 4)), (Distance::Estimated(2.0), 200.0));
        assert!(!distance.plus(1.0).is_verified());
        accuracy.measured = Some(0.125);
        assert_eq!(accuracy.distance(|| unreachable!()), Distance::Verified(0.125));
    }
}
