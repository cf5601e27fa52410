//! The TOML configuration, and the flags laid over it.

use std::path::{Path, PathBuf};

use hbs_files::{Choice, read_text};
use serde::Deserializer;
use toml::de::{DeTable, ValueDeserializer};

use super::args::{Common, Compress, Given, Sampling, Source};
use super::flags::{OfCompress, Table, keyed};
use crate::options::{
    BALANCE, BALANCE_BY, BORDER, HERMITIAN, PER_POINT, POINTS, RANK, SYMMETRIC, Settings, TOL, Value,
};
use crate::prelude::*;
use crate::source::{Added, Context, Lengths, Problem, Spec, rebase, written_scalar};
use crate::{Options, PointsAt};

/// All settings of `compress`, `skeletonize` and `sketch`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Config {
    pub operator: Option<Spec>,
    /// The library's options.
    #[serde(skip)]
    pub settings: Settings,
    /// The file that it was read from.
    #[serde(skip)]
    pub file: Option<PathBuf>,
    pub output: Option<PathBuf>,
    add_diagonal: Option<PathBuf>,
    #[serde(deserialize_with = "column_list")]
    pub point_columns: Vec<String>,
    points_at: Option<PointsAt>,
    pub dry_run: bool,
    pub threads: Option<usize>,
    pub quiet: bool,
    pub report: Option<PathBuf>,
    // The source may also stand outside the table `operator`, under the names of its flags.
    problem: Option<Problem>,
    size: Option<usize>,
    kernel: Option<String>,
    length: Option<Lengths>,
    nu: Option<f64>,
    degree: Option<usize>,
    #[serde(deserialize_with = "written_scalar")]
    scale: Option<c64>,
    product_tol: Option<f64>,
    weights: Option<PathBuf>,
    wavenumber: Option<f64>,
    matrix: Option<PathBuf>,
    schur: Option<PathBuf>,
    sketch: Option<PathBuf>,
    plugin: Option<PathBuf>,
    plugin_args: Option<String>,
    #[serde(deserialize_with = "written_scalar")]
    shift: Option<c64>,
}

pub(super) fn split_columns(text: &str) -> Vec<String> {
    text.split(',').map(Into::into).collect()
}

fn column_list<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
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
        if source.problem.is_some()
            || source.kernel.is_some()
            || source.matrix.is_some()
            || source.sketch.is_some()
            || source.plugin.is_some()
        {
            let size = self.size.filter(|_| source.problem.is_some());
            let Source { problem, kernel, matrix, sketch, plugin, .. } = source;
            *self = Self { problem, kernel, matrix, sketch, plugin, size, ..Self::default() };
        }
        self.size = source.size.or(self.size);
        self.wavenumber = source.wavenumber.or(self.wavenumber);
        self.length = source.length.or(self.length.take());
        (self.nu, self.scale) = (source.nu.or(self.nu), source.scale.or(self.scale));
        self.degree = source.degree.or(self.degree);
        self.product_tol = source.product_tol.or(self.product_tol);
        self.weights = source.weights.or(self.weights.take());
        self.schur = source.schur.or(self.schur.take());
        self.plugin_args = source.plugin_args.or(self.plugin_args.take());
    }
}

impl Config {
    fn parse(text: &str) -> Result<Self, toml::de::Error> {
        let (mut table, mut settings) = (DeTable::parse(text)?, Settings::default());
        for option in OfCompress::options() {
            if let Some(value) = table.get_mut().remove(&*option.name.with_hyphens()) {
                settings.set(option.name, keyed(option, ValueDeserializer::from(value))?);
            }
        }
        Ok(Self { settings, ..Self::deserialize(toml::Deserializer::from(table))? })
    }

    fn read(path: &Path) -> Result<Self> {
        let text = read_text(path)?;
        let mut config = Self::parse(&text).map_err(|fault| {
            let before = fault.span().and_then(|span| text.get(..span.start)).unwrap_or("");
            let (number, cause) = (before.matches('\n').count(), fault.message().trim().replace('\n', "; "));
            let line: String = text.lines().nth(number).unwrap_or("").trim().chars().take(60).collect();
            let hint = match cause.contains("recursion") {
                true => " (operators are nested too deep)".into(),
                // Serde lists only the keys that it has read itself.
                false if cause.contains("`dry-run`") => {
                    OfCompress::options().map(|option| format!(", `{}`", option.name.with_hyphens())).collect()
                }
                false => String::new(),
            };
            bad_input!("{}, line {} ({line}): {cause}{hint}.", path.display(), number + 1)
        })?;
        let (name, has_both) = (path.display(), config.settings.has(TOL) && config.settings.has(RANK));
        require!(!has_both, "{name} has both tol and rank; keep one.");
        let Self { problem, size, nu, degree, scale, product_tol, wavenumber, .. } = config;
        let (kernel, length, weights) = (config.kernel.take(), config.length.take(), config.weights.take());
        let (matrix, schur, sketch, plugin) =
            (config.matrix.take(), config.schur.take(), config.sketch.take(), config.plugin.take());
        let named = problem.is_some() || kernel.is_some() || matrix.is_some() || sketch.is_some() || plugin.is_some();
        require!(
            !named || config.operator.is_none(),
            "{name} names a source both inside and outside [operator]; keep one."
        );
        let operator = config.operator.get_or_insert_default();
        let plugin_args = config.plugin_args.take();
        let source = Source {
            problem,
            size,
            kernel,
            length,
            nu,
            degree,
            scale,
            product_tol,
            weights,
            wavenumber,
            matrix,
            schur,
            sketch,
            plugin,
            plugin_args,
        };
        operator.overlay(source);
        operator.shift = config.shift.or(operator.shift);
        operator.add_diagonal = config.add_diagonal.take().or(operator.add_diagonal.take());
        let folder = path.parent().unwrap_or(Path::new(""));
        operator.rebase(folder);
        rebase(folder, [&mut config.output, &mut config.report]);
        config.settings.rebase(folder);
        Ok(Self { file: Some(path.into()), ..config })
    }

    /// A config, if there is one, with the source laid over its operator.
    fn with_source(path: Option<&Path>, source: Source) -> Result<Self> {
        let mut config = path.map_or_else(|| Ok(Self::default()), Self::read)?;
        let operator = config.operator.get_or_insert_default();
        operator.overlay(source);
        operator.check(0).map(|()| config)
    }

    pub fn for_sketch(flags: Sampling, options: &Settings, common: Common) -> Result<Self> {
        let mut config = Self::with_source(flags.config.as_deref(), flags.source)?;
        if options.has(TOL) || options.has(RANK) {
            [TOL, RANK].into_iter().for_each(|name| config.settings.remove(name));
        }
        if options.has(BALANCE) || options.has(BALANCE_BY) {
            [BALANCE, BALANCE_BY].into_iter().for_each(|name| config.settings.remove(name));
        }
        options.iter().for_each(|(name, value)| drop(config.settings.set(name, value.clone())));
        (config.output, config.report) = (flags.output.or(config.output), common.report.or(config.report));
        Ok(Self { threads: common.threads.or(config.threads), quiet: common.quiet || config.quiet, ..config })
    }

    pub fn for_compress(flags: Compress, common: Common) -> Result<Self> {
        let mut config = Self::for_sketch(flags.sampling, &flags.options.0, common)?;
        flags.added.lay_over(config.operator.get_or_insert_default());
        config.point_columns = flags.point_columns.as_deref().map_or(config.point_columns, split_columns);
        Ok(Self { points_at: flags.points_at.or(config.points_at), dry_run: flags.dry_run || config.dry_run, ..config })
    }

    /// That of `solve` or `factor` for an operator. Nothing if their first input is a stored matrix.
    pub fn for_answer(
        first: Option<&PathBuf>,
        (given, added, asked): (&Given, &Added, &Settings),
        common: &Common,
    ) -> Result<Option<Self>> {
        if let Some(stored) = first.filter(|path| !path.extension().is_some_and(|own| own.eq_ignore_ascii_case("toml")))
        {
            let fault = |(name, _)| {
                bad_input!(
                    "{name} goes with an operator in the place of {}, which was made with its own.",
                    stored.display()
                )
            };
            return asked.iter().next().map_or(Ok(None), |own| Err(fault(own)));
        }
        require!(first.is_none() || given.operator.is_none(), "two configs are given; keep one.");
        let fault = || bad_input!("give a stored matrix, a config, or an operator such as --kernel or --matrix.");
        let mut config = Self::of_given(given, first)?.ok_or_else(fault)?;
        asked.has(TOL).then(|| config.settings.remove(RANK));
        asked.iter().for_each(|(name, value)| drop(config.settings.set(name, value.clone())));
        added.lay_over(config.operator.get_or_insert_default());
        config.report = common.report.clone().or(config.report);
        Ok(Some(Self { threads: common.threads.or(config.threads), quiet: common.quiet || config.quiet, ..config }))
    }

    /// That of the operator, if one is given. Its file may be this one instead of that of the flags.
    pub fn of_given(flags: &Given, file: Option<&PathBuf>) -> Result<Option<Self>> {
        let file = file.or(flags.operator.as_ref());
        if file.is_none() && flags.source == Source::default() && flags.points.is_none() {
            return Ok(None);
        }
        let mut config = Self::with_source(file.map(PathBuf::as_path), flags.source.clone())?;
        if let Some(points) = &flags.points {
            config.settings.set(POINTS, Value::Path(points.clone()));
            config.point_columns = flags.point_columns.as_deref().map(split_columns).unwrap_or_default();
            config.points_at = flags.points_at;
            flags.per_point.map(|each| config.settings.set(PER_POINT, Value::Count(each)));
        }
        Ok(Some(config))
    }

    /// Tells a run what is known of its unknowns.
    pub fn describe(&self, context: &mut Context) {
        let is_strict = self.spec().any(&|spec| spec.kernel.is_some());
        let choice = Choice { columns: self.point_columns.clone(), at: self.points_at, is_strict, ..Choice::default() };
        let symmetry = Symmetry::new(self.settings.is_on(HERMITIAN), self.settings.is_on(SYMMETRIC), true);
        context.symmetry = self.spec().matrix.clone().map(|file| (file, symmetry));
        context.points_file = self.points().map(|path| (path, choice));
        context.per_point = self.settings.get(PER_POINT).unwrap_or(1);
        context.border = self.settings.get(BORDER).unwrap_or(0);
        context.product_tolerance = self.spec().product_tol;
        context.scales_file = self.settings.get(BALANCE_BY);
    }

    pub fn points(&self) -> Option<PathBuf> {
        self.settings.get(POINTS)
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
        if !self.settings.has(POINTS) {
            let (has_columns, has_places) = (!self.point_columns.is_empty(), self.points_at.is_some());
            require!(!has_columns, "--point-columns chooses among the columns of --points, which is not given.");
            require!(!has_places, "--points-at chooses the places on the mesh of --points, which is not given.");
        }
        let options = Options::from_settings(&self.settings)?;
        options.check().map(|()| options)
    }
}
