//! Whether solving with the compressed matrix says anything about the original operator.

use super::{CONDITION_STEPS, Factorization, norm};
use crate::comm::Partition;
use crate::operator::{Balance, InOrder, Way, power_iteration};
use crate::scalar::ratio;
use crate::strong::Strong;
use crate::{Matrix, Number, Result, Warning, WarningKind};

/// A solution whose error may exceed this has no digit to trust.
pub(crate) const NO_DIGIT: f64 = 0.1;
/// Rough norms are together too low by less than this times N^¼. One step of power iteration loses the square
/// root of its start's weight, which is below 1e-4 / √N once in 10,000 runs; the other hundred is for a pivot.
const ROUGHNESS: f64 = 1e4;

#[derive(Clone, Default)]
pub(crate) struct Assessment {
    /// It is only estimated where rough norms leave a doubt, since that costs more than factoring.
    pub(super) condition: Option<f64>,
    /// What those norms suggest that it is.
    likely_condition: f64,
    warning: Option<Warning>,
}

impl Assessment {
    pub(super) fn of_singular() -> Self {
        Self { warning: Some(Warning::singular()), ..Self::default() }
    }

    /// A strong factorization has measured its inverse.
    pub(super) fn of_strong<T: Number>(matrix: &Matrix<T>, strong: &Strong<T>) -> Self {
        let accuracy = matrix.accuracy();
        // One that was made for a shift has no report that the user has seen.
        let failure = accuracy.failure().filter(|_| strong.summary.shift != T::ZERO);
        let failure = failure.map(|advice| Warning::new(WarningKind::NotConverged, advice));
        Self {
            warning: Warning::poor_inverse(accuracy, strong.is_skeleton, matrix.frame.coincidence()).or(failure),
            ..Self::default()
        }
    }
}

impl<T: Number> Factorization<T> {
    /// What to know before relying on a solution, apart from the warnings in the matrix's report.
    pub fn warnings(&self) -> &[Warning] {
        self.assessment.warning.as_slice()
    }

    /// The size of the condition number, at no cost.
    pub(crate) fn likely_condition(&self) -> f64 {
        self.assessment.condition.unwrap_or(self.assessment.likely_condition)
    }

    /// From rough lower bounds on the norms of A + σI and of its inverse. Collective.
    pub(super) fn assessed(mut self, rough_norm: f64, rough_inverse: f64) -> Result<Self> {
        let root = (self.matrix.size() as f64).sqrt();
        self.assessment.likely_condition = rough_norm * rough_inverse * root.sqrt();
        if let Some(balance) = &self.matrix.balance {
            // The error is that of L A R, and so is the condition number that counts.
            let (error, condition) = (self.matrix.balanced_distance().likely(), self.balanced_condition(balance)?);
            self.assessment.warning = (error * condition > NO_DIGIT)
                .then(|| Warning::no_correct_digit(error, condition, self.matrix.frame.coincidence()));
            return Ok(self);
        }
        // No matrix is flatter than I.
        let worst = self.matrix.accuracy().distance(|| root).likely().max(f64::EPSILON);
        if worst * ((rough_norm + self.shift.size()) * rough_inverse) * ROUGHNESS * root.sqrt() > NO_DIGIT {
            let shifted = self.norm()?;
            let condition = shifted * self.method.inverse_norm(CONDITION_STEPS)?;
            // The compression's error is relative to A, which a shift may nearly cancel.
            let unshifted = if self.shift.is_zero() { shifted } else { norm(&self.matrix, CONDITION_STEPS)? };
            let error = self.matrix.distance().likely().max(f64::EPSILON) * ratio(unshifted, shifted);
            self.assessment.warning = (error * condition > NO_DIGIT)
                .then(|| Warning::no_correct_digit(error, condition, self.matrix.frame.coincidence()));
            self.assessment.condition = Some(condition);
        }
        Ok(self)
    }

    /// ‖L A R‖ ‖(L (A + σI) R)⁻¹‖. Collective.
    pub(super) fn balanced_condition(&self, balance: &Balance) -> Result<f64> {
        let Partition { comm, rows, .. } = &self.matrix.frame.partition;
        let inverse = power_iteration(comm, (rows.start, rows.len()), CONDITION_STEPS, |mode, b, x| {
            balance.around((mode.flipped(), Way::Back), b, x, |b, x| self.method.solve(mode, b, x));
            Ok(())
        })?;
        Ok((self.matrix.form.in_order(), balance).norm() * inverse)
    }

    /// For one that was loaded. Collective.
    pub(crate) fn reassessed(self) -> Result<Self> {
        // This norm is as rough as the inverse's.
        let rough_norm = norm(&self.shifted(), 1)? * (self.matrix.size() as f64).powf(0.25);
        let rough_inverse = self.method.inverse_norm(1)?;
        self.assessed(rough_norm, rough_inverse)
    }

    /// With the condition number that its file has, if any.
    pub(crate) fn with_condition(mut self, condition: Option<f64>) -> Self {
        self.assessment.condition = condition.or(self.assessment.condition);
        self
    }
}
