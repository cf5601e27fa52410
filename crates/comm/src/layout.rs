//! Which process holds which rows of a vector.

use std::ops::Range;
use std::sync::Arc;

use crate::prelude::*;
use crate::{Comm, Copies, Message};

/// The largest N. Node numbers and byte offsets then stay far below 2⁶³.
pub const MAX_SIZE: usize = 1 << 44;

/// A distribution of the N rows of a vector over the processes. A process may have none.
#[derive(Clone)]
pub struct Layout {
    comm: Comm,
    /// Where each process's rows begin when all are laid end to end, and then N.
    offsets: Arc<[usize]>,
    /// The index of each local row, if that is not its position.
    indices: Option<Arc<[usize]>>,
}

/// The values at some positions that other processes hold.
pub struct Fetched<M> {
    positions: Vec<usize>,
    values: Vec<M>,
}

impl<M> std::ops::Index<usize> for Fetched<M> {
    type Output = M;

    #[inline]
    fn index(&self, position: usize) -> &M {
        &self.values[self.positions.binary_search(&position).expect("it was wanted")]
    }
}

impl Layout {
    /// Consecutive ranges of nearly equal length.
    pub fn even(comm: &Comm, size: usize) -> Self {
        let processes = comm.processes() as u128;
        Self::from_offsets(comm, (0..=processes).map(|p| (p * size as u128).div_ceil(processes) as usize).collect())
    }

    /// Consecutive ranges, of `rows` rows on this process. Collective.
    pub fn contiguous(comm: &Comm, rows: usize) -> Self {
        let ends = comm.gather(rows).into_iter().scan(0, |end: &mut usize, rows| {
            *end = end.saturating_add(rows);
            Some(*end)
        });
        Self::from_offsets(comm, std::iter::once(0).chain(ends).collect())
    }

    /// All rows on one process.
    pub fn on_one(comm: &Comm, process: usize, size: usize) -> Self {
        Self::from_offsets(comm, (0..=comm.processes()).map(|other| if other > process { size } else { 0 }).collect())
    }

    pub fn from_offsets(comm: &Comm, offsets: Arc<[usize]>) -> Self {
        Self { comm: comm.clone(), offsets, indices: None }
    }

    /// The same rows, for another handle on the same processes.
    pub fn on(&self, comm: Comm) -> Self {
        Self { comm, ..self.clone() }
    }

    /// The same counts, with these indices. All processes must relabel alike.
    pub fn relabelled(&self, indices: Arc<[usize]>) -> Self {
        Self { indices: Some(indices), ..self.clone() }
    }

    /// The same counts, with each row's position for its index.
    pub fn unlabelled(&self) -> Self {
        Self { indices: None, ..self.clone() }
    }

    /// The processes.
    pub fn comm(&self) -> &Comm {
        &self.comm
    }

    /// N.
    pub fn size(&self) -> usize {
        self.offsets[self.offsets.len() - 1]
    }

    /// The number of rows on this process.
    pub fn rows(&self) -> usize {
        self.range().len()
    }

    /// The positions of this process's rows. Unless the layout is indexed, they are the indices too.
    pub fn range(&self) -> Range<usize> {
        self.range_of(self.comm.process())
    }

    /// The index of a local row.
    pub fn index(&self, row: usize) -> usize {
        self.indices.as_ref().map_or_else(|| self.range().start + row, |indices| indices[row])
    }

    pub fn indices(&self) -> Option<&[usize]> {
        self.indices.as_deref()
    }

    pub fn range_of(&self, process: usize) -> Range<usize> {
        self.offsets[process]..self.offsets[process + 1]
    }

    /// The process that holds this position.
    pub fn holder(&self, position: usize) -> usize {
        self.offsets.partition_point(|&offset| offset <= position) - 1
    }

    /// The values at those of the wanted positions that other processes hold. `value` gets a local row. Collective.
    pub fn fetch<M: Message>(&self, wanted: &dyn Fn() -> Vec<usize>, value: &dyn Fn(usize) -> M) -> Fetched<M> {
        let (own, mut positions) = (self.range(), if self.comm.processes() > 1 { wanted() } else { Vec::new() });
        positions.retain(|position| !own.contains(position) && *position < self.size());
        positions.sort_unstable();
        positions.dedup();
        let copies = Copies::new(&self.comm, positions.iter().copied(), |position| self.holder(position));
        Fetched { values: copies.fetch(&|position| value(position - own.start)), positions }
    }

    /// A function for the values at the wanted positions, wherever they are. Collective.
    pub fn table<'a, M: Message + Clone + 'a>(
        &self,
        wanted: &dyn Fn() -> Vec<usize>,
        value: impl Fn(usize) -> M + 'a,
    ) -> Box<dyn Fn(usize) -> M + 'a> {
        let (own, fetched) = (self.range(), self.fetch(wanted, &value));
        Box::new(move |at| if own.contains(&at) { value(at - own.start) } else { fetched[at].clone() })
    }

    /// The values at these positions. Collective.
    pub fn look_up<M: Message + Clone>(&self, positions: &[usize], value: &dyn Fn(usize) -> M) -> Vec<M> {
        positions.iter().copied().map(self.table(&|| positions.into(), value)).collect()
    }

    /// Whether no row has to move between the two. All processes get the same answer.
    pub fn same_as(&self, other: &Self) -> bool {
        self.offsets == other.offsets
            && match (&self.indices, &other.indices) {
                (Some(a), Some(b)) => Arc::ptr_eq(a, b),
                (a, b) => a.is_none() && b.is_none(),
            }
    }

    /// Checks that the operator has a size that we can work with.
    pub fn check_size(size: usize) -> Result<()> {
        ensure!((1..=MAX_SIZE).contains(&size), "the size is {size}; it must be from 1 to {MAX_SIZE}.")
    }

    /// Checks that `x` and a result of shape `y` are blocks of vectors in this layout. Collective.
    pub fn check_blocks<T>(&self, x: MatRef<'_, T>, y: (usize, usize)) -> Result<()> {
        let (rows, cols, me) = (self.rows(), x.ncols(), self.comm.process());
        let check = || {
            let given = x.nrows();
            require!(given == rows, "the vectors have {given} rows on process {me}; the matrix has {rows} there.");
            require!(y == (rows, cols), "the result is {} x {} on process {me}; it must be {rows} x {cols}.", y.0, y.1);
            Ok(cols)
        };
        let same = |a: usize, b: usize| {
            require!(a == b, "one process passed {a} vectors and another {b}; all must pass the same number.");
            Ok(a)
        };
        self.comm.try_reduce(check(), same).map(drop)
    }
}
