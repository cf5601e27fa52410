//! What a caller has given, what cheap probes find of it, and the factorization that a route makes of it.

use std::cell::RefCell;
use std::rc::Rc;

use super::route::{Facts, Method, Route as Way, Want};
use crate::driver::{Compression, Guide, frame_of, skeletonize_guided};
use crate::geometry::{Frame, Neighbours};
use crate::operator::{AnyOperator, Border, Kernel, combine, gaussian_probes, norm_of};
use crate::prelude::*;
use crate::report::Clock;
use crate::skeleton::{Budget, Glimpse};
use crate::summation::SHARPEST;
use crate::verify::{Entries, Reader, Witness};
use crate::{Matrix, Operator, Options, Target};

/// In nanoseconds: an entry of a kernel, of an array, and of any other function. A product of a kernel takes the first for each
/// unknown, and an FMM the second; one of an array takes the third for each entry, and less with more vectors, up to the fourth.
const ENTRY: [f64; 3] = [2.0, 4.0, 100.0];
const PRODUCT: (f64, f64, f64, usize) = (1.2e3, 2e4, 0.5, 8);
/// What rounding leaves in a kernel's plain sum.
const SUMMING: f64 = 2e-15;
/// The most bytes of a dense factorization.
const DENSE_BYTES: f64 = (1u64 << 33) as f64;
/// The leaves of the tree that orders the points.
const LEAF_SIZE: usize = 32;
/// The factor on the usual samples: for an iteration; for a direct solve, whose worst direction they improve several times; without
/// points, where they are few and cheaper than the second sweep that an oscillating kernel would need; and after they have failed.
const EFFORT: [f64; 4] = [1.0, 1.5, 2.0, 3.0];
/// The products that show a symmetry, and what rounding leaves of one for each √N.
const MIRRORS: usize = 3;
const ROUNDING: f64 = 30.0 * f64::EPSILON;

pub(super) struct System<'a, T: Scalar> {
    pub operator: &'a dyn Operator<T>,
    pub options: &'a Options,
    pub facts: Facts,
    pub clock: Rc<Clock>,
    pub budget: Budget,
    pub border: Option<Border>,
    /// The operator and the options without the border, and that operator's unknowns in their order.
    inner: (AnyOperator<'a, T>, Options),
    pub ordered: (Frame, Option<Mat<f64>>),
    /// That of the balanced entries; or from products, of a typical row.
    pub norm: f64,
    /// The products that the probes have taken.
    pub products: usize,
    /// A kernel with the fast product that has been built for it, and that one's tolerance.
    fast: RefCell<Option<(Kernel<T>, f64)>>,
}

/// How far an operator is from Hermitian and from symmetric, over a typical row; and that row's norm. Collective.
fn mirrored<T: Scalar>(operator: &dyn Operator<T>, clock: &Clock) -> Result<([f64; 2], f64)> {
    let frame = Frame::ordered(operator.layout(), Tree::new(operator.layout().size(), LEAF_SIZE), None, None)?;
    let (partition, root) = (&frame.partition, (frame.order.size() as f64).sqrt());
    let (test, mut image) = (gaussian_probes::<T>(partition, MIRRORS), Block::tall(partition.rows.len(), MIRRORS));
    let reader = Reader::new(&frame, Entries { operator, clock }, false);
    Witness::Operator(operator).multiply(&reader, (Mode::Forward, MIRRORS), test.view(), image.view_mut())?;
    partition
        .comm
        .is_finite(image.view())
        .then_some(())
        .ok_or_else(|| Error::Operator("the operator returned NaN or Inf.".into()))?;
    let row = norm_of(partition, image.view()) / root / (MIRRORS as f64).sqrt();
    let asymmetry = [Symmetry::Hermitian, Symmetry::Symmetric].map(|symmetry| {
        let mut skew =
            partition.inner_products(Block::kept(Factor::adjoint(symmetry.mirror(&test))).view(), image.view());
        let mirror = Block::kept(symmetry.mirror(&skew));
        combine(skew.view_mut(), T::ONE, -T::ONE, mirror.view());
        Some(ratio(largest(skew.view()), row)).filter(|&own| own > ROUNDING * root).unwrap_or(0.0)
    });
    Ok((asymmetry, row))
}

impl<'a, T: Scalar> System<'a, T> {
    /// Collective.
    pub fn new(
        operator: &'a dyn Operator<T>,
        options: &'a Options,
        (want, tolerance): (Want, f64),
        clock: Rc<Clock>,
    ) -> Result<Self> {
        let (comm, size, kernel) = (operator.layout().comm(), operator.layout().size(), Kernel::of(operator));
        let border = Border::of(operator, options)?;
        let (inner, own) = match &border {
            Some(border) => (border.within(operator)?, border.inner_options(options)?),
            None => (Box::new(operator) as AnyOperator<'a, T>, options.clone()),
        };
        let own = own.for_rows(inner.layout(), T::NAME)?.into_owned();
        crate::solve::check_diagonal(own.lacks_diagonal || kernel.is_some_and(Kernel::lacks_diagonal))?;
        let has_entries = comm.all(operator.fill_entries(&mut []).is_ok());
        let has_products = comm.all(operator.has_products());
        require!(has_entries || has_products, "the operator has neither products nor entries.");
        let tree = Tree::new(inner.layout().size(), LEAF_SIZE);
        let ordered @ (frame, points) =
            &clock.together(comm, "setup", || frame_of(&*inner, inner.layout(), tree, &own))?;
        let breadth = |points: &Mat<f64>| {
            Neighbours::of_points(&frame.partition, frame.points_in_order(points).view()).breadth(&frame.partition)
        };
        let breadth = clock.time("setup", || points.as_ref().map(breadth));
        let declared =
            Some(options.symmetry(T::COMPLEX)).filter(|&own| own != Symmetry::General).or(kernel.map(Kernel::symmetry));
        let glimpse = has_entries
            .then(|| clock.time("setup", || Glimpse::new(frame, Entries { operator: &*inner, clock: &clock })));
        let glimpse = glimpse.transpose().map_err(|error| frame.explain(error))?;
        let ([hermitian, symmetric], norm) =
            glimpse.map_or_else(|| mirrored(operator, &clock), |own| Ok((own.asymmetry, own.norm)))?;
        let (columns, is_stored) =
            (if let Want::Solution(columns) = want { columns } else { 1 }, comm.all(operator.is_stored()));
        let (entry, product) = match (kernel, is_stored) {
            (Some(_), _) => (ENTRY[0], PRODUCT.0),
            (_, true) => (ENTRY[1], PRODUCT.2 * size as f64 / columns.clamp(1, PRODUCT.3) as f64),
            _ => (ENTRY[2], PRODUCT.1),
        };
        let bytes = (size as f64).powi(2) * size_of::<T>() as f64;
        let on_first = if comm.process() == 0 { bytes } else { 0.0 };
        let facts = Facts {
            want,
            tolerance,
            size,
            is_complex: T::COMPLEX,
            entry: has_entries.then_some(entry),
            product: has_products.then_some(product),
            has_adjoint: !options.lacks_adjoint,
            breadth,
            spread: glimpse.map_or(1.0, |own| own.spread),
            condition: glimpse.map_or(1.0, |own| own.condition),
            is_definite: border.is_none() && glimpse.is_none_or(|own| own.is_definite),
            symmetry: declared.unwrap_or(Symmetry::new(hermitian <= symmetric, hermitian > symmetric, T::COMPLEX)),
            asymmetry: declared.is_none().then_some(hermitian.min(symmetric)),
            fits_dense: bytes <= DENSE_BYTES && comm.check_memory(on_first, "the dense matrix", "").is_ok(),
        };
        let (budget, products) =
            (Budget::new(facts.dense_cost() * size as f64, entry), if has_entries { 0 } else { MIRRORS });
        let (inner, ordered) = ((inner, own), ordered.clone());
        Ok(Self {
            operator,
            options,
            facts,
            clock,
            budget,
            border,
            inner,
            ordered,
            norm,
            products,
            fast: RefCell::default(),
        })
    }

    /// The operator, with products within this tolerance if it is a kernel; and the error of those. They are built anew only if
    /// the last are far too rough. Collective.
    pub fn with_products(&self, tolerance: f64) -> Result<(AnyOperator<'a, T>, f64)> {
        let Some(kernel) = Kernel::of(self.operator) else { return Ok((Box::new(self.operator), 0.0)) };
        let (mut fast, tolerance) = (self.fast.borrow_mut(), tolerance.max(SHARPEST));
        fast.take_if(|(_, own)| *own > 3.0 * tolerance);
        let kernel = fast.get_or_insert_with(|| kernel.at_least(tolerance)).0.clone();
        let error = self.clock.time("operator", || kernel.product_error())?;
        Ok((Box::new(kernel), error.max(SUMMING)))
    }

    /// The matrix of a route that has one. Collective.
    #[inline(never)]
    pub fn build(&self, way @ Way { method, symmetry, tolerance }: Way, has_missed: bool) -> Result<Matrix<T>> {
        let ((inner, own), Facts { entry, product, asymmetry, .. }) = (&self.inner, self.facts);
        let mut options = Options {
            points: own.points.clone(),
            balance_by: own.balance_by.clone(),
            progress: own.progress.clone(),
            has_adjoint: !own.lacks_adjoint,
            hermitian: symmetry == Symmetry::Hermitian,
            symmetric: symmetry == Symmetry::Symmetric,
            strong: self.facts.is_strong(way),
            ..Options::tolerance(tolerance)
        };
        (options.balance, options.verify, options.per_point) = (own.balance, own.verify, own.per_point);
        (options.seed, options.batch) = (own.seed, own.batch);
        let matrix = match method {
            Method::Cholesky | Method::Lu => {
                let source = (Entries { operator: self.operator, clock: &self.clock }, entry.is_some());
                let label =
                    if method == Method::Cholesky || asymmetry.is_none() { symmetry } else { Symmetry::General };
                let border = self.border.as_ref().map_or(0, |border| border.indices().len());
                let mut matrix =
                    super::dense::factor(source, self.operator.layout(), (label, method == Method::Cholesky), border)?;
                matrix.frame.coincident = self.ordered.0.coincident.clone();
                return Ok(matrix);
            }
            Method::Sweep | Method::Checked | Method::Weak => {
                let budget = Some(&self.budget).filter(|_| method != Method::Weak);
                let usual = if self.facts.breadth.is_none() { 2 } else { usize::from(!self.facts.is_iterated()) };
                let effort = EFFORT[if has_missed { 3 } else { usual }];
                let unchecked = (method == Method::Sweep).then_some(self.norm);
                let guide = Guide {
                    ordered: Some(&self.ordered),
                    budget,
                    unchecked,
                    effort: Some(effort),
                    is_inner: self.border.is_some(),
                };
                skeletonize_guided(self.clock.clone(), (&**inner, product.map(|_| &**inner)), &options, guide)
            }
            Method::Strong(rank, columns) => {
                (options.target, options.columns) = (Target::Rank(rank), Some(columns));
                Compression::run(&**inner, &options, self.clock.clone(), 0.0)
            }
            Method::Hbs | Method::Plain(_) => Compression::run(&**inner, &options, self.clock.clone(), 0.0),
        }?;
        match &self.border {
            Some(border) => border.attach(&matrix, (self.operator, entry.is_some()), &self.clock),
            None => Ok(matrix),
        }
    }
}
