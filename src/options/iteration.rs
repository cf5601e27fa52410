//! The options of a solve with the true operator.

use std::path::PathBuf;

use super::Settings;
use super::declare::declare;
use crate::prelude::*;

declare! {
    /// When an iteration ends, and which system it solves. Start from [`Iteration::new`].
    #[derive(Clone, Copy, Debug, PartialEq)]
    #[non_exhaustive]
    pub struct Iteration {}

    /// The options of an iteration.
    pub static ITERATION;

    others {
        /// Begin from these vectors instead of 0.
        GUESS guess: PathBuf, "FILE", Program;
        /// Columns that span the null space of a singular matrix, or with the adjoint that of the adjoint. The solution is
        /// orthogonal to them.
        NULLSPACE nullspace: PathBuf, "FILE", Program;
    }

    fields {
        /// The relative residual to reach with the true operator. By default 1e-10.
        RTOL rtol: f64 = 1e-10, "R", Everywhere;
        /// The most steps for a right-hand side, each of which takes one product. By default 200.
        MAX_STEPS max_steps: usize = 200, "K", Everywhere;
        /// The steps after which the iteration begins again from its residual. Each holds two vectors. By default 100.
        RESTART restart: usize = 100, "M", Everywhere;
        /// Whether the factorization's shift or diagonal is added to the operator. By default the first product tells;
        /// where it cannot, that is an error unless x solves both systems.
        ADD_SHIFT add_shift: Option<bool> = None, "yes|no", Everywhere;
    }
}

impl Iteration {
    /// Until this relative residual.
    pub fn new(rtol: f64) -> Self {
        Self { rtol, ..Self::filled(&Settings::default()) }
    }

    /// From the values of [`ITERATION`].
    pub fn from_settings(settings: &Settings) -> Result<Self> {
        let iteration = Self::filled(settings);
        iteration.check().map(|()| iteration)
    }

    fn check(&self) -> Result<()> {
        let rtol = self.rtol;
        require!(rtol > 0.0 && rtol < 1.0, "{RTOL} is {rtol}; it must lie between 0 and 1, as 1e-10 does.");
        require!(self.max_steps > 0, "{MAX_STEPS} must be at least 1.");
        ensure!(self.restart > 0, "{RESTART} must be at least 1.")
    }

    /// Checks it, and that all processes have passed the same, for the same mode. Collective.
    pub(crate) fn check_together(&self, comm: &Comm, is_adjoint: bool) -> Result<()> {
        comm.agree(self.check())?;
        comm.check_same(format!("{:?}", (self.written(), is_adjoint)), "settings of the iteration")?;
        Ok(())
    }
}
