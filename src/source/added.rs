//! A stored matrix plus a shift or a diagonal, and when a stored factorization is that.

use std::path::PathBuf;

use super::{Built, Context, Spec, parse_scalar};
use crate::prelude::*;
use crate::storage::{Header, Keep, Recorded};
use crate::{AnyCholesky, AnyFactoring, AnyFactorization, AnyMatrix, Factoring, Operator};

#[derive(clap::Args, Default, PartialEq)]
pub(crate) struct Added {
    /// Take A + SIGMA I for A; for example 0.5 or 0.5+2i
    #[arg(long, value_name = "SIGMA", value_parser = parse_scalar, allow_hyphen_values = true)]
    pub shift: Option<c64>,
    /// Take A + diag(d) for A, with the vector d in this file
    #[arg(long, value_name = "FILE")]
    pub add_diagonal: Option<PathBuf>,
}

impl Added {
    /// Puts them in the place of an operator's own.
    pub fn lay_over(&self, spec: &mut Spec) {
        (spec.shift, spec.add_diagonal) =
            (self.shift.or(spec.shift), self.add_diagonal.clone().or(spec.add_diagonal.take()));
    }

    /// Hands them to the true operator of an iteration if the file's matrix has them already, since the same flags made it.
    /// A strong factorization could not take a diagonal anyway.
    pub fn pass_to(&mut self, spec: &mut Spec, header: &Header) {
        let Recorded { source_shift, source_diagonal, .. } = header.recorded;
        let (shift, has_diagonal) = (self.shift.unwrap_or_default(), self.add_diagonal.is_some());
        let is_same = shift == source_shift && has_diagonal == source_diagonal;
        let is_needless = is_same || if has_diagonal { header.own_kind().is_some() } else { shift == c64::ZERO };
        if is_needless && !header.is_shifted() && spec.shift.is_none() && spec.add_diagonal.is_none() {
            Self { shift: spec.shift, add_diagonal: spec.add_diagonal } = std::mem::take(self);
        }
    }

    /// Whether the file holds the factorization that is asked for. What is given stands for all that is added, so one
    /// with anything else is refused.
    fn is_stored(&self, header: &Header) -> Result<bool> {
        let is_same = |stored: c64| self.shift.is_none_or(|shift| shift == stored && !header.recorded.has_diagonal);
        let is_stored = header.shift().is_some_and(is_same) && self.add_diagonal.is_none();
        require!(
            is_stored || !header.is_shifted(),
            "{} is factored with another shift or diagonal. Leave out --shift and --add-diagonal to use that, or give the \
             matrix's own file.",
            header.path.display()
        );
        Ok(is_stored)
    }

    /// Does `work` on the file's matrix, with what is added to it. Collective.
    fn with<R>(
        &self,
        run: &Context,
        header: &Header,
        work: impl FnOnce(&AnyMatrix, AnyFactoring<'_>) -> Result<R>,
    ) -> Result<R> {
        let (diagonal, matrix) = (run.diagonal(self.add_diagonal.as_deref(), header.size())?, run.load(header)?);
        let diagonal = run.own_diagonal(diagonal.as_ref(), either!(&matrix, matrix => matrix.layout()))?;
        let (diagonal, has_diagonal) = (diagonal.as_deref(), self.shift.is_some());
        let what = Factoring { diagonal, has_diagonal, ..self.shift.unwrap_or_default().into() };
        run.clock.time("factor", || work(&matrix, what))
    }

    /// Factors the file's matrix, or takes the factorization that is there. Collective.
    pub fn factorization(&self, run: &Context, header: &Header) -> Result<AnyFactorization> {
        match self.is_stored(header)? {
            true => {
                let mut stored =
                    run.clock.time("read", || AnyFactorization::from_header(&run.comm, header, Keep::Data))?;
                self.shift.inspect(|_| either!(&mut stored, stored => stored.matrix.set_lacks_diagonal(false)));
                Ok(stored)
            }
            false => self.with(run, header, AnyMatrix::factor),
        }
    }

    /// The same for an iteration, so that the matrix may be singular. The entries of the true operator give a strong
    /// factorization from entries its shift. Collective.
    pub fn preconditioner(&self, run: &Context, header: &Header, operator: Option<&Built>) -> Result<AnyFactorization> {
        if self.is_stored(header)? {
            return self.factorization(run, header);
        }
        let entries =
            operator.filter(|_| header.is_skeleton()).map(|built| either!(map built, own => (own as _, None)));
        self.with(run, header, |matrix, what| matrix.factor(Factoring { entries, is_preconditioner: true, ..what }))
    }

    /// Likewise its Cholesky factor. Collective.
    pub fn cholesky(&self, run: &Context, header: &Header) -> Result<AnyCholesky> {
        if !self.is_stored(header)? {
            return self.with(run, header, AnyMatrix::cholesky);
        }
        Ok(either!(map self.factorization(run, header)?, stored => run.clock.time("factor", || stored.cholesky())?))
    }
}
