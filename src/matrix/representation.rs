//! What every kind of compressed matrix does, and what the factors of any method do.
//!
//! A kind has to multiply, and to tell its size. All else has a default that does nothing, so one that only multiplies is
//! short. Vectors are of `T` and in the order of the tree; how the numbers are stored is the kind's own affair.

use std::any::Any;
use std::sync::Arc;

use super::spool::Scratch;
use crate::accuracy::{Accuracy, Distance, Residual};
use crate::operator::{Balance, InOrder, Use};
use crate::prelude::*;
use crate::{Warning, WarningKind};

pub(crate) type Form<T> = Arc<dyn Representation<T>>;
pub(crate) type Factored<T> = Arc<dyn Solving<T>>;
/// One sweep up the tree and one down, with the W of A = W W*. Collective.
pub(crate) type Root<T> = Arc<dyn Fn([Use; 2], MatRef<'_, T>, MatMut<'_, T>) + Send + Sync>;

/// All methods may be collective.
pub(crate) trait Representation<T: Scalar>: InOrder<T> + Any + Send + Sync {
    fn extent(&self) -> Extent;

    fn to_complex(&self) -> Form<c64>;

    /// Makes a new matrix of L A R one of A.
    fn unbalanced(self: Arc<Self>, _balance: &Balance) -> Form<T> {
        unreachable!("only what a sketch gives is compressed with its scales")
    }

    /// Itself, if it is its own factorization.
    fn factors(self: Arc<Self>) -> Option<Factored<T>> {
        None
    }

    /// A smaller matrix within `allowance` of this one, if the kind can lower its ranks.
    fn truncated(&self, _allowance: f64, _scratch: Option<&Arc<Scratch>>) -> Result<Option<(Form<T>, Loss)>> {
        Ok(None)
    }

    /// The independent numbers that a node gives to the residual of its sketch, if it has fitted nearly all.
    fn freedom(&self) -> Option<usize> {
        None
    }

    /// The kind of warning that it gives for a poor accuracy, and that warning if it applies. `cause` is a sentence.
    fn warning(&self, accuracy: &Accuracy, _cause: Option<String>) -> (WarningKind, Option<Warning>) {
        (WarningKind::LargeResidual, Warning::large_residual(accuracy))
    }

    /// Adds advice if another kind would suit these points better.
    fn advise(&self, _accuracy: &mut Accuracy, _points: MatRef<'_, f64>) {}
}

/// The factors of A + σI, or of L (A + σI) R where the matrix has scales and is not its own factorization.
pub(crate) trait Solving<T: Scalar>: Send + Sync {
    fn figures(&self) -> Figures<T>;

    /// Returns whether this process's rows of the solution are finite. Collective.
    fn solve(&self, mode: Mode, b: MatRef<'_, T>, x: MatMut<'_, T>) -> bool;

    /// W, if the factors are W W*. It is an error if they are of a kind that can be, and are not.
    fn root(self: Arc<Self>) -> Result<Option<Root<T>>> {
        Ok(None)
    }

    /// The inverse of A + σI, if it follows exactly from the factors. Collective.
    fn inverse(&self, _balance: Option<&Balance>) -> Result<Option<Form<T>>> {
        Ok(None)
    }

    /// What a file holds of each of this process's nodes, beside the matrix.
    fn stored(&self) -> Vec<&[T]> {
        Vec::new()
    }
}

/// What reports and files say of a factorization.
pub(crate) struct Figures<T> {
    pub method: &'static str,
    /// The shift of a matrix that is its own factorization.
    pub own_shift: T,
    /// The factors are those of the matrix over this.
    pub unit: f64,
    pub determinant: Determinant<T>,
}

/// How much a matrix stores, on all processes together.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub scalars: usize,
    pub max_rank: usize,
}

impl Extent {
    /// From the scalars and the rank of each of this process's nodes. Collective.
    pub fn of(comm: &Comm, nodes: impl Iterator<Item = (usize, usize)>) -> Self {
        let add = |a: (usize, usize), b: (usize, usize)| (a.0 + b.0, a.1.max(b.1));
        let (scalars, max_rank) = comm.reduce(nodes.fold((0, 0), add), add);
        Self { scalars, max_rank }
    }
}

/// How far a truncated matrix is from the original.
#[derive(Clone, Copy, Default)]
pub(crate) struct Loss {
    /// An upper bound in the 2-norm.
    pub absolute: f64,
    /// Relative, in the Frobenius norm.
    pub residual: f64,
}

impl Loss {
    /// The errors after it, of a matrix with this norm that was so far from its operator.
    pub fn added_to(self, distance: Distance, Residual(residual): Residual, norm: f64) -> Accuracy {
        let (distance, residual) = (distance.plus(ratio(self.absolute, norm)), Residual(residual.hypot(self.residual)));
        Accuracy { distance: Some(distance), residual, ..Accuracy::default() }
    }
}
