//! What every command has: its processes, its clock, its console and its report file.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use hbs_files::Output;

use super::args::Common;
use super::console::{Console, describe, describe_run};
use super::files::Files;
use crate::prelude::*;
use crate::report::Clock;
use crate::source::Context;
use crate::storage::Saving;
use crate::{Matrix, Report};

/// The exit status when a tolerance was not met.
pub(super) const NOT_CONVERGED: u8 = 3;

pub(super) struct Run {
    pub context: Context,
    pub console: Arc<Console>,
    report: Option<Output>,
}

impl std::ops::Deref for Run {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.context
    }
}

impl Run {
    /// Collective.
    pub fn new(comm: Comm, common: &Common, files: &Files) -> Result<Self> {
        files.check(&comm, common.report.as_ref())?;
        let clock = Clock::start();
        let console = Arc::new(Console::new(comm.process() == 0, common.quiet));
        let comm = comm.with_threads(common.threads.unwrap_or(0))?;
        let comm = if console.shows_progress() { comm.with_progress(console.clone()) } else { comm };
        let report = common.report.as_deref().map(|path| Output::new(&comm, path)).transpose()?;
        let listener = console.clone();
        let context = Context::new(comm, clock, move |warning| listener.warn(&warning.message));
        Ok(Self { context, console, report })
    }

    /// From now on the signals that Slurm sends before its time limit stop the run at the next batch.
    pub fn stop_on_signals(&mut self) -> Result<()> {
        let flag = Arc::new(AtomicBool::new(false));
        let register = |signal| {
            signal_hook::flag::register(signal, flag.clone())
                .map(drop)
                .map_err(|cause| Error::Io(format!("cannot catch signals: {cause}.")))
        };
        self.comm
            .agree([signal_hook::consts::SIGTERM, signal_hook::consts::SIGUSR1].into_iter().try_for_each(register))?;
        self.context.comm = self.comm.clone().with_interrupt(flag);
        Ok(())
    }

    /// Writes a new matrix, and tells what there is to know of it. Returns the exit status. Collective.
    pub fn store<T: Scalar>(mut self, matrix: &Matrix<T>, output: Output) -> Result<u8> {
        let saving = self.clock.time("write", || Saving::begin(&output, matrix, None))?;
        let report = self.close(matrix.report().clone());
        saving.finish(&report)?;
        let mut summary = format!("Wrote {}\n{}", output.path().display(), describe(&report));
        let advice = report.advice.as_ref().filter(|_| report.converged != Some(false));
        summary.extend(advice.map(|advice| format!("\n  advice    {advice}")));
        self.finish(&report, Some(output), &summary)?;
        self.warn(&report.warnings);
        Ok(if report.converged == Some(false) { NOT_CONVERGED } else { 0 })
    }

    /// Writes the closed report, gives the files their names, and prints the summary. Collective.
    pub fn finish(&mut self, report: &Report, output: Option<Output>, summary: &str) -> Result<()> {
        let file = self.report.take();
        file.iter().try_for_each(|file| file.write(&self.comm, (report.to_json() + "\n").as_bytes()))?;
        file.into_iter().chain(output).try_for_each(|file| file.commit(&self.comm))?;
        if !summary.is_empty() {
            self.console.say(&format!("{summary}\n{}", describe_run(report)));
        }
        Ok(())
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.console.end();
    }
}
