//! Operators that give entries, and how a request reaches the processes that hold its rows.

use std::collections::BTreeMap;

use super::request::check_requests;
use super::{LocalEntries, Operator, Request, coupling, fill_each, pass_on};
use crate::prelude::*;

/// Has each row evaluated by the process that holds it. Collective.
pub(super) fn fill_by_rows<T: Scalar>(
    (layout, holders): (&Layout, &Holders),
    requests: &mut [Request<T>],
    evaluate: impl Fn(&[usize], &[usize], MatMut<'_, T>) -> Result<()>,
) -> Result<()> {
    let (comm, size) = (layout.comm(), layout.size());
    if comm.processes() == 1 {
        return fill_each(size, requests, evaluate);
    }
    comm.agree(check_requests(size, requests))?;
    // For each holder, the request and the rows in it that each piece stands for.
    let mut places = vec![Vec::new(); comm.processes()];
    let mut pieces: Vec<Vec<Request<T>>> = coupling(|| {
        let rows: Vec<usize> = requests.iter().flat_map(|request| request.rows.iter().copied()).collect();
        let (mut holders, mut asked) =
            (holders.places(&rows).into_iter().map(|place| place.0), vec![Vec::new(); comm.processes()]);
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

impl<T: Scalar> Operator<T> for NoProducts {
    fn layout(&self) -> &Layout {
        &self.0
    }

    fn multiply(&self, _: Mode, _: MatRef<'_, T>, _: MatMut<'_, T>) -> Result<()> {
        Err(bad_input!("the operator gives only entries, and no products."))
    }

    fn has_products(&self) -> bool {
        false
    }
}

/// An operator with a function for its entries: `function(rows, cols, block)` overwrites the block with
/// A(rows, cols). A process calls it by itself, from the calling thread, and it may fail on some processes only.
pub struct WithEntries<A, F> {
    operator: A,
    function: F,
    holders: Option<Holders>,
    is_stored: bool,
}

impl<A, F> WithEntries<A, F> {
    /// Every process can evaluate any entry.
    pub fn new<T: Scalar>(operator: A, function: F) -> Self
    where
        A: Operator<T>,
        F: Fn(&[usize], &[usize], MatMut<'_, T>) -> Result<()>,
    {
        Self { operator, function, holders: None, is_stored: false }
    }

    /// Says whether the function only looks its entries up, as [`Operator::is_stored`] tells.
    pub fn stored(self, is_stored: bool) -> Self {
        Self { is_stored, ..self }
    }

    /// A process is only asked for rows that it holds, and for any columns. Collective.
    pub fn by_rows<T: Scalar>(operator: A, function: F) -> Result<Self>
    where
        A: Operator<T>,
        F: Fn(&[usize], &[usize], MatMut<'_, T>) -> Result<()>,
    {
        Ok(Self { holders: Some(Holders::new(operator.layout())?), operator, function, is_stored: false })
    }
}

impl<T: Scalar, A: Operator<T>, F> Operator<T> for WithEntries<A, F>
where
    F: Fn(&[usize], &[usize], MatMut<'_, T>) -> Result<()>,
{
    pass_on!(self => self.operator; layout, multiply, batch, ordering, has_products);

    fn is_stored(&self) -> bool {
        self.is_stored && self.has_products()
    }

    fn fill_entries(&self, requests: &mut [Request<T>]) -> Result<()> {
        match &self.holders {
            Some(holders) => fill_by_rows((self.layout(), holders), requests, &self.function),
            None => fill_each(self.layout().size(), requests, &self.function),
        }
    }

    fn local_entries(&self, _: &dyn Fn() -> Vec<usize>) -> Option<LocalEntries<'_, T>> {
        self.holders.is_none().then(|| Box::new(|requests: &mut [_]| self.fill_entries(requests)) as _)
    }
}
