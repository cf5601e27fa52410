//! Operators made of other operators. The parts may have different layouts.

use super::{AnyOperator, LocalEntries, Operator, Request, Wanted, pass_on};
use crate::prelude::*;

/// y = α y + β x.
pub(crate) fn combine<T: Scalar>(mut y: MatMut<'_, T>, alpha: T, beta: T, x: MatRef<'_, T>) {
    faer::zip!(y.rb_mut(), x).for_each(|faer::unzip!(y, x): faer::Zip!(&mut T, &T)| *y = alpha * *y + beta * *x);
}

/// A*.
pub struct Adjoint<A>(pub A);

impl<T: Scalar, A: Operator<T>> Operator<T> for Adjoint<A> {
    pass_on!(self => self.0; layout, ordering, is_stored, has_products);

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        self.0.multiply(mode.flipped(), x, y)
    }

    fn fill_entries(&self, requests: &mut [Request<T>]) -> Result<()> {
        mirrored(requests, |requests| self.0.fill_entries(requests))
    }

    fn local_entries<'a>(&'a self, desk: &mut Desk<'a>, wanted: Wanted<'_>) -> Option<LocalEntries<'a, T>> {
        let fill = self.0.local_entries(desk, wanted)?;
        Some(Box::new(move |desk, requests| mirrored(requests, |requests| fill(desk, requests))))
    }
}

/// Fills in the entries of A*, by a function for those of A.
fn mirrored<T: Scalar>(requests: &mut [Request<T>], fill: impl Fn(&mut [Request<T>]) -> Result<()>) -> Result<()> {
    requests.iter_mut().for_each(Request::mirror);
    let outcome = fill(requests);
    requests.iter_mut().for_each(Request::mirror);
    outcome
}

/// `scale` · A + `shift` · I.
pub struct Affine<A, T> {
    /// A.
    pub operator: A,
    /// The factor of A.
    pub scale: T,
    /// The factor of I.
    pub shift: T,
}

impl<T: Scalar, A: Operator<T>> Operator<T> for Affine<A, T> {
    pass_on!(self => self.operator; layout, ordering, is_stored, has_products);

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, mut y: MatMut<'_, T>) -> Result<()> {
        self.operator.multiply(mode, x, y.rb_mut())?;
        combine(y, mode.scalar(self.scale), mode.scalar(self.shift), x);
        Ok(())
    }

    fn fill_entries(&self, requests: &mut [Request<T>]) -> Result<()> {
        self.fill(requests, |requests| self.operator.fill_entries(requests))
    }

    fn local_entries<'a>(&'a self, desk: &mut Desk<'a>, wanted: Wanted<'_>) -> Option<LocalEntries<'a, T>> {
        let fill = self.operator.local_entries(desk, wanted)?;
        Some(Box::new(move |desk, requests| self.fill(requests, |requests| fill(desk, requests))))
    }
}

impl<A, T: Scalar> Affine<A, T> {
    /// By a function for the entries of A.
    fn fill(&self, requests: &mut [Request<T>], fill: impl Fn(&mut [Request<T>]) -> Result<()>) -> Result<()> {
        fill(requests)?;
        for Request { rows, cols, block } in requests {
            for (j, col) in cols.iter().enumerate() {
                for (entry, row) in block.col_mut(j).iter_mut().zip(&*rows) {
                    *entry = self.scale * *entry + if row == col { self.shift } else { T::ZERO };
                }
            }
        }
        Ok(())
    }
}

/// The same operator for vectors in another layout.
pub struct Relaid<A> {
    operator: A,
    layout: Layout,
    route: Route,
}

impl<A> Relaid<A> {
    /// Collective.
    pub fn new<T: Scalar>(operator: A, layout: &Layout) -> Result<Self>
    where
        A: Operator<T>,
    {
        Ok(Self { route: Route::new(layout, operator.layout())?, layout: layout.clone(), operator })
    }
}

impl<T: Scalar, A: Operator<T>> Operator<T> for Relaid<A> {
    pass_on!(self => self.operator; fill_entries, batch, is_stored, has_products);

    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        self.layout.check_blocks(x, y.shape())?;
        self.route.through(x, y, |x, y| self.operator.multiply(mode, x, y))
    }

    fn ordering(&self) -> Option<Mat<f64>> {
        let inner = self.operator.ordering()?;
        let mut points = Mat::zeros(self.layout.rows(), inner.ncols());
        self.route.backward(inner.as_ref(), points.as_mut());
        Some(points)
    }
}

/// A real operator on complex vectors.
pub struct Complexified<A>(pub A);

impl<A: Operator<f64>> Operator<c64> for Complexified<A> {
    pass_on!(self => self.0; layout, ordering, is_stored, has_products);

    fn multiply(&self, mode: Mode, x: MatRef<'_, c64>, y: MatMut<'_, c64>) -> Result<()> {
        self.layout().check_blocks(x, y.shape())?;
        let parts = Block::from_fn(x.nrows(), 2 * x.ncols(), |i, j| [x[(i, j / 2)].re, x[(i, j / 2)].im][j % 2]);
        let mut result = Block::tall(x.nrows(), 2 * x.ncols());
        self.0.multiply(mode, parts.view(), result.view_mut())?;
        for (j, column) in y.col_iter_mut().enumerate() {
            let parts = result.col(2 * j).iter().zip(result.col(2 * j + 1));
            column.iter_mut().zip(parts).for_each(|(y, (&re, &im))| *y = c64::new(re, im));
        }
        Ok(())
    }

    fn fill_entries(&self, requests: &mut [Request<c64>]) -> Result<()> {
        complexified(requests, |requests| self.0.fill_entries(requests))
    }

    fn local_entries<'a>(&'a self, desk: &mut Desk<'a>, wanted: Wanted<'_>) -> Option<LocalEntries<'a, c64>> {
        let fill = self.0.local_entries(desk, wanted)?;
        Some(Box::new(move |desk, requests| complexified(requests, |requests| fill(desk, requests))))
    }
}

/// Fills in complex entries, by a function for real ones.
fn complexified(requests: &mut [Request<c64>], fill: impl Fn(&mut [Request<f64>]) -> Result<()>) -> Result<()> {
    let mut real: Vec<_> = requests.iter().map(Request::blank).collect();
    fill(&mut real)?;
    for (request, Request { block, .. }) in requests.iter_mut().zip(real) {
        request.block = Block::from_fn(block.rows(), block.cols(), |i, j| block.col(j)[i].into());
    }
    Ok(())
}

/// Checks that a part of a sum or product has the size of the first.
pub(crate) fn check_part(what: &str, first: usize, number: usize, size: usize) -> Result<()> {
    let number = number + 1;
    ensure!(
        size == first,
        "the operators of a {what} differ in size: number 1 has {first}, and number {number} has {size}."
    )
}

/// The parts, all in the layout of the first. Collective.
fn aligned<'a, T: Scalar>(parts: Vec<AnyOperator<'a, T>>, what: &str) -> Result<Vec<Relaid<AnyOperator<'a, T>>>> {
    let layout = parts.first().ok_or_else(|| bad_input!("a {what} needs at least one operator."))?.layout().clone();
    let align = |(number, part): (usize, AnyOperator<'a, T>)| {
        check_part(what, layout.size(), number, part.layout().size())?;
        Relaid::new(part, &layout)
    };
    parts.into_iter().enumerate().map(align).collect()
}

/// A₁ + A₂ + …
pub struct Sum<'a, T>(Vec<Relaid<AnyOperator<'a, T>>>);

impl<'a, T: Scalar> Sum<'a, T> {
    /// Collective.
    pub fn new(terms: Vec<AnyOperator<'a, T>>) -> Result<Self> {
        aligned(terms, "sum").map(Self)
    }

    /// By a function for the entries of the term with a number.
    fn fill(&self, requests: &mut [Request<T>], fill: impl Fn(usize, &mut [Request<T>]) -> Result<()>) -> Result<()> {
        fill(0, requests)?;
        for term in 1..self.0.len() {
            let mut parts: Vec<_> = requests.iter().map(Request::blank).collect();
            fill(term, &mut parts)?;
            for (request, part) in requests.iter_mut().zip(parts) {
                combine(request.block.view_mut(), T::ONE, T::ONE, part.block.view());
            }
        }
        Ok(())
    }
}

impl<T: Scalar> Operator<T> for Sum<'_, T> {
    fn layout(&self) -> &Layout {
        &self.0[0].layout
    }

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, mut y: MatMut<'_, T>) -> Result<()> {
        self.0[0].multiply(mode, x, y.rb_mut())?;
        let mut part = Block::tall(x.nrows(), x.ncols());
        for term in &self.0[1..] {
            term.multiply(mode, x, part.view_mut())?;
            combine(y.rb_mut(), T::ONE, T::ONE, part.view());
        }
        Ok(())
    }

    fn fill_entries(&self, requests: &mut [Request<T>]) -> Result<()> {
        self.fill(requests, |term, requests| self.layout().comm().agree(self.0[term].fill_entries(requests)))
    }

    fn local_entries<'a>(&'a self, desk: &mut Desk<'a>, wanted: Wanted<'_>) -> Option<LocalEntries<'a, T>> {
        let fills: Vec<_> = self.0.iter().map(|term| term.local_entries(desk, wanted)).collect::<Option<_>>()?;
        Some(Box::new(move |desk, requests| self.fill(requests, |term, requests| fills[term](desk, requests))))
    }

    fn ordering(&self) -> Option<Mat<f64>> {
        self.0.iter().find_map(Operator::ordering)
    }

    fn is_stored(&self) -> bool {
        self.0.iter().all(Operator::is_stored)
    }
}

/// A₁ A₂ …, so that the last factor acts first.
pub struct Product<'a, T>(Vec<Relaid<AnyOperator<'a, T>>>);

impl<'a, T: Scalar> Product<'a, T> {
    /// Collective.
    pub fn new(factors: Vec<AnyOperator<'a, T>>) -> Result<Self> {
        aligned(factors, "product").map(Self)
    }
}

impl<T: Scalar> Operator<T> for Product<'_, T> {
    fn layout(&self) -> &Layout {
        &self.0[0].layout
    }

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        let last = self.0.len() - 1;
        let factor = |turn: usize| &self.0[if mode == Mode::Forward { last - turn } else { turn }];
        let mut partial: Option<Block<T>> = None;
        for turn in 0..last {
            let mut next = Block::tall(x.nrows(), x.ncols());
            factor(turn).multiply(mode, partial.as_ref().map_or(x, Block::view), next.view_mut())?;
            partial = Some(next);
        }
        factor(last).multiply(mode, partial.as_ref().map_or(x, Block::view), y)
    }

    fn ordering(&self) -> Option<Mat<f64>> {
        self.0.iter().find_map(Operator::ordering)
    }
}
