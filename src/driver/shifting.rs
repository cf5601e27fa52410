//! Factoring a matrix of either kind. A strong one is factored already, and takes a shift from its sketch.

use std::path::Path;
use std::sync::Arc;

use super::given::held_from_file;
use crate::compress::{Plan, REMEDY, Rounds};
use crate::error::bad_input;
use crate::io::storage::SketchFile;
use crate::solve::{Shift, Shifted};
use crate::strong::{Strong, Summary};
use crate::{Factorization, Matrix, Options, Result, Scalar};

impl<T: Scalar> Matrix<T> {
    /// Factors A + `shift` · I, in O(N): by Cholesky's method if it is Hermitian and positive definite, and else by ULV.
    /// It is an error if that is singular to working precision. See [`Factorization::warnings`] before you rely on a
    /// solution. A strong factorization takes a shift only if its sketch was kept in a file, which it then reads again.
    /// Collective.
    pub fn factor(&self, shift: T) -> Result<Factorization<T>> {
        self.factor_with(shift, None)
    }

    /// Like [`Matrix::factor`], for A + `shift` · I + diag(d), with this process's rows of d. Collective.
    #[inline(never)]
    pub fn factor_with(&self, shift: T, diagonal: Option<&[T]>) -> Result<Factorization<T>> {
        let whole = Shift::new(self, shift, diagonal)?;
        match &self.strong {
            None => Shifted { matrix: self, shift: &whole }.factor().and_then(|(inverse, norm)| inverse.checked(norm)),
            Some(strong) if strong.summary.shift == shift => Ok(self.factored_strong()),
            Some(strong) => Ok(self.shifted_strong(strong, shift)?.factored_strong()),
        }
    }

    fn shifted_strong(&self, strong: &Strong<T>, shift: T) -> Result<Self> {
        const WAY_OUT: &str = "Compress with --keep-sketch, or put the shift on the operator.";
        let (comm, report) = (self.comm(), &self.report);
        let path = report.sketch.as_deref().ok_or_else(|| {
            bad_input!("a strong factorization takes a shift only from its sketch, and that was not kept. {WAY_OUT}")
        })?;
        let open = |shift: T| {
            let file = SketchFile::open(Path::new(path), self.symmetry()).map(|file| file.shifted(shift.to_c64()));
            comm.agree(file).map_err(|error| error.followed_by("A shift of a strong factorization needs its sketch."))
        };
        let (before, file) = (open(strong.summary.shift)?, open(shift)?);
        let mut options = Options::rank(strong.ranks()[0]);
        options.strong = true;
        options.leaf_size = Some(self.tree().leaf_size());
        options.max_columns = Some(report.columns);
        let changed =
            || bad_input!("{path} is no longer the sketch that this strong factorization was made from. {WAY_OUT}");
        if file.size != self.size() || file.columns < report.columns || (file.complex && !T::COMPLEX) {
            return Err(changed());
        }
        let plan = Plan::new(file.size, &options, file.symmetry, Some((path, file.columns)))?;
        comm.check_memory(plan.memory::<T>(comm.processes()), "this shift", REMEDY)?;
        if !self.reproduces(&held_from_file(&before, &self.frame, crate::compress::CHECK_COLUMNS)?)? {
            return Err(changed());
        }
        let mut rounds =
            Rounds::new(plan, &self.frame, &options, report.seed, None).with_neighbours(strong.neighbours());
        rounds.advance(&mut held_from_file(&file, &self.frame, plan.columns)?, None)?;
        let mut shifted = rounds.finish()?;
        let strong = Arc::get_mut(shifted.strong.as_mut().expect("the rounds were strong")).expect("it is new");
        strong.summary = Summary { shift, ..strong.summary };
        shifted.report.products = report.products;
        shifted.report.sketch = report.sketch.clone();
        shifted.report.problem = report.problem.clone();
        Ok(shifted)
    }
}
