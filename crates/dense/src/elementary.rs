//! Elementary functions on registers, without branches or calls. They are good to a few units of the last place.

use std::f64::consts::{FRAC_2_PI, LOG2_E, PI};
use std::sync::LazyLock;

use pulp::Simd;

use crate::pack::Pack;
use crate::prelude::*;

/// Adding it rounds to a whole number, which the last bits then hold.
const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;
/// ln 2 and π/2 in parts, of which all but the last have exact products with whole numbers up to 2²⁰.
const LN_2: [f64; 2] = [6.931471803691238e-1, 1.9082149292705877e-10];
const HALF_PI: [f64; 3] = [1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21];

/// 1 / n!.
const TAYLOR: [f64; 18] = {
    let (mut all, mut n, mut factorial) = ([1.0; 18], 1, 1.0);
    while n < all.len() {
        factorial *= n as f64;
        all[n] = 1.0 / factorial;
        n += 1;
    }
    all
};

impl<S: Simd> Pack<S> {
    /// exp(−x) for x ≥ 0. What is below the normal numbers becomes 0.
    #[inline(always)]
    pub fn decay(self) -> Self {
        let rounded = self.fused(-LOG2_E, ROUNDER + 1023.0);
        let octaves = rounded - (ROUNDER + 1023.0);
        let rest = octaves.fused(LN_2[1], octaves.fused(LN_2[0], self));
        let fraction = rest.series::<13>(|n| if n % 2 == 0 { TAYLOR[n] } else { -TAYLOR[n] });
        self.below(708.0, fraction * rounded.map_bits(|bits| bits << 52), 0.0)
    }

    /// For a positive, normal x. It is finite at 0.
    #[inline(always)]
    pub fn ln(self) -> Self {
        // x = 2ᵏ m with m between √½ and √2.
        let low = std::f64::consts::FRAC_1_SQRT_2.to_bits();
        let moved = self.map_bits(|bits| bits.wrapping_add(1f64.to_bits() - low));
        let octaves = moved.map_bits(|bits| ROUNDER.to_bits() | bits >> 52) - (ROUNDER + 1023.0);
        let m = moved.map_bits(|bits| (bits & ((1 << 52) - 1)) + low);
        let s = (m - 1.0) / (m + 1.0);
        octaves.fused(std::f64::consts::LN_2, s * (s * s).series::<10>(|n| 2.0 / (2 * n + 1) as f64))
    }

    /// The cosine and the sine.
    #[inline(always)]
    pub fn cis(self) -> [Self; 2] {
        let rounded = self.fused(FRAC_2_PI, ROUNDER);
        let quarters = rounded - ROUNDER;
        let r = quarters.taken_from(HALF_PI[2], quarters.taken_from(HALF_PI[1], quarters.taken_from(HALF_PI[0], self)));
        let square = r.taken_from(r, 0.0);
        let (cos, sin) = (square.series::<9>(|n| TAYLOR[2 * n]), r * square.series::<9>(|n| TAYLOR[2 * n + 1]));
        // The last bit of the quarters as 0 or 2, and the one before it as 1 or −1.
        let (odd, sign) =
            (rounded.map_bits(|bits| (bits & 1) << 62), rounded.map_bits(|bits| 1f64.to_bits() | (bits & 2) << 62));
        [odd.below(1.0, cos, sin * -1.0) * sign, odd.below(1.0, sin, cos) * sign]
    }

    /// 1 / √x, and 0 for what is below the normal numbers. A root and a division take twice as long.
    #[inline(always)]
    pub fn reciprocal_root(self) -> Self {
        /// Halving the exponent and taking it from this leaves an error of 3.5% (M. Robertson, A Brief History of InvSqrt, 2012).
        const MAGIC: u64 = 0x5fe6_eb50_c7b5_37a9;
        let mut estimate = self.refined(self.map_bits(|bits| MAGIC.wrapping_sub(bits >> 1)));
        #[cfg(target_arch = "x86_64")]
        if const { S::F64_LANES == 8 } {
            for (to, from) in estimate.1.iter_mut().zip(self.1) {
                // SAFETY: only AVX-512 has eight lanes.
                *to = bytemuck::cast(unsafe { std::arch::x86_64::_mm512_rsqrt14_pd(bytemuck::cast(from)) });
            }
        }
        self.below(f64::MIN_POSITIVE, 0.0, self.refined(estimate))
    }

    /// From an estimate of 1 / √x to one with four times its digits, by the series of 1 / √(1 − e).
    #[inline(always)]
    fn refined(self, estimate: Self) -> Self {
        let error = (self * estimate).taken_from(estimate, 1.0);
        (estimate * error).fused(error.series::<3>(|n| [0.5, 0.375, 0.3125][n]), estimate)
    }
}

const TERMS: usize = 20;

/// Hankel's function H₀ = J₀ + i Y₀, from Chebyshev series. Up to 8 they are those of J₀ and of Y₀ − (2/π) ln x J₀ in x²,
/// and beyond that the one of H₀ e⁻ⁱˣ √x in 1/x.
pub(crate) struct Hankel([[c64; TERMS]; 2]);

impl Hankel {
    /// The series are fitted to libm's values once.
    pub fn fitted() -> &'static Self {
        static FITTED: LazyLock<Hankel> = LazyLock::new(|| {
            let fit = |function: &dyn Fn(f64) -> c64| {
                let wave =
                    |n: usize, k: usize| libm::cos(PI * (n * (2 * k + 1) % (4 * TERMS)) as f64 / (2 * TERMS) as f64);
                let values: [c64; TERMS] = std::array::from_fn(|k| function(wave(1, k)));
                std::array::from_fn(|n| (0..TERMS).map(|k| values[k] * wave(n, k)).sum::<c64>() * (2.0 / TERMS as f64))
            };
            let near = |x: f64| c64::new(libm::j0(x), libm::y0(x) - FRAC_2_PI * libm::log(x) * libm::j0(x));
            let far = |x: f64| c64::new(libm::j0(x), libm::y0(x)) * c64::new(libm::cos(x), -libm::sin(x)) * x.sqrt();
            Hankel([fit(&|t| near((32.0 * (t + 1.0)).sqrt())), fit(&|t| far(16.0 / (t + 1.0)))])
        });
        &FITTED
    }

    /// Its real and imaginary parts at positive numbers.
    #[inline(always)]
    pub fn at<S: Simd>(&self, x: Pack<S>) -> [Pack<S>; 2] {
        let (twice, mut parts) = (x.below(8.0, x * x / 16.0, x.with(32.0) / x) - 2.0, [x; 2]);
        for (part, to) in parts.iter_mut().enumerate() {
            let (mut last, mut before) = (x.with(0.0), x.with(0.0));
            // Clenshaw's recurrence, whose last step has half of the first coefficient and of the factor.
            for n in (0..TERMS).rev() {
                let (near, far) = (self.0[0][n], self.0[1][n]);
                let next = twice.fused(last, x.below(8.0, [near.re, near.im][part], [far.re, far.im][part]));
                (last, before) = (next * if n == 0 { 0.5 } else { 1.0 } - before, last);
            }
            *to = last;
        }
        let ([re, im], [cos, sin], decay) = (parts, x.cis(), x.reciprocal_root());
        let (near, far) = ((x.ln() * FRAC_2_PI).fused(re, im), [re * cos - im * sin, re * sin + im * cos]);
        [x.below(8.0, re, far[0] * decay), x.below(8.0, near, far[1] * decay)]
    }
}
