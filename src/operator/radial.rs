//! The functions of the distance that the built-in kernels have.

use std::f64::consts::PI;

use crate::prelude::*;

const LENGTH: Name = Name("length");
const WAVENUMBER: Name = Name("wavenumber");

/// The entries of a [`Kernel`](super::Kernel) at the distance r. A correlation has a length, and is 1 on the diagonal.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Radial {
    /// The correlation exp(−r / length).
    Exponential(f64),
    /// Matérn's correlation of smoothness 3/2.
    Matern32(f64),
    /// That of smoothness 5/2.
    Matern52(f64),
    /// The correlation exp(−(r / length)² / 2).
    Gaussian(f64),
    /// −log(r) / 2π for two coordinates, and 1 / 4πr for three. It is 0 on the diagonal.
    Laplace,
    /// With the wavenumber k, (i/4) H₀(kr) for two coordinates, and exp(ikr) / 4πr for three. It is 0 on the diagonal.
    Helmholtz(f64),
}

impl Radial {
    /// By its name in lower case, with the one parameter that it takes.
    pub fn named(name: &str, length: Option<f64>, wavenumber: Option<f64>) -> Result<Self> {
        let (make, takes): (fn(f64) -> Self, _) = match &*name.trim().to_lowercase() {
            "exponential" => (Self::Exponential, Some(LENGTH)),
            "matern32" => (Self::Matern32, Some(LENGTH)),
            "matern52" => (Self::Matern52, Some(LENGTH)),
            "gaussian" => (Self::Gaussian, Some(LENGTH)),
            "laplace" => (|_| Self::Laplace, None),
            "helmholtz" => (Self::Helmholtz, Some(WAVENUMBER)),
            _ => {
                let known = "exponential, matern32, matern52, gaussian, laplace or helmholtz";
                return Err(bad_input!("the kernel \"{name}\" is not {known}."));
            }
        };
        for (parameter, value) in [(LENGTH, length), (WAVENUMBER, wavenumber)] {
            require!(value.is_some() || takes != Some(parameter), "the kernel {name} needs its {parameter}.");
            require!(value.is_none() || takes == Some(parameter), "the kernel {name} takes no {parameter}.");
        }
        let radial = make(length.or(wavenumber).unwrap_or(0.0));
        radial.check(2).map(|()| radial)
    }

    /// For points with so many coordinates.
    pub(super) fn check(self, axes: usize) -> Result<()> {
        let (name, value) = match self {
            Self::Exponential(length) | Self::Matern32(length) | Self::Matern52(length) | Self::Gaussian(length) => {
                (LENGTH, length)
            }
            Self::Helmholtz(wavenumber) => (WAVENUMBER, wavenumber),
            Self::Laplace => (LENGTH, 1.0),
        };
        require!(value > 0.0 && value.is_normal(), "{name} is {value}; it must be a positive number.");
        let fits = !self.is_singular() || axes == 2 || axes == 3;
        ensure!(fits, "this kernel needs points with two or three coordinates, and these have {axes}.")
    }

    /// Whether it is infinite at the distance 0.
    pub(super) fn is_singular(self) -> bool {
        matches!(self, Self::Laplace | Self::Helmholtz(_))
    }

    /// Whether its values are complex.
    pub fn is_complex(self) -> bool {
        matches!(self, Self::Helmholtz(_))
    }

    /// Replaces squared distances by the real parts of its values. Only a complex one writes the imaginary parts. Both have a
    /// multiple of four numbers.
    pub(super) fn evaluate(self, axes: usize, values: &mut [f64], imaginary: &mut [f64]) {
        /// Beyond it every correlation is 0, and its polynomial is still finite.
        const FAR: f64 = 1e3;
        #[inline(always)]
        fn correlate(values: &mut [f64], rate: f64, of: impl Fn(f64) -> f64) {
            for value in values {
                let r = value.sqrt() * rate;
                *value = of(if r < FAR { r } else { FAR });
            }
        }
        let hankel = (self.is_complex() && axes == 2).then(Hankel::fitted);
        vectorized(
            #[inline(always)]
            || match (self, hankel) {
                (Self::Exponential(length), _) => correlate(
                    values,
                    1.0 / length,
                    #[inline(always)]
                    |r| exp(-r),
                ),
                (Self::Matern32(length), _) => correlate(
                    values,
                    3f64.sqrt() / length,
                    #[inline(always)]
                    |r| (1.0 + r) * exp(-r),
                ),
                (Self::Matern52(length), _) => correlate(
                    values,
                    5f64.sqrt() / length,
                    #[inline(always)]
                    |r| (1.0 + r + r * r * (1.0 / 3.0)) * exp(-r),
                ),
                (Self::Gaussian(length), _) => correlate(
                    values,
                    1.0 / length,
                    #[inline(always)]
                    |r| exp(-0.5 * r * r),
                ),
                (Self::Laplace, _) if axes == 2 => {
                    for value in values {
                        *value = ln(*value) * (-0.25 / PI);
                    }
                }
                (Self::Laplace, _) => {
                    for value in values {
                        *value = 0.25 / PI / value.sqrt();
                    }
                }
                (Self::Helmholtz(k), Some(hankel)) => {
                    let (values, imaginary) = (values.as_chunks_mut::<4>().0, imaginary.as_chunks_mut::<4>().0);
                    for at in 0..values.len().min(imaginary.len()) {
                        let [a, b, c, d] = values[at];
                        let [j, y] = hankel.at([k * a.sqrt(), k * b.sqrt(), k * c.sqrt(), k * d.sqrt()]);
                        for i in 0..4 {
                            (values[at][i], imaginary[at][i]) = (-0.25 * y[i], 0.25 * j[i]);
                        }
                    }
                }
                (Self::Helmholtz(k), None) => {
                    for at in 0..values.len().min(imaginary.len()) {
                        let r = values[at].sqrt();
                        let ((cos, sin), size) = (cis(k * r), 0.25 / PI / r);
                        (values[at], imaginary[at]) = (cos * size, sin * size);
                    }
                }
            },
        )
    }
}
