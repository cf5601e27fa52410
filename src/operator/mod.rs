//! Anything that can multiply vectors, and adapters that make such things out of others.

mod algebra;
mod balance;
mod border;
mod callback;
mod dense;
mod entries;
mod function;
mod in_order;
mod kernel;
mod lanczos;
mod norm;
mod parts;
mod polynomials;
mod radial;
mod request;
mod serial;
mod sparse;
mod summation;

use std::any::Any;

use crate::prelude::*;

pub use algebra::{Adjoint, Affine, Complexified, Product, Relaid, Sum};
pub(crate) use algebra::{check_part, combine};
pub(crate) use balance::{Balance, Balanced, EVEN, Spread, Way, add_row_sizes, border_scales};
pub(crate) use border::{Border, Within};
pub use callback::Calling;
pub use dense::Dense;
pub use entries::{NoProducts, WithEntries};
pub use function::Function;
pub(crate) use function::in_batches;
pub(crate) use in_order::{InOrder, ROUGH_STEPS, Use, gaussian_probes, norm_of};
pub use kernel::Kernel;
pub(crate) use lanczos::Lanczos;
pub use norm::relative_error;
pub(crate) use norm::{column_norms, power_iteration};
pub use parts::Weights;
pub(crate) use polynomials::{DEGREE, WIDEST_BORDER};
pub use radial::Radial;
pub use request::Request;
pub(crate) use request::{fill_each, indices_of, no_entries};
pub use serial::ByColumns;
pub use sparse::Schur;
pub use summation::Summation;
pub use {hbs_base::coupling, hbs_comm::Desk, hbs_files::Triplets};

/// Vectors in one product, unless the operator asks otherwise: enough for matrix-matrix speed.
pub(crate) const BATCH: usize = 32;

/// The two sides of a sketch. A Hermitian or symmetric sketch has only the first.
pub(crate) const MODES: [Mode; 2] = [Mode::Forward, Mode::Adjoint];

/// A square matrix that is known by its products.
pub trait Operator<T: Scalar> {
    /// Which process holds which rows of `x` and `y`.
    fn layout(&self) -> &Layout;

    /// Overwrites `y` with A x or A* x, for any number of columns. Collective: a failure must be
    /// returned on all processes, which [`Comm::agree`] sees to.
    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()>;

    /// Fills in blocks of entries, for [`skeletonize`](crate::skeletonize) or [`Options::entries`](crate::Options::entries).
    /// By default there are none; [`WithEntries`] adds them from a function. All processes call it together, each with its
    /// own requests, if any. It need not communicate, and may fail on some processes only.
    fn fill_entries(&self, requests: &mut [Request<T>]) -> Result<()> {
        self.layout().comm().check_usable()?;
        let mut desk = Desk::new(self.layout().comm());
        let fill = self.local_entries(&mut desk, &|| indices_of(requests).collect()).ok_or_else(no_entries)?;
        let outcome = fill(&desk, requests);
        if desk.is_open() { desk.close(outcome) } else { outcome }
    }

    /// A function with which a process fills its requests while the others do something else, if it can have one. The requests will
    /// have only the indices that `wanted` lists, and it asks at the desk for rows that others hold. All processes get one, or none.
    /// An operator that has it needs no [`Operator::fill_entries`]. Collective.
    fn local_entries<'a>(&'a self, _desk: &mut Desk<'a>, _wanted: Wanted<'_>) -> Option<LocalEntries<'a, T>> {
        None
    }

    /// The number of columns that it takes best at a time. It must be the same on all processes.
    fn batch(&self) -> usize {
        BATCH
    }

    /// A coordinate for each of this process's rows, if the operator knows an order of its unknowns in which
    /// its ranks are low. A compression without points takes it. All processes give one, or none. Collective.
    fn ordering(&self) -> Option<Mat<f64>> {
        None
    }

    /// Itself, if it wants to be recognised behind a `dyn Operator`, as a built-in kernel does.
    fn as_any(&self) -> Option<&dyn Any> {
        None
    }

    /// Whether it holds its entries, as a dense or sparse matrix does, so that its products are cheap and exact.
    fn is_stored(&self) -> bool {
        false
    }

    /// Whether it multiplies at all, and does not only give entries.
    fn has_products(&self) -> bool {
        true
    }

    /// y = A x. Collective.
    fn apply(&self, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        self.multiply(Mode::Forward, x, y)
    }

    /// y = A* x. Collective.
    fn apply_adjoint(&self, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        self.multiply(Mode::Adjoint, x, y)
    }
}

/// See [`Operator::local_entries`].
pub type LocalEntries<'a, T> = Box<dyn Fn(&Desk<'_>, &mut [Request<T>]) -> Result<()> + 'a>;
/// Likewise.
pub type Wanted<'a> = &'a dyn Fn() -> Vec<usize>;

/// An operator of any kind.
pub type AnyOperator<'a, T> = Box<dyn Operator<T> + 'a>;

/// Within an adapter's `impl Operator<T>`: these methods are those of the operator that it holds.
macro_rules! pass_on {
    ($this:ident => $inner:expr; $($method:ident),+) => { $(pass_on!(@$method $this $inner);)+ };
    (@layout $this:ident $inner:expr) => { fn layout(&$this) -> &Layout { $inner.layout() } };
    (@batch $this:ident $inner:expr) => { fn batch(&$this) -> usize { $inner.batch() } };
    (@ordering $this:ident $inner:expr) => { fn ordering(&$this) -> Option<Mat<f64>> { $inner.ordering() } };
    (@is_stored $this:ident $inner:expr) => { fn is_stored(&$this) -> bool { $inner.is_stored() } };
    (@has_products $this:ident $inner:expr) => { fn has_products(&$this) -> bool { $inner.has_products() } };
    (@as_any $this:ident $inner:expr) => { fn as_any(&$this) -> Option<&dyn Any> { $inner.as_any() } };
    (@fill_entries $this:ident $inner:expr) => {
        fn fill_entries(&$this, requests: &mut [$crate::operator::Request<T>]) -> Result<()> { $inner.fill_entries(requests) }
        fn local_entries<'e>(
            &'e $this, desk: &mut Desk<'e>, wanted: $crate::operator::Wanted<'_>
        ) -> Option<$crate::operator::LocalEntries<'e, T>> { $inner.local_entries(desk, wanted) }
    };
    (@multiply $this:ident $inner:expr) => {
        fn multiply(&$this, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> { $inner.multiply(mode, x, y) }
    };
}
pub(crate) use pass_on;

impl<T: Scalar, A: Operator<T> + ?Sized> Operator<T> for &A {
    pass_on!(self => **self; layout, multiply, fill_entries, batch, ordering, as_any, is_stored, has_products);
}

impl<T: Scalar, A: Operator<T> + ?Sized> Operator<T> for Box<A> {
    pass_on!(self => **self; layout, multiply, fill_entries, batch, ordering, as_any, is_stored, has_products);
}
