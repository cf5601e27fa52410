//! What a few diagonal blocks and a coarse sample tell of a matrix, before any tolerance is chosen.

use super::scales::{balanced, longest_column, roots, smooth_norm};
use crate::geometry::Frame;
use crate::operator::{Request, combine};
use crate::prelude::*;
use crate::verify::Entries;

/// The most blocks, and their side.
const BLOCKS: usize = 64;
const SIDE: usize = 32;
/// This share of the blocks may be worse conditioned than the matrix: they are indefinite, or have two points that nearly meet.
const UNLUCKY: f64 = 0.06;
/// The norm of the inverse that is taken if all blocks are singular.
const UNKNOWN: f64 = 1e6;

/// All is of the matrix with a diagonal of about 1.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Glimpse {
    pub norm: f64,
    pub condition: f64,
    /// How far it is from Hermitian, and from symmetric, over the norm.
    pub asymmetry: [f64; 2],
    pub is_definite: bool,
    /// The ratio of the largest root of a diagonal entry to the least, before that scaling.
    pub spread: f64,
}

impl Glimpse {
    /// Collective.
    pub fn new<T: Scalar>(frame: &Frame, entries: Entries<'_, T>) -> Result<Self> {
        let (comm, size) = (frame.order.comm(), frame.order.size());
        let (side, count) = (SIDE.min(size), (size / SIDE).clamp(1, BLOCKS));
        let starts =
            Stream::check(0, 0).strata().draw(count, size / side).map(|block| block * side).collect::<Vec<_>>();
        let positions: Vec<usize> =
            starts.iter().flat_map(|&start| start..start + side).filter(|_| comm.process() == 0).collect();
        let indices = frame.order.look_up(&positions, &|row| frame.order.index(row));
        let coarse = indices.iter().step_by(side).copied().collect();
        let sets = indices.chunks(side).map(<[usize]>::to_vec).chain([coarse]);
        let mut read: Vec<_> = sets.map(|own| Request::new(own.clone(), own)).collect();
        entries.read(&mut read)?;
        Ok(comm.on_first(|| Self::of(read.into_iter().map(|request| request.block).collect(), size)))
    }

    /// The last block is the coarse sample, in the first unknown of each of the others.
    fn of<T: Scalar>(mut blocks: Vec<Block<T>>, size: usize) -> Self {
        let (coarse, mut firsts) = (blocks.pop().unwrap_or_default(), Vec::new());
        for block in &mut blocks {
            let own: Vec<f64> = roots(block).into_iter().map(|root| if root > 0.0 { root } else { 1.0 }).collect();
            *block = balanced(block, &own);
            firsts.push(own[0]);
        }
        let (mut coarse, stands_for) = (balanced(&coarse, &firsts), size as f64 / firsts.len() as f64);
        (0..firsts.len()).for_each(|i| coarse.col_mut(i)[i] = T::ZERO);
        let near = blocks.iter().map(|block| longest_column(block.view())).fold(1.0, f64::max);
        let norm = near + smooth_norm(&coarse, stands_for);
        let asymmetry = [Symmetry::Hermitian, Symmetry::Symmetric].map(|symmetry| {
            let skew = |block: &Block<T>| {
                let mut skew = Block::copied(symmetry.mirror(block));
                combine(skew.view_mut(), T::ONE, -T::ONE, block.view());
                skew
            };
            let (near, far) =
                (blocks.iter().map(|block| longest_column(skew(block).view())).fold(0.0, f64::max), skew(&coarse));
            (near + smooth_norm(&far, stands_for).max(stands_for.sqrt() * longest_column(far.view()))) / norm
        });
        let mut inverses: Vec<f64> = blocks.iter().map(|block| longest_column(invert(block.view()).0.view())).collect();
        inverses.retain(|inverse| (f64::MIN_POSITIVE..1e3 / f64::EPSILON).contains(inverse));
        inverses.sort_by(|a, b| b.total_cmp(a));
        let inverse = inverses.get((UNLUCKY * inverses.len() as f64) as usize).copied().unwrap_or(UNKNOWN);
        let spread = firsts.iter().copied().fold(0.0, f64::max) / firsts.iter().copied().fold(f64::INFINITY, f64::min);
        let is_definite = blocks.iter_mut().all(|block| cholesky(block.view_mut()));
        Self { norm, condition: (norm * inverse).max(1.0), asymmetry, is_definite, spread }
    }
}
