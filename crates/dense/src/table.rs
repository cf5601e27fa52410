//! Any real function of a distance r, as polynomials in r² on pieces that the bits of r² name.

use std::f64::consts::PI;

use pulp::Simd;

use crate::prelude::*;
use crate::simd::{Kernel, Lanes, dispatch};

/// The bits of r² below those that name its piece. An octave has 32 pieces, on which smooth functions reach rounding.
const SHIFT: u32 = 47;
/// A piece that is not accurate is split by so many further bits, again and again.
const SPLIT: u32 = 4;
/// The error of a piece, relative to the largest value from [`REACH`] pieces before it on: from r / 16 on.
const ACCURACY: f64 = 1e-13;
const REACH: usize = 256;
/// What splitting does not improve by the first factor is the function's own rounding. That may be the second figure times the
/// largest distance over r.
const GAIN: f64 = 100.0;
const NOISE: f64 = 1e-11;
/// Below this share of the largest distance, points need not occur and formulas cancel or overflow. Only the last so many
/// pieces there are split again. One that stays as it is becomes NaN if its error exceeds the second figure.
const SHORT: [f64; 2] = [1e-4, 1e-6];
const MOST_SHORT: usize = 256;
/// There is a kink where a piece misses the middle of the next by this share of the values, and by so many times more than
/// the pieces around them do.
const ROUGH: [f64; 2] = [1e-10, 1e3];
/// They take 16 MB, and serve for a thousand kinks.
const MOST_PIECES: usize = 1 << 18;
/// Where a piece is checked, from −½ to ½.
const CHECKS: [f64; 4] = [-0.5, -0.19, 0.0, 0.5];

/// The coefficients of a polynomial on −½ to ½. A piece that is split has NaN, and then the place of its first part.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Piece([f64; 8]);

impl Piece {
    fn constant(value: f64) -> Self {
        Self(std::array::from_fn(|n| if n == 0 { value } else { 0.0 }))
    }

    #[inline(always)]
    fn at(&self, t: f64) -> f64 {
        let (c, square) = (&self.0, t * t);
        let half = |n: usize| c[n] + c[n + 1] * t + (c[n + 2] + c[n + 3] * t) * square;
        half(0) + half(4) * (square * square)
    }
}

/// The place of a square within a piece that has so many bits.
#[inline(always)]
fn place(square: f64, bits: u32) -> f64 {
    f64::from_bits(square.to_bits() << (64 - bits) >> 12 | 1f64.to_bits()) - 1.5
}

pub struct Table {
    /// The value at 0, then the pieces from `first` + 1 to `last`, and then the parts of those that are split.
    pieces: Vec<Piece>,
    first: u64,
    last: u64,
    /// Ranges of r², in ascending order, in which the function is not smooth.
    pub kinks: Vec<[f64; 2]>,
    /// From this r² on it is 0.
    pub support: f64,
}

/// Overwrites distances with the function's values.
type Function<'a> = &'a dyn Fn(&mut [f64]) -> Result<()>;

/// A piece's polynomial, with its error and its largest value.
struct Fit {
    start: u64,
    piece: Piece,
    error: f64,
    size: f64,
}

impl Fit {
    /// How far it is from the middle of the next, which is twice as wide after a power of two.
    fn misses(&self, next: &Self) -> f64 {
        (self.piece.at(if next.start << 12 == 0 { 1.5 } else { 1.0 }) - next.piece.0[0]).abs()
    }
}

/// Interpolates at Chebyshev's nodes, on pieces of so many bits that start with these squares.
fn fit(function: Function<'_>, starts: Vec<u64>, bits: u32) -> Result<Vec<Fit>> {
    let waves: [[f64; 8]; 8] =
        std::array::from_fn(|n| std::array::from_fn(|k| libm::cos(PI * (n * (2 * k + 1)) as f64 / 16.0)));
    let places = waves[1].map(|node| node / 2.0).into_iter().chain(CHECKS);
    let steps: Vec<u64> = places.map(|t| (((t + 0.5) * (1u64 << bits) as f64) as u64).min((1 << bits) - 1)).collect();
    let squares = |start: u64| steps.iter().map(move |step| f64::from_bits(start + step));
    let mut values: Vec<f64> = starts.iter().flat_map(|&start| squares(start)).map(f64::sqrt).collect();
    function(&mut values)?;
    let of_piece = |(start, values): (u64, &[f64])| {
        let (mut piece, mut before, mut chebyshev) = (Piece::constant(values[0]), [0.0; 9], [0.0; 9]);
        (before[1], chebyshev[0]) = (2.0, 1.0);
        for (n, wave) in waves.iter().enumerate() {
            let share: f64 = wave.iter().zip(values).map(|(wave, value)| wave * (value - values[0])).sum();
            (0..8).for_each(|power| piece.0[power] += share * if n == 0 { 0.125 } else { 0.25 } * chebyshev[power]);
            let next = |power: usize| if power > 0 { 4.0 * chebyshev[power - 1] } else { 0.0 } - before[power];
            (before, chebyshev) = (chebyshev, std::array::from_fn(next));
        }
        let misses = squares(start).zip(values).skip(8).map(|(square, value)| piece.at(place(square, bits)) - value);
        let is_finite = values.iter().all(|value| value.is_finite());
        let error = if is_finite { misses.fold(0.0, |most, miss| miss.abs().max(most)) } else { f64::INFINITY };
        let size = if is_finite { values.iter().fold(0.0, |most, value| value.abs().max(most)) } else { 0.0 };
        // The last parts lie at a jump. On a grid, distances fall exactly on their starts.
        Fit { start, piece: if bits < SPLIT { Piece::constant(values[8]) } else { piece }, error, size }
    };
    Ok(starts.into_iter().zip(values.chunks(steps.len())).map(of_piece).collect())
}

impl Table {
    /// For the distance 0, at which it has this value, and for all from the `shortest` to the `longest`.
    pub fn new(function: Function<'_>, at_zero: f64, [shortest, longest]: [f64; 2]) -> Result<Self> {
        let number = |r: f64| (r * r).clamp(2.0 * f64::MIN_POSITIVE, f64::MAX / 2.0).to_bits() >> SHIFT;
        let (first, last) = (number(shortest.min(longest)) - 2, number(longest) + 1);
        let fits = fit(function, (first + 1..=last).map(|number| number << SHIFT).collect(), SHIFT)?;
        let mut sizes: Vec<f64> = fits.iter().map(|fit| fit.size).collect();
        (1..sizes.len()).rev().for_each(|at| sizes[at - 1] = sizes[at - 1].max(sizes[at]));
        let size = |fit: &Fit| sizes[(((fit.start >> SHIFT) - first - 1) as usize).saturating_sub(REACH)];
        let (distance, fails) =
            (|fit: &Fit| f64::from_bits(fit.start).sqrt(), |fit: &Fit| fit.error > ACCURACY * size(fit));
        let is_short = |fit: &Fit| distance(fit) < SHORT[0] * longest;
        let as_it_is = |fit: &Fit| {
            if is_short(fit) && fit.error > SHORT[1] * size(fit) { Piece([f64::NAN; 8]) } else { fit.piece }
        };

        let misses: Vec<f64> = fits.windows(2).map(|pair| pair[0].misses(&pair[1])).collect();
        let is_kink = |&at: &usize| {
            let (size, around) =
                (size(&fits[at]), misses[at.saturating_sub(2)].max(misses[(at + 2).min(misses.len() - 1)]));
            let is_edge = fits[at + 1].size == 0.0 && fits[at].size > f64::EPSILON.powi(4) * size;
            is_edge || misses[at] > (ROUGH[0] * size).max(ROUGH[1] * around)
        };
        let range = |at: usize| [0, 2].map(|pieces| f64::from_bits(fits[at].start + (pieces << SHIFT)));
        let kinks = (0..misses.len()).filter(is_kink).map(range).collect();
        let end = fits.iter().rposition(|fit| fit.size > 0.0 || fails(fit)).map_or(0, |at| at + 1);
        let support = fits.get(end).map_or(f64::INFINITY, |fit| f64::from_bits(fit.start));

        let mut pieces: Vec<Piece> =
            [Piece::constant(at_zero)].into_iter().chain(fits.iter().map(|fit| fit.piece)).collect();
        let mut failed: Vec<(usize, Fit)> = (1..).zip(fits).filter(|(_, fit)| fails(fit)).collect();
        for bits in (0..SHIFT / SPLIT).map(|depth| SHIFT - SPLIT * (depth + 1)) {
            let is_first = bits + SPLIT == SHIFT;
            let mut surplus = if is_first { 0 } else { failed.iter().filter(|(_, fit)| is_short(fit)).count() };
            let is_given_up = |(_, fit): &mut (usize, Fit)| {
                surplus = surplus.saturating_sub(1);
                surplus >= MOST_SHORT || fit.error == f64::INFINITY
            };
            for (at, fit) in failed.extract_if(.., is_given_up) {
                require!(is_short(&fit), "the kernel's function is NaN or infinite near {:.3e}.", distance(&fit));
                pieces[at] = as_it_is(&fit);
            }
            let Some((_, worst)) = failed.last() else { break };
            require!(
                pieces.len() + (failed.len() << SPLIT) <= MOST_PIECES,
                "the kernel's function cannot be tabulated: near {:.3e} it is rough or noisy by {:.0e}. It must be smooth \
                 but for a few kinks, and be computed in double precision.",
                distance(worst),
                worst.error
            );
            let starts = failed.iter().flat_map(|(_, fit)| (0..1 << SPLIT).map(|part| fit.start + (part << bits)));
            let mut all = fit(function, starts.collect(), bits)?.into_iter();
            for (at, whole) in std::mem::take(&mut failed) {
                let parts: Vec<Fit> = all.by_ref().take(1 << SPLIT).collect();
                let is_noise = parts.iter().filter(|part| GAIN * part.error > whole.error).count() > parts.len() / 2;
                if is_noise && (is_short(&whole) || whole.error <= NOISE * longest / distance(&whole) * size(&whole)) {
                    pieces[at] = as_it_is(&whole);
                    continue;
                }
                pieces[at] = Piece([f64::NAN; 8]);
                pieces[at].0[1] = pieces.len() as f64;
                for part in parts {
                    pieces.push(part.piece);
                    failed.extend(fails(&part).then_some((pieces.len() - 1, part)));
                }
            }
        }
        Ok(Self { pieces, first, last, kinks, support })
    }

    #[inline(always)]
    fn piece(&self, square: f64) -> &Piece {
        let at = (square.to_bits() >> SHIFT).max(self.first).min(self.last) - self.first;
        // SAFETY: there is a piece for each number from the first to the last.
        unsafe { self.pieces.get_unchecked(at as usize) }
    }

    #[inline(always)]
    fn value(&self, square: f64) -> f64 {
        let (mut piece, mut bits) = (self.piece(square), SHIFT);
        while piece.0[0].is_nan() && !piece.0[1].is_nan() {
            bits -= SPLIT;
            piece = &self.pieces[piece.0[1] as usize + (square.to_bits() >> bits) as usize % (1 << SPLIT)];
        }
        piece.at(place(square, bits))
    }

    /// Replaces each square by the value at that square times the factor.
    pub(crate) fn look_up(&self, factor: f64, values: &mut [f64]) {
        dispatch(LookUp { table: self, factor, values });
    }
}

struct LookUp<'a> {
    table: &'a Table,
    factor: f64,
    values: &'a mut [f64],
}

impl Kernel<f64> for LookUp<'_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, _: Lanes<S, f64>) {
        let Self { table, factor, values } = self;
        for value in &mut *values {
            *value *= factor;
        }
        #[cfg(target_arch = "x86_64")]
        if const { S::F64_LANES >= 4 } {
            for squares in values.as_chunks_mut().0 {
                // SAFETY: AVX2 and FMA come with four lanes.
                unsafe { four(table, squares) };
            }
            return;
        }
        for value in values {
            *value = table.value(*value);
        }
    }
}

/// Four values at once. Each piece is loaded whole and folded with the others, since gathering coefficients is slow.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
unsafe fn four(table: &Table, squares: &mut [f64; 4]) {
    use std::arch::x86_64::*;
    let [a, b, c, d] = *squares;
    // SAFETY: the caller has the instructions, and a piece is two aligned registers.
    unsafe {
        let t = bytemuck::cast([place(a, SHIFT), place(b, SHIFT), place(c, SHIFT), place(d, SHIFT)]);
        let (square, pairs) =
            (_mm256_mul_pd(t, t), [_mm256_permute4x64_pd::<0x44>(t), _mm256_permute4x64_pd::<0xee>(t)]);
        let (pieces, mut halves) = ([table.piece(a), table.piece(b), table.piece(c), table.piece(d)], [t; 2]);
        for (half, to) in halves.iter_mut().enumerate() {
            let mut folded = [t; 2];
            for (pair, to) in folded.iter_mut().enumerate() {
                let one = _mm256_load_pd(pieces[2 * pair].0.as_ptr().add(4 * half));
                let other = _mm256_load_pd(pieces[2 * pair + 1].0.as_ptr().add(4 * half));
                *to = _mm256_fmadd_pd(_mm256_unpackhi_pd(one, other), pairs[pair], _mm256_unpacklo_pd(one, other));
            }
            let [one, other] = folded;
            let high = _mm256_permute2f128_pd::<0x31>(one, other);
            *to = _mm256_fmadd_pd(high, square, _mm256_permute2f128_pd::<0x20>(one, other));
        }
        let values = _mm256_fmadd_pd(halves[1], _mm256_mul_pd(square, square), halves[0]);
        *squares = bytemuck::cast(values);
        if _mm256_movemask_pd(_mm256_cmp_pd::<_CMP_UNORD_Q>(values, values)) != 0 {
            for (value, square) in squares.iter_mut().zip([a, b, c, d]).filter(|(value, _)| value.is_nan()) {
                *value = table.value(square);
            }
        }
    }
}
