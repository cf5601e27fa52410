//! The verdict of a compression: why a tolerance was not met, and what would serve better, in words.

use faer::MatRef;

use super::disagreement::{Difference, tell};
use super::moments::Findings;
use super::plan::{Plan, is_blind};
use super::search::Ending;
use crate::accuracy::{Accuracy, Distance, SAFETY};
use crate::dense::Block;
use crate::matrix::{Form, Hbs};
use crate::options::{MAX_COLUMNS, POINTS, PRODUCTS, STRONG};
use crate::strong::dimension;
use crate::{Number, Shortfall, Warning};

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
    pub doubt: Option<Option<Difference>>,
}

impl Outcome {
    pub fn see(&mut self, findings: &Findings) {
        self.mismatch = findings.relative_mismatch();
    }

    /// For a compression without a tolerance, which no difference can make fail.
    pub fn note(&mut self, difference: Difference) {
        self.doubt = self.doubt.or(difference.is_more_than_rounding().then_some(Some(difference)));
    }

    /// Adds the verdict and the advice to a result's accuracy, and returns the warning about its entries. The points are in
    /// the order of the tree. Collective.
    pub fn judge<T: Number>(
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
            (.., None) if matches!(form, Form::Hbs(matrix) if is_blind(matrix.extent.max_rank, self.columns, matrix.symmetry)) =>
            {
                accuracy.distance = Some(Distance::Estimated(1.0));
            }
            _ => {}
        }
        accuracy.add_operator_error(plan.operator_error, || form.in_order().flatness(form.in_order().norm()));
        if let (Form::Hbs(matrix), Some(points)) = (form, points) {
            advise_on_surfaces(matrix, accuracy, points.view());
        }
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
            format!(
                "{columns} columns are too few. Compute about {} more columns ({needed} in all), raising {limit}",
                needed - columns
            )
        }
        Shortfall::Memory => {
            format!("more than {columns} columns would not fit in memory. Use more processes, or a larger tolerance")
        }
        Shortfall::NoStructure | Shortfall::Inconsistent => format!(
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

/// Names the strong factorization, if the points fill a surface and the ranks show it: they grow towards the root, or
/// were too low. The points are in the order of the tree. Collective.
pub(crate) fn advise_on_surfaces<T: Number>(matrix: &Hbs<T>, accuracy: &mut Accuracy, points: MatRef<'_, f64>) {
    /// Over these levels the ranks of a surface grow fourfold, and those of a curve by a few.
    const SPAN: usize = 4;
    const GROWTH: f64 = 2.0;
    /// Below this rank a strong factorization takes more products.
    const LEAST_RANK: usize = 40;
    /// Between a curve and a surface.
    const DIMENSION: f64 = 1.5;
    let (partition, depth) = (&matrix.partition, matrix.partition.tree().depth() as usize);
    if depth <= SPAN || points.ncols() < 2 {
        return;
    }
    let mut sums = vec![0; depth + 1];
    partition.nodes().zip(&*matrix.nodes).for_each(|(node, own)| sums[node.level as usize] += own.shape.row_rank);
    let sums = partition.comm.reduce(sums, |a, b| a.iter().zip(b).map(|(a, b)| a + b).collect());
    let mean = |level: usize| sums[level] as f64 / (1u64 << level) as f64;
    let shortfall = accuracy.verdict.and_then(|verdict| verdict.shortfall);
    let grow =
        matrix.extent.max_rank >= LEAST_RANK && (1..=depth - SPAN).any(|top| mean(top) >= GROWTH * mean(top + SPAN));
    let too_low = matches!(shortfall, Some(Shortfall::Columns | Shortfall::Memory | Shortfall::NoStructure));
    // Half way down, boxes are small enough to be flat, and still have many points.
    let top = (depth - SPAN).div_ceil(2);
    if (grow || too_low || Warning::large_residual(accuracy).is_some())
        && dimension(partition, points, [top, top + SPAN]) > DIMENSION
    {
        accuracy.advise(&format!(
            "The points fill a surface or more, where ranks and products grow with N. With {STRONG} they do not."
        ));
    }
}
