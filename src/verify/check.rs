//! How far a matrix is from its operator, and where, as a probe shows it.

use std::borrow::Cow;

use super::moments::{CHECK_COLUMNS, Moments, inverse_error};
use super::probe::Probe;
use super::reader::Reader;
use crate::accuracy::{Accuracy, Distance, Residual, SAFETY};
use crate::matrix::Form;
use crate::operator::{InOrder, Lanczos, Way, combine};
use crate::prelude::*;

/// A real operator without symmetry gives half the random numbers of any other. With this factor its bound has the same
/// risk for an error of rank one.
const ONE_REAL_SIDE: f64 = 1.8;
/// The most Lanczos steps for the norm. They end once they show the tolerance and the first share of the likely norm, or the
/// step before had the second share of the last.
const NORM_STEPS: usize = 12;
const NEAR: f64 = 0.8;
const SETTLED: f64 = 0.98;

type Solve<'a, T> = &'a dyn Fn(MatRef<'_, T>, MatMut<'_, T>) -> bool;

/// What a probe has shown of A, or with a balance of L A R. Errors are absolute.
pub(crate) struct Check<T> {
    pub misfit: Block<T>,
    pub estimate: f64,
    /// The 2-norm from below.
    pub norm: f64,
    pub accuracy: Accuracy,
}

impl<T> Check<T> {
    /// The bound on the error over what a tolerance allows.
    pub fn excess(&self, tolerance: f64) -> f64 {
        ratio(SAFETY * self.estimate, tolerance * self.norm)
    }
}

impl<T: Scalar> Probe<T> {
    /// The norm is only measured as closely as the tolerance needs. The inverse is measured if there is a solve. Collective.
    pub fn check(
        &self,
        (reader, form): (&Reader<'_, T>, &Form<T>),
        [tolerance, likely_norm]: [f64; 2],
        solve: Option<Solve<'_, T>>,
    ) -> Result<Check<T>> {
        let matrix = (&**form as &dyn InOrder<T>, self.balance.as_ref());
        let (partition, symmetry) = (matrix.partition(), matrix.symmetry());
        // A constant vector shows most of the norm of most kernels. It goes through the matrix with the others.
        let [mut sample, mut misfit] = [(); 2].map(|()| Block::tall(self.test.rows(), CHECK_COLUMNS + 1));
        let (test, mut ones) = sample.view_mut().split_at_col_mut(CHECK_COLUMNS);
        copy(test, &self.test);
        ones.fill(T::ONE);
        self.balance.iter().for_each(|balance| balance.scale(Mode::Adjoint, Way::There, ones.rb_mut()));
        form.multiply_in_order(Mode::Forward, sample.view(), misfit.view_mut());
        let mut image = Block::kept(misfit.view().get(.., CHECK_COLUMNS..));
        self.balance.iter().for_each(|balance| balance.scale(Mode::Forward, Way::There, image.view_mut()));
        [&mut misfit, &mut sample].into_iter().for_each(|block| block.truncate(CHECK_COLUMNS));
        copy(sample.view_mut(), &self.sample);
        combine(misfit.view_mut(), -T::ONE, T::ONE, sample.view());
        [&mut misfit, &mut sample].into_iter().for_each(|block| self.complete(reader, block));
        let of_leaf = |rows: std::ops::Range<usize>| {
            let norms = [&misfit, &sample, &image].map(|block| frobenius(block.view().get(rows.clone(), ..)));
            (norms, Moments::of_some(misfit.view(), rows))
        };
        let ([error, size, length], moments) =
            partition.fold(&of_leaf, |a, b| ([0, 1, 2].map(|at| a.0[at].hypot(b.0[at])), a.1.plus(b.1)));
        let residual = ratio(error, size);
        if !error.is_finite() {
            return Err(Error::Operator(
                "the entries are so large that the skeletonization overflows; scale them.".into(),
            ));
        }
        let one_side = if !T::COMPLEX && symmetry == Symmetry::General { ONE_REAL_SIDE } else { 1.0 };
        let estimate = one_side * moments.schatten(CHECK_COLUMNS);
        let inverse = match solve {
            Some(solve) => {
                // The products themselves also show the rounding of a solve, but a part has too few of their rows.
                let (mut image, mut test) = (sample, Cow::Borrowed(&self.test));
                let given = self.rows.as_ref().map_or(&self.sample, |_| &misfit);
                let mut given = Cow::Borrowed(given);
                if let (Some(balance), Some(_)) = (&self.balance, &self.rows) {
                    balance.scale(Mode::Forward, Way::Back, given.to_mut().view_mut());
                }
                solve(given.view(), image.view_mut());
                self.rows.is_none().then(|| combine(image.view_mut(), T::ONE, -T::ONE, test.view()));
                if let Some(balance) = &self.balance {
                    [&mut image, test.to_mut()]
                        .into_iter()
                        .for_each(|block| balance.scale(Mode::Adjoint, Way::Back, block.view_mut()));
                }
                Some(inverse_error(partition, test.view(), image.view()))
            }
            None => None,
        };

        let least = length / (partition.tree().size() as f64).sqrt();
        let suffices = |norm: f64| SAFETY * estimate * (1.0 + tolerance) <= tolerance * norm;
        let (mut lanczos, mut norm) = (None, least);
        while !(norm > NEAR * likely_norm && suffices(norm)) {
            let lanczos = lanczos.get_or_insert_with(|| Lanczos::near(partition, symmetry, &image, length));
            let before = lanczos.lower_bound();
            lanczos.step(matrix.multiply_sides(lanczos.vectors()).view());
            norm = norm.max(lanczos.lower_bound());
            let has_settled = lanczos.steps() > 2 && before > SETTLED * lanczos.lower_bound();
            if has_settled || lanczos.steps() == NORM_STEPS || lanczos.is_exact() {
                break;
            }
        }
        // Where the bound leaves nothing of the norm, the tolerance is missed by far, and the figure only tells by how much.
        let norm = (norm - SAFETY * estimate).max(norm.min(SAFETY * estimate) / 2.0);
        let distance = if self.rows.is_none() { Distance::Verified } else { Distance::Estimated };
        let distance = Some(distance(ratio(estimate, norm)));
        let accuracy = Accuracy { residual: Residual(residual), distance, inverse, ..Accuracy::default() };
        Ok(Check { misfit, estimate, norm, accuracy })
    }
}
