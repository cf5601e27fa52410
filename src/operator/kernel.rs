//! The matrix of a kernel on a table of points: its entries and its products.

use std::any::Any;
use std::sync::{Arc, OnceLock};

use super::parts::{Part, Weights};
use super::polynomials::{DEGREE, Polynomials, Trend};
use super::request::check_indices;
use super::summation::{Weighted, at_home, checked_tolerance};
use super::{Border, LocalEntries, Operator, Radial, Request, Summation, Wanted};
use crate::geometry::{Frame, check_points, repeated_point};
use crate::prelude::*;
use crate::summation::{SHARPEST, Sites, Sum, Wish};

/// A point's record has the user's index, what is added on the diagonal, its coordinates, and then a weight for each part.
const INDEX: usize = 0;
const DIAGONAL: usize = 1;
const COORDINATES: usize = 3;

/// A fast product is built if it pays off within so many products: on the kernel's own points, and at other targets.
const PRODUCTS: [f64; 2] = [4.0, 2.0];
/// What a matrix of fixed rank is first taken to reach; the tolerance of the products that verify a matrix, over its own; and
/// the factor from those to the next.
const WITNESS: [f64; 3] = [1e-5, 0.1, 1e-4];

/// Σ K W + diag(d), where each K has a [`Radial`] function of the distances between points, and W the weights of its columns.
/// Its entries are cheap. Its products take O(N) time, after a build during the first of them, which clones share.
#[derive(Clone)]
pub struct Kernel<T: Scalar> {
    layout: Layout,
    parts: Vec<Part>,
    /// A column for each of this process's consecutive rows.
    records: Arc<Block<f64>>,
    axes: usize,
    symmetry: Symmetry,
    lacks_diagonal: bool,
    tolerance: f64,
    /// Within that tolerance, and as close as rounding allows.
    products: [Summation<T>; 2],
    /// Two points of a singular kernel that are the same.
    repeated: Arc<OnceLock<Option<[usize; 2]>>>,
    /// The tree whose rows its own are, if it is in such an order.
    tree: Option<Partition>,
    /// The polynomials of its border, with their values at its consecutive points. The rows above are then the inner ones.
    trend: Option<(Border, Polynomials, Arc<Trend<T>>)>,
}

fn number<T: Scalar>(record: &[f64], field: usize) -> T {
    T::from_parts(record[field], record[field + 1])
}

fn same_points([first, second]: [usize; 2]) -> Error {
    bad_input!("points {first} and {second} are the same, and the kernel is infinite there.")
}

/// Those of the kernel with these records: within the tolerance, and as close as rounding allows.
fn products<T: Scalar>(
    layout: &Layout,
    parts: &[Part],
    records: &Block<f64>,
    (axes, is_ordered): (usize, bool),
    tolerance: f64,
) -> [Summation<T>; 2] {
    let numbers = |field: usize, neutral: T| {
        let all = (0..records.cols()).map(|row| number(records.col(row), field));
        all.clone().any(|own| own != neutral).then(|| all.collect())
    };
    let sum = |(place, part): (usize, &Part)| {
        let points = part.stretched(records.view().transpose().subcols(COORDINATES, axes)).into();
        let sum = Sum::new(
            part.function.clone(),
            vec![Sites { layout: layout.unlabelled(), points, is_ordered }],
            Wish::default(),
        );
        (sum, numbers(COORDINATES + axes + 2 * place, T::ONE))
    };
    let (sums, diagonal) = (parts.iter().enumerate().map(sum).collect(), numbers(DIAGONAL, T::ZERO));
    with_tolerances(&Summation { layouts: [layout.clone(), layout.clone()], sums, diagonal, trend: None }, tolerance)
}

fn with_tolerances<T: Scalar>(sums: &Summation<T>, tolerance: f64) -> [Summation<T>; 2] {
    [tolerance, tolerance.min(SHARPEST)].map(|tolerance| sums.with_wish(Wish { tolerance, products: PRODUCTS[0] }))
}

impl<T: Scalar> Kernel<T> {
    /// The bound on the relative error of a product, unless [`Kernel::with_tolerance`] sets another.
    pub const TOLERANCE: f64 = 1e-12;

    /// The points, the weights and the diagonal to add have a row for each of this process's rows of the layout. A solve
    /// with a singular kernel needs a diagonal, if only of zeros, or a shift. Collective.
    pub fn new(
        layout: &Layout,
        radial: Radial,
        points: MatRef<'_, f64>,
        weights: Option<&[T]>,
        diagonal: Option<&[T]>,
    ) -> Result<Self> {
        Self::sum(layout, &[(radial, weights)], points, diagonal)
    }

    /// Likewise the sum of several functions, each with its weights. Collective.
    #[inline(never)]
    pub fn sum(
        layout: &Layout,
        terms: &[(Radial, Weights<'_, T>)],
        points: MatRef<'_, f64>,
        diagonal: Option<&[T]>,
    ) -> Result<Self> {
        let (comm, rows) = (layout.comm(), layout.rows());
        Layout::check_size(layout.size())?;
        let axes = check_points(layout, points)?;
        let check = || {
            require!(!terms.is_empty(), "a kernel needs at least one function.");
            terms.iter().try_for_each(|(radial, _)| radial.check(axes))?;
            let fits = T::COMPLEX || terms.iter().all(|(radial, _)| !radial.is_complex());
            require!(fits, "the kernel is complex, which is not the scalar that was asked for.");
            for (name, values) in terms.iter().map(|term| ("weights", term.1)).chain([("diagonal", diagonal)]) {
                let length = values.map_or(rows, <[T]>::len);
                require!(length == rows, "the kernel has {rows} points, and {length} numbers in its {name}.");
                let is_finite = values.into_iter().flatten().all(|x| x.finite());
                require!(is_finite, "the kernel has a NaN or Inf in its {name}.");
            }
            Ok(())
        };
        comm.agree(check())?;
        comm.check_same(terms.iter().map(|(radial, _)| &*radial.description).collect::<String>(), "kernels")?;
        let points = Block::from_fn(rows, axes, |row, axis| points[(row, axis)]);
        let (parts, weights): (Vec<Part>, Vec<Vec<c64>>) = Part::group(comm, terms, points.view())?.into_iter().unzip();

        let added = |row: usize| diagonal.map_or(T::ZERO, |values| values[row]).to_c64();
        let first = comm
            .reduce((rows > 0).then(|| weights.iter().map(|own| own[0]).collect::<Vec<_>>()), Option::or)
            .unwrap_or_default();
        let is_even = weights.iter().zip(first).all(|(own, first)| own.iter().all(|&weight| weight == first));
        let is_real = parts.iter().all(|part| !part.function.is_complex())
            && weights.iter().flatten().copied().chain((0..rows).map(added)).all(|x| x.im == 0.0);
        let (is_real, is_even) = comm.reduce((is_real, is_even), |a, b| (a.0 && b.0, a.1 && b.1));
        let lacks_diagonal = comm.all(parts.iter().any(Part::is_singular) && diagonal.is_none());

        let part = |x: c64, field: usize| if field.is_multiple_of(2) { x.re } else { x.im };
        let table = Block::from_fn(rows, COORDINATES + axes + 2 * parts.len(), |row, field| match field {
            INDEX => layout.index(row) as f64,
            DIAGONAL..COORDINATES => part(added(row), field - DIAGONAL),
            _ => match (field - COORDINATES).checked_sub(axes) {
                Some(field) => part(weights[field / 2][row], field),
                None => points.col(field - COORDINATES)[row],
            },
        });
        let records = Block::kept(Route::new(layout, &layout.unlabelled())?.carry(table).view().transpose());
        let symmetry = Symmetry::new(is_even && is_real, is_even, T::COMPLEX);
        let (products, layout, tolerance) =
            (products(layout, &parts, &records, (axes, false), Self::TOLERANCE), layout.clone(), Self::TOLERANCE);
        let (records, repeated) = (records.into(), Arc::default());
        Ok(Self {
            layout,
            parts,
            records,
            axes,
            symmetry,
            lacks_diagonal,
            tolerance,
            products,
            repeated,
            tree: None,
            trend: None,
        })
    }

    /// The number of polynomials up to this degree in so many coordinates.
    pub fn polynomials(degree: usize, axes: usize) -> Result<usize> {
        Polynomials::count(degree, axes)
    }

    /// [K P; Pᵀ 0], where P is the factor times the monomials up to this degree, of coordinates that put the points between −1
    /// and 1. Their coefficients are the last unknowns. The layout has the kernel's rows, and those anywhere among them; without
    /// one, the last process has them. Collective.
    #[inline(never)]
    pub fn with_degree(&self, degree: usize, factor: f64, layout: Option<&Layout>) -> Result<Self> {
        let (comm, size) = (self.layout.comm(), self.layout.size());
        comm.check_same((degree, factor.to_bits()), "degrees")?;
        let count = Polynomials::count(degree, self.axes)?;
        require!(
            count <= size,
            "{DEGREE} {degree} gives {count} polynomials, and needs as many points; there are {size}."
        );
        let border = layout.map_or_else(|| Border::after(&self.layout, count), |layout| Border::new(layout, count))?;
        let polynomials = Polynomials::new(comm, self.points(), degree, factor);
        let trend = Trend::new(&polynomials, &self.layout, self.points())?.into();
        let inner = self.without_border().on(&border.inner)?;
        Ok(Self { trend: Some((border, polynomials, trend)), ..inner })
    }

    pub(crate) fn border(&self) -> Option<&Border> {
        self.trend.as_ref().map(|(border, ..)| border)
    }

    pub(crate) fn without_border(&self) -> Self {
        Self { trend: None, ..self.clone() }
    }

    fn points(&self) -> MatRef<'_, f64> {
        self.records.view().transpose().subcols(COORDINATES, self.axes)
    }

    /// The same with fast products of its own, which are not built yet.
    fn wishing(&self, tolerance: f64) -> Self {
        Self { tolerance, products: with_tolerances(&self.products[0], tolerance), ..self.clone() }
    }

    /// Likewise with the same tolerance.
    pub(crate) fn afresh(&self) -> Self {
        self.wishing(self.tolerance)
    }

    /// With this bound on the relative error of a product with a random vector, in the 2-norm. 0 asks for the plain sum. Collective.
    pub fn with_tolerance(&self, tolerance: f64) -> Result<Self> {
        checked_tolerance(self.layout.comm(), tolerance).map(|tolerance| self.wishing(tolerance))
    }

    /// Itself with ever sharper products, for a few that verify a matrix with this tolerance.
    pub(crate) fn witnesses(&self, tolerance: Option<f64>) -> Vec<Self> {
        let first = (tolerance.unwrap_or(WITNESS[0]) * WITNESS[1]).max(SHARPEST);
        let sharper = |&last: &f64| (last > SHARPEST).then(|| (last * WITNESS[2]).max(SHARPEST));
        std::iter::successors(Some(self.at_least(first)), |(_, last)| sharper(last).map(|next| self.at_least(next)))
            .map(|own| own.0)
            .collect()
    }

    /// With products of its own that are within this tolerance, unless the plain sum was asked for; and their tolerance.
    pub(crate) fn at_least(&self, tolerance: f64) -> (Self, f64) {
        let tolerance = if tolerance < Self::TOLERANCE / 3.0 { SHARPEST } else { tolerance };
        let tolerance = if self.tolerance < SHARPEST { 0.0 } else { tolerance };
        (self.wishing(tolerance), tolerance)
    }

    /// The relative error of a product, as measured against the plain sum. Collective.
    pub(crate) fn product_error(&self) -> Result<f64> {
        self.products[0].sums.iter().try_fold(0.0, |most, (sum, _)| Ok(sum.error()?.max(most)))
    }

    /// Itself if its products are within this tolerance, and else with products that are as close as rounding allows.
    pub(crate) fn within(&self, tolerance: f64) -> Self {
        match self.tolerance <= tolerance.max(SHARPEST) {
            true => self.clone(),
            false => Self { tolerance: SHARPEST, products: [1, 1].map(|at| self.products[at].clone()), ..self.clone() },
        }
    }

    /// The same for another handle on its processes and rows.
    pub(crate) fn on(&self, layout: &Layout) -> Result<Self> {
        if let Some((border, polynomials, trend)) = self.trend.clone() {
            let border = Border::new(layout, border.indices().len())?;
            let inner = self.without_border().on(&border.inner)?;
            return Ok(Self { trend: Some((border, polynomials, trend)), ..inner });
        }
        let is_same = layout.range() == self.layout.range() && layout.indices() == self.layout.indices();
        require!(layout.comm().all(is_same), "the operator has other rows than those that its kernel was made with.");
        Ok(Self { layout: layout.clone(), ..self.clone() })
    }

    /// Its rows at other points, one for each of this process's rows of the layout. The diagonal is not added, and a source
    /// gives a target that lies on it nothing if the kernel is infinite there. Collective.
    #[inline(never)]
    pub fn at(&self, layout: &Layout, targets: MatRef<'_, f64>) -> Result<Summation<T>> {
        let (targets, wish) =
            (at_home(layout, targets, self.axes)?, Wish { tolerance: self.tolerance, products: PRODUCTS[1] });
        let sum = |(part, (own, weights)): (&Part, &Weighted<T>)| {
            let sites = [
                Sites { layout: layout.unlabelled(), points: part.stretched(targets.view()).into(), is_ordered: false },
                own.sources().clone(),
            ];
            let function = part.function_for(layout.comm(), &sites.each_ref().map(|own| own.points.view()))?.0;
            Ok((Sum::new(function, sites.into(), wish), weights.clone()))
        };
        let sums = self.parts.iter().zip(&self.products[0].sums).map(sum).collect::<Result<_>>()?;
        let trend = |(border, polynomials, _): &(Border, Polynomials, _)| {
            Ok((border.clone(), Trend::new(polynomials, layout, targets.view())?.into()))
        };
        let trend = self.trend.as_ref().map(trend).transpose()?;
        Ok(Summation { layouts: [layout.clone(), self.layout.clone()], sums, diagonal: None, trend })
    }

    /// The operator as a kernel, if it is one.
    pub(crate) fn of(operator: &dyn Operator<T>) -> Option<&Self> {
        operator.as_any()?.downcast_ref()
    }

    /// Whether the two have the same entries, by being clones.
    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.records, &other.records)
    }

    pub(crate) fn symmetry(&self) -> Symmetry {
        self.symmetry
    }

    /// Whether it is singular, and was given no diagonal.
    pub fn lacks_diagonal(&self) -> bool {
        self.lacks_diagonal
    }

    /// This process's rows of some fields of the records, in another layout. Collective.
    fn rows_in(&self, fields: MatRef<'_, f64>, layout: &Layout) -> Result<Block<f64>> {
        Ok(Route::new(&self.layout.unlabelled(), layout)?.forward(fields))
    }

    /// The same of the points, in the metric of its lengths. Collective.
    pub(crate) fn points_in(&self, layout: &Layout) -> Result<Mat<f64>> {
        Ok(Part::in_mean_metric(&self.parts, self.rows_in(self.points(), layout)?.view()))
    }

    /// Its points in the metric of its lengths, if these are its points and that is another metric. Collective.
    pub(crate) fn in_metric(&self, given: &Mat<f64>) -> Result<Option<Mat<f64>>> {
        if self.parts.iter().all(Part::is_even) {
            return Ok(None);
        }
        let own = self.rows_in(self.points(), &self.layout)?;
        let are_own = self.layout.comm().all(own.rows() == 0 || given.as_ref() == own.view());
        Ok(are_own.then(|| Part::in_mean_metric(&self.parts, own.view())))
    }

    /// The kernel whose indices are the positions in the tree, so that a process holds the points of its own boxes.
    /// Collective.
    pub(crate) fn in_order(&self, Frame { partition, order, layout, route, .. }: &Frame) -> Result<Self> {
        let fields = self.records.view().transpose();
        let rows = if layout.same_as(&self.layout.unlabelled()) {
            route.forward(fields)
        } else {
            self.rows_in(fields, order)?
        };
        let records = Block::kept(rows.view().transpose());
        let is_ordered = order.indices().is_some() && (self.parts.len() == 1 || self.parts.iter().all(Part::is_even));
        let products = products(&order.unlabelled(), &self.parts, &records, (self.axes, is_ordered), self.tolerance);
        Ok(Self {
            records: records.into(),
            layout: order.unlabelled(),
            products,
            tree: Some(partition.clone()),
            ..self.clone()
        })
    }

    /// Overwrites each block, whose columns must be contiguous, with the entries in these rows and columns. Collective.
    #[inline(never)]
    pub fn entries(&self, blocks: Vec<(&[usize], &[usize], MatMut<'_, T>)>) -> Result<()> {
        self.layout.comm().agree(self.read(blocks))
    }

    /// The same, but it may fail on some processes only.
    fn read(&self, blocks: Vec<(&[usize], &[usize], MatMut<'_, T>)>) -> Result<()> {
        let indices = || blocks.iter().flat_map(|(rows, cols, _)| rows.iter().chain(*cols)).copied();
        let fetched = self.fetch(&|| indices().collect());
        check_indices(self.layout().size(), indices())?;
        self.entries_among(&fetched, blocks)
    }

    /// The records of those of these unknowns that other processes hold. Collective.
    fn fetch(&self, wanted: Wanted<'_>) -> Fetched<Vec<f64>> {
        self.layout.unlabelled().fetch(wanted, &|row| self.records.col(row).into())
    }

    /// [`Kernel::entries`] on this process alone, which has fetched what it lacks.
    fn entries_among(
        &self,
        fetched: &Fetched<Vec<f64>>,
        blocks: Vec<(&[usize], &[usize], MatMut<'_, T>)>,
    ) -> Result<()> {
        let (own, size) = (self.layout.range(), self.layout.size());
        let (records, length) = (self.records.storage(), self.records.rows());
        let record = |&index: &usize| match own.contains(&index) {
            true => &records[(index - own.start) * length..][..length],
            false => &fetched[index][..],
        };
        let fill = |(rows, cols, mut block): (&[usize], &[usize], MatMut<'_, T>)| {
            let records = [rows, cols].map(|own| {
                let mut records = Vec::with_capacity(own.len());
                records.extend(own.iter().filter(|&&index| index < size).map(record).inspect(|own| fetch_early(own)));
                records
            });
            let shape = (records[0].len(), records[1].len());
            let Some((_, polynomials, _)) = self.trend.as_ref().filter(|_| shape != block.shape()) else {
                return self.fill(&records[0], &records[1], block);
            };
            let mut inner = Block::scratch(shape.0, shape.1);
            self.fill(&records[0], &records[1], inner.view_mut())?;
            let points = |own: &Vec<&[f64]>| Block::from_fn(own.len(), self.axes, |i, axis| own[i][COORDINATES + axis]);
            let [left, right] = records.each_ref().map(|own| polynomials.at::<T>(points(own).view()));
            let places = |own: &[usize]| -> Vec<Result<usize, usize>> {
                let mut inside = 0..;
                own.iter().map(|&index| if index < size { inside.next().ok_or(0) } else { Err(index - size) }).collect()
            };
            let rows = places(rows);
            for (j, col) in places(cols).into_iter().enumerate() {
                for (i, &row) in rows.iter().enumerate() {
                    block[(i, j)] = match (row, col) {
                        (Ok(row), Ok(col)) => inner.col(col)[row],
                        (Ok(row), Err(number)) => left.col(number)[row],
                        (Err(number), Ok(col)) => right.col(number)[col],
                        (Err(_), Err(_)) => T::ZERO,
                    };
                }
            }
            Ok(())
        };
        self.layout.comm().map(blocks, fill).into_iter().collect()
    }

    fn fill(&self, rows: &[&[f64]], cols: &[&[f64]], mut block: MatMut<'_, T>) -> Result<()> {
        let (mut diagonal, mut outcome) = (Vec::new(), Ok(()));
        for (place, part) in self.parts.iter().enumerate() {
            let [targets, sources] =
                [rows, cols].map(|records| part.gathered(records, COORDINATES..COORDINATES + self.axes));
            let mut meets = |i: usize, j: usize| match (rows[i][INDEX] as usize, cols[j][INDEX] as usize) {
                (row, col) if row == col => diagonal.extend((place == 0).then_some((i, j))),
                (row, col) if part.is_singular() && outcome.is_ok() => {
                    outcome = Err(same_points([row.min(col), row.max(col)]))
                }
                _ => {}
            };
            let weight = |j: usize| number(cols[j], COORDINATES + self.axes + 2 * place);
            part.function.fill(
                [targets.view(), sources.view()],
                (&weight, place > 0),
                block.rb_mut(),
                Some(&mut meets),
            );
        }
        diagonal.into_iter().for_each(|(i, j)| block[(i, j)] += number(cols[j], DIAGONAL));
        outcome
    }
}

impl Either<Kernel<f64>, Kernel<c64>> {
    /// The kernel, if it has this scalar.
    pub fn of_scalar<T: Scalar>(&self) -> Option<&Kernel<T>> {
        either!(self, kernel => kernel.as_any()?.downcast_ref())
    }
}

impl<T: Scalar> Operator<T> for Kernel<T> {
    fn layout(&self) -> &Layout {
        self.border().map_or(&self.layout, |border| &border.whole)
    }

    #[inline(never)]
    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        self.layout.comm().check_usable()?;
        if self.parts.iter().any(Part::is_singular) {
            let find = || {
                repeated_point((self.layout.comm(), self.tree.as_ref()), self.points(), &|row| {
                    self.records.col(row)[INDEX] as usize
                })
            };
            self.repeated.get_or_init(find).map_or(Ok(()), |pair| Err(same_points(pair)))?;
        }
        let Some((border, _, trend)) = &self.trend else { return self.products[0].multiply(mode, x, y) };
        border.whole.check_blocks(x, y.shape())?;
        let (inner, route) = (border.inner_rows(x), Route::new(&self.layout, &self.layout.unlabelled())?);
        let mut image = Block::tall(inner.rows(), inner.cols());
        self.products[0].multiply(mode, inner.view(), image.view_mut())?;
        let mut sum = route.forward(image.view());
        trend.add_to(&mut sum, &border.outer_rows(x));
        route.backward(sum.view(), image.view_mut());
        copy(y, &border.joined(image.view(), trend.moments(route.carry(inner).view()).view()));
        Ok(())
    }

    fn fill_entries(&self, requests: &mut [Request<T>]) -> Result<()> {
        self.read(requests.iter_mut().map(Request::parts).collect())
    }

    fn local_entries<'a>(&'a self, _: &mut Desk<'a>, wanted: Wanted<'_>) -> Option<LocalEntries<'a, T>> {
        let fetched = self.fetch(wanted);
        Some(Box::new(move |_, requests| {
            self.entries_among(&fetched, requests.iter_mut().map(Request::parts).collect())
        }))
    }

    fn ordering(&self) -> Option<Mat<f64>> {
        self.trend.is_none().then(|| self.points_in(&self.layout).ok())?
    }

    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }
}
