//! The Cholesky factor as an operator, its samples, and what to say when there is none.

use std::sync::Arc;

use super::{Factorization, Scaled, Shift, Shifted, cholesky};
use crate::matrix::Root;
use crate::operator::{InOrder, Use, Way, pass_on};
use crate::prelude::*;
use crate::{Matrix, Operator, Report, Warning};

/// Negative eigenvalues within this share of the norm may come from rounding.
pub(crate) const ROUNDING: f64 = 16.0 * f64::EPSILON;

/// A square W with W W* = A, or its inverse. It is a product of rotations or permutations and triangular blocks, and so neither
/// triangular nor Hermitian. Clones share the factors.
#[derive(Clone)]
pub struct Cholesky<T: Scalar> {
    factorization: Factorization<T>,
    root: Root<T>,
    is_inverse: bool,
}

impl<T: Scalar> Factorization<T> {
    /// [`Matrix::cholesky`] with the same shift. It takes no work if this is a Cholesky factorization. Collective.
    #[inline(never)]
    pub fn cholesky(&self) -> Result<Cholesky<T>> {
        match self.factors.clone().root()? {
            Some(root) if self.refusal.is_none() => {
                Ok(Cholesky { factorization: self.clone(), root, is_inverse: false })
            }
            _ => Cholesky::new(&self.matrix, &self.shift),
        }
    }
}

impl<T: Scalar> Shifted<'_, T> {
    /// Whether it is positive definite with so much more of a shift. Collective.
    pub fn is_definite(&self, more: f64) -> Result<bool> {
        Ok(cholesky::factor(Shifted { shift: &self.shift.plus(T::ONE * more), ..*self }, None)?.is_some())
    }

    /// The error for a matrix that `what` needs to be positive definite. `original` is the one that it is a multiple
    /// of. Collective.
    pub fn not_definite(&self, what: &str, original: &Matrix<T>) -> Result<Error> {
        /// The search ends within this factor, and two digits may round down by as much.
        const CLOSE: f64 = 1.06;
        let (given, norm) = (self.shift.scalar.to_c64().re, self.matrix.norm());
        let fault = format!("the matrix is not positive definite, as {what} needs");
        if given < 0.0 && self.is_definite(-given)? {
            return Ok(Error::Singular(format!("{fault}: its shift is too far below 0. A shift of 0 is enough.")));
        }
        let scale = Some(norm + self.shift.size()).filter(|&scale| scale > 0.0).unwrap_or(1.0);
        let (mut low, mut high) = (given.max(ROUNDING * scale), 2.0 * scale);
        while high.is_finite() && !self.is_definite(high - given)? {
            high *= 2.0;
        }
        while high.is_finite() && high > CLOSE * low {
            let middle = low.sqrt() * high.sqrt();
            if self.is_definite(middle - given)? { high = middle } else { low = middle }
        }
        let cause = match high - given.max(0.0) <= original.ceiling(original.distance()).max(2.0 * ROUNDING) * scale {
            true => {
                " Its lowest eigenvalue is within the compression's error of 0, so compression or rounding may have cost it its definiteness."
            }
            false => "",
        };
        Ok(Error::Singular(format!("{fault}.{cause} A shift of {:.1e} is enough.", CLOSE * high)))
    }
}

impl<T: Scalar> Cholesky<T> {
    /// Of an HBS matrix plus the shift. Collective.
    pub(crate) fn new(matrix: &Matrix<T>, shift: &Shift<T>) -> Result<Self> {
        const WHAT: &str = "a Cholesky factor";
        let shifted = matrix.hermitian(shift, WHAT)?;
        let scaled = Scaled::new(shifted, matrix.balance.as_ref());
        let Some((factors, _)) = cholesky::factor(scaled.shifted(), scaled.balance.as_ref())? else {
            return Err(matrix.frame.explain(shifted.not_definite(WHAT, matrix)?));
        };
        Factorization::new(matrix, shift, Arc::new(factors), scaled.balance).reassessed().cholesky()
    }

    /// In the order of the tree. Collective.
    fn sweep(&self, uses: [Use; 2], x: MatRef<'_, T>, mut y: MatMut<'_, T>) {
        let Some(balance) = self.factorization.scales() else { return (self.root)(uses, x, y) };
        // W is L⁻¹ times the factor of L A L.
        let scale = |action: Use, block: MatMut<'_, T>| {
            let way = if action == Use::Solve { Way::There } else { Way::Back };
            (action != Use::Nothing).then(|| balance.scale(Mode::Forward, way, block));
        };
        let mut scaled = Block::kept(x);
        scale(uses[0], scaled.view_mut());
        (self.root)(uses, scaled.view(), y.rb_mut());
        scale(uses[1], y);
    }

    /// W⁻¹, or of that W again. It is an error if A is singular to working precision; see [`Cholesky::warnings`] too.
    /// Collective.
    #[inline(never)]
    pub fn inverse(&self) -> Result<Self> {
        (!self.is_inverse).then(|| self.factorization.inverse_norm(self.factorization.size())).transpose()?;
        Ok(Self { is_inverse: !self.is_inverse, ..self.clone() })
    }

    /// What to know before relying on it.
    pub fn warnings(&self) -> Vec<Warning> {
        if self.is_inverse || self.factorization.matrix.own_factors().is_some() {
            self.factorization.warnings()
        } else {
            Vec::new()
        }
    }

    /// That of the factorization of A.
    pub fn report(&self) -> Report {
        self.factorization.report()
    }

    /// Whether each process has the memory for so many samples. Collective.
    pub fn check_samples(&self, count: usize) -> Result<()> {
        let bytes = 5.0 * size_of::<T>() as f64 * count as f64 * self.layout().rows() as f64;
        self.layout().comm().check_memory(bytes, "this number of samples", "Draw fewer at a time, with other seeds.")
    }

    /// Overwrites this process's rows with independent Gaussian vectors of mean 0 and covariance A, or for the inverse
    /// A⁻¹. A column depends on the seed and its number, and not on the processes. It is an error if that covariance
    /// may have no correct digit. Collective.
    #[inline(never)]
    pub fn sample(&self, seed: u64, samples: MatMut<'_, T>) -> Result<()> {
        let (frame, comm) = (&self.factorization.matrix.frame, self.layout().comm());
        frame.layout.check_blocks(samples.as_ref(), samples.shape())?;
        comm.check_same(seed, "seeds")?;
        let matrix = &self.factorization.matrix;
        matrix.check_digits("the covariance of the samples", matrix.balanced_distance().likely())?;
        self.is_inverse.then(|| self.factorization.check_solution()).transpose()?;
        let rows = &frame.partition.rows;
        let [mut white, mut coloured] = [(); 2].map(|()| Block::tall(rows.len(), samples.ncols()));
        (0..white.cols()).for_each(|j| fill_gaussian(white.col_mut(j), Stream::sample(seed, j), rows.start));
        let down = if self.is_inverse { Use::Solve } else { Use::Product };
        self.sweep([Use::Nothing, down], white.view(), coloured.view_mut());
        frame.route.backward(coloured.view(), samples);
        Ok(())
    }
}

impl<T: Scalar> Operator<T> for Cholesky<T> {
    pass_on!(self => self.factorization; layout, ordering);

    #[inline(never)]
    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        let frame = &self.factorization.matrix.frame;
        frame.layout.check_blocks(x, y.shape())?;
        let uses = match (self.is_inverse, mode == Mode::Forward) {
            (false, true) => [Use::Nothing, Use::Product],
            (false, false) => [Use::Product, Use::Nothing],
            (true, true) => [Use::Solve, Use::Nothing],
            (true, false) => [Use::Nothing, Use::Solve],
        };
        frame.route.through(x, y, |x, y| {
            self.sweep(uses, x, y);
            Ok(())
        })
    }
}
