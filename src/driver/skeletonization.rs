//! A matrix from its entries, as every front end makes it.

use std::rc::Rc;
use std::sync::Arc;

use super::compression::measure;
use super::repair::repaired;
use super::watch::Watch;
use crate::accuracy::{SAFETY, Verdict};
use crate::compress::{CHECK_COLUMNS, Entries, Moments, advise_on_surfaces};
use crate::dense::Block;
use crate::error::require;
use crate::matrix::{Form, Frame};
use crate::operator::{Affine, InOrder, Kernel, ROUGH_STEPS, Request, combine};
use crate::options::CHECK;
use crate::random::{Stream, fill_gaussian};
use crate::report::Clock;
use crate::scalar::ratio;
use crate::skeleton::{Geometry, Outcome, Plan, Reader, Rounds};
use crate::solve::{CLEARLY, ROUNDING, Shift};
use crate::strong::{Atlas, Neighbours};
use crate::symmetry::Symmetry;
use crate::{Factorization, Matrix, Mode, Number, Operator, Options, Result};

/// Makes an HBS matrix, or with [`Options::strong`] a strong factorization, from [`Operator::fill_entries`] alone. The
/// unknowns lie at [`Options::points`], or else in the order of a line. A [`Kernel`] brings its points and its symmetry.
///
/// Forward products verify the error: those of the `operator`, of a dense or sparse matrix, or of a kernel or of all entries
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
/// let kernel = Kernel::<f64>::new(&layout, Radial::Exponential(5.0), points.as_ref(), None, None)?;
/// let mut options = Options::tolerance(1e-4);
/// options.strong = true;
/// let matrix = hbs::skeletonize(&kernel, None, &options)?;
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
    let operator = operator.or(entries.is_stored().then_some(entries));
    let measurer = operator.or(kernel.map(|_| entries)).filter(|_| options.check);
    require!(!options.check || measurer.is_some(), "{CHECK} needs the operator's products.");
    let symmetry = match options.symmetry(T::COMPLEX) {
        Symmetry::General => kernel.map_or(Symmetry::General, Kernel::symmetry),
        given => given,
    };
    let plan = Plan::new(layout.size(), options, symmetry, operator.is_some())?;
    plan.demand::<T>(comm.processes()).check(comm)?;
    watch.warn(&plan.ignored(options, T::COMPLEX));
    let (frame, points, geometry) = clock.together(comm, "setup", || {
        let own = kernel.filter(|_| options.points.is_none()).map(|kernel| kernel.points_in(&layout)).transpose()?;
        let points = options.points.as_ref().or(own.as_ref());
        let lacks_diagonal = options.lacks_diagonal || kernel.is_some_and(Kernel::lacks_diagonal);
        let frame = Frame { lacks_diagonal, ..Frame::ordered(&layout, plan.tree, points, options.per_point)? };
        let (partition, points) = (&frame.partition, points.map(|points| frame.points_in_order(points)));
        let neighbours = match &points {
            Some(points) => Neighbours::of_points(partition, points.view()),
            None => Neighbours::of_line(partition),
        };
        let atlas = points.as_ref().map(|points| Arc::new(Atlas::new(partition, points.view())));
        let geometry = Geometry::new(partition, neighbours, atlas);
        Ok((frame, points.filter(|_| !plan.strong), geometry))
    })?;
    let has_adjoint = options.has_adjoint || operator.is_none_or(Operator::is_stored);
    let mut matrix = run((plan, &frame, &geometry), (entries, T::ZERO), operator, &clock, &|reader, outcome| {
        repaired(&plan, (reader, entries), outcome, has_adjoint, &clock)
    })?;
    if let (Form::Hbs(hbs), Some(points)) = (&matrix.form, points.filter(|_| matrix.tree() == plan.tree)) {
        let mut accuracy = matrix.accuracy().clone();
        advise_on_surfaces(hbs, &mut accuracy, points.view());
        matrix.set_accuracy(accuracy);
    }
    let mut matrix = watch.end(matrix, (0, options.seed), &clock);
    measurer.map(|operator| measure(&mut matrix, operator, &clock)).transpose()?;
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

/// What is made of the rounds' outcome.
type Conclusion<'a, T> = &'a dyn Fn(&Reader<'_, T>, Outcome<'_, T>) -> Result<Matrix<T>>;

/// Of the entries plus the shift. Collective.
fn run<T: Number>(
    (plan, frame, geometry): (Plan, &Frame, &Geometry),
    (entries, shift): (&dyn Operator<T>, T),
    operator: Option<&dyn Operator<T>>,
    clock: &Clock,
    conclude: Conclusion<'_, T>,
) -> Result<Matrix<T>> {
    let kernel = entries.as_kernel();
    let in_order = clock.time("setup", || kernel.map(|kernel| kernel.in_order(&frame.order)).transpose())?;
    let all = [Some(in_order.as_ref().map_or(entries, |kernel| kernel)), operator, kernel.map(|_| entries)];
    let shifted =
        all.map(|operator| Some(Affine { operator: operator.filter(|_| shift != T::ZERO)?, scale: T::ONE, shift }));
    let [source, operator, kernel] = [0, 1, 2].map(|at| shifted[at].as_ref().map_or(all[at], |shifted| Some(shifted)));
    let reader = &Reader::new(frame, Entries { operator: source.unwrap_or(entries), clock }, in_order.is_some());
    let outcome = clock.time("compress", || Rounds { plan, geometry, reader, operator, kernel }.run());
    let mut matrix = conclude(reader, outcome.map_err(|error| frame.explain(error))?)?;
    matrix.atlas = geometry.atlas.clone().filter(|_| matches!(matrix.form, Form::Strong(..)));
    Ok(matrix)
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

/// Refuses a new strong factorization that is not that of the matrix plus the shift, as far as their errors tell. Collective.
fn check_unchanged<T: Number>(matrix: &Matrix<T>, (new, shift): (&Matrix<T>, T)) -> Result<()> {
    /// Both errors may be only estimates.
    const MARGIN: f64 = 2.0;
    let partition = &matrix.frame.partition;
    let [mut test, mut before, mut after] = [(); 3].map(|()| Block::tall(partition.rows.len(), CHECK_COLUMNS));
    (0..CHECK_COLUMNS).for_each(|j| fill_gaussian(test.col_mut(j), Stream::probe(j), partition.rows.start));
    matrix.form.in_order().multiply_in_order(Mode::Forward, test.view(), before.view_mut());
    new.form.in_order().multiply_in_order(Mode::Forward, test.view(), after.view_mut());
    combine(before.view_mut(), T::ONE, shift, test.view());
    combine(after.view_mut(), T::ONE, -T::ONE, before.view());
    let change = Moments::of_rows(partition, after.view()).schatten(CHECK_COLUMNS);
    let [old, new] = [matrix, new].map(|matrix| {
        let norm = matrix.form.in_order().norm_after(ROUGH_STEPS);
        [norm, norm * (SAFETY * matrix.balanced_distance().likely()).max(ROUNDING)]
    });
    require!(
        change <= MARGIN * (old[1] + new[1]),
        "the entries have changed since the matrix was made, by {:.1e} of its norm. Another shift reads them again, so they \
         must stay the same. Skeletonize the new ones.",
        ratio(change, old[0])
    );
    Ok(())
}

impl<T: Number> Matrix<T> {
    /// Like [`Matrix::factor`]. A strong factorization from entries reads them again for another shift, with the same
    /// tree and tolerance, and any other matrix has no need of them. The arguments are those of [`skeletonize`]. It is an
    /// error if they have changed since. Collective.
    pub fn factor_from(
        &self,
        entries: &dyn Operator<T>,
        operator: Option<&dyn Operator<T>>,
        shift: T,
    ) -> Result<Factorization<T>> {
        self.read_again((entries, operator), shift, false)
    }

    /// [`Matrix::factor_from`]. The entries of a preconditioner may be other ones, and may have the shift already. Collective.
    #[inline(never)]
    pub(crate) fn read_again(
        &self,
        (entries, operator): (&dyn Operator<T>, Option<&dyn Operator<T>>),
        shift: T,
        is_preconditioner: bool,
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
        let (operator, frame) = (operator.or(entries.is_stored().then_some(entries)), &self.frame);
        let plan = Plan::new(size, &options, symmetry, operator.is_some())?;
        let points = entries.as_kernel().filter(|_| self.atlas.is_none()).map(|kernel| kernel.points_in(&frame.order));
        let atlas = points.transpose()?.map(|points| Arc::new(Atlas::new(&frame.partition, points.as_ref())));
        let geometry = Geometry::new(&frame.partition, strong.neighbours(), atlas.or(self.atlas.clone()));
        let is_there =
            is_preconditioner && has_shift(Entries { operator: entries, clock: &clock }, (frame, &**strong), shift)?;
        let missing = if is_there { T::ZERO } else { shift };
        let mut shifted =
            run((plan, frame, &geometry), (entries, missing), operator, &clock, &|_, outcome| Ok(outcome.matrix))?;
        (!is_preconditioner).then(|| clock.time("check", || check_unchanged(self, (&shifted, shift)))).transpose()?;
        shifted.report_mut().close(self.comm(), &clock);
        Ok(shifted.into_shifted(shift))
    }
}
