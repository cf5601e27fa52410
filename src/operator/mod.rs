//! Anything that can multiply vectors, and adapters that make such things out of others.

mod algebra;
mod balance;
mod callback;
mod dense;
mod entries;
mod function;
mod in_order;
mod interior;
mod kernel;
mod lanczos;
mod norm;
mod radial;
mod scaling;
mod serial;
mod sparse;

use faer::{Mat, MatMut, MatRef};

pub use algebra::{Adjoint, Affine, Complexified, Product, Relaid, Sum};
pub(crate) use algebra::{check_part, combine};
pub(crate) use balance::{Balance, Balanced, Spread, Way, add_row_sizes};
#[doc(hidden)]
pub use callback::Calling;
pub use dense::Dense;
pub use entries::{NoProducts, Request, WithEntries};
pub(crate) use entries::{fill_each, no_entries};
pub use function::Function;
pub(crate) use function::in_batches;
pub(crate) use in_order::{InOrder, ROUGH_STEPS, Use};
pub use kernel::Kernel;
pub(crate) use lanczos::Lanczos;
pub use norm::relative_error;
pub(crate) use norm::{column_norms, power_iteration};
pub use radial::Radial;
pub use serial::ByColumns;
pub use sparse::{Schur, Triplets};

pub use crate::timing::coupling;
use crate::{Layout, Number, Result};

/// Vectors in one product, unless the operator asks otherwise: enough for matrix-matrix speed.
pub(crate) const BATCH: usize = 32;

/// The two sides of a sketch. A Hermitian or symmetric sketch has only the first.
pub(crate) const MODES: [Mode; 2] = [Mode::Forward, Mode::Adjoint];

/// A or its conjugate transpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// A.
    Forward,
    /// A*.
    Adjoint,
}

impl Mode {
    /// `Adjoint` if the flag is set.
    pub fn adjoint_if(adjoint: bool) -> Self {
        if adjoint { Self::Adjoint } else { Self::Forward }
    }

    /// The other mode.
    pub fn flipped(self) -> Self {
        Self::adjoint_if(self == Self::Forward)
    }

    /// How a scalar factor of A appears in this mode.
    pub(crate) fn scalar<T: Number>(self, factor: T) -> T {
        if self == Self::Adjoint { factor.conjugate() } else { factor }
    }
}

/// A square matrix that is known by its products.
pub trait Operator<T: Number> {
    /// Which process holds which rows of `x` and `y`.
    fn layout(&self) -> &Layout;

    /// Overwrites `y` with A x or A* x, for any number of columns. Collective: a failure must be
    /// returned on all processes, which [`Comm::agree`](crate::Comm::agree) sees to.
    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()>;

    /// Fills in blocks of entries, for [`skeletonize`](crate::skeletonize) or [`Options::entries`](crate::Options::entries).
    /// By default
    /// there are none; [`WithEntries`] adds them from a function. All processes call it together, each with its own
    /// requests, if any. It need not communicate, and may fail on some processes only.
    fn fill_entries(&self, _requests: &mut [Request<T>]) -> Result<()> {
        Err(no_entries())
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

    /// Itself, if it is a built-in kernel.
    #[doc(hidden)]
    fn as_kernel(&self) -> Option<&Kernel<T>> {
        None
    }

    /// Whether it holds its entries, as a dense or sparse matrix does, so that its products are cheap and exact.
    #[doc(hidden)]
    fn is_stored(&self) -> bool {
        false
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

/// An operator of any kind.
pub type AnyOperator<'a, T> = Box<dyn Operator<T> + 'a>;

macro_rules! operator_behind {
    ($pointer:ty) => {
        impl<T: Number, A: Operator<T> + ?Sized> Operator<T> for $pointer {
            fn layout(&self) -> &Layout {
                (**self).layout()
            }
            fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
                (**self).multiply(mode, x, y)
            }
            fn fill_entries(&self, requests: &mut [Request<T>]) -> Result<()> {
                (**self).fill_entries(requests)
            }
            fn batch(&self) -> usize {
                (**self).batch()
            }
            fn ordering(&self) -> Option<Mat<f64>> {
                (**self).ordering()
            }
            fn as_kernel(&self) -> Option<&Kernel<T>> {
                (**self).as_kernel()
            }
            fn is_stored(&self) -> bool {
                (**self).is_stored()
            }
        }
    };
}
operator_behind!(&A);
operator_behind!(Box<A>);
