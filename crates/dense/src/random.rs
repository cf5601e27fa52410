//! Gaussian numbers that depend on their place in the matrix, not on who draws them.

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::prelude::*;

/// Rows that share a generator. Changing it changes every sketch.
pub const TILE: usize = 1024;

/// Names one random column.
#[derive(Clone, Copy)]
pub struct Stream([u64; 3]);

impl Stream {
    /// A column of Ω (side 0) or Ψ (side 1).
    pub fn test(seed: u64, side: usize, column: usize) -> Self {
        Self([seed, side as u64, column as u64])
    }

    /// A start of Lanczos steps, independent of every test matrix.
    pub fn lanczos(seed: u64, number: usize) -> Self {
        Self([seed, 3, number as u64])
    }

    /// The white noise of one sample of a Gaussian vector.
    pub fn sample(seed: u64, number: usize) -> Self {
        Self([seed, 4, number as u64])
    }

    /// A start of the search for eigenvectors.
    pub fn eigenvector(slice: usize, number: usize) -> Self {
        Self([slice as u64, 5, number as u64])
    }

    /// A vector for a Frobenius norm.
    pub fn probe(number: usize) -> Self {
        Self([0, 6, number as u64])
    }

    /// The choice of a box's samples in a skeletonization.
    pub fn far(seed: u64, node: usize) -> Self {
        Self([seed, 7, node as u64])
    }

    /// A vector that checks a skeletonization, or the choice of the columns that do.
    pub fn check(seed: u64, number: usize) -> Self {
        Self([seed, 8, number as u64])
    }

    /// A vector that estimates a trace.
    pub fn trace(seed: u64, number: usize) -> Self {
        Self([seed, 9, number as u64])
    }

    fn generator(self, tile: usize) -> Xoshiro256PlusPlus {
        let key = [self.0[0], self.0[1], self.0[2], tile as u64].map(u64::to_le_bytes);
        Xoshiro256PlusPlus::seed_from_u64(xxhash_rust::xxh3::xxh3_64(key.as_flattened()))
    }

    /// For choosing places.
    pub fn strata(self) -> Strata {
        Strata(self.generator(0))
    }

    /// Likewise, for one of many groups.
    pub fn strata_of(self, group: usize) -> Strata {
        Strata(self.generator(1 + group))
    }

    /// The start of a power iteration, independent of every test matrix.
    pub fn power_iteration() -> Self {
        Self([0, 2, 0])
    }
}

/// Draws places that are spread evenly.
pub struct Strata(Xoshiro256PlusPlus);

impl Strata {
    /// One of `0..all` from each of `count` stretches of equal length, in ascending order; all if there are no more.
    #[inline]
    pub fn draw(&mut self, count: usize, all: usize) -> impl Iterator<Item = usize> {
        let count = count.min(all);
        let start = move |stretch: usize| match stretch {
            0 => 0,
            _ if stretch == count => all,
            _ => stretch * (all / count) + stretch * (all % count) / count,
        };
        (0..count).map(move |stretch| self.0.random_range(start(stretch) as u64..start(stretch + 1) as u64) as usize)
    }
}

/// Fills `to` with the rows from `first` on, each of mean 0 and variance 1.
#[inline(never)]
pub fn fill_gaussian<T: Scalar>(mut to: &mut [T], stream: Stream, mut first: usize) {
    while !to.is_empty() {
        let mut generator = stream.generator(first / TILE);
        let mut draw = || {
            let re = generator.sample(StandardNormal);
            if T::COMPLEX {
                T::from_parts(re, generator.sample(StandardNormal)) * 0.5f64.sqrt()
            } else {
                T::from_parts(re, 0.0)
            }
        };
        for _ in 0..first % TILE {
            draw();
        }
        let (tile, rest) = to.split_at_mut(to.len().min(TILE - first % TILE));
        tile.fill_with(draw);
        (first, to) = (first + tile.len(), rest);
    }
}
