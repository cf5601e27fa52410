//! A fast product between two sets of points.

use std::sync::Arc;

use crate::geometry::check_points;
use crate::prelude::*;
use crate::summation::{Sites, Sum, Wish, not_finite};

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
}

/// Checks the tolerance of a product.
pub(super) fn check_tolerance(comm: &Comm, tolerance: f64) -> Result<()> {
    comm.check_same(tolerance.to_bits(), "tolerances of the product")?;
    ensure!(
        (0.0..1.0).contains(&tolerance),
        "the product's tolerance is {tolerance}; it must be at least 0, and below 1."
    )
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
        entries: &dyn Fn(&[usize], &[usize], MatMut<'_, T>) -> Result<()>,
        targets: (&Layout, MatRef<'_, f64>),
        sources: (&Layout, MatRef<'_, f64>),
        tolerance: f64,
    ) -> Result<Self> {
        let (comm, axes) = (sources.0.comm(), check_points(sources.0, sources.1)?);
        check_tolerance(comm, tolerance)?;
        let site = |(layout, points): (&Layout, _)| {
            Ok(Sites { layout: layout.unlabelled(), points: at_home(layout, points, axes)?.into() })
        };
        let sum =
            Sum::of_callback(entries, vec![site(targets)?, site(sources)?], Wish { tolerance, products: READINGS })?;
        Ok(Self { layouts: [targets.0.clone(), sources.0.clone()], sums: vec![(sum, None)] })
    }

    /// Which process holds which rows of a product's input, and of its result.
    pub fn layouts(&self, mode: Mode) -> [&Layout; 2] {
        let [targets, sources] = &self.layouts;
        if mode == Mode::Forward { [sources, targets] } else { [targets, sources] }
    }

    /// Overwrites `y` with A x or A* x, for any number of columns. Collective.
    #[inline(never)]
    pub fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        self.multiply_and(mode, x, y, &|_, _| ())
    }

    /// `finish` gets the consecutive rows of x and y. Collective.
    pub(super) fn multiply_and(
        &self,
        mode: Mode,
        x: MatRef<'_, T>,
        y: MatMut<'_, T>,
        finish: &dyn Fn(MatRef<'_, T>, &mut Block<T>),
    ) -> Result<()> {
        let ([from, to], is_adjoint) = (self.layouts(mode), mode == Mode::Adjoint);
        from.check_blocks(x, (x.nrows(), y.ncols()))?;
        to.check_blocks(y.rb(), (y.nrows(), x.ncols()))?;
        let x = Route::new(from, &from.unlabelled())?.forward(x);
        let mut total: Option<Block<T>> = None;
        // The adjoint is the transpose between two conjugations.
        for (sum, weights) in &self.sums {
            let (weigh, mut part) = (
                |block: &mut Block<T>| weights.iter().for_each(|by| scale_rows(block, by)),
                Block::tall(to.rows(), x.cols()),
            );
            let changed = (weights.is_some() && !is_adjoint || T::COMPLEX && is_adjoint).then(|| {
                let mut input = Block::copied(Factor { view: x.view(), conjugated: is_adjoint });
                (!is_adjoint).then(|| weigh(&mut input));
                input
            });
            sum.multiply(is_adjoint, changed.as_ref().unwrap_or(&x).view(), part.view_mut())?;
            is_adjoint.then(|| weigh(&mut part));
            total.iter().for_each(|earlier| super::combine(part.view_mut(), T::ONE, T::ONE, earlier.view()));
            total = Some(part);
        }
        let mut total = total.expect("there is a sum");
        if T::COMPLEX && is_adjoint {
            total.storage_mut().iter_mut().for_each(|y| *y = y.conjugate());
        }
        if !to.comm().is_finite(total.view()) && to.comm().is_finite(x.view()) {
            return Err(not_finite());
        }
        finish(x.view(), &mut total);
        Route::new(to, &to.unlabelled()).map(|route| route.backward(total.view(), y))
    }
}

fn scale_rows<T: Scalar>(block: &mut Block<T>, factors: &[T]) {
    (0..block.cols()).for_each(|j| block.col_mut(j).iter_mut().zip(factors).for_each(|(x, &by)| *x *= by));
}
