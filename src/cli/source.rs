//! From the description of an operator to the operator. Opening is quick, and finds the faults that it
//! can before building takes its time.

use std::rc::Rc;

use super::args::Problem;
use super::config::Spec;
use super::run::Run;
use crate::capi::Plugin;
use crate::error::require;
use crate::io::{Array, Header, Keep, SketchFile};
use crate::operator::{Adjoint, Affine, AnyOperator, Complexified, Dense, Product, Schur, Sum};
use crate::symmetry::Symmetry;
use crate::{AnyMatrix, Either, Layout, Options, Report, Result, Scalar, c64, compress, either, problems};

const DEFAULT_WAVENUMBER: f64 = 10.0;
/// An operator is compressed to this before it is inverted, unless it is an HBS matrix already.
const INNER_TOLERANCE: f64 = 1e-13;

pub(super) type Built = Either<AnyOperator<'static, f64>, AnyOperator<'static, c64>>;

enum Kind<'a> {
    Problem(Problem),
    Stored(Box<Header>),
    /// With the indices of its Schur complement.
    Array(Box<Array>, Option<Vec<usize>>),
    Sketch(SketchFile),
    Plugin(Rc<Plugin>),
    Sum(Vec<Opened<'a>>),
    Product(Vec<Opened<'a>>),
    Inverse(Box<Opened<'a>>),
}

pub(super) struct Opened<'a> {
    spec: &'a Spec,
    kind: Kind<'a>,
    pub size: usize,
    pub complex: bool,
    /// About how much memory a process needs for it.
    pub bytes: f64,
}

/// What the run asks of the operators that it has to compress on the way.
pub(super) struct Inner<'a> {
    pub points: Option<&'a Array>,
    /// An error in an inverse above this is worth a warning.
    pub tolerance: f64,
}

impl<'a> Opened<'a> {
    /// Collective.
    pub fn new(run: &Run, spec: &'a Spec) -> Result<Self> {
        let share = 1.0 / run.comm.processes() as f64;
        let (kind, size, complex, bytes) = if let (Some(problem), Some(size)) = (spec.problem, spec.size) {
            Layout::check_size(size)?;
            let bytes = match problem {
                Problem::Frontal => problems::FRONTAL_BYTES,
                Problem::Bie => problems::BIE_BYTES * share,
                Problem::Ntd => problems::NTD_BYTES * share,
                Problem::Helmholtz => problems::HELMHOLTZ_BYTES * share,
            };
            (Kind::Problem(problem), size, problem == Problem::Helmholtz, bytes * size as f64)
        } else if let Some(path) = &spec.matrix {
            if run.comm.on_first(|| Header::recognises(path)) {
                require!(
                    spec.schur.is_none(),
                    "{} is a compressed matrix; a Schur complement needs a sparse one.",
                    path.display()
                );
                let header = super::stored::open_matrix(run, path)?;
                let (size, complex, floats) = (header.tree.size(), header.complex, header.report.floats_per_unknown);
                (Kind::Stored(Box::new(header)), size, complex, 8.0 * floats * size as f64 * share)
            } else {
                let array = run.read(|| Array::open(path))?;
                let indices = spec.schur.as_deref().map(|path| run.read(|| Array::indices(path))).transpose()?;
                require!(
                    array.rows == array.cols,
                    "{} is {} x {}; the matrix must be square.",
                    array.name,
                    array.rows,
                    array.cols
                );
                run.warn_if_single(&array.name, array.single);
                let (rows, complex) = (array.rows as f64, array.complex);
                let bytes = if array.sparse || indices.is_some() {
                    200.0 * rows
                } else {
                    rows * rows * share * if complex { 16.0 } else { 8.0 }
                };
                let size = indices.as_ref().map_or(array.rows, Vec::len);
                (Kind::Array(Box::new(array), indices), size, complex, bytes)
            }
        } else if let Some(path) = &spec.sketch {
            let file = run.read(|| SketchFile::open(path, Symmetry::General))?;
            run.warn_if_single(&file.name, file.single);
            let (size, complex) = (file.size, file.complex);
            (Kind::Sketch(file), size, complex, 0.0)
        } else if let Some(path) = &spec.plugin {
            let plugin =
                run.clock.time("setup", || Plugin::load(&run.comm, path, spec.plugin_args.as_deref().unwrap_or("")))?;
            let (size, complex) = (plugin.layout.size(), plugin.is_complex());
            Layout::check_size(size)?;
            (Kind::Plugin(plugin), size, complex, 0.0)
        } else if let Some(inner) = &spec.inverse {
            let inner = Self::new(run, inner)?;
            let (size, complex, bytes) = (inner.size, inner.complex, 3.0 * inner.bytes);
            (Kind::Inverse(Box::new(inner)), size, complex, bytes)
        } else {
            let parts: Vec<Self> = spec
                .sum
                .iter()
                .chain(&spec.product)
                .flatten()
                .map(|part| Self::new(run, part))
                .collect::<Result<_>>()?;
            let (size, what) = (parts[0].size, if spec.sum.is_some() { "sum" } else { "product" });
            parts
                .iter()
                .enumerate()
                .try_for_each(|(number, part)| crate::operator::check_part(what, size, number, part.size))?;
            let (complex, bytes) = (parts.iter().any(|part| part.complex), parts.iter().map(|part| part.bytes).sum());
            (if spec.sum.is_some() { Kind::Sum(parts) } else { Kind::Product(parts) }, size, complex, bytes)
        };
        let complex = complex || spec.scale.iter().chain(&spec.shift).any(|scalar| scalar.im != 0.0);
        Ok(Self { spec, kind, size, complex, bytes })
    }

    /// The plugin, if the operator is just that.
    pub fn plugin(&self) -> Option<Rc<Plugin>> {
        if let Kind::Plugin(plugin) = &self.kind { Some(plugin.clone()) } else { None }
    }

    /// Collective.
    pub fn build(self, run: &Run, inner: &Inner<'_>) -> Result<Built> {
        let spec = self.spec;
        let plain = run.clock.together(&run.comm, "setup", || self.plain(run, inner))?;
        Ok(modified(plain, spec.adjoint, spec.scale, spec.shift))
    }

    /// The HBS matrix of the operator without its adjoint, scale and shift, if it is one by nature.
    fn matrix(&self, run: &Run, inner: &Inner<'_>) -> Result<Option<AnyMatrix>> {
        Ok(Some(match &self.kind {
            Kind::Problem(Problem::Bie) => Either::Real(problems::bie(&run.comm, self.size)?),
            Kind::Problem(Problem::Helmholtz) => Either::Complex(problems::helmholtz(
                &run.comm,
                self.size,
                self.spec.wavenumber.unwrap_or(DEFAULT_WAVENUMBER),
            )?),
            Kind::Stored(header) => run.clock.time("read", || AnyMatrix::from_header(&run.comm, header, Keep::Data))?,
            Kind::Sketch(file) => {
                let options = inner.options(run, &Layout::even(&run.comm, self.size), inner.tolerance / 10.0)?;
                let matrix = match file.complex {
                    false => Either::Real(file.compress(&run.comm, &options, &run.clock, None)?),
                    true => Either::Complex(file.compress(&run.comm, &options, &run.clock, None)?),
                };
                inner.warn(run, either!(&matrix, matrix => matrix.report()), 1.0, &file.name);
                matrix
            }
            _ => return Ok(None),
        }))
    }

    /// The operator without its adjoint, scale and shift.
    fn plain(self, run: &Run, inner: &Inner<'_>) -> Result<Built> {
        if let Some(matrix) = self.matrix(run, inner)? {
            return Ok(either!(map matrix, matrix => Box::new(matrix) as _));
        }
        let summed = self.spec.sum.is_some();
        Ok(match self.kind {
            Kind::Problem(Problem::Ntd) => Either::Real(Box::new(problems::ntd(&run.comm, self.size)?)),
            Kind::Problem(_) => Either::Real(Box::new(problems::frontal(&run.comm, self.size)?)),
            Kind::Array(array, indices) if array.complex => Either::Complex(from_array(run, &array, indices)?),
            Kind::Array(array, indices) => Either::Real(from_array(run, &array, indices)?),
            Kind::Plugin(plugin) if plugin.is_complex() => Either::Complex(plugin.operator()?),
            Kind::Plugin(plugin) => Either::Real(plugin.operator()?),
            Kind::Sum(parts) | Kind::Product(parts) => {
                let parts: Vec<Built> = parts.into_iter().map(|part| part.build(run, inner)).collect::<Result<_>>()?;
                if parts.iter().any(Either::is_complex) {
                    Either::Complex(combined(parts.into_iter().map(complex).collect(), summed)?)
                } else {
                    Either::Real(combined(
                        parts
                            .into_iter()
                            .filter_map(|part| if let Either::Real(part) = part { Some(part) } else { None })
                            .collect(),
                        summed,
                    )?)
                }
            }
            Kind::Inverse(operator) => operator.inverted(run, inner)?,
            Kind::Stored(_) | Kind::Sketch(_) => unreachable!("these are matrices"),
        })
    }

    fn inverted(self, run: &Run, inner: &Inner<'_>) -> Result<Built> {
        let (adjoint, scale, shift) =
            (self.spec.adjoint, self.spec.scale.unwrap_or(c64::ONE), self.spec.shift.unwrap_or(c64::ZERO));
        let (matrix, adjoint, scale, shift, fresh) = match self.matrix(run, inner)?.filter(|_| scale != c64::ZERO) {
            Some(matrix) => (matrix, adjoint, scale, shift.fdiv(scale), false),
            None => {
                let matrix = either!(map self.build(run, inner)?, operator => compress(&operator, &inner.options(run, operator.layout(), INNER_TOLERANCE)?)?);
                (matrix, false, c64::ONE, c64::ZERO, true)
            }
        };
        // (α A* + σ)⁻¹ is the adjoint of (A + conj(σ/α))⁻¹, over α.
        let inverse = matrix.factor(if adjoint { shift.conj() } else { shift })?;
        let (condition, report) = either!(&inverse, inverse => (inverse.condition()?, inverse.matrix().report()));
        if fresh || report.error() * condition > 1.0 {
            inner.warn(run, report, condition, "an inverse");
        }
        Ok(modified(
            either!(map inverse, inverse => Box::new(inverse) as _),
            adjoint,
            (scale != c64::ONE).then(|| scale.finv()),
            None,
        ))
    }
}

impl Inner<'_> {
    fn options(&self, run: &Run, layout: &Layout, tolerance: f64) -> Result<Options> {
        let mut options = Options::tolerance(tolerance);
        options.points = self.points.map(|points| super::compress::own_points(run, points, layout)).transpose()?;
        // Other test vectors than the run's own, whose error estimate must not depend on this.
        options.seed = u64::MAX;
        Ok(options)
    }

    fn warn(&self, run: &Run, report: &Report, amplification: f64, what: &str) {
        let error = report.error() * amplification;
        if error > self.tolerance {
            run.console.warn(&format!(
                "{what} within the operator rests on a compression of its own, and may be wrong by {error:.0e}. The errors reported do not include that."
            ));
        }
    }
}

fn from_array<T: Scalar>(run: &Run, array: &Array, indices: Option<Vec<usize>>) -> Result<AnyOperator<'static, T>> {
    if array.sparse || indices.is_some() {
        let (entries, indices) =
            (run.read(|| array.triplets::<T>())?, indices.unwrap_or_else(|| (0..array.rows).collect()));
        return Ok(Box::new(Schur::new(&run.comm, array.rows, entries, &indices)?));
    }
    let layout = Layout::even(&run.comm, array.rows);
    Ok(Box::new(Dense::from_block(&layout, run.read(|| array.read::<T>(layout.range()))?)?))
}

fn combined<T: Scalar>(parts: Vec<AnyOperator<'static, T>>, summed: bool) -> Result<AnyOperator<'static, T>> {
    Ok(if summed { Box::new(Sum::new(parts)?) } else { Box::new(Product::new(parts)?) })
}

fn complex(operator: Built) -> AnyOperator<'static, c64> {
    match operator {
        Either::Real(real) => Box::new(Complexified(real)),
        Either::Complex(complex) => complex,
    }
}

fn modified(mut operator: Built, adjoint: bool, scale: Option<c64>, shift: Option<c64>) -> Built {
    if adjoint {
        operator = either!(map operator, operator => Box::new(Adjoint(operator)) as _);
    }
    if scale.is_none() && shift.is_none() {
        return operator;
    }
    let (scale, shift) = (scale.unwrap_or(c64::ONE), shift.unwrap_or(c64::ZERO));
    match operator {
        Either::Real(operator) if scale.im == 0.0 && shift.im == 0.0 => {
            Either::Real(Box::new(Affine { operator, scale: scale.re, shift: shift.re }))
        }
        operator => Either::Complex(Box::new(Affine { operator: complex(operator), scale, shift })),
    }
}
