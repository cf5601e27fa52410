//! Scalar functions as sums of fractions, c + Σ Re w / (λ + t), from quadrature rules.
//!
//! For the roots and the logarithm, the substitution of Hale, Higham and Trefethen (SIAM J. Numer. Anal. 46, 2008)
//! makes the number of fractions grow only like the logarithm of the condition number. The exponential takes the
//! Talbot contour of Trefethen, Weideman and Schmelzer (BIT 46, 2006).

use std::f64::consts::PI;

use crate::prelude::*;

/// A function of a Hermitian matrix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
#[non_exhaustive]
pub enum MatrixFunction {
    /// The square root, of a positive semidefinite matrix.
    Sqrt,
    /// Its inverse, of a positive definite matrix.
    InvSqrt,
    /// The logarithm, of a positive definite matrix.
    Log,
    /// The exponential.
    Exp,
}

impl TryFrom<String> for MatrixFunction {
    type Error = Error;

    fn try_from(name: String) -> Result<Self> {
        let all = [Self::Sqrt, Self::InvSqrt, Self::Log, Self::Exp];
        let found = all.into_iter().find(|function| function.name().eq_ignore_ascii_case(name.trim()));
        found.ok_or_else(|| bad_input!("the function \"{name}\" is not sqrt, invsqrt, log or exp."))
    }
}

impl MatrixFunction {
    pub(super) fn name(self) -> &'static str {
        ["sqrt", "invsqrt", "log", "exp"][self as usize]
    }

    pub(super) fn of(self, x: f64) -> f64 {
        [f64::sqrt, |x: f64| x.sqrt().recip(), f64::ln, f64::exp][self as usize](x)
    }
}

/// Enough for rounding at a condition number of 1e15.
const MOST_FRACTIONS: usize = 120;
/// The points at which the error is measured, for each fraction. It changes sign twice for each.
const POINTS: usize = 16;

pub(super) struct Fractions {
    pub constant: f64,
    /// Each w, with its t.
    pub terms: Vec<(c64, c64)>,
}

/// The substitution t = √r sc(u), with the modulus √(1 − r), which takes u from 0 to `length` to t from 0 to infinity.
struct Substitution {
    least: f64,
    length: f64,
    /// The quarter period of the complementary modulus.
    across: f64,
}

impl Substitution {
    /// For an r of at most 1/4.
    fn new(least: f64) -> Self {
        let period = |modulus: f64| {
            PI / 2.0 / (0..12).fold((1.0, modulus), |(a, b): (f64, f64), _| ((a + b) / 2.0, (a * b).sqrt())).0
        };
        Self { least, length: period(least.sqrt()), across: period((1.0 - least).sqrt()) }
    }

    /// t and dt/dx at u = x · `length`, from theta series. They are only summed up to the middle, where they cancel nothing.
    fn at(&self, x: f64) -> (f64, f64) {
        let log_nome = -PI * self.length / self.across;
        let y = -log_nome * x.min(1.0 - x) / 2.0;
        let series = |offset: f64, function: fn(f64) -> f64| {
            let term = |n: f64| 2.0 * (log_nome * n * n).exp() * function(2.0 * n * y);
            (0..5).rev().fold(0.0, |later, n| term(f64::from(n) + offset) - later)
        };
        let quotient = series(0.5, f64::sinh) / (1.0 - series(1.0, f64::cosh));
        let t = self.least.powf(0.25) * if x <= 0.5 { quotient } else { quotient.recip() };
        (t, self.length * ((self.least + t * t) * (1.0 + t * t)).sqrt())
    }
}

/// The nodes and weights on [0, 1], by Newton's method.
fn gauss_legendre(count: usize) -> impl Iterator<Item = (f64, f64)> {
    let n = count as f64;
    let value_and_slope = move |x: f64| {
        let step =
            |(before, p): (f64, f64), k: usize| (p, ((2 * k + 1) as f64 * x * p - k as f64 * before) / (k + 1) as f64);
        let (before, p) = (0..count).fold((0.0, 1.0), step);
        (p, n * (before - x * p) / ((1.0 - x) * (1.0 + x)))
    };
    (0..count).map(move |i| {
        let newton = |x: f64, _| x - value_and_slope(x).0 / value_and_slope(x).1;
        let x = (0..6).fold((PI * (i as f64 + 0.75) / (n + 0.5)).cos(), newton);
        ((1.0 - x) / 2.0, 1.0 / ((1.0 - x) * (1.0 + x) * value_and_slope(x).1.powi(2)))
    })
}

impl Fractions {
    /// The fewest that are within `aim` of the function, or else the best, with their error. That holds from `least` to
    /// 1, and for the exponential at all numbers up to 0.
    pub fn new(function: MatrixFunction, least: f64, aim: f64) -> (Self, f64) {
        let (substitution, mut best) =
            (Substitution::new(least.min(0.25)), (Self { constant: 0.0, terms: Vec::new() }, f64::INFINITY));
        for count in 1..=MOST_FRACTIONS {
            let fractions = Self::with_count(function, &substitution, count);
            let point = |i: usize| match (function, i as f64 / (POINTS * count) as f64) {
                (MatrixFunction::Exp, x) => -(x / (1.001 - x)).powi(2),
                (_, x) => least.powf((1.0 - (PI * x).cos()) / 2.0),
            };
            let misfit = |at: f64| (fractions.value(at) - function.of(at)).abs();
            let error = (0..=POINTS * count).map(point).map(misfit).fold(0.0, f64::max);
            if error < best.1 {
                best = (fractions, error);
            }
            // Eight more that gain nothing show that rounding is reached.
            if best.1 <= aim || count > best.0.terms.len() + 8 {
                break;
            }
        }
        best
    }

    fn with_count(function: MatrixFunction, substitution: &Substitution, count: usize) -> Self {
        let midpoints = (0..count).map(|i| (i as f64 + 0.5) / count as f64);
        // 1 / √λ = (2 / π) ∫ dt / (λ + t²)
        let of_inverse_root =
            midpoints.clone().map(|x| substitution.at(x)).map(|(t, slope)| (2.0 / PI * slope / count as f64, t * t));
        let real = |constant: f64, terms: &mut dyn Iterator<Item = (f64, f64)>| Self {
            constant,
            terms: terms.map(|(w, t)| (w.into(), t.into())).collect(),
        };
        match function {
            MatrixFunction::InvSqrt => real(0.0, &mut of_inverse_root.clone()),
            MatrixFunction::Sqrt => {
                real(of_inverse_root.clone().map(|(w, _)| w).sum(), &mut of_inverse_root.map(|(w, t)| (-w * t, t)))
            }
            // log λ = ∫ (1 / (1 + t²) − 1 / (λ + t²)) 2t dt, which is not even at the ends, as the midpoint rule would need.
            MatrixFunction::Log => {
                let term = |(x, weight): (f64, f64)| {
                    let (t, slope) = substitution.at(x);
                    (-2.0 * t * slope * weight, t * t)
                };
                let terms: Vec<_> = gauss_legendre(count).map(term).collect();
                real(terms.iter().map(|(w, t)| -w / (1.0 + t)).sum(), &mut terms.into_iter())
            }
            // The upper half of the contour. The real part stands for the lower one.
            MatrixFunction::Exp => {
                let term = |x: f64| {
                    let (angle, n) = (0.6407 * PI * x, 2.0 * count as f64);
                    let z = c64::new(0.5017 * PI * x / angle.tan() - 0.6122, 0.2645 * PI * x) * n;
                    let slope = c64::new(0.5017 * (1.0 / angle.tan() - angle / angle.sin().powi(2)), 0.2645);
                    (z.exp() * slope * c64::new(0.0, 2.0), -z)
                };
                Self { constant: 0.0, terms: midpoints.map(term).collect() }
            }
        }
    }

    fn value(&self, at: f64) -> f64 {
        self.terms.iter().fold(self.constant, |sum, (w, t)| sum + (w / (t + at)).re)
    }

    /// Those of `factor` f((λ − `origin`) / `unit`) + `offset`.
    pub fn moved(self, [origin, unit]: [f64; 2], [factor, offset]: [f64; 2]) -> Self {
        let terms = self.terms.iter().map(|(w, t)| (w * (factor * unit), t * unit - origin)).collect();
        Self { constant: factor * self.constant + offset, terms }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_fractions_hold_between_the_points_of_their_test() {
        for function in [MatrixFunction::Sqrt, MatrixFunction::InvSqrt, MatrixFunction::Log, MatrixFunction::Exp] {
            for least in [0.9, 0.1, 1e-4, 1e-10, 1e-15] {
                let aim = 1e-12 * if function == MatrixFunction::InvSqrt { function.of(least) } else { 1.0 };
                let (fractions, error) = Fractions::new(function, least, aim);
                assert!(
                    error <= aim && fractions.terms.len() as f64 <= 12.0 - 2.6 * least.ln(),
                    "{function:?} {least}"
                );
                for x in (0..=4999).map(|i| f64::from(i) / 4999.0) {
                    let at = if function == MatrixFunction::Exp { 1.0 - 1e9f64.powf(x * x) } else { least.powf(x) };
                    assert!((fractions.value(at) - function.of(at)).abs() <= 1.2 * aim, "{function:?} at {at}");
                }
            }
        }
    }
}
