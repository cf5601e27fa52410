//! The 2-norm of a matrix, and its distance from another.

use faer::MatRef;

use super::Matrix;
use crate::dense::Block;
use crate::operator::Lanczos;
use crate::sketch::MODES;
use crate::{Operator, Result, Scalar, Shortfall, relative_error};

/// Lanczos steps for a norm. At N = 1e6 they find a singular value that stands out by half from the rest.
const NORM_STEPS: usize = 12;
/// Lanczos steps for a distance. At N = 1e6 they bound it within 1.15 times.
const DISTANCE_STEPS: usize = 32;
/// After so many, the lower bound on a distance is near enough to aim the next attempt.
const AIMING_STEPS: usize = 6;

impl<T: Scalar> Matrix<T> {
    /// Measures [`relative_error`] against the operator, with 80 products, and puts it in the report. A tolerance
    /// that it exceeds no longer counts as met. Collective.
    #[inline(never)]
    pub fn check_against(&mut self, operator: &dyn Operator<T>) -> Result<f64> {
        let error = relative_error(operator, self)?;
        let report = &mut self.report;
        report.relative_error = Some(error);
        if let Some(tolerance) =
            report.tolerance.filter(|&tolerance| report.converged == Some(true) && error > tolerance)
        {
            report.converged = Some(false);
            report.shortfall = Some(Shortfall::Noise);
            report.advice = Some(format!(
                "the tolerance {tolerance:e} was not met: --check measures {error:.1e}. The operator's own noise is the likely cause."
            ));
            report.warn_about_matrix();
        }
        Ok(error)
    }

    /// A times the first column, and A* times the second if there is one, in the order of the tree. Collective.
    fn multiply_sides(&self, x: MatRef<'_, T>) -> Block<T> {
        let mut y = Block::tall(x.nrows(), x.ncols());
        for (side, mode) in MODES.into_iter().enumerate().take(x.ncols()) {
            self.multiply_in_order(mode, x.subcols(side, 1), y.view_mut().subcols_mut(side, 1));
        }
        y
    }

    /// Takes one step on B minus this matrix, given B's products with the vectors. Collective.
    pub(crate) fn step_on_difference(&self, lanczos: &mut Lanczos<T>, mut products: Block<T>) {
        let own = self.multiply_sides(lanczos.vectors());
        (0..own.cols()).for_each(|j| products.col_mut(j).iter_mut().zip(own.col(j)).for_each(|(b, &own)| *b -= own));
        lanczos.step(products.view());
    }

    /// ‖Ã‖₂ from below. Collective.
    pub(crate) fn norm(&self) -> f64 {
        let mut lanczos = Lanczos::new(&self.frame.partition, self.symmetry(), 0, 0);
        while lanczos.steps() < NORM_STEPS && !lanczos.is_exact() {
            lanczos.step(self.multiply_sides(lanczos.vectors()).view());
        }
        lanczos.lower_bound()
    }

    /// Bounds on the 2-norm distance from below and above, close enough to tell it from `limit` if that can
    /// be done. Collective.
    pub(super) fn distance(&self, other: &Self, limit: f64) -> [f64; 2] {
        let mut lanczos = Lanczos::new(&self.frame.partition, self.symmetry(), 0, 1);
        while lanczos.steps() < DISTANCE_STEPS && lanczos.upper_bound() > limit && !lanczos.is_exact() {
            let products = other.multiply_sides(lanczos.vectors());
            self.step_on_difference(&mut lanczos, products);
            if lanczos.steps() >= AIMING_STEPS && lanczos.lower_bound() > limit {
                break;
            }
        }
        [lanczos.lower_bound(), lanczos.upper_bound()]
    }
}
