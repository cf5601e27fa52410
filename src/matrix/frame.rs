//! The way between the caller's rows and the tree's.

use std::sync::Arc;

use faer::Mat;

use crate::comm::{Partition, Route, order_points};
use crate::dense::Block;
use crate::{Layout, Result, Tree};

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

    /// Orders the unknowns by the caller's rows of the points, if there are any. Collective.
    pub fn ordered(layout: &Layout, tree: Tree, points: Option<&Mat<f64>>) -> Result<Self> {
        let partition = Partition::new(layout.comm(), tree);
        let order = match points {
            Some(points) => order_points(layout, points.as_ref(), &partition.layout())?,
            None => partition.layout(),
        };
        Self::new(partition, order, layout)
    }

    /// Those points in the order of the tree. Collective.
    pub fn points_in_order(&self, points: &Mat<f64>) -> Block<f64> {
        // A process without rows need not know the dimension.
        let axes = self.layout.comm().reduce(points.ncols(), usize::max);
        self.route.forward(Block::from_fn(points.nrows(), axes, |i, j| points[(i, j)]).view())
    }

    /// The caller holds the rows of this process's leaves. Collective.
    pub fn plain(partition: Partition) -> Result<Self> {
        let layout = partition.layout();
        Self::new(partition, layout.clone(), &layout)
    }

    /// The position of each of the caller's rows in the tree, if the unknowns were reordered. Collective.
    pub fn ordering(&self) -> Option<Mat<f64>> {
        let Self { order, layout, route, .. } = self;
        order.indices()?;
        let positions = Block::from_fn(order.rows(), 1, |row, _| (order.range().start + row) as f64);
        let mut points = Mat::zeros(layout.rows(), 1);
        route.backward(positions.view(), points.as_mut());
        Some(points)
    }
}
