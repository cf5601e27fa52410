//! The same matrix with orthonormal bases, and without the nodes that cost more than they save.

use std::sync::Arc;

use super::{Factors, Hbs, Scratch, Spool};
use crate::prelude::*;

/// A node that keeps more than this share of its rows stores less by leaving the work to its parent. The
/// counts of floats cross at 0.5 if the parent has the same rank, and at 0.55 if it has √2 times that.
const WORTH_STORING: f64 = 0.55;

/// What a node's change means for its parent.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
struct Change<T: Scalar> {
    /// For each side, the old basis in the coordinates of the new one.
    coordinates: Vec<Block<T>>,
    /// D, if the node has given it up.
    d: Option<Block<T>>,
}

/// A node's U and last side's basis, and its D.
pub(super) struct Blocks<T> {
    pub bases: Vec<Block<T>>,
    pub d: Block<T>,
}

impl<T: Scalar> Blocks<T> {
    pub fn of(factors: &Factors<T>, symmetry: Symmetry) -> Self {
        let factors = factors.fetched();
        let factors = factors.explicit();
        let bases = [factors.u().into(), Factor::adjoint(factors.vh())];
        let bases = bases[..symmetry.sides()].iter().map(|&basis| Block::copied(basis)).collect();
        Self { bases, d: Block::copied(factors.d()) }
    }

    pub fn into_factors(mut self, symmetry: Symmetry) -> Factors<T> {
        symmetry.impose(&mut self.d);
        let vh = symmetry.mirror(&self.bases[symmetry.sides() - 1]);
        Factors::from_parts(symmetry, (&self.bases[0]).into(), vh, self.d.view())
    }

    /// The same blocks in the new coordinates of the children.
    fn adapted(self, children: [Change<T>; 2], symmetry: Symmetry) -> Self {
        let apply = |side: usize, to: Factor<'_, T>| {
            let [left, right] = children.each_ref().map(|child| &child.coordinates[side]);
            let mut result = Block::scratch(left.rows() + right.rows(), to.view.ncols());
            let ((upper, lower), (first, second)) =
                (result.view_mut().split_at_row_mut(left.rows()), to.view.split_at_row(left.cols()));
            set_product(upper, left, Factor { view: first, ..to });
            set_product(lower, right, Factor { view: second, ..to });
            result
        };
        let bases = self.bases.iter().enumerate().map(|(side, basis)| apply(side, basis.into())).collect();
        let mut d = apply(0, symmetry.mirror(&apply(symmetry.sides() - 1, symmetry.mirror(&self.d))));
        let mut rest = d.view_mut();
        for Change { coordinates, d: given } in &children {
            let (own, _, _, others) =
                rest.split_at_mut(coordinates[0].rows(), coordinates[coordinates.len() - 1].rows());
            if let Some(given) = given {
                let mut own = own;
                faer::zip!(own.rb_mut(), given.view()).for_each(|faer::unzip!(x, y): faer::Zip!(&mut T, &T)| *x += *y);
            }
            rest = others;
        }
        Self { bases, d }
    }
}

impl<T: Scalar> Hbs<T> {
    /// Works in place, unless a clone shares the factors. Collective.
    #[inline(never)]
    pub fn compacted(self, scratch: Option<&Arc<Scratch>>) -> Result<Self> {
        let (symmetry, spool) = (self.symmetry, scratch.map(Spool::new));
        let mut nodes = Arc::unwrap_or_clone(self.nodes);
        self.partition.try_up("truncating", &mut nodes, |node, factors, children| {
            let mut blocks = Blocks::of(factors, symmetry);
            if let Some(children) = children {
                blocks = blocks.adapted(children, symmetry);
            }
            let count = |size: fn(&Block<T>) -> usize| blocks.bases.iter().map(size).sum::<usize>() as f64;
            if !node.is_root() && count(Block::cols) > WORTH_STORING * count(Block::rows) {
                *factors = Factors::identity(blocks.d.rows(), blocks.d.cols());
                return Ok(Change { coordinates: blocks.bases, d: Some(blocks.d) });
            }
            let orthonormalize = |basis: &mut Block<T>| {
                let adjoint = orthonormal_rows(basis.view());
                let coordinates = product(&adjoint, &*basis);
                basis.truncate(adjoint.rows());
                copy(basis.view_mut(), Factor::adjoint(&adjoint));
                coordinates
            };
            let coordinates = blocks.bases.iter_mut().map(orthonormalize).collect();
            *factors = blocks.into_factors(symmetry).parked_in(spool.as_ref());
            Ok(Change { coordinates, d: None })
        })?;
        Ok(Self::new(&self.partition, symmetry, nodes))
    }
}
