//! An operator's entries: in blocks, in columns, and as products.

use std::cell::Cell;
use std::ops::Range;

use crate::Operator;
use crate::geometry::Frame;
use crate::operator::{LocalEntries, Request, Wanted};
use crate::prelude::*;
use crate::report::Clock;

/// The scalars of its vectors that a product fetches at a time, the columns that it reads at a time, the entries of one request, and the
/// requests that are made together. Whoever holds a row of A may have to answer those of all processes at once.
const FETCHED: usize = 1 << 19;
const SOURCES: usize = 512;
const STRIP: usize = 1 << 16;
const STRIPS: usize = 2;

type Take<'a, T> = &'a mut dyn FnMut(usize, Range<usize>, Vec<Factor<'_, T>>);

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

/// The function of [`Operator::local_entries`], with the desk at which this process answers the others meanwhile.
pub(crate) struct Local<'a, T> {
    pub desk: Desk<'a>,
    fill: LocalEntries<'a, T>,
    clock: &'a Clock,
}

impl<T> Local<'_, T> {
    /// Answers the questions that have come.
    pub fn serve(&self) {
        let since = self.desk.is_open().then(Moment::now);
        since.filter(|_| self.desk.serve()).inspect(|&since| self.clock.book_products("entries", since));
    }
}

/// An operator's entries, checked and timed.
#[derive(Clone, Copy)]
pub(crate) struct Entries<'a, T: Scalar> {
    pub operator: &'a dyn Operator<T>,
    pub clock: &'a Clock,
}

impl<'a, T: Scalar> Entries<'a, T> {
    /// For requests with only the wanted indices, unless the processes must read together. Collective.
    pub fn local(&self, wanted: Wanted<'_>) -> Option<Local<'a, T>> {
        let mut desk = Desk::new(self.operator.layout().comm());
        Some(Local { fill: self.operator.local_entries(&mut desk, wanted)?, desk, clock: self.clock })
    }

    /// Fills this process's requests, and returns the number of their entries. Collective.
    pub fn read(&self, requests: &mut [Request<T>]) -> Result<usize> {
        self.read_by(None, requests)
    }

    /// The same; but if they are `local`, with no collective call.
    fn read_by(&self, local: Option<&Local<'_, T>>, requests: &mut [Request<T>]) -> Result<usize> {
        let (comm, since) = (self.operator.layout().comm(), Moment::now());
        let outcome = match local {
            Some(Local { desk, fill, .. }) => fill(desk, requests),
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

    /// Collective unless they are `local`.
    pub fn read_by(&self, local: Option<&Local<'_, T>>, requests: &mut [Request<T>]) -> Result<()> {
        self.entries.read_by(local, requests).map(|count| self.count.set(self.count.get() + count))
    }

    /// Reads some of this process's rows of A, or of A*, in the columns with these indices. `take` gets a few strips at a
    /// time, after the place of their first row among those, and the places of their columns. Collective.
    fn strips(&self, mode: Mode, (rows, columns): (&[usize], &[usize]), take: Take<'_, T>) -> Result<()> {
        let comm = &self.frame.partition.comm;
        let local =
            self.entries.local(&|| rows.iter().map(|&row| self.index(row)).chain(columns.iter().copied()).collect());
        // Of strips with one row each.
        let (at_once, turns) = (STRIPS.max(comm.threads()), rows.len().div_ceil(STRIPS.max(comm.threads())));
        let turns = if local.is_some() { turns } else { comm.reduce(turns, usize::max) };
        let outcome = (0..).step_by(SOURCES).zip(columns.chunks(SOURCES)).try_for_each(|(first, columns)| {
            let height = STRIP / columns.len();
            for start in (0..turns.div_ceil(height)).map(|turn| rows.len().min(turn * height * at_once)) {
                let request = |rows: &[usize]| {
                    let (own, wanted) = (rows.iter().map(|&row| self.index(row)).collect(), columns.to_vec());
                    if mode == Mode::Forward { Request::new(own, wanted) } else { Request::new(wanted, own) }
                };
                let mut read: Vec<_> =
                    rows[start..rows.len().min(start + height * at_once)].chunks(height).map(request).collect();
                self.read_by(local.as_ref(), &mut read)?;
                let blocks = read.iter().map(|Request { block, .. }| match mode {
                    Mode::Forward => block.into(),
                    Mode::Adjoint => Factor::adjoint(block),
                });
                take(start, first..first + columns.len(), blocks.collect());
            }
            Ok(())
        });
        if let Some(local) = local { local.desk.close(outcome) } else { outcome }
    }

    /// This process's rows of the columns of A, or of A*, at these positions. Collective.
    pub fn columns(&self, mode: Mode, positions: &[usize]) -> Result<Block<T>> {
        let rows: Vec<usize> = (0..self.frame.partition.rows.len()).collect();
        let (wanted, mut all) =
            (self.frame.order.look_up(positions, &|row| self.index(row)), Block::tall(rows.len(), positions.len()));
        self.strips(mode, (&rows, &wanted), &mut |start, columns, strips| {
            beside(all.view_mut().get_mut(start.., columns), strips)
                .into_iter()
                .for_each(|(to, strip)| copy(to, strip));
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
            let some: Vec<usize> =
                positions.by_ref().take((FETCHED / x.ncols().max(1)).max(1).next_multiple_of(SOURCES)).collect();
            if some.is_empty() {
                return Ok(y);
            }
            let source = |row: usize| (self.index(row), x.row(row).iter().copied().collect());
            let (indices, values): (Vec<usize>, Vec<Vec<T>>) =
                self.frame.order.look_up(&some, &source).into_iter().unzip();
            let values = Block::from_fn(some.len(), x.ncols(), |i, j| values[i][j]);
            self.strips(mode, (rows, &indices), &mut |start, columns, strips| {
                (start == 0).then(|| comm.advance(columns.len()));
                let values = values.view().get(columns, ..);
                let jobs = beside(y.view_mut().get_mut(start.., ..), strips);
                comm.for_each(jobs, |(to, strip)| add_chained_product(to, strip, values));
            })?;
        }
    }
}
