//! The commands `factor` and `solve`.

use super::args::{Factor, Solve};
use super::compress::check_outputs;
use super::config::Config;
use super::console::describe_factorization;
use super::run::{NOT_CONVERGED, Run};
use super::stored::{conclude, inherited, prepare, transform};
use crate::dense::Block;
use crate::error::{bad_input, require};
use crate::io::formats::{Array, ResultFile};
use crate::io::storage::{Header, Saving};
use crate::operator::Complexified;
use crate::solve::solution_errors;
use crate::source::{Added, Inner, Opened};
use crate::{AnyFactorization, Either, Iteration, Mode, Operator, Report, Result, Scalar, either};

/// The factorization with its report, for a user who relies on it alone. Collective.
fn assessed(run: &Run, header: &Header, added: &Added) -> Result<(AnyFactorization, Report)> {
    let factorization = added.factorization(run, header)?;
    let condition = run.clock.time("check", || either!(&factorization, factorization => factorization.condition()))?;
    let report =
        Report { condition: Some(condition), ..either!(&factorization, factorization => factorization.report()) };
    run.warn(either!(&factorization, factorization => factorization.warnings()));
    Ok((factorization, report))
}

pub(super) fn factor(mut run: Run, flags: &Factor) -> Result<u8> {
    let header = run.read(|| Header::open(&flags.matrix))?;
    run.check_distinct(flags.output.as_deref().as_slice(), |same| same(&flags.matrix) || flags.added.reads(same))?;
    let output = flags.output.as_deref().map(|path| crate::io::Output::new(&run.comm, path)).transpose()?;
    let (factorization, report) = assessed(&run, &header, &flags.added)?;
    let begin =
        |output| run.clock.time("write", || either!(&factorization, f => Saving::begin(output, f.matrix(), Some(f))));
    let saving = output.as_ref().map(begin).transpose()?;
    let report = run.close(inherited(report));
    saving.map(|saving| saving.finish(&report)).transpose()?;
    let done = flags
        .output
        .as_ref()
        .map_or(format!("Factored {}", flags.matrix.display()), |path| format!("Wrote {}", path.display()));
    run.finish(&report, output, &format!("{done}\n{}", describe_factorization(&report))).map(|()| 0)
}

/// `config` has the true operator, if one is given.
pub(super) fn solve(run: Run, all: &Solve, config: Option<&Config>) -> Result<u8> {
    let Solve { apply: flags, added, .. } = all;
    run.check_distinct(&[&flags.output], |same| added.reads(same))?;
    let (header, mode) = (run.read(|| Header::open(&flags.matrix))?, Mode::adjoint_if(flags.adjoint));
    if let Some(config) = config {
        return iterate(run, all, &header, config);
    }
    if let Some((name, _)) = all.options.0.iter().next() {
        return Err(bad_input!(
            "{name} needs the true operator. Give it with --problem, --kernel, --matrix, --plugin or --operator CONFIG.toml."
        ));
    }
    let files = prepare(&run, flags, &header)?;
    let (factorization, mut report) = assessed(&run, &header, added)?;
    fn solved<T: Scalar>(
        run: &Run,
        [inverse, matrix]: [&dyn Operator<T>; 2],
        norm: f64,
        mode: Mode,
        files: &(Array, ResultFile),
    ) -> Result<[f64; 2]> {
        let [b, x] = transform(run, "solve", inverse, mode, files)?;
        run.clock.time("check", || solution_errors((matrix, norm), mode, x.view(), b.view()))
    }
    let norm = run.clock.time("check", || either!(&factorization, f => f.norm()))?;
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

/// Solves with the config's operator, and the file's factorization as the preconditioner.
fn iterate(mut run: Run, flags: &Solve, header: &Header, config: &Config) -> Result<u8> {
    run.context.points_file = config.points_file();
    let iteration = Iteration::from_settings(&flags.options.0)?;
    require!(config.spec().sketch.is_none(), "an iteration needs the operator, and a sketch has only its products.");
    check_outputs(&run, config, &[&flags.apply.output])?;
    let (vectors, result) = prepare(&run, &flags.apply, header)?;
    let opened = Opened::new(&run, config.spec())?;
    let (name, size) = (flags.apply.matrix.display(), header.tree.size());
    require!(opened.size == size, "the operator has size {}, and {name} has {size}.", opened.size);
    run.comm.check_memory(opened.bytes, "this operator", "Use more processes on more hosts.")?;
    let operator = opened.build(&run, &Inner { points: run.points(Some(size))?.as_deref() })?;
    let factorization = flags.added.factorization_beside(&run, header, &operator)?;
    let operator = match operator {
        Either::Real(real) if vectors.complex || factorization.is_complex() => {
            Either::Complex(Box::new(Complexified(real)) as _)
        }
        operator => operator,
    };
    let (layout, mode) = (either!(&factorization, f => f.layout()), Mode::adjoint_if(flags.apply.adjoint));
    let report = either!(operator, operator => {
        let (b, mut x) = (run.read(|| vectors.read(layout.range()))?, Block::tall(layout.rows(), vectors.cols));
        let blocks = (b.view(), x.view_mut());
        let report = either!(&factorization, f => f.iterate_on(&run.clock, &operator, mode, blocks, &iteration))?;
        run.clock.time("write", || result.write(layout, x.view(), vectors.flat))?;
        report
    });
    let (residual, steps) = (report.true_residual.unwrap_or(0.0), report.iterations.unwrap_or(0));
    let details = format!(
        "\n  residual  {residual:.1e} with the true operator, after {steps} steps and {} products{}",
        report.products,
        if report.shift_added == Some(true) { "\n  shift     added to the operator" } else { "" }
    );
    let status = if report.converged == Some(true) { 0 } else { NOT_CONVERGED };
    run.warn(&report.warnings);
    conclude(run, report, result, &details).map(|_| status)
}
