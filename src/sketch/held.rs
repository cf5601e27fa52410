//! The sketch in memory. Where that is short it holds only the samples, and draws the test matrices again.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use super::batch::{Batch, Source};
use crate::prelude::*;

/// Reordered rows are scattered over the generators' tiles, and a panel costs all that they touch. So the panels of a
/// process's threads are then as long as this share of its rows together.
const SCATTERED_SHARE: usize = 8;

/// Some local rows and columns of a test matrix.
struct Panel<T> {
    rows: Range<usize>,
    columns: Range<usize>,
    block: Block<T>,
}

/// Draws the test matrices for the rows of the tree.
struct Redrawn<T> {
    seed: u64,
    order: Layout,
    /// For each thread, the panel of each side.
    panels: Vec<Mutex<[Option<Panel<T>>; 2]>>,
}

impl<T: Scalar> Redrawn<T> {
    /// A panel that begins with these rows.
    fn panel(&self, side: usize, rows: Range<usize>, columns: Range<usize>) -> Panel<T> {
        let (first, all) = (self.order.range().start, self.order.rows());
        let end = match self.order.indices() {
            Some(_) => rows.end + all / SCATTERED_SHARE / self.panels.len(),
            None => (first + rows.end).next_multiple_of(TILE) - first,
        };
        let rows = rows.start..end.min(all);
        let mut places: Vec<_> = rows.clone().map(|row| (self.order.index(row), row - rows.start)).collect();
        places.sort_unstable();
        let (mut block, mut drawn) = (Block::tall(rows.len(), columns.len()), [T::ZERO; TILE]);
        for (j, column) in columns.clone().enumerate() {
            let to = block.col_mut(j);
            for tile in places.chunk_by(|a, b| a.0 / TILE == b.0 / TILE) {
                let (start, last) = (tile[0].0, tile[tile.len() - 1].0);
                fill_gaussian(&mut drawn[..=last - start], Stream::test(self.seed, side, column), start);
                tile.iter().for_each(|&(index, row)| to[row] = drawn[index - start]);
            }
        }
        Panel { rows, columns, block }
    }

    fn fill(&self, side: usize, rows: Range<usize>, columns: Range<usize>, to: MatMut<'_, T>) {
        let thread = hbs_base::workers::thread_number() % self.panels.len();
        let held = &mut self.panels[thread].lock().unwrap_or_else(PoisonError::into_inner)[side];
        let covers =
            |panel: &Panel<T>| panel.rows.start <= rows.start && rows.end <= panel.rows.end && panel.columns == columns;
        let kept = held.take().filter(covers);
        let panel = held.insert(kept.unwrap_or_else(|| self.panel(side, rows.clone(), columns)));
        copy(to, panel.block.view().subrows(rows.start - panel.rows.start, rows.len()));
    }
}

/// Consecutive batches, in the order of the tree.
pub(crate) struct Held<T> {
    batches: Vec<Batch<T>>,
    redrawn: Option<Redrawn<T>>,
}

impl<T: Scalar> Held<T> {
    pub fn new(batches: Vec<Batch<T>>) -> Self {
        Self { batches, redrawn: None }
    }

    pub fn push(&mut self, batch: Batch<T>) {
        self.batches.push(if self.redrawn.is_some() { batch.without_tests() } else { batch });
    }

    /// From now on holds no test matrices. They must be those of this seed, for rows with the indices of `order`.
    pub fn forget_tests(&mut self, seed: u64, order: &Layout) {
        if self.redrawn.is_some() {
            return;
        }
        let panels = (0..order.comm().threads()).map(|_| Mutex::default()).collect();
        self.redrawn = Some(Redrawn { seed, order: order.clone(), panels });
        self.batches = std::mem::take(&mut self.batches).into_iter().map(Batch::without_tests).collect();
    }
}

impl<T: Scalar> Source<T> for Held<T> {
    fn columns(&self) -> usize {
        self.batches.last().map_or(0, |batch| batch.columns().end)
    }

    fn leaf(&self, side: usize, rows: Range<usize>, columns: Range<usize>) -> Result<Block<T>> {
        let mut block = Block::scratch(2 * rows.len(), columns.len());
        let mut to = block.view_mut();
        self.batches.iter().for_each(|batch| batch.fetch(side, rows.clone(), columns.clone(), to.rb_mut()));
        if let Some(redrawn) = &self.redrawn {
            redrawn.fill(side, rows.clone(), columns, to.subrows_mut(0, rows.len()));
        }
        Ok(block)
    }

    fn runs(&self) -> Vec<Range<usize>> {
        self.batches.iter().map(Batch::columns).collect()
    }

    fn release(&mut self, run: Range<usize>) {
        self.batches.retain(|batch| batch.columns() != run);
    }
}
