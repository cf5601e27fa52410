//! The functions of the distance that kernels have.

use std::f64::consts::PI;
use std::sync::Arc;

use crate::prelude::*;
use crate::summation::Term;

const LENGTH: Name = Name("length");
const NU: Name = Name("nu");
const WAVENUMBER: Name = Name("wavenumber");

/// Overwrites the values at these distances.
type Values = Arc<dyn Fn(&[f64], &mut [c64]) -> Result<()> + Send + Sync>;

#[derive(Clone)]
enum Shape {
    /// A factor times a profile of rate · r / length.
    Compiled(f64, Profile, f64),
    Matern(f64),
    Laplace,
    Helmholtz(f64),
    /// With its value at 0, and whether it is complex.
    Function(Values, c64, bool),
}

/// The entries of a [`Kernel`](super::Kernel), as a function of the distance r between two points. With a length, r is in
/// units of that. One that is infinite at r = 0 counts as 0 there.
#[derive(Clone)]
pub struct Radial {
    shape: Shape,
    /// None, one, or one for each axis.
    lengths: Vec<f64>,
    scale: c64,
    /// All that tells it from another.
    pub(super) description: String,
}

fn check_positive(name: Name, value: f64) -> Result<()> {
    ensure!(value > 0.0 && value.is_normal(), "{name} is {value}; it must be a positive number.")
}

impl Radial {
    /// By its name, with the parameters that it takes. `lengths` has none, one, or one for each axis.
    ///
    /// | Name | Function | Takes |
    /// | --- | --- | --- |
    /// | `exponential`, `matern32`, `matern52`, `gaussian` | these correlations, which are 1 at 0 | a length |
    /// | `matern` | Matérn's of any smoothness | a length and `nu` |
    /// | `linear`, `thin_plate`, `cubic` | −r, r² log r, r³ | perhaps a length |
    /// | `laplace` | −log(r) / 2π for two coordinates, and 1 / 4πr for three | |
    /// | `helmholtz` | (i/4) H₀(kr), or exp(ikr) / 4πr | the `wavenumber` k |
    pub fn named(name: &str, lengths: &[f64], nu: Option<f64>, wavenumber: Option<f64>) -> Result<Self> {
        let matern = |nu: f64| match nu {
            0.5 => Shape::Compiled(1.0, Profile::Exponential, 1.0),
            1.5 => Shape::Compiled(1.0, Profile::Matern32, 3f64.sqrt()),
            2.5 => Shape::Compiled(1.0, Profile::Matern52, 5f64.sqrt()),
            f64::INFINITY => Shape::Compiled(1.0, Profile::Gaussian, 0.5f64.sqrt()),
            _ => Shape::Matern(nu),
        };
        let (shape, needs, may_take): (_, &[Name], _) = match &*name.trim().to_lowercase().replace('-', "_") {
            "exponential" => (matern(0.5), &[LENGTH], None),
            "matern32" => (matern(1.5), &[LENGTH], None),
            "matern52" => (matern(2.5), &[LENGTH], None),
            "gaussian" => (matern(f64::INFINITY), &[LENGTH], None),
            "matern" => (matern(nu.unwrap_or_default()), &[LENGTH, NU], None),
            "linear" => (Shape::Compiled(-1.0, Profile::Linear, 1.0), &[], Some(LENGTH)),
            "thin_plate" => (Shape::Compiled(0.5, Profile::ThinPlate, 1.0), &[], Some(LENGTH)),
            "cubic" => (Shape::Compiled(1.0, Profile::Cubic, 1.0), &[], Some(LENGTH)),
            "laplace" => (Shape::Laplace, &[], None),
            "helmholtz" => (Shape::Helmholtz(wavenumber.unwrap_or_default()), &[WAVENUMBER], None),
            _ => {
                let known = "exponential, matern32, matern52, matern, gaussian, linear, thin_plate, cubic, laplace or helmholtz";
                return Err(bad_input!("the kernel \"{name}\" is not {known}."));
            }
        };
        for (parameter, is_given) in
            [(LENGTH, !lengths.is_empty()), (NU, nu.is_some()), (WAVENUMBER, wavenumber.is_some())]
        {
            let is_needed = needs.contains(&parameter);
            require!(is_given || !is_needed, "the kernel {name} needs its {parameter}.");
            require!(!is_given || is_needed || may_take == Some(parameter), "the kernel {name} takes no {parameter}.");
        }
        nu.filter(|&nu| nu != f64::INFINITY).map_or(Ok(()), |nu| check_positive(NU, nu))?;
        wavenumber.map_or(Ok(()), |wavenumber| check_positive(WAVENUMBER, wavenumber))?;
        Self::new(shape, lengths, format!("{name} {nu:?} {wavenumber:?}"))
    }

    /// Any function: `function(r, values)` overwrites the values at these distances. It is called only here and when a kernel is
    /// made or given other targets, to fill a table. It must be smooth but for a few kinks or jumps, and may be infinite at 0.
    pub fn function(
        function: impl Fn(&[f64], &mut [c64]) -> Result<()> + Send + Sync + 'static,
        is_complex: bool,
        lengths: &[f64],
    ) -> Result<Self> {
        let mut at_zero = [c64::ZERO];
        function(&[0.0], &mut at_zero)?;
        let is_known = at_zero[0].re.is_infinite() || at_zero[0].im.is_infinite() || !at_zero[0].is_nan();
        require!(is_known, "the kernel's function is NaN at 0. Return its limit there, or infinity if it has none.");
        Self::new(
            Shape::Function(Arc::new(function), at_zero[0], is_complex),
            lengths,
            format!("function {is_complex}"),
        )
    }

    fn new(shape: Shape, lengths: &[f64], name: String) -> Result<Self> {
        lengths.iter().try_for_each(|&length| check_positive(LENGTH, length))?;
        Ok(Self { shape, lengths: lengths.into(), scale: c64::ONE, description: format!("{name} {lengths:?}") })
    }

    /// Its multiple.
    pub fn times(self, scale: c64) -> Self {
        Self { scale: self.scale * scale, description: format!("{scale} {}", self.description), ..self }
    }

    /// Whether its values are complex.
    pub fn is_complex(&self) -> bool {
        self.scale.im != 0.0 || matches!(self.shape, Shape::Helmholtz(_) | Shape::Function(_, _, true))
    }

    /// Whether it is infinite at the distance 0.
    pub(super) fn is_singular(&self) -> bool {
        match self.shape {
            Shape::Function(_, at_zero, _) => !at_zero.is_finite(),
            _ => matches!(self.shape, Shape::Laplace | Shape::Helmholtz(_)),
        }
    }

    /// For points with so many coordinates.
    pub(super) fn check(&self, axes: usize) -> Result<()> {
        let (count, scale) = (self.lengths.len(), self.scale);
        require!(count <= 1 || count == axes, "{LENGTH} has {count} numbers, and the points {axes} coordinates.");
        require!(scale.is_finite(), "a kernel's scale is {scale}; it must be a finite number.");
        let fits = !matches!(self.shape, Shape::Laplace | Shape::Helmholtz(_)) || axes == 2 || axes == 3;
        ensure!(fits, "this kernel needs points with two or three coordinates, and these have {axes}.")
    }

    /// The factor on each axis after which all have the first length. There are none if they have that anyway.
    pub(super) fn stretch(&self) -> Vec<f64> {
        let is_even = self.lengths.iter().all(|&length| length == self.lengths[0]);
        self.lengths.iter().filter(|_| !is_even).map(|length| self.lengths[0] / length).collect()
    }

    /// For stretched points with so many coordinates, whose distances are 0 or within this range.
    pub(super) fn terms(&self, axes: usize, distances: [f64; 2]) -> Result<Vec<Term>> {
        let per_length = self.lengths.first().map_or(1.0, |length| length.recip());
        let term = |factor: f64, profile: Profile, rate: f64| Term {
            factor: self.scale * factor,
            profile,
            rate: rate * per_length,
        };
        let table = |function: &dyn Fn(&mut [f64]) -> Result<()>, at_zero: f64| {
            Ok(term(1.0, Profile::Table(Table::new(function, at_zero, distances.map(|r| r * per_length))?.into()), 1.0))
        };
        match &self.shape {
            Shape::Compiled(factor, profile, rate) => Ok(vec![term(*factor, profile.clone(), *rate)]),
            Shape::Laplace if axes == 2 => Ok(vec![term(-0.25 / PI, Profile::Logarithm, 1.0)]),
            Shape::Laplace => Ok(vec![term(0.25 / PI, Profile::Reciprocal, 1.0)]),
            Shape::Helmholtz(k) if axes == 2 => Ok(vec![term(0.25, Profile::PlaneWave, *k)]),
            Shape::Helmholtz(k) => Ok(vec![term(0.25 / PI, Profile::SpaceWave, *k)]),
            Shape::Matern(nu) => Ok(vec![table(&|r| matern(*nu, r), 1.0)?]),
            Shape::Function(function, at_zero, is_complex) => {
                let of_part = |unit: &c64| {
                    let part = |value: c64| if unit.im == 0.0 { value.re } else { value.im };
                    let values = |r: &mut [f64]| {
                        let mut values = vec![c64::ZERO; r.len()];
                        function(r, &mut values)
                            .map(|()| r.iter_mut().zip(values).for_each(|(to, value)| *to = part(value)))
                    };
                    let term: Term = table(&values, if self.is_singular() { 0.0 } else { part(*at_zero) })?;
                    Ok(Term { factor: term.factor * unit, ..term })
                };
                [c64::ONE, c64::I][..1 + usize::from(*is_complex)].iter().map(of_part).collect()
            }
        }
    }
}

/// Overwrites distances with Matérn's correlation. It is the mean of exp(−r² / 2t) for t from a gamma distribution with the shape
/// ν and the mean 1. The trapezoidal rule in s = log t gives that to rounding for every ν, also where Bessel's function overflows.
fn matern(nu: f64, r: &mut [f64]) -> Result<()> {
    /// exp(−x) is nothing beside 1 from the first on, and 0 from the second.
    const NOTHING: [f64; 2] = [42.0, 700.0];
    let (step, loss) = ((0.4 / nu.sqrt()).min(0.15), |s: f64| nu * (libm::expm1(s) - s));
    let mut squares: Vec<f64> = r.iter().map(|r| r * r).collect();
    let lowest = libm::log(squares.iter().copied().fold(1.0, f64::min) / (2.0 * NOTHING[0])).max(-NOTHING[1]);
    let below = (1..).map(|k| -f64::from(k) * step).take_while(|&s| loss(s) < NOTHING[0] && (s > lowest || nu >= 1.0));
    let nodes: Vec<f64> =
        below.chain((0..).map(|k| f64::from(k) * step).take_while(|&s| loss(s) < NOTHING[1])).collect();
    let total = match nu < 1.0 {
        true => libm::tgamma(nu) * libm::exp(nu * (1.0 - libm::log(nu))) / step,
        false => nodes.iter().map(|&s| libm::exp(-loss(s))).sum(),
    };
    let nodes: Vec<_> =
        nodes.iter().map(|&s| (libm::exp(-s / 2.0) * 0.5f64.sqrt(), libm::exp(-loss(s)) / total)).collect();
    squares.resize(r.len().next_multiple_of(WIDE), 1.0);
    r.fill(0.0);
    for (sums, squares) in r.chunks_mut(16 * WIDE).zip(squares.chunks(16 * WIDE)) {
        for &(rate, weight) in &nodes {
            let mut values = squares.to_vec();
            Profile::Gaussian.evaluate(rate, &mut values, &mut []);
            sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += weight * value);
        }
    }
    Ok(())
}
