//! The commands `solve` and `factor` with an operator in the place of a stored matrix.

use std::path::Path;

use hbs_files::Output;

use super::apply::{prepare, transform};
use super::args::Outcome;
use super::compress::record_source;
use super::config::Config;
use super::console::{describe_answer, describe_factorization};
use super::run::{NOT_CONVERGED, Run};
use super::stored::conclude;
use crate::answer::{Want, factor_on, solve_on};
use crate::operator::Adjoint;
use crate::prelude::*;
use crate::source::Opened;
use crate::storage::Saving;
use crate::{Options, Report, SOLVE_TOLERANCE};

/// The options, and the operator's size. Collective.
fn begin<'a>(run: &mut Run, config: &'a Config, usual: f64) -> Result<(Options, Opened<'a>)> {
    require!(config.spec().sketch.is_none(), "a sketch has only the products that it holds. Compress it first.");
    let options = Options { keeps_best: true, ..Options::for_answer(&config.settings) };
    run.context.tolerance = options.asked_tolerance().or(Some(usual));
    Ok((options, Opened::new(run, config.spec())?))
}

fn status(run: &Run, report: &Report) -> u8 {
    run.warn(&report.warnings);
    if report.has_failed() { NOT_CONVERGED } else { 0 }
}

pub(super) fn solve(mut run: Run, config: &Config, vectors: &Path, outcome: &Outcome) -> Result<u8> {
    let (mut options, opened) = begin(&mut run, config, SOLVE_TOLERANCE)?;
    let (files, mut report) = (prepare(&run, vectors, outcome, [opened.size; 2])?, Report::default());
    let operator = opened.for_answer(&run, &mut options)?;
    let is_complex = operator.is_complex() || files.0.complex;
    either!(operator, mut operator => {
        if outcome.adjoint && !options.hermitian {
            require!(!options.lacks_adjoint, "--adjoint needs the operator's adjoint, and the plugin has none.");
            operator = Box::new(Adjoint(operator));
        }
        let layouts = [operator.layout(); 2];
        let _: Either<[Block<f64>; 2], [Block<c64>; 2]> = either!(if is_complex => {
            transform(&run, "solve", layouts, |b, x| solve_on(run.clock.clone(), &*operator, (b, x), &options).map(|own| report = own), &files)?
        });
    });
    let (status, details) = (status(&run, &report), describe_answer(&report));
    conclude(run, report, files.1, &format!("\n{details}")).map(|_| status)
}

pub(super) fn factor(mut run: Run, config: &Config) -> Result<u8> {
    let (mut options, opened) = begin(&mut run, config, crate::FACTOR_TOLERANCE)?;
    let output = config.output.as_deref().map(|path| Output::new(&run.comm, path)).transpose()?;
    either!(opened.for_answer(&run, &mut options)?, operator => {
        let mut factorization = factor_on(run.clock.clone(), &*operator, Want::Factorization, &options)?;
        record_source(factorization.matrix.report_mut(), config);
        let begin = |output| run.clock.time("write", || Saving::begin(output, factorization.matrix(), Some(&factorization)));
        let saving = output.as_ref().map(begin).transpose()?;
        let report = run.close(factorization.report());
        saving.map(|saving| saving.finish(&report)).transpose()?;
        let done = output.as_ref().map_or("Factored the operator".into(), |output| format!("Wrote {}", output.path().display()));
        let status = status(&run, &report);
        run.warn(&factorization.lacks());
        run.finish(&report, output, &format!("{done}\n{}", describe_factorization(&report))).map(|()| status)
    })
}
