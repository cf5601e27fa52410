//! An operator's entries: in blocks, in columns, and as products.

use std::cell::Cell;

use crate::Operator;
use crate::geometry::Frame;
use crate::operator::{LocalEntries, Request};
use crate::prelude::*;
use crate::report::Clock;

/// The columns that a product reads at a time, the entries of one request, and the requests that are made together. Whoever
/// holds a row of A may have to answer those of all processes at once.
const SOURCES: usize = 512;
const STRIP: usize = 1 << 16;
const STRIPS: usize = 2;

/// Each strip with its rows of a block.
fn beside<'a, 'b, T>(mut rest: MatMut<'a, T>, strips: Vec<Factor<'b, T>>) -> Vec<(MatMut<'a, T>, Factor<'b, T>)> {
    let mut pairs = Vec::new();
    for strip in strips {
        let own;
        (own, rest) = rest.split_at_row_mut(strip.view.nrows());
        pairs.push((own, strip));
    }
    pairs
}

/// An operator's entries, checked and timed.
#[derive(Clone, Copy)]
pub(crate) struct Entries<'a, T: Scalar> {
    pub operator: &'a dyn Operator<T>,
    pub clock: &'a Clock,
}

impl<T: Scalar> Entries<'_, T> {
    /// Fills this process's requests, and returns the number of their entries. Collective.
    pub fn read(&self, requests: &mut [Request<T>]) -> Result<usize> {
        self.read_by(None, requests)
    }

    /// The same; but with a function of [`Operator::local_entries`], on this process alone.
    fn read_by(&self, local: Option<&LocalEntries<'_, T>>, requests: &mut [Request<T>]) -> Result<usize> {
        let (comm, since) = (self.operator.layout().comm(), Moment::now());
        let outcome = match local {
            Some(fill) => fill(requests),
            None => self.operator.fill_entries(requests),
        };
        self.clock.book_products("entries", since);
        let fault = |Request { rows, cols, block }: &Request<T>| {
            let (i, j) = first_non_finite(block.view())?;
            let hint = if rows[i] == cols[j] { " A singular kernel needs its own rule on the diagonal." } else { "" };
            let (row, col) = (rows[i], cols[j]);
            Some(Error::Operator(format!("the operator's entries have a NaN or Inf at ({row}, {col}).{hint}")))
        };
        let outcome =
            outcome.and_then(|()| requests.iter().find_map(fault).map_or_else(|| comm.check_interrupt(), Err));
        if local.is_some() { outcome } else { comm.agree(outcome) }?;
        let count = requests.iter().map(|request| request.rows.len() * request.cols.len()).sum();
        self.clock.count_entries(count);
        Ok(count)
    }
}

/// The entries by rows of the tree, with their count.
pub(crate) struct Reader<'a, T: Scalar> {
    pub frame: &'a Frame,
    pub entries: Entries<'a, T>,
    /// Whether the entries take positions in the tree, and not the user's indices.
    by_position: bool,
    /// Those that this process has read.
    count: Cell<usize>,
}

impl<'a, T: Scalar> Reader<'a, T> {
    pub fn new(frame: &'a Frame, entries: Entries<'a, T>, by_position: bool) -> Self {
        Self { frame, entries, by_position, count: Cell::new(0) }
    }

    /// Another, which has read nothing yet.
    pub fn with_clock(&self, clock: &'a Clock) -> Self {
        Self::new(self.frame, Entries { clock, ..self.entries }, self.by_position)
    }

    /// The entries that all processes have read. Collective.
    pub fn total(&self) -> usize {
        self.frame.partition.comm.reduce(self.count.get(), |a, b| a + b)
    }

    /// That of one of this process's rows of the tree.
    pub fn index(&self, row: usize) -> usize {
        if self.by_position { self.frame.partition.rows.start + row } else { self.frame.order.index(row) }
    }

    /// Collective.
    pub fn read(&self, requests: &mut [Request<T>]) -> Result<()> {
        self.read_by(None, requests)
    }

    /// Collective only without such a function.
    pub fn read_by(&self, local: Option<&LocalEntries<'_, T>>, requests: &mut [Request<T>]) -> Result<()> {
        self.entries.read_by(local, requests).map(|count| self.count.set(self.count.get() + count))
    }

    /// Reads some of this process's rows of A, or of A*, in the columns with these indices. `take` gets a few strips at a
    /// time, after the place of their first row among those. Collective.
    fn strips(
        &self,
        mode: Mode,
        (rows, columns): (&[usize], &[usize]),
        take: &mut dyn FnMut(usize, Vec<Factor<'_, T>>),
    ) -> Result<()> {
        let (comm, height) = (&self.frame.partition.comm, (STRIP / columns.len().max(1)).max(1));
        let at_once = height * STRIPS.max(comm.threads());
        let turns = comm.reduce(rows.len().div_ceil(at_once), usize::max);
        for start in (0..turns).map(|turn| rows.len().min(turn * at_once)) {
            let request = |rows: &[usize]| {
                let (own, wanted) = (rows.iter().map(|&row| self.index(row)).collect(), columns.to_vec());
                if mode == Mode::Forward { Request::new(own, wanted) } else { Request::new(wanted, own) }
            };
            let mut read: Vec<_> = rows[start..rows.len().min(start + at_once)].chunks(height).map(request).collect();
            self.read(&mut read)?;
            let blocks = read.iter().map(|Request { block, .. }| match mode {
                Mode::Forward => block.into(),
                Mode::Adjoint => Factor::adjoint(block),
            });
            take(start, blocks.collect());
        }
        Ok(())
    }

    /// This process's rows of the columns of A, or of A*, at these positions. Collective.
    pub fn columns(&self, mode: Mode, positions: &[usize]) -> Result<Block<T>> {
        let rows: Vec<usize> = (0..self.frame.partition.rows.len()).collect();
        let (wanted, mut all) =
            (self.frame.order.look_up(positions, &|row| self.index(row)), Block::tall(rows.len(), positions.len()));
        self.strips(mode, (&rows, &wanted), &mut |start, strips| {
            beside(all.view_mut().get_mut(start.., ..), strips).into_iter().for_each(|(to, strip)| copy(to, strip));
        })?;
        Ok(all)
    }

    /// Some of this process's rows of A x or A* x, for an x that is 0 but at these positions. Collective.
    pub fn multiply(
        &self,
        mode: Mode,
        rows: &[usize],
        mut positions: impl Iterator<Item = usize>,
        x: MatRef<'_, T>,
    ) -> Result<Block<T>> {
        let (comm, mut y) = (&self.frame.partition.comm, Block::tall(rows.len(), x.ncols()));
        loop {
            let some: Vec<usize> = positions.by_ref().take(SOURCES).collect();
            if some.is_empty() {
                return Ok(y);
            }
            let source = |row: usize| (self.index(row), x.row(row).iter().copied().collect());
            let (indices, values): (Vec<usize>, Vec<Vec<T>>) =
                self.frame.order.look_up(&some, &source).into_iter().unzip();
            let values = Block::from_fn(some.len(), x.ncols(), |i, j| values[i][j]);
            self.strips(mode, (rows, &indices), &mut |start, strips| {
                let jobs = beside(y.view_mut().get_mut(start.., ..), strips);
                comm.for_each(jobs, |(to, strip)| add_chained_product(to, strip, &values));
            })?;
            comm.advance(some.len());
        }
    }
}
