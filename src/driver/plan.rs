//! The plan of a run, for each kind of input. A dry run sees its outline, and the drivers follow it.

use crate::compress::{Demand, Plan};
use crate::options::{BALANCE, BORDER, CHECK, KEEP_SKETCH, PRODUCTS};
use crate::prelude::*;
use crate::sketch::BALANCING_PRODUCTS;
use crate::storage::SketchFile;
use crate::verify::CHECK_COLUMNS;
use crate::{Options, skeleton};

/// Factors of more bytes than this on a process wait in a scratch file.
pub(super) const SPOOL_BYTES: f64 = 64e6;

/// The plan for an operator with this error, and the one with the products that are left once scales have been found. Unless
/// scales are asked for, there may be too few for that.
pub(super) fn plans(
    size: usize,
    options: &Options,
    symmetry: Symmetry,
    (exact_sides, error): (usize, f64),
) -> Result<(Plan, Option<Plan>)> {
    let plan = |options: &Options| Plan::for_operator(size, options, symmetry, exact_sides, error);
    let after = |leaf_size: Option<usize>, products: usize| {
        let suffices = products > BALANCING_PRODUCTS;
        require!(suffices, "{BALANCE} alone may take {BALANCING_PRODUCTS} products; raise {PRODUCTS}.");
        plan(&Options { products: Some(products - BALANCING_PRODUCTS), leaf_size, ..options.clone() })
    };
    match options.products {
        None => plan(options).map(|plan| (plan, Some(plan))),
        Some(products) if options.balances() == Some(BALANCE) => {
            after(options.leaf_size, products).map(|plan| (plan, Some(plan)))
        }
        Some(products) => {
            let first = plan(options)?;
            Ok((first, after(Some(first.tree.leaf_size()), products).ok().filter(|_| !first.starts_exact)))
        }
    }
}

pub(super) fn refuse_check(options: &Options, source: &str) -> Result<()> {
    require!(options.border.unwrap_or(0) == 0, "{BORDER} needs the operator, and {source} gives only its products.");
    ensure!(
        !options.check,
        "{CHECK} needs the operator, and {source} gives only its products. The residual is measured without it."
    )
}

/// For the sketch with this name and so many columns.
pub(super) fn sketch_plan(size: usize, options: &Options, symmetry: Symmetry, sketch: (&str, usize)) -> Result<Plan> {
    refuse_check(options, "a sketch")?;
    require!(options.keep_sketch.is_none(), "{KEEP_SKETCH} is of no use with a sketch that is given.");
    Plan::new(size, options, symmetry, Some(sketch))
}

/// The plan for a file, and the memory that it needs. Reordered unknowns need the whole sketch in memory, twice while it
/// moves. Only with an output to lie beside do large factors wait in a scratch file.
pub(super) fn file_plan<T: Scalar>(
    comm: &Comm,
    file: &SketchFile,
    options: &Options,
    [is_reordered, has_output]: [bool; 2],
) -> Result<(Plan, Demand)> {
    let plan = sketch_plan(file.size, options, file.symmetry, (&file.name, file.columns))?;
    plan.check_points(is_reordered)?;
    let [sketch, factors] = plan.bytes::<T>(comm.processes());
    let bytes = 400.0 * plan.tree.nodes().div_ceil(comm.processes()) as f64
        + plan.node_bytes::<T>() * comm.threads() as f64
        + if plan.strong { factors } else { factors.min(SPOOL_BYTES) }
        + if is_reordered { 1.5 * sketch } else { 0.0 }
        + if has_output && !file.is_balanced() { 0.0 } else { factors };
    Ok((plan, Demand::fixed(bytes)))
}

/// The first round of a plan, and its memory.
pub(crate) struct Outline {
    pub tree: Tree,
    pub columns: usize,
    pub products: usize,
    /// Whether later rounds, or higher ranks, may need more.
    pub grows: bool,
    pub demand: Demand,
}

impl Outline {
    fn of((plan, demand): (Plan, Demand)) -> Self {
        let (tree, grows) = (plan.tree, plan.may_grow() && !plan.starts_exact);
        let columns = if plan.starts_exact { tree.size() } else { plan.columns };
        Self { tree, columns, products: plan.first_products(), grows, demand }
    }

    pub fn of_file<T: Scalar>(comm: &Comm, file: &SketchFile, options: &Options, has_points: bool) -> Result<Self> {
        file_plan::<T>(comm, file, options, [has_points, true]).map(Self::of)
    }

    pub fn of_products<T: Scalar>(comm: &Comm, size: usize, options: &Options, has_points: bool) -> Result<Self> {
        let plan = plans(size, options, options.symmetry(T::COMPLEX), (1, 0.0))?.0;
        plan.check_points(has_points).map(|()| Self::of((plan, plan.demand::<T>(comm.processes()))))
    }

    pub fn of_entries<T: Scalar>(comm: &Comm, size: usize, options: &Options, has_products: bool) -> Result<Self> {
        let plan = skeleton::Plan::new(size, options, options.symmetry(T::COMPLEX), has_products)?;
        let products = if has_products && options.verify != Some(false) { CHECK_COLUMNS } else { 0 };
        let demand = plan.demand::<T>(comm.processes());
        Ok(Self { tree: plan.tree, columns: products, products, grows: true, demand })
    }
}
