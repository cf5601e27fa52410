//! Progress for a person to see.

use std::io::{IsTerminal, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use crate::prelude::*;

/// The least time between two lines in a log.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// Shows progress on the standard error: as a bar on a terminal, and otherwise as a line now and then.
pub struct Meter {
    terminal: bool,
    /// Whether a log hears only of work that is still going on.
    is_terse: bool,
    log: Box<dyn Fn(&str) + Send + Sync>,
    stage: Mutex<Stage>,
}

struct Stage {
    name: String,
    done: usize,
    total: usize,
    /// When progress is next shown.
    due: Instant,
    bar: Option<ProgressBar>,
}

impl Default for Meter {
    fn default() -> Self {
        // A closed pipe is no reason to fail.
        Self::logging_to(|line| drop(std::io::stderr().write_all(line.as_bytes())))
    }
}

impl Meter {
    /// Gives its lines, each with its end, to `log` instead. That is called from any thread.
    pub fn logging_to(log: impl Fn(&str) + Send + Sync + 'static) -> Self {
        let stage = Stage { name: String::new(), done: 0, total: 0, due: Instant::now(), bar: None };
        let terminal = std::io::stderr().is_terminal();
        Self { terminal, is_terse: false, log: Box::new(log), stage: Mutex::new(stage) }
    }

    /// Shows nothing of work that is done sooner. A line stays in a log, so there it also waits for as long as between two.
    pub fn after(self, delay: Duration) -> Self {
        self.stage().due += if self.terminal { delay } else { delay.max(LOG_INTERVAL) };
        Self { is_terse: true, ..self }
    }

    fn stage(&self) -> MutexGuard<'_, Stage> {
        self.stage.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Progress for Meter {
    fn begin(&self, name: &str, total: usize) {
        self.end();
        let mut stage = self.stage();
        stage.name = name.into();
        stage.done = 0;
        stage.total = total;
    }

    fn advance(&self, units: usize) {
        let mut stage = self.stage();
        let percent = |stage: &Stage| (100 * stage.done / stage.total.max(1)).min(100);
        let before = percent(&stage);
        stage.done += units;
        if percent(&stage) == before || Instant::now() < stage.due {
            return;
        }
        let (percent, name) = (percent(&stage), stage.name.clone());
        if self.terminal {
            let style = ProgressStyle::with_template("{msg:>18} [{bar:40}] {percent}%")
                .expect("the template is valid")
                .progress_chars("=> ");
            let bar = stage.bar.get_or_insert_with(|| ProgressBar::new(100).with_style(style).with_message(name));
            bar.set_position(percent as u64);
        } else if percent < 100 || !self.is_terse {
            (self.log)(&format!("hbs: {name} {percent}%\n"));
            stage.due = Instant::now() + LOG_INTERVAL;
        }
    }

    fn note(&self, text: &str) {
        self.end();
        (self.log)(&format!("hbs: {text}\n"));
    }

    fn end(&self) {
        self.stage().bar.take().iter().for_each(ProgressBar::finish_and_clear);
    }
}
