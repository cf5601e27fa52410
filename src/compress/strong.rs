//! The strong factorization as a method. Each pass has one rank for all boxes, which follows from its columns.

use std::sync::Arc;

use super::input::Input;
use super::method::{Method, overflow};
use super::moments::{CHECK_COLUMNS, Findings, Moments, error_norms, survey};
use super::plan::Plan;
use super::search::{Figures, Order};
use crate::accuracy::{Accuracy, Distance, Residual, SAFETY};
use crate::comm::Partition;
use crate::dense::{Block, largest};
use crate::matrix::Form;
use crate::operator::{InOrder, MODES, Use};
use crate::scalar::{binade, ratio};
use crate::sketch::Source;
use crate::strong::{Neighbours, Sizes, Strong, factor};
use crate::{Mode, Number, Result};

pub(super) struct Strongly<T> {
    plan: Plan,
    partition: Partition,
    neighbours: Neighbours,
    factored: Option<(Strong<T>, Accuracy)>,
}

impl<T: Number> Strongly<T> {
    pub fn new(plan: Plan, partition: &Partition, neighbours: Neighbours) -> Self {
        Self { plan, partition: partition.clone(), neighbours, factored: None }
    }

    /// The only pass of a run uses up the source. Collective.
    fn run(&mut self, source: &mut dyn Source<T>, findings: &Findings, sizes: Sizes) -> Result<Figures> {
        self.factored = None;
        let (plan, held_out) = (self.plan, held_out(&self.partition, source, self.plan.symmetry.sides())?);
        let units = [findings.spread[0], findings.samples[0] / (plan.tree.size() as f64).sqrt()].map(binade);
        let source = (source, CHECK_COLUMNS, !plan.may_grow());
        let strong = factor((&self.partition, &self.neighbours), source, sizes, (plan.symmetry, units))?;
        let (accuracy, misfits) = assess(&strong, &held_out)?;
        self.factored = Some((strong, accuracy));
        let [estimate, guess] = error_norms(&misfits, &findings.spread);
        Ok(Figures { estimate, guess, ..Figures::default() })
    }
}

impl<T: Number> Method<T> for Strongly<T> {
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
        (Form::Strong(Arc::new(strong), None), accuracy)
    }
}

/// The residual and the inverse error on the held-out columns, which are each side's test matrix above its sample, and
/// the moments of each side's misfit. Collective.
fn assess<T: Number>(strong: &Strong<T>, held_out: &[Block<T>]) -> Result<(Accuracy, Vec<Moments<T>>)> {
    let (partition, rows) = (&strong.partition, strong.partition.rows.len());
    // The moments of what is wanted, and of its distance from what the factors make of what is given.
    let compare = |wanted: faer::MatRef<'_, T>, work: &dyn Fn(faer::MatMut<'_, T>)| {
        let mut misfit = Block::tall(rows, CHECK_COLUMNS);
        work(misfit.view_mut());
        if !partition.comm.reduce(largest(misfit.view()), f64::max).is_finite() {
            return Err(overflow());
        }
        (0..CHECK_COLUMNS)
            .for_each(|j| misfit.col_mut(j).iter_mut().zip(wanted.col(j).iter()).for_each(|(x, &y)| *x -= y));
        let [misfit, wanted] = [misfit.view(), wanted].map(|block| Moments::of_rows(partition, block));
        Ok((ratio(misfit.frobenius(CHECK_COLUMNS), wanted.frobenius(CHECK_COLUMNS)), misfit))
    };
    let parts = |side: usize| held_out[side].view().split_at_row(rows);
    let side =
        |side: usize| compare(parts(side).1, &|to| strong.sweep(MODES[side], [Use::Product; 2], parts(side).0, to));
    let (residuals, misfits): (Vec<f64>, _) =
        (0..held_out.len()).map(side).collect::<Result<Vec<_>>>()?.into_iter().unzip();
    let (inverse_error, _) = compare(parts(0).0, &|to| strong.sweep(Mode::Forward, [Use::Solve; 2], parts(0).1, to))?;
    let residual = Residual(residuals.into_iter().fold(0.0, f64::max));
    Ok((Accuracy { residual, inverse_error: Some(inverse_error), ..Accuracy::default() }, misfits))
}

/// Each side's test matrix above its sample, in the columns that are not fitted. Collective.
fn held_out<T: Number>(partition: &Partition, source: &dyn Source<T>, sides: usize) -> Result<Vec<Block<T>>> {
    let side = |side| source.leaf(side, 0..partition.rows.len(), 0..CHECK_COLUMNS);
    partition.comm.agree((0..sides).map(side).collect())
}

/// Whether a sketch is the one that a strong factorization was made from, so that it has the same residual. The sketch's
/// samples must have the factorization's shift. Collective.
pub(crate) fn reproduces<T: Number>(
    strong: &Strong<T>,
    Residual(residual): Residual,
    source: &dyn Source<T>,
) -> Result<bool> {
    /// The same columns differ only by the rounding of a shift, or of another processor.
    const SAME: [f64; 2] = [1e-4, 1e-12];
    let (again, _) = assess(strong, &held_out(&strong.partition, source, strong.symmetry().sides())?)?;
    Ok((again.residual.0 - residual).abs() <= SAME[0] * residual + SAME[1])
}
