//! The errors of any factorization, from a few products with its operator.

use super::moments::CHECK_COLUMNS;
use super::probe::{Probe, Witness};
use super::reader::{Entries, Reader};
use crate::accuracy::Accuracy;
use crate::operator::{combine, norm_of};
use crate::prelude::*;
use crate::report::Clock;
use crate::{Factorization, Operator, Options};

/// The operator's asymmetry explains a misfit of which it is this share. All of a misfit would make it 2.
const EXPLAINED: f64 = 0.5;

impl<T: Scalar> Factorization<T> {
    /// The accuracy of its matrix and its inverse in the balanced unknowns, with the vectors of this round; and whether the misfit
    /// is there because the operator lacks the symmetry. The norm is only measured closely if the accuracy does not `suffice`.
    /// Collective.
    #[inline(never)]
    pub(crate) fn measure(
        &self,
        (entries, witness): (&dyn Operator<T>, Witness<'_, T>),
        (options, round): (&Options, usize),
        suffices: &dyn Fn(&Accuracy) -> bool,
        clock: &Clock,
    ) -> Result<(Accuracy, bool)> {
        let (matrix, batch) = (&self.matrix, options.batch.unwrap_or(usize::MAX));
        let (reader, partition) =
            (&Reader::new(&matrix.frame, Entries { operator: entries, clock }, false), &matrix.frame.partition);
        clock.time("check", || {
            // Other vectors than those by which a skeletonization has steered.
            let probe =
                Probe::draw(reader, witness, &[matrix.balance.as_ref()], (!options.seed, round), batch)?.remove(0);
            let solve = |b: MatRef<'_, T>, x: MatMut<'_, T>| self.solve_in_order(Mode::Forward, b, x);
            let rough = probe.check((reader, &matrix.form), [1.0, 0.0], Some(&solve))?.accuracy;
            if suffices(&rough) {
                return Ok((rough, false));
            }
            let (close, symmetry) =
                (probe.check((reader, &matrix.form), [1.0, f64::INFINITY], None)?, matrix.symmetry());
            let is_asymmetric = symmetry != Symmetry::General && probe.rows.is_none() && {
                let test = Block::kept(Factor::adjoint(symmetry.mirror(&probe.test)));
                let mut skew = partition.inner_products(test.view(), probe.sample.view());
                let mirrored = Block::kept(symmetry.mirror(&skew));
                combine(skew.view_mut(), T::ONE, -T::ONE, mirrored.view());
                let misfit = norm_of(partition, close.misfit.view()) * (CHECK_COLUMNS as f64).sqrt();
                close.estimate > crate::accuracy::NEAR_ROUNDING * close.norm
                    && frobenius(skew.view()) > EXPLAINED * misfit
            };
            Ok((Accuracy { inverse: rough.inverse, ..close.accuracy }, is_asymmetric))
        })
    }
}
