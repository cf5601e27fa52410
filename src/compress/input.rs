//! What a compression reads: its sketch, and the operator's entries if they are to be used.

use crate::operator::Request;
use crate::prelude::*;
use crate::sketch::Source;
use crate::verify::Entries;

pub(super) struct Input<'a, T: Scalar> {
    pub sketch: &'a mut dyn Source<T>,
    entries: Option<Entries<'a, T>>,
    /// On this process.
    pub entries_read: usize,
}

impl<'a, T: Scalar> Input<'a, T> {
    pub fn new(sketch: &'a mut dyn Source<T>, entries: Option<Entries<'a, T>>) -> Self {
        Self { sketch, entries, entries_read: 0 }
    }

    /// As [`Entries::read`]. Collective.
    pub fn read(&mut self, requests: &mut [Request<T>]) -> Result<()> {
        self.entries_read += self.entries.expect("a compression with entries is given them").read(requests)?;
        Ok(())
    }
}
