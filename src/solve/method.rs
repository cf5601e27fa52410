//! The factors of any method, for vectors in the order of the tree.

use std::sync::Arc;

use faer::{MatMut, MatRef, reborrow::*};

use super::{Shifted, Triangular, Ulv, cholesky, factor};
use crate::comm::Partition;
use crate::dense::{Determinant, largest};
use crate::operator::{Balance, Use, power_iteration};
use crate::strong::Strong;
use crate::{Mode, Number, Result};

#[derive(Clone)]
pub(crate) enum Method<T> {
    Ulv(Ulv<T>),
    Cholesky(Triangular<T>),
    /// The matrix is its own factorization.
    Strong(Arc<Strong<T>>),
}

impl<T: Number> Shifted<'_, T> {
    /// Its factors, however near to singular it is, and a lower bound on its norm. Collective.
    pub fn factor(self) -> Result<(Method<T>, f64)> {
        match if self.is_hermitian() { cholesky::factor(self)? } else { None } {
            Some((factors, norm)) => Ok((Method::Cholesky(factors), norm)),
            None => factor::factor(self).map(|(factors, norm)| (Method::Ulv(factors), norm)),
        }
    }
}

impl<T: Number> Method<T> {
    /// Its name in reports and files.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Ulv(_) => "ulv",
            Self::Cholesky(_) => "cholesky",
            Self::Strong(_) => "strong",
        }
    }

    fn parts(&self) -> (&Partition, f64, Determinant<T>) {
        match self {
            Self::Ulv(ulv) => (&ulv.matrix.partition, ulv.unit, ulv.determinant),
            Self::Cholesky(w) => (&w.partition, w.unit, w.determinant),
            Self::Strong(strong) => (&strong.partition, strong.summary.unit, strong.summary.determinant),
        }
    }

    /// The factors are those of the matrix over this.
    pub fn unit(&self) -> f64 {
        self.parts().1
    }

    pub fn determinant(&self) -> Determinant<T> {
        self.parts().2
    }

    /// Makes the determinant of L A R that of A. Collective.
    pub fn unbalanced(mut self, balance: Option<&Balance>) -> Self {
        let scales = balance.map_or(0.0, |balance| balance.log_determinant(self.parts().0));
        if let Self::Ulv(Ulv { determinant, .. }) | Self::Cholesky(Triangular { determinant, .. }) = &mut self {
            determinant.1 -= scales;
        }
        self
    }

    /// Returns whether this process's rows of the solution are finite. Collective.
    pub fn solve(&self, mode: Mode, b: MatRef<'_, T>, mut x: MatMut<'_, T>) -> bool {
        match self {
            Self::Ulv(ulv) => return ulv.solve(mode, b, x),
            Self::Cholesky(w) => return w.sweep([Use::Solve; 2], b, x),
            Self::Strong(strong) => strong.solve(mode, b, x.rb_mut()),
        }
        largest(x.rb()).is_finite()
    }

    /// The 2-norm of the inverse, from below. Collective.
    pub fn inverse_norm(&self, steps: usize) -> Result<f64> {
        let Partition { comm, rows, .. } = self.parts().0;
        power_iteration(comm, (rows.start, rows.len()), steps, |mode, b, x| {
            self.solve(mode, b, x);
            Ok(())
        })
    }
}
