//! One sum, which takes the fast product or the plain one.

use std::sync::{Arc, OnceLock};

use super::build::{Sites, Wish, build, whole};
use super::entries::{Callback, Entries};
use super::fast::Fast;
use super::function::Function;
use super::plain;
use crate::prelude::*;

/// It asks for a fast product that is as close as rounding allows.
pub(crate) const SHARPEST: f64 = 1e-14;
/// Beyond this, squares of distances may overflow.
const LARGEST: f64 = 1e100;

/// Clones share the fast product.
#[derive(Clone)]
pub(crate) struct Sum<T: Scalar> {
    /// The targets, and then the sources unless they are the same.
    sites: Vec<Sites>,
    /// A callback has none.
    function: Option<Function>,
    wish: Wish,
    fast: Arc<OnceLock<Option<Fast<T>>>>,
}

impl<T: Scalar> Sum<T> {
    /// It is built at the first product.
    pub fn new(function: Function, sites: Vec<Sites>, wish: Wish) -> Self {
        Self { sites, function: Some(function), wish, fast: Arc::default() }
    }

    /// It is built at once, and keeps its blocks. Collective.
    pub fn of_callback(callback: Callback<'_, T>, sites: Vec<Sites>, wish: Wish) -> Result<Self> {
        let (entries, unit) = (Entries::Callback(callback), binade(Self::extent(&sites)));
        let scaled =
            |own: &Sites| Block::from_fn(own.points.rows(), own.points.cols(), |i, j| own.points.col(j)[i] / unit);
        let sites: Vec<Sites> = sites.iter().map(|own| Sites { points: scaled(own).into(), ..own.clone() }).collect();
        let fast = match sites.iter().all(|own| own.layout.size() > 0) {
            true => Some(Self::fast(entries, &sites, wish)?.map_or_else(|| whole(entries, &sites), Ok)?),
            false => None,
        };
        Ok(Self { sites, function: None, wish, fast: Arc::new(fast.into()) })
    }

    /// The same with another fast product, which is not built yet.
    pub fn with_wish(&self, wish: Wish) -> Self {
        Self { wish, fast: Arc::default(), ..self.clone() }
    }

    pub fn sources(&self) -> &Sites {
        &self.sites[self.sites.len() - 1]
    }

    /// The largest coordinate. Collective.
    fn extent(sites: &[Sites]) -> f64 {
        sites[0].layout.comm().reduce(sites.iter().map(|own| largest(own.points.view())).fold(0.0, f64::max), f64::max)
    }

    /// Collective.
    fn fast(entries: Entries<'_, T>, sites: &[Sites], wish: Wish) -> Result<Option<Fast<T>>> {
        let is_possible = wish.tolerance >= SHARPEST && Self::extent(sites) < LARGEST;
        if is_possible { build(entries, sites, wish) } else { Ok(None) }
    }

    /// Collective.
    fn built(&self) -> Result<Option<&Fast<T>>> {
        if let (None, Some(function)) = (self.fast.get(), &self.function) {
            let _ = self.fast.set(Self::fast(Entries::Radial(function), &self.sites, self.wish)?);
        }
        Ok(self.fast.get().and_then(Option::as_ref))
    }

    /// The relative error of a product, as measured against the plain sum. Collective.
    pub fn error(&self) -> Result<f64> {
        Ok(self.built()?.map_or(0.0, |fast| fast.error))
    }

    /// y = K x or Kᵀ x. Collective.
    pub fn multiply(&self, is_transposed: bool, x: MatRef<'_, T>, mut y: MatMut<'_, T>) -> Result<()> {
        let ends = [&self.sites[0], self.sources()];
        let (to, from) = (ends[usize::from(is_transposed)], ends[usize::from(!is_transposed)]);
        match (self.built()?, &self.function) {
            (Some(fast), _) => fast.multiply(is_transposed, x, y),
            (_, Some(function)) => {
                plain::multiply(function, to.points.view(), (&from.layout, from.points.view()), x, y)
            }
            _ => {
                y.fill(T::ZERO);
                Ok(())
            }
        }
    }
}
