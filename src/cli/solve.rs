//! The commands `factor` and `solve` with a stored matrix.

use std::path::PathBuf;

use hbs_files::{Array, Output, Purpose, ResultFile};

use super::apply::{build, prepare, transform};
use super::args::{Factor, Solve};
use super::config::Config;
use super::console::{describe_factorization, describe_solution};
use super::run::{NOT_CONVERGED, Run};
use super::stored::{conclude, inherited};
use crate::operator::Complexified;
use crate::options::{GUESS, NULLSPACE};
use crate::prelude::*;
use crate::solve::solution_errors;
use crate::source::{Built, Opened};
use crate::storage::{Header, Saving};
use crate::{AnyFactorization, Extras, Iteration, Operator, Report};

/// The steps of power iteration for the norm in a backward error, which is then too large by a small factor at most.
const NORM_STEPS: usize = 2;

pub(super) fn factor(mut run: Run, flags: &Factor) -> Result<u8> {
    let stored = flags.stored.as_ref().expect("without it there is an operator");
    let header = run.read(|| Header::open(stored))?;
    let output = flags.output.as_deref().map(|path| Output::new(&run.comm, path)).transpose()?;
    let factorization = flags.added.factorization(&run, &header)?;
    let condition = run.clock.time("check", || either!(&factorization, f => f.condition()))?;
    let report = Report { condition: Some(condition), ..either!(&factorization, f => f.report()) };
    run.warn(&either!(&factorization, f => [f.warnings(), f.lacks()].concat()));
    let begin =
        |output| run.clock.time("write", || either!(&factorization, f => Saving::begin(output, f.matrix(), Some(f))));
    let saving = output.as_ref().map(begin).transpose()?;
    let report = run.close(inherited(report));
    saving.map(|saving| saving.finish(&report)).transpose()?;
    let (verb, path) = flags.output.as_ref().map_or(("Factored", stored), |path| ("Wrote", path));
    let done = format!("{verb} {}", path.display());
    run.finish(&report, output, &format!("{done}\n{}", describe_factorization(&report))).map(|()| 0)
}

/// `config` has the true operator, if one is given.
pub(super) fn solve(run: Run, all: Solve, config: Option<Config>) -> Result<u8> {
    let (header, mode) = (run.read(|| Header::open(&all.inputs[0]))?, Mode::adjoint_if(all.outcome.adjoint));
    if let Some((name, _)) = all.options.0.iter().find(|&(name, _)| config.is_none() && name != NULLSPACE) {
        return Err(bad_input!(
            "{name} needs the true operator. Give it with --problem, --kernel, --matrix, --plugin or --operator CONFIG.toml."
        ));
    } else if config.is_some() || all.options.0.has(NULLSPACE) {
        return iterate(run, all, &header, config);
    }
    let files = prepare(&run, all.vectors(), &all.outcome, [header.size(); 2])?;
    let factorization = all.added.factorization(&run, &header)?;
    let mut report = either!(&factorization, f => Report { condition: f.condition, ..f.report() });
    either!(&factorization, f => f.check_solution().map(|()| run.warn(&f.warnings())))?;
    fn solved<T: Scalar>(
        run: &Run,
        [inverse, matrix]: [&dyn Operator<T>; 2],
        norm: f64,
        mode: Mode,
        files: &(Array, ResultFile),
    ) -> Result<[f64; 2]> {
        let [b, x] = transform(run, "solve", [inverse.layout(); 2], |b, x| inverse.multiply(mode, b, x), files)?;
        run.clock.time("check", || solution_errors((matrix, norm), mode, x.view(), b.view()))
    }
    let norm = run.clock.time("check", || either!(&factorization, f => f.norm(NORM_STEPS)))?;
    let [residual, backward] = match &factorization {
        Either::Real(f) if files.0.complex => {
            solved(&run, [&Complexified(f), &Complexified(f.shifted())], norm, mode, &files)?
        }
        any => either!(any, f => solved(&run, [f, &f.shifted()], norm, mode, &files)?),
    };
    (report.solve_residual, report.backward_error) = (Some(residual), Some(backward));
    let details = format!(
        "\n  residual  {residual:.1e} against the compressed matrix, backward error {backward:.1e}\n{}",
        describe_factorization(&report)
    );
    conclude(run, report, files.1, &details)
}

/// The config's operator, for the stored matrix. Collective.
fn true_operator(run: &mut Run, header: &Header, config: &Config, is_complex: bool) -> Result<Built> {
    require!(config.spec().sketch.is_none(), "an iteration needs the operator, and a sketch has only its products.");
    let declared = Some(header.recorded.symmetry).filter(|&own| own != Symmetry::General);
    run.context.symmetry.iter_mut().for_each(|(_, own)| *own = declared.unwrap_or(*own));
    run.context.border = header.recorded.border;
    let mut opened = Opened::new(run, config.spec())?;
    // The iteration sharpens the products of a kernel, which it must then recognise.
    opened.complex |= is_complex && config.spec().is_kernel();
    let (name, size) = (header.path.display(), header.size());
    require!(opened.size == size, "the operator has size {}, and {name} has {size}.", opened.size);
    build(run, opened)
}

/// The files of an iteration.
struct Vectors {
    vectors: Array,
    /// The guess and the null space.
    extras: [Option<Array>; 2],
    result: ResultFile,
}

impl Vectors {
    /// Collective.
    fn open(run: &Run, flags: &Solve, header: &Header) -> Result<Self> {
        let [guess, nullspace] = [GUESS, NULLSPACE].map(|name| flags.options.0.get::<PathBuf>(name));
        let (vectors, result) = prepare(run, flags.vectors(), &flags.outcome, [header.size(); 2])?;
        let open = |path: Option<PathBuf>| {
            path.map(|path| run.array(&path, Purpose::Vectors)?.with_length(header.size())).transpose()
        };
        Ok(Self { vectors, extras: [open(guess)?, open(nullspace)?], result })
    }

    /// Collective.
    fn solve<S: Scalar>(
        &self,
        run: &Run,
        factorization: &AnyFactorization,
        how: (Option<&dyn Operator<S>>, Mode),
        iteration: &Iteration,
    ) -> Result<Report> {
        let layout = either!(factorization, f => f.layout());
        let read = |array: &Array| run.read(|| array.read::<S>(layout.range()));
        let (b, mut x) = (read(&self.vectors)?, Block::tall(layout.rows(), self.vectors.cols));
        let [guess, nullspace] = self.extras.each_ref().map(|array| array.as_ref().map(read).transpose());
        let (guess, nullspace, blocks) = (guess?, nullspace?, (b.view(), x.view_mut()));
        let [guess, nullspace] = [&guess, &nullspace].map(|block| block.as_ref().map(Block::view));
        let extras = Extras { guess, nullspace, ..Extras::default() };
        let report = either!(factorization, f => f.iterate_on(&run.clock, how, blocks, iteration, &extras))?;
        run.clock.time("write", || self.result.write(layout, x.view(), self.vectors.flat)).map(|()| report)
    }
}

/// Solves with the config's operator, or else with a null space, and the file's factorization as the preconditioner.
fn iterate(mut run: Run, mut flags: Solve, header: &Header, mut config: Option<Config>) -> Result<u8> {
    let (mut iteration, files) = (Iteration::from_settings(&flags.options.0)?, Vectors::open(&run, &flags, header)?);
    if let Some(spec) = config.as_mut().and_then(|config| config.operator.as_mut()) {
        (iteration.add_shift != Some(false)).then(|| flags.added.pass_to(spec, header));
        iteration.add_shift = iteration.add_shift.or(spec.is_built_in().then_some(true));
    }
    let is_complex = header.complex || files.extras.iter().flatten().chain([&files.vectors]).any(|array| array.complex);
    let operator = config.map(|config| true_operator(&mut run, header, &config, is_complex)).transpose()?;
    let (factorization, mode) =
        (flags.added.preconditioner(&run, header, operator.as_ref())?, Mode::adjoint_if(flags.outcome.adjoint));
    let is_complex = is_complex || factorization.is_complex();
    let report = match operator {
        Some(Either::Real(real)) if is_complex => {
            files.solve(&run, &factorization, (Some(&Complexified(real)), mode), &iteration)
        }
        Some(operator) => {
            either!(operator, operator => files.solve(&run, &factorization, (Some(&operator), mode), &iteration))
        }
        None if is_complex => files.solve::<c64>(&run, &factorization, (None, mode), &iteration),
        None => files.solve::<f64>(&run, &factorization, (None, mode), &iteration),
    }?;
    let details = match report.true_residual.zip(report.iterations) {
        Some((residual, steps)) => format!(
            "\n  residual  {residual:.1e} with the true operator, after {steps} steps and {} products{}",
            report.products,
            if report.shift_added == Some(true) { "\n  shift     added to the operator" } else { "" }
        ),
        None => format!("\n  residual  {:.1e} against the compressed matrix", report.solve_residual.unwrap_or(0.0)),
    };
    let details = details + &describe_solution(&report).map_or(String::new(), |line| format!("\n{line}"));
    let status = if report.converged == Some(true) { 0 } else { NOT_CONVERGED };
    run.warn(&report.warnings);
    conclude(run, report, files.result, &details).map(|_| status)
}
