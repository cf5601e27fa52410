//! The interpolative decomposition, and the pseudo-inverse that fits from the rows that it picks.

use pulp::Simd;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::prelude::*;
use crate::simd::{Kernel, Lanes, Raw, dispatch, has_columns};
use crate::{
    Block, Factor, PivotedLq, cholesky, clear_upper, gram, lq, product, solve_lower_adjoint, solve_lower_from_right,
    sub_product,
};

/// Each column goes into this many of a mixture's, so that two hardly ever meet in all.
const COPIES: usize = 4;
/// A mixture has so many columns for each row. From 1.25 to 2 the ranks differ by 1%.
const MIXED: f64 = 1.5;
/// A fit to so few columns leaves about this much less of them than of all, so they are made as much larger.
const OVERFIT: f64 = 1.5;

/// Sums of a block's columns with random signs, the same in every run. Any combination of the rows keeps its length roughly: it
/// is the sparse embedding of Kane and Nelson, J. ACM 61, 2014.
pub struct Mixture<T> {
    pub sums: Block<T>,
    random: Xoshiro256PlusPlus,
}

impl<T: Scalar> Mixture<T> {
    /// For a block of this shape, if the sums are far fewer than its columns.
    pub fn new(rows: usize, cols: usize) -> Option<Self> {
        let width = COPIES * ((MIXED * rows as f64) as usize / COPIES + COPIES);
        (cols > 2 * width)
            .then(|| Self { sums: Block::cleared(rows, width), random: Xoshiro256PlusPlus::seed_from_u64(0) })
    }

    /// Takes in the next columns, each times its factor.
    #[inline(never)]
    pub fn add(&mut self, columns: MatRef<'_, T>, factor: &dyn Fn(usize) -> f64) {
        assert!(columns.nrows() == self.sums.rows() && has_columns(columns), "shapes of a mixture");
        dispatch(Mixing { mixture: self, columns, factor });
    }
}

struct Mixing<'a, T> {
    mixture: &'a mut Mixture<T>,
    columns: MatRef<'a, T>,
    factor: &'a dyn Fn(usize) -> f64,
}

impl<T: Scalar> Kernel<T> for Mixing<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, lanes: Lanes<S, T>) {
        let (simd, width, rows, part) =
            (lanes.0, Lanes::<S, T>::WIDTH, self.columns.nrows(), self.mixture.sums.cols() / COPIES);
        let (from, sums, mask) =
            (Raw::reading(self.columns), Raw::writing(self.mixture.sums.view_mut()), lanes.first(rows % width));
        for j in 0..self.columns.ncols() {
            let size = (self.factor)(j) * (OVERFIT / (COPIES as f64).sqrt());
            let mut targets = [(sums.start, lanes.zero()); COPIES];
            for (copy, target) in targets.iter_mut().enumerate() {
                let bits = self.mixture.random.next_u64();
                let (place, by) = (((bits >> 32) * part as u64) >> 32, f64::from_bits(size.to_bits() ^ bits << 63));
                *target = (sums.in_column(0, copy * part + place as usize), simd.splat_f64s(by));
            }
            for row in (0..rows).step_by(width) {
                // SAFETY: the last register of a column is masked, and workspace has whole registers.
                unsafe {
                    let x = lanes.load_if(row + width > rows, mask, from.in_column(row, j));
                    for (to, by) in targets {
                        lanes.store(to.add(row), simd.add_f64s(lanes.load(to.add(row)), simd.mul_f64s(x, by)));
                    }
                }
            }
        }
    }
}

/// A square block whose rows interpolate each other as those of a wide one do. The largest row is at most `range` times as
/// long as what may be neglected of any.
#[inline(never)]
pub fn narrowed<T: Scalar>(wide: Block<T>, range: f64) -> Block<T> {
    /// The share of a row's square that rounding may take in a Gram matrix, and the range that this leaves.
    const ROUNDING: f64 = 1e-13;
    const RANGE: f64 = 1e6;
    let rows = wide.rows();
    if wide.cols() <= rows {
        return wide;
    } else if range < RANGE {
        let mut square = gram(wide.view());
        for i in 0..rows {
            square.col_mut(i)[i] =
                T::ONE * (square.col(i)[i].to_c64().re * (1.0 + ROUNDING) + f64::MIN_POSITIVE.sqrt());
        }
        if cholesky(square.view_mut()) {
            clear_upper(square.view_mut());
            return square;
        }
    }
    let mixed = Mixture::new(rows, wide.cols()).map(|mut mixture| {
        mixture.add(wide.view(), &|_| 1.0);
        mixture.sums
    });
    let mut wide = mixed.unwrap_or(wide);
    lq(wide.view_mut(), rows);
    wide.truncate(rows);
    clear_upper(wide.view_mut());
    wide
}

/// The matrix that interpolates `block` from at most `most` of its rows, those rows, and the most that is lost of any other.
/// That is no more than `allowed`, unless it would take more rows.
#[inline(never)]
pub fn interpolate<T: Scalar>(block: MatRef<'_, T>, allowed: f64, most: usize) -> (Block<T>, Vec<usize>, f64) {
    let mut lq = PivotedLq::new(block);
    while lq.rank() < most.min(block.nrows()).min(block.ncols()) && lq.largest_row() > allowed {
        lq.step();
    }
    let (lower, pivots) = (lq.lower(), lq.pivots());
    let (mut basis, rank) = (Block::copied(lower), pivots.len());
    solve_lower_from_right(basis.view_mut(), Block::from_fn(rank, rank, |i, j| lower[(pivots[i], j)]).view());
    (basis, pivots.to_vec(), lq.largest_row())
}

/// The rows that interpolate independent columns, and `spare` more. Each of those is the one that a least-squares fit
/// from the rows so far predicts worst (Mikhalev and Oseledets, Linear Algebra Appl. 538, 2018).
#[inline(never)]
pub fn rows_to_fit<T: Scalar>(basis: MatRef<'_, T>, spare: usize) -> Vec<usize> {
    let (mut weights, mut rows, _) = interpolate(basis, -1.0, usize::MAX);
    let mut sizes = vec![0.0; basis.nrows()];
    (0..weights.cols()).for_each(|j| sizes.iter_mut().zip(weights.col(j)).for_each(|(size, x)| *size += x.squared()));
    rows.iter().for_each(|&row| sizes[row] = f64::NEG_INFINITY);
    for _ in 0..spare.min(basis.nrows() - rows.len()) {
        let worst = (0..sizes.len()).max_by(|&a, &b| sizes[a].total_cmp(&sizes[b])).expect("rows are left");
        let (row, grown) = (Block::copied(weights.view().subrows(worst, 1)), 1.0 + sizes[worst].max(0.0));
        let overlap = product(&weights, Factor::adjoint(&row));
        sizes.iter_mut().zip(overlap.col(0)).for_each(|(size, x)| *size -= x.squared() / grown);
        let step = Block::from_fn(1, row.cols(), |_, j| row.col(j)[0] * (grown + grown.sqrt()).recip());
        sub_product(weights.view_mut(), &overlap, &step);
        sizes[worst] = f64::NEG_INFINITY;
        rows.push(worst);
    }
    rows
}

/// A† for independent columns of a size near 1.
#[inline(never)]
pub fn pseudo_inverse<T: Scalar>(a: MatRef<'_, T>) -> Block<T> {
    let (mut l, rank) = (Block::copied(Factor::adjoint(a)), a.ncols());
    let mut inverse = lq(l.view_mut(), rank).adjoint_rows(rank);
    solve_lower_adjoint(inverse.view_mut(), l.view().subcols(0, rank));
    inverse
}
