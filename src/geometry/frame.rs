//! The way between the caller's rows and the tree's.

use std::sync::Arc;

use super::ordering::order_points;
use crate::options::PER_POINT;
use crate::prelude::*;

const NAMED_PAIRS: usize = 3;

/// Where the unknowns are: in the tree, and in the caller's vectors.
#[derive(Clone)]
pub(crate) struct Frame {
    pub partition: Partition,
    /// The rows of this process's leaves. It is indexed if the unknowns were reordered.
    pub order: Layout,
    /// The caller's rows, and the way from them to `order`.
    pub layout: Layout,
    pub route: Arc<Route>,
    /// A few pairs of unknowns whose points are the same, although they are not of one point.
    pub coincident: Vec<[usize; 2]>,
    /// Whether they are those of a singular kernel that was given no diagonal.
    pub lacks_diagonal: bool,
}

impl Frame {
    /// Collective.
    pub fn new(partition: Partition, order: Layout, layout: &Layout) -> Result<Self> {
        let route = Arc::new(Route::new(layout, &order)?);
        Ok(Self { route, layout: layout.clone(), partition, order, coincident: Vec::new(), lacks_diagonal: false })
    }

    /// Orders the unknowns by the caller's rows of the points, if there are any. Each point has `per_point` unknowns, and is
    /// repeated as often. Collective.
    pub fn ordered(layout: &Layout, tree: Tree, points: Option<&Mat<f64>>, per_point: Option<usize>) -> Result<Self> {
        let partition = Partition::new(layout.comm(), tree);
        let Some(points) = points else { return Self::new(partition.clone(), partition.layout(), layout) };
        let (order, records) = order_points(layout, points.as_ref(), &partition.layout())?;
        let frame = Self::new(partition, order, layout)?;
        let (points, point) = (records.view().get(1.., ..), |row| frame.order.index(row) / per_point.unwrap_or(1));
        // Equal points follow each other, unless a cut parts them.
        let rows = frame.partition.nodes().filter(Node::is_leaf).flat_map(|leaf| frame.partition.local(&leaf).skip(1));
        let pairs = rows.filter(|&row| points.col(row - 1) == points.col(row) && point(row - 1) != point(row));
        let own: Vec<_> = pairs.map(|row| [row - 1, row].map(|row| frame.order.index(row))).take(NAMED_PAIRS).collect();
        let coincident = layout.comm().reduce(own, |a, b| a.into_iter().chain(b).take(NAMED_PAIRS).collect());
        Ok(Self { coincident, ..frame })
    }

    /// The same order in another tree, for another handle on the caller's rows. Collective.
    pub fn with_tree(&self, tree: Tree, layout: &Layout) -> Result<Self> {
        let partition = Partition::new(layout.comm(), tree);
        let mut order = partition.layout();
        if let Some(indices) = self.order.indices() {
            let indices =
                Route::new(&self.order.unlabelled(), &order)?
                    .carry(Block::from_fn(indices.len(), 1, |row, _| indices[row] as f64));
            order = order.relabelled(indices.col(0).iter().map(|&index| index as usize).collect());
        }
        Ok(Self {
            coincident: self.coincident.clone(),
            lacks_diagonal: self.lacks_diagonal,
            ..Self::new(partition, order, layout)?
        })
    }

    /// A sentence that names the coincident points, if there are any.
    pub fn coincidence(&self) -> Option<String> {
        let pairs: Vec<String> = self.coincident.iter().map(|[a, b]| format!("{a} and {b}")).collect();
        (!pairs.is_empty()).then(|| {
            format!(
                "Some points coincide, as those of the unknowns {} (counted from 0), and equal points give equal rows. Merge \
                 them, or if each point has several unknowns, give {PER_POINT}.",
                pairs.join(", ")
            )
        })
    }

    /// Adds that sentence to the error for a matrix that is singular, or nearly so.
    pub fn explain(&self, error: Error) -> Error {
        match (&error, self.coincidence()) {
            (Error::Singular(text) | Error::Accuracy(text), Some(sentence)) if !text.contains(&sentence) => {
                error.followed_by(&sentence)
            }
            _ => error,
        }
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
