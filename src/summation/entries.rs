//! Where the blocks of a sum come from.

use std::ops::Range;

use super::Function;
use crate::geometry::{Cloud, Smoothness};
use crate::prelude::*;

/// `function(rows, cols, block)` overwrites the block. Only the calling thread calls it.
pub(crate) type Callback<'a, T> = &'a dyn Fn(&[usize], &[usize], MatMut<'_, T>) -> Result<()>;

/// Gives some columns of the block between the clouds.
pub(super) type Columns<'a, T> = &'a dyn Fn(&[Cloud; 2], Range<usize>) -> Block<T>;

/// What is done with a block, given its number.
type Work<'a, T, R> = &'a (dyn Fn(usize, [Cloud; 2], Columns<'_, T>) -> R + Sync);

/// The time of a callback's entry, where that of a simple built-in one is 1.
const CALLBACK_COST: f64 = 30.0;
/// The most entries of one call, since a callback may need many times their memory.
const CALL: usize = 1 << 18;
/// The blocks for each thread between two looks at the interrupt. Those of a callback are held together.
const BATCH: [usize; 2] = [128, 8];

#[derive(Clone, Copy)]
pub(crate) enum Entries<'a, T> {
    Radial(&'a Function),
    Callback(Callback<'a, T>),
}

impl<T: Scalar> Entries<'_, T> {
    pub(super) fn cost(self) -> f64 {
        if let Self::Radial(function) = self { function.cost() } else { CALLBACK_COST }
    }

    pub(super) fn smoothness(self) -> Smoothness {
        if let Self::Radial(function) = self { function.smoothness() } else { Smoothness::EVERYWHERE }
    }

    /// The most samples of a box, for each that it hands down. Thinning them takes longer than a built-in entry.
    pub(super) fn oversampling(self) -> usize {
        if let Self::Radial(_) = self { usize::MAX } else { 2 }
    }

    /// Works on so many blocks, each with its number and the clouds of its rows and columns. The rows are targets, or sources
    /// if it is transposed. It may fail on this process alone.
    pub(super) fn read<R: Send>(
        self,
        (comm, count, is_transposed): (&Comm, usize, bool),
        wanted: &(dyn Fn(usize) -> [Cloud; 2] + Sync),
        work: Work<'_, T, R>,
    ) -> Result<Vec<R>> {
        let (mut results, size) = (Vec::new(), comm.threads() * BATCH[usize::from(matches!(self, Self::Callback(_)))]);
        let outcome = (0..count).step_by(size).try_for_each(|start| {
            let numbers: Vec<usize> = (start..count.min(start + size)).collect();
            results.extend(match self {
                Self::Radial(function) => comm.map(numbers, |number| {
                    work(number, wanted(number), &|[rows, cols], range| {
                        let (mut block, cols) = (Block::scratch(rows.len(), range.len()), cols.points().get(range, ..));
                        function.fill([rows.points(), cols], (&|_| T::ONE, false), block.view_mut(), None);
                        block
                    })
                }),
                Self::Callback(function) => {
                    let read = |(number, clouds)| Ok((number, call(function, &clouds, is_transposed)?, clouds));
                    let blocks = (start..).zip(comm.map(numbers, wanted)).map(read).collect::<Result<_>>()?;
                    comm.map(blocks, |(number, block, clouds)| {
                        work(number, clouds, &|_, range| Block::kept(block.view().get(.., range)))
                    })
                }
            });
            comm.check_interrupt()
        });
        outcome.map(|()| results)
    }
}

fn call<T: Scalar>(function: Callback<'_, T>, [a, b]: &[Cloud; 2], is_transposed: bool) -> Result<Block<T>> {
    let [rows, cols] = if is_transposed { [b, a] } else { [a, b] }.map(Cloud::labels);
    let mut block = Block::zeros(rows.len(), cols.len());
    let width = CALL.div_ceil(rows.len().max(1));
    for (cols, start) in cols.chunks(width).zip((0..).step_by(width)).filter(|_| !rows.is_empty()) {
        function(&rows, cols, block.view_mut().subcols_mut(start, cols.len()))?;
    }
    match first_non_finite(block.view()) {
        Some((i, j)) => Err(Error::Operator(format!("the entries have a NaN or Inf at ({}, {}).", rows[i], cols[j]))),
        None => Ok(if is_transposed { Block::kept(block.view().transpose()) } else { block }),
    }
}

pub(crate) fn not_finite() -> Error {
    bad_input!("the kernel is NaN or infinite at the distance of two of the points, or its sums overflow.")
}
