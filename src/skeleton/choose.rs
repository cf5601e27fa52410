//! A box's skeleton, and the matrix T that interpolates its other rows from it.

use super::Unknown;
use super::row::Row;
use crate::prelude::*;

/// A child of the root may drop this share of the error that is aimed at, with which a first sweep has 0.1 to 0.3 of it.
const TOP_SHARE: f64 = 0.035;
/// Each level below may drop this much less. It has twice the boxes, whose errors add up in fourth powers or faster.
const TIGHTENING: f64 = 0.82;
/// A strong box is also held to the norm of its own far field, or to this share of its own block if that is larger.
const OWN_SHARE: f64 = 0.1;
/// A sample that stands for more unknowns than this lies beyond the boxes around. From 4 to 32 the costs differ by 2%.
const DISTANT: f64 = 32.0;
/// What is below this share of the longest row is rounding.
const ROUNDING: f64 = 2.0 * f64::EPSILON;

pub(super) struct Skeleton<T> {
    /// The places of its unknowns in the box, and then those of the others.
    pub order: Vec<usize>,
    pub t: Block<T>,
    /// The share of its threshold that it leaves of the worst row.
    pub dropped: f64,
}

/// What a box may drop.
pub(super) struct Thresholds {
    /// Of a row, with its weights, for the sake of the matrix's error.
    absolute: f64,
    /// Of the box's longest row, for the sake of the inverse. The samples then count as themselves alone.
    relative: f64,
}

impl Thresholds {
    pub fn new(error: f64, level: u32, is_strong: bool) -> Self {
        let absolute = TOP_SHARE * error * TIGHTENING.powi(level as i32 - 1);
        Self { absolute, relative: if is_strong { error } else { f64::INFINITY } }
    }
}

/// The factor on a sample that stands for so many unknowns. The further it is, the more boxes see it alike, and their errors
/// add up in squares instead of fourth powers.
fn emphasis(count: f64) -> f64 {
    (count * (count / DISTANT).max(1.0).sqrt()).sqrt()
}

impl<T: Scalar> Skeleton<T> {
    /// From each side of the box's row. One skeleton serves both, which keeps the pivot block a principal one. The
    /// columns take T as [`Symmetry::of_skeletons`](crate::symmetry::Symmetry::of_skeletons) says.
    pub fn new(row: &Row, sides: &[Block<T>], thresholds: &Thresholds, most: usize) -> Self {
        let (size, first) = (row.size(), row.first_far());
        let weights: Vec<f64> = row.columns.iter().map(|unknown| unknown.weight).collect();
        let (own, far) = (&weights[..size], &weights[first..]);
        let (mut stack, mut longest) = (Block::scratch(size, sides.len() * far.len()), 0.0);
        for (side, block) in sides.iter().enumerate() {
            let (diagonal, beyond) = (block.view().subcols(0, size), block.view().get(.., first..));
            let relative = match thresholds.relative.is_finite() {
                true => {
                    let diagonal = weigh(None, diagonal, own, own);
                    let norm = weigh(None, beyond, own, far);
                    thresholds.relative * norm.max(OWN_SHARE * diagonal)
                }
                false => f64::INFINITY,
            };
            // A box without entries has no norm of its own.
            let least = if relative > 0.0 { thresholds.absolute / relative } else { 0.0 };
            let (whole, samples) = far.split_at(far.len() - row.stands_for.len());
            let mut factors = Vec::with_capacity(far.len());
            factors.extend(whole.iter().map(|weight| weight * (least.max(1.0) / thresholds.absolute)));
            let factor = |(weight, count): (&f64, &f64)| weight * emphasis(*count).max(least) / thresholds.absolute;
            factors.extend(samples.iter().zip(&row.stands_for).map(factor));
            let to = stack.view_mut().subcols_mut(side * far.len(), far.len());
            longest = weigh(Some(to), beyond, own, &factors).hypot(longest);
        }
        if T::COMPLEX {
            let second = stack.view_mut().get_mut(.., far.len()..);
            second.col_iter_mut().for_each(|column| column.iter_mut().for_each(|entry| *entry = entry.conjugate()));
        }
        // The threshold is now 1.
        let (basis, mut order, dropped) =
            interpolate(narrowed(stack, longest).view(), (ROUNDING * longest).max(1.0), most);
        let (rank, mut is_kept) = (order.len(), vec![false; size]);
        order.iter().for_each(|&place| is_kept[place] = true);
        order.extend((0..size).filter(|&place| !is_kept[place]));
        let t = Block::from_fn(size - rank, rank, |i, j| {
            basis.col(j)[order[rank + i]] * (own[order[j]] / own[order[rank + i]])
        });
        Self { order, t, dropped }
    }

    pub fn kept(&self) -> &[usize] {
        &self.order[..self.t.cols()]
    }

    pub fn gone(&self) -> &[usize] {
        &self.order[self.t.cols()..]
    }

    /// Takes in these of the others, by their rows of T. They interpolate nothing.
    pub fn keep(&mut self, rows: &[usize]) {
        let (rank, staying): (_, Vec<usize>) =
            (self.t.cols(), (0..self.t.rows()).filter(|row| !rows.contains(row)).collect());
        let others: Vec<usize> = rows.iter().chain(&staying).map(|&row| self.gone()[row]).collect();
        self.order[rank..].copy_from_slice(&others);
        let entry = |i: usize, j: usize| if j < rank { self.t.col(j)[staying[i]] } else { T::ZERO };
        self.t = Block::from_fn(staying.len(), rank + rows.len(), entry);
    }

    /// Its unknowns, with the weight of those that they now stand for. All together they weigh no more than before.
    pub fn unknowns(&self, all: &[Unknown]) -> Vec<Unknown> {
        let unit = all.iter().map(|unknown| unknown.weight).fold(0.0, f64::max);
        let share = |place: usize| all[place].weight / unit;
        let square = |(j, &place): (usize, &usize)| {
            let others = self.t.col(j).iter().zip(self.gone()).map(|(&x, &other)| (x * share(other)).squared());
            share(place).powi(2) + others.sum::<f64>()
        };
        let squares: Vec<f64> = self.kept().iter().enumerate().map(square).collect();
        let shrinking = ratio((0..all.len()).map(|place| share(place).powi(2)).sum(), squares.iter().sum()).min(1.0);
        let unknown = |(&place, square): (&usize, f64)| Unknown {
            index: all[place].index,
            weight: (unit * (shrinking * square).sqrt()).max(all[place].weight),
        };
        self.kept().iter().zip(squares).map(unknown).collect()
    }

    /// The identity in its own rows, and T in the others.
    pub fn basis(&self) -> Block<T> {
        let mut basis = Block::cleared(self.order.len(), self.t.cols());
        for (j, &place) in self.kept().iter().enumerate() {
            let column = basis.col_mut(j);
            column[place] = T::ONE;
            self.gone().iter().zip(self.t.col(j)).for_each(|(&other, &x)| column[other] = x);
        }
        basis
    }
}

/// As [`largest`], with each row and column times its factor.
pub(super) fn largest_weighted<T: Scalar>(block: MatRef<'_, T>, rows: &[f64], columns: &[f64]) -> f64 {
    let mut to = Block::scratch(block.nrows(), block.ncols());
    weigh(Some(to.view_mut()), block, rows, columns);
    largest(to.view())
}
