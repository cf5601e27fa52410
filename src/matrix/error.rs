//! How far a matrix is from its operator.

use super::{Form, Matrix};
use crate::accuracy::{Accuracy, Distance};
use crate::operator::{Balanced, InOrder};
use crate::options::CHECK;
use crate::scalar::ratio;
use crate::symmetry::Symmetry;
use crate::{Number, Operator, Result, Shortfall, Warning, WarningKind, relative_error};

impl<T: Number> Matrix<T> {
    pub(crate) fn accuracy(&self) -> &Accuracy {
        &self.accuracy
    }

    /// Also shows it in the report, with the warnings that follow from it. Collective.
    pub(crate) fn set_accuracy(&mut self, mut accuracy: Accuracy) {
        accuracy.unevenness = accuracy.unevenness.filter(|_| self.balance.is_none());
        let (size, is_hbs) = (self.size(), matches!(self.form, Form::Hbs(_)));
        let floats = (self.form.extent().scalars * T::FLOATS) as f64 / size as f64;
        let has_fixed_rank = accuracy.distance.is_none() || (!is_hbs && accuracy.verdict.is_none());
        let is_skeleton = matches!(&self.form, Form::Strong(strong, _) if strong.is_skeleton);
        let report = &mut self.report;
        report.show_accuracy(&accuracy);
        report.set_warning(
            WarningKind::PoorInverse,
            Warning::poor_inverse(&accuracy, is_skeleton, self.frame.coincidence()),
        );
        report.set_warning(WarningKind::LargeResidual, Warning::large_residual(&accuracy).filter(|_| is_hbs));
        report.set_warning(WarningKind::UnevenScales, Warning::uneven_scales(&accuracy, is_hbs));
        let larger = Warning::larger_than_dense(size, floats, T::FLOATS, has_fixed_rank);
        report.set_warning(WarningKind::LargerThanDense, larger);
        self.accuracy = accuracy;
    }

    /// Its relative error in the 2-norm. Collective.
    pub(crate) fn distance(&self) -> Distance {
        let (plain, Some(balance)) = (self.form.in_order(), &self.balance) else {
            return self.accuracy.distance(|| self.form.in_order().flatness());
        };
        // No scale is below 1, so the error of A is at most that of L A R.
        let balanced = (plain, balance);
        Distance::Estimated(self.balanced_distance().likely() * ratio(balanced.norm(), plain.norm()))
    }

    /// The same of L A R. Collective.
    pub(crate) fn balanced_distance(&self) -> Distance {
        match &self.balance {
            Some(balance) => self.accuracy.distance(|| (self.form.in_order(), balance).flatness()),
            None => self.distance(),
        }
    }

    /// What the error is taken to be below, given that distance.
    pub(crate) fn ceiling(&self, distance: Distance) -> f64 {
        // A node of rank r fits all of its samples but for an r × r block of D, which both sides give. Of one side
        // alone, only the block's asymmetry is left. A root without children has all its spare columns.
        let freedom = match (&self.form, self.symmetry()) {
            (Form::Hbs(hbs), Symmetry::General) if hbs.extent.max_rank > 0 => hbs.extent.max_rank.pow(2),
            (Form::Hbs(hbs), _) if hbs.extent.max_rank > 0 => hbs.extent.max_rank * (hbs.extent.max_rank - 1) / 2,
            _ => self.size(),
        };
        self.accuracy.ceiling(distance, freedom)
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
