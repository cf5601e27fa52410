//! The bound of the library's generic code.

use std::fmt::Debug;
use std::ops::{Add, AddAssign, Div, Mul, MulAssign, Neg, Sub, SubAssign};

use serde::{Serialize, de::DeserializeOwned};

use super::routines::Routines;
use super::{Scalar, c64};

/// `f64` or [`c64`]: every [`Scalar`] is a `Number`, and nothing else is. In your own code, write `Scalar`.
///
/// It has the same items, without faer's `ComplexField`. That trait implies dozens of bounds, which the compiler goes through
/// again for each call that it might inline.
///
/// ```
/// use hbs::faer::Mat;
/// use hbs::*;
///
/// fn sum_of_entries<T: Scalar>(a: &dyn Operator<T>) -> Result<T> {
///     let (ones, mut y) = (Mat::ones(a.layout().rows(), 1), Mat::zeros(a.layout().rows(), 1));
///     a.apply(ones.as_ref(), y.as_mut())?;
///     Ok(y.sum())
/// }
///
/// let layout = Layout::even(&Comm::serial(), 3);
/// let twice = operator::Function::new(&layout, |_, x: faer::MatRef<c64>, mut y: faer::MatMut<c64>| Ok(y.copy_from(x + x)));
/// assert_eq!(sum_of_entries(&twice)?.modulus(), 6.0);
/// # Ok::<(), Error>(())
/// ```
#[allow(missing_docs, reason = "the items are those of `Scalar`")]
pub trait Number:
    Routines
    + bytemuck::Pod
    + Send
    + Sync
    + Debug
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
    + Serialize
    + DeserializeOwned
{
    const COMPLEX: bool;
    const FLOATS: usize;
    const NAME: &'static str;
    const ZERO: Self;
    const ONE: Self;

    fn from_parts(re: f64, im: f64) -> Self;
    fn to_c64(self) -> c64;
    fn from_c64(z: c64) -> Self;
    fn conjugate(self) -> Self;
    fn squared(self) -> f64;
    fn modulus(self) -> f64;
    fn finite(self) -> bool;
}

impl<T: Scalar> Number for T {
    const COMPLEX: bool = T::COMPLEX;
    const FLOATS: usize = T::FLOATS;
    const NAME: &'static str = T::NAME;
    const ZERO: Self = T::ZERO;
    const ONE: Self = T::ONE;

    #[inline(always)]
    fn from_parts(re: f64, im: f64) -> Self {
        Scalar::from_parts(re, im)
    }
    #[inline(always)]
    fn to_c64(self) -> c64 {
        Scalar::to_c64(self)
    }
    #[inline(always)]
    fn from_c64(z: c64) -> Self {
        Scalar::from_c64(z)
    }
    #[inline(always)]
    fn conjugate(self) -> Self {
        Scalar::conjugate(self)
    }
    #[inline(always)]
    fn squared(self) -> f64 {
        Scalar::squared(self)
    }
    #[inline(always)]
    fn modulus(self) -> f64 {
        Scalar::modulus(self)
    }
    #[inline(always)]
    fn finite(self) -> bool {
        Scalar::finite(self)
    }
}
