//! How far a matrix is from its operator.

use super::Matrix;
use crate::accuracy::{Accuracy, Distance, NO_DIGIT};
use crate::operator::{Balanced, InOrder, ROUGH_STEPS};
use crate::options::{CHECK, TOL};
use crate::prelude::*;
use crate::{Operator, Shortfall, Warning, WarningKind, relative_error};

impl<T: Scalar> Matrix<T> {
    pub(crate) fn accuracy(&self) -> &Accuracy {
        &self.accuracy
    }

    /// Also shows it in the report, with the warnings that follow from it. Collective.
    pub(crate) fn set_accuracy(&mut self, accuracy: Accuracy) {
        let (size, (kind, warning)) = (self.size(), self.form.warning(&accuracy, self.frame.coincidence()));
        let has_fixed_rank =
            accuracy.distance.is_none() || (self.own_factors().is_some() && accuracy.verdict.is_none());
        let report = &mut self.report;
        report.show_accuracy(&accuracy);
        report.set_warning(kind, warning);
        let larger = Warning::larger_than_dense(size, report.floats_per_unknown, T::FLOATS, has_fixed_rank);
        report.set_warning(WarningKind::LargerThanDense, larger);
        self.accuracy = accuracy;
    }

    /// Replaces both, where the caller has made the one show the other.
    pub(crate) fn restate(&mut self, accuracy: Accuracy, report: crate::Report) {
        (self.accuracy, self.report) = (accuracy, report);
    }

    /// The warning of a tolerance that it has missed.
    pub(crate) fn failure(&self) -> Option<Warning> {
        self.accuracy.failure().map(|advice| Warning::new(WarningKind::NotConverged, advice))
    }

    /// ‖L A R‖₂ from below, and an estimate of the Frobenius norm over that. Collective.
    pub(crate) fn norms(&self) -> [f64; 2] {
        let balanced = (&*self.form as &dyn InOrder<T>, self.balance.as_ref());
        if let Some(&norms) = self.norms.get() {
            return norms;
        }
        let norm = balanced.norm_after(ROUGH_STEPS);
        let norms = [norm, balanced.flatness(norm)];
        *self.norms.get_or_init(|| norms)
    }

    /// Its relative error in the 2-norm. Collective.
    pub(crate) fn distance(&self) -> Distance {
        let balanced = self.balanced_distance();
        // No scale is below 1, so the error of A is at most that of L A R.
        let plain = || Distance::Estimated(balanced.likely() * ratio(self.norms()[0], self.form.norm()));
        if self.balance.is_some() { plain() } else { balanced }
    }

    /// The same of L A R. It is collective only for a matrix that has nothing but its residual.
    pub(crate) fn balanced_distance(&self) -> Distance {
        self.accuracy.distance(|| self.norms()[1])
    }

    /// Refuses an answer with this relative error if it has no correct digit.
    pub(crate) fn check_digits(&self, answer: &str, error: f64) -> Result<()> {
        let fault = || format!("{answer} has no correct digit: its error may be {error:.1e}");
        if error <= NO_DIGIT { Ok(()) } else { Err(self.no_digit(&fault(), error / NO_DIGIT)) }
    }

    /// The error for an answer that has no correct digit, and would have one with `excess` times less error in this matrix.
    /// `fault` begins the sentence. Collective, as [`Matrix::balanced_distance`] is.
    pub(crate) fn no_digit(&self, fault: &str, excess: f64) -> Error {
        /// The tolerance that is named leaves this margin.
        const MARGIN: f64 = 10.0;
        /// No method meets less than the first with certainty, nor less than the second at all.
        const LEAST: [f64; 2] = [1e-14, 1e-15];
        let enough = self.balanced_distance().likely() / excess;
        // An error far above 1 hides the smallest singular values, so it tells only part of what is missing.
        let asked = (enough / MARGIN / (excess / MARGIN).max(1.0)).max(LEAST[0]);
        let remedy = match enough > LEAST[1] {
            true => format!("Build it with {}", TOL.set_to(format_args!("1e{}", asked.log10().floor()))),
            false => "The matrix is so badly conditioned that no tolerance would do. Add a shift".into(),
        };
        self.frame.explain(Error::Accuracy(format!("{fault}. {remedy}, or use it only as a preconditioner.")))
    }

    /// What the error is taken to be below, given that distance.
    pub(crate) fn ceiling(&self, distance: Distance) -> f64 {
        self.accuracy.ceiling(distance, self.form.freedom().unwrap_or(self.size()))
    }

    /// Measures [`relative_error`] against the operator, with 80 products, and puts it in the report. A tolerance
    /// that it exceeds no longer counts as met. Collective.
    #[inline(never)]
    pub fn check_against(&mut self, operator: &dyn Operator<T>) -> Result<f64> {
        let error = match &self.balance {
            Some(balance) => {
                let balanced = |operator| Balanced::new(operator, balance, &self.frame.order);
                relative_error(&balanced(operator)?, &balanced(&*self)?)?
            }
            None => relative_error(operator, self)?,
        };
        let mut accuracy = Accuracy { measured: Some(error), ..self.accuracy.clone() };
        if let Some(verdict) =
            accuracy.verdict.filter(|verdict| verdict.shortfall.is_none() && error > verdict.tolerance)
        {
            let cause = format!("{CHECK} measures that. The operator's own noise is the likely cause");
            accuracy.miss(verdict.tolerance, error, Shortfall::Noise, &cause);
        }
        self.set_accuracy(accuracy);
        Ok(error)
    }
}
