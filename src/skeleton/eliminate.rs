//! The elimination of all but a box's skeleton against its neighbours.

use super::choose::{Skeleton, largest_weighted};
use super::row::{Row, pick};
use super::turn::Place;
use crate::prelude::*;
use crate::strong::{Blocks, Kind, Shape, Step};

/// A box that would lose less than this share of its unknowns leaves them to its parent, and causes no fill-in.
const WORTH_ELIMINATING: f64 = 0.125;
/// A larger multiplier, or square in a Cholesky factor, would spread rounding too far. Near rounding the first bound holds.
const GROWTH: [f64; 2] = [30.0, 1e3];
/// A pivot with this condition number is singular to working precision.
const SINGULAR: f64 = 1e15;
/// The share of the norm that makes it regular.
const NUDGE: f64 = 1e-14;

/// P⁻¹, det P, and for each side the multipliers.
type Inverted<T> = (Block<T>, Determinant<T>, Vec<Block<T>>);

/// The rows that are eliminated, after T has cleared their far field.
struct Reduced<T> {
    pivot: Block<T>,
    /// For each side, their block with the rest: the skeleton, and then the neighbours.
    couplings: Vec<Block<T>>,
    /// The weights of their unknowns, as powers of two, and those of the rest.
    weights: Vec<f64>,
    rest: Vec<f64>,
}

impl<T: Scalar> Reduced<T> {
    fn new(row: &Row, sides: &[Block<T>], skeleton: &Skeleton<T>, symmetry: Symmetry) -> Self {
        let (kept, gone, t) = (skeleton.kept(), skeleton.gone(), &skeleton.t);
        let cleared = |side: usize, columns: &[usize]| {
            let [mut rows, skeleton] = [gone, kept].map(|rows| pick(&sides[side], rows, columns.iter().copied()));
            sub_product(rows.view_mut(), Factor { view: t.view(), conjugated: T::COMPLEX && side == 1 }, &skeleton);
            rows
        };
        let columns: Vec<usize> = kept.iter().copied().chain(row.size()..row.first_far()).collect();
        let couplings: Vec<_> = (0..sides.len()).map(|side| cleared(side, &columns)).collect();
        let mut pivot = cleared(0, gone);
        sub_product(pivot.view_mut(), couplings[0].view().subcols(0, kept.len()), symmetry.of_skeletons().mirror(t));
        symmetry.impose(&mut pivot);
        let weight = |&column: &usize| row.columns[column].weight;
        let weights = gone.iter().map(weight).map(binade).collect();
        Self { pivot, couplings, weights, rest: columns.iter().map(weight).collect() }
    }

    fn balanced(&self, block: &Block<T>) -> Block<T> {
        Block::from_fn(block.rows(), block.cols(), |i, j| block.col(j)[i] * self.weights[i] * self.weights[j])
    }

    /// C with P = C C*, and the coupling times C⁻*.
    fn definite(&self, limit: f64) -> Option<[Block<T>; 2]> {
        let mut root = Block::copied(&self.pivot);
        stable_cholesky(root.view_mut()).then(|| clear_upper(root.view_mut()))?;
        let (mut lower, upper) =
            (Block::copied(Factor::adjoint(&self.couplings[0])), Block::copied(Factor::adjoint(&root)));
        solve_lower_from_right(lower.view_mut().reverse_cols_mut(), upper.view().reverse_rows_and_cols());
        (largest_weighted(lower.view(), &self.rest, &vec![1.0; root.cols()]).powi(2) < limit).then_some([root, lower])
    }

    fn general(&self, symmetry: Symmetry, error: f64, limit: f64) -> Option<Inverted<T>> {
        let balanced = self.balanced(&self.pivot);
        let (inverse, (sign, log)) = invert(balanced.view());
        let condition = largest(balanced.view()) * largest(inverse.view());
        // It is not given the symmetry: its mirror image is a left inverse only to the square of the condition number.
        let inverse = self.balanced(&inverse);
        let multipliers = |coupling: Factor<'_, T>, [pivot, inverse]: [Factor<'_, T>; 2]| {
            let mut multipliers = product(coupling, inverse);
            // A product with an inverse is only good to its condition number.
            if GROWTH[1] * condition * f64::EPSILON > error {
                let mut left = Block::copied(coupling);
                sub_product(left.view_mut(), &multipliers, pivot);
                add_product(multipliers.view_mut(), &left, inverse);
            }
            multipliers
        };
        let both = [(&self.pivot).into(), (&inverse).into()];
        let mut all = vec![multipliers(symmetry.mirror(&self.couplings[symmetry.sides() - 1]), both)];
        if symmetry == Symmetry::General {
            all.push(multipliers(Factor::adjoint(&self.couplings[0]), both.map(Factor::adjoint)));
        }
        let reciprocals: Vec<f64> = self.weights.iter().map(|weight| weight.recip()).collect();
        let is_sound = condition < SINGULAR
            && all.iter().all(|block| largest_weighted(block.view(), &self.rest, &reciprocals) < limit);
        is_sound.then(|| (inverse, (sign, log - 2.0 * self.weights.iter().map(|weight| weight.ln()).sum::<f64>()), all))
    }

    /// The rows of P that depend most on the others: all that do so to rounding, and at least `least`.
    fn weakest(&self, least: usize) -> Vec<usize> {
        let (size, mut lq) = (self.pivot.rows(), PivotedLq::new(self.balanced(&self.pivot).view()));
        let rounding = lq.largest_row() / SINGULAR;
        while lq.rank() + least < size && lq.largest_row() > rounding {
            lq.step();
        }
        (0..size).filter(|row| !lq.pivots().contains(row)).collect()
    }
}

/// The box's step, and the determinant of its pivot if it has one. The unknowns of a pivot that is too small join the
/// skeleton. `error` is the relative one that is aimed at. A root that `may_be_singular` is then moved by far less.
pub(super) fn eliminate<T: Scalar>(
    row: &Row,
    sides: &[Block<T>],
    skeleton: &mut Skeleton<T>,
    Place { node, colour, is_single }: Place<'_>,
    (symmetry, error): (Symmetry, f64),
    may_be_singular: bool,
) -> Result<(Step<T>, Option<Determinant<T>>)> {
    let (size, limit) = (row.size(), (error / f64::EPSILON).clamp(GROWTH[0], GROWTH[1]));
    let near = row.parts[1..row.near].iter().map(|part| (part.number, part.columns.len())).collect();
    let mut shape = Shape { kind: Kind::Interpolated, size, kept: size, colour, near, is_single };
    let (mut weakest, mut nudge) = (1, 0.0);
    while skeleton.gone().len() as f64 > WORTH_ELIMINATING * size as f64 {
        let mut reduced = Reduced::new(row, sides, skeleton, symmetry);
        reduced
            .weights
            .iter()
            .enumerate()
            .for_each(|(i, weight)| reduced.pivot.col_mut(i)[i] += T::ONE * (nudge / weight / weight));
        let order = Block::from_fn(size, 1, |i, _| T::ONE * skeleton.order[i] as f64);
        let (order, turn, nothing) =
            ((&order).into(), (&skeleton.t).into(), MatRef::from_column_major_slice(&[], 0, 0).into());
        shape.kept = skeleton.kept().len();
        if let Some([root, lower]) = (symmetry == Symmetry::Hermitian).then(|| reduced.definite(limit)).flatten() {
            let mut determinant = (T::ONE, (0..root.cols()).map(|i| 2.0 * root.col(i)[i].modulus().ln()).sum());
            let blocks =
                Blocks { order, turn, pivot: (&root).into(), inverse: nothing, lower: (&lower).into(), upper: nothing };
            let step = Step::new(Shape { kind: Kind::Definite, ..shape }, symmetry, blocks, &mut determinant);
            return Ok((step, Some(determinant)));
        } else if let Some((inverse, mut determinant, multipliers)) = reduced.general(symmetry, error, limit) {
            let (lower, upper) = ((&multipliers[0]).into(), Factor::adjoint(&multipliers[multipliers.len() - 1]));
            let blocks =
                Blocks { order, turn, pivot: (&reduced.pivot).into(), inverse: (&inverse).into(), lower, upper };
            return Ok((Step::new(shape, symmetry, blocks, &mut determinant), Some(determinant)));
        } else if node.is_root() && may_be_singular && nudge == 0.0 {
            nudge = NUDGE;
            continue;
        } else if node.is_root() {
            return Err(Error::singular(None).followed_by(crate::strong::SHIFT_IT));
        }
        skeleton.keep(&reduced.weakest(weakest));
        weakest *= 2;
    }
    *skeleton = Skeleton { order: (0..size).collect(), t: Block::zeros(0, size), dropped: 0.0 };
    shape.near.iter_mut().for_each(|(_, rows)| *rows = 0);
    Ok((Step { shape: Shape { kept: size, is_single: false, ..shape }, ..Step::default() }, None))
}
