//! Building an operator that was opened: sums, products, inverses, functions, and what has to be compressed on the way.

use std::rc::Rc;

use hbs_files::{Array, Points};

use super::context::Context;
use super::open::{Kind, Opened};
use super::spec::Problem;
use crate::any::converted;
use crate::driver::from_file;
use crate::operator::{
    Adjoint, Affine, AnyOperator, Border, Complexified, Dense, Function, Product, Radial, Schur, Sum, WithEntries,
};
use crate::prelude::*;
use crate::solve::Shift;
use crate::spectral::Evaluated;
use crate::{AnyKernel, AnyMatrix, Factoring, MatrixFunction, Options, Warning, compress, problems};

const DEFAULT_WAVENUMBER: f64 = 10.0;
/// An operator is compressed to this before it is inverted, unless it is an HBS matrix already.
const INNER_TOLERANCE: f64 = 1e-13;
/// Without a tolerance, parts of the operator that are compressed on the way should be this good.
const PART_TOLERANCE: f64 = 1e-9;

pub(crate) type Built = Either<AnyOperator<'static, f64>, AnyOperator<'static, c64>>;

/// What the operators that are compressed on the way are told.
pub(crate) struct Inner<'a> {
    pub points: Option<&'a Points>,
}

/// `scale` times a matrix or its adjoint, plus the shift and the diagonal.
struct Modified {
    matrix: AnyMatrix,
    adjoint: bool,
    scale: c64,
    shift: c64,
    diagonal: Option<Vec<c64>>,
    /// Whether the matrix has just been compressed.
    is_fresh: bool,
}

/// The functions of a kernel with their weights, and its diagonal.
#[derive(Default)]
struct Terms {
    terms: Vec<(Radial, Option<Vec<c64>>)>,
    diagonal: Option<Vec<c64>>,
}

impl Opened<'_> {
    /// Collective.
    pub fn build(self, run: &Context, inner: &Inner<'_>) -> Result<Built> {
        let (spec, layout) = (self.spec, Layout::even(&run.comm, self.size));
        if spec.is_kernel() {
            return Ok(either!(map self.kernel(run, true)?, kernel => Box::new(kernel) as _));
        }
        let (diagonal, is_complex) = (run.own_diagonal(self.diagonal.as_ref(), &layout)?, self.complex);
        let plain = run.clock.together(&run.comm, "setup", || self.plain(run, inner))?;
        Ok(match (modified(plain, spec.adjoint, spec.scale, spec.shift), diagonal) {
            (operator, None) => operator,
            (Either::Real(operator), Some(values)) if !is_complex => {
                Either::Real(with_diagonal(operator, &layout, &values)?)
            }
            (operator, Some(values)) => Either::Complex(with_diagonal(complex(operator), &layout, &values)?),
        })
    }

    /// A kernel or a sum of such as one. It takes in its own scale, shift and diagonal if it is to be `modified`. Collective.
    pub fn kernel(&self, run: &Context, modified: bool) -> Result<AnyKernel> {
        let (whole, mut gathered) = (Layout::even(&run.comm, self.size), Terms::default());
        let layout = Border::new(&whole, self.polynomials)?.inner;
        let points = self.gather(run, &layout, modified.then_some(c64::ONE), &mut gathered)?;
        let points = run.clock.time("read", || points.read(&run.comm, layout.range()))?.points;
        let terms: Vec<_> =
            gathered.terms.iter().map(|(radial, weights)| (radial.clone(), weights.as_deref())).collect();
        let (diagonal, how) = (gathered.diagonal.as_deref(), (run.product_tolerance, self.complex));
        run.clock.time("setup", || {
            AnyKernel::new(&whole, &terms, points.as_ref(), diagonal, how, self.spec.degree.map(|own| (own, 1.0)))
        })
    }

    /// Adds the factor times this part of a kernel, or without one the part as it comes. Returns its points. Collective.
    fn gather(&self, run: &Context, layout: &Layout, factor: Option<c64>, to: &mut Terms) -> Result<Rc<Points>> {
        let (values, shift) = (run.own_diagonal(self.diagonal.as_ref(), layout)?, self.spec.shift);
        if let Some(factor) = factor.filter(|_| values.is_some() || shift.is_some()) {
            for (row, sum) in to.diagonal.get_or_insert_with(|| vec![c64::ZERO; layout.rows()]).iter_mut().enumerate() {
                *sum += factor * (values.as_ref().map_or(c64::ZERO, |values| values[row]) + shift.unwrap_or_default());
            }
        }
        let factor = factor.map_or(c64::ONE, |factor| factor * self.spec.scale.unwrap_or(c64::ONE));
        match &self.kind {
            Kind::Kernel(radial, points, weights) => {
                to.terms.push((radial.clone().times(factor), run.own_diagonal(weights.as_deref(), layout)?));
                Ok(points.clone())
            }
            Kind::Sum(parts) => Ok(parts
                .iter()
                .map(|part| part.gather(run, layout, Some(factor), to))
                .collect::<Result<Vec<_>>>()?
                .remove(0)),
            _ => unreachable!("it is a kernel"),
        }
    }

    /// The HBS matrix of the operator without its adjoint, scale and shift, if it is one by nature.
    fn matrix(&self, run: &Context, inner: &Inner<'_>) -> Result<Option<AnyMatrix>> {
        let wavenumber = self.spec.wavenumber.unwrap_or(DEFAULT_WAVENUMBER);
        Ok(Some(match &self.kind {
            Kind::Problem(Problem::Bie) => Either::Real(problems::bie(&run.comm, self.size)?),
            Kind::Problem(Problem::Helmholtz) => {
                Either::Complex(problems::helmholtz(&run.comm, self.size, wavenumber)?)
            }
            Kind::Stored(header) => run.load(header)?,
            Kind::Sketch(file) => {
                let layout = Layout::even(&run.comm, self.size);
                let options = inner.options(run, &layout, part_tolerance(run) / 10.0)?;
                let matrix = either!(if file.complex => from_file(&layout, file, &options, &run.clock, None)?);
                warn(run, either!(&matrix, matrix => matrix.distance().likely()), &file.name);
                matrix
            }
            _ => return Ok(None),
        }))
    }

    /// The operator without its adjoint, scale and shift.
    fn plain(self, run: &Context, inner: &Inner<'_>) -> Result<Built> {
        if let Some(matrix) = self.matrix(run, inner)? {
            return Ok(either!(map matrix, matrix => Box::new(matrix) as _));
        }
        if self.spec.kernel.is_some() {
            return Ok(either!(map self.kernel(run, false)?, kernel => Box::new(kernel) as _));
        }
        let summed = self.spec.sum.is_some();
        Ok(match self.kind {
            Kind::Problem(Problem::Ntd) => Either::Real(Box::new(problems::ntd(&run.comm, self.size)?)),
            Kind::Problem(_) => Either::Real(Box::new(problems::frontal(&run.comm, self.size)?)),
            Kind::Array(array, indices) => either!(if array.complex => from_array(run, *array, indices)?),
            Kind::Plugin(plugin) => either!(if plugin.is_complex() => plugin.operator()?),
            Kind::Sum(parts) | Kind::Product(parts) => {
                let parts: Vec<Built> = parts.into_iter().map(|part| part.build(run, inner)).collect::<Result<_>>()?;
                if parts.iter().any(Either::is_complex) {
                    Either::Complex(combined(parts.into_iter().map(complex).collect(), summed)?)
                } else {
                    let real = |part| if let Either::Real(part) = part { Some(part) } else { None };
                    Either::Real(combined(parts.into_iter().filter_map(real).collect(), summed)?)
                }
            }
            Kind::Inverse(operator) => operator.inverted(run, inner)?,
            Kind::Function(function, operator) => operator.evaluated(function, run, inner)?,
            Kind::Stored(_) | Kind::Sketch(_) | Kind::Kernel(..) => unreachable!("these have been built"),
        })
    }

    /// The operator as a matrix with its modifications. It is compressed unless it is a matrix by nature that `serves`.
    fn into_matrix(
        self,
        run: &Context,
        inner: &Inner<'_>,
        hermitian: bool,
        serves: impl Fn(&AnyMatrix) -> bool,
    ) -> Result<Modified> {
        let (adjoint, scale, shift) =
            (self.spec.adjoint, self.spec.scale.unwrap_or(c64::ONE), self.spec.shift.unwrap_or(c64::ZERO));
        if let Some(matrix) = self.matrix(run, inner)?.filter(serves) {
            let diagonal =
                run.own_diagonal(self.diagonal.as_ref(), either!(&matrix, matrix => &matrix.frame.layout))?;
            return Ok(Modified { matrix, adjoint, scale, shift, diagonal, is_fresh: false });
        }
        let matrix = either!(map self.build(run, inner)?, operator => {
            compress(&operator, &Options { hermitian, ..inner.options(run, operator.layout(), INNER_TOLERANCE)? })?
        });
        Ok(Modified { matrix, adjoint: false, scale: c64::ONE, shift: c64::ZERO, diagonal: None, is_fresh: true })
    }

    fn evaluated(self, function: MatrixFunction, run: &Context, inner: &Inner<'_>) -> Result<Built> {
        let is_real = self.spec.scale.iter().chain(&self.spec.shift).all(|number| number.im == 0.0)
            && self.diagonal.iter().all(|array| !array.complex);
        let serves =
            |matrix: &AnyMatrix| is_real && either!(matrix, matrix => matrix.symmetry() == Symmetry::Hermitian);
        let Modified { matrix, scale, shift, diagonal, is_fresh, .. } = self.into_matrix(run, inner, true, serves)?;
        Ok(either!(map matrix, matrix => {
            let shift = Shift::new(&matrix, Scalar::from_c64(shift), converted(diagonal.as_deref()).as_deref())?;
            let operator = Evaluated::new(function, (&matrix, scale.re, shift), run.tolerance.unwrap_or(INNER_TOLERANCE))?;
            run.operator_error.set(run.operator_error.get() + operator.error);
            is_fresh.then(|| warn(run, operator.inherited, "a function"));
            Box::new(operator) as _
        }))
    }

    fn inverted(self, run: &Context, inner: &Inner<'_>) -> Result<Built> {
        let is_scaled_away = self.spec.scale == Some(c64::ZERO);
        let Modified { matrix, adjoint, scale, shift, diagonal, is_fresh } =
            self.into_matrix(run, inner, false, |_| !is_scaled_away)?;
        // (α A* + σ)⁻¹ is the adjoint of (A + conj(σ/α))⁻¹, over α.
        let moved = |number: c64| Mode::adjoint_if(adjoint).scalar(number.fdiv(scale));
        let diagonal: Option<Vec<c64>> = diagonal.map(|values| values.into_iter().map(moved).collect());
        let inverse = matrix.factor(Factoring { diagonal: diagonal.as_deref(), ..moved(shift).into() })?;
        let error = either!(&inverse, inverse => inverse.check_solution().map(|()| inverse.errors.solution))?;
        is_fresh.then(|| warn(run, error, "an inverse"));
        let inverse = either!(map inverse, inverse => Box::new(inverse) as _);
        Ok(modified(inverse, adjoint, (scale != c64::ONE).then(|| scale.finv()), None))
    }
}

impl Inner<'_> {
    fn options(&self, run: &Context, layout: &Layout, tolerance: f64) -> Result<Options> {
        let mut options = Options::tolerance(tolerance);
        options.points = run.own_points(self.points, layout)?;
        // Other test vectors than the run's own, whose error estimate must not depend on this.
        options.seed = u64::MAX;
        Ok(options)
    }
}

/// The error that parts of the operator should stay below.
fn part_tolerance(run: &Context) -> f64 {
    run.tolerance.unwrap_or(PART_TOLERANCE)
}

fn warn(run: &Context, error: f64, what: &str) {
    if error > part_tolerance(run) {
        run.warn(&[Warning::inner_compression(what, error)]);
    }
}

fn from_array<T: Scalar>(run: &Context, array: Array, indices: Option<Vec<usize>>) -> Result<AnyOperator<'static, T>> {
    if array.sparse || indices.is_some() {
        let (size, entries) = (array.rows, run.read(|| array.into_triplets::<T>())?);
        return Ok(Box::new(Schur::new(&run.comm, size, entries, &indices.unwrap_or_else(|| (0..size).collect()))?));
    }
    let layout = Layout::even(&run.comm, array.rows);
    Ok(Box::new(Dense::from_block(&layout, run.read(|| array.read::<T>(layout.range()))?)?))
}

fn combined<T: Scalar>(parts: Vec<AnyOperator<'static, T>>, summed: bool) -> Result<AnyOperator<'static, T>> {
    Ok(if summed { Box::new(Sum::new(parts)?) } else { Box::new(Product::new(parts)?) })
}

/// `values` are the layout's consecutive rows. Collective.
fn with_diagonal<T: Scalar>(
    operator: AnyOperator<'static, T>,
    layout: &Layout,
    values: &[c64],
) -> Result<AnyOperator<'static, T>> {
    let values: Rc<[T]> = values.iter().map(|&value| T::from_c64(value)).collect();
    let (own, first) = (values.clone(), layout.range().start);
    let products = Function::new(layout, move |mode: Mode, x: MatRef<'_, T>, mut y: MatMut<'_, T>| {
        (0..x.ncols()).for_each(|j| (0..x.nrows()).for_each(|i| y[(i, j)] = mode.scalar(own[i]) * x[(i, j)]));
        Ok(())
    });
    let diagonal = WithEntries::by_rows(products, move |rows: &[usize], cols: &[usize], mut block: MatMut<'_, T>| {
        let entry = |row: usize, col: usize| if row == col { values[row - first] } else { T::ZERO };
        (0..cols.len()).for_each(|j| (0..rows.len()).for_each(|i| block[(i, j)] = entry(rows[i], cols[j])));
        Ok(())
    })?;
    combined(vec![operator, Box::new(diagonal.stored(true))], true)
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
