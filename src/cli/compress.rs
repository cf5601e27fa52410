//! The commands `compress` and `sketch`.

use std::path::Path;

use clap::ValueEnum;

use super::config::Config;
use super::run::Run;
use crate::comm::show_bytes;
use crate::compress::{NEEDS_POINTS, Plan, REMEDY};
use crate::dense::Block;
use crate::driver::{compress_inexact, file_memory, file_plan, from_file, save_sketch};
use crate::error::{bad_input, require};
use crate::io::Output;
use crate::io::storage::SketchFile;
use crate::sketch::{MAX_COLUMNS, Sampler};
use crate::source::{Inner, MODIFIED_SKETCH, Opened};
use crate::symmetry::Symmetry;
use crate::{Layout, Matrix, Operator, Options, Report, Result, Scalar, c64, either};

/// Checks the outputs against each other and the inputs. Collective.
pub(super) fn check_outputs(run: &Run, config: &Config, outputs: &[&Path]) -> Result<()> {
    run.check_distinct(outputs, |same| {
        let named = |path: &Option<std::path::PathBuf>| path.as_deref().is_some_and(same);
        named(&config.points)
            || config.spec().any(&|spec| {
                [&spec.matrix, &spec.schur, &spec.sketch, &spec.plugin, &spec.add_diagonal].into_iter().any(named)
            })
    })
}

fn print_plan(run: &Run, plan: &Plan, [bytes, least]: [f64; 2]) -> u8 {
    let (tree, free) = (plan.tree, run.comm.free_memory());
    let growing =
        if plan.columns < plan.max_columns { " in the first round; later rounds need more in proportion" } else { "" };
    run.console.answer(&format!(
        "N = {}, leaf size {}, {} levels, {} columns, {} products{growing}\nmemory: about {} a process on {} of them, and {} is free: {}",
        tree.size(),
        tree.leaf_size(),
        tree.depth(),
        plan.columns,
        plan.columns * plan.symmetry.sides(),
        show_bytes(bytes),
        run.comm.processes(),
        show_bytes(free),
        if bytes <= free { "it fits.".into() } else if least <= free { format!("it fits in {}, by drawing the test vectors again.", show_bytes(least)) } else { format!("it does not fit. {REMEDY}") }
    ));
    0
}

/// Refuses a place for the sketch before the operator is built, and lets signals stop the run. Collective.
fn prepare_to_save(run: &mut Run, path: &Path) -> Result<()> {
    Output::new(&run.comm, path)?;
    run.stop_on_signals()
}

pub(super) fn compress(mut run: Run, config: &Config) -> Result<u8> {
    let mut options = config.options()?;
    run.context.tolerance = config.tol;
    let outputs: Vec<&Path> = config.output.iter().chain(&config.keep_sketch).map(|path| path.as_path()).collect();
    check_outputs(&run, config, &outputs)?;
    let output = (!config.dry_run).then(|| Output::new(&run.comm, config.output()?)).transpose()?;
    if let Some(path) = &config.spec().sketch {
        require!(
            !config.check,
            "--check needs the operator, and a sketch has only its products. The residual is measured without it."
        );
        require!(config.keep_sketch.is_none(), "--keep-sketch is of no use with --sketch: that is a file already.");
        require!(
            config.spec().add_diagonal.is_none() && (config.strong || config.spec().shift.is_none()),
            "{MODIFIED_SKETCH}"
        );
        let file = run.read(|| SketchFile::open(path, options.symmetry(true)))?;
        let file = file.shifted(config.spec().shift.unwrap_or(c64::ZERO));
        run.warn_if_single(&file.name, file.single);
        return if file.complex {
            from_sketch::<c64>(run, config, options, &file, output)
        } else {
            from_sketch::<f64>(run, config, options, &file, output)
        };
    }
    if let Some(path) = config.keep_sketch.as_deref().filter(|_| !config.dry_run) {
        prepare_to_save(&mut run, path)?;
    }

    let opened = Opened::new(&run, config.spec())?;
    let symmetry = opened.symmetry(config.hermitian, config.symmetric);
    options.hermitian = symmetry == Symmetry::Hermitian;
    options.symmetric = symmetry == Symmetry::Symmetric;
    let points = run.points(config.points.as_deref(), &config.point_columns, opened.size)?;
    let declared_points = opened.declared_points();
    require!(!config.strong || points.is_some() || declared_points.is_some(), "{NEEDS_POINTS}");
    let (plan, processes) = (Plan::new(opened.size, &options, symmetry, None)?, run.comm.processes());
    let [bytes, least] = match opened.complex {
        true => [plan.memory::<c64>(processes), plan.least_memory::<c64>(processes)],
        false => [plan.memory::<f64>(processes), plan.least_memory::<f64>(processes)],
    }
    .map(|bytes| bytes + opened.bytes);
    let Some(output) = output else { return Ok(print_plan(&run, &plan, [bytes, least])) };
    run.comm.check_memory(least, "this compression", REMEDY)?;

    either!(opened.build(&run, &Inner { points: points.as_ref() })?, operator => {
        options.points = run.own_points(points.as_ref(), operator.layout())?.or(declared_points);
        let mut matrix = compress_inexact(&operator, &options, run.clock.clone(), run.operator_error.get())?;
        if config.check {
            check(&run, &mut matrix, &operator)?;
        }
        run.clock.time("setup", || drop(operator));
        matrix.report.problem = problem_name(config);
        run.store(&matrix, output)
    })
}

fn from_sketch<T: Scalar>(
    run: Run,
    config: &Config,
    mut options: Options,
    file: &SketchFile,
    output: Option<Output>,
) -> Result<u8> {
    let (plan, layout) = (file_plan(file, &options)?, Layout::even(&run.comm, file.size));
    let points = run.points(config.points.as_deref(), &config.point_columns, file.size)?;
    let Some(output) = output else {
        return Ok(print_plan(&run, &plan, [file_memory::<T>(&plan, &run.comm, points.is_some()); 2]));
    };
    options.points = run.own_points(points.as_ref(), &layout)?;
    let matrix = from_file::<T>(&layout, file, &options, &run.clock, Some(&output))?;
    run.store(&matrix, output)
}

fn check<T: Scalar>(run: &Run, matrix: &mut Matrix<T>, operator: &dyn Operator<T>) -> Result<()> {
    run.clock.time("check", || matrix.check_against(operator))?;
    // The paper also reports the time of one product with the result.
    let ones = Block::from_fn(matrix.layout().rows(), 1, |_, _| T::ONE);
    let mut product = ones.clone();
    run.clock.together(&run.comm, "apply", || matrix.apply(ones.view(), product.view_mut()))
}

fn problem_name(config: &Config) -> Option<String> {
    Some(config.spec().problem?.to_possible_value()?.get_name().into())
}

pub(super) fn sketch(mut run: Run, config: &Config) -> Result<u8> {
    let columns = config.columns.ok_or_else(|| bad_input!("give the number of test vectors with --columns S."))?;
    require!(
        (1..=MAX_COLUMNS).contains(&columns),
        "the number of columns is {columns}; it must be from 1 to {MAX_COLUMNS}."
    );
    require!(
        config.spec().sketch.is_none(),
        "a sketch cannot be sketched; give the operator, and --resume to add columns."
    );
    let path = config.output()?;
    check_outputs(&run, config, &[path])?;
    prepare_to_save(&mut run, path)?;
    let opened = Opened::new(&run, config.spec())?;
    let symmetry = opened.symmetry(config.hermitian, config.symmetric);
    let points = run.points(config.points.as_deref(), &config.point_columns, opened.size)?;
    run.comm.check_memory(opened.bytes, "this operator", "Use more processes on more hosts.")?;
    let report = either!(opened.build(&run, &Inner { points: points.as_ref() })?, operator => {
        let sampler = Sampler::new(operator.layout(), config.seed.unwrap_or(0), symmetry)?;
        save_sketch(&operator, &sampler, (columns, config.batch), (path, config.resume), &run.clock)?
    });
    let report = run.close(Report { problem: problem_name(config), ..report });
    let Report { size, scalar, columns, products, .. } = &report;
    let summary =
        format!("Wrote {}\n  sketch    N = {size}, {scalar}, {columns} columns, {products} products", path.display());
    run.finish(&report, None, &summary).map(|()| 0)
}
