//! What a pass of either HBS method learns of a subtree, and passes up the tree.

use super::method::overflow;
use super::node::Side;
use super::policy::Policy;
use super::search::Figures;
use super::survey::{Findings, Survey, error_norms};
use super::thresholds::Levels;
use crate::accuracy::Residual;
use crate::prelude::*;
use crate::verify::{CHECK_COLUMNS, Moments};

#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Summary<T: Scalar> {
    /// For each side, what the factors fail to reproduce of the first columns.
    pub misfits: Vec<Moments<T>>,
    /// With a fixed rank, the survey may be taken along the way.
    pub survey: Option<Survey<T>>,
    pub levels: Levels,
}

/// A node's reduced sketch, and its subtree's summary.
pub(super) type Passed<T> = (Vec<Side<T>>, Summary<T>);

impl<T: Scalar> Summary<T> {
    /// Of a leaf before its fit.
    pub fn new(sides: usize, policy: Policy<'_>) -> Self {
        let levels =
            if let Policy::Tolerance(thresholds, _) = policy { thresholds.at_leaf() } else { Levels::default() };
        Self { misfits: vec![Moments::zero(); sides], survey: None, levels }
    }

    pub fn add(&mut self, right: &Self) {
        self.misfits.iter_mut().zip(&right.misfits).for_each(|(own, other)| own.add(other));
        self.survey.iter_mut().zip(&right.survey).for_each(|(own, other)| own.add(other));
        self.levels = self.levels.merged(right.levels);
    }

    /// Of a pass with so many columns.
    pub fn residual(&self, findings: &Findings, columns: usize) -> Result<Residual> {
        let misfits: Vec<f64> =
            self.misfits.iter().map(|misfit| misfit.frobenius(columns.min(CHECK_COLUMNS))).collect();
        if !misfits.iter().chain(&findings.samples).all(|norm| norm.is_finite()) {
            return Err(overflow());
        }
        Ok(Residual(
            misfits.iter().zip(&findings.samples).map(|(&misfit, &sample)| ratio(misfit, sample)).fold(0.0, f64::max),
        ))
    }

    pub fn figures(&self, findings: &Findings) -> Figures {
        let [estimate, guess] = error_norms(&self.misfits, &findings.spread);
        let floor = if self.levels.floor.is_finite() { self.levels.floor } else { 0.0 };
        Figures { estimate, guess, floor, is_starved: self.levels.starved, ..Figures::default() }
    }
}

/// A parent's, from its children's.
pub(super) fn merged<T: Scalar>([(left_sides, mut left), (right_sides, right)]: [Passed<T>; 2]) -> Passed<T> {
    left.add(&right);
    (Side::of_parent(&left_sides, &right_sides), left)
}
