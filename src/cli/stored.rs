//! The commands that work with a stored matrix: `truncate`, `extract` and `info`.

use hbs_files::{Output, ResultFile};

use super::args::{Extract, Info, Truncate};
use super::console::{describe, describe_factorization, describe_run};
use super::run::{NOT_CONVERGED, Run};
use crate::prelude::*;
use crate::source::Added;
use crate::storage::{Header, Keep, SketchFile};
use crate::{AnyFactorization, AnyMatrix, Operator, Probes, Report, Trace};

/// The report of the matrix, without what belongs to the run that made it.
pub(super) fn inherited(report: Report) -> Report {
    Report { messages: 0, bytes_sent: 0, collectives: 0, ..report }
}

pub(super) fn conclude(mut run: Run, report: Report, result: ResultFile, details: &str) -> Result<u8> {
    let (report, summary) =
        (run.close(inherited(report)), format!("Wrote {}{details}", result.output.path().display()));
    run.finish(&report, Some(result.output), &summary).map(|()| 0)
}

pub(super) fn truncate(run: Run, flags: &Truncate) -> Result<u8> {
    crate::options::check_tolerance(flags.tol)?;
    let header = run.stored_matrix(&flags.matrix)?;
    let output = Output::new(&run.comm, &flags.output)?;
    either!(run.load(&header)?, matrix => {
        let mut truncated = run.clock.time("compress", || matrix.truncate(flags.tol))?;
        *truncated.report_mut() = inherited(truncated.report().clone());
        run.store(&truncated, output)
    })
}

pub(super) fn extract(run: Run, flags: &Extract) -> Result<u8> {
    require!(flags.inverse || flags.added == Added::default(), "--shift and --add-diagonal go with --inverse here.");
    flags.tol.map_or(Ok(()), crate::options::check_tolerance)?;
    let header =
        if flags.inverse { run.read(|| Header::open(&flags.matrix))? } else { run.stored_matrix(&flags.matrix)? };
    let result = ResultFile::new(&run.comm, &flags.output)?;
    if let Some(times) = &flags.times {
        let (b, factorization) = (run.load(&run.stored_matrix(times)?)?, flags.added.factorization(&run, &header)?);
        let probes = Probes { count: flags.probes.unwrap_or(Probes::default().count), ..Probes::default() };
        let Trace { value, standard_error, warnings } =
            run.clock.time("solve", || factorization.trace_solve(&b, &probes))?;
        match factorization.is_complex() || b.is_complex() {
            true => write_list(&run, &result, &[value])?,
            false => write_list(&run, &result, &[value.re])?,
        }
        run.warn(&warnings);
        let report = Report { standard_error: Some(standard_error), ..either!(&factorization, f => f.report()) };
        let details =
            (standard_error > 0.0).then(|| format!("\n  estimate  with a standard error of {standard_error:.1e}"));
        return conclude(run, report, result, &details.unwrap_or_default());
    }
    let indices = flags.rows.iter().chain(&flags.cols).map(|path| run.indices(path)).collect::<Result<Vec<_>>>()?;
    let (matrix, report) = if flags.inverse {
        let factorization = flags.added.factorization(&run, &header)?;
        let inverse = run.clock.time("compress", || factorization.to_matrix(flags.tol))?;
        let report = either!(&inverse, inverse => inverse.report().clone());
        run.warn(&report.warnings);
        (inverse, report)
    } else {
        (run.load(&header)?, header.report)
    };
    either!(matrix, matrix => match &indices[..] {
        [rows, cols] => {
            let block = run.clock.time("apply", || matrix.entries(rows, cols))?;
            run.clock.time("write", || result.write(&Layout::even(&run.comm, rows.len()), block.as_ref(), false))?;
        }
        _ if flags.trace => write_list(&run, &result, &[run.clock.time("apply", || matrix.trace())?])?,
        _ => {
            let diagonal = run.clock.time("apply", || matrix.diagonal())?;
            run.clock.time("write", || result.write(matrix.layout(), MatRef::from_column_major_slice(&diagonal, diagonal.len(), 1), true))?;
        }
    });
    let status = if flags.inverse && report.converged == Some(false) { NOT_CONVERGED } else { 0 };
    conclude(run, report, result, "").map(|_| status)
}

/// Writes numbers that every process has. Collective.
pub(super) fn write_list<T: Scalar>(run: &Run, result: &ResultFile, values: &[T]) -> Result<()> {
    let layout = Layout::even(&run.comm, values.len());
    run.clock.time("write", || {
        result.write(&layout, MatRef::from_column_major_slice(&values[layout.range()], layout.rows(), 1), true)
    })
}

pub(super) fn info(mut run: Run, flags: &Info) -> Result<u8> {
    let (path, comm) = (&flags.file, &run.comm);
    let (report, text) = if comm.on_first(|| !Header::recognises(path) && SketchFile::open_whole(path).is_ok()) {
        let file = run.read(|| SketchFile::open_whole(path))?;
        run.read(|| file.verify(Layout::even(comm, file.size).range()))?;
        let report = file.report();
        let Report { size, scalar, columns, products, .. } = &report;
        let seed = file.origin.map_or(String::new(), |origin| format!(", seed {}", origin.seed));
        let figures = format!("N = {size}, {scalar}, {columns} columns, {products} products{seed}");
        let words = format!("{} is a sketch\n  sketch    {figures}", path.display());
        let text = if flags.json { report.to_json() } else { words };
        (report, text)
    } else {
        let header = run.read(|| Header::open(path))?;
        let (kind, more) = match (header.own_kind(), header.shift()) {
            (Some(kind), _) => (
                AnyMatrix::from_header(comm, &header, Keep::Shapes).map(|_| format!("{kind} factorization"))?,
                String::new(),
            ),
            (_, Some(_)) => (
                AnyFactorization::from_header(comm, &header, Keep::Shapes).map(|_| "factorization".into())?,
                describe_factorization(&header.report) + "\n",
            ),
            _ => (
                AnyMatrix::from_header(comm, &header, Keep::Shapes).map(|_| "compressed matrix".into())?,
                String::new(),
            ),
        };
        let (matrix, made) = (describe(&header.report), describe_run(&header.report));
        let words = format!("{} is a {kind}, and its checksums hold\n{matrix}\n{more}{made}", path.display());
        let text = if flags.json { header.report_json().into() } else { words };
        (header.report, text)
    };
    run.console.answer(&text);
    run.finish(&report, None, "").map(|()| 0)
}
