//! The `hbs` program: parse, call the library, print.

mod answer;
mod apply;
mod args;
mod compress;
mod config;
mod console;
mod files;
mod flags;
mod hermitian;
mod plot;
mod run;
mod solve;
mod stored;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::Parser;

use crate::prelude::*;
use args::{Cli, Command, Common, Given};
use config::Config;
use console::print;
use files::Files;
use run::Run;

/// Runs the program on its command line.
pub fn main() -> ExitCode {
    run(std::env::args_os()).into()
}

/// Runs the program on these arguments, the first of which is its name, and returns its exit status. It must have
/// the process to itself.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    // A panic on one process would leave the others waiting.
    std::panic::set_hook(Box::new(|panic| {
        if !is_catching() {
            print(std::io::stderr(), &format!("hbs: internal error: {panic}"));
            Mpi::abort(1);
        }
    }));
    // A limit on file sizes then shows as an error.
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Default::default());

    let mut mpi = Mpi::is_launched().then(Mpi::init).and_then(Result::ok);
    let comm = mpi.as_ref().map_or_else(Comm::serial, Mpi::world);
    let first = comm.process() == 0;
    match Cli::try_parse_from(arguments) {
        Ok(cli) => dispatch(cli, comm, &mut mpi).unwrap_or_else(|error| {
            if first {
                print(std::io::stderr(), &format!("hbs: error: {error}"));
            }
            error.status()
        }),
        Err(usage) => {
            if first {
                let _ = usage.print();
            }
            if usage.use_stderr() { 2 } else { 0 }
        }
    }
}

fn dispatch(Cli { command, common }: Cli, comm: Comm, mpi: &mut Option<Mpi>) -> Result<u8> {
    Mpi::check_launch(&comm)?;
    let work = match command {
        Command::Sketch(_) => compress::sketch,
        Command::Skeletonize(_) => compress::skeletonize,
        _ => compress::compress,
    };
    let (files, compresses) = (Files::of(&command), !matches!(command, Command::Sketch(_)));
    let config = match command {
        Command::Compress(flags) | Command::Skeletonize(flags) => Config::for_compress(flags, common),
        Command::Sketch(flags) => Config::for_sketch(flags.sampling, &flags.options.0, common),
        Command::Apply(flags) => {
            let (run, config) = with_operator(comm, (&common, files), &flags.given, mpi)?;
            return apply::apply(run, flags, config);
        }
        Command::Factor(flags) => {
            let config =
                Config::for_answer(flags.stored.as_ref(), (&flags.given, &flags.added, &flags.asked.0), &common);
            let Some(mut config) = comm.agree(config)? else {
                let is_alone = comm.agree(Config::of_given(&flags.given, None))?.is_none();
                require!(is_alone, "factor takes a stored matrix or an operator, and not both.");
                return solve::factor(Run::new(comm, &common, &files)?, &flags);
            };
            let files = if flags.output.is_some() { files } else { files.writing(&config, false) };
            config.output = flags.output.or(config.output);
            return answer::factor(begin(comm, (&config.common(), files), Some(&config), mpi)?, &config);
        }
        Command::Solve(flags) => {
            require!(flags.inputs.len() <= 2, "solve takes one stored matrix or config, and one file of vectors.");
            let config = Config::for_answer(flags.stored(), (&flags.given, &flags.added, &flags.asked.0), &common);
            let Some(config) = comm.agree(config)? else {
                let (run, config) = with_operator(comm, (&common, files), &flags.given, mpi)?;
                return solve::solve(run, flags, config);
            };
            if let Some((name, _)) = flags.options.0.iter().next() {
                return Err(bad_input!(
                    "{name} belongs to an iteration with a stored matrix. With an operator alone, give --tol."
                ));
            }
            let run = begin(comm, (&config.common(), files), Some(&config), mpi)?;
            return answer::solve(run, &config, flags.vectors(), &flags.outcome);
        }
        Command::Truncate(flags) => return stored::truncate(Run::new(comm, &common, &files)?, &flags),
        Command::Extract(flags) => return stored::extract(Run::new(comm, &common, &files)?, &flags),
        Command::Sample(flags) => return hermitian::sample(Run::new(comm, &common, &files)?, &flags),
        Command::Eigen(flags) => return hermitian::eigen(Run::new(comm, &common, &files)?, &flags),
        Command::Info(flags) => return stored::info(Run::new(comm, &common, &files)?, &flags),
        Command::Plot(flags) => return plot::plot(Run::new(comm, &common, &files)?, &flags),
    };
    let config = comm.agree(config)?;
    work(begin(comm, (&config.common(), files.writing(&config, compresses)), Some(&config), mpi)?, &config)
}

/// The run of a command with this config, if it has one.
fn begin(comm: Comm, (common, files): (&Common, Files), config: Option<&Config>, mpi: &mut Option<Mpi>) -> Result<Run> {
    let comm = config.iter().try_fold(comm, |comm, config| for_plugins(comm, config, mpi))?;
    let mut run = Run::new(comm, common, &files.reading(config))?;
    config.iter().for_each(|config| config.describe(&mut run.context));
    Ok(run)
}

/// The run of a command that may be given an operator, and the config of that.
fn with_operator(
    comm: Comm,
    (common, files): (&Common, Files),
    given: &Given,
    mpi: &mut Option<Mpi>,
) -> Result<(Run, Option<Config>)> {
    let config = comm.agree(Config::of_given(given, None))?;
    Ok((begin(comm, (common, files), config.as_ref(), mpi)?, config))
}

/// A plugin gets a communicator even when the program runs alone.
fn for_plugins(comm: Comm, config: &Config, mpi: &mut Option<Mpi>) -> Result<Comm> {
    if mpi.is_some() || !config.spec().any(&|spec| spec.plugin.is_some()) {
        return Ok(comm);
    }
    // SAFETY: no thread has been started.
    Ok(mpi.insert(unsafe { Mpi::init_alone() }?).world())
}
