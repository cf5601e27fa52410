//! What the user sees: progress, warnings and the summary. Only process 0 prints.

use std::io::{IsTerminal, Write};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use crate::comm::show_bytes;
use crate::{Progress, Report};

/// Work that is done sooner shows no progress.
const PATIENCE: Duration = Duration::from_secs(1);
/// The least time between two lines in a log.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct Console {
    speaks: bool,
    quiet: bool,
    terminal: bool,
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

/// A closed pipe is no reason to fail.
pub(super) fn print(mut to: impl Write, text: &str) {
    let _ = to.write_all(format!("{text}\n").as_bytes());
}

impl Console {
    pub fn new(speaks: bool, quiet: bool) -> Self {
        let stage = Stage { name: String::new(), done: 0, total: 0, due: Instant::now() + PATIENCE, bar: None };
        Self { speaks, quiet, terminal: std::io::stderr().is_terminal(), stage: Mutex::new(stage) }
    }

    pub fn shows_progress(&self) -> bool {
        self.speaks && !self.quiet
    }

    /// Removes the bar.
    pub fn clear(&self) {
        self.stage
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .bar
            .take()
            .iter()
            .for_each(ProgressBar::finish_and_clear);
    }

    /// What the user asked to see, even with `--quiet`.
    pub fn answer(&self, text: &str) {
        if self.speaks {
            self.clear();
            print(std::io::stdout(), text);
        }
    }

    pub fn say(&self, text: &str) {
        if !self.quiet {
            self.answer(text);
        }
    }

    pub fn warn(&self, text: &str) {
        if self.speaks {
            self.clear();
            print(std::io::stderr(), &format!("hbs: warning: {text}"));
        }
    }
}

impl Progress for Console {
    fn begin(&self, name: &str, total: usize) {
        self.clear();
        let mut stage = self.stage.lock().unwrap_or_else(PoisonError::into_inner);
        (stage.name, stage.done, stage.total) = (name.into(), 0, total);
    }

    fn advance(&self, units: usize) {
        let mut stage = self.stage.lock().unwrap_or_else(PoisonError::into_inner);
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
            stage
                .bar
                .get_or_insert_with(|| ProgressBar::new(100).with_style(style).with_message(name))
                .set_position(percent as u64);
        } else {
            print(std::io::stderr(), &format!("hbs: {name} {percent}%"));
            stage.due = Instant::now() + LOG_INTERVAL;
        }
    }
}

fn plural(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// The matrix and its accuracy, in a few lines.
pub(super) fn describe(report: &Report) -> String {
    let Report { size, scalar, max_rank, floats_per_unknown: floats, products, residual, leaf_size, levels, .. } =
        report;
    let symmetry = match (report.hermitian, report.symmetric) {
        (true, _) => ", Hermitian",
        (_, true) => ", symmetric",
        _ => "",
    };
    let bytes = show_bytes(8.0 * floats * *size as f64);
    let mut errors = vec![format!("residual {residual:.1e}")];
    errors.extend(report.estimated_error.map(|error| format!("estimated {error:.1e}")));
    errors.extend(report.relative_error.map(|error| format!("measured relative error {error:.1e}")));
    errors.extend(report.tolerance.map(|tolerance| {
        format!("tolerance {tolerance:e} {}", if report.converged == Some(true) { "met" } else { "NOT met" })
    }));
    format!(
        "  matrix    N = {size}, {scalar}{symmetry}, leaf size {leaf_size}, {}\n  storage   largest rank {max_rank}, {floats:.1} floats per unknown, {bytes}\n  \
         products  {products}\n  error     {}",
        plural(*levels as usize, "level", "levels"),
        errors.join(", ")
    )
}

/// The determinant and the condition number, if the report has them.
pub(super) fn describe_factorization(report: &Report) -> String {
    let number = |[re, im]: [f64; 2]| if im == 0.0 { format!("{re}") } else { format!("{re}{im:+}i") };
    let mut lines = Vec::new();
    lines.extend(report.shift.filter(|shift| *shift != [0.0; 2]).map(|shift| format!("  shift     {}", number(shift))));
    lines.extend(
        report
            .log_abs_det
            .zip(report.det_sign)
            .map(|(log, sign)| format!("  det       sign {}, log |det| = {log}", number(sign))),
    );
    lines.extend(report.condition.map(|condition| format!("  condition about {condition:.1e}")));
    lines.join("\n")
}

/// Where the time and the memory went.
pub(super) fn describe_run(report: &Report) -> String {
    let total = report.seconds.get("total").copied().unwrap_or(0.0);
    let mut phases: Vec<_> =
        report.seconds.iter().filter(|(phase, seconds)| *phase != "total" && **seconds >= 0.005).collect();
    phases.sort_by(|a, b| b.1.total_cmp(a.1));
    let phases: String = phases.iter().map(|(phase, seconds)| format!(", {phase} {seconds:.2}")).collect();
    let (processes, threads) =
        (plural(report.processes, "process", "processes"), plural(report.threads, "thread", "threads"));
    format!(
        "  seconds   total {total:.2}{phases}\n  ran on    {processes} x {threads}, at most {} each",
        show_bytes(report.peak_memory_bytes as f64)
    )
}
