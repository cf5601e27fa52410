//! What the user sees: progress, warnings and the summary. Only process 0 prints.

use std::io::Write;
use std::time::Duration;

use crate::prelude::*;
use crate::{Meter, Report};

/// Work that is done sooner shows no progress.
const SHORT_WORK: Duration = Duration::from_secs(1);

pub(super) struct Console {
    speaks: bool,
    quiet: bool,
    meter: Meter,
}

/// A closed pipe is no reason to fail.
pub(super) fn print(mut to: impl Write, text: &str) {
    let _ = to.write_all(format!("{text}\n").as_bytes());
}

impl Console {
    pub fn new(speaks: bool, quiet: bool) -> Self {
        Self { speaks, quiet, meter: Meter::default().after(SHORT_WORK) }
    }

    pub fn shows_progress(&self) -> bool {
        self.speaks && !self.quiet
    }

    /// What the user asked to see, even with `--quiet`.
    pub fn answer(&self, text: &str) {
        if self.speaks {
            self.end();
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
            self.end();
            print(std::io::stderr(), &format!("hbs: warning: {text}"));
        }
    }
}

impl Progress for Console {
    fn begin(&self, stage: &str, total: usize) {
        self.meter.begin(stage, total);
    }

    fn advance(&self, units: usize) {
        self.meter.advance(units);
    }

    fn note(&self, text: &str) {
        self.say(text);
    }

    fn end(&self) {
        self.meter.end();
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
    let strong = if report.strong { ", strong" } else { "" };
    let balanced = if report.balanced { ", balanced" } else { "" };
    let border = if report.border > 0 { format!(", a border of {}", report.border) } else { String::new() };
    let entries = report.entries.map(|count| format!(", and {:.1} entries per unknown", count as f64 / *size as f64));
    let entries = entries.unwrap_or_default();
    let bytes = show_bytes(8.0 * floats * *size as f64);
    let mut errors = vec![format!("residual {residual:.1e}")];
    errors.extend(report.inverse_error.map(|error| format!("of the inverse {error:.1e}")));
    errors.extend(report.estimated_error.map(|error| format!("estimated {error:.1e}")));
    errors.extend(report.relative_error.map(|error| format!("measured relative error {error:.1e}")));
    errors.extend(report.tolerance.map(|tolerance| {
        let verdict = match (report.converged, report.verified) {
            (Some(true), Some(false)) => "met by that estimate, which is not verified",
            (Some(true), _) => "met",
            _ => "NOT met",
        };
        format!("tolerance {tolerance:e} {verdict}")
    }));
    format!(
        "  matrix    N = {size}, {scalar}{symmetry}{strong}{balanced}{border}, leaf size {leaf_size}, {}\n  storage   largest rank {max_rank}, {floats:.1} floats per unknown, {bytes}\n  \
         products  {products}{entries}\n  error     {}",
        plural(*levels as usize, "level", "levels"),
        errors.join(", ")
    )
}

pub(super) fn describe_solution(report: &Report) -> Option<String> {
    report
        .solution_error
        .map(|error| format!("  solution  relative error about {error:.1e}, against the true operator"))
}

/// What a solve with an operator has chosen, and how it has fared.
pub(super) fn describe_answer(report: &Report) -> String {
    let lines = describe_route(report).into_iter().chain(describe_solution(report));
    lines.collect::<Vec<_>>().join("\n")
}

fn describe_route(report: &Report) -> Option<String> {
    let entries = report
        .entries
        .map_or(String::new(), |count| format!(", and {:.0} entries per unknown", count as f64 / report.size as f64));
    let advice = report.advice.as_ref().filter(|_| report.converged == Some(true));
    let advice = advice.map_or(String::new(), |advice| format!("\n  advice    {advice}"));
    report.route.as_ref().map(|route| format!("  route     {route}\n  products  {}{entries}{advice}", report.products))
}

/// The determinant, the errors and the condition number, if the report has them.
pub(super) fn describe_factorization(report: &Report) -> String {
    let number = |[re, im]: [f64; 2]| if im == 0.0 { format!("{re}") } else { format!("{re}{im:+}i") };
    let mut lines = Vec::new();
    lines.extend(describe_route(report).or(report.method.as_ref().map(|method| format!("  method    {method}"))));
    lines.extend(report.added_diagonal.then(|| "  diagonal  added".to_owned()));
    lines.extend(report.shift.filter(|shift| *shift != [0.0; 2]).map(|shift| format!("  shift     {}", number(shift))));
    let within = report.log_det_error.map_or(String::new(), |error| format!(", within about {error:.1e}"));
    let determinant = report.log_abs_det.zip(report.det_sign);
    lines
        .extend(determinant.map(|(log, sign)| format!("  det       sign {}, log |det| = {log}{within}", number(sign))));
    lines.extend(describe_solution(report));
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
    let peak = show_bytes(report.peak_memory_bytes as f64);
    format!("  seconds   total {total:.2}{phases}\n  ran on    {processes} x {threads}, at most {peak} each")
}
