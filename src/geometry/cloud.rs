//! Points that stand for others, and how to thin them out.

use std::ops::Range;
use std::sync::Arc;

use super::bounds::Bounds;
use crate::prelude::*;

/// A row for each point: its weight, its label, and its coordinates. The weight is the number of points that it stands for. Clones share it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Cloud(Arc<Block<f64>>);

const COORDINATES: usize = 2;
/// The field of a box changes fastest close to it, so the spacing of its samples grows like the square of their gap. That of
/// one in so many grows only like the root, for kernels that grow with the distance.
const COARSE: usize = 6;

impl Default for Cloud {
    fn default() -> Self {
        Self(Arc::new(Block::zeros(0, COORDINATES)))
    }
}

impl Cloud {
    /// Each stands for itself.
    pub fn new(points: MatRef<'_, f64>, label: impl Fn(usize) -> usize) -> Self {
        let mut table = Block::zeros(points.nrows(), COORDINATES + points.ncols());
        table.col_mut(0).fill(1.0);
        table.col_mut(1).iter_mut().enumerate().for_each(|(row, to)| *to = label(row) as f64);
        copy(table.view_mut().get_mut(.., COORDINATES..), points);
        Self(Arc::new(table))
    }

    pub fn joined<'a>(clouds: impl IntoIterator<Item = &'a Self>) -> Self {
        let tables: Vec<_> = clouds.into_iter().filter(|cloud| cloud.len() > 0).map(|cloud| cloud.0.view()).collect();
        let cols = tables.first().map_or(COORDINATES, |table| table.ncols());
        Self(Arc::new(Block::zeros(tables.iter().map(|table| table.nrows()).sum(), cols).filled(&tables)))
    }

    pub fn len(&self) -> usize {
        self.0.rows()
    }

    pub fn points(&self) -> MatRef<'_, f64> {
        self.0.view().get(.., COORDINATES..)
    }

    pub fn weights(&self) -> &[f64] {
        self.0.col(0)
    }

    pub fn weights_mut(&mut self) -> &mut [f64] {
        Arc::make_mut(&mut self.0).col_mut(0)
    }

    pub fn labels(&self) -> Vec<usize> {
        self.0.col(1).iter().map(|&label| label as usize).collect()
    }

    pub fn rows(&self, rows: Range<usize>) -> Self {
        Self(Arc::new(Block::kept(self.0.view().get(rows, ..))))
    }

    pub fn picked(&self, places: &[usize]) -> Self {
        Self(Arc::new(self.0.picked(places)))
    }

    /// This process's rows in the route's second layout. Collective.
    pub fn moved(&self, route: &Route) -> Self {
        Self(Arc::new(route.forward(self.0.view())))
    }

    /// At most so many, spread over space. Each takes the weights of those that it is nearest to.
    pub fn thinned(self, count: usize, seen_from: Option<&Bounds>) -> Self {
        if self.len() <= count {
            return self;
        }
        let (mut scales, mut first) = (vec![1.0; self.len()], vec![0]);
        if let Some(bounds) = seen_from {
            scales.fill(f64::MIN_POSITIVE);
            for (axis, [low, high]) in bounds.iter().enumerate() {
                let gap = |x: f64| (x.max(*low).min(*high) - x).powi(2);
                scales.iter_mut().zip(self.0.col(COORDINATES + axis)).for_each(|(square, &x)| *square += gap(x));
            }
            let least = scales.iter().copied().fold(f64::INFINITY, f64::min);
            scales.iter_mut().for_each(|square| *square = (least / *square).sqrt());
            first = spread(self.points(), &scales, &first, count.div_ceil(COARSE)).0;
            scales.iter_mut().for_each(|scale| *scale = scale.powi(4));
        }
        let (taken, nearest) = spread(self.points(), &scales, &first, count);
        let mut thinned = self.picked(&taken);
        let weights = thinned.weights_mut();
        weights.fill(0.0);
        nearest.into_iter().zip(self.weights()).for_each(|(number, weight)| weights[number] += weight);
        thinned
    }
}
