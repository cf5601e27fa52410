//! The TOML configuration, and the flags laid over it.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Deserializer, de};

use super::args::{Common, Compress, Problem, Sampling, Source, parse_scalar};
use crate::error::{bad_input, require};
use crate::{Options, Result, c64};

/// The deepest nesting of operators.
const MAX_DEPTH: usize = 32;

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
    pub points: Option<PathBuf>,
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
}

/// An operator as the user wrote it.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Spec {
    pub problem: Option<Problem>,
    pub size: Option<usize>,
    pub wavenumber: Option<f64>,
    pub matrix: Option<PathBuf>,
    pub schur: Option<PathBuf>,
    pub sketch: Option<PathBuf>,
    pub plugin: Option<PathBuf>,
    pub plugin_args: Option<String>,
    pub sum: Option<Vec<Spec>>,
    pub product: Option<Vec<Spec>>,
    pub inverse: Option<Box<Spec>>,
    pub adjoint: bool,
    #[serde(deserialize_with = "scalar")]
    pub scale: Option<c64>,
    #[serde(deserialize_with = "scalar")]
    pub shift: Option<c64>,
}

fn scalar<'de, D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Option<c64>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a number such as 0.5, \"0.5+2i\" or [0.5, 2]")]
    enum Written {
        Real(f64),
        Text(String),
        Parts([f64; 2]),
    }
    let text = match Written::deserialize(deserializer)? {
        Written::Real(value) => format!("{value:e}"),
        Written::Parts([re, im]) => format!("{re:e}{im:+e}i"),
        Written::Text(text) => text,
    };
    parse_scalar(&text).map(Some).map_err(de::Error::custom)
}

impl Spec {
    fn parts(&self) -> impl Iterator<Item = &Spec> {
        self.sum.iter().chain(&self.product).flatten().chain(self.inverse.as_deref())
    }

    /// Whether any operator within has the property.
    pub fn any(&self, property: &dyn Fn(&Spec) -> bool) -> bool {
        property(self) || self.parts().any(|part| part.any(property))
    }

    pub fn is_modified(&self) -> bool {
        self.adjoint || self.scale.is_some() || self.shift.is_some()
    }

    fn rebase(&mut self, folder: &Path) {
        rebase(folder, [&mut self.matrix, &mut self.schur, &mut self.sketch, &mut self.plugin]);
        self.sum
            .iter_mut()
            .chain(&mut self.product)
            .flatten()
            .chain(self.inverse.as_deref_mut())
            .for_each(|part| part.rebase(folder));
    }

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

    fn check(&self, depth: usize) -> Result<()> {
        require!(depth <= MAX_DEPTH, "operators are nested more than {MAX_DEPTH} deep.");
        let kinds = [
            ("problem", self.problem.is_some()),
            ("matrix", self.matrix.is_some()),
            ("sketch", self.sketch.is_some()),
            ("plugin", self.plugin.is_some()),
            ("sum", self.sum.is_some()),
            ("product", self.product.is_some()),
            ("inverse", self.inverse.is_some()),
        ];
        let kinds: Vec<&str> = kinds.into_iter().filter_map(|(name, given)| given.then_some(name)).collect();
        require!(
            !kinds.is_empty() || depth > 0,
            "no operator is given. Use --problem, --matrix, --sketch or --plugin, or a config with a table [operator]."
        );
        require!(
            !kinds.is_empty(),
            "an operator needs one of problem, matrix, sketch, plugin, sum, product and inverse."
        );
        require!(kinds.len() == 1, "an operator has both {} and {}; it must be one of them.", kinds[0], kinds[1]);
        require!(self.problem.is_none() || self.size.is_some(), "a built-in problem needs its size: --size N.");
        require!(
            self.problem.is_some() || self.size.is_none(),
            "size belongs to a built-in problem, not to {}.",
            kinds[0]
        );
        require!(
            self.problem == Some(Problem::Helmholtz) || self.wavenumber.is_none(),
            "wavenumber belongs to the problem helmholtz."
        );
        require!(self.matrix.is_some() || self.schur.is_none(), "schur belongs to a matrix, not to {}.", kinds[0]);
        require!(
            self.plugin.is_some() || self.plugin_args.is_none(),
            "plugin-args belongs to a plugin, not to {}.",
            kinds[0]
        );
        require!(
            self.sketch.is_none() || !self.is_modified(),
            "a sketch cannot carry adjoint, scale or shift. Compress it, and put them on the stored matrix."
        );
        require!(
            !["sum", "product"].contains(&kinds[0]) || self.parts().next().is_some(),
            "a {} needs at least one operator.",
            kinds[0]
        );
        self.parts().try_for_each(|part| part.check(depth + 1))
    }
}

fn rebase<const N: usize>(folder: &Path, paths: [&mut Option<PathBuf>; N]) {
    paths.into_iter().flatten().for_each(|path| *path = folder.join(&*path));
}

impl Config {
    fn read(path: &Path) -> Result<Self> {
        let text = crate::io::read_text(path)?;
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
        let folder = path.parent().unwrap_or(Path::new(""));
        operator.rebase(folder);
        rebase(folder, [&mut config.output, &mut config.points, &mut config.keep_sketch, &mut config.report]);
        Ok(config)
    }

    pub fn for_sketch(flags: Sampling, common: Common) -> Result<Self> {
        let mut config = flags.config.as_deref().map_or_else(|| Ok(Self::default()), Self::read)?;
        let operator = config.operator.get_or_insert_default();
        operator.overlay(flags.source);
        operator.check(0)?;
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
        let config = Self::for_sketch(flags.sampling, common)?;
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
        options.leaf_size = self.leaf_size;
        options.columns = self.columns;
        options.max_columns = self.max_columns;
        options.seed = self.seed.unwrap_or(0);
        options.hermitian = self.hermitian;
        options.symmetric = self.symmetric;
        options.check().map(|()| options)
    }
}
