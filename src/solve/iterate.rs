//! A solve that iterates: what the caller gives, and what they are told.

use faer::{MatMut, MatRef};

use super::gmres::{Adding, Solver, Stall, System};
use super::nullspace::Nullspace;
use super::{Factorization, overflow};
use crate::comm::Route;
use crate::dense::{Block, largest};
use crate::error::require;
use crate::options::{BALANCE, GUESS, MAX_STEPS, NULLSPACE, RESTART};
use crate::report::Clock;
use crate::{Iteration, Mode, Number, Operator, Report, Result, Shortfall, Warning};

/// Without the operator the steps only undo a tiny shift, and end at rounding.
const ALONE: (f64, usize) = (1e-14, 20);
/// Columns whose image exceeds this share of the norm, beside the compression's error, are no null vectors. Those of a
/// discretization are rarely exact.
const NOT_NULL: f64 = 1e-2;

/// What a solve may have beside its [`Iteration`]. Start from the default, and set fields. Blocks have this process's rows.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Extras<'a, S> {
    /// A first guess for each right-hand side.
    pub guess: Option<MatRef<'a, S>>,
    /// Columns that span the null space of the matrix, or in an adjoint solve that of the adjoint. The solution is
    /// orthogonal to them, and so has the least norm.
    pub nullspace: Option<MatRef<'a, S>>,
    /// Hears each step's number, from 1, and the largest relative residual after it. An error ends the solve everywhere.
    pub callback: Option<&'a dyn Fn(usize, f64) -> Result<()>>,
}

impl<S> Default for Extras<'_, S> {
    fn default() -> Self {
        Self { guess: None, nullspace: None, callback: None }
    }
}

impl<T: Number> Factorization<T> {
    /// Solves with the operator that was compressed, or with its adjoint, by GMRES with this factorization as the
    /// preconditioner. [`Iteration::add_shift`] says whether the factorization's shift is added to the operator. The
    /// operator may have any layout, and may be complex where the factorization is real. For a singular one, begin with
    /// [`Matrix::preconditioner`](crate::Matrix::preconditioner).
    ///
    /// A residual that was not reached is no error: `x` is the best that was found, and the report says why. Its
    /// `iterations`, `residuals`, `true_residual`, `shift_added`, `products` and `converged` are those of this solve.
    /// Collective.
    #[inline(never)]
    pub fn iterate<S: Number>(
        &self,
        operator: &dyn Operator<S>,
        mode: Mode,
        b: MatRef<'_, S>,
        x: MatMut<'_, S>,
        iteration: &Iteration,
    ) -> Result<Report> {
        self.iterate_with(Some(operator), mode, (b, x), iteration, &Extras::default())
    }

    /// [`Factorization::iterate`] with a guess, a null space or a callback. Without an operator it solves with the compressed
    /// matrix, as well as that allows, whatever `iteration` asks for. The report then has `solve_residual`, and `converged`
    /// says whether the right-hand side is in the range. Collective.
    #[inline(never)]
    pub fn iterate_with<S: Number>(
        &self,
        operator: Option<&dyn Operator<S>>,
        mode: Mode,
        blocks: (MatRef<'_, S>, MatMut<'_, S>),
        iteration: &Iteration,
        extras: &Extras<'_, S>,
    ) -> Result<Report> {
        self.iterate_on(&Clock::start(), (operator, mode), blocks, iteration, extras)
    }

    /// [`Factorization::iterate_with`], with its time on this clock.
    pub(crate) fn iterate_on<S: Number>(
        &self,
        clock: &Clock,
        (operator, mode): (Option<&dyn Operator<S>>, Mode),
        (b, x): (MatRef<'_, S>, MatMut<'_, S>),
        &(mut iteration): &Iteration,
        extras: &Extras<'_, S>,
    ) -> Result<Report> {
        let (frame, comm) = (&self.matrix.frame, self.matrix.comm());
        iteration.check_together(comm, mode == Mode::Adjoint)?;
        self.check_given(operator, (b, x.shape()), extras)?;
        if operator.is_none() {
            (iteration.rtol, iteration.max_steps, iteration.add_shift) = (ALONE.0, ALONE.1, Some(true));
        }
        let adding = match iteration.add_shift {
            _ if self.shift.is_zero() => Adding::No,
            Some(true) => Adding::Yes,
            Some(false) => Adding::No,
            None => Adding::Open,
        };
        let routed =
            operator.map(|operator| Ok((operator, Route::new(&frame.order, operator.layout())?))).transpose()?;
        let mut solver = Solver::new((self, mode), routed, (iteration, adding), extras.callback, clock);
        let (systems, misfit) = clock.time("solve", || {
            let [guess, nullspace] = [extras.guess, extras.nullspace].map(|block| Some(frame.route.forward(block?)));
            solver.nullspace =
                nullspace.map_or(Ok(Nullspace(Vec::new())), |columns| Nullspace::new(&frame.partition, &columns))?;
            let misfit = solver.null_misfit();
            require!(
                misfit <= NOT_NULL || misfit <= self.matrix.ceiling(self.matrix.distance()),
                "the columns of {NULLSPACE} are no null vectors: the matrix{} takes one to {misfit:.1e} of its norm.",
                if mode == Mode::Adjoint { "'s adjoint" } else { "" }
            );
            let systems = solver.solve(&frame.route.forward(b), guess.as_ref())?;
            let solution = Block::from_fn(frame.order.rows(), systems.len(), |i, j| systems[j].x[i] * systems[j].unit);
            if !comm.reduce(largest(solution.view()), f64::max).is_finite() {
                return Err(overflow());
            }
            frame.route.backward(solution.view(), x);
            Ok((systems, misfit))
        })?;
        let mut report = self.report();
        if operator.is_some() {
            (report.products, report.shift_added) = (solver.products, Some(solver.adding != Adding::No));
            self.conclude(&mut report, &systems, iteration);
            report.add_warnings(solver.is_in_doubt(&systems).then(Warning::unclear_shift).as_slice());
        } else {
            // The matrix's own error, and that of the null vectors, leave so much of any residual.
            let error = 10.0 * self.matrix.distance().likely().max(misfit).max(super::ROUNDING);
            let outside =
                systems.iter().zip(solver.backward_errors(&systems)).filter(|&(_, backward)| backward > error);
            let advice = worst(outside.map(|(system, _)| system)).map(|system| self.with_points(inconsistent(system)));
            (report.solve_residual, report.converged) =
                (Some(worst(&systems).map_or(0.0, System::relative)), Some(advice.is_none()));
            (report.shortfall, report.columns_needed) = (advice.as_ref().map(|_| Shortfall::Inconsistent), None);
            report.warnings.clear();
            report.show_advice(advice.as_deref(), true);
        }
        report.close(comm, clock);
        Ok(report)
    }

    /// `b` comes with the shape of the solution. Collective.
    fn check_given<S: Number>(
        &self,
        operator: Option<&dyn Operator<S>>,
        (b, shape): (MatRef<'_, S>, (usize, usize)),
        extras: &Extras<'_, S>,
    ) -> Result<()> {
        let (layout, size) =
            (&self.matrix.frame.layout, operator.map_or(self.matrix.size(), |given| given.layout().size()));
        require!(
            S::COMPLEX || !T::COMPLEX,
            "the factorization is complex, so the operator and the vectors must be too."
        );
        require!(size == self.matrix.size(), "the operator has size {size}, and the matrix {}.", self.matrix.size());
        layout.check_blocks(b, shape)?;
        require!(
            layout.comm().same((
                operator.is_some(),
                extras.guess.is_some(),
                extras.nullspace.map(|block| block.ncols())
            )),
            "the processes differ in giving an operator, a guess or a null space; all must pass the same."
        );
        let check = || {
            let (rows, cols) = extras.guess.map_or(shape, |guess| guess.shape());
            require!(
                (rows, cols) == shape,
                "{GUESS} is {rows} x {cols}, and the right-hand side {} x {}.",
                shape.0,
                shape.1
            );
            require!(extras.guess.is_none_or(|guess| largest(guess).is_finite()), "{GUESS} has a NaN or Inf.");
            let rows = extras.nullspace.map_or(shape.0, |block| block.nrows());
            require!(rows == shape.0, "{NULLSPACE} has {rows} rows, and the right-hand side {}.", shape.0);
            Ok(())
        };
        layout.comm().agree(check())
    }

    fn with_points(&self, advice: String) -> String {
        self.matrix.frame.coincidence().map_or(advice.clone(), |sentence| format!("{advice} {sentence}"))
    }

    /// What the compression lacked no longer matters: the residual is the true one.
    fn conclude<S>(&self, report: &mut Report, systems: &[System<S>], Iteration { rtol, restart, .. }: Iteration) {
        let residual = worst(systems).map_or(0.0, System::relative);
        let steps = systems.iter().map(System::steps).max().unwrap_or(0);
        let missed = worst(systems).filter(|system| system.residual_norm > rtol * system.norm);
        let uneven = self
            .matrix
            .accuracy()
            .unevenness
            .map(|_| format!(". The unknowns differ in scale, so compress with {BALANCE}"));
        let uneven = uneven.unwrap_or_default();
        let longer = if steps > restart { &format!(" or {RESTART}") } else { "" };
        let cause = |system: &System<S>| match system.stalled {
            Some(Stall::Inconsistent) => format!("the iteration makes no progress, since {}", inconsistent(system)),
            Some(Stall::Noise) => format!(
                "the operator's own noise, or rounding, stalls the iteration. Make the products more accurate, or ask for {:.0e}.",
                3.0 * residual
            ),
            Some(Stall::NoProgress) => format!(
                "the iteration makes no progress. The operator is singular and the right-hand side inconsistent, or it is not \
                 the one that was compressed{uneven}."
            ),
            None => format!("raise {MAX_STEPS}{longer}, or compress more accurately{uneven}."),
        };
        report.iterations = Some(steps);
        report.residuals =
            Some((0..steps).map(|step| systems.iter().map(|system| system.after(step)).fold(0.0, f64::max)).collect());
        report.true_residual = Some(residual);
        report.converged = Some(missed.is_none());
        report.shortfall = missed.and_then(|system| match system.stalled? {
            Stall::Noise => Some(Shortfall::Noise),
            Stall::Inconsistent => Some(Shortfall::Inconsistent),
            Stall::NoProgress => None,
        });
        report.columns_needed = None;
        let advice = missed.map(|system| {
            let cause = self.with_points(cause(system));
            format!("the residual {rtol:e} was not reached (it is {residual:.1e} after {steps} steps): {cause}")
        });
        report.warnings.clear();
        report.show_advice(advice.as_deref(), true);
    }
}

fn worst<'a, S: 'a>(systems: impl IntoIterator<Item = &'a System<S>>) -> Option<&'a System<S>> {
    systems.into_iter().max_by(|a, b| a.relative().total_cmp(&b.relative()))
}

fn inconsistent<S>(system: &System<S>) -> String {
    format!(
        "the system is singular and inconsistent: about {:.1e} of the right-hand side lies outside the range. Make it \
         orthogonal to the null space of the adjoint.",
        system.relative()
    )
}
