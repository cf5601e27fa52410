//! Sparse matrices and their Schur complements, whole on each process.

use std::sync::OnceLock;

use hbs_sparse::{Solver, Triplet};

use super::{ByColumns, LocalEntries, Operator, Request, Triplets, Wanted, fill_each};
use crate::options::ENTRIES;
use crate::prelude::*;

/// Columns in one sparse solve. Wider solves are hardly faster, and each column has the length of the interior.
const GROUP: usize = 4;

/// C₃₃ − C₃₁ C₁₁⁻¹ C₁₃ for a sparse C, where 3 stands for the kept indices and 1 for the others.
pub struct Schur<T> {
    layout: Layout,
    /// Lends its threads.
    comm: Comm,
    kept: Triplets<T>,
    /// The places in `kept` by columns and then rows, once entries are asked for.
    sorted: OnceLock<Vec<usize>>,
    /// C₁₃ and C₃₁.
    inward: Triplets<T>,
    outward: Triplets<T>,
    interior: Option<Solver<T>>,
    interior_size: usize,
}

impl<T: Scalar> Schur<T> {
    /// The Schur complement of a matrix of order `size` onto `indices`, in that order. With all
    /// indices it is the matrix itself. Every process passes the same. Collective.
    pub fn new(comm: &Comm, size: usize, entries: Triplets<T>, indices: &[usize]) -> Result<ByColumns<Self>> {
        let whole = comm.agree(Self::whole(comm, size, entries, indices))?;
        ByColumns::new(whole, &Layout::even(comm, indices.len()))
    }

    fn whole(comm: &Comm, size: usize, entries: Triplets<T>, indices: &[usize]) -> Result<Self> {
        require!(!indices.is_empty(), "a Schur complement needs at least one index.");
        let mut kept_at = vec![None; size];
        for (place, &index) in indices.iter().enumerate() {
            require!(index < size, "index {index} is out of range: the matrix has {size} rows, counted from 0.");
            let is_new = kept_at[index].replace(place).is_none();
            require!(is_new, "index {index} is listed twice for the Schur complement.");
        }
        let mut interior_size = 0;
        let mut place = |kept: Option<usize>| {
            interior_size += usize::from(kept.is_none());
            kept.map_or_else(|| (false, interior_size - 1), |place| (true, place))
        };
        let places: Vec<(bool, usize)> = kept_at.into_iter().map(&mut place).collect();
        let (mut kept, mut inward, mut outward, mut inner) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (row, col, value) in entries {
            require!(row < size && col < size, "entry ({row}, {col}) lies outside a matrix of size {size}.");
            match (places[row], places[col]) {
                ((true, i), (true, j)) => kept.push((i, j, value)),
                ((false, i), (true, j)) => inward.push((i, j, value)),
                ((true, i), (false, j)) => outward.push((i, j, value)),
                ((false, i), (false, j)) => inner.push(Triplet::new(i, j, value)),
            }
        }
        drop(places);
        let interior = (interior_size > 0).then(|| hbs_sparse::factor(interior_size, inner)).transpose()?;
        let layout = Layout::even(&Comm::serial(), indices.len());
        Ok(Self { layout, comm: comm.clone(), kept, sorted: OnceLock::new(), inward, outward, interior, interior_size })
    }

    fn fill(&self, requests: &mut [Request<T>]) -> Result<()> {
        require!(self.interior.is_none(), "a Schur complement gives only products; leave out {ENTRIES}.");
        let sorted = self.sorted.get_or_init(|| {
            let mut places: Vec<usize> = (0..self.kept.len()).collect();
            places.sort_by_key(|&at| (self.kept[at].1, self.kept[at].0));
            places
        });
        fill_each(self.layout.size(), requests, |rows, cols, block| {
            for (column, &col) in block.col_iter_mut().zip(cols) {
                let [start, end] = [col, col + 1].map(|col| sorted.partition_point(|&at| self.kept[at].1 < col));
                let own = &sorted[start..end];
                for (to, &row) in column.iter_mut().zip(rows) {
                    let from = own[own.partition_point(|&at| self.kept[at].0 < row)..].iter().map(|&at| self.kept[at]);
                    *to = from.take_while(|entry| entry.0 == row).fold(T::ZERO, |sum, entry| sum + entry.2);
                }
            }
            Ok(())
        })
    }

    fn multiply_group(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) {
        let (x, mut result) = (Block::kept(x), Block::zeros(x.nrows(), x.ncols()));
        add_sparse_product(&mut result, 1.0, &self.kept, mode, &x);
        if let Some(interior) = &self.interior {
            let (first, second) =
                if mode == Mode::Forward { (&self.inward, &self.outward) } else { (&self.outward, &self.inward) };
            let mut inner = Block::zeros(self.interior_size, x.cols());
            add_sparse_product(&mut inner, 1.0, first, mode, &x);
            interior(mode, &mut inner);
            add_sparse_product(&mut result, -1.0, second, mode, &inner);
        }
        copy(y, &result);
    }
}

fn add_sparse_product<T: Scalar>(y: &mut Block<T>, sign: f64, entries: &Triplets<T>, mode: Mode, x: &Block<T>) {
    for column in 0..x.cols() {
        let (x, y) = (x.col(column), y.col_mut(column));
        for &(row, col, value) in entries {
            let (to, from) = if mode == Mode::Forward { (row, col) } else { (col, row) };
            y[to] += mode.scalar(value) * x[from] * sign;
        }
    }
}

impl<T: Scalar> Operator<T> for Schur<T> {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, mut y: MatMut<'_, T>) -> Result<()> {
        self.layout.check_blocks(x, y.shape())?;
        let mut jobs = Vec::new();
        for start in (0..x.ncols()).step_by(GROUP) {
            let count = GROUP.min(x.ncols() - start);
            let (own, rest) = y.split_at_col_mut(count);
            jobs.push((x.subcols(start, count), own));
            y = rest;
        }
        self.comm.for_each(jobs, |(x, y)| self.multiply_group(mode, x, y));
        Ok(())
    }

    fn is_stored(&self) -> bool {
        true
    }

    fn local_entries<'a>(&'a self, _: &mut Desk<'a>, _: Wanted<'_>) -> Option<LocalEntries<'a, T>> {
        Some(Box::new(|_, requests| self.fill(requests)))
    }

    fn batch(&self) -> usize {
        GROUP
    }
}
