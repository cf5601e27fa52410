//! A matrix from its entries, as every front end makes it.

use std::rc::Rc;

use super::compression::measure;
use super::watch::Watch;
use crate::accuracy::Verdict;
use crate::compress::{Entries, advise_on_surfaces};
use crate::dense::Block;
use crate::error::require;
use crate::matrix::{Form, Frame};
use crate::operator::{Affine, InOrder, Kernel, Request};
use crate::options::CHECK;
use crate::report::Clock;
use crate::skeleton::{Geometry, Plan, Reader, Rounds};
use crate::solve::{CLEARLY, Shift};
use crate::strong::Neighbours;
use crate::symmetry::Symmetry;
use crate::{Factorization, Matrix, Mode, Number, Operator, Options, Result};

/// Makes an HBS matrix, or with [`Options::strong`] a strong factorization, from [`Operator::fill_entries`] alone. The
/// unknowns lie at [`Options::points`], or else in the order of a line. A [`Kernel`] brings its points and its symmetry.
///
/// With an `operator`, eight forward products verify the error. Without one it is only estimated, and the report says so. A
/// tolerance that was not met is no error. The result takes vectors in the layout of the entries. Collective.
///
/// ```
/// use hbs::faer::Mat;
/// use hbs::operator::{Kernel, Radial};
/// use hbs::{Comm, Layout, Options};
///
/// let points = Mat::from_fn(900, 2, |i, axis| [i / 30, i % 30][axis] as f64);
/// let layout = Layout::even(&Comm::serial(), 900);
/// let kernel = Kernel::<f64>::new(&layout, Radial::Exponential(5.0), points.as_ref(), None, None)?;
/// let mut options = Options::tolerance(1e-4);
/// options.strong = true;
/// let matrix = hbs::skeletonize(&kernel, Some(&kernel), &options)?;
/// assert_eq!((matrix.report().converged, matrix.report().verified), (Some(true), Some(true)));
/// # Ok::<(), hbs::Error>(())
/// ```
#[inline(never)]
pub fn skeletonize<T: Number>(
    entries: &dyn Operator<T>,
    operator: Option<&dyn Operator<T>>,
    options: &Options,
) -> Result<Matrix<T>> {
    skeletonize_on(Rc::new(Clock::start()), entries, operator, options)
}

/// [`skeletonize`], with its time on this clock. Collective.
#[inline(never)]
pub(crate) fn skeletonize_on<T: Number>(
    clock: Rc<Clock>,
    entries: &dyn Operator<T>,
    operator: Option<&dyn Operator<T>>,
    options: &Options,
) -> Result<Matrix<T>> {
    let options = &*options.for_rows(entries.layout(), T::NAME)?;
    let (mut watch, layout) = Watch::begin(entries.layout(), options);
    let (comm, kernel) = (layout.comm(), entries.as_kernel());
    check_operator(entries, operator)?;
    require!(!options.check || operator.is_some(), "{CHECK} needs the operator's products.");
    let symmetry = match options.symmetry(T::COMPLEX) {
        Symmetry::General => kernel.map_or(Symmetry::General, Kernel::symmetry),
        given => given,
    };
    let plan = Plan::new(layout.size(), options, symmetry, operator.is_some())?;
    plan.demand::<T>(comm.processes()).check(comm)?;
    watch.warn(&plan.ignored(options, T::COMPLEX));
    let (frame, points, geometry) = clock.together(comm, "setup", || {
        let own = kernel.filter(|_| options.points.is_none()).map(Kernel::points).transpose()?;
        let points = options.points.as_ref().or(own.as_ref());
        let frame = Frame::ordered(&layout, plan.tree, points, options.per_point)?;
        let (partition, points) = (&frame.partition, points.map(|points| frame.points_in_order(points)));
        let neighbours = match &points {
            Some(points) => Neighbours::of_points(partition, points.view()),
            None => Neighbours::of_line(partition),
        };
        let geometry = Geometry::new(partition, neighbours);
        Ok((frame, points.filter(|_| !plan.strong), geometry))
    })?;
    let mut matrix = run((plan, &frame, &geometry), (entries, T::ZERO), operator, &clock)?;
    if let (Form::Hbs(hbs), Some(points)) = (&matrix.form, points) {
        let mut accuracy = matrix.accuracy().clone();
        advise_on_surfaces(hbs, &mut accuracy, points.view());
        matrix.set_accuracy(accuracy);
    }
    let mut matrix = watch.end(matrix, (0, options.seed), &clock);
    operator.filter(|_| options.check).map(|operator| measure(&mut matrix, operator, &clock)).transpose()?;
    Ok(matrix)
}

/// Collective.
fn check_operator<T: Number>(entries: &dyn Operator<T>, operator: Option<&dyn Operator<T>>) -> Result<()> {
    let (size, other) = (entries.layout().size(), operator.map(|operator| operator.layout().size()));
    require!(entries.layout().comm().same(other), "only some processes passed an operator; all must pass the same.");
    require!(
        other.is_none_or(|other| other == size),
        "the operator has size {}, and the entries {size}.",
        other.unwrap_or(0)
    );
    Ok(())
}

/// Of the entries plus the shift. Collective.
fn run<T: Number>(
    (plan, frame, geometry): (Plan, &Frame, &Geometry),
    (entries, shift): (&dyn Operator<T>, T),
    operator: Option<&dyn Operator<T>>,
    clock: &Clock,
) -> Result<Matrix<T>> {
    let in_order =
        clock.time("setup", || entries.as_kernel().map(|kernel| kernel.in_order(&frame.order)).transpose())?;
    let entries = in_order.as_ref().map_or(entries, |kernel| kernel);
    let [shifted, products] = [Some(entries), operator]
        .map(|operator| Some(Affine { operator: operator.filter(|_| shift != T::ZERO)?, scale: T::ONE, shift }));
    let reader = Reader::new(
        frame,
        Entries { operator: shifted.as_ref().map_or(entries, |shifted| shifted), clock },
        in_order.is_some(),
    );
    let operator = products.as_ref().map_or(operator, |shifted| Some(shifted));
    clock.time("compress", || Rounds { plan, geometry, reader, operator }.run()).map_err(|error| frame.explain(error))
}

/// Whether the entries are those of the matrix plus the shift, as most of a few diagonal ones clearly show. Collective.
fn has_shift<T: Number>(entries: Entries<'_, T>, (frame, matrix): (&Frame, &dyn InOrder<T>), shift: T) -> Result<bool> {
    const COMPARED: usize = 8;
    let (rows, size) = (&frame.partition.rows, frame.order.size());
    let position = |j: usize| j * size / COMPARED;
    let units =
        Block::from_fn(rows.len(), COMPARED, |i, j| if rows.start + i == position(j) { T::ONE } else { T::ZERO });
    let mut columns = Block::tall(rows.len(), COMPARED);
    matrix.multiply_in_order(Mode::Forward, units.view(), columns.view_mut());
    let own = || (0..COMPARED).filter(|&j| rows.contains(&position(j))).map(|j| (position(j) - rows.start, j));
    let indices = own().map(|(row, _)| frame.order.index(row));
    let mut read: Vec<_> = indices.map(|index| Request::new(vec![index], vec![index])).collect();
    entries.read(&mut read)?;
    let gaps = own().zip(&read).map(|((row, j), entry)| entry.block.col(0)[0] - columns.col(j)[row]);
    let shifted = gaps.filter(|&gap| CLEARLY * (gap - shift).modulus() < gap.modulus()).count();
    Ok(2 * frame.partition.comm.reduce(shifted, |a, b| a + b) > COMPARED)
}

impl<T: Number> Matrix<T> {
    /// Like [`Matrix::factor`]. A strong factorization from entries reads them again for another shift, with the same
    /// tree and tolerance, and any other matrix has no need of them. The arguments are those of [`skeletonize`], or
    /// have the shift already. Collective.
    #[inline(never)]
    pub fn factor_from(
        &self,
        entries: &dyn Operator<T>,
        operator: Option<&dyn Operator<T>>,
        shift: T,
    ) -> Result<Factorization<T>> {
        let is_real = Shift::new(self, shift, None)?.is_real();
        let strong = match &self.form {
            Form::Strong(strong, _) if strong.is_skeleton && strong.summary.shift != shift => strong,
            _ => return self.factor(shift),
        };
        let (size, clock) = (entries.layout().size(), Clock::start());
        require!(size == self.size(), "the entries have size {size}, and the matrix {}.", self.size());
        check_operator(entries, operator)?;
        let mut options = match self.accuracy().verdict {
            Some(Verdict { tolerance, .. }) => Options::tolerance(tolerance),
            None => Options::rank(strong.ranks()[1]),
        };
        (options.strong, options.leaf_size) = (true, Some(self.tree().leaf_size()));
        let symmetry = Symmetry::new(self.symmetry() == Symmetry::Hermitian && is_real, self.is_symmetric, T::COMPLEX);
        let plan = Plan::new(size, &options, symmetry, operator.is_some())?;
        let geometry = Geometry::new(&self.frame.partition, strong.neighbours());
        let is_there = has_shift(Entries { operator: entries, clock: &clock }, (&self.frame, &**strong), shift)?;
        let missing = if is_there { T::ZERO } else { shift };
        let mut shifted = run((plan, &self.frame, &geometry), (entries, missing), operator, &clock)?;
        shifted.report_mut().close(self.comm(), &clock);
        Ok(shifted.into_shifted(shift))
    }
}
