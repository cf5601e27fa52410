//! The commands `sample` and `eigen`.

use std::path::Path;

use hbs_files::ResultFile;

use super::args::{Eigen, Sample};
use super::run::Run;
use super::stored::{conclude, inherited, write_list};
use crate::prelude::*;
use crate::storage::Header;
use crate::{Operator, Report};

pub(super) fn sample(run: Run, flags: &Sample) -> Result<u8> {
    require!(flags.count > 0, "--count is 0; it must be at least 1.");
    let header = run.read(|| Header::open(&flags.matrix))?;
    let result = ResultFile::new(&run.comm, &flags.output)?;
    let root = flags.added.cholesky(&run, &header)?;
    let report = either!(root, root => {
        let root = if flags.inverse { run.clock.time("check", || root.inverse())? } else { root };
        root.check_samples(flags.count)?;
        let mut samples = Block::tall(root.layout().rows(), flags.count);
        run.clock.time("apply", || root.sample(flags.seed, samples.view_mut()))?;
        run.warn(&root.warnings());
        run.clock.time("write", || result.write(root.layout(), samples.view(), false))?;
        root.report()
    });
    conclude(run, report, result, "")
}

pub(super) fn eigen(mut run: Run, flags: &Eigen) -> Result<u8> {
    require!(flags.count != Some(0), "--count is 0; it must be at least 1.");
    let header = run.stored_matrix(&flags.matrix)?;
    let paths: Vec<&Path> = flags.output.iter().chain(&flags.vectors).map(|path| path.as_path()).collect();
    let mut files = paths.iter().map(|path| ResultFile::new(&run.comm, path)).collect::<Result<Vec<_>>>()?;
    let mut summary: Vec<String> = paths.iter().map(|path| format!("Wrote {}", path.display())).collect();
    let report = either!(run.load(&header)?, matrix => {
        let count_below = flags.below.map(|value| run.clock.time("factor", || matrix.count_below(value))).transpose()?;
        if let Some((near, count)) = flags.near.zip(flags.count) {
            let pairs = run.clock.time("solve", || matrix.eigenpairs(near, count))?;
            write_list(&run, &files[0], &pairs.values)?;
            // The vectors may go into the same file.
            (files.len() > 1 && files[1].adds()).then(|| files.remove(0).output.commit(&run.comm)).transpose()?;
            let write = |file: &ResultFile| run.clock.time("write", || file.write(matrix.layout(), pairs.vectors.as_ref(), false));
            files.last().filter(|_| flags.vectors.is_some()).map(write).transpose()?;
            summary.push(format!("  values    {count}, from {:e} to {:e}", pairs.values[0], pairs.values[count - 1]));
        }
        Report { count_below, ..matrix.report().clone() }
    });
    let report = run.close(inherited(report));
    files.into_iter().try_for_each(|file| file.output.commit(&run.comm))?;
    report.count_below.inspect(|count| run.console.answer(&count.to_string()));
    run.finish(&report, None, &summary.join("\n")).map(|()| 0)
}
