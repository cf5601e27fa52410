//! The files that a command names, and the one check that none of them is lost.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use hbs_files::split_location;

use super::args::Command;
use super::config::Config;
use crate::options::{BALANCE_BY, GUESS, KEEP_SKETCH, NULLSPACE, POINTS};
use crate::prelude::*;
use crate::storage::Header;

#[derive(Default)]
pub(super) struct Files {
    inputs: Vec<PathBuf>,
    /// Stored matrices, which may read the sketch that they name.
    stored: Vec<PathBuf>,
    /// The one input that the first output may replace.
    guess: Option<PathBuf>,
    outputs: Vec<PathBuf>,
}

fn list<const N: usize>(paths: [Option<&PathBuf>; N]) -> Vec<PathBuf> {
    paths.into_iter().flatten().cloned().collect()
}

fn is_same_file(a: &Path, b: &Path) -> bool {
    let place = |path: &Path| {
        let path = std::path::absolute(path).ok()?;
        Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
    };
    match (a.metadata(), b.metadata()) {
        (Ok(a), Ok(b)) => (a.dev(), a.ino()) == (b.dev(), b.ino()),
        _ => place(a).is_some_and(|a| place(b) == Some(a)),
    }
}

/// Whether writing one changes the other. Two datasets of a file are apart, unless one name is a group of the other.
fn overlap(a: &Path, b: &Path) -> bool {
    let [(a, in_a), (b, in_b)] = [a, b].map(split_location);
    let [in_a, in_b] = [in_a, in_b].map(|name| Path::new("/").join(name.unwrap_or_default()));
    is_same_file(&a, &b) && (in_a.starts_with(&in_b) || in_b.starts_with(&in_a))
}

impl Files {
    /// Those of the command line, but for what goes into a config.
    pub fn of(command: &Command) -> Self {
        let (stored, inputs, outputs) = match command {
            Command::Compress(_) | Command::Skeletonize(_) | Command::Sketch(_) => Default::default(),
            Command::Apply(f) => {
                let (stored, vectors) = f.inputs.split_at(f.inputs.len() - 1);
                let inputs = list([vectors.first(), f.targets.as_ref(), f.added.add_diagonal.as_ref()]);
                (stored.to_vec(), inputs, vec![f.outcome.output.clone()])
            }
            Command::Factor(f) => {
                (list([f.stored.as_ref()]), list([f.added.add_diagonal.as_ref()]), list([f.output.as_ref()]))
            }
            Command::Solve(f) => {
                let nullspace = f.options.0.get(NULLSPACE);
                let inputs = list([Some(f.vectors()), f.added.add_diagonal.as_ref(), nullspace.as_ref()]);
                (list([f.stored()]), inputs, vec![f.outcome.output.clone()])
            }
            Command::Truncate(f) => (vec![f.matrix.clone()], vec![], vec![f.output.clone()]),
            Command::Extract(f) => (
                list([Some(&f.matrix), f.times.as_ref()]),
                list([f.rows.as_ref(), f.cols.as_ref(), f.added.add_diagonal.as_ref()]),
                vec![f.output.clone()],
            ),
            Command::Sample(f) => {
                (vec![f.matrix.clone()], list([f.added.add_diagonal.as_ref()]), vec![f.output.clone()])
            }
            Command::Eigen(f) => (vec![f.matrix.clone()], vec![], list([f.output.as_ref(), f.vectors.as_ref()])),
            Command::Info(f) => (vec![f.file.clone()], vec![], vec![]),
            Command::Plot(f) => (vec![], f.inputs.clone(), vec![f.output.clone()]),
        };
        let guess = if let Command::Solve(flags) = command { flags.options.0.get(GUESS) } else { None };
        Self { inputs, stored, guess, outputs }
    }

    /// Adds the config itself, and what its operator reads.
    pub fn reading(mut self, config: Option<&Config>) -> Self {
        if let Some(config) = config {
            self.inputs.extend([POINTS, BALANCE_BY].into_iter().filter_map(|name| config.settings.get(name)));
            self.inputs.extend(config.file.iter().cloned().chain(config.spec().files()));
        }
        self
    }

    /// Adds a config's output, and if it `compresses` the sketch that it keeps.
    pub fn writing(mut self, config: &Config, compresses: bool) -> Self {
        let kept = config.settings.get(KEEP_SKETCH).filter(|_| compresses);
        self.outputs.extend(config.output.clone().into_iter().chain(kept));
        self
    }

    /// Refuses outputs that would overwrite each other or an input. Collective.
    pub fn check(&self, comm: &Comm, report: Option<&PathBuf>) -> Result<()> {
        comm.on_first(|| {
            let sketch = |path: &PathBuf| Some(Header::open(path).ok()?.recorded.sketch?.path.into());
            let sketches: Vec<PathBuf> = self.stored.iter().filter_map(sketch).collect();
            let outputs: Vec<&PathBuf> = self.outputs.iter().chain(report).collect();
            for (number, output) in outputs.iter().enumerate() {
                // A solution may replace its guess, but not the file around one.
                let is_guess = |guess: &Path| number == 0 && split_location(guess).1 == split_location(output).1;
                let guess = self.guess.iter().filter(|guess| !is_guess(guess));
                let mut inputs = self.inputs.iter().chain(&self.stored).chain(&sketches).chain(guess);
                let (name, is_input) = (output.display(), inputs.any(|input| overlap(input, output)));
                require!(!is_input, "the output {name} would overwrite an input; choose another name.");
                let is_taken = outputs[..number].iter().any(|other| overlap(other, output));
                require!(!is_taken, "{name} is named for two outputs; choose another name for one.");
            }
            Ok(())
        })
    }
}
