//! Opening an operator. That is quick, and finds the faults that it can before building takes its time.

use std::rc::Rc;

use hbs_files::{Array, Points, Purpose};

use super::context::Context;
use super::spec::{Problem, Spec};
use crate::foreign::Plugin;
use crate::operator::{Kernel, Radial, check_part};
use crate::options::{BORDER, PER_POINT, POINTS};
use crate::prelude::*;
use crate::storage::{Header, SketchFile};
use crate::{MatrixFunction, problems};

/// For each point of a kernel in the plane, with its fast product.
const KERNEL_BYTES: f64 = 1500.0;

pub(super) enum Kind<'a> {
    Problem(Problem),
    /// With its points and weights.
    Kernel(Radial, Rc<Points>, Option<Box<Array>>),
    Stored(Box<Header>),
    /// With the indices of its Schur complement.
    Array(Box<Array>, Option<Vec<usize>>),
    Sketch(Box<SketchFile>),
    Plugin(Rc<Plugin>),
    Sum(Vec<Opened<'a>>),
    Product(Vec<Opened<'a>>),
    Inverse(Box<Opened<'a>>),
    Function(MatrixFunction, Box<Opened<'a>>),
}

pub(crate) struct Opened<'a> {
    pub(super) spec: &'a Spec,
    pub(super) kind: Kind<'a>,
    pub(super) diagonal: Option<Array>,
    /// With the polynomials of a kernel, which are its last so many unknowns.
    pub size: usize,
    pub(super) polynomials: usize,
    pub complex: bool,
    /// About how much memory a process needs for it.
    pub bytes: f64,
}

impl<'a> Opened<'a> {
    /// Collective.
    pub fn new(run: &Context, spec: &'a Spec) -> Result<Self> {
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
        } else if let Some(name) = &spec.kernel {
            let radial = Radial::named(name, spec.length.as_ref().map_or(&[], |own| &own.0), spec.nu, spec.wavenumber)?;
            require!(run.per_point == 1, "a kernel has one unknown at each point; leave out {PER_POINT}.");
            let points = run
                .points(spec.size)?
                .ok_or_else(|| bad_input!("a kernel needs its points; give them with {POINTS}."))?;
            let (size, weights) = (points.array.rows, run.diagonal(spec.weights.as_deref(), points.array.rows)?);
            let complex = radial.is_complex() || weights.as_ref().is_some_and(|weights| weights.complex);
            (Kind::Kernel(radial, points, weights.map(Box::new)), size, complex, KERNEL_BYTES * size as f64 * share)
        } else if let Some(path) = &spec.matrix {
            if run.comm.on_first(|| Header::recognises(path)) {
                let name = path.display();
                require!(spec.schur.is_none(), "{name} is a compressed matrix; a Schur complement needs a sparse one.");
                let header = run.stored_matrix(path)?;
                let (size, complex, bytes) = (header.size(), header.complex, header.recorded.bytes);
                (Kind::Stored(Box::new(header)), size, complex, bytes * share)
            } else {
                let declared = run.symmetry.as_ref().filter(|(file, _)| file == path);
                let array = run.array(path, Purpose::Matrix(declared.map_or(Symmetry::General, |(_, own)| *own)))?;
                let indices = spec.schur.as_deref().map(|path| run.indices(path)).transpose()?;
                let Array { name, rows, cols, .. } = &array;
                require!(rows == cols, "{name} is {rows} x {cols}; the matrix must be square.");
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
            (Kind::Sketch(Box::new(file)), size, complex, 0.0)
        } else if let Some(path) = &spec.plugin {
            let plugin = run.clock.time("setup", || {
                Plugin::load(&run.comm, path, spec.plugin_args.as_deref().unwrap_or(""), run.border)
            })?;
            let (size, complex) = (plugin.layout.size(), plugin.is_complex());
            Layout::check_size(size)?;
            (Kind::Plugin(plugin), size, complex, 0.0)
        } else if let Some(inner) = &spec.inverse {
            let inner = Self::new(run, inner)?;
            let (size, complex, bytes) = (inner.size, inner.complex, 3.0 * inner.bytes);
            (Kind::Inverse(Box::new(inner)), size, complex, bytes)
        } else if let Some(function) = &spec.function {
            let inner = Self::new(run, &function.of)?;
            let (size, complex, bytes) = (inner.size, inner.complex, 4.0 * inner.bytes);
            (Kind::Function(function.name, Box::new(inner)), size, complex, bytes)
        } else {
            let listed = spec.sum.iter().chain(&spec.product).flatten();
            let parts: Vec<Self> = listed.map(|part| Self::new(run, part)).collect::<Result<_>>()?;
            let (size, what) = (parts[0].size, if spec.sum.is_some() { "sum" } else { "product" });
            (0..parts.len()).try_for_each(|number| check_part(what, size, number, parts[number].size))?;
            let (complex, bytes) = (parts.iter().any(|part| part.complex), parts.iter().map(|part| part.bytes).sum());
            (if spec.sum.is_some() { Kind::Sum(parts) } else { Kind::Product(parts) }, size, complex, bytes)
        };
        let complex = complex || spec.scale.iter().chain(&spec.shift).any(|scalar| scalar.im != 0.0);
        let diagonal = run.diagonal(spec.add_diagonal.as_deref(), size)?;
        let complex = complex || diagonal.as_ref().is_some_and(|array| array.complex);
        let polynomials = spec.degree.map_or(Ok(0), |degree| Kernel::<f64>::polynomials(degree, run.axes()))?;
        Ok(Self { spec, kind, diagonal, size: size + polynomials, polynomials, complex, bytes })
    }

    /// Its unknowns that have no point.
    pub fn border(&self, run: &Context) -> usize {
        if self.polynomials > 0 { self.polynomials } else { run.border }
    }

    /// The run's points, for the others. Collective.
    pub fn points(&self, run: &Context) -> Result<Option<Rc<Points>>> {
        let (size, border) = (self.size, self.border(run));
        require!(border < size, "{BORDER} is {border}, which leaves nothing of the {size} unknowns.");
        run.points(Some(size - border))
    }

    /// Whether a plugin within says that it has no adjoint.
    pub fn lacks_adjoint(&self) -> bool {
        match &self.kind {
            Kind::Sum(parts) | Kind::Product(parts) => parts.iter().any(Self::lacks_adjoint),
            _ => self.plugin().is_some_and(Plugin::lacks_adjoint),
        }
    }

    /// The plugin, if the operator is just that.
    fn plugin(&self) -> Option<&Plugin> {
        if let Kind::Plugin(plugin) = &self.kind { Some(plugin) } else { None }
    }

    /// This process's rows of the points that a plugin gives.
    pub fn declared_points(&self) -> Option<Mat<f64>> {
        self.plugin()?.points.clone()
    }

    /// What the user says of the operator, or else what a plugin says of itself. A function is Hermitian, and a kernel
    /// without weights symmetric.
    pub fn symmetry(&self, hermitian: bool, symmetric: bool) -> Symmetry {
        let own = if let Kind::Function(..) = self.kind {
            Some(Symmetry::Hermitian)
        } else {
            self.plugin().map(Plugin::symmetry)
        };
        let is_plain_kernel = self.spec.kernel.is_some() || self.spec.is_kernel();
        let is_plain_kernel = is_plain_kernel && !self.spec.any(&|spec| spec.weights.is_some());
        let declared = own
            .filter(|_| !self.spec.is_modified())
            .or(is_plain_kernel.then(|| Symmetry::new(false, true, self.complex)));
        match Symmetry::new(hermitian, symmetric, self.complex) {
            Symmetry::General => declared.unwrap_or(Symmetry::General),
            given => given,
        }
    }
}
