//! Some columns of a sketch, and where a compression gets its leaves' rows from.

use std::ops::Range;

use crate::Operator;
use crate::operator::{BATCH, MODES};
use crate::prelude::*;

/// The test matrix and the sample of each side, as files and messages name them.
pub(crate) const NAMES: [[&str; 2]; 2] = [["omega", "y"], ["psi", "z"]];

/// The bytes of a column that are fetched from memory at a time.
const RUN_BYTES: usize = 512;

/// Some consecutive columns of a sketch, on this process's rows.
pub struct Batch<T> {
    /// For each side, the test matrix and the sample.
    pub(crate) sides: Vec<[Block<T>; 2]>,
    pub(crate) first_column: usize,
    /// Whether it is part of the sketch. Other vectors, which depend on earlier products, are numbered apart.
    pub(crate) random: bool,
}

impl<T: Scalar> Batch<T> {
    /// The number of vectors.
    pub fn width(&self) -> usize {
        self.sides[0][1].cols()
    }

    /// Ω and the place for A Ω, or Ψ and the place for A* Ψ. A Hermitian or symmetric sketch has no adjoint side.
    pub fn side(&mut self, mode: Mode) -> Option<(MatRef<'_, T>, MatMut<'_, T>)> {
        let [test, sample] = self.sides.get_mut(usize::from(mode == Mode::Adjoint))?;
        Some((test.view(), sample.view_mut()))
    }

    /// Computes the samples. Collective.
    pub fn multiply(&mut self, operator: &dyn Operator<T>) -> Result<()> {
        let mut sides = self.sides.iter_mut().zip(MODES);
        sides.try_for_each(|([test, sample], mode)| operator.multiply(mode, test.view(), sample.view_mut()))
    }

    pub(crate) fn columns(&self) -> Range<usize> {
        self.first_column..self.first_column + self.width()
    }

    /// Fails if a sample has a NaN or Inf. Collective.
    pub(crate) fn check(&self, layout: &Layout) -> Result<()> {
        let fault = self.sides.iter().zip(["A", "the adjoint of A"]).find_map(|([_, sample], name)| {
            let (row, column) = first_non_finite(sample.view())?;
            let (row, column) = (layout.index(row), self.first_column + column);
            Some(Error::Operator(format!(
                "the operator returned NaN or Inf, in row {row} of {name} times test vector {column}."
            )))
        });
        layout.comm().agree(fault.map_or(Ok(()), Err))
    }

    /// Only the samples.
    pub(super) fn without_tests(mut self) -> Self {
        self.sides.iter_mut().for_each(|[test, _]| *test = Block::default());
        self
    }

    /// The same columns at the far end of the route. Collective.
    pub(crate) fn routed(&self, route: &Route) -> Self {
        let sides = self.sides.iter().map(|side| side.each_ref().map(|block| route.forward(block.view())));
        Self { sides: sides.collect(), ..*self }
    }

    /// Its first `width` columns at the far end of the route, in runs of the usual batch. Each block is freed once it
    /// has moved. Collective.
    pub(crate) fn carried_in_runs(self, width: usize, route: &Route) -> Vec<Self> {
        let empty = |first_column| Self { sides: Vec::new(), first_column, random: true };
        let mut runs: Vec<Self> = (0..width).step_by(BATCH).map(empty).collect();
        for side in self.sides {
            let [tests, samples] = side.map(|block| {
                let moved = |run: &Self| block.view().subcols(run.first_column, BATCH.min(width - run.first_column));
                runs.iter().map(|run| route.forward(moved(run))).collect::<Vec<_>>()
            });
            runs.iter_mut().zip(tests.into_iter().zip(samples)).for_each(|(run, side)| run.sides.push(side.into()));
        }
        runs
    }

    /// Like [`Batch::routed`], without a copy if nothing moves. Collective.
    pub(crate) fn carried(self, route: &Route) -> Self {
        Self { sides: self.sides.into_iter().map(|side| side.map(|block| route.carry(block))).collect(), ..self }
    }

    /// Whether the test vectors of the sides that both have are the same. Random ones may differ by a rounding.
    pub(crate) fn has_tests_of(&self, other: &Self) -> bool {
        /// A Gaussian number far from 0 comes from a logarithm, whose last bits depend on the C library and the processor. So
        /// small a difference does not matter to any sample, either, where the vectors are drawn again.
        const ROUNDING: f64 = 16.0 * f64::EPSILON;
        let share = if self.random { ROUNDING } else { 0.0 };
        let is_near = |(&a, &b): (&T, &T)| a == b || (a - b).modulus() <= share * a.modulus();
        let are_near = |own: &Block<T>, other: &Block<T>| {
            (0..own.cols()).all(|j| own.col(j).iter().zip(other.col(j)).all(is_near))
        };
        let mut sides = self.sides.iter().zip(&other.sides);
        sides.all(|([own, _], [other, _])| own.view().shape() == other.view().shape() && are_near(own, other))
    }

    /// Copies what it has of `columns`, on `rows`, to the matching columns of `to`.
    pub(crate) fn fetch(&self, side: usize, rows: Range<usize>, columns: Range<usize>, to: MatMut<'_, T>) {
        let (start, end) = (columns.start.max(self.first_column), columns.end.min(self.columns().end));
        if start < end {
            let (test, sample) = to.subcols_mut(start - columns.start, end - start).split_at_row_mut(rows.len());
            for (to, from) in [test, sample].into_iter().zip(&self.sides[side]).filter(|(_, from)| from.cols() > 0) {
                // A leaf reads a few lines from each of hundreds of columns, more streams than the hardware
                // follows. Memory serves longer runs faster, so they are fetched for several leaves at once.
                let run = RUN_BYTES / size_of::<T>();
                // Each leaf takes its share of the columns, since too many requests at once are dropped.
                for first in (rows.start / run * run..rows.end).step_by(run) {
                    let column = |row: usize| start + (end - start) * (row.clamp(first, first + run) - first) / run;
                    let next = (first + run).min(from.rows())..(first + 2 * run).min(from.rows());
                    (column(rows.start)..column(rows.end))
                        .for_each(|j| fetch_early(&from.col(j - self.first_column)[next.clone()]));
                }
                let from = from.view().submatrix(rows.start, start - self.first_column, rows.len(), end - start);
                copy(to, from);
            }
        }
    }
}

/// The rows of a sketch that belong to this process's leaves, in memory or in a file.
pub(crate) trait Source<T>: Sync {
    fn columns(&self) -> usize;

    /// The test matrix above the sample, for a leaf's local rows.
    fn leaf(&self, side: usize, rows: Range<usize>, columns: Range<usize>) -> Result<Block<T>>;

    /// The columns, in the runs that it can free one by one.
    fn runs(&self) -> Vec<Range<usize>> {
        std::iter::once(0..self.columns()).collect()
    }

    /// Frees a run, which is not read again.
    fn release(&mut self, _run: Range<usize>) {}
}
