//! The commands `compress`, `skeletonize` and `sketch`.

use std::path::Path;

use clap::ValueEnum;
use hbs_files::Output;

use super::config::Config;
use super::flags::{OfSketch, Table};
use super::run::Run;
use crate::driver::{Outline, save_sketch};
use crate::options::{PER_POINT, POINTS, Value};
use crate::prelude::*;
use crate::source::{Inner, Job, Opened};
use crate::{Report, Warning};

/// Collective.
fn print_plan(run: &Run, &Outline { tree, columns, products, grows, ref demand }: &Outline) {
    let outcome = match demand.check(&run.comm) {
        Ok(false) => "it fits.".into(),
        Ok(true) => format!("it fits in {}, by drawing the test vectors again.", show_bytes(demand.least)),
        Err(error) => format!("it does not fit: {error}"),
    };
    let (size, leaf_size, depth, processes) = (tree.size(), tree.leaf_size(), tree.depth(), run.comm.processes());
    let later = if grows { " in the first round; later rounds and higher ranks need more in proportion" } else { "" };
    let [needed, free] = [demand.usual, run.comm.free_memory()].map(show_bytes);
    let plan = format!("N = {size}, leaf size {leaf_size}, {depth} levels, {columns} columns, {products} products");
    let memory = format!("memory: about {needed} a process on {processes} of them, and {free} is free: {outcome}");
    run.console.answer(&format!("{plan}{later}\n{memory}"));
}

/// Refuses a place for the sketch before the operator is built, and lets signals stop the run. Collective.
fn prepare_to_save(run: &mut Run, path: &Path) -> Result<()> {
    Output::new(&run.comm, path)?;
    run.stop_on_signals()
}

pub(super) fn compress(run: Run, config: &Config) -> Result<u8> {
    make(run, config, false)
}

pub(super) fn skeletonize(run: Run, config: &Config) -> Result<u8> {
    make(run, config, true)
}

fn make(mut run: Run, config: &Config, skeletonizes: bool) -> Result<u8> {
    let options = config.options()?;
    run.context.tolerance = options.asked_tolerance();
    let output = (!config.dry_run).then(|| Output::new(&run.comm, config.output()?)).transpose()?;
    if let Some(path) = options.keep_sketch.as_deref().filter(|_| !config.dry_run) {
        prepare_to_save(&mut run, path)?;
    }
    let prepared = Job { spec: config.spec(), options, skeletonizes }.prepare(&run)?;
    let Some(output) = output else {
        print_plan(&run, &prepared.outline);
        return Ok(0);
    };
    either!(prepared.compress(&run, &output)?, mut matrix => {
        record_source(matrix.report_mut(), config);
        run.store(&matrix, output)
    })
}

pub(super) fn record_source(report: &mut Report, config: &Config) {
    (report.problem, report.source_diagonal) = (problem_name(config), config.spec().add_diagonal.is_some());
    report.source_shift = config.spec().shift.map(|shift| [shift.re, shift.im]);
}

fn problem_name(config: &Config) -> Option<String> {
    Some(config.spec().problem?.to_possible_value()?.get_name().into())
}

pub(super) fn sketch(mut run: Run, config: &Config) -> Result<u8> {
    let mut options = crate::Options::for_sketch(&config.settings)?;
    let is_used = |name| [POINTS, PER_POINT].contains(&name) || OfSketch::options().any(|option| option.name == name);
    let given = config.settings.iter().filter(|(_, value)| **value != Value::Bool(false));
    let unused = given.map(|(name, _)| name).filter(|&name| !is_used(name));
    for name in unused.chain(config.dry_run.then_some(Name("dry_run"))) {
        run.warn(&[Warning::ignored(name, "the config has it for `hbs compress`, and a sketch is only the products")]);
    }
    let is_operator = config.spec().sketch.is_none();
    require!(is_operator, "a sketch cannot be sketched; give the operator, and --resume to add columns.");
    let path = config.output()?;
    prepare_to_save(&mut run, path)?;
    let opened = Opened::new(&run, config.spec())?;
    let symmetry = opened.symmetry(options.hermitian, options.symmetric);
    let points = opened.points(&run)?;
    run.comm.check_memory(opened.bytes, "this operator", "Use more processes on more hosts.")?;
    let report = either!(opened.build(&run, &Inner { points: points.as_deref() })?, operator => {
        options.balance_by = run.own_scales(operator.layout())?;
        save_sketch(&operator, &options, symmetry, path, &run.clock)?
    });
    run.warn(&report.warnings);
    let report = run.close(Report { problem: problem_name(config), ..report });
    let Report { size, scalar, columns, products, .. } = &report;
    let summary =
        format!("Wrote {}\n  sketch    N = {size}, {scalar}, {columns} columns, {products} products", path.display());
    run.finish(&report, None, &summary).map(|()| 0)
}
