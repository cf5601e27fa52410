//! The contour r(t) = 1 + 0.3 cos 5t, at N equispaced parameters. Points are computed, not stored.

use std::f64::consts::PI;

use crate::prelude::*;

/// z(t) = e^{it} + `RIPPLE` (e^{6it} + e^{−4it}).
const RIPPLE: f64 = 0.15;

#[derive(Clone)]
pub(super) struct Contour {
    pub size: usize,
    /// e^{iπk/N} is `coarse[k >> bits] * fine[k & mask]`, for k up to N. Both tables have about √N entries.
    coarse: Vec<c64>,
    fine: Vec<c64>,
    bits: u32,
}

pub(super) struct Point {
    pub index: usize,
    /// The three terms of z.
    terms: [c64; 3],
    pub normal: c64,
    pub weight: f64,
    pub curvature: f64,
}

impl Contour {
    pub fn new(size: usize) -> Self {
        let bits = size.ilog2().div_ceil(2);
        let turn = |k: usize| c64::cis(PI * k as f64 / size as f64);
        let coarse = (0..=size >> bits).map(|k| turn(k << bits)).collect();
        Self { size, coarse, fine: (0..1 << bits).map(turn).collect(), bits }
    }

    /// e^{iπk/N} for |k| ≤ N. Up to N/2 its imaginary part has full relative accuracy.
    #[inline]
    fn half_turn(&self, k: isize) -> c64 {
        let size = k.unsigned_abs();
        let turn = self.coarse[size >> self.bits] * self.fine[size & ((1 << self.bits) - 1)];
        if k < 0 { turn.conj() } else { turn }
    }

    /// The shorter way round from one index to another.
    #[inline]
    pub fn steps(&self, to: usize, from: usize) -> isize {
        let (steps, size) = (to as isize - from as isize, self.size as isize);
        if 2 * steps > size {
            steps - size
        } else if 2 * steps < -size {
            steps + size
        } else {
            steps
        }
    }

    pub fn point(&self, index: usize) -> Point {
        let turn = |times: usize| self.half_turn(2 * self.steps(times * index % self.size, 0));
        let terms = [turn(1), turn(6) * RIPPLE, turn(4).conj() * RIPPLE];
        let velocity = (terms[0] + terms[1] * 6.0 - terms[2] * 4.0) * c64::I;
        let acceleration = -(terms[0] + terms[1] * 36.0 + terms[2] * 16.0);
        let speed = velocity.norm_sqr().sqrt();
        let curvature = (velocity.conj() * acceleration).im / speed.powi(3);
        let (normal, weight) = (-c64::I * velocity / speed, speed * 2.0 * PI / self.size as f64);
        Point { index, terms, normal, weight, curvature }
    }

    /// x − y from the difference of the parameters. Subtracting nearby points would leave noise that lifts the ranks.
    #[inline]
    pub fn gap(&self, x: &Point, y: &Point) -> c64 {
        // e^{ikt} − e^{iks} = e^{iks} · 2i sin(kΔ/2) e^{ikΔ/2}, with Δ = t − s.
        let once = self.half_turn(self.steps(x.index, y.index));
        let twice = once * once;
        let four = twice * twice;
        let six = four * twice;
        let sum = y.terms[0] * (once * once.im) + y.terms[1] * (six * six.im) - y.terms[2] * (four.conj() * four.im);
        c64::new(-2.0 * sum.im, 2.0 * sum.re)
    }
}
