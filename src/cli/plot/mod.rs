//! The command `plot`.

mod blocks;
mod canvas;
mod panels;

use hbs_files::{Output, read_text};

use super::args::Plot;
use super::run::Run;
use crate::prelude::*;
use crate::storage::{Header, Keep};
use crate::{AnyMatrix, Report};
use canvas::{plain, render};

pub(super) fn plot(run: Run, flags: &Plot) -> Result<u8> {
    let comm = &run.comm;
    let is_svg = flags.output.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg"));
    require!(is_svg, "the output {} must end in .svg.", flags.output.display());
    let output = Output::new(comm, &flags.output)?;
    let is_report =
        |path: &std::path::Path| path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"));
    let picture = match &flags.inputs[..] {
        [path] if comm.on_first(|| Header::recognises(path)) || !is_report(path) => {
            let header = run.read(|| Header::open(path))?;
            let nodes = either!(AnyMatrix::from_header(comm, &header, Keep::Shapes)?, matrix => blocks::top_nodes(matrix.hbs("drawing the blocks")?));
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            render(blocks::SIZE, |area| blocks::draw(area, &plain(&name), &header, &nodes))
        }
        paths => {
            let reports = run.read(|| paths.iter().map(|path| read_report(path)).collect::<Result<Vec<_>>>())?;
            render(panels::SIZE, |area| panels::draw(area, &reports))
        }
    };
    output.write(comm, picture?.as_bytes())?;
    output.commit(comm)?;
    run.console.say(&format!("Wrote {}", flags.output.display()));
    Ok(0)
}

fn read_report(path: &std::path::Path) -> Result<Report> {
    let name = path.display();
    if Header::recognises(path) {
        return Report::load(path);
    }
    let report: Report = serde_json::from_str(&read_text(path)?)
        .map_err(|fault| bad_input!("{name} is not a report of hbs: {fault}."))?;
    let is_whole = report.size > 0 && report.seconds.contains_key("compress");
    require!(is_whole, "{name} is not a report of `hbs compress`: it lacks size or seconds.compress.");
    Ok(report)
}
