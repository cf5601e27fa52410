//! A solve that iterates: what the caller gives, and what they are told.

use super::assessment::check_diagonal;
use super::cycle::norms;
use super::gmres::{Adding, Solver, Stall, System};
use super::nullspace::Basis;
use super::problem::Problem;
use super::{Factorization, overflow};
use crate::operator::{Kernel, Way};
use crate::options::{ADD_SHIFT, GUESS, MAX_STEPS, NULLSPACE, RESTART};
use crate::prelude::*;
use crate::report::Clock;
use crate::{Iteration, Operator, Report, Shortfall};

/// Without the operator the steps only undo a tiny shift, and end at rounding.
const ALONE: (f64, usize) = (1e-14, 20);
/// Columns whose image exceeds this share of the norm, beside the compression's error, are no null vectors. Those of a
/// discretization are rarely exact.
const NOT_NULL: f64 = 1e-2;
/// No null vector is so inexact that this share of a consistent right-hand side lies along it.
const OUTSIDE: f64 = 1e-2;

/// What a solve may have beside its [`Iteration`]. Start from the default, and set fields. Blocks have this process's rows.
#[derive(Clone, Copy, Default)]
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

impl<T: Scalar> Factorization<T> {
    /// Solves with the operator that was compressed, or with its adjoint, by GMRES with this factorization as the
    /// preconditioner. [`Iteration::add_shift`] says whether the factorization's shift is added to the operator. The
    /// operator may have any layout, and may be complex where the factorization is real. For a singular one, begin with
    /// [`Matrix::preconditioner`](crate::Matrix::preconditioner).
    ///
    /// A residual that was not reached is no error: `x` is the best that was found, and the report says why. Its
    /// `iterations`, `residuals`, `true_residual`, `solution_error`, `shift_added`, `products` and `converged` are those of
    /// this solve. Collective.
    ///
    /// Without an operator it solves with the compressed matrix, as well as that allows, whatever `iteration` asks for. The
    /// report then has `solve_residual`, and `converged` says whether the right-hand side is in the range. It is an error if
    /// that x may have no correct digit.
    pub fn iterate<S: Scalar>(
        &self,
        operator: Option<&dyn Operator<S>>,
        mode: Mode,
        blocks: (MatRef<'_, S>, MatMut<'_, S>),
        iteration: &Iteration,
        extras: &Extras<'_, S>,
    ) -> Result<Report> {
        self.iterate_on(&Clock::start(), (operator, mode), blocks, iteration, extras)
    }

    /// [`Factorization::iterate`], with its time on this clock.
    #[inline(never)]
    pub(crate) fn iterate_on<S: Scalar>(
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
        check_diagonal(adding == Adding::No && operator.and_then(Kernel::of).is_some_and(Kernel::lacks_diagonal))?;
        let fitted = |kernel: &Kernel<S>| kernel.within(self.product_tolerance(mode, b, iteration.rtol));
        let kernel = clock.time("solve", || operator.and_then(Kernel::of).map(fitted));
        let operator = kernel.as_ref().map_or(operator, |kernel| Some(kernel));
        let routed =
            operator.map(|operator| Ok((operator, Route::new(&frame.order, operator.layout())?))).transpose()?;
        let mut solver = Solver::new((self, mode), routed, (iteration, adding), extras.callback, clock);
        let mut report = clock.time("solve", || {
            let [guess, nullspace] = [extras.guess, extras.nullspace].map(|block| Some(frame.route.forward(block?)));
            let misfit = nullspace.map(|columns| self.take_nullspace(&mut solver, &columns)).transpose()?;
            let (b, mut report) = (frame.route.forward(b), self.report());
            let systems = solver.solve(&b, guess.as_ref())?;
            let solution = Block::from_fn(frame.order.rows(), systems.len(), |i, j| systems[j].x()[i] * systems[j].unit);
            if !comm.is_finite(solution.view()) {
                return Err(overflow());
            }
            require!(
                !solver.is_in_doubt(&systems),
                "give {} if the operator has the factorization's shift or diagonal already, and else {}. \
                 That is too small beside the compression's error to be seen, and the two systems have different solutions.",
                ADD_SHIFT.set_to("no"),
                ADD_SHIFT.set_to("yes")
            );
            (report.columns_needed, report.warnings) = (None, Vec::new());
            if operator.is_some() {
                (report.products, report.shift_added) = (solver.products, Some(solver.adding != Adding::No));
                // A singular system has no one solution to be near to.
                let is_unique = self.check_regular().is_ok() || misfit.is_some();
                report.solution_error = is_unique.then(|| solver.solution_error(&systems));
                self.conclude(&mut report, &systems, iteration);
            } else {
                self.conclude_alone(&mut report, (&solver, &systems), &b, misfit)?;
            }
            frame.route.backward(solution.view(), x);
            Ok(report)
        })?;
        report.close(comm, clock);
        Ok(report)
    }

    /// That of a fast product whose error stays below the residual. It is relative to the product with a random vector, and that
    /// with a solution may be far smaller. Collective.
    fn product_tolerance<S: Scalar>(&self, mode: Mode, b: MatRef<'_, S>, rtol: f64) -> f64 {
        let (problem, b) = (Problem::<T, S>::new(self, mode), self.matrix.frame.route.forward(b));
        let b = problem.scaled(mode, Way::There, (0..b.cols()).map(|j| b.col(j).to_vec()).collect());
        let (mut x, mut noise) = (problem.precondition(b.clone()), vec![S::ZERO; problem.partition().rows.len()]);
        fill_gaussian(&mut noise, Stream::probe(0), problem.partition().rows.start);
        x.iter_mut().for_each(|x| x.iter_mut().zip(&noise).for_each(|(x, &by)| *x *= by));
        let images = problem.scaled(mode, Way::There, problem.compressed(&x));
        let shares = norms(problem.partition(), &b).into_iter().zip(norms(problem.partition(), &images));
        rtol * shares.filter(|&(b, _)| b > 0.0).map(|(b, image)| b / image).fold(1.0, f64::min)
    }

    /// Returns how far the columns are from null vectors. Collective.
    fn take_nullspace<S: Scalar>(&self, solver: &mut Solver<'_, T, S>, columns: &Block<S>) -> Result<f64> {
        let basis = Basis::of_columns(&self.matrix.frame.partition, columns)?;
        if basis.0.is_empty() {
            return Ok(0.0);
        }
        let misfit = solver.null_misfit(&basis.0);
        require!(
            misfit <= NOT_NULL || misfit <= self.matrix.ceiling(self.matrix.balanced_distance()),
            "the columns of {NULLSPACE} are no null vectors: the matrix{} takes one to {misfit:.1e} of its norm.",
            if solver.problem.mode == Mode::Adjoint { "'s adjoint" } else { "" }
        );
        solver.problem.set_nullspace(basis);
        Ok(misfit)
    }

    /// Judges solutions with the compressed matrix, whose null vectors have this misfit if there are any. Collective.
    fn conclude_alone<S: Scalar>(
        &self,
        report: &mut Report,
        (solver, systems): (&Solver<'_, T, S>, &[System<S>]),
        b: &Block<S>,
        misfit: Option<f64>,
    ) -> Result<()> {
        let error = match solver.problem.outside.0.is_empty() {
            true => self.check_regular().map(|()| self.errors.solution)?,
            false => self.bounds(solver.problem.inverse_norm()).solution,
        };
        // The matrix's own error, and that of the null vectors, leave so much of any residual.
        let noise = 10.0 * self.matrix.balanced_distance().likely().max(misfit.unwrap_or(0.0)).max(super::ROUNDING);
        // Without a symmetry, the null vectors of the adjoint are only as good as a solution.
        let evident = if self.is_hermitian() { OUTSIDE } else { OUTSIDE.max(3.0 * error) };
        let columns =
            systems.iter().enumerate().map(|(j, system)| b.col(j).iter().map(|&x| x * (1.0 / system.unit)).collect());
        let shares = solver.problem.shares(columns.collect()).into_iter().zip(systems);
        let outside = shares.filter(|&(share, system)| share > evident || solver.backward_error(system) > noise);
        let advice =
            outside.map(|(share, _)| share).reduce(f64::max).map(|share| self.with_points(inconsistent(share)));
        self.check_answer(error).map_err(|refusal| match (refusal, &advice) {
            (Error::Accuracy(refusal), Some(advice)) => Error::Accuracy(format!("{advice} Besides, {refusal}")),
            (refusal, _) => refusal,
        })?;
        (report.solution_error, report.solve_residual) = (Some(error), Some(largest_residual(systems)));
        (report.converged, report.shortfall) =
            (Some(advice.is_none()), advice.as_ref().map(|_| Shortfall::Inconsistent));
        report.show_advice(advice.as_deref(), true);
        Ok(())
    }

    /// `b` comes with the shape of the solution. Collective.
    fn check_given<S: Scalar>(
        &self,
        operator: Option<&dyn Operator<S>>,
        (b, shape): (MatRef<'_, S>, (usize, usize)),
        extras: &Extras<'_, S>,
    ) -> Result<()> {
        let (layout, size) =
            (&self.matrix.frame.layout, operator.map_or(self.matrix.size(), |given| given.layout().size()));
        let fits = S::COMPLEX || !T::COMPLEX;
        require!(fits, "the factorization is complex, so the operator and the vectors must be too.");
        require!(size == self.matrix.size(), "the operator has size {size}, and the matrix {}.", self.matrix.size());
        layout.check_blocks(b, shape)?;
        let given = (operator.is_some(), extras.guess.is_some(), extras.nullspace.map(|block| block.ncols()));
        layout.comm().check_same(given, "choices of an operator, a guess and a null space")?;
        let check = || {
            let (rows, cols) = extras.guess.map_or(shape, |guess| guess.shape());
            let (height, width) = shape;
            require!((rows, cols) == shape, "{GUESS} is {rows} x {cols}, and the right-hand side {height} x {width}.");
            require!(extras.guess.is_none_or(|guess| largest(guess).is_finite()), "{GUESS} has a NaN or Inf.");
            let rows = extras.nullspace.map_or(shape.0, |block| block.nrows());
            ensure!(rows == shape.0, "{NULLSPACE} has {rows} rows, and the right-hand side {}.", shape.0)
        };
        layout.comm().agree(check())
    }

    fn with_points(&self, advice: String) -> String {
        self.matrix.frame.coincidence().map_or(advice.clone(), |sentence| format!("{advice} {sentence}"))
    }

    /// What the compression lacked no longer matters: the residual is the true one.
    fn conclude<S>(&self, report: &mut Report, systems: &[System<S>], Iteration { rtol, restart, .. }: Iteration) {
        let steps = systems.iter().map(System::steps).max().unwrap_or(0);
        let missed =
            systems.iter().filter(|system| !system.is_met).max_by(|a, b| a.relative().total_cmp(&b.relative()));
        let residual = missed.map_or(0.0, System::relative);
        let longer = if steps > restart { &format!(" or {RESTART}") } else { "" };
        let cause = |system: &System<S>| match system.stalled {
            Some(Stall::Inconsistent) => {
                format!("the iteration makes no progress, since {}", inconsistent(system.plain()))
            }
            Some(Stall::Noise) => format!(
                "the operator's own noise, or rounding, stalls the iteration. Make the products more accurate, or ask for {:.0e}.",
                3.0 * residual
            ),
            Some(Stall::NoProgress) => {
                "the iteration makes no progress. The operator is singular and the right-hand side \
                                        inconsistent, or it is not the one that was compressed."
                    .into()
            }
            None => format!("raise {MAX_STEPS}{longer}, or compress more accurately."),
        };
        report.iterations = Some(steps);
        report.residuals =
            Some((0..steps).map(|step| systems.iter().map(|system| system.after(step)).fold(0.0, f64::max)).collect());
        report.true_residual = Some(largest_residual(systems));
        report.converged = Some(missed.is_none());
        report.shortfall = missed.and_then(|system| match system.stalled? {
            Stall::Noise => Some(Shortfall::Noise),
            Stall::Inconsistent => Some(Shortfall::Inconsistent),
            Stall::NoProgress => None,
        });
        let advice = missed.map(|system| {
            let cause = self.with_points(cause(system));
            format!("the residual {rtol:e} was not reached (it is {residual:.1e} after {steps} steps): {cause}")
        });
        report.show_advice(advice.as_deref(), true);
    }
}

fn largest_residual<S>(systems: &[System<S>]) -> f64 {
    systems.iter().map(System::plain).fold(0.0, f64::max)
}

fn inconsistent(share: f64) -> String {
    format!(
        "the system is singular and inconsistent: {share:.1e} of the right-hand side lies outside the range. Make it \
         orthogonal to the null space of the adjoint."
    )
}
