//! Operators that give entries, and how a request reaches the processes that hold its rows.

use std::cell::RefCell;
use std::rc::Rc;

use super::request::check_indices;
use super::{LocalEntries, Operator, Request, Wanted, coupling, fill_each, indices_of, pass_on};
use crate::prelude::*;

/// The rows and the columns of a block.
type Question = (Vec<usize>, Vec<usize>);

/// [`Operator::local_entries`] that has each row evaluated by the process that holds it. Collective.
pub(super) fn by_rows<'a, T: Scalar>(
    (layout, holders): (&'a Layout, &'a Holders),
    (desk, wanted): (&mut Desk<'a>, Wanted<'_>),
    evaluate: impl Fn(&[usize], &[usize], MatMut<'_, T>) -> Result<()> + 'a,
) -> LocalEntries<'a, T> {
    let (comm, size) = (layout.comm(), layout.size());
    if comm.processes() == 1 {
        return Box::new(move |_, requests| fill_each(size, requests, &evaluate));
    }
    // A function that has failed is not called again.
    let failure = RefCell::new(None);
    let answer = Rc::new(move |questions: Vec<Question>| -> Result<Vec<Block<T>>> {
        failure.borrow().clone().map_or(Ok(()), Err)?;
        let mut pieces: Vec<_> = questions.into_iter().map(|(rows, cols)| Request::new(rows, cols)).collect();
        fill_each(size, &mut pieces, &evaluate).inspect_err(|error| *failure.borrow_mut() = Some(error.clone()))?;
        Ok(pieces.into_iter().map(|piece| piece.block).collect())
    });
    let (places, own) = (holders.places(wanted), answer.clone());
    let kind = desk.open(move |questions| answer(questions));
    Box::new(move |desk, requests| {
        check_indices(size, indices_of(requests))?;
        // For each holder, its questions, and the request and the rows in it that each stands for.
        let (mut questions, mut pieces) = (Mail::<Question>::new(), Mail::new());
        coupling(|| {
            for (number, Request { rows, cols, .. }) in requests.iter().enumerate() {
                for (holder, group) in mail(rows.iter().map(|&row| places(row).0).zip(0..)) {
                    questions.entry(holder).or_default().push((group.iter().map(|&i| rows[i]).collect(), cols.clone()));
                    pieces.entry(holder).or_default().push((number, group));
                }
            }
        });
        let (here, mut found) = (questions.remove(&comm.process()), None);
        let answers: Vec<Result<Vec<Block<T>>>> = desk.ask(kind, &questions, || found = here.map(&*own));
        let all = questions.keys().copied().zip(answers).chain(found.map(|found| (comm.process(), found)));
        coupling(|| {
            for (holder, blocks) in all {
                for (piece, (number, group)) in blocks?.iter().zip(&pieces[&holder]) {
                    for j in 0..piece.cols() {
                        let column = requests[*number].block.col_mut(j);
                        group.iter().zip(piece.col(j)).for_each(|(&i, &entry)| column[i] = entry);
                    }
                }
            }
            Ok(())
        })
    })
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

    fn local_entries<'a>(&'a self, desk: &mut Desk<'a>, wanted: Wanted<'_>) -> Option<LocalEntries<'a, T>> {
        Some(match &self.holders {
            Some(holders) => by_rows((self.layout(), holders), (desk, wanted), &self.function),
            None => Box::new(|_, requests| fill_each(self.layout().size(), requests, &self.function)),
        })
    }
}
