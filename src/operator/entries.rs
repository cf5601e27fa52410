//! Blocks of an operator's entries: what is asked, and how the question reaches the rows that answer it.

use std::collections::BTreeMap;

use faer::{Mat, MatMut, MatRef};

use super::{Mode, Operator, coupling};
use crate::comm::Holders;
use crate::dense::{Block, Factor};
use crate::error::{bad_input, require};
use crate::options::ENTRIES;
use crate::{Error, Layout, Number, Result};

/// A block A(rows, cols) that is wanted. Indices are the user's own, from 0.
pub struct Request<T> {
    pub(crate) rows: Vec<usize>,
    pub(crate) cols: Vec<usize>,
    pub(crate) block: Block<T>,
}

impl<T: Number> Request<T> {
    /// With zeros for its entries.
    pub fn new(rows: Vec<usize>, cols: Vec<usize>) -> Self {
        Self { block: Block::zeros(rows.len(), cols.len()), rows, cols }
    }

    /// The rows, the columns, and the place for the entries, whose columns are contiguous.
    pub fn parts(&mut self) -> (&[usize], &[usize], MatMut<'_, T>) {
        (&self.rows, &self.cols, self.block.view_mut())
    }

    /// The same block, for another operator to fill.
    pub(super) fn blank<S: Number>(&self) -> Request<S> {
        Request::new(self.rows.clone(), self.cols.clone())
    }

    /// Makes it the block of the adjoint.
    pub(super) fn mirror(&mut self) {
        std::mem::swap(&mut self.rows, &mut self.cols);
        self.block = Block::kept(Factor::adjoint(&self.block));
    }
}

pub(crate) fn no_entries() -> Error {
    bad_input!(
        "{ENTRIES} or a skeletonization needs an operator that gives entries: a dense or sparse matrix, a kernel, bie, \
         helmholtz, a function for them in your own code, or a sum of those. This one gives only products."
    )
}

pub(super) fn check_indices<T>(size: usize, requests: &[Request<T>]) -> Result<()> {
    let stray = requests.iter().flat_map(|request| request.rows.iter().chain(&request.cols)).find(|&&at| at >= size);
    require!(stray.is_none(), "index {} is out of range: the operator has size {size}.", stray.unwrap_or(&0));
    Ok(())
}

/// Answers on this process alone. `evaluate` gets no empty block.
pub(crate) fn fill_each<T: Number>(
    size: usize,
    requests: &mut [Request<T>],
    evaluate: impl Fn(&[usize], &[usize], MatMut<'_, T>) -> Result<()>,
) -> Result<()> {
    check_indices(size, requests)?;
    let mut parts = requests.iter_mut().map(Request::parts).filter(|(rows, cols, _)| rows.len() * cols.len() > 0);
    parts.try_for_each(|(rows, cols, block)| evaluate(rows, cols, block))
}

/// Has each row evaluated by the process that holds it. Collective.
pub(super) fn fill_by_rows<T: Number>(
    (layout, holders): (&Layout, &Holders),
    requests: &mut [Request<T>],
    evaluate: impl Fn(&[usize], &[usize], MatMut<'_, T>) -> Result<()>,
) -> Result<()> {
    let (comm, size) = (layout.comm(), layout.size());
    if comm.processes() == 1 {
        return fill_each(size, requests, evaluate);
    }
    comm.agree(check_indices(size, requests))?;
    // For each holder, the request and the rows in it that each piece stands for.
    let mut places = vec![Vec::new(); comm.processes()];
    let mut pieces: Vec<Vec<Request<T>>> = coupling(|| {
        let rows: Vec<usize> = requests.iter().flat_map(|request| request.rows.iter().copied()).collect();
        let (mut holders, mut asked) = (holders.of(&rows).into_iter(), vec![Vec::new(); comm.processes()]);
        for (number, request) in requests.iter().enumerate() {
            let mut groups = BTreeMap::<usize, Vec<usize>>::new();
            (0..request.rows.len()).zip(&mut holders).for_each(|(i, holder)| groups.entry(holder).or_default().push(i));
            for (holder, group) in groups {
                asked[holder].push((group.iter().map(|&i| request.rows[i]).collect(), request.cols.clone()));
                places[holder].push((number, group));
            }
        }
        let blank = |list: Vec<_>| list.into_iter().map(|(rows, cols)| Request::new(rows, cols)).collect();
        comm.exchange(asked).into_iter().map(blank).collect()
    });
    comm.agree(pieces.iter_mut().try_for_each(|pieces| fill_each(size, pieces, &evaluate)))?;
    coupling(|| {
        let answers = pieces.into_iter().map(|pieces| pieces.into_iter().map(|piece| piece.block).collect()).collect();
        for (piece, (number, group)) in comm.exchange::<Block<T>>(answers).iter().flatten().zip(places.concat()) {
            for j in 0..piece.cols() {
                let column = requests[number].block.col_mut(j);
                group.iter().zip(piece.col(j)).for_each(|(&i, &entry)| column[i] = entry);
            }
        }
    });
    Ok(())
}

/// An operator on vectors in this layout that has no products. [`WithEntries`] gives it entries.
pub struct NoProducts(pub Layout);

impl<T: Number> Operator<T> for NoProducts {
    fn layout(&self) -> &Layout {
        &self.0
    }

    fn multiply(&self, _: Mode, _: MatRef<'_, T>, _: MatMut<'_, T>) -> Result<()> {
        Err(bad_input!("the operator gives only entries, and no products."))
    }
}

/// An operator with a function for its entries: `function(rows, cols, block)` overwrites the block with
/// A(rows, cols). A process calls it by itself, from the calling thread, and it may fail on some processes only.
pub struct WithEntries<A, F> {
    operator: A,
    function: F,
    holders: Option<Holders>,
}

impl<A, F> WithEntries<A, F> {
    /// Every process can evaluate any entry.
    pub fn new<T: Number>(operator: A, function: F) -> Self
    where
        A: Operator<T>,
        F: Fn(&[usize], &[usize], MatMut<'_, T>) -> Result<()>,
    {
        Self { operator, function, holders: None }
    }

    /// A process is only asked for rows that it holds, and for any columns. Collective.
    pub fn by_rows<T: Number>(operator: A, function: F) -> Result<Self>
    where
        A: Operator<T>,
        F: Fn(&[usize], &[usize], MatMut<'_, T>) -> Result<()>,
    {
        Ok(Self { holders: Some(Holders::new(operator.layout())?), operator, function })
    }
}

impl<T: Number, A: Operator<T>, F> Operator<T> for WithEntries<A, F>
where
    F: Fn(&[usize], &[usize], MatMut<'_, T>) -> Result<()>,
{
    fn layout(&self) -> &Layout {
        self.operator.layout()
    }

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        self.operator.multiply(mode, x, y)
    }

    fn fill_entries(&self, requests: &mut [Request<T>]) -> Result<()> {
        match &self.holders {
            Some(holders) => fill_by_rows((self.layout(), holders), requests, &self.function),
            None => fill_each(self.layout().size(), requests, &self.function),
        }
    }

    fn batch(&self) -> usize {
        self.operator.batch()
    }

    fn ordering(&self) -> Option<Mat<f64>> {
        self.operator.ordering()
    }
}
