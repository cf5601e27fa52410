//! What a compression reads: its sketch, and the operator's entries if they are to be used.

use crate::dense::first_non_finite;
use crate::operator::Request;
use crate::report::Clock;
use crate::sketch::Source;
use crate::timing::Moment;
use crate::{Error, Number, Operator, Result};

pub(super) struct Input<'a, T: Number> {
    pub sketch: &'a mut dyn Source<T>,
    entries: Option<Entries<'a, T>>,
    /// On this process.
    pub entries_read: usize,
}

impl<'a, T: Number> Input<'a, T> {
    pub fn new(sketch: &'a mut dyn Source<T>, entries: Option<Entries<'a, T>>) -> Self {
        Self { sketch, entries, entries_read: 0 }
    }

    /// As [`Entries::read`]. Collective.
    pub fn read(&mut self, requests: &mut [Request<T>]) -> Result<()> {
        self.entries_read += self.entries.expect("a compression with entries is given them").read(requests)?;
        Ok(())
    }
}

/// An operator's entries, checked and timed.
#[derive(Clone, Copy)]
pub(crate) struct Entries<'a, T: Number> {
    pub operator: &'a dyn Operator<T>,
    pub clock: &'a Clock,
}

impl<T: Number> Entries<'_, T> {
    /// Fills this process's requests, and returns the number of their entries. Collective.
    pub fn read(&self, requests: &mut [Request<T>]) -> Result<usize> {
        let (comm, since) = (self.operator.layout().comm(), Moment::now());
        let outcome = comm.agree(self.operator.fill_entries(requests));
        self.clock.book_products("entries", since);
        outcome?;
        let fault = requests.iter().find_map(|Request { rows, cols, block }| {
            let (i, j) = first_non_finite(block.view())?;
            let hint = if rows[i] == cols[j] { " A singular kernel needs its own rule on the diagonal." } else { "" };
            Some(Error::Operator(format!(
                "the operator's entries have a NaN or Inf at ({}, {}).{hint}",
                rows[i], cols[j]
            )))
        });
        comm.agree(fault.map_or_else(|| comm.check_interrupt(), Err))?;
        Ok(requests.iter().map(|request| request.rows.len() * request.cols.len()).sum())
    }
}
