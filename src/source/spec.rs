//! The description of an operator: where it comes from, and how it is made of others.

use std::path::{Path, PathBuf};

use hbs_files::parse_number;
use serde::{Deserializer, de};

use crate::MatrixFunction;
use crate::options::in_folder;
use crate::prelude::*;

pub(super) const MODIFIED_SKETCH: &str = "a sketch cannot carry adjoint, scale, shift or add-diagonal, but for a shift with --strong. \
                                          Compress it, and put them on the stored matrix.";

/// The deepest nesting of operators.
const MAX_DEPTH: usize = 32;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum Problem {
    /// A Schur complement of the Laplacian on a grid (the paper's section 5.3)
    Frontal,
    /// A Laplace double layer on a contour (5.1)
    Bie,
    /// A Neumann-to-Dirichlet map (5.2)
    Ntd,
    /// A complex combined-field equation on the same contour
    Helmholtz,
}

impl TryFrom<String> for Problem {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let any_case = true;
        clap::ValueEnum::from_str(name.trim(), any_case)
            .map_err(|_| format!("the problem \"{name}\" is not bie, ntd, frontal or helmholtz"))
    }
}

/// An operator as the user wrote it.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Spec {
    pub problem: Option<Problem>,
    pub size: Option<usize>,
    pub wavenumber: Option<f64>,
    pub kernel: Option<String>,
    pub length: Option<Lengths>,
    pub nu: Option<f64>,
    pub degree: Option<usize>,
    pub product_tol: Option<f64>,
    pub weights: Option<PathBuf>,
    pub matrix: Option<PathBuf>,
    pub schur: Option<PathBuf>,
    pub sketch: Option<PathBuf>,
    pub plugin: Option<PathBuf>,
    pub plugin_args: Option<String>,
    pub sum: Option<Vec<Spec>>,
    pub product: Option<Vec<Spec>>,
    pub inverse: Option<Box<Spec>>,
    pub function: Option<Box<Applied>>,
    pub adjoint: bool,
    #[serde(deserialize_with = "written_scalar")]
    pub scale: Option<c64>,
    #[serde(deserialize_with = "written_scalar")]
    pub shift: Option<c64>,
    pub add_diagonal: Option<PathBuf>,
}

/// One length, or one for each axis.
#[derive(Clone, PartialEq)]
pub(crate) struct Lengths(pub Vec<f64>);

impl std::str::FromStr for Lengths {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lengths: Result<_, _> = text.split(',').map(|number| number.trim().parse()).collect();
        lengths
            .map(Self)
            .map_err(|_| format!("\"{text}\" is not a length such as 0.1, or one for each axis such as 0.1,0.3"))
    }
}

impl<'de> Deserialize<'de> for Lengths {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a length such as 0.1, or one for each axis such as [0.1, 0.3]")]
        enum Written {
            One(f64),
            Each(Vec<f64>),
            Text(String),
        }
        match Written::deserialize(deserializer)? {
            Written::One(length) => Ok(Self(vec![length])),
            Written::Each(lengths) => Ok(Self(lengths)),
            Written::Text(text) => text.parse().map_err(de::Error::custom),
        }
    }
}

/// A function of an operator.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Applied {
    pub name: MatrixFunction,
    pub of: Spec,
}

pub(crate) fn written_scalar<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<c64>, D::Error> {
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
        let argument = self.function.as_ref().map(|function| &function.of);
        self.sum.iter().chain(&self.product).flatten().chain(self.inverse.as_deref()).chain(argument)
    }

    /// Whether any operator within has the property.
    pub fn any(&self, property: &dyn Fn(&Spec) -> bool) -> bool {
        property(self) || self.parts().any(|part| part.any(property))
    }

    /// All that it reads.
    pub fn files(&self) -> Vec<PathBuf> {
        let own = [&self.matrix, &self.schur, &self.sketch, &self.plugin, &self.add_diagonal, &self.weights];
        own.into_iter().flatten().cloned().chain(self.parts().flat_map(Self::files)).collect()
    }

    pub fn is_modified(&self) -> bool {
        self.adjoint || self.scale.is_some() || self.shift.is_some() || self.add_diagonal.is_some()
    }

    /// Whether it is a built-in operator or a multiple of one, which therefore has no shift.
    pub fn is_built_in(&self) -> bool {
        (self.problem.is_some() || self.kernel.is_some())
            && !self.adjoint
            && self.shift.is_none()
            && self.add_diagonal.is_none()
    }

    /// Whether it is a kernel, or a sum of such.
    pub fn is_kernel(&self) -> bool {
        !self.adjoint
            && (self.kernel.is_some() || self.sum.as_ref().is_some_and(|parts| parts.iter().all(Self::is_kernel)))
    }

    pub fn rebase(&mut self, folder: &Path) {
        let Self { matrix, schur, sketch, plugin, add_diagonal, weights, sum, product, inverse, function, .. } = self;
        rebase(folder, [matrix, schur, sketch, plugin, add_diagonal, weights]);
        let single = inverse.as_deref_mut().into_iter().chain(function.as_mut().map(|function| &mut function.of));
        sum.iter_mut().chain(product).flatten().chain(single).for_each(|part| part.rebase(folder));
    }

    pub fn check(&self, depth: usize) -> Result<()> {
        require!(depth <= MAX_DEPTH, "operators are nested more than {MAX_DEPTH} deep.");
        let kinds = [
            ("problem", self.problem.is_some()),
            ("kernel", self.kernel.is_some()),
            ("matrix", self.matrix.is_some()),
            ("sketch", self.sketch.is_some()),
            ("plugin", self.plugin.is_some()),
            ("sum", self.sum.is_some()),
            ("product", self.product.is_some()),
            ("inverse", self.inverse.is_some()),
            ("function", self.function.is_some()),
        ];
        let kinds: Vec<&str> = kinds.into_iter().filter_map(|(name, given)| given.then_some(name)).collect();
        require!(
            !kinds.is_empty() || depth > 0,
            "no operator is given. Use --problem, --kernel, --matrix, --sketch or --plugin, or a config with a table [operator]."
        );
        require!(
            !kinds.is_empty(),
            "an operator needs one of problem, kernel, matrix, sketch, plugin, sum, product, inverse and function."
        );
        require!(kinds.len() == 1, "an operator has both {} and {}; it must be one of them.", kinds[0], kinds[1]);
        require!(self.problem.is_none() || self.size.is_some(), "a built-in problem needs its size: --size N.");
        let (kind, is_kernel) = (kinds[0], self.kernel.is_some());
        let is_sized = is_kernel || self.problem.is_some();
        require!(is_sized || self.size.is_none(), "size belongs to a built-in problem or a kernel, not to {kind}.");
        let has_waves = is_kernel || self.problem == Some(Problem::Helmholtz);
        require!(
            has_waves || self.wavenumber.is_none(),
            "wavenumber belongs to the problem helmholtz, or to that kernel."
        );
        let is_plain = self.length.is_none() && self.nu.is_none() && self.weights.is_none();
        require!(is_kernel || is_plain, "length, nu and weights belong to a kernel, not to {kind}.");
        let has_border = depth == 0 && self.is_kernel();
        require!(
            has_border || self.degree.is_none(),
            "degree belongs to a whole operator that is a kernel or a sum of such."
        );
        let has_products = depth == 0 && self.any(&|spec| spec.kernel.is_some());
        require!(
            has_products || self.product_tol.is_none(),
            "product-tol belongs to a whole operator that has kernels."
        );
        require!(self.matrix.is_some() || self.schur.is_none(), "schur belongs to a matrix, not to {kind}.");
        require!(kind == "plugin" || self.plugin_args.is_none(), "plugin-args belongs to a plugin, not to {kind}.");
        // The strong factorization takes a shift of the whole operator.
        let shifted = (self.shift.is_some() && depth > 0) || self.add_diagonal.is_some();
        require!(self.sketch.is_none() || !(self.adjoint || self.scale.is_some() || shifted), "{MODIFIED_SKETCH}");
        let is_empty = matches!(kind, "sum" | "product") && self.parts().next().is_none();
        require!(!is_empty, "a {kind} needs at least one operator.");
        self.parts().try_for_each(|part| part.check(depth + 1))
    }
}

/// Makes the paths relative to the folder.
pub(crate) fn rebase<const N: usize>(folder: &Path, paths: [&mut Option<PathBuf>; N]) {
    paths.into_iter().flatten().for_each(|path| *path = in_folder(folder, path));
}

pub(crate) fn parse_scalar(text: &str) -> Result<c64, String> {
    let number = parse_number(text).map(|(value, _)| value).filter(|value| value.is_finite());
    number.ok_or_else(|| format!("\"{text}\" is not a finite number such as 0.5 or 0.5+2i"))
}
