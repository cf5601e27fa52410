//! Factorizations of A + σI, with solves and the determinant: Cholesky's where it exists, and else the ULV one.
//!
//! In the latter, a node sees a square block B, and bases Ũ and Ṽ through which the rest of the matrix meets it. A
//! unitary Q* turns all but `rank` of its equations away from Ũ, and a unitary W makes those equations
//! triangular. Their unknowns are eliminated, and the parent gets what is left. No block is inverted,
//! so singular diagonal blocks do no harm.

mod assessment;
mod bordered;
mod cholesky;
mod cycle;
mod factor;
mod front;
mod gmres;
mod iterate;
mod nullspace;
mod problem;
mod refine;
mod root;
mod shift;
mod substitute;
mod whole;

use std::sync::Arc;

use crate::accuracy::Errors;
use crate::matrix::Factored;
use crate::operator::{Balance, InOrder, ROUGH_STEPS, Way, column_norms, pass_on, power_iteration};
use crate::prelude::*;
use crate::{Matrix, Operator, Report};

pub(crate) use assessment::check_diagonal;
pub(crate) use bordered::{Bordered, DEPENDENT_BORDER, Edges};
pub(crate) use cholesky::{Pivots, Triangular};
pub(crate) use factor::{Elimination, Sizes, Ulv};
pub(crate) use front::{Front, triangulated};
pub(crate) use gmres::CLEARLY;
pub use iterate::Extras;
pub(crate) use refine::{Ending, Refined, Refinement, TRUSTED};
pub use root::Cholesky;
pub(crate) use root::ROUNDING;
pub(crate) use shift::{Scaled, Shift, Shifted, WithShift};
pub(crate) use whole::{Triangles, Whole};

/// At this condition number rounding alone, in the compression and the solve, leaves no correct digit.
const SINGULAR: f64 = 1e14;
/// A singular matrix is factored with these shares of its norm as a shift, in turn. The first leaves all other eigenvalues
/// alone, and the rounding of a right-hand side small. A zero eigenvalue that lacks eigenvectors needs more.
const NUDGES: [f64; 4] = [1e-12, 1e-9, 1e-6, 1e-3];
/// Steps of power iteration in [`Factorization::condition`]. At N = 1e6 each norm is then within a factor of 2.
const CONDITION_STEPS: usize = 6;

/// A factored A + σI, perhaps plus a diagonal. As an [`Operator`] it is the inverse. Clones share the factors.
#[derive(Clone)]
pub struct Factorization<T: Scalar> {
    pub(crate) matrix: Matrix<T>,
    pub(crate) shift: Shift<T>,
    pub(crate) factors: Factored<T>,
    /// The scales of the unknowns. The factors of an HBS matrix are then those of L (A + σI) R.
    pub(crate) balance: Option<Balance>,
    pub(crate) errors: Errors,
    /// That of its file, if any.
    pub(crate) condition: Option<f64>,
    /// Whether it was asked for as a preconditioner, so that no solve is refused.
    pub(crate) is_preconditioner: bool,
    /// Why the matrix has no factorization, if this is that of a nearby one.
    refusal: Option<Error>,
}

type Solve<'a, T> = &'a dyn Fn(Mode, MatRef<'_, T>, MatMut<'_, T>) -> bool;

/// The 2-norm of an inverse, from below, by solves in the order of the tree. Collective.
pub(crate) fn inverse_norm<T: Scalar>(Partition { comm, rows, .. }: &Partition, solve: Solve<'_, T>) -> Result<f64> {
    power_iteration(comm, (rows.start, rows.len()), CONDITION_STEPS, |mode, b, x| {
        solve(mode, b, x);
        Ok(())
    })
}

fn overflow() -> Error {
    Error::Singular("the solution overflows; scale the matrix or the right-hand side.".into())
}

impl<T: Scalar> Factorization<T> {
    /// It gives no answers until it is [`Factorization::assessed`].
    pub(crate) fn new(matrix: &Matrix<T>, shift: &Shift<T>, factors: Factored<T>, balance: Option<Balance>) -> Self {
        let (matrix, shift, errors) = (matrix.clone(), shift.clone(), Errors { solution: f64::MAX, log_det: f64::MAX });
        Self { matrix, shift, factors, balance, errors, condition: None, is_preconditioner: false, refusal: None }
    }

    /// Factors the matrix plus the shift, unless it is its own factorization and has that shift. A singular one is refused,
    /// but for a preconditioner. Collective.
    pub(crate) fn of(matrix: &Matrix<T>, shift: &Shift<T>, is_preconditioner: bool) -> Result<Self> {
        if let Some(own) = Self::own(matrix).filter(|own| own.shift.scalar == shift.scalar) {
            return Ok(Self { is_preconditioner, ..own });
        }
        let scaled = Scaled::new(Shifted { matrix: matrix.hbs("a shift")?, shift }, matrix.balance.as_ref());
        let factored = |nudge: f64| -> Result<(Self, f64)> {
            let nudged = Shifted { shift: &scaled.shifted().shift.plus(T::ONE * nudge), ..scaled.shifted() };
            let (factors, norm) = nudged.factor(scaled.balance.as_ref())?;
            let this = Self::new(matrix, shift, factors, scaled.balance.clone());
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

    /// Likewise without a shift. One that is its own factorization gives no answers until its errors are known. Collective.
    pub(crate) fn unassessed(matrix: &Matrix<T>, is_preconditioner: bool) -> Result<Self> {
        let (shift, balance) = (&Shift::of(T::ZERO), matrix.balance.clone());
        match matrix.own_factors() {
            Some(factors) => Ok(Self { is_preconditioner, ..Self::new(matrix, shift, factors, balance) }),
            None => Self::of(matrix, shift, is_preconditioner),
        }
    }

    /// Fails for a [`Matrix::preconditioner`] of a singular matrix, as [`Matrix::factor`] would have.
    pub fn check_regular(&self) -> Result<()> {
        self.refusal.clone().map_or(Ok(()), Err)
    }

    /// The same for complex vectors. An HBS matrix is factored again. Collective.
    pub(crate) fn to_complex(&self) -> Result<Factorization<c64>> {
        self.check_regular()?;
        let complex = Factorization::of(&self.matrix.to_complex(), &self.shift.to_complex(), false)?;
        Ok(Factorization { errors: self.errors, ..complex })
    }

    /// The matrix, if it is its own factorization. Collective.
    pub(crate) fn own(matrix: &Matrix<T>) -> Option<Self> {
        let factors = matrix.own_factors()?;
        let this = Self::new(matrix, &Shift::of(factors.figures().own_shift), factors, matrix.balance.clone());
        Some(match matrix.accuracy().inverse {
            Some(inverse) => this.with_errors(inverse.errors),
            None => this.reassessed(),
        })
    }

    /// The scales that the factors lack.
    fn scales(&self) -> Option<&Balance> {
        self.balance.as_ref().filter(|_| self.matrix.own_factors().is_none())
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
        self.check_determinant().map(|()| self.factors.figures().determinant)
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

    /// Either of the two. Collective.
    pub fn solve_in(&self, mode: Mode, b: MatRef<'_, T>, x: MatMut<'_, T>) -> Result<()> {
        (!self.is_preconditioner).then(|| self.check_solution()).transpose()?;
        self.multiply(mode, b, x)
    }

    /// For vectors in the order of the tree. Returns whether this process's rows of the solution are finite. Collective.
    pub(crate) fn solve_in_order(&self, mode: Mode, b: MatRef<'_, T>, mut x: MatMut<'_, T>) -> bool {
        let balance = self.scales();
        Balance::if_any(balance, (mode.flipped(), Way::There), b, x.rb_mut(), |b, x| self.factors.solve(mode, b, x))
            && (balance.is_none() || largest(x.rb()).is_finite())
    }

    /// An estimate, from below, of the 2-norm condition number of A + σI. Collective.
    #[inline(never)]
    pub fn condition(&self) -> Result<f64> {
        self.check_regular()?;
        let solve: Solve<'_, T> = &|mode, b, x| self.solve_in_order(mode, b, x);
        let estimate = || Ok(self.norm(CONDITION_STEPS)? * inverse_norm(&self.matrix.frame.partition, solve)?);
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
            method: Some(self.factors.figures().method.into()),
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
    fn add_shift<S: Scalar>(&self, mode: Mode, x: &[S], y: &mut [S]) {
        let shift = |row: usize| mode.scalar(S::from_c64(self.shift.at(row).to_c64()));
        y.iter_mut().zip(x).enumerate().for_each(|(row, (y, &x))| *y += shift(row) * x);
    }

    /// ‖A + σI‖₂, from below, by power iteration. Collective.
    pub(crate) fn norm(&self, steps: usize) -> Result<f64> {
        let (layout, a) = (self.layout(), self.shifted());
        let rows = (layout.range().start, layout.rows());
        power_iteration(layout.comm(), rows, steps, |mode, x, y| a.multiply(mode, x, y))
    }
}

impl<T: Scalar> Operator<T> for Factorization<T> {
    pass_on!(self => self.matrix; layout, ordering);

    #[inline(never)]
    fn multiply(&self, mode: Mode, b: MatRef<'_, T>, mut x: MatMut<'_, T>) -> Result<()> {
        self.layout().check_blocks(b, x.shape())?;
        let mut finite = true;
        self.matrix.frame.route.through(b, x.rb_mut(), |b, x| {
            finite = self.solve_in_order(mode, b, x);
            Ok(())
        })?;
        match self.matrix.comm().all(finite) {
            true => Ok(()),
            false if self.matrix.comm().is_finite(b) => Err(overflow()),
            false => Err(Error::Input("the right-hand side has a NaN or Inf.".into())),
        }
    }
}

/// The largest ‖A x − b‖ / ‖b‖ and ‖A x − b‖ / (‖A‖ ‖x‖) over the columns, for an A of this norm. Collective.
pub(crate) fn solution_errors<T: Scalar>(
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

impl<T: Scalar> Shifted<'_, T> {
    /// Its factors, however near to singular it is, and a lower bound on its norm. If it is L A R with these scales, the
    /// determinant is that of A. Collective.
    pub fn factor(self, balance: Option<&Balance>) -> Result<(Factored<T>, f64)> {
        if let Some((factors, norm)) = if self.is_hermitian() { cholesky::factor(self, balance)? } else { None } {
            return Ok((Arc::new(factors), norm));
        }
        let (mut factors, norm) = factor::factor(self)?;
        factors.determinant.1 -= balance.map_or(0.0, |balance| balance.log_determinant(&self.matrix.partition));
        Ok((Arc::new(factors), norm))
    }
}
