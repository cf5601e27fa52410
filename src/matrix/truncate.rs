//! Lower ranks at the cost of a known error, with no product.
//!
//! One sweep goes down the tree. A parent hands each child its diagonal block, so that the rest of its D
//! and its own basis are all that the child's block row consists of. It then cuts the child's basis to
//! the leading singular vectors of that row.

use std::sync::Arc;

use super::compact::Blocks;
use super::representation::Loss;
use super::{Factors, Hbs, Matrix, Scratch, Spool};
use crate::Shortfall;
use crate::accuracy::Accuracy;
use crate::operator::{InOrder, Lanczos, Way};
use crate::options::{CHECK, TOL, check_tolerance};
use crate::prelude::*;
use crate::report::Clock;

/// Thresholds that are tried before the matrix is left as it is.
const ATTEMPTS: usize = 3;
/// The share of the allowance that an attempt aims at. The rest lets Lanczos steps prove that it holds.
const AIM: f64 = 0.75;
/// Lanczos steps for a distance. At N = 1e6 they bound it within 1.15 times.
const DISTANCE_STEPS: usize = 32;
/// After so many, the lower bound on a distance is near enough to aim the next attempt.
const AIMING_STEPS: usize = 6;

/// What a parent hands to a child.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
struct Inherited<T: Scalar> {
    /// The child's diagonal block of the parent's D.
    diagonal: Block<T>,
    /// For each side, the adjoint of the combinations of its basis that remain, and their weights.
    sides: Vec<[Block<T>; 2]>,
}

#[derive(Default)]
struct State {
    /// The ranks of the left child.
    split: (usize, usize),
    /// The Frobenius norms of the part of the matrix that the node holds, and of what it drops.
    held: f64,
    dropped: f64,
}

impl<T: Scalar> Matrix<T> {
    /// The matrix with the lowest ranks that keep it within `tolerance` of the operator that was compressed,
    /// relative and in the 2-norm. It takes no product. If this matrix is not known to be that accurate itself, the result
    /// has lost nothing, and its report says so. If the unknowns have scales, the tolerance is of the balanced matrix too.
    /// Collective.
    #[inline(never)]
    pub fn truncate(&self, tolerance: f64) -> Result<Self> {
        let (hbs, comm) = (self.hbs("truncating")?, self.comm());
        comm.agree(check_tolerance(tolerance))?;
        comm.check_same(tolerance, "tolerances")?;
        comm.check_memory(2.0 * hbs.bytes(), "this truncation", "Use more processes on more hosts.")?;
        let Some(balance) = &self.balance else { return self.truncated(tolerance, f64::INFINITY) };
        let balanced = Self { form: Arc::new(hbs.clone().rescaled(balance, Way::There)), ..self.clone() };
        Ok(balanced.with_balance(None).truncated(tolerance, hbs.norm())?.unbalanced(self.balance.clone()))
    }

    /// What it loses is held to the smaller of its norm and this one. Collective.
    fn truncated(&self, tolerance: f64, other_norm: f64) -> Result<Self> {
        let (hbs, comm, clock) = (self.hbs("truncating")?, self.comm(), Clock::start());
        let distance = clock.time("check", || self.distance());
        let inherited = self.ceiling(distance);
        let (lower, mut accuracy) = clock.time("compress", || {
            // The original operator's norm is at least this.
            let norm = hbs.norm().min(other_norm) / (1.0 + inherited);
            let (lower, loss) = hbs.clone().compacted(None)?.within((tolerance - inherited) * norm, None)?;
            Ok((lower, loss.added_to(distance, self.accuracy.residual, norm)))
        })?;
        if inherited <= tolerance {
            accuracy.meet(tolerance);
        } else {
            // Nothing is lost, and nothing more is known.
            (accuracy.distance, accuracy.measured) = (self.accuracy.distance, self.accuracy.measured);
            let remedy =
                if distance.is_verified() { "" } else { &format!(", with {TOL} or {CHECK}, which verify its error") };
            let cause = format!(
                "the matrix may itself be {inherited:.1e} from its operator, and truncating cannot lower that. Ask for \
                 more, or compress the operator again{remedy}"
            );
            accuracy.miss(tolerance, distance.likely(), Shortfall::Noise, &cause);
        }
        let (frame, report) = (self.frame.clone(), self.report.clone());
        let mut matrix = Self::restored(frame, Arc::new(lower), self.is_symmetric, Accuracy::default(), report);
        matrix.set_accuracy(accuracy);
        matrix.report.close(comm, &clock);
        Ok(matrix)
    }
}

impl<T: Scalar> Hbs<T> {
    /// Bounds on the 2-norm distance from below and above, close enough to tell it from `limit` if that can
    /// be done. Collective.
    fn distance(&self, other: &Self, limit: f64) -> [f64; 2] {
        let mut lanczos = Lanczos::new(&self.partition, self.symmetry, 0, 1);
        while lanczos.steps() < DISTANCE_STEPS && lanczos.upper_bound() > limit && !lanczos.is_exact() {
            let products = other.multiply_sides(lanczos.vectors());
            self.step_on_difference(&mut lanczos, products);
            if lanczos.steps() >= AIMING_STEPS && lanczos.lower_bound() > limit {
                break;
            }
        }
        [lanczos.lower_bound(), lanczos.upper_bound()]
    }

    /// The smallest matrix that is found within `allowance` of this one, whose bases must be orthonormal.
    /// With a negative allowance it is this one. Collective.
    pub fn within(self, allowance: f64, scratch: Option<&Arc<Scratch>>) -> Result<(Self, Loss)> {
        // The errors of the levels, and of the two sides, add in squares.
        let mut threshold = AIM * allowance / f64::from(2 * self.partition.tree().depth().max(1)).sqrt();
        for _ in 0..if allowance > 0.0 { ATTEMPTS } else { usize::from(allowance == 0.0) } {
            let (candidate, residual) = self.cut(threshold, scratch)?;
            let [lower, upper] = self.distance(&candidate, allowance);
            if upper <= allowance {
                if candidate.extent.scalars > self.extent.scalars {
                    break;
                }
                return Ok((candidate, Loss { absolute: upper, residual }));
            }
            threshold *= AIM * ratio(allowance, lower).min(1.0);
        }
        Ok((self, Loss::default()))
    }

    /// Drops the singular values below `threshold` from every block row and column. Also returns the relative
    /// Frobenius norm of what was dropped. Collective.
    #[inline(never)]
    fn cut(&self, threshold: f64, scratch: Option<&Arc<Scratch>>) -> Result<(Self, f64)> {
        let (partition, nodes, symmetry) = (&self.partition, &self.nodes[..], self.symmetry);
        let (mut states, spool) = (partition.states::<(State, Factors<T>)>(), scratch.map(Spool::new));
        let root = partition.up(&mut states, |node, (state, _), children: Option<[(usize, usize); 2]>| {
            state.split = children.map_or((0, 0), |[left, _]| left);
            let shape = nodes[partition.slot(node)].shape;
            (shape.row_rank, shape.col_rank)
        });
        let no_sides = || (0..symmetry.sides()).map(|_| Default::default()).collect();
        let nothing = || Inherited { diagonal: Block::default(), sides: no_sides() };
        partition.down(&mut states, root.map(|_| nothing()), |node, (state, factors), inherited: Inherited<T>| {
            let mut blocks = inherit(&nodes[partition.slot(node)], &inherited, symmetry);
            let children = (!node.is_leaf()).then(|| cut_children(&mut blocks, &inherited, state, threshold, symmetry));
            state.held = frobenius(blocks.d.view());
            *factors = blocks.into_factors(symmetry).parked_in(spool.as_ref());
            children
        });
        let norms = partition.up(&mut states, |_, (state, _), children: Option<[[f64; 2]; 2]>| {
            let below = children.into_iter().flatten();
            below.fold([state.held, state.dropped], |own, child| [own[0].hypot(child[0]), own[1].hypot(child[1])])
        });
        let [held, dropped] = partition.comm.broadcast(norms);
        let nodes = states.into_iter().map(|(_, factors)| factors).collect();
        let matrix = Self::new(partition, symmetry, nodes).compacted(scratch)?;
        // With one side, each cut acts on a block row and on a block column.
        Ok((matrix, ratio(dropped * (2.0 / symmetry.sides() as f64).sqrt(), held)))
    }
}

/// A node's blocks, with its share of the parent's D and with what remains of its bases.
fn inherit<T: Scalar>(factors: &Factors<T>, inherited: &Inherited<T>, symmetry: Symmetry) -> Blocks<T> {
    let kept = inherited.sides.iter().map(|[kept, _]| Factor::adjoint(kept));
    if factors.is_identity() {
        return Blocks { bases: kept.map(Block::copied).collect(), d: Block::copied(&inherited.diagonal) };
    }
    let Blocks { bases, mut d } = Blocks::of(factors, symmetry);
    add_product(d.view_mut(), &product(&bases[0], &inherited.diagonal), symmetry.mirror(&bases[bases.len() - 1]));
    Blocks { bases: bases.iter().zip(kept).map(|(basis, kept)| product(basis, kept)).collect(), d }
}

/// Cuts the bases of a parent's children, and puts the parent's blocks into their new coordinates.
fn cut_children<T: Scalar>(
    blocks: &mut Blocks<T>,
    inherited: &Inherited<T>,
    state: &mut State,
    threshold: f64,
    symmetry: Symmetry,
) -> [Inherited<T>; 2] {
    let (first, upper, lower, second) = blocks.d.view().split_at(state.split.0, state.split.1);
    let mut children =
        [first, second].map(|diagonal| Inherited { diagonal: Block::copied(diagonal), sides: Vec::new() });
    let siblings = [[upper.into(), lower.into()], [Factor::adjoint(lower), Factor::adjoint(upper)]];
    for ((basis, [_, weights]), siblings) in blocks.bases.iter_mut().zip(&inherited.sides).zip(siblings) {
        let parts: [MatRef<'_, T>; 2] = basis.view().split_at_row(siblings[0].view.nrows()).into();
        let mut reduced = Vec::new();
        for ((child, sibling), part) in children.iter_mut().zip(siblings).zip(parts) {
            let mut row = Block::scratch(part.nrows(), sibling.view.ncols() + weights.cols());
            let (near, far) = row.view_mut().split_at_col_mut(sibling.view.ncols());
            copy(near, sibling);
            set_product(far, part, weights);
            let spectrum = Spectrum::new(row.view(), threshold, usize::MAX);
            let rank = spectrum.rank_above(threshold);
            state.dropped = state.dropped.hypot(spectrum.tail(rank));
            reduced.push(product(spectrum.basis(rank), part));
            child.sides.push([Block::copied(spectrum.basis(rank)), spectrum.weights(rank)]);
        }
        *basis = Block::stacked(reduced[0].view(), reduced[1].view());
    }
    let kept = |child: usize, side: usize| &children[child].sides[side][0];
    let last = symmetry.sides() - 1;
    let mut d = Block::cleared(blocks.bases[0].rows(), blocks.bases[last].rows());
    let (_, new_upper, new_lower, _) = d.view_mut().split_at_mut(kept(0, 0).rows(), kept(0, last).rows());
    set_product(new_upper, &product(kept(0, 0), upper), symmetry.mirror(kept(1, last)));
    set_product(new_lower, &product(kept(1, 0), lower), symmetry.mirror(kept(0, last)));
    blocks.d = d;
    children
}
