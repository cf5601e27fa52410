//! The strong factorization as a method. Each pass has one rank for all boxes, which follows from its columns.

use std::sync::Arc;

use super::input::Input;
use super::method::{Method, overflow};
use super::plan::Plan;
use super::search::{Figures, Order};
use super::survey::{Findings, error_norms, survey};
use crate::accuracy::{Accuracy, Distance, Residual, SAFETY};
use crate::geometry::Neighbours;
use crate::matrix::Form;
use crate::operator::{InOrder, MODES, Use, combine};
use crate::prelude::*;
use crate::sketch::Source;
use crate::strong::{ROOMY, ROUGH, Sizes, Strong, factor};
use crate::verify::{CHECK_COLUMNS, Moments, inverse_error};

pub(super) struct Strongly<T> {
    plan: Plan,
    partition: Partition,
    neighbours: Neighbours,
    factored: Option<(Strong<T>, Accuracy)>,
}

impl<T: Scalar> Strongly<T> {
    pub fn new(plan: Plan, partition: &Partition, neighbours: Neighbours) -> Self {
        Self { plan, partition: partition.clone(), neighbours, factored: None }
    }

    /// The only pass of a run uses up the source. Collective.
    fn run(&mut self, source: &mut dyn Source<T>, findings: &Findings, sizes: Sizes) -> Result<Figures> {
        self.factored = None;
        let (plan, held_out) = (self.plan, held_out(&self.partition, source, self.plan.symmetry.sides())?);
        let units = [findings.spread[0], findings.samples[0] / (plan.tree.size() as f64).sqrt()].map(binade);
        let source = (source, CHECK_COLUMNS, !plan.may_grow());
        let mut strong = factor((&self.partition, &self.neighbours), source, sizes, (plan.symmetry, units))?;
        let (mut accuracy, mut misfits) = assess(&strong, &held_out)?;
        if plan.tolerance().is_some_and(|own| own >= ROOMY) && accuracy.residual.0 >= ROUGH {
            strong = strong.narrowed();
            (accuracy, misfits) = assess(&strong, &held_out)?;
        }
        self.factored = Some((strong, accuracy));
        let [estimate, guess] = error_norms(&misfits, &findings.spread);
        Ok(Figures { estimate, guess, ..Figures::default() })
    }
}

impl<T: Scalar> Method<T> for Strongly<T> {
    fn with_rank(&mut self, input: &mut Input<'_, T>, rank: usize) -> Result<Findings> {
        let findings = survey(&self.partition, &self.plan, input.sketch)?;
        let sizes = Sizes { rank, columns: input.sketch.columns() - CHECK_COLUMNS };
        let Figures { estimate, .. } = self.run(input.sketch, &findings, sizes)?;
        for (strong, accuracy) in self.factored.iter_mut() {
            let norm = findings.norm.max(strong.norm() - SAFETY * estimate);
            accuracy.distance = Some(Distance::Verified(ratio(estimate, norm)));
        }
        Ok(findings)
    }

    fn pass(&mut self, input: &mut Input<'_, T>, findings: &Findings, order: Order, _: f64) -> Result<Figures> {
        self.run(input.sketch, findings, Sizes::of_columns(order.columns - CHECK_COLUMNS))
    }

    fn matrix(&self) -> &dyn InOrder<T> {
        &self.factored.as_ref().expect("a pass has been made").0
    }

    fn finish(self: Box<Self>) -> (Form<T>, Accuracy) {
        let (strong, accuracy) = self.factored.expect("a pass has been made");
        (Arc::new(strong), accuracy)
    }
}

/// The residual and the inverse error on the held-out columns, which are each side's test matrix above its sample, and
/// the moments of each side's misfit. Collective.
fn assess<T: Scalar>(strong: &Strong<T>, held_out: &[Block<T>]) -> Result<(Accuracy, Vec<Moments<T>>)> {
    let (partition, rows) = (&strong.partition, strong.partition.rows.len());
    // How far what the factors make of one part of a side is from the other.
    let misfit = |side: usize, action: Use| {
        let ((test, sample), mut misfit) = (held_out[side].view().split_at_row(rows), Block::tall(rows, CHECK_COLUMNS));
        let (given, wanted) = if action == Use::Solve { (sample, test) } else { (test, sample) };
        strong.sweep(MODES[side], [action; 2], given, misfit.view_mut());
        if !partition.comm.is_finite(misfit.view()) {
            return Err(overflow());
        }
        combine(misfit.view_mut(), T::ONE, -T::ONE, wanted);
        Ok((misfit, wanted))
    };
    let side = |side: usize| {
        let (misfit, sample) = misfit(side, Use::Product)?;
        let [misfit, sample] = [misfit.view(), sample].map(|block| Moments::of_rows(partition, block));
        Ok((ratio(misfit.frobenius(CHECK_COLUMNS), sample.frobenius(CHECK_COLUMNS)), misfit))
    };
    let (residuals, misfits): (Vec<f64>, _) =
        (0..held_out.len()).map(side).collect::<Result<Vec<_>>>()?.into_iter().unzip();
    let inverse = misfit(0, Use::Solve).map(|(image, test)| inverse_error(partition, test, image.view()))?;
    let residual = Residual(residuals.into_iter().fold(0.0, f64::max));
    Ok((Accuracy { residual, inverse: Some(inverse), ..Accuracy::default() }, misfits))
}

/// Each side's test matrix above its sample, in the columns that are not fitted. Collective.
fn held_out<T: Scalar>(partition: &Partition, source: &dyn Source<T>, sides: usize) -> Result<Vec<Block<T>>> {
    let side = |side| source.leaf(side, 0..partition.rows.len(), 0..CHECK_COLUMNS);
    partition.comm.agree((0..sides).map(side).collect())
}

/// Whether a sketch is the one that a strong factorization was made from, so that it has the same residual. The sketch's
/// samples must have the factorization's shift. Collective.
pub(crate) fn reproduces<T: Scalar>(
    strong: &Strong<T>,
    Residual(residual): Residual,
    source: &dyn Source<T>,
) -> Result<bool> {
    /// The same columns differ only by the rounding of a shift, or of another processor.
    const SAME: [f64; 2] = [1e-4, 1e-12];
    let (again, _) = assess(strong, &held_out(&strong.partition, source, strong.symmetry().sides())?)?;
    Ok((again.residual.0 - residual).abs() <= SAME[0] * residual + SAME[1])
}
