//! The compressed matrix: A = U (U' (…) V'* + D') V* + D, one block-diagonal U, V and D for each level.

mod apply;
mod compact;
mod entries;
mod expand;
mod factors;
mod norm;
mod spool;
mod truncate;

use std::sync::Arc;

pub use factors::Factors;
pub(crate) use factors::{Kind, Shape};
pub(crate) use spool::{Scratch, Spool};

use crate::comm::{Partition, Route};
use crate::error::require;
use crate::strong::Strong;
use crate::symmetry::Symmetry;
use crate::{Comm, Layout, Node, Report, Result, Scalar, Tree, c64};

/// An HBS matrix or a strong factorization, spread over processes. It is an [`Operator`](crate::Operator), and clones share its factors.
#[derive(Clone)]
pub struct Matrix<T> {
    pub(crate) frame: Frame,
    /// This process's nodes, in pre-order. A strong factorization has none.
    pub(crate) nodes: Arc<Vec<Factors<T>>>,
    pub(crate) strong: Option<Arc<Strong<T>>>,
    pub(crate) report: Report,
    /// The entries of a built-in problem.
    pub(crate) kernel: Option<Kernel<T>>,
}

/// Fills the block with these rows and columns.
type Kernel<T> = Arc<dyn Fn(&[usize], &[usize], faer::MatMut<'_, T>) + Send + Sync>;

/// Where the unknowns are: in the tree, and in the caller's vectors.
#[derive(Clone)]
pub(crate) struct Frame {
    pub partition: Partition,
    /// The rows of this process's leaves. It is indexed if the unknowns were reordered.
    pub order: Layout,
    /// The caller's rows, and the way from them to `order`.
    pub layout: Layout,
    pub route: Arc<Route>,
}

impl Frame {
    /// Collective.
    pub fn new(partition: Partition, order: Layout, layout: &Layout) -> Result<Self> {
        Ok(Self { route: Arc::new(Route::new(layout, &order)?), layout: layout.clone(), partition, order })
    }

    /// The caller holds the rows of this process's leaves. Collective.
    pub fn plain(partition: Partition) -> Result<Self> {
        let layout = partition.layout();
        Self::new(partition, layout.clone(), &layout)
    }
}

impl<T: Scalar> Matrix<T> {
    /// Builds a matrix from given factors. `factors` is called for this process's nodes. Collective.
    pub fn from_factors(comm: &Comm, tree: Tree, factors: impl FnMut(Node) -> Result<Factors<T>>) -> Result<Self> {
        Layout::check_size(tree.size())?;
        let partition = Partition::new(comm, tree);
        let nodes = comm.agree(partition.nodes().map(factors).collect::<Result<Vec<_>>>())?;
        check_shapes(&partition, &nodes)?;
        Ok(Self::new(Frame::plain(partition)?, nodes, Report::default()))
    }

    /// Completes the report with what the factors say. Collective.
    pub(crate) fn new(frame: Frame, nodes: Vec<Factors<T>>, report: Report) -> Self {
        let own = nodes.iter().fold((0, 0), |(scalars, rank), Factors { shape, .. }| {
            (scalars + shape.scalars(), shape.row_rank.max(shape.col_rank).max(rank))
        });
        Self { frame, nodes: Arc::new(nodes), strong: None, report, kernel: None }.described(own)
    }

    /// Likewise. Collective.
    pub(crate) fn from_strong(frame: Frame, strong: Strong<T>, report: Report) -> Self {
        let scalars = strong.steps.iter().map(|step| step.shape.scalars(strong.summary.symmetry)).sum();
        let (own, report) = ((scalars, strong.ranks()[1]), Report { strong: true, ..report });
        Self { frame, nodes: Arc::default(), strong: Some(Arc::new(strong)), report, kernel: None }.described(own)
    }

    /// From this process's scalars and its largest rank. Collective.
    fn described(mut self, own: (usize, usize)) -> Self {
        let (scalars, max_rank) = self.comm().reduce(own, |a, b| (a.0 + b.0, a.1.max(b.1)));
        let (tree, report) = (self.tree(), &mut self.report);
        report.size = tree.size();
        report.scalar = T::NAME.into();
        report.max_rank = max_rank;
        report.leaf_size = tree.leaf_size();
        report.levels = tree.depth();
        report.floats_per_unknown = (scalars * T::FLOATS) as f64 / tree.size() as f64;
        report.symmetric |= report.hermitian && !T::COMPLEX;
        self
    }

    /// Refuses what only the telescoping form can do.
    pub(crate) fn check_telescoping(&self, what: &str) -> Result<()> {
        require!(
            self.strong.is_none(),
            "{what} is not possible with a strong factorization, which only applies, solves and gives its determinant. \
             Compress without --strong."
        );
        Ok(())
    }

    pub(crate) fn symmetry(&self) -> Symmetry {
        Symmetry::new(self.report.hermitian, self.report.symmetric, T::COMPLEX)
    }

    /// N.
    pub fn size(&self) -> usize {
        self.tree().size()
    }

    /// The tree.
    pub fn tree(&self) -> Tree {
        self.frame.partition.tree()
    }

    /// The processes.
    pub fn comm(&self) -> &Comm {
        self.frame.layout.comm()
    }

    /// The figures of its compression.
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// The same matrix for vectors in another layout. Collective.
    pub fn with_layout(mut self, layout: &Layout) -> Result<Self> {
        self.frame = Frame::new(self.frame.partition, self.frame.order, layout)?;
        Ok(self)
    }

    /// This HBS matrix times a real number.
    pub(crate) fn scaled(&self, by: f64) -> Self {
        let scaled = |node: &Factors<T>| {
            let mut node = node.clone();
            let d = if node.is_identity() { 0 } else { node.shape.rows * node.shape.cols };
            node.data.iter_mut().rev().take(d).for_each(|entry| *entry = *entry * by);
            node
        };
        let nodes = if by == 1.0 { self.nodes.clone() } else { Arc::new(self.nodes.iter().map(scaled).collect()) };
        Self { nodes, kernel: None, ..self.clone() }
    }

    /// A complex copy, as a complex shift needs. For a strong factorization it is collective.
    pub fn to_complex(&self) -> Matrix<c64> {
        let convert =
            |node: &Factors<T>| Factors::with_data(node.shape, node.data.iter().map(|x| x.to_c64()).collect());
        let mut report = self.report.clone();
        report.scalar = c64::NAME.into();
        report.floats_per_unknown *= (c64::FLOATS / T::FLOATS) as f64;
        let strong = self.strong.as_ref().map(|strong| Arc::new(strong.to_complex()));
        let nodes = Arc::new(self.nodes.iter().map(convert).collect());
        Matrix { frame: self.frame.clone(), nodes, strong, report, kernel: None }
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
