//! The verdict of a compression: why a tolerance was not met, and what would serve better, in words.

use super::disagreement::tell;
use super::plan::{Plan, is_blind};
use super::search::Ending;
use super::survey::Findings;
use crate::accuracy::{Accuracy, Distance, SAFETY};
use crate::matrix::Form;
use crate::options::{MAX_COLUMNS, POINTS, PRODUCTS};
use crate::prelude::*;
use crate::verify::{Disagreement, SLIGHT};
use crate::{Shortfall, Warning};

/// A mismatch of the two sides above this is more than rounding.
const NOTABLE_MISMATCH: f64 = 100.0 * f64::EPSILON;

/// How the rounds have ended.
#[derive(Default)]
pub(super) struct Outcome {
    pub columns: usize,
    /// How far the two sides of the sketch differ, relative to their size.
    pub mismatch: f64,
    /// Nothing with a fixed rank.
    pub ending: Option<Ending>,
    /// Whether the entries cannot be relied on, with how far they are off if that is why.
    pub doubt: Option<Option<Disagreement>>,
}

impl Outcome {
    pub fn see(&mut self, findings: &Findings) {
        self.mismatch = findings.relative_mismatch();
    }

    /// For a compression without a tolerance, which no difference can make fail.
    pub fn note(&mut self, difference: Disagreement) {
        self.doubt = self.doubt.or((difference.relative > SLIGHT).then_some(Some(difference)));
    }

    /// Adds the verdict and the advice to a result's accuracy, and returns the warning about its entries. The points are in
    /// the order of the tree. Collective.
    pub fn judge<T: Scalar>(
        &self,
        plan: &Plan,
        form: &Form<T>,
        accuracy: &mut Accuracy,
        points: Option<&Block<f64>>,
    ) -> Option<Warning> {
        match (plan.asked, self.ending, accuracy.distance.map(Distance::likely)) {
            (Some(tolerance), Some(Ending { bound: Ok(_), .. }), _) => accuracy.meet(tolerance),
            (Some(tolerance), Some(Ending { bound: Err(shortfall), columns_needed, .. }), Some(error)) => {
                let columns = [self.columns, columns_needed.unwrap_or(self.columns)];
                accuracy.miss(tolerance, error, shortfall, &cause(plan, shortfall, columns, [error, self.mismatch]));
                accuracy.verdict.iter_mut().for_each(|verdict| verdict.columns_needed = columns_needed);
            }
            (.., None) if is_blind(form.extent().max_rank, self.columns, form.symmetry()) => {
                accuracy.distance = Some(Distance::Estimated(1.0));
            }
            _ => {}
        }
        accuracy.add_operator_error(plan.operator_error, || form.flatness(form.norm()));
        points.inspect(|points| form.advise(accuracy, points.view()));
        tell(self.doubt?, accuracy)
    }
}

/// For a run with so many columns and so many to try next, with this relative error and mismatch of the two sides.
fn cause(plan: &Plan, shortfall: Shortfall, [columns, needed]: [usize; 2], [estimate, mismatch]: [f64; 2]) -> String {
    let reachable = 2.0 * SAFETY * estimate;
    let further = if plan.sketched { "add columns to the sketch" } else { &format!("set {MAX_COLUMNS}") };
    match shortfall {
        Shortfall::Columns => {
            let limit = match plan.products {
                Some(_) => format!("{PRODUCTS} to {}", needed * plan.symmetry.sides()),
                None => format!("{MAX_COLUMNS} if it is set"),
            };
            let more = needed - columns;
            format!(
                "{columns} columns are too few. Compute about {more} more columns ({needed} in all), raising {limit}"
            )
        }
        Shortfall::Memory => {
            format!("more than {columns} columns would not fit in memory. Use more processes, or a larger tolerance")
        }
        Shortfall::NoStructure | Shortfall::Inconsistent | Shortfall::Rounding => format!(
            "the operator shows no rank structure after {columns} columns. If its unknowns have coordinates, order them \
             with {POINTS}. Its ranks may also be finite but high: to try further, {further}"
        ),
        Shortfall::Noise if mismatch > NOTABLE_MISMATCH && reachable < 1e3 * mismatch => format!(
            "the operator's own noise is too large, or its adjoint is slightly wrong (A and its adjoint disagree by \
             {mismatch:.0e}), perhaps beside weak structure of high rank. Make the products more accurate, or ask for \
             {reachable:.0e}; to try further, {further}"
        ),
        Shortfall::Noise if estimate < 1e3 * f64::EPSILON => {
            format!("rounding, or noise of the operator's own near it, allows no better. Ask for {reachable:.0e}")
        }
        Shortfall::Noise => format!(
            "the singular values level off after {columns} columns. That is noise in the products, or weak structure of \
             high rank; products cannot tell which. For noise, make the products more accurate, or ask for {reachable:.0e}. \
             For structure, {further} to go on"
        ),
    }
}
