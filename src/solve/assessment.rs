//! How far the answers of a factorization are from those of the original operator, and which of them are refused.

use super::{Factorization, SINGULAR};
use crate::Warning;
use crate::accuracy::{Accuracy, Errors, NO_DIGIT, NO_DIGIT_IN_LOG};
use crate::operator::{Balance, InOrder, ROUGH_STEPS, Way};
use crate::prelude::*;

/// A solve is exact for a matrix within about this share of the norm.
const BACKWARD_ERROR: f64 = 2.0 * f64::EPSILON;

/// Refuses a solve with a singular kernel that has no diagonal.
pub(crate) fn check_diagonal(is_lacking: bool) -> Result<()> {
    ensure!(
        !is_lacking,
        "the kernel is infinite at the distance 0, so a solve needs its diagonal. Add that as a vector or a shift, or give {} \
         if zeros are meant.",
        Name("shift").set_to(0)
    )
}

/// The inverse of L (A + σI) R.
pub(super) struct BalancedInverse<'a, T: Scalar>(&'a Factorization<T>);

impl<T: Scalar> InOrder<T> for BalancedInverse<'_, T> {
    fn partition(&self) -> &Partition {
        &self.0.matrix.frame.partition
    }

    fn symmetry(&self) -> Symmetry {
        Symmetry::new(self.0.is_hermitian(), self.0.matrix.is_symmetric, T::COMPLEX)
    }

    fn multiply_in_order(&self, mode: Mode, b: MatRef<'_, T>, x: MatMut<'_, T>) {
        Balance::if_any(self.0.balance.as_ref(), (mode.flipped(), Way::Back), b, x, |b, x| {
            self.0.solve_in_order(mode, b, x)
        });
    }
}

impl<T: Scalar> Factorization<T> {
    pub(crate) fn is_hermitian(&self) -> bool {
        self.matrix.symmetry() == Symmetry::Hermitian && self.shift.is_real()
    }

    pub(super) fn balanced_inverse(&self) -> BalancedInverse<'_, T> {
        BalancedInverse(self)
    }

    /// That of the balanced matrix, from below. With a lower bound on the norm of that, it refuses a singular one, which small
    /// pivots do not always show. Collective.
    pub(super) fn inverse_norm(&self, norm: f64) -> Result<f64> {
        let inverse_norm = self.balanced_inverse().norm_after(ROUGH_STEPS);
        if norm * inverse_norm < SINGULAR { Ok(inverse_norm) } else { Err(Error::singular(Some(norm * inverse_norm))) }
    }

    /// The norm of the balanced matrix, or that of the shift if it is larger. Collective.
    pub(super) fn size(&self) -> f64 {
        self.matrix.norms()[0].max(if self.balance.is_none() { self.shift.size() } else { 0.0 })
    }

    /// The relative error of a solve against the compressed matrix. Collective.
    pub(crate) fn rounding(&self) -> f64 {
        f64::EPSILON * (self.size() * self.balanced_inverse().norm_after(ROUGH_STEPS)).max(1.0)
    }

    /// Without the operator, all that is known of E = F⁻¹(A − Ã) is the product of the two norms. Collective.
    pub(super) fn bounds(&self, inverse_norm: f64) -> Errors {
        let ([norm, flatness], rounding) = (self.matrix.norms(), BACKWARD_ERROR * self.size());
        let solution = (self.matrix.balanced_distance().likely() * norm + rounding) * inverse_norm;
        // What is dropped has nothing to do with the inverse's blocks, so the terms of tr E add up in squares.
        let frobenius = ((self.matrix.accuracy().residual.0 * norm + rounding) * flatness * inverse_norm).max(solution);
        let [solution, log_det] = [solution, frobenius + frobenius * frobenius / 2.0].map(|error| error.min(f64::MAX));
        Errors { solution, log_det }
    }

    /// Collective.
    pub(super) fn assessed(self, inverse_norm: f64) -> Self {
        let errors = self.bounds(inverse_norm);
        self.with_errors(errors)
    }

    /// For one whose inverse has not been measured. Collective.
    pub(crate) fn reassessed(self) -> Self {
        let inverse_norm = self.balanced_inverse().norm_after(ROUGH_STEPS);
        self.assessed(inverse_norm)
    }

    /// Takes what [`Factorization::measure`] has found.
    pub(crate) fn adopt(&mut self, accuracy: Accuracy) {
        *self = self.clone().with_errors(accuracy.inverse.map_or(self.errors, |inverse| inverse.errors));
        let report = self.matrix.report().clone();
        self.matrix.restate(accuracy, report);
    }

    /// The norm of a typical row of the balanced matrix, and that times the same of its inverse. Collective.
    pub(crate) fn sensitivity(&self) -> [f64; 2] {
        const PROBES: usize = 2;
        let row = (&*self.matrix.form as &dyn InOrder<T>, self.balance.as_ref()).typical_row(PROBES);
        [row, (row * self.balanced_inverse().typical_row(PROBES)).min(f64::MAX)]
    }

    /// With the condition number that its file has, if any.
    pub(crate) fn with_condition(self, condition: Option<f64>) -> Self {
        Self { condition, ..self }
    }

    /// Adds the rounding of the logarithms' sum. Those of a leaf are added one by one, and if they are alike, so are their errors.
    pub(crate) fn with_errors(self, errors: Errors) -> Self {
        let growth = 1.0 + self.matrix.tree().largest_leaf() as f64 / 8.0;
        let terms = self.matrix.size() as f64 + growth * self.factors.figures().determinant.1.abs();
        Self { errors: Errors { log_det: errors.log_det.max(BACKWARD_ERROR * terms), ..errors }, ..self }
    }

    /// Fails if a solve by itself may have no correct digit, as [`Factorization::solve`] then does.
    pub fn check_solution(&self) -> Result<()> {
        self.check_regular()?;
        self.check_answer(self.errors.solution)
    }

    /// The same for a solution with this error.
    pub(super) fn check_answer(&self, error: f64) -> Result<()> {
        check_diagonal(self.matrix.frame.lacks_diagonal && self.shift.is_zero())?;
        self.matrix.check_digits("a solve with this matrix", error)
    }

    pub(super) fn check_determinant(&self) -> Result<()> {
        self.check_regular()?;
        let Errors { solution, log_det } = self.errors;
        if log_det <= NO_DIGIT_IN_LOG {
            return Ok(());
        }
        // A large error is mostly its term of second order.
        let excess = (log_det / NO_DIGIT_IN_LOG).min(10.0 * log_det.sqrt()).max(solution / NO_DIGIT);
        let fault = format!("the determinant has no correct digit: its logarithm may be off by {log_det:.1e}");
        Err(self.matrix.no_digit(&fault, excess))
    }

    /// What to know before relying on it, apart from the warnings in the matrix's report.
    pub fn warnings(&self) -> Vec<Warning> {
        if self.refusal.is_some() {
            return vec![Warning::singular()];
        }
        let warning = match self.matrix.own_factors() {
            // One that was made in one call, or for a shift, has no report that the user has seen.
            _ if self.matrix.accuracy().inverse.and(self.matrix.report().route.as_ref()).is_some()
                && self.shift.is_zero() =>
            {
                return self.matrix.report().warnings.clone();
            }
            Some(_) => self.matrix.failure().filter(|_| !self.shift.is_zero()),
            None => self.check_solution().err().filter(|_| !self.is_preconditioner).and_then(Warning::no_correct_digit),
        };
        warning.into_iter().collect()
    }

    /// Why it gives no solution or no determinant, for a user who is about to store it.
    pub(crate) fn lacks(&self) -> Vec<Warning> {
        let refusal = self.check_solution().and_then(|()| self.check_determinant()).err();
        refusal.and_then(Warning::no_correct_digit).into_iter().collect()
    }
}
