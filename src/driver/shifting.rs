//! Factoring a matrix of either kind. A strong one is factored already, and takes a shift from its sketch.

use std::path::Path;
use std::sync::Arc;

use super::given::held_from_file;
use crate::compress::{CHECK_COLUMNS, Demand, Plan, Rounds, reproduces};
use crate::error::bad_input;
use crate::io::storage::SketchFile;
use crate::matrix::{Form, KeptSketch};
use crate::options::KEEP_SKETCH;
use crate::solve::{Shift, Shifted};
use crate::strong::Strong;
use crate::symmetry::Symmetry;
use crate::{Factorization, Matrix, Number, Options, Report, Result};

fn way_out() -> String {
    format!("Compress with {KEEP_SKETCH}, or put the shift on the operator.")
}

impl<T: Number> Matrix<T> {
    /// Factors A + `shift` · I, in O(N): by Cholesky's method if it is Hermitian and positive definite, and else by ULV.
    /// It is an error if that is singular to working precision. The report has the errors of
    /// its answers. A strong factorization takes a shift only if its sketch was kept in a file, which it then reads again.
    /// One from entries takes it by [`Matrix::factor_from`].
    /// Collective.
    pub fn factor(&self, shift: T) -> Result<Factorization<T>> {
        self.factor_with(shift, None)
    }

    /// Like [`Matrix::factor`], for A + `shift` · I + diag(d), with this process's rows of d. Collective.
    #[inline(never)]
    pub fn factor_with(&self, shift: T, diagonal: Option<&[T]>) -> Result<Factorization<T>> {
        self.factor_for(shift, diagonal, false)
    }

    fn factor_for(&self, shift: T, diagonal: Option<&[T]>, is_preconditioner: bool) -> Result<Factorization<T>> {
        let whole = Shift::new(self, shift, diagonal)?;
        let mut factorization = match &self.form {
            Form::Hbs(matrix) => Factorization::of_hbs(self, Shifted { matrix, shift: &whole }, is_preconditioner),
            Form::Strong(strong, _) if strong.summary.shift == shift || strong.is_skeleton => {
                strong.check_shift(shift).map(|()| Factorization::of_strong(self, strong))
            }
            Form::Strong(strong, Some(sketch)) => self.shifted_strong(strong, sketch, shift),
            Form::Strong(_, None) => Err(bad_input!(
                "a strong factorization takes a shift only from its sketch, and that was not kept. {}",
                way_out()
            )),
        }?;
        factorization.is_preconditioner = is_preconditioner;
        Ok(factorization)
    }

    /// Like [`Matrix::factor_with`], for [`Factorization::iterate`] or another iteration, so no solve is refused
    /// for its error. A singular matrix is no error: it
    /// is factored with a tiny shift more, and gets a warning. That factorization has no determinant or condition number,
    /// and cannot be saved. Collective.
    #[inline(never)]
    pub fn preconditioner(&self, shift: T, diagonal: Option<&[T]>) -> Result<Factorization<T>> {
        self.factor_for(shift, diagonal, true)
    }

    /// The kept sketch as one of this matrix plus the shift, if it is still the same. Collective.
    fn reopened(&self, strong: &Strong<T>, sketch: &KeptSketch, shift: T) -> Result<SketchFile> {
        let with_shift = |symmetry, shift: T| {
            let file = SketchFile::open(Path::new(&sketch.path), symmetry);
            let file = self.comm().agree(file.map(|file| file.shifted(sketch.shift + shift.to_c64())));
            file.map_err(|error| error.followed_by("A shift of a strong factorization needs its sketch."))
        };
        let read_as = |symmetry| {
            let before = with_shift(symmetry, strong.summary.shift)?;
            let is_same = before.size == self.size()
                && before.symmetry.sides() >= self.symmetry().sides()
                && before.columns >= sketch.columns
                && (T::COMPLEX || !before.complex)
                && reproduces(strong, self.accuracy().residual, &held_from_file(&before, &self.frame, CHECK_COLUMNS)?)?;
            if !is_same {
                let path = &sketch.path;
                return Err(bad_input!(
                    "{path} is no longer the sketch that this strong factorization was made from. {}",
                    way_out()
                ));
            }
            with_shift(symmetry, shift)
        };
        // A complex shift may have hidden that the sketch is of a Hermitian operator.
        read_as(self.symmetry()).or_else(|error| read_as(Symmetry::Hermitian).map_err(|_| error))
    }

    fn shifted_strong(&self, strong: &Strong<T>, sketch: &KeptSketch, shift: T) -> Result<Factorization<T>> {
        let (comm, file) = (self.comm(), self.reopened(strong, sketch, shift)?);
        let mut options = Options::rank(strong.ranks()[0]);
        options.strong = true;
        options.leaf_size = Some(self.tree().leaf_size());
        options.max_columns = Some(sketch.columns);
        let plan = Plan::new(file.size, &options, file.symmetry, Some((&sketch.path, file.columns)))?;
        Demand::fixed(plan.memory::<T>(comm.processes())).check(comm)?;
        let mut rounds =
            Rounds::new(plan, &self.frame, &options, sketch.seed, None).with_neighbours(strong.neighbours());
        rounds.advance(&mut held_from_file(&file, &self.frame, plan.columns)?, None)?;
        let mut shifted = rounds.finish()?.unbalanced(self.balance.clone());
        shifted.keep_sketch(Some(sketch.clone()));
        let Report { products, problem, .. } = self.report().clone();
        (shifted.report_mut().products, shifted.report_mut().problem) = (products, problem);
        Ok(shifted.into_shifted(shift))
    }

    /// A new strong factorization of an operator plus the shift, as one of that operator. Collective.
    pub(super) fn into_shifted(mut self, shift: T) -> Factorization<T> {
        let Form::Strong(strong, _) = &mut self.form else { unreachable!("the rounds were strong") };
        Arc::get_mut(strong).expect("it is new").summary.shift = shift;
        let strong = strong.clone();
        Factorization::of_strong(&self, &strong)
    }
}
