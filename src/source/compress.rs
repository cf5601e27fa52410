//! Compressing an operator from its description: first the plan, which is all that a dry run sees, and then the work.

use std::rc::Rc;

use hbs_files::{Output, Points};

use super::spec::MODIFIED_SKETCH;
use super::{Built, Context, Inner, Opened, Spec};
use crate::driver::{Outline, compress_on, from_file, skeletonize_on};
use crate::prelude::*;
use crate::storage::SketchFile;
use crate::{AnyMatrix, Operator, Options};

/// What is asked for.
pub(crate) struct Job<'a> {
    pub spec: &'a Spec,
    pub options: Options,
    /// Whether it is to be made from entries alone.
    pub skeletonizes: bool,
}

#[allow(clippy::large_enum_variant, reason = "a run has one")]
enum Input<'a> {
    Sketch(SketchFile),
    /// With whether it is skeletonized.
    Operator(Opened<'a>, bool),
}

/// A job whose inputs are open and checked.
pub(crate) struct Prepared<'a> {
    pub outline: Outline,
    options: Options,
    input: Input<'a>,
    points: Option<Rc<Points>>,
}

impl Opened<'_> {
    /// Adds what it says of itself to the options, and returns the run's points. Collective.
    fn describe(&self, run: &Context, options: &mut Options) -> Result<Option<Rc<Points>>> {
        let symmetry = self.symmetry(options.hermitian, options.symmetric);
        options.hermitian |= symmetry == Symmetry::Hermitian;
        options.symmetric |= symmetry == Symmetry::Symmetric;
        (options.points, options.lacks_adjoint) = (self.declared_points(), self.lacks_adjoint());
        options.border = options.border.or(Some(self.border(run)).filter(|&count| count > 0));
        self.points(run)
    }

    /// Builds it, and gives the options this process's points and scales. Collective.
    fn build_for(self, run: &Context, points: Option<&Points>, options: &mut Options) -> Result<Built> {
        let operator = self.build(run, &Inner { points })?;
        let layout = either!(&operator, operator => operator.layout());
        options.points = run.own_points(points, layout)?.or(options.points.take());
        options.balance_by = run.own_scales(layout)?;
        Ok(operator)
    }

    /// The operator of a call that chooses its method itself, with the options for it. Collective.
    pub fn for_answer(self, run: &Context, options: &mut Options) -> Result<Built> {
        run.comm.check_memory(self.bytes, "this operator", "Use more processes on more hosts.")?;
        let points = self.describe(run, options)?;
        self.build_for(run, points.as_deref(), options)
    }
}

impl<'a> Job<'a> {
    /// Collective.
    pub fn prepare(self, run: &Context) -> Result<Prepared<'a>> {
        let Self { spec, mut options, skeletonizes } = self;
        if let Some(sketch) = &spec.sketch {
            require!(!skeletonizes, "a skeletonization needs entries, and a sketch has only products.");
            require!(spec.add_diagonal.is_none() && (options.strong || spec.shift.is_none()), "{MODIFIED_SKETCH}");
            let file = run.read(|| SketchFile::open(sketch, options.symmetry(true)))?;
            let file = file.shifted(spec.shift.unwrap_or(c64::ZERO));
            run.warn_if_single(&file.name, file.single);
            let of_file = if file.complex { Outline::of_file::<c64> } else { Outline::of_file::<f64> };
            let outline = of_file(&run.comm, &file, &options, run.points_file.is_some())?;
            let points = run.points(Some(file.size))?;
            return Ok(Prepared { outline, options, input: Input::Sketch(file), points });
        }
        let opened = Opened::new(run, spec)?;
        let points = opened.describe(run, &mut options)?;
        let is_from_entries = skeletonizes || options.skeletonizes();
        options.has_adjoint = !options.lacks_adjoint && (!skeletonizes || !spec.any(&|spec| spec.plugin.is_some()));
        let plan = match (is_from_entries, opened.complex) {
            (true, true) => Outline::of_entries::<c64>,
            (true, false) => Outline::of_entries::<f64>,
            (false, true) => Outline::of_products::<c64>,
            (false, false) => Outline::of_products::<f64>,
        };
        let has = is_from_entries || points.is_some() || options.points.is_some();
        let outline = plan(&run.comm, opened.size, &options, has)?;
        let outline = Outline { demand: outline.demand.plus(opened.bytes), ..outline };
        Ok(Prepared { outline, options, input: Input::Operator(opened, is_from_entries), points })
    }
}

impl Prepared<'_> {
    /// The result is only good for saving to the output. Collective.
    pub fn compress(self, run: &Context, output: &Output) -> Result<AnyMatrix> {
        let Self { outline, mut options, input, points } = self;
        outline.demand.check(&run.comm)?;
        Ok(match input {
            Input::Sketch(file) => {
                let layout = Layout::even(&run.comm, file.size);
                options.points = run.own_points(points.as_deref(), &layout)?;
                options.balance_by = run.own_scales(&layout)?;
                either!(if file.complex => from_file(&layout, &file, &options, &run.clock, Some(output))?)
            }
            Input::Operator(opened, is_from_entries) => {
                either!(map opened.build_for(run, points.as_deref(), &mut options)?, operator => {
                    let matrix = match is_from_entries {
                        true => skeletonize_on(run.clock.clone(), &operator, Some(&operator), &options),
                        false => compress_on(run.clock.clone(), &operator, &options, run.operator_error.get()),
                    }?;
                    run.clock.time("setup", || drop(operator));
                    matrix
                })
            }
        })
    }
}
