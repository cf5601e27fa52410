//! Run-time choice of vector instructions, and arithmetic on registers of real or complex scalars.

use std::marker::PhantomData;

use pulp::{MemMask, Simd};

use crate::prelude::*;

/// A computation that is compiled once for each instruction set.
pub(crate) trait Kernel<T> {
    type Output;
    /// Must be `#[inline(always)]`, like all that it calls, to inherit the instruction set.
    fn run<S: Simd>(self, lanes: Lanes<S, T>) -> Self::Output;
}

/// Runs the kernel with the widest instructions of this processor, or those that `HBS_VECTOR_BITS` allows.
#[inline]
pub(crate) fn dispatch<T: Scalar, K: Kernel<T>>(kernel: K) -> K::Output {
    struct Call<T, K>(K, PhantomData<T>);
    impl<T: Scalar, K: Kernel<T>> pulp::WithSimd for Call<T, K> {
        type Output = K::Output;
        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) -> K::Output {
            if const { S::F64_LANES >= 2 } {
                self.0.run(Lanes(simd, PhantomData))
            } else {
                // A complex scalar has to fit in one register.
                self.0.run(Lanes(pulp::Scalar128b, PhantomData))
            }
        }
    }
    #[cfg(test)]
    let instructions = instructions(super::tests::WIDEST.get());
    #[cfg(not(test))]
    let instructions = {
        static CHOSEN: std::sync::LazyLock<pulp::Arch> = std::sync::LazyLock::new(|| {
            instructions(std::env::var("HBS_VECTOR_BITS").ok().and_then(|bits| bits.parse().ok()).unwrap_or(usize::MAX))
        });
        *CHOSEN
    };
    instructions.dispatch(Call(kernel, PhantomData))
}

/// Runs plain loops with those instructions. The closure must be `#[inline(always)]`, like all that it calls.
#[inline]
pub fn vectorized<R>(work: impl FnOnce() -> R) -> R {
    struct Plain<F>(F);
    impl<R, F: FnOnce() -> R> Kernel<f64> for Plain<F> {
        type Output = R;
        #[inline(always)]
        fn run<S: Simd>(self, _: Lanes<S, f64>) -> R {
            self.0()
        }
    }
    dispatch(Plain(work))
}

/// The widest that this processor has, with registers of at most so many bits.
fn instructions(bits: usize) -> pulp::Arch {
    match bits {
        #[cfg(target_arch = "x86_64")]
        ..256 => pulp::Arch::Scalar,
        #[cfg(target_arch = "x86_64")]
        256..512 => pulp::x86::V3::try_new().map_or(pulp::Arch::Scalar, pulp::Arch::V3),
        _ => pulp::Arch::new(),
    }
}

/// A view as a pointer and strides, for loops that check their bounds once.
#[derive(Clone, Copy)]
pub(crate) struct Raw<T> {
    pub start: *mut T,
    pub row_stride: isize,
    pub col_stride: isize,
}

impl<T> Raw<T> {
    /// The result must only be read.
    #[inline(always)]
    pub fn reading(view: MatRef<'_, T>) -> Self {
        Self { start: view.as_ptr().cast_mut(), row_stride: view.row_stride(), col_stride: view.col_stride() }
    }

    #[inline(always)]
    pub fn writing(view: MatMut<'_, T>) -> Self {
        Self { start: view.as_ptr_mut(), row_stride: view.row_stride(), col_stride: view.col_stride() }
    }

    #[inline(always)]
    pub fn at(&self, i: usize, j: usize) -> *mut T {
        self.start.wrapping_offset(i as isize * self.row_stride + j as isize * self.col_stride)
    }

    /// Entry (i, j), where the rows are known to be adjacent.
    #[inline(always)]
    pub fn in_column(&self, i: usize, j: usize) -> *mut T {
        self.start.wrapping_offset(i as isize + j as isize * self.col_stride)
    }

    #[inline(always)]
    pub fn moved(&self, i: usize, j: usize) -> Self {
        Self { start: self.at(i, j), row_stride: self.row_stride, col_stride: self.col_stride }
    }
}

/// Whether each column of the view is a slice.
#[inline(always)]
pub(crate) fn has_columns<T>(view: MatRef<'_, T>) -> bool {
    view.row_stride() == 1 || view.nrows() <= 1
}

/// The instruction set `S`, with registers read as scalars `T`.
#[derive(Clone, Copy)]
pub(crate) struct Lanes<S, T>(pub S, PhantomData<T>);

pub(crate) type Mask<S> = MemMask<<S as Simd>::m64s>;

impl<S: Simd, T: Scalar> Lanes<S, T> {
    /// Scalars in a register.
    pub const WIDTH: usize = S::F64_LANES / T::FLOATS;

    #[inline(always)]
    pub fn zero(self) -> S::f64s {
        self.0.splat_f64s(0.0)
    }

    /// `re` in the real lanes and `im` in the imaginary ones.
    #[inline(always)]
    pub fn pattern(self, re: f64, im: f64) -> S::f64s {
        if T::COMPLEX { bytemuck::cast(self.0.splat_c64s(c64::new(re, im))) } else { self.0.splat_f64s(re) }
    }

    /// Selects the first `count` scalars.
    #[inline(always)]
    pub fn first(self, count: usize) -> Mask<S> {
        MemMask::new(self.0.mask_between_m64s(0, (count * T::FLOATS) as u64).mask())
    }

    /// Zeroes all but the scalars from `start` on.
    #[inline(always)]
    pub fn keep_from(self, start: usize, x: S::f64s) -> S::f64s {
        self.0.select_f64s(self.first(start).mask(), self.zero(), x)
    }

    /// # Safety
    /// A whole register is readable at `from`.
    #[inline(always)]
    pub unsafe fn load(self, from: *const T) -> S::f64s {
        unsafe { from.cast::<S::f64s>().read_unaligned() }
    }

    /// # Safety
    /// A whole register is writable at `to`.
    #[inline(always)]
    pub unsafe fn store(self, to: *mut T, x: S::f64s) {
        unsafe { to.cast::<S::f64s>().write_unaligned(x) }
    }

    /// Loads the selected scalars if `partial`, and all otherwise.
    ///
    /// # Safety
    /// Those scalars are readable.
    #[inline(always)]
    pub unsafe fn load_if(self, partial: bool, mask: Mask<S>, from: *const T) -> S::f64s {
        unsafe { if partial { self.0.mask_load_ptr_f64s(mask, from.cast()) } else { self.load(from) } }
    }

    /// Stores the selected scalars if `partial`, and all otherwise.
    ///
    /// # Safety
    /// Those scalars are writable.
    #[inline(always)]
    pub unsafe fn store_if(self, partial: bool, mask: Mask<S>, to: *mut T, x: S::f64s) {
        unsafe { if partial { self.0.mask_store_ptr_f64s(mask, to.cast(), x) } else { self.store(to, x) } }
    }

    /// i·x for `sign` = 1 and −i·x for `sign` = −1. Real kernels never use the result.
    #[inline(always)]
    pub fn turn(self, x: S::f64s, sign: f64) -> S::f64s {
        if !T::COMPLEX {
            return x;
        }
        self.0.mul_f64s(bytemuck::cast(self.0.swap_re_im_c64s(bytemuck::cast(x))), self.pattern(-sign, sign))
    }

    /// `sum` + x·Re b + `turned`·Im b: with `turned` = ±i·x, the product with b or its conjugate.
    #[inline(always)]
    pub fn add_turned(self, sum: S::f64s, x: S::f64s, turned: S::f64s, b: T) -> S::f64s {
        let b = b.to_c64();
        let sum = self.0.mul_add_e_f64s(x, self.0.splat_f64s(b.re), sum);
        if T::COMPLEX { self.0.mul_add_e_f64s(turned, self.0.splat_f64s(b.im), sum) } else { sum }
    }

    /// `sum` + x·b.
    #[inline(always)]
    pub fn add_times(self, sum: S::f64s, x: S::f64s, b: T) -> S::f64s {
        self.add_turned(sum, x, self.turn(x, 1.0), b)
    }

    /// `sum` + x·conj(b).
    #[inline(always)]
    pub fn add_times_conjugate(self, sum: S::f64s, x: S::f64s, b: T) -> S::f64s {
        self.add_turned(sum, x, self.turn(x, -1.0), b)
    }
}
