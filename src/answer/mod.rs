//! One call that gives the answer. The tolerance is on x, and the method is chosen here.

mod dense;
mod route;
mod search;
mod system;

use std::rc::Rc;

use crate::driver::Watch;
use crate::options::{CHECK, COLUMNS, ENTRIES, KEEP_SKETCH, LEAF_SIZE, MAX_COLUMNS, PRODUCTS, RANK, STRONG, TOL};
use crate::prelude::*;
use crate::report::Clock;
use crate::{Factorization, Operator, Options, Report, Target, Warning};
pub(crate) use route::Want;
use search::{Blocks, Search};
use system::System;

/// The tolerance of [`solve`] unless the options have one.
pub const SOLVE_TOLERANCE: f64 = 1e-8;
/// Likewise that of [`factor`].
pub const FACTOR_TOLERANCE: f64 = 1e-6;

/// Solves A x = b for each column, with ‖x − A⁻¹b‖ ≤ tolerance · ‖x‖ in the balanced unknowns, by the cheapest way. It uses the
/// operator's entries and products, whichever it has, and [`Options::points`]. The report's `route` says what was chosen. The
/// vectors may be complex where the operator is real.
///
/// A tolerance that is not reached is an [`Error::Accuracy`], unless only rounding prevents it and a digit is left. The report
/// then has a warning. Collective.
///
/// ```
/// use hbs::faer::Mat;
/// use hbs::{Comm, Options};
///
/// let operator = hbs::problems::bie(&Comm::serial(), 2000)?;
/// let (b, mut x) = (Mat::<f64>::ones(2000, 1), Mat::zeros(2000, 1));
/// let report = hbs::solve(&operator, b.as_ref(), x.as_mut(), &Options::tolerance(1e-9))?;
/// assert!((x[(0, 0)] - 4.0).abs() < 1e-8 && report.solution_error < Some(1e-9));
/// # Ok::<(), hbs::Error>(())
/// ```
pub fn solve<T: Scalar, S: Scalar>(
    operator: &dyn Operator<T>,
    b: MatRef<'_, S>,
    x: MatMut<'_, S>,
    options: &Options,
) -> Result<Report> {
    solve_on(Rc::new(Clock::start()), operator, (b, x), options)
}

/// Factors the operator so that every solve is within the tolerance, as [`solve`] has it, and needs no product. From products
/// alone that is not possible on a surface. Collective.
pub fn factor<T: Scalar>(operator: &dyn Operator<T>, options: &Options) -> Result<Factorization<T>> {
    factor_on(Rc::new(Clock::start()), operator, Want::Factorization, options)
}

/// The cheapest factorization with which an iteration of the caller's takes only a few steps. It is as
/// [`Matrix::preconditioner`](crate::Matrix::preconditioner) gives them, and takes no tolerance. Collective.
pub fn precondition<T: Scalar>(operator: &dyn Operator<T>, options: &Options) -> Result<Factorization<T>> {
    factor_on(Rc::new(Clock::start()), operator, Want::Preconditioner, options)
}

pub(crate) fn factor_on<T: Scalar>(
    clock: Rc<Clock>,
    operator: &dyn Operator<T>,
    want: Want,
    options: &Options,
) -> Result<Factorization<T>> {
    Ok(answer(clock, operator, (want, None), options)?.0.expect("only a solve does without"))
}

pub(crate) fn solve_on<T: Scalar, S: Scalar>(
    clock: Rc<Clock>,
    operator: &dyn Operator<T>,
    (b, mut x): Blocks<'_, S>,
    options: &Options,
) -> Result<Report> {
    require!(S::COMPLEX || !T::COMPLEX, "the operator is complex, so the vectors must be too.");
    operator.layout().check_blocks(b, x.shape())?;
    require!(operator.layout().comm().is_finite(b), "the right-hand side has a NaN or Inf.");
    // A real operator takes real and imaginary parts apart.
    let parts = S::FLOATS / T::FLOATS;
    let part = |value: c64, j: usize| if j.is_multiple_of(parts) { T::from_c64(value) } else { T::ONE * value.im };
    let given = Block::from_fn(b.nrows(), parts * b.ncols(), |i, j| part(b[(i, j / parts)].to_c64(), j));
    let mut solved = Block::tall(given.rows(), given.cols());
    let outcome =
        answer(clock, operator, (Want::Solution(given.cols()), Some((given.view(), solved.view_mut()))), options);
    for j in 0..x.ncols() {
        let whole = |(first, last): (&T, &T)| S::from_c64(first.to_c64() + c64::I * last.to_c64() * (parts - 1) as f64);
        let values = solved.col(parts * j).iter().zip(solved.col(parts * j + parts - 1)).map(whole);
        x.rb_mut().col_mut(j).iter_mut().zip(values).for_each(|(to, value)| *to = value);
    }
    outcome.map(|(_, report)| report)
}

/// A warning for each option of the calls below this one.
fn ignored(options: &Options) -> Vec<Warning> {
    let counts = [
        (PRODUCTS, options.products),
        (LEAF_SIZE, options.leaf_size),
        (COLUMNS, options.columns),
        (MAX_COLUMNS, options.max_columns),
    ];
    let switches = [
        (STRONG, options.strong),
        (ENTRIES, options.entries),
        (CHECK, options.check),
        (KEEP_SKETCH, options.keep_sketch.is_some()),
    ];
    let given = counts
        .map(|(name, count)| (name, count.is_some()))
        .into_iter()
        .chain(switches)
        .filter(|(_, is_given)| *is_given);
    given
        .map(|(name, _)| Warning::ignored(name, "this call chooses its method itself, unlike compress and skeletonize"))
        .collect()
}

#[inline(never)]
fn answer<T: Scalar>(
    clock: Rc<Clock>,
    operator: &dyn Operator<T>,
    (want, blocks): (Want, Option<Blocks<'_, T>>),
    options: &Options,
) -> Result<(Option<Factorization<T>>, Report)> {
    let (layout, usual) =
        (operator.layout(), if want == Want::Factorization { FACTOR_TOLERANCE } else { SOLVE_TOLERANCE });
    options.check_agreement(layout.comm(), T::NAME)?;
    require!(
        !matches!(options.target, Target::Rank(_)),
        "this call takes {TOL}, for its answer. {RANK} belongs to compress and skeletonize."
    );
    let tolerance = options.asked_tolerance().unwrap_or(usual);
    let asked = Options { target: Target::Tolerance(tolerance), points: None, progress: None, ..options.clone() };
    Layout::check_size(layout.size()).and_then(|()| asked.check())?;
    let mut warnings =
        Watch::begin(layout, &Options { per_point: asked.per_point.filter(|_| options.points.is_none()), ..asked })
            .0
            .into_warnings();
    warnings.extend(ignored(options));
    let system = System::new(operator, options, (want, tolerance), clock)?;
    let (mut factorization, mut report) = Search::new(&system).run(blocks)?;
    report.add_warnings(&warnings);
    factorization.iter_mut().for_each(|own| own.matrix.report_mut().add_warnings(&warnings));
    match report.warnings.iter().find(|warning| warning.kind == crate::WarningKind::NotConverged && !options.keeps_best)
    {
        Some(failure) => Err(failure.as_error()),
        None => Ok((factorization, report)),
    }
}
