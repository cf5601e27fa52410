//! Entries of the Nyström matrices on the contour.

use std::f64::consts::PI;

use super::contour::Point;
use crate::prelude::*;

/// Kapur and Rokhlin's sixth-order corrections to the trapezoidal weights at distances 1 to 6 from a logarithmic singularity.
const CORRECTIONS: [f64; 6] = [
    4.967362978287758,
    -16.20501504859126,
    25.85153761832639,
    -22.22599466791883,
    9.930104998037539,
    -1.817995878141594,
];

pub(super) trait Kernel: Send + Sync + 'static {
    type Entry: Scalar;

    fn diagonal(&self, x: &Point) -> Self::Entry;

    /// For points `steps` apart, with `gap` = x − y.
    fn entry(&self, x: &Point, y: &Point, gap: c64, steps: usize) -> Self::Entry;
}

#[inline]
fn correction(steps: usize) -> f64 {
    1.0 + CORRECTIONS.get(steps - 1).unwrap_or(&0.0)
}

#[inline]
fn dot(a: c64, b: c64) -> f64 {
    a.re * b.re + a.im * b.im
}

/// I/2 plus a Laplace double layer.
pub(super) enum DoubleLayer {
    /// With the normal at the source and the factor 1/(4π).
    Paper,
    /// With the normal at the target and the factor 1/(2π).
    Adjoint,
}

impl Kernel for DoubleLayer {
    type Entry = f64;

    fn diagonal(&self, x: &Point) -> f64 {
        0.5 + x.curvature * x.weight / if matches!(self, Self::Paper) { -8.0 * PI } else { 4.0 * PI }
    }

    #[inline]
    fn entry(&self, x: &Point, y: &Point, gap: c64, _: usize) -> f64 {
        let along = if matches!(self, Self::Paper) { 0.5 * dot(gap, y.normal) } else { dot(gap, x.normal) };
        along * y.weight / (2.0 * PI * gap.norm_sqr())
    }
}

/// The Laplace single layer.
pub(super) struct SingleLayer;

impl Kernel for SingleLayer {
    type Entry = f64;

    fn diagonal(&self, _: &Point) -> f64 {
        0.0
    }

    #[inline]
    fn entry(&self, _: &Point, y: &Point, gap: c64, steps: usize) -> f64 {
        -gap.norm_sqr().ln() / (4.0 * PI) * correction(steps) * y.weight
    }
}

/// I/2 + D − ikS, with the fundamental solution (i/4) H₀(k |x − y|).
pub(super) struct CombinedField {
    pub wavenumber: f64,
}

impl Kernel for CombinedField {
    type Entry = c64;

    fn diagonal(&self, _: &Point) -> c64 {
        c64::new(0.5, 0.0)
    }

    fn entry(&self, _: &Point, y: &Point, gap: c64, steps: usize) -> c64 {
        let distance = gap.norm_sqr().sqrt();
        let (argument, factor) = (self.wavenumber * distance, self.wavenumber / 4.0 * correction(steps));
        let single = c64::new(libm::j0(argument), libm::y0(argument)) * factor;
        let double = c64::new(-libm::y1(argument), libm::j1(argument)) * (factor / distance);
        (single + double * dot(gap, y.normal)) * y.weight
    }
}
