//! An HBS matrix: A = U (U' (…) V'* + D') V* + D, with one block-diagonal U, V and D for each level.

use std::sync::Arc;

use super::factors::{Factors, Shape};
use super::representation::{Extent, Form, Loss, Representation};
use super::spool::Scratch;
use crate::accuracy::Accuracy;
use crate::operator::{Balance, Way};
use crate::prelude::*;

/// Its vectors are in the order of the tree. Clones share the factors.
#[derive(Clone)]
pub(crate) struct Hbs<T> {
    pub partition: Partition,
    pub symmetry: Symmetry,
    /// This process's nodes, in pre-order.
    pub nodes: Arc<Vec<Factors<T>>>,
    pub extent: Extent,
}

impl<T: Scalar> Hbs<T> {
    /// Collective.
    pub fn new(partition: &Partition, symmetry: Symmetry, nodes: Vec<Factors<T>>) -> Self {
        let sizes = nodes.iter().map(|Factors { shape, .. }| (shape.scalars(), shape.row_rank.max(shape.col_rank)));
        let extent = Extent::of(&partition.comm, sizes);
        Self { partition: partition.clone(), symmetry, nodes: Arc::new(nodes), extent }
    }

    pub fn size(&self) -> usize {
        self.partition.tree().size()
    }

    pub fn comm(&self) -> &Comm {
        &self.partition.comm
    }

    /// The bytes of this process's factors, if they are spread evenly.
    pub fn bytes(&self) -> f64 {
        (self.extent.scalars * size_of::<T>()) as f64 * self.partition.rows.len() as f64 / self.size() as f64
    }

    /// This matrix times a real number.
    pub fn scaled(&self, by: f64) -> Self {
        let scaled = |node: &Factors<T>| {
            let mut node = node.clone();
            let d = if node.is_identity() { 0 } else { node.shape.rows * node.shape.cols };
            node.data.iter_mut().rev().take(d).for_each(|entry| *entry = *entry * by);
            node
        };
        let nodes = if by == 1.0 { self.nodes.clone() } else { Arc::new(self.nodes.iter().map(scaled).collect()) };
        Self { nodes, ..self.clone() }
    }

    pub fn to_complex(&self) -> Hbs<c64> {
        let convert =
            |node: &Factors<T>| Factors::with_data(node.shape, node.data.iter().map(|x| x.to_c64()).collect());
        let nodes = Arc::new(self.nodes.iter().map(convert).collect());
        Hbs { partition: self.partition.clone(), symmetry: self.symmetry, nodes, extent: self.extent }
    }
}

impl<T: Scalar> Representation<T> for Hbs<T> {
    fn extent(&self) -> Extent {
        self.extent
    }

    fn to_complex(&self) -> Form<c64> {
        Arc::new(Hbs::to_complex(self))
    }

    fn unbalanced(self: Arc<Self>, balance: &Balance) -> Form<T> {
        Arc::new(Arc::unwrap_or_clone(self).rescaled(balance, Way::Back))
    }

    fn truncated(&self, allowance: f64, scratch: Option<&Arc<Scratch>>) -> Result<Option<(Form<T>, Loss)>> {
        let (lower, loss) = self.clone().within(allowance, scratch)?;
        Ok(Some((Arc::new(lower), loss)))
    }

    /// A node of rank r fits all of its samples but for an r × r block of D, which both sides give. Of one side alone, only
    /// the block's asymmetry is left. A root without children has all its spare columns.
    fn freedom(&self) -> Option<usize> {
        let rank = Some(self.extent.max_rank).filter(|&rank| rank > 0)?;
        Some(if self.symmetry == Symmetry::General { rank * rank } else { rank * (rank - 1) / 2 })
    }

    fn advise(&self, accuracy: &mut Accuracy, points: MatRef<'_, f64>) {
        self.advise_on_surfaces(accuracy, points);
    }
}

/// Checks that each node's blocks fit its children's. Collective.
pub(crate) fn check_shapes<T: Scalar>(partition: &Partition, nodes: &[Factors<T>]) -> Result<()> {
    let step = |node: &Node, (): &mut (), children: Option<[(usize, usize); 2]>| {
        let Shape { rows, cols, row_rank, col_rank, .. } = nodes[partition.slot(node)].shape;
        let fits = children.map_or((node.len, node.len), |[left, right]| (left.0 + right.0, left.1 + right.1));
        require!((rows, cols) == fits, "D of node {} is {rows} x {cols}; it must be {} x {}.", node.id, fits.0, fits.1);
        require!(!node.is_root() || row_rank + col_rank == 0, "the bases of the root must have no columns.");
        Ok((row_rank, col_rank))
    };
    partition.try_up("checking the factors", &mut partition.states(), step).map(drop)
}
