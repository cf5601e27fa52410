//! The TOML configuration, and the flags laid over it.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Deserializer};

use super::args::{Common, Compress, Sampling, Source};
use crate::error::{bad_input, require};
use crate::io::formats::read_text;
use crate::source::{Problem, Spec, rebase, written_scalar};
use crate::{Options, Result, c64};

/// All settings of `compress` and `sketch`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Config {
    pub operator: Option<Spec>,
    pub tol: Option<f64>,
    pub rank: Option<usize>,
    pub products: Option<usize>,
    pub output: Option<PathBuf>,
    pub leaf_size: Option<usize>,
    pub columns: Option<usize>,
    pub max_columns: Option<usize>,
    pub seed: Option<u64>,
    pub batch: Option<usize>,
    pub hermitian: bool,
    pub symmetric: bool,
    pub strong: bool,
    pub entries: bool,
    add_diagonal: Option<PathBuf>,
    pub points: Option<PathBuf>,
    #[serde(deserialize_with = "column_list")]
    pub point_columns: Vec<String>,
    pub check: bool,
    pub keep_sketch: Option<PathBuf>,
    pub resume: bool,
    pub dry_run: bool,
    pub threads: Option<usize>,
    pub quiet: bool,
    pub report: Option<PathBuf>,
    // The source may also stand outside the table `operator`, under the names of its flags.
    problem: Option<Problem>,
    size: Option<usize>,
    wavenumber: Option<f64>,
    matrix: Option<PathBuf>,
    schur: Option<PathBuf>,
    sketch: Option<PathBuf>,
    plugin: Option<PathBuf>,
    plugin_args: Option<String>,
    #[serde(deserialize_with = "written_scalar")]
    shift: Option<c64>,
}

fn split_columns(text: &str) -> Vec<String> {
    text.split(',').map(Into::into).collect()
}

fn column_list<'de, D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected columns such as \"x,y,z\", [\"x\", \"y\"] or [1, 2, 3]")]
    enum Written {
        Text(String),
        Names(Vec<String>),
        Numbers(Vec<usize>),
    }
    Ok(match Written::deserialize(deserializer)? {
        Written::Text(text) => split_columns(&text),
        Written::Names(names) => names,
        Written::Numbers(numbers) => numbers.iter().map(usize::to_string).collect(),
    })
}

impl Spec {
    /// A new kind of source replaces the operator; a size, say, only changes it.
    fn overlay(&mut self, source: Source) {
        if source.problem.is_some() || source.matrix.is_some() || source.sketch.is_some() || source.plugin.is_some() {
            let size = self.size.filter(|_| source.problem.is_some());
            *self = Self {
                problem: source.problem,
                matrix: source.matrix,
                sketch: source.sketch,
                plugin: source.plugin,
                size,
                ..Self::default()
            };
        }
        self.size = source.size.or(self.size);
        self.wavenumber = source.wavenumber.or(self.wavenumber);
        self.schur = source.schur.or(self.schur.take());
        self.plugin_args = source.plugin_args.or(self.plugin_args.take());
    }
}

impl Config {
    fn read(path: &Path) -> Result<Self> {
        let text = read_text(path)?;
        let mut config: Self = toml::from_str(&text).map_err(|fault| {
            let before = fault.span().and_then(|span| text.get(..span.start)).unwrap_or("");
            let (number, cause) = (before.matches('\n').count(), fault.message().trim().replace('\n', "; "));
            let line: String = text.lines().nth(number).unwrap_or("").trim().chars().take(60).collect();
            let hint = if cause.contains("recursion") { " (operators are nested too deep)" } else { "" };
            bad_input!("{}, line {} ({line}): {cause}{hint}.", path.display(), number + 1)
        })?;
        require!(config.tol.is_none() || config.rank.is_none(), "{} has both tol and rank; keep one.", path.display());
        let Self { problem, size, wavenumber, .. } = config;
        let (matrix, schur, sketch, plugin) =
            (config.matrix.take(), config.schur.take(), config.sketch.take(), config.plugin.take());
        let named = problem.is_some() || matrix.is_some() || sketch.is_some() || plugin.is_some();
        require!(
            !named || config.operator.is_none(),
            "{} names a source both inside and outside [operator]; keep one.",
            path.display()
        );
        let operator = config.operator.get_or_insert_default();
        operator.overlay(Source {
            problem,
            size,
            wavenumber,
            matrix,
            schur,
            sketch,
            plugin,
            plugin_args: config.plugin_args.take(),
        });
        operator.shift = config.shift.or(operator.shift);
        operator.add_diagonal = config.add_diagonal.take().or(operator.add_diagonal.take());
        let folder = path.parent().unwrap_or(Path::new(""));
        operator.rebase(folder);
        rebase(folder, [&mut config.output, &mut config.points, &mut config.keep_sketch, &mut config.report]);
        Ok(config)
    }

    /// A config, if there is one, with the source laid over its operator.
    pub fn with_source(path: Option<&Path>, source: Source) -> Result<Self> {
        let mut config = path.map_or_else(|| Ok(Self::default()), Self::read)?;
        let operator = config.operator.get_or_insert_default();
        operator.overlay(source);
        operator.check(0).map(|()| config)
    }

    pub fn for_sketch(flags: Sampling, common: Common) -> Result<Self> {
        let config = Self::with_source(flags.config.as_deref(), flags.source)?;
        let batch = flags.batch.or(config.batch);
        require!(batch != Some(0), "the batch must be at least 1.");
        Ok(Self {
            output: flags.output.or(config.output),
            columns: flags.columns.or(config.columns),
            seed: flags.seed.or(config.seed),
            batch,
            hermitian: flags.hermitian || config.hermitian,
            symmetric: flags.symmetric || config.symmetric,
            resume: flags.resume || config.resume,
            threads: common.threads.or(config.threads),
            quiet: common.quiet || config.quiet,
            report: common.report.or(config.report),
            ..config
        })
    }

    pub fn for_compress(flags: Compress, common: Common) -> Result<Self> {
        let mut config = Self::for_sketch(flags.sampling, common)?;
        let operator = config.operator.get_or_insert_default();
        operator.shift = flags.added.shift.or(operator.shift);
        operator.add_diagonal = flags.added.add_diagonal.or(operator.add_diagonal.take());
        let (tol, rank) = if flags.tol.is_some() || flags.rank.is_some() {
            (flags.tol, flags.rank)
        } else {
            (config.tol, config.rank)
        };
        Ok(Self {
            tol,
            rank,
            products: flags.products.or(config.products),
            leaf_size: flags.leaf_size.or(config.leaf_size),
            max_columns: flags.max_columns.or(config.max_columns),
            points: flags.points.or(config.points),
            point_columns: flags.point_columns.as_deref().map_or(config.point_columns, split_columns),
            strong: flags.strong || config.strong,
            entries: flags.entries || config.entries,
            check: flags.check || config.check,
            keep_sketch: flags.keep_sketch.or(config.keep_sketch),
            dry_run: flags.dry_run || config.dry_run,
            ..config
        })
    }

    pub fn spec(&self) -> &Spec {
        self.operator.as_ref().expect("checked when the flags were laid over")
    }

    pub fn common(&self) -> Common {
        Common { threads: self.threads, quiet: self.quiet, report: self.report.clone() }
    }

    pub fn output(&self) -> Result<&Path> {
        self.output.as_deref().ok_or_else(|| bad_input!("no output is given. Add --output FILE.h5."))
    }

    /// The library's options, without the points.
    pub fn options(&self) -> Result<Options> {
        let mut options = Options::choose(self.tol, self.rank, self.products).ok_or_else(|| {
            bad_input!("give the accuracy with --tol E, a rank with --rank R, or a budget with --products P.")
        })?;
        require!(
            self.point_columns.is_empty() || self.points.is_some(),
            "--point-columns chooses among the columns of --points, which is not given."
        );
        options.leaf_size = self.leaf_size;
        options.columns = self.columns;
        options.max_columns = self.max_columns;
        options.seed = self.seed.unwrap_or(0);
        options.hermitian = self.hermitian;
        options.symmetric = self.symmetric;
        options.strong = self.strong;
        options.entries = self.entries;
        options.keep_sketch = self.keep_sketch.clone();
        options.resume = self.resume;
        options.batch = self.batch;
        options.check().map(|()| options)
    }
}
