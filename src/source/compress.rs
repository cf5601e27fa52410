//! Compressing an operator from its description: first the plan, which is all that a dry run sees, and then the work.

use std::path::Path;

use super::spec::MODIFIED_SKETCH;
use super::{Context, Inner, Opened, Spec};
use crate::compress::{Demand, Plan};
use crate::driver::{file_plan, from_file};
use crate::error::require;
use crate::io::Output;
use crate::io::formats::Points;
use crate::io::storage::SketchFile;
use crate::symmetry::Symmetry;
use crate::{AnyMatrix, Compression, Either, Layout, Operator, Options, Result, c64, either};

/// What is asked for.
pub(crate) struct Job<'a> {
    pub spec: &'a Spec,
    pub options: Options,
    /// The file of the points, and the columns in it.
    pub points: (Option<&'a Path>, &'a [String]),
}

#[allow(clippy::large_enum_variant, reason = "a run has one")]
enum Input<'a> {
    Sketch(SketchFile),
    Operator(Opened<'a>),
}

/// A job whose inputs are open and checked.
pub(crate) struct Prepared<'a> {
    pub plan: Plan,
    pub demand: Demand,
    options: Options,
    input: Input<'a>,
    points: Option<Points>,
}

impl<'a> Job<'a> {
    /// Collective.
    pub fn prepare(self, run: &Context) -> Result<Prepared<'a>> {
        let (Self { spec, mut options, points: (path, columns) }, processes) = (self, run.comm.processes());
        if let Some(sketch) = &spec.sketch {
            require!(spec.add_diagonal.is_none() && (options.strong || spec.shift.is_none()), "{MODIFIED_SKETCH}");
            let file = run.read(|| SketchFile::open(sketch, options.symmetry(true)))?;
            let file = file.shifted(spec.shift.unwrap_or(c64::ZERO));
            run.warn_if_single(&file.name, file.single);
            let file_plan = if file.complex { file_plan::<c64> } else { file_plan::<f64> };
            let (plan, demand) = file_plan(&run.comm, &file, &options, [path.is_some(), true])?;
            let points = run.points(path, columns, file.size)?;
            return Ok(Prepared { plan, demand, options, input: Input::Sketch(file), points });
        }
        let opened = Opened::new(run, spec)?;
        let symmetry = opened.symmetry(options.hermitian, options.symmetric);
        options.hermitian |= symmetry == Symmetry::Hermitian;
        options.symmetric |= symmetry == Symmetry::Symmetric;
        options.points = opened.declared_points();
        let points = run.points(path, columns, opened.size)?;
        let plan = Plan::for_operator(opened.size, &options, symmetry, 1, 0.0)?;
        plan.check_points(points.is_some() || options.points.is_some())?;
        let demand = if opened.complex { plan.demand::<c64>(processes) } else { plan.demand::<f64>(processes) };
        Ok(Prepared { plan, demand: demand.plus(opened.bytes), options, input: Input::Operator(opened), points })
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
                options.points = run.own_points(points.as_ref(), &layout)?;
                match file.complex {
                    false => Either::Real(from_file(&layout, &file, &options, &run.clock, Some(output))?),
                    true => Either::Complex(from_file(&layout, &file, &options, &run.clock, Some(output))?),
                }
            }
            Input::Operator(opened) => {
                either!(map opened.build(run, &Inner { points: points.as_ref() })?, operator => {
                    options.points = run.own_points(points.as_ref(), operator.layout())?.or(options.points);
                    let matrix = Compression::run(&operator, &options, run.clock.clone(), run.operator_error.get())?;
                    run.clock.time("setup", || drop(operator));
                    matrix
                })
            }
        })
    }
}
