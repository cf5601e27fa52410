//! Factorizations of A + σI, with solves and the determinant: Cholesky's where it exists, and else the ULV one.
//!
//! In the latter, a node sees a square block B, and bases Ũ and Ṽ through which the rest of the matrix meets it. A
//! unitary Q* turns all but `rank` of its equations away from Ũ, and a unitary W makes those equations
//! triangular. Their unknowns are eliminated, and the parent gets what is left. No block is inverted,
//! so singular diagonal blocks do no harm.

mod assessment;
mod cholesky;
mod cycle;
mod factor;
mod front;
mod gmres;
mod iterate;
mod method;
mod nullspace;
mod problem;
mod root;
mod shift;
mod substitute;

use std::sync::Arc;

use faer::{Mat, MatMut, MatRef, reborrow::*};

pub(crate) use cholesky::{Pivots, Triangular};
pub(crate) use factor::{Elimination, Sizes, Ulv};
pub(crate) use front::{Front, triangulated};
pub(crate) use gmres::CLEARLY;
pub use iterate::Extras;
pub(crate) use method::Method;
pub use root::Cholesky;
pub(crate) use root::ROUNDING;
pub(crate) use shift::{Scaled, Shift, Shifted, WithShift};

use crate::accuracy::Errors;
use crate::dense::{Block, largest};
use crate::matrix::Form;
use crate::operator::{Balance, InOrder, ROUGH_STEPS, Way, column_norms, power_iteration};
use crate::scalar::ratio;
use crate::strong::Strong;
use crate::{Error, Layout, Matrix, Mode, Number, Operator, Report, Result};

/// At this condition number rounding alone, in the compression and the solve, leaves no correct digit.
const SINGULAR: f64 = 1e14;
/// A singular matrix is factored with these shares of its norm as a shift, in turn. The first leaves all other eigenvalues
/// alone, and the rounding of a right-hand side small. A zero eigenvalue that lacks eigenvectors needs more.
const NUDGES: [f64; 4] = [1e-12, 1e-9, 1e-6, 1e-3];
/// Steps of power iteration in [`Factorization::condition`]. At N = 1e6 each norm is then within a factor of 2.
pub(crate) const CONDITION_STEPS: usize = 6;

/// A factored A + σI, perhaps plus a diagonal. As an [`Operator`] it is the inverse. Clones share the factors.
#[derive(Clone)]
pub struct Factorization<T: Number> {
    pub(crate) matrix: Matrix<T>,
    pub(crate) shift: Shift<T>,
    pub(crate) method: Method<T>,
    /// The scales of the unknowns. The factors of an HBS matrix are then those of L (A + σI) R.
    pub(crate) balance: Option<Balance>,
    pub(crate) errors: Errors,
    /// That of its file, if any.
    condition: Option<f64>,
    /// Whether it was asked for as a preconditioner, so that no solve is refused.
    pub(crate) is_preconditioner: bool,
    /// Why the matrix has no factorization, if this is that of a nearby one.
    refusal: Option<Error>,
}

fn norm<T: Number>(a: &dyn Operator<T>, steps: usize) -> Result<f64> {
    let layout = a.layout();
    power_iteration(layout.comm(), (layout.range().start, layout.rows()), steps, |mode, x, y| a.multiply(mode, x, y))
}

fn overflow() -> Error {
    Error::Singular("the solution overflows; scale the matrix or the right-hand side.".into())
}

impl<T: Number> Factorization<T> {
    /// It gives no answers until it is [`Factorization::assessed`].
    pub(crate) fn new(matrix: &Matrix<T>, shift: &Shift<T>, method: Method<T>, balance: Option<Balance>) -> Self {
        Self {
            matrix: matrix.clone(),
            shift: shift.clone(),
            method,
            balance,
            errors: Errors { solution: f64::MAX, log_det: f64::MAX },
            condition: None,
            is_preconditioner: false,
            refusal: None,
        }
    }

    /// Factors the HBS matrix of `matrix` plus the shift. A singular one is refused, but for a preconditioner. Collective.
    pub(crate) fn of_hbs(matrix: &Matrix<T>, shifted: Shifted<'_, T>, is_preconditioner: bool) -> Result<Self> {
        let scaled = Scaled::new(shifted, matrix.balance.as_ref());
        let factored = |nudge: f64| -> Result<(Self, f64)> {
            let nudged = Shifted { shift: &scaled.shifted().shift.plus(T::ONE * nudge), ..scaled.shifted() };
            let ((method, norm), balance) = (nudged.factor()?, scaled.balance.clone());
            let this = Self::new(matrix, shifted.shift, method.unbalanced(balance.as_ref()), balance);
            let inverse_norm = this.inverse_norm(norm)?;
            Ok((Self { is_preconditioner, ..this }, inverse_norm))
        };
        let refusal = match factored(0.0).map_err(|error| matrix.frame.explain(error)) {
            Err(refusal @ Error::Singular(_)) if is_preconditioner => refusal,
            outcome => return outcome.map(|(this, inverse_norm)| this.assessed(inverse_norm)),
        };
        let norm = scaled.matrix.norm().max(scaled.shifted().shift.size());
        for nudge in NUDGES {
            match factored(nudge * norm) {
                Ok((this, inverse_norm)) if norm * inverse_norm < SINGULAR => {
                    return Ok(Self { refusal: Some(refusal), ..this });
                }
                Ok(_) | Err(Error::Singular(_)) => {}
                Err(other) => return Err(other),
            }
        }
        Err(refusal)
    }

    /// Fails for a [`Matrix::preconditioner`] of a singular matrix, as [`Matrix::factor`] would have.
    pub fn check_regular(&self) -> Result<()> {
        self.refusal.clone().map_or(Ok(()), Err)
    }

    /// The same for complex vectors. An HBS matrix is factored again. Collective.
    pub(crate) fn to_complex(&self) -> Result<Factorization<crate::c64>> {
        self.check_regular()?;
        let (matrix, shift) = (self.matrix.to_complex(), self.shift.to_complex());
        let complex = match &matrix.form {
            Form::Hbs(hbs) => Factorization::of_hbs(&matrix, Shifted { matrix: hbs, shift: &shift }, false)?,
            Form::Strong(strong, _) => Factorization::of_strong(&matrix, strong),
        };
        Ok(Factorization { errors: self.errors, ..complex })
    }

    /// For a matrix that is this strong factorization. Collective.
    pub(crate) fn of_strong(matrix: &Matrix<T>, strong: &Arc<Strong<T>>) -> Self {
        let (shift, method) = (Shift::of(strong.summary.shift), Method::Strong(strong.clone()));
        let this = Self::new(matrix, &shift, method, matrix.balance.clone());
        match matrix.accuracy().inverse {
            Some(inverse) => this.with_errors(inverse.errors),
            None => this.reassessed(),
        }
    }

    /// A, without the shift.
    pub fn matrix(&self) -> &Matrix<T> {
        &self.matrix
    }

    /// σ.
    pub fn shift(&self) -> T {
        self.shift.scalar
    }

    /// The determinant, as its sign or phase and the logarithm of its modulus. It is an error if that may be off by more than
    /// 1 from the operator's.
    pub fn log_determinant(&self) -> Result<(T, f64)> {
        self.check_determinant().map(|()| self.method.determinant())
    }

    /// The same factorization for vectors in another layout. Collective.
    #[inline(never)]
    pub fn with_layout(self, layout: &Layout) -> Result<Self> {
        Ok(Self { matrix: self.matrix.with_layout(layout)?, ..self })
    }

    /// Solves (A + σI) x = b for each column. It is an error if x may have no correct digit, unless this is a
    /// [`Matrix::preconditioner`]. As an [`Operator`] it refuses nothing. Collective.
    pub fn solve(&self, b: MatRef<'_, T>, x: MatMut<'_, T>) -> Result<()> {
        self.solve_in(Mode::Forward, b, x)
    }

    /// The same for (A + σI)* x = b. Collective.
    pub fn solve_adjoint(&self, b: MatRef<'_, T>, x: MatMut<'_, T>) -> Result<()> {
        self.solve_in(Mode::Adjoint, b, x)
    }

    /// Collective.
    pub(crate) fn solve_in(&self, mode: Mode, b: MatRef<'_, T>, x: MatMut<'_, T>) -> Result<()> {
        (!self.is_preconditioner).then(|| self.check_solution()).transpose()?;
        self.multiply(mode, b, x)
    }

    /// For vectors in the order of the tree. Returns whether this process's rows of the solution are finite. Collective.
    pub(crate) fn solve_in_order(&self, mode: Mode, b: MatRef<'_, T>, mut x: MatMut<'_, T>) -> bool {
        let balance = self.balance.as_ref().filter(|_| !matches!(self.method, Method::Strong(_)));
        Balance::if_any(balance, (mode.flipped(), Way::There), b, x.rb_mut(), |b, x| self.method.solve(mode, b, x))
            && (balance.is_none() || largest(x.rb()).is_finite())
    }

    /// An estimate, from below, of the 2-norm condition number of A + σI. Collective.
    #[inline(never)]
    pub fn condition(&self) -> Result<f64> {
        self.check_regular()?;
        let crate::comm::Partition { comm, rows, .. } = &self.matrix.frame.partition;
        let inverse_norm = || {
            power_iteration(comm, (rows.start, rows.len()), CONDITION_STEPS, |mode, b, x| {
                self.solve_in_order(mode, b, x);
                Ok(())
            })
        };
        let estimate = || Ok(self.norm()? * inverse_norm()?);
        let condition = self.condition.map_or_else(estimate, Ok)?;
        // With scales, only the balanced matrix has to be regular.
        let decisive = match &self.balance {
            Some(_) if condition >= SINGULAR => {
                self.matrix.norms()[0] * self.balanced_inverse().norm_after(ROUGH_STEPS)
            }
            _ => condition,
        };
        if decisive < SINGULAR {
            Ok(condition.max(1.0))
        } else {
            Err(self.matrix.frame.explain(Error::singular(Some(condition))))
        }
    }

    /// The matrix's report, with the shift, the errors and the warnings of the factorization, and its determinant if that
    /// can be trusted.
    pub fn report(&self) -> Report {
        let parts = |x: T| Some([x.to_c64().re, x.to_c64().im]);
        let determinant = self.log_determinant().ok();
        let mut report = Report {
            shift: parts(self.shift.scalar),
            added_diagonal: self.shift.diagonal.is_some(),
            method: Some(self.method.name().into()),
            det_sign: determinant.and_then(|(sign, _)| parts(sign)),
            log_abs_det: determinant.map(|(_, log)| log),
            ..self.matrix.report().clone()
        };
        report.show_errors(self.refusal.is_none().then_some(self.errors));
        report.add_warnings(&self.warnings());
        report
    }

    /// A + σI.
    pub(crate) fn shifted(&self) -> WithShift<'_, T> {
        WithShift { matrix: &self.matrix, shift: &self.shift }
    }

    /// Adds what it is shifted by, times x, to y. Both are in the order of the tree.
    fn add_shift<S: Number>(&self, mode: Mode, x: &[S], y: &mut [S]) {
        let shift = |row: usize| mode.scalar(S::from_c64(self.shift.at(row).to_c64()));
        y.iter_mut().zip(x).enumerate().for_each(|(row, (y, &x))| *y += shift(row) * x);
    }

    /// ‖A + σI‖₂, from below. Collective.
    pub(crate) fn norm(&self) -> Result<f64> {
        norm(&self.shifted(), CONDITION_STEPS)
    }
}

impl<T: Number> Operator<T> for Factorization<T> {
    fn layout(&self) -> &Layout {
        self.matrix.layout()
    }

    #[inline(never)]
    fn multiply(&self, mode: Mode, b: MatRef<'_, T>, mut x: MatMut<'_, T>) -> Result<()> {
        self.layout().check_blocks(b, x.shape())?;
        let mut finite = true;
        self.matrix.frame.route.through(b, x.rb_mut(), |b, x| {
            finite = self.solve_in_order(mode, b, x);
            Ok(())
        })?;
        match self.matrix.comm().reduce(finite, |a, b| a && b) {
            true => Ok(()),
            false if self.matrix.comm().reduce(largest(b), f64::max).is_finite() => Err(overflow()),
            false => Err(Error::Input("the right-hand side has a NaN or Inf.".into())),
        }
    }

    fn ordering(&self) -> Option<Mat<f64>> {
        self.matrix.ordering()
    }
}

/// The largest ‖A x − b‖ / ‖b‖ and ‖A x − b‖ / (‖A‖ ‖x‖) over the columns, for an A of this norm. Collective.
pub(crate) fn solution_errors<T: Number>(
    (a, norm): (&dyn Operator<T>, f64),
    mode: Mode,
    x: MatRef<'_, T>,
    b: MatRef<'_, T>,
) -> Result<[f64; 2]> {
    let (comm, mut misfit) = (a.layout().comm(), Block::tall(x.nrows(), x.ncols()));
    a.multiply(mode, x, misfit.view_mut())?;
    (0..x.ncols()).for_each(|j| misfit.col_mut(j).iter_mut().zip(b.col(j).iter()).for_each(|(r, &b)| *r -= b));
    let misfits = column_norms(comm, misfit.view());
    let worst = |by| misfits.iter().zip(column_norms(comm, by)).map(|(&r, size)| ratio(r, size)).fold(0.0, f64::max);
    Ok([worst(b), worst(x) / norm])
}
