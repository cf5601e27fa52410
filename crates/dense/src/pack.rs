//! Four registers as one number. A formula on them is four chains of instructions side by side, where one would mostly wait.

use std::ops::{Add, Div, Mul, Sub};

use pulp::Simd;

/// All its methods are inlined, to inherit the instruction set.
#[derive(Clone, Copy)]
pub(crate) struct Pack<S: Simd>(S, pub [S::f64s; 4]);

/// A pack, or a number for all its lanes.
pub(crate) trait Operand<S: Simd>: Copy {
    fn register(self, simd: S, at: usize) -> S::f64s;
}

impl<S: Simd> Operand<S> for f64 {
    #[inline(always)]
    fn register(self, simd: S, _: usize) -> S::f64s {
        simd.splat_f64s(self)
    }
}

impl<S: Simd> Operand<S> for Pack<S> {
    #[inline(always)]
    fn register(self, _: S, at: usize) -> S::f64s {
        self.1[at]
    }
}

/// The same expression for each register of the pack and of the operands.
macro_rules! each {
    ($pack:ident, |$simd:ident, $own:ident $(, $operand:ident)*| $value:expr) => {{
        let $crate::pack::Pack($simd, mut registers) = $pack;
        for (_at, register) in registers.iter_mut().enumerate() {
            let $own = *register;
            $(let $operand = $operand.register($simd, _at);)*
            *register = $value;
        }
        $crate::pack::Pack($simd, registers)
    }};
}

macro_rules! operators {
    ($($name:ident $method:ident $instruction:ident),*) => {$(
        impl<S: Simd, B: Operand<S>> $name<B> for Pack<S> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, b: B) -> Self {
                each!(self, |simd, a, b| simd.$instruction(a, b))
            }
        }
    )*};
}
operators!(Add add add_f64s, Sub sub sub_f64s, Mul mul mul_f64s, Div div div_f64s);

impl<S: Simd> Pack<S> {
    pub const LENGTH: usize = 4 * S::F64_LANES;

    #[inline(always)]
    pub fn load(simd: S, values: &[f64]) -> Self {
        Self(simd, bytemuck::pod_read_unaligned(bytemuck::cast_slice(values)))
    }

    #[inline(always)]
    pub fn store(self, to: &mut [f64]) {
        to.copy_from_slice(bytemuck::cast_slice(&self.1));
    }

    /// Another with this value.
    #[inline(always)]
    pub fn with(self, value: impl Operand<S>) -> Self {
        each!(self, |simd, _own, value| value)
    }

    /// Times b, plus c. It is rounded once if the processor has an instruction for that.
    #[inline(always)]
    pub fn fused(self, b: impl Operand<S>, c: impl Operand<S>) -> Self {
        each!(self, |simd, a, b, c| simd.mul_add_e_f64s(a, b, c))
    }

    /// c minus its product with b, likewise.
    #[inline(always)]
    pub fn taken_from(self, b: impl Operand<S>, c: impl Operand<S>) -> Self {
        each!(self, |simd, a, b, c| simd.negate_mul_add_e_f64s(a, b, c))
    }

    #[inline(always)]
    pub fn sqrt(self) -> Self {
        each!(self, |simd, a| simd.sqrt_f64s(a))
    }

    /// `low` where it is below the bound, and else `high`.
    #[inline(always)]
    pub fn below(self, bound: f64, low: impl Operand<S>, high: impl Operand<S>) -> Self {
        each!(self, |simd, a, bound, low, high| simd.select_f64s(simd.less_than_f64s(a, bound), low, high))
    }

    #[inline(always)]
    pub fn map_bits(mut self, function: impl Fn(u64) -> u64) -> Self {
        for register in &mut self.1 {
            for bits in bytemuck::cast_slice_mut::<_, u64>(std::slice::from_mut(register)) {
                *bits = function(*bits);
            }
        }
        self
    }

    /// Σ coefficient(n) xⁿ for n < N.
    #[inline(always)]
    pub fn series<const N: usize>(self, coefficient: impl Fn(usize) -> f64) -> Self {
        let mut sum = self.with(coefficient(N - 1));
        for n in (0..N - 1).rev() {
            sum = sum.fused(self, coefficient(n));
        }
        sum
    }
}
