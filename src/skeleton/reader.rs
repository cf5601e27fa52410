//! The entries of a skeletonization, as it asks for them.

use std::cell::Cell;

use crate::compress::Entries;
use crate::dense::{Block, Factor, copy};
use crate::matrix::Frame;
use crate::operator::Request;
use crate::{Mode, Number, Result};

pub(crate) struct Reader<'a, T: Number> {
    pub(super) frame: &'a Frame,
    pub(super) entries: Entries<'a, T>,
    /// Whether the entries take positions in the tree, and not the user's indices.
    by_position: bool,
    /// Those that this process has read.
    pub(super) count: Cell<usize>,
}

impl<'a, T: Number> Reader<'a, T> {
    pub fn new(frame: &'a Frame, entries: Entries<'a, T>, by_position: bool) -> Self {
        Self { frame, entries, by_position, count: Cell::new(0) }
    }

    /// That of one of this process's rows of the tree.
    pub(super) fn index(&self, row: usize) -> usize {
        if self.by_position { self.frame.partition.rows.start + row } else { self.frame.order.index(row) }
    }

    /// Collective.
    pub(super) fn read(&self, requests: &mut [Request<T>]) -> Result<()> {
        self.entries.read(requests).map(|count| self.count.set(self.count.get() + count))
    }

    /// This process's rows of the columns of A, or of A*, at these positions. Collective.
    pub(super) fn columns(&self, mode: Mode, positions: &[usize]) -> Result<Block<T>> {
        /// The rows of one request. Whoever holds a row of A may have to answer those of all processes at once.
        const PIECE: usize = 4096;
        let (partition, wanted) = (&self.frame.partition, self.frame.order.look_up(positions, &|row| self.index(row)));
        let (rows, mut all) = (partition.rows.len(), Block::tall(partition.rows.len(), positions.len()));
        for start in (0..partition.comm.reduce(rows, usize::max)).step_by(PIECE) {
            let piece = rows.min(start)..rows.min(start + PIECE);
            let (own, wanted) = (piece.clone().map(|row| self.index(row)).collect(), wanted.clone());
            let mut read = [if mode == Mode::Forward { Request::new(own, wanted) } else { Request::new(wanted, own) }];
            self.read(&mut read)?;
            let block = &read[0].block;
            copy(
                all.view_mut().get_mut(piece, ..),
                if mode == Mode::Forward { block.into() } else { Factor::adjoint(block) },
            );
        }
        Ok(all)
    }
}
