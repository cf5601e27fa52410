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
mod root;
mod shift;
mod substitute;

use std::sync::Arc;

use faer::{Mat, MatMut, MatRef, reborrow::*};

use assessment::Assessment;
pub(crate) use assessment::NO_DIGIT;
pub(crate) use cholesky::{Pivots, Triangular};
pub(crate) use factor::{Elimination, Sizes, Ulv};
pub(crate) use front::{Front, triangulated};
pub(crate) use gmres::CLEARLY;
pub use iterate::Extras;
pub(crate) use method::Method;
pub use root::Cholesky;
pub(crate) use root::ROUNDING;
pub(crate) use shift::{Shift, Shifted, WithShift};

use crate::dense::{Block, largest};
use crate::matrix::Form;
use crate::operator::{column_norms, power_iteration};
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
    pub(crate) assessment: Assessment,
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
    pub(crate) fn new(matrix: &Matrix<T>, shift: &Shift<T>, method: Method<T>) -> Self {
        Self { matrix: matrix.clone(), shift: shift.clone(), method, assessment: Assessment::default(), refusal: None }
    }

    /// A preconditioner for the HBS matrix of `matrix`, which was refused as singular. Collective.
    pub(crate) fn of_singular(matrix: &Matrix<T>, singular: Shifted<'_, T>, refusal: Error) -> Result<Self> {
        let (shift, norm) = (singular.shift, norm(&WithShift { matrix, shift: singular.shift }, CONDITION_STEPS)?);
        for nudge in NUDGES {
            let factored = Shifted { shift: &shift.plus(T::ONE * (nudge * norm)), ..singular }.factor();
            match factored.and_then(|(method, _)| Ok((method.inverse_norm(1)?, method))) {
                Ok((inverse_norm, method)) if norm * inverse_norm < SINGULAR => {
                    let assessment = Assessment::of_singular();
                    return Ok(Self { assessment, refusal: Some(refusal), ..Self::new(matrix, shift, method) });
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
        let method = match &matrix.form {
            Form::Hbs(hbs) => Shifted { matrix: hbs, shift: &shift }.factor()?.0,
            Form::Strong(strong, _) => Method::Strong(strong.clone()),
        };
        Ok(Factorization { assessment: self.assessment.clone(), ..Factorization::new(&matrix, &shift, method) })
    }

    /// For a matrix that is this strong factorization.
    pub(crate) fn of_strong(matrix: &Matrix<T>, strong: &Arc<Strong<T>>) -> Self {
        let this = Self::new(matrix, &Shift::of(strong.summary.shift), Method::Strong(strong.clone()));
        Self { assessment: Assessment::of_strong(matrix, strong), ..this }
    }

    /// Refuses a singular matrix, and assesses any other. `norm` is a lower bound on its norm. Collective.
    pub(crate) fn checked(self, norm: f64) -> Result<Self> {
        // Small pivots do not show every singular matrix; one step of inverse iteration does.
        let inverse_norm = self.method.inverse_norm(1)?;
        let condition = norm * inverse_norm;
        if condition < SINGULAR { self.assessed(norm, inverse_norm) } else { Err(Error::singular(Some(condition))) }
    }

    /// A, without the shift.
    pub fn matrix(&self) -> &Matrix<T> {
        &self.matrix
    }

    /// σ.
    pub fn shift(&self) -> T {
        self.shift.scalar
    }

    /// The determinant, as its sign or phase and the logarithm of its modulus.
    pub fn log_determinant(&self) -> (T, f64) {
        if self.refusal.is_some() { (T::ZERO, f64::NEG_INFINITY) } else { self.method.determinant() }
    }

    /// The same factorization for vectors in another layout. Collective.
    #[inline(never)]
    pub fn with_layout(self, layout: &Layout) -> Result<Self> {
        Ok(Self { matrix: self.matrix.with_layout(layout)?, ..self })
    }

    /// Solves (A + σI) x = b for each column. Collective.
    pub fn solve(&self, b: MatRef<'_, T>, x: MatMut<'_, T>) -> Result<()> {
        self.multiply(Mode::Forward, b, x)
    }

    /// Solves (A + σI)* x = b for each column. Collective.
    pub fn solve_adjoint(&self, b: MatRef<'_, T>, x: MatMut<'_, T>) -> Result<()> {
        self.multiply(Mode::Adjoint, b, x)
    }

    /// An estimate, from below, of the 2-norm condition number of A + σI. Collective.
    #[inline(never)]
    pub fn condition(&self) -> Result<f64> {
        self.check_regular()?;
        let estimate = || Ok(self.norm()? * self.method.inverse_norm(CONDITION_STEPS)?);
        let condition = self.assessment.condition.map_or_else(estimate, Ok)?;
        // The steps of a strong factorization are those of the balanced matrix, so only that has to be regular.
        let decisive = match (&self.matrix.balance, &self.method) {
            (Some(balance), Method::Strong(_)) if condition >= SINGULAR => self.balanced_condition(balance)?,
            _ => condition,
        };
        if decisive < SINGULAR {
            Ok(condition.max(1.0))
        } else {
            Err(self.matrix.frame.explain(Error::singular(Some(condition))))
        }
    }

    /// The matrix's report, with the shift, the determinant and the warnings of the factorization.
    pub fn report(&self) -> Report {
        let parts = |x: T| Some([x.to_c64().re, x.to_c64().im]);
        let mut report = Report {
            shift: parts(self.shift.scalar),
            added_diagonal: self.shift.diagonal.is_some(),
            method: Some(self.method.name().into()),
            det_sign: parts(self.log_determinant().0),
            log_abs_det: Some(self.log_determinant().1).filter(|_| self.refusal.is_none()),
            ..self.matrix.report().clone()
        };
        report.add_warnings(self.warnings());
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
            finite = self.method.solve(mode, b, x);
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
