//! Elementary functions without branches or calls, so that loops over them become vector instructions. They are good to a
//! few units of the last place, and use no fused operation, so every processor gives the same bits.

use std::f64::consts::{FRAC_2_PI, LOG2_E, PI};
use std::sync::LazyLock;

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

/// Σ coefficient(n) xⁿ for n < N.
#[inline(always)]
fn series<const N: usize>(x: f64, coefficient: impl Fn(usize) -> f64) -> f64 {
    let (mut sum, mut n) = (coefficient(N - 1), N - 1);
    while n > 0 {
        n -= 1;
        sum = sum * x + coefficient(n);
    }
    sum
}

/// For x ≤ 0. What is below the normal numbers becomes 0.
#[inline(always)]
pub fn exp(x: f64) -> f64 {
    let rounded = x * LOG2_E + ROUNDER;
    let octaves = rounded - ROUNDER;
    let rest = series::<14>(x - octaves * LN_2[0] - octaves * LN_2[1], |n| TAYLOR[n]);
    if x < -708.0 { 0.0 } else { rest * f64::from_bits(rounded.to_bits().wrapping_add(1023) << 52) }
}

/// For a positive, normal x.
#[inline(always)]
pub fn ln(x: f64) -> f64 {
    // x = 2ᵏ m with m between √½ and √2.
    let low = std::f64::consts::FRAC_1_SQRT_2.to_bits();
    let moved = x.to_bits().wrapping_add(1f64.to_bits() - low);
    let octaves = f64::from_bits(ROUNDER.to_bits() | moved >> 52) - (ROUNDER + 1023.0);
    let m = f64::from_bits((moved & ((1 << 52) - 1)) + low);
    let s = (m - 1.0) / (m + 1.0);
    octaves * LN_2[0] + (octaves * LN_2[1] + s * series::<11>(s * s, |n| 2.0 / (2 * n + 1) as f64))
}

/// The cosine and the sine.
#[inline(always)]
pub fn cis(x: f64) -> (f64, f64) {
    let rounded = x * FRAC_2_PI + ROUNDER;
    let (quarters, bits) = (rounded - ROUNDER, rounded.to_bits());
    let r = x - quarters * HALF_PI[0] - quarters * HALF_PI[1] - quarters * HALF_PI[2];
    let (cos, sin) = (series::<9>(-r * r, |n| TAYLOR[2 * n]), r * series::<9>(-r * r, |n| TAYLOR[2 * n + 1]));
    let (cos, sin) = if bits & 1 == 0 { (cos, sin) } else { (-sin, cos) };
    if bits & 2 == 0 { (cos, sin) } else { (-cos, -sin) }
}

const TERMS: usize = 20;

/// Hankel's function H₀ = J₀ + i Y₀, from Chebyshev series. Up to 8 they are those of J₀ and of Y₀ − (2/π) ln x J₀ in x²,
/// and beyond that the one of H₀ e⁻ⁱˣ √x in 1/x.
#[derive(Clone, Copy)]
pub struct Hankel([[c64; TERMS]; 2]);

impl Hankel {
    /// The series are fitted to libm's values once.
    pub fn fitted() -> Self {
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
        *FITTED
    }

    /// Its real and imaginary parts at four positive numbers.
    #[inline(always)]
    #[allow(clippy::needless_range_loop, reason = "each such loop is one vector instruction")]
    pub fn at(&self, x: [f64; 4]) -> [[f64; 4]; 2] {
        let (mut t, mut last, mut before, mut parts) = ([0.0; 4], [[0.0; 4]; 2], [[0.0; 4]; 2], [[0.0; 4]; 2]);
        for i in 0..4 {
            t[i] = if x[i] <= 8.0 { x[i] * x[i] / 32.0 } else { 16.0 / x[i] } - 1.0;
        }
        // Clenshaw's recurrence, whose last step has half of the first coefficient and of the factor.
        for n in (0..TERMS).rev() {
            let (near, far, share) = (self.0[0][n], self.0[1][n], if n == 0 { 0.5 } else { 1.0 });
            for (part, (near, far)) in [(near.re, far.re), (near.im, far.im)].into_iter().enumerate() {
                for i in 0..4 {
                    let next = share * (if x[i] <= 8.0 { near } else { far } + 2.0 * t[i] * last[part][i]);
                    (last[part][i], before[part][i]) = (next - before[part][i], last[part][i]);
                }
            }
        }
        for i in 0..4 {
            let (re, im, (cos, sin), decay) = (last[0][i], last[1][i], cis(x[i]), x[i].sqrt().recip());
            parts[0][i] = if x[i] <= 8.0 { re } else { (re * cos - im * sin) * decay };
            parts[1][i] = if x[i] <= 8.0 { im + FRAC_2_PI * ln(x[i]) * re } else { (re * sin + im * cos) * decay };
        }
        parts
    }
}
