//! Compressing an operator from its description: first the plan, which is all that a dry run sees, and then the work.

use std::rc::Rc;

use super::spec::MODIFIED_SKETCH;
use super::{Context, Inner, Opened, Spec};
use crate::compress::{CHECK_COLUMNS, Demand, Plan};
use crate::driver::{file_plan, from_file, plans, skeletonize_on};
use crate::error::require;
use crate::io::Output;
use crate::io::formats::Points;
use crate::io::storage::SketchFile;
use crate::symmetry::Symmetry;
use crate::{AnyMatrix, Compression, Either, Layout, Operator, Options, Result, Tree, c64, either, skeleton};

/// What is asked for.
pub(crate) struct Job<'a> {
    pub spec: &'a Spec,
    pub options: Options,
    /// Whether it is to be made from entries alone.
    pub skeletonizes: bool,
}

/// The first round of a plan.
pub(crate) struct Outline {
    pub tree: Tree,
    pub columns: usize,
    pub products: usize,
    /// Whether later rounds, or higher ranks, may need more.
    pub grows: bool,
}

impl Outline {
    fn of(plan: &Plan) -> Self {
        let columns = if plan.starts_exact { plan.tree.size() } else { plan.columns };
        Self { tree: plan.tree, columns, products: plan.first_products(), grows: plan.may_grow() && !plan.starts_exact }
    }
}

#[allow(clippy::large_enum_variant, reason = "a run has one")]
enum Input<'a> {
    Sketch(SketchFile),
    Operator(Opened<'a>),
    /// And whether its products are cheap, unlike those of a kernel.
    Entries(Opened<'a>, bool),
}

/// A job whose inputs are open and checked.
pub(crate) struct Prepared<'a> {
    pub outline: Outline,
    pub demand: Demand,
    options: Options,
    input: Input<'a>,
    points: Option<Rc<Points>>,
}

impl<'a> Job<'a> {
    /// Collective.
    pub fn prepare(self, run: &Context) -> Result<Prepared<'a>> {
        let (Self { spec, mut options, skeletonizes }, processes) = (self, run.comm.processes());
        if let Some(sketch) = &spec.sketch {
            require!(!skeletonizes, "a skeletonization needs entries, and a sketch has only products.");
            require!(spec.add_diagonal.is_none() && (options.strong || spec.shift.is_none()), "{MODIFIED_SKETCH}");
            let file = run.read(|| SketchFile::open(sketch, options.symmetry(true)))?;
            let file = file.shifted(spec.shift.unwrap_or(c64::ZERO));
            run.warn_if_single(&file.name, file.single);
            let file_plan = if file.complex { file_plan::<c64> } else { file_plan::<f64> };
            let (plan, demand) = file_plan(&run.comm, &file, &options, [run.points_file.is_some(), true])?;
            let points = run.points(Some(file.size))?;
            return Ok(Prepared { outline: Outline::of(&plan), demand, options, input: Input::Sketch(file), points });
        }
        let opened = Opened::new(run, spec)?;
        let symmetry = opened.symmetry(options.hermitian, options.symmetric);
        options.hermitian |= symmetry == Symmetry::Hermitian;
        options.symmetric |= symmetry == Symmetry::Symmetric;
        options.points = opened.declared_points();
        let points = run.points(Some(opened.size))?;
        if skeletonizes || options.skeletonizes() {
            let has_products =
                options.check || options.verify == Some(true) || !spec.any(&|spec| spec.kernel.is_some());
            let plan = skeleton::Plan::new(opened.size, &options, symmetry, has_products)?;
            let products = if has_products && options.verify != Some(false) { CHECK_COLUMNS } else { 0 };
            options.has_adjoint = !skeletonizes || !spec.any(&|spec| spec.plugin.is_some());
            let demand = if opened.complex { plan.demand::<c64>(processes) } else { plan.demand::<f64>(processes) };
            let outline = Outline { tree: plan.tree, columns: products, products, grows: true };
            return Ok(Prepared {
                outline,
                demand: demand.plus(opened.bytes),
                options,
                input: Input::Entries(opened, has_products),
                points,
            });
        }
        let plan = plans(opened.size, &options, symmetry, (1, 0.0))?.0;
        plan.check_points(points.is_some() || options.points.is_some())?;
        let demand = if opened.complex { plan.demand::<c64>(processes) } else { plan.demand::<f64>(processes) };
        Ok(Prepared {
            outline: Outline::of(&plan),
            demand: demand.plus(opened.bytes),
            options,
            input: Input::Operator(opened),
            points,
        })
    }
}

impl Prepared<'_> {
    /// The result is only good for saving to the output. Collective.
    pub fn compress(self, run: &Context, output: &Output) -> Result<AnyMatrix> {
        let Self { demand, mut options, input, points, .. } = self;
        demand.check(&run.comm)?;
        Ok(match input {
            Input::Sketch(file) => {
                let layout = Layout::even(&run.comm, file.size);
                options.points = run.own_points(points.as_deref(), &layout)?;
                options.balance_by = run.own_scales(&layout)?;
                match file.complex {
                    false => Either::Real(from_file(&layout, &file, &options, &run.clock, Some(output))?),
                    true => Either::Complex(from_file(&layout, &file, &options, &run.clock, Some(output))?),
                }
            }
            Input::Entries(opened, has_products) => {
                either!(map opened.build(run, &Inner { points: points.as_deref() })?, operator => {
                    options.points = run.own_points(points.as_deref(), operator.layout())?.or(options.points);
                    options.balance_by = run.own_scales(operator.layout())?;
                    skeletonize_on(run.clock.clone(), &operator, has_products.then_some(&operator as _), &options)?
                })
            }
            Input::Operator(opened) => {
                either!(map opened.build(run, &Inner { points: points.as_deref() })?, operator => {
                    options.points = run.own_points(points.as_deref(), operator.layout())?.or(options.points);
                    options.balance_by = run.own_scales(operator.layout())?;
                    let matrix = Compression::run(&operator, &options, run.clock.clone(), run.operator_error.get())?;
                    run.clock.time("setup", || drop(operator));
                    matrix
                })
            }
        })
    }
}
