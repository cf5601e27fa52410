//! A matrix from its entries, as every front end makes it.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use super::compression::measure;
use super::repair::repaired;
use super::watch::Watch;
use crate::accuracy::Verdict;
use crate::geometry::{Atlas, Frame, Geometry, Neighbours};
use crate::operator::{Affine, Border, Kernel};
use crate::options::CHECK;
use crate::prelude::*;
use crate::report::Clock;
use crate::skeleton::{Budget, Outcome, Plan, Rounds};
use crate::solve::Shift;
use crate::strong::Strong;
use crate::verify::{CHECK_COLUMNS, Entries, Reader, check_unchanged, has_shift};
use crate::{Matrix, Operator, Options};

/// Makes an HBS matrix, or with [`Options::strong`] a strong factorization, from [`Operator::fill_entries`] alone. The
/// unknowns lie at [`Options::points`], or else in the order of a line. A [`Kernel`] brings its points and its symmetry.
///
/// Forward products verify the error: those of the `operator`, of a dense or sparse matrix or a kernel, or of all entries
/// where that is cheap. Otherwise a submatrix gives an estimate, and the report says so. Where the points hide the structure,
/// products make an HBS matrix instead. A tolerance that was not met is no error. The result takes vectors in the layout of the entries. Collective.
///
/// ```
/// use hbs::faer::Mat;
/// use hbs::operator::{Kernel, Radial};
/// use hbs::{Comm, Layout, Options};
///
/// let points = Mat::from_fn(900, 2, |i, axis| [i / 30, i % 30][axis] as f64);
/// let layout = Layout::even(&Comm::serial(), 900);
/// let radial = Radial::named("exponential", &[5.0], None, None)?;
/// let kernel = Kernel::<f64>::new(&layout, radial, points.as_ref(), None, None)?;
/// let mut options = Options::tolerance(1e-4);
/// options.strong = true;
/// let matrix = hbs::skeletonize(&kernel, None, &options)?;
/// assert_eq!((matrix.report().converged, matrix.report().verified), (Some(true), Some(true)));
/// # Ok::<(), hbs::Error>(())
/// ```
#[inline(never)]
pub fn skeletonize<T: Scalar>(
    entries: &dyn Operator<T>,
    operator: Option<&dyn Operator<T>>,
    options: &Options,
) -> Result<Matrix<T>> {
    skeletonize_on(Rc::new(Clock::start()), entries, operator, options)
}

/// [`skeletonize`], with its time on this clock. Collective.
#[inline(never)]
pub(crate) fn skeletonize_on<T: Scalar>(
    clock: Rc<Clock>,
    entries: &dyn Operator<T>,
    operator: Option<&dyn Operator<T>>,
    options: &Options,
) -> Result<Matrix<T>> {
    let Some(border) = Border::of(entries, options)? else {
        return skeletonize_guided(clock, (entries, operator), options, Guide::default());
    };
    check_operator(entries, operator)?;
    let products = operator.or((entries.is_stored() || Kernel::of(entries).is_some()).then_some(entries));
    require!(!options.check || products.is_some(), "{CHECK} needs the operator's products.");
    let (inner, within) = (border.within(entries)?, operator.map(|operator| border.within(operator)).transpose()?);
    let guide = Guide { is_inner: true, ..Guide::default() };
    let inner =
        skeletonize_guided(clock.clone(), (&*inner, within.as_deref()), &border.inner_options(options)?, guide)?;
    border.conclude(&inner, (entries, true), (products, options), &clock)
}

/// What a caller of ours knows or wants beside the options.
#[derive(Clone, Copy, Default)]
pub(crate) struct Guide<'a> {
    /// As [`frame_of`] has given it, for any tree.
    pub ordered: Option<&'a (Frame, Option<Mat<f64>>)>,
    pub budget: Option<&'a Budget>,
    /// As in the [`Plan`].
    pub unchecked: Option<f64>,
    pub effort: Option<f64>,
    pub is_inner: bool,
}

/// The order of an operator's unknowns, with the points that have given it. Those of a kernel are in its metric. Collective.
pub(crate) fn frame_of<T: Scalar>(
    operator: &dyn Operator<T>,
    layout: &Layout,
    tree: Tree,
    options: &Options,
) -> Result<(Frame, Option<Mat<f64>>)> {
    let kernel = Kernel::of(operator);
    let own = match (kernel, &options.points) {
        (Some(kernel), Some(given)) => kernel.in_metric(given)?,
        _ => kernel.map(|kernel| kernel.points_in(layout)).transpose()?,
    };
    let points = own.or_else(|| options.points.clone());
    let lacks_diagonal = options.lacks_diagonal || kernel.is_some_and(Kernel::lacks_diagonal);
    Ok((Frame { lacks_diagonal, ..Frame::ordered(layout, tree, points.as_ref(), options.per_point)? }, points))
}

/// [`skeletonize_on`] for entries without a border. Collective.
#[inline(never)]
pub(crate) fn skeletonize_guided<T: Scalar>(
    clock: Rc<Clock>,
    (entries, operator): (&dyn Operator<T>, Option<&dyn Operator<T>>),
    options: &Options,
    Guide { ordered, budget, unchecked, effort, is_inner }: Guide<'_>,
) -> Result<Matrix<T>> {
    let options = &*options.for_rows(entries.layout(), T::NAME)?;
    let (mut watch, layout) = Watch::begin(entries.layout(), options);
    let (comm, kernel) = (layout.comm(), Kernel::of(entries));
    check_operator(entries, operator)?;
    let operator = operator.or(entries.is_stored().then_some(entries));
    let measurer = operator.or(kernel.map(|_| entries)).filter(|_| options.check);
    require!(!options.check || measurer.is_some(), "{CHECK} needs the operator's products.");
    let symmetry = match options.symmetry(T::COMPLEX) {
        Symmetry::General => kernel.map_or(Symmetry::General, Kernel::symmetry),
        given => given,
    };
    let plan = Plan {
        unchecked,
        effort: effort.unwrap_or(1.0),
        is_inner,
        ..Plan::new(layout.size(), options, symmetry, operator.is_some())?
    };
    plan.demand::<T>(comm.processes()).check(comm)?;
    watch.warn(&plan.ignored(options, T::COMPLEX));
    let (frame, points, geometry) = clock.time("setup", || {
        let (frame, points) = match ordered {
            Some((frame, points)) => (frame.with_tree(plan.tree, &layout)?, points.clone()),
            None => frame_of(entries, &layout, plan.tree, options)?,
        };
        let (partition, points) = (&frame.partition, points.map(|points| frame.points_in_order(&points)));
        let neighbours = match &points {
            Some(points) => Neighbours::of_points(partition, points.view()),
            None => Neighbours::of_line(partition),
        };
        let atlas = points.as_ref().map(|points| Arc::new(Atlas::new(partition, points.view())));
        let geometry = Geometry::new(partition, neighbours, atlas);
        Ok((frame, points.filter(|_| !plan.strong), geometry))
    })?;
    let has_adjoint = options.has_adjoint || operator.is_none_or(Operator::is_stored);
    let mut matrix =
        run((plan, &frame, &geometry, budget), (entries, T::ZERO), operator, &clock, &|reader, outcome| {
            repaired(&plan, (reader, entries), outcome, has_adjoint, &clock)
        })?;
    if let Some(points) = points.filter(|_| matrix.tree() == plan.tree) {
        let mut accuracy = matrix.accuracy().clone();
        matrix.form.advise(&mut accuracy, points.view());
        matrix.set_accuracy(accuracy);
    }
    let mut matrix = watch.end(matrix, (0, options.seed), &clock);
    measurer.map(|operator| measure(&mut matrix, operator, &clock)).transpose()?;
    Ok(matrix)
}

/// Collective.
fn check_operator<T: Scalar>(entries: &dyn Operator<T>, operator: Option<&dyn Operator<T>>) -> Result<()> {
    let (size, other) = (entries.layout().size(), operator.map(|operator| operator.layout().size()));
    require!(entries.layout().comm().same(other), "only some processes passed an operator; all must pass the same.");
    let other = other.unwrap_or(size);
    ensure!(other == size, "the operator has size {other}, and the entries {size}.")
}

/// The products of a kernel that is in this order, as an operator on the unknowns that the order names. If it is flagged,
/// the next one keeps no fast product.
struct Placed<'a, T: Scalar>(Kernel<T>, &'a Layout, Cell<bool>);

impl<T: Scalar> Operator<T> for Placed<'_, T> {
    fn layout(&self) -> &Layout {
        self.1
    }

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        if self.2.take() { self.0.afresh().multiply(mode, x, y) } else { self.0.multiply(mode, x, y) }
    }
}

/// What is made of the rounds' outcome.
type Conclusion<'a, T> = &'a dyn Fn(&Reader<'_, T>, Outcome<'_, T>) -> Result<Matrix<T>>;

/// Of the entries plus the shift. Collective.
fn run<T: Scalar>(
    (plan, frame, geometry, budget): (Plan, &Frame, &Geometry, Option<&Budget>),
    (entries, shift): (&dyn Operator<T>, T),
    operator: Option<&dyn Operator<T>>,
    clock: &Clock,
    conclude: Conclusion<'_, T>,
) -> Result<Matrix<T>> {
    let kernel = Kernel::of(entries);
    let in_order = clock.time("setup", || kernel.map(|kernel| kernel.in_order(frame)).transpose())?;
    // A kernel that is its own operator needs only such products as the tolerance does.
    let is_own = |_: &&Kernel<T>| operator.is_none_or(|own| Kernel::of(own).zip(kernel).is_some_and(|(a, b)| a.is(b)));
    let own = in_order.as_ref().filter(is_own).filter(|_| plan.products >= CHECK_COLUMNS);
    let own: Vec<_> = own
        .iter()
        .flat_map(|own| own.witnesses(plan.tolerance))
        .map(|own| Placed(own, &frame.order, plan.is_large(frame.order.comm()).into()))
        .collect();
    let witnesses = own.iter().map(|kernel| kernel as _).chain(operator.filter(|_| own.is_empty()));
    let plain: Vec<&dyn Operator<T>> =
        [in_order.as_ref().map_or(entries, |kernel| kernel)].into_iter().chain(witnesses).collect();
    let shifted: Vec<_> = plain.iter().map(|&operator| Affine { operator, scale: T::ONE, shift }).collect();
    let all = if shift == T::ZERO { plain } else { shifted.iter().map(|operator| operator as _).collect() };
    let reader = &Reader::new(frame, Entries { operator: all[0], clock }, in_order.is_some());
    let outcome = clock.time("compress", || Rounds { plan, geometry, reader, operators: &all[1..], budget }.run());
    conclude(reader, outcome.map_err(|error| frame.explain(error))?)
}

impl<T: Scalar> Matrix<T> {
    /// A strong factorization of A plus the shift, from the entries. Collective.
    pub(super) fn read_again(
        &self,
        strong: &Strong<T>,
        (entries, operator): (&dyn Operator<T>, Option<&dyn Operator<T>>),
        shift: &Shift<T>,
        is_preconditioner: bool,
    ) -> Result<Self> {
        let (is_real, shift) = (shift.is_real(), shift.scalar);
        let (size, clock) = (entries.layout().size(), Clock::start());
        require!(size == self.size(), "the entries have size {size}, and the matrix {}.", self.size());
        check_operator(entries, operator)?;
        let mut options = match self.accuracy().verdict {
            Some(Verdict { tolerance, .. }) => Options::tolerance(tolerance),
            None => Options::rank(strong.ranks()[1]),
        };
        (options.strong, options.leaf_size) = (true, Some(self.tree().leaf_size()));
        let symmetry = Symmetry::new(self.symmetry() == Symmetry::Hermitian && is_real, self.is_symmetric, T::COMPLEX);
        let (operator, frame) = (operator.or(entries.is_stored().then_some(entries)), &self.frame);
        let plan = Plan::new(size, &options, symmetry, operator.is_some())?;
        let points =
            Kernel::of(entries).filter(|_| strong.atlas.is_none()).map(|kernel| kernel.points_in(&frame.order));
        let atlas = points.transpose()?.map(|points| Arc::new(Atlas::new(&frame.partition, points.as_ref())));
        let geometry = Geometry::new(&frame.partition, strong.neighbours(), atlas.or(strong.atlas.clone()));
        let is_there =
            is_preconditioner && has_shift(Entries { operator: entries, clock: &clock }, (frame, strong), shift)?;
        let missing = if is_there { T::ZERO } else { shift };
        let mut shifted =
            run(
                (plan, frame, &geometry, None),
                (entries, missing),
                operator,
                &clock,
                &|_, outcome| Ok(outcome.matrix),
            )?;
        (!is_preconditioner).then(|| clock.time("check", || check_unchanged(self, (&shifted, shift)))).transpose()?;
        shifted.report_mut().close(self.comm(), &clock);
        Ok(shifted)
    }
}
