//! The one route by which a matrix takes a shift. An HBS matrix is factored with it. A strong factorization is made again,
//! from its sketch or from its entries.

use std::any::Any;
use std::path::Path;
use std::sync::Arc;

use super::given::held_from_file;
use crate::compress::{Demand, Plan, Rounds, reproduces};
use crate::matrix::{KeptSketch, Solving};
use crate::options::KEEP_SKETCH;
use crate::prelude::*;
use crate::solve::Shift;
use crate::storage::SketchFile;
use crate::strong::Strong;
use crate::verify::CHECK_COLUMNS;
use crate::{Cholesky, Factorization, Matrix, Operator, Options, Report};

fn without_sketch(fault: &str) -> Error {
    bad_input!("{fault}. Compress with {KEEP_SKETCH}, or put the shift on the operator.")
}

/// The entries of a skeletonization, and the operator that verifies it.
pub type Skeletonized<'a, T> = (&'a dyn Operator<T>, Option<&'a dyn Operator<T>>);

/// What [`Matrix::factor`] factors: A + `shift` · I + diag(d). A number converts into it, as the shift.
#[derive(Clone, Copy)]
pub struct Factoring<'a, T, E = Skeletonized<'a, T>> {
    /// σ.
    pub shift: T,
    /// This process's rows of d. Only an HBS matrix takes it.
    pub diagonal: Option<&'a [T]>,
    /// The arguments of [`skeletonize`](super::skeletonize). A strong factorization from entries reads them again for another
    /// shift, with the same tree and tolerance. It is an error if they have changed since.
    pub entries: Option<E>,
    /// Whether zeros on the diagonal of a singular kernel are meant.
    pub has_diagonal: bool,
    /// Whether it is for [`Factorization::iterate`] or another iteration, so that no solve is refused for its error. The entries
    /// may then be other ones, and may have the shift already. A singular matrix is factored with a tiny shift more, and gets a
    /// warning; that factorization has no determinant or condition number, and cannot be saved.
    pub is_preconditioner: bool,
}

impl<T: Scalar, E> From<T> for Factoring<'_, T, E> {
    fn from(shift: T) -> Self {
        Self { shift, diagonal: None, entries: None, has_diagonal: false, is_preconditioner: false }
    }
}

impl<T: Scalar> Matrix<T> {
    /// Factors A plus a shift, in O(N): by Cholesky's method if it is Hermitian and positive definite, and else by ULV.
    /// It is an error if that is singular to working precision. The report has the errors of its answers. A strong
    /// factorization takes a shift only from a sketch that was kept in a file, or from its entries. Collective.
    pub fn factor<'a>(&self, what: impl Into<Factoring<'a, T>>) -> Result<Factorization<T>> {
        self.factored(what.into())
    }

    /// [`Matrix::factor`] with [`Factoring::is_preconditioner`]. Collective.
    pub fn preconditioner(&self, shift: T, diagonal: Option<&[T]>) -> Result<Factorization<T>> {
        self.factor(Factoring { diagonal, is_preconditioner: true, ..shift.into() })
    }

    /// [`Matrix::factor`] with [`Factoring::entries`]. Collective.
    pub fn factor_from(
        &self,
        entries: &dyn Operator<T>,
        operator: Option<&dyn Operator<T>>,
        shift: T,
    ) -> Result<Factorization<T>> {
        self.factor(Factoring { entries: Some((entries, operator)), ..shift.into() })
    }

    /// W with W W* = A plus a shift, in O(N), for a Hermitian matrix. If an HBS matrix is not positive definite, the error
    /// names a shift that is enough. Collective.
    #[inline(never)]
    pub fn cholesky(&self, what: Factoring<'_, T>) -> Result<Cholesky<T>> {
        match self.own_factors().map(Solving::root) {
            None | Some(Ok(None)) => Cholesky::new(&self.meant(&what), &Shift::new(self, what.shift, what.diagonal)?),
            Some(_) => self.factored(what)?.cholesky(),
        }
    }

    fn meant(&self, what: &Factoring<'_, T>) -> Self {
        let mut matrix = self.clone();
        what.has_diagonal.then(|| matrix.set_lacks_diagonal(false));
        matrix
    }

    #[inline(never)]
    fn factored(&self, what: Factoring<'_, T>) -> Result<Factorization<T>> {
        let (shift, mut matrix) = (Shift::new(self, what.shift, what.diagonal)?, self.meant(&what));
        let strong = (&*self.form as &dyn Any).downcast_ref::<Strong<T>>();
        if let Some(strong) = strong.filter(|strong| strong.summary.shift != what.shift) {
            matrix = match (strong.is_skeleton, what.entries, &self.sketch) {
                (true, Some(source), _) => matrix.read_again(strong, source, &shift, what.is_preconditioner),
                (true, None, _) => Err(bad_input!(
                    "a strong factorization from entries takes another shift only by reading them again. Give the operator \
                     too, or skeletonize it with the shift."
                )),
                (false, _, Some(sketch)) => matrix.sketch_again(strong, sketch, what.shift),
                (false, _, None) => Err(without_sketch(
                    "a strong factorization takes a shift only from its sketch, and that was not kept",
                )),
            }?;
            // It is one of A + σI, and is to stand for A.
            let new =
                Arc::get_mut(&mut matrix.form).and_then(|form| (form as &mut dyn Any).downcast_mut::<Strong<T>>());
            new.expect("it is a new strong factorization").summary.shift = what.shift;
        }
        Factorization::of(&matrix, &shift, what.is_preconditioner)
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
                let fault = format!("{path} is no longer the sketch that this strong factorization was made from");
                return Err(without_sketch(&fault));
            }
            with_shift(symmetry, shift)
        };
        // A complex shift may have hidden that the sketch is of a Hermitian operator.
        read_as(self.symmetry()).or_else(|error| read_as(Symmetry::Hermitian).map_err(|_| error))
    }

    /// A strong factorization of A plus the shift, from the sketch. Collective.
    fn sketch_again(&self, strong: &Strong<T>, sketch: &KeptSketch, shift: T) -> Result<Self> {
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
        Ok(shifted)
    }
}
