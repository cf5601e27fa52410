//! A fast product between two sets of points.

use std::sync::Arc;

use super::polynomials::Trend;
use super::{Border, combine};
use crate::geometry::check_points;
use crate::prelude::*;
use crate::summation::{Callback, LEAST, Sites, Sum, Wish, not_finite};

/// A callback's blocks are kept in any case. Its fast product is built unless that reads more than so many times all entries.
const READINGS: f64 = 2.0;

/// The sums of one function or callback, with the weights of this process's sources.
pub(super) type Weighted<T> = (Sum<T>, Option<Arc<[T]>>);

/// A matrix with a row for each target and a column for each source, which only multiplies. [`Kernel::at`](super::Kernel::at)
/// makes one too.
#[derive(Clone)]
pub struct Summation<T: Scalar> {
    /// Those of the caller's targets and sources. The sums take each process's consecutive rows.
    pub(super) layouts: [Layout; 2],
    pub(super) sums: Vec<Weighted<T>>,
    /// What is added to them, if the targets are the sources.
    pub(super) diagonal: Option<Arc<[T]>>,
    /// The border of a kernel's sources, and its polynomials at the targets.
    pub(super) trend: Option<(Border, Arc<Trend<T>>)>,
}

/// The tolerance for a product that is asked for with this one. Collective.
pub(super) fn checked_tolerance(comm: &Comm, asked: f64) -> Result<f64> {
    comm.check_same(asked.to_bits(), "tolerances of the product")?;
    require!((0.0..1.0).contains(&asked), "the product's tolerance is {asked}; it must be at least 0, and below 1.");
    // Below that, rounding leaves a fast product no margin for the rows that were not checked.
    Ok(if asked < LEAST { 0.0 } else { asked })
}

/// Checks the targets for sources with so many coordinates, and returns each process's consecutive ones. Collective.
pub(super) fn at_home(layout: &Layout, points: MatRef<'_, f64>, axes: usize) -> Result<Block<f64>> {
    let own =
        if layout.size() == 0 && layout.comm().all(points.nrows() == 0) { axes } else { check_points(layout, points)? };
    require!(own == axes, "the targets have {own} coordinates, and the sources {axes}.");
    Ok(Route::new(layout, &layout.unlabelled())?.carry(Block::from_fn(layout.rows(), axes, |i, j| points[(i, j)])))
}

impl<T: Scalar> Summation<T> {
    /// From entries that are smooth wherever a target is far from a source: `entries(rows, cols, block)` overwrites that block.
    /// Any process may be asked for any entries, from the calling thread, and only during this call. Each set of points has a row
    /// for each of this process's rows of its layout. The tolerance bounds the relative error of a product with a random
    /// vector. Collective.
    #[inline(never)]
    pub fn new(
        entries: Callback<'_, T>,
        targets: (&Layout, MatRef<'_, f64>),
        sources: (&Layout, MatRef<'_, f64>),
        tolerance: f64,
    ) -> Result<Self> {
        let (comm, axes) = (sources.0.comm(), check_points(sources.0, sources.1)?);
        let tolerance = checked_tolerance(comm, tolerance)?;
        let site = |(layout, points): (&Layout, _)| {
            Ok(Sites { layout: layout.unlabelled(), points: at_home(layout, points, axes)?.into(), is_ordered: false })
        };
        let sum =
            Sum::of_callback(entries, vec![site(targets)?, site(sources)?], Wish { tolerance, products: READINGS })?;
        Ok(Self {
            layouts: [targets.0.clone(), sources.0.clone()],
            sums: vec![(sum, None)],
            diagonal: None,
            trend: None,
        })
    }

    /// The same with fast products of its own, which are not built yet.
    pub(super) fn with_wish(&self, wish: Wish) -> Self {
        Self {
            sums: self.sums.iter().map(|(sum, weights)| (sum.with_wish(wish), weights.clone())).collect(),
            ..self.clone()
        }
    }

    /// Which process holds which rows of a product's input, and of its result.
    pub fn layouts(&self, mode: Mode) -> [&Layout; 2] {
        let (targets, sources) = (&self.layouts[0], self.trend.as_ref().map_or(&self.layouts[1], |own| &own.0.whole));
        if mode == Mode::Forward { [sources, targets] } else { [targets, sources] }
    }

    /// Overwrites `y` with A x or A* x, for any number of columns. Collective.
    #[inline(never)]
    pub fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        let [from, to] = self.layouts(mode);
        if from.same_as(to) {
            from.check_blocks(x, y.shape())?;
        } else {
            from.check_blocks(x, (x.nrows(), y.ncols()))?;
            to.check_blocks(y.rb(), (y.nrows(), x.ncols()))?;
        }
        let Some((border, trend)) = &self.trend else { return self.sum(mode, x, y) };
        let (targets, is_adjoint) = (&self.layouts[0], mode == Mode::Adjoint);
        let (route, mut sums) = (
            Route::new(targets, &targets.unlabelled())?,
            Block::tall(self.layouts[usize::from(is_adjoint)].rows(), x.ncols()),
        );
        if is_adjoint {
            self.sum(mode, x, sums.view_mut())?;
            copy(y, &border.joined(sums.view(), trend.moments(route.forward(x).view()).view()));
        } else {
            self.sum(mode, border.inner_rows(x).view(), sums.view_mut())?;
            sums = route.carry(sums);
            trend.add_to(&mut sums, &border.outer_rows(x));
            route.backward(sums.view(), y);
        }
        Ok(())
    }

    /// The same without the polynomials. Collective.
    fn sum(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        let is_adjoint = mode == Mode::Adjoint;
        let [from, to] = [!is_adjoint, is_adjoint].map(|of_sources| &self.layouts[usize::from(of_sources)]);
        let moved =
            from.indices().map(|_| Route::new(from, &from.unlabelled())).transpose()?.map(|route| route.forward(x));
        // The adjoint is the transpose between two conjugations.
        let conjugates = T::COMPLEX && is_adjoint;
        let x = Factor { view: moved.as_ref().map_or(x, Block::view), conjugated: conjugates };
        let weighted = |weights: Option<&[T]>| scale_rows(Block::copied(x), weights);
        let mut total = self.diagonal.as_deref().map(|diagonal| weighted(Some(diagonal)));
        for (sum, weights) in &self.sums {
            let [before, after] = [!is_adjoint, is_adjoint].map(|counts| weights.as_deref().filter(|_| counts));
            let (input, mut part) =
                ((before.is_some() || conjugates).then(|| weighted(before)), Block::tall(to.rows(), y.ncols()));
            sum.multiply(is_adjoint, input.as_ref().map_or(x.view, Block::view), part.view_mut())?;
            part = scale_rows(part, after);
            total.iter().for_each(|earlier| combine(part.view_mut(), T::ONE, T::ONE, earlier.view()));
            total = Some(part);
        }
        let mut total = total.expect("there is a sum");
        conjugates.then(|| total.storage_mut().iter_mut().for_each(|y| *y = y.conjugate()));
        let own = to.comm().check_interrupt().map(|()| largest(total.view()).is_finite());
        if !to.comm().try_reduce(own, |a, b| Ok(a && b))? && to.comm().is_finite(x.view) {
            return Err(not_finite());
        }
        Route::new(to, &to.unlabelled()).map(|route| route.backward(total.view(), y))
    }
}

fn scale_rows<T: Scalar>(mut block: Block<T>, factors: Option<&[T]>) -> Block<T> {
    for j in 0..block.cols() {
        block.col_mut(j).iter_mut().zip(factors.unwrap_or_default()).for_each(|(x, &by)| *x *= by);
    }
    block
}
