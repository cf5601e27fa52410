//! Why a tolerance was not met, in words.

use super::plan::Plan;
use crate::report::SAFETY;
use crate::{Report, Shortfall};

/// A mismatch of the two sides above this is more than rounding.
const NOTABLE_MISMATCH: f64 = 100.0 * f64::EPSILON;

/// For a report with its estimate, and with the columns to try next if they ran out.
pub(super) fn advice(plan: &Plan, report: &Report, shortfall: Shortfall) -> String {
    let (columns, mismatch, estimate) = (report.columns, report.adjoint_mismatch, report.error());
    let reachable = 2.0 * SAFETY * estimate;
    let further = if plan.sketched { "add columns to the sketch" } else { "set --max-columns" };
    let cause = match shortfall {
        Shortfall::Columns => {
            let needed = report.columns_needed.unwrap_or(columns);
            let limit = match plan.products {
                Some(_) => format!("--products to {}", needed * plan.symmetry.sides()),
                None => "--max-columns if it is set".into(),
            };
            format!(
                "{columns} columns are too few. Compute about {} more columns ({needed} in all), raising {limit}",
                needed - columns
            )
        }
        Shortfall::Memory => {
            format!("more than {columns} columns would not fit in memory. Use more processes, or a larger tolerance")
        }
        Shortfall::NoStructure => format!(
            "the operator shows no rank structure after {columns} columns. If its unknowns have coordinates, order them \
             with --points. Its ranks may also be finite but high: to try further, {further}"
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
    };
    format!(
        "the tolerance {:e} was not met (the error is about {estimate:.1e}): {cause}.",
        report.tolerance.unwrap_or(0.0)
    )
}
