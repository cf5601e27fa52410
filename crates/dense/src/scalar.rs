//! The two scalar types, `f64` and `c64`.

use std::fmt::Debug;
use std::ops::{Add, AddAssign, Div, Mul, MulAssign, Neg, Sub, SubAssign};

use serde::de::DeserializeOwned;

use crate::routines::Routines;

pub use faer::c64;

/// `f64` or [`c64`]. The trait is sealed: the kernels view a scalar as one or two `f64`.
///
/// It does not imply faer's `ComplexField`, whose many bounds slow the compiler. Add that where you use faer's arithmetic.
pub trait Scalar:
    Routines
    + bytemuck::Pod
    + Send
    + Sync
    + Debug
    + Default
    + PartialEq
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Mul<f64, Output = Self>
    + Div<Output = Self>
    + Neg<Output = Self>
    + AddAssign
    + SubAssign
    + MulAssign
    + serde::Serialize
    + DeserializeOwned
{
    /// Whether there is an imaginary part.
    const COMPLEX: bool;
    /// The number of `f64` in one scalar.
    const FLOATS: usize = 1 + Self::COMPLEX as usize;
    /// The name in reports and files.
    const NAME: &'static str = if Self::COMPLEX { "c64" } else { "f64" };
    /// Zero.
    const ZERO: Self;
    /// One.
    const ONE: Self;

    /// Builds a scalar; `f64` drops the imaginary part.
    fn from_parts(re: f64, im: f64) -> Self;
    /// The same value as a complex number.
    fn to_c64(self) -> c64;

    /// Converts a complex number; `f64` drops the imaginary part.
    #[inline(always)]
    fn from_c64(z: c64) -> Self {
        Self::from_parts(z.re, z.im)
    }
    /// The complex conjugate.
    #[inline(always)]
    fn conjugate(self) -> Self {
        Self::from_c64(self.to_c64().conj())
    }
    /// The squared modulus.
    #[inline(always)]
    fn squared(self) -> f64 {
        let z = self.to_c64();
        if Self::COMPLEX { z.norm_sqr() } else { z.re * z.re }
    }
    /// The modulus, without overflow.
    #[inline(always)]
    fn modulus(self) -> f64 {
        let z = self.to_c64();
        if Self::COMPLEX { z.norm() } else { z.re.abs() }
    }
    /// Whether no part is NaN or infinite.
    #[inline(always)]
    fn finite(self) -> bool {
        let z = self.to_c64();
        z.re.is_finite() & z.im.is_finite()
    }
}

impl Scalar for f64 {
    const COMPLEX: bool = false;
    const ZERO: Self = 0.0;
    const ONE: Self = 1.0;

    #[inline(always)]
    fn from_parts(re: f64, _: f64) -> Self {
        re
    }
    #[inline(always)]
    fn to_c64(self) -> c64 {
        c64::new(self, 0.0)
    }
}

impl Scalar for c64 {
    const COMPLEX: bool = true;
    const ZERO: Self = c64::new(0.0, 0.0);
    const ONE: Self = c64::new(1.0, 0.0);

    #[inline(always)]
    fn from_parts(re: f64, im: f64) -> Self {
        c64::new(re, im)
    }
    #[inline(always)]
    fn to_c64(self) -> c64 {
        self
    }
}

/// A power of two near `size`, itself and its reciprocal both normal. Scaling by it is exact.
pub fn binade(size: f64) -> f64 {
    f64::from_bits(size.clamp(1e-300, 1e300).to_bits() & (0x7ff << 52))
}

/// `part / whole` as a finite number, with 0 / 0 = 0.
pub fn ratio(part: f64, whole: f64) -> f64 {
    if part == 0.0 { 0.0 } else { (part / whole).min(f64::MAX) }
}
