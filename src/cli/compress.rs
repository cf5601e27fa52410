//! The commands `compress` and `sketch`.

use std::path::Path;

use clap::ValueEnum;
use faer::Mat;

use super::NOT_CONVERGED;
use super::config::Config;
use super::console::describe;
use super::run::Run;
use super::source::{Inner, Opened};
use crate::comm::show_bytes;
use crate::compress::{MAX_COLUMNS, Plan, REMEDY};
use crate::dense::Block;
use crate::error::{bad_input, require};
use crate::io::{Array, Checkpoint, Output, Saving, SketchFile};
use crate::sketch::Sampler;
use crate::symmetry::Symmetry;
use crate::{Compression, Layout, Matrix, Operator, Options, Report, Result, Scalar, c64, either};

/// Without a tolerance, parts of the operator that are compressed on the way should be this good.
const PART_TOLERANCE: f64 = 1e-9;

/// This process's rows of the points. Collective.
pub(super) fn own_points(run: &Run, points: &Array, layout: &Layout) -> Result<Mat<f64>> {
    require!(!points.complex, "{} is complex; points need real coordinates, one in each column.", points.name);
    run.comm.check_memory(40.0 * layout.rows() as f64 * points.cols as f64, &points.name, "Use more hosts.")?;
    Ok(run.read(|| points.read::<f64>(layout.range()))?.view().to_owned())
}

/// Checks the outputs against each other and the inputs. Collective.
fn check_outputs(run: &Run, config: &Config, outputs: &[&Path]) -> Result<()> {
    run.check_distinct(outputs, |same| {
        let named = |path: &Option<std::path::PathBuf>| path.as_deref().is_some_and(same);
        named(&config.points)
            || config.spec().any(&|spec| [&spec.matrix, &spec.schur, &spec.sketch, &spec.plugin].into_iter().any(named))
    })
}

fn print_plan(run: &Run, plan: &Plan, bytes: f64) -> u8 {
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
        if bytes <= free { "it fits.".into() } else { format!("it does not fit. {REMEDY}") }
    ));
    0
}

pub(super) fn compress(mut run: Run, config: &Config) -> Result<u8> {
    let mut options = config.options()?;
    require!(
        !config.resume || config.keep_sketch.is_some(),
        "--resume continues the sketch of --keep-sketch, which is not given."
    );
    let outputs: Vec<&Path> = config.output.iter().chain(&config.keep_sketch).map(|path| path.as_path()).collect();
    check_outputs(&run, config, &outputs)?;
    let output = (!config.dry_run).then(|| Output::new(&run.comm, config.output()?)).transpose()?;
    if let Some(path) = &config.spec().sketch {
        require!(
            !config.check,
            "--check needs the operator, and a sketch has only its products. The residual is measured without it."
        );
        require!(config.keep_sketch.is_none(), "--keep-sketch is of no use with --sketch: that is a file already.");
        let file = run.read(|| SketchFile::open(path, options.symmetry(true)))?;
        run.warn_if_single(&file.name, file.single);
        return if file.complex {
            from_sketch::<c64>(run, config, options, &file, output)
        } else {
            from_sketch::<f64>(run, config, options, &file, output)
        };
    }
    let kept = config
        .keep_sketch
        .as_deref()
        .filter(|_| !config.dry_run)
        .map(|path| Output::new(&run.comm, path))
        .transpose()?;
    if kept.is_some() {
        run.stop_on_signals()?;
    }

    let opened = Opened::new(&run, config.spec())?;
    let plugin = opened.plugin();
    let symmetry = symmetry(config, &opened);
    options.hermitian = symmetry == Symmetry::Hermitian;
    options.symmetric = symmetry == Symmetry::Symmetric;
    let points = config.points.as_deref().map(|path| run.read(|| Array::with_length(path, opened.size))).transpose()?;
    let (plan, processes) = (Plan::new(opened.size, &options, symmetry, None)?, run.comm.processes());
    let bytes =
        opened.bytes + if opened.complex { plan.memory::<c64>(processes) } else { plan.memory::<f64>(processes) };
    let Some(output) = output else { return Ok(print_plan(&run, &plan, bytes)) };
    run.comm.check_memory(bytes, "this compression", REMEDY)?;

    let operator =
        opened.build(&run, &Inner { points: points.as_ref(), tolerance: config.tol.unwrap_or(PART_TOLERANCE) })?;
    options.points = match points {
        Some(points) => Some(own_points(&run, &points, either!(&operator, operator => operator.layout()))?),
        None => plugin.and_then(|plugin| plugin.points.clone()),
    };
    either!(operator, operator => {
        let matrix = from_operator(&run, config, &options, &operator, kept)?;
        drop(operator);
        conclude(run, config, matrix, output)
    })
}

/// What the user says of the operator, or else what a plugin says of itself.
fn symmetry(config: &Config, opened: &Opened<'_>) -> Symmetry {
    let declared = opened.plugin().filter(|_| !config.spec().is_modified()).map(|plugin| plugin.symmetry());
    match Symmetry::new(config.hermitian, config.symmetric, opened.complex) {
        Symmetry::General => declared.unwrap_or(Symmetry::General),
        given => given,
    }
}

fn from_sketch<T: Scalar>(
    run: Run,
    config: &Config,
    mut options: Options,
    file: &SketchFile,
    output: Option<Output>,
) -> Result<u8> {
    let (plan, layout) = (file.plan(&options)?, Layout::even(&run.comm, file.size));
    let points = config.points.as_deref().map(|path| run.read(|| Array::with_length(path, file.size))).transpose()?;
    let Some(output) = output else {
        return Ok(print_plan(&run, &plan, file.memory::<T>(&plan, &run.comm, points.is_some())));
    };
    options.points = points.map(|points| own_points(&run, &points, &layout)).transpose()?;
    let matrix = file.compress::<T>(&run.comm, &options, &run.clock, Some(&output))?;
    conclude(run, config, matrix, output)
}

fn from_operator<T: Scalar>(
    run: &Run,
    config: &Config,
    options: &Options,
    operator: &dyn Operator<T>,
    kept: Option<Output>,
) -> Result<Matrix<T>> {
    let (compression, width) = (
        Compression::for_operator(operator, options, run.clock.clone(), kept.is_some())?,
        config.batch.unwrap_or(operator.batch()),
    );
    let mut matrix = match kept {
        None => compression.drive(width, &mut |batch| batch.multiply(operator))?,
        Some(kept) => {
            let mut checkpoint = Checkpoint::open(
                kept,
                operator,
                &run.clock,
                (options.seed, options.symmetry(T::COMPLEX)),
                config.resume,
            )?;
            announce(run, &checkpoint);
            let matrix = compression
                .drive(width, &mut |batch| checkpoint.fill(batch))
                .map_err(|error| checkpoint.with_advice(error))?;
            run.clock.time("write", || checkpoint.finish())?;
            matrix
        }
    };
    if config.check {
        run.clock.time("check", || matrix.check_against(operator))?;
        // The paper also reports the time of one product with the result.
        let ones = Block::from_fn(matrix.layout().rows(), 1, |_, _| T::ONE);
        let mut product = ones.clone();
        run.clock.together(&run.comm, "apply", || matrix.apply(ones.view(), product.view_mut()))?;
    }
    Ok(matrix)
}

fn announce<T: Scalar>(run: &Run, checkpoint: &Checkpoint<'_, T>) {
    if checkpoint.resumed > 0 {
        run.console.say(&format!("Continuing from {} saved columns.", checkpoint.resumed));
    }
}

fn problem_name(config: &Config) -> Option<String> {
    Some(config.spec().problem?.to_possible_value()?.get_name().into())
}

fn conclude<T: Scalar>(run: Run, config: &Config, mut matrix: Matrix<T>, output: Output) -> Result<u8> {
    matrix.report.problem = problem_name(config);
    store(run, &matrix, output)
}

/// Writes a new matrix, and tells what there is to know of it. Returns the exit status. Collective.
pub(super) fn store<T: Scalar>(run: Run, matrix: &Matrix<T>, output: Output) -> Result<u8> {
    let saving = run.clock.time("write", || Saving::begin(&output, matrix, None))?;
    let report = run.close(matrix.report.clone());
    saving.finish(&report)?;
    let (console, summary) = (run.console.clone(), format!("Wrote {}\n{}", output.path().display(), describe(&report)));
    run.finish(&report, Some(output), &summary)?;
    report.warnings.iter().for_each(|warning| console.warn(&warning.message));
    Ok(if report.converged == Some(false) { NOT_CONVERGED } else { 0 })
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
    check_outputs(&run, config, &[config.output()?])?;
    let output = Output::new(&run.comm, config.output()?)?;
    run.stop_on_signals()?;
    let opened = Opened::new(&run, config.spec())?;
    let symmetry = symmetry(config, &opened);
    let points = config.points.as_deref().map(|path| run.read(|| Array::with_length(path, opened.size))).transpose()?;
    run.comm.check_memory(opened.bytes, "this operator", "Use more processes on more hosts.")?;
    let operator = opened.build(&run, &Inner { points: points.as_ref(), tolerance: PART_TOLERANCE })?;
    let report = either!(operator, operator => sample(&run, config, &operator, (columns, symmetry), output))?;
    let summary = format!(
        "Wrote {}\n  sketch    N = {}, {}, {} columns, {} products",
        config.output()?.display(),
        report.size,
        report.scalar,
        report.columns,
        report.products
    );
    run.finish(&report, None, &summary).map(|()| 0)
}

fn sample<T: Scalar>(
    run: &Run,
    config: &Config,
    operator: &dyn Operator<T>,
    (columns, symmetry): (usize, Symmetry),
    output: Output,
) -> Result<Report> {
    let (layout, comm, seed) = (operator.layout(), &run.comm, config.seed.unwrap_or(0));
    let width = config.batch.unwrap_or(operator.batch()).min(columns);
    comm.check_memory(
        5.0 * (width * size_of::<T>()) as f64 * layout.rows() as f64,
        "one batch of the sketch",
        "Use a smaller --batch, or more hosts.",
    )?;
    let (mut checkpoint, sampler) = (
        Checkpoint::open(output, operator, &run.clock, (seed, symmetry), config.resume)?,
        Sampler::new(layout, seed, symmetry)?,
    );
    announce(run, &checkpoint);
    comm.begin("multiplying", columns.saturating_sub(checkpoint.columns()) * symmetry.sides());
    while checkpoint.columns() < columns {
        let (start, end) = (checkpoint.columns(), columns.min(checkpoint.columns() + width));
        let step = comm.agree(comm.check_interrupt()).and_then(|()| {
            let mut batch = run.clock.together(comm, "random", || sampler.draw::<T>(start..end));
            run.clock.time("operator", || checkpoint.fill(&mut batch))
        });
        step.map_err(|error| checkpoint.with_advice(error))?;
    }
    let (columns, products) = (checkpoint.columns(), (checkpoint.columns() - checkpoint.resumed) * symmetry.sides());
    run.clock.time("write", || checkpoint.finish())?;
    Ok(run.close(Report {
        problem: problem_name(config),
        size: layout.size(),
        scalar: T::NAME.into(),
        seed,
        columns,
        products,
        ..Report::with_symmetry(symmetry, T::COMPLEX)
    }))
}
