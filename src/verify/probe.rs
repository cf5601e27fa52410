//! Random vectors and their products with the true matrix, from whatever can give those.

use super::moments::CHECK_COLUMNS;
use super::reader::Reader;
use crate::Operator;
use crate::operator::{Balance, Way, in_batches};
use crate::prelude::*;

/// What a matrix is checked against.
#[derive(Clone, Copy)]
pub(crate) enum Witness<'a, T: Scalar> {
    Operator(&'a dyn Operator<T>),
    /// All entries.
    Whole,
    /// The entries in so many rows and columns, which are spread over the tree.
    Part(usize),
}

impl<T: Scalar> Witness<'_, T> {
    /// y = A x or A* x in the order of the tree, with all entries unless it is an operator. Collective.
    pub fn multiply(
        self,
        reader: &Reader<'_, T>,
        (mode, batch): (Mode, usize),
        x: MatRef<'_, T>,
        y: MatMut<'_, T>,
    ) -> Result<()> {
        let order = &reader.frame.order;
        let Self::Operator(operator) = self else {
            let rows: Vec<usize> = (0..order.rows()).collect();
            order.comm().begin("checking", order.size());
            return reader.multiply(mode, &rows, 0..order.size(), x).map(|product| copy(y, &product));
        };
        let (route, since) = (Route::new(order, operator.layout())?, Moment::now());
        let outcome =
            route.through(x, y, |x, y| in_batches(order.comm(), batch, x, y, |x, y| operator.multiply(mode, x, y)));
        reader.entries.clock.book_products("operator", since);
        outcome
    }
}

/// Vectors in the order of the tree, and their products.
pub(crate) struct Probe<T> {
    /// Gaussian vectors, times R if there is a balance.
    pub test: Block<T>,
    pub sample: Block<T>,
    pub balance: Option<Balance>,
    /// Of a part: the positions of the only rows that the sample has.
    pub rows: Option<Vec<usize>>,
}

impl<T: Scalar> Probe<T> {
    /// Those of the round with this number: one for each balance, of L A R or without one of A. An operator gets at most
    /// `batch` vectors at a time. Collective.
    pub fn draw(
        reader: &Reader<'_, T>,
        witness: Witness<'_, T>,
        balances: &[Option<&Balance>],
        (seed, round): (u64, usize),
        batch: usize,
    ) -> Result<Vec<Self>> {
        let (order, own) = (&reader.frame.order, reader.frame.partition.rows.clone());
        let [mut test, mut sample] = [(); 2].map(|()| Block::tall(own.len(), balances.len() * CHECK_COLUMNS));
        let stream = |number: usize| Stream::check(seed, round * (2 * CHECK_COLUMNS + 1) + number);
        (0..test.cols()).for_each(|j| fill_gaussian(test.col_mut(j), stream(1 + j), own.start));
        for (first, balance) in (0..).step_by(CHECK_COLUMNS).zip(balances) {
            balance
                .inspect(|own| own.scale(Mode::Adjoint, Way::There, test.view_mut().subcols_mut(first, CHECK_COLUMNS)));
        }
        let rows = if let Witness::Part(count) = witness {
            let mut strata = stream(0).strata();
            let [rows, columns]: [Vec<usize>; 2] = [(); 2].map(|()| strata.draw(count, order.size()).collect());
            let local = |positions: &[usize]| -> Vec<usize> {
                positions.iter().filter(|at| own.contains(at)).map(|at| at - own.start).collect()
            };
            // Each column stands for those of its stretch.
            let mut factors = vec![0.0; own.len()];
            local(&columns).into_iter().for_each(|row| factors[row] = (order.size() as f64 / count as f64).sqrt());
            (0..test.cols()).for_each(|j| test.col_mut(j).iter_mut().zip(&factors).for_each(|(x, &by)| *x = *x * by));
            order.comm().begin("checking", count);
            let (local, columns) = (local(&rows), columns.into_iter());
            let found = reader.multiply(Mode::Forward, &local, columns, test.view())?;
            (0..test.cols())
                .for_each(|j| local.iter().zip(found.col(j)).for_each(|(&row, &x)| sample.col_mut(j)[row] = x));
            Some(rows)
        } else {
            witness.multiply(reader, (Mode::Forward, batch), test.view(), sample.view_mut())?;
            None
        };
        let fault = first_non_finite(sample.view())
            .map(|(row, _)| format!("the operator returned NaN or Inf in row {}.", order.index(row)));
        order.comm().agree(fault.map_or(Ok(()), |fault| Err(Error::Operator(fault))))?;
        if let [balance] = balances {
            return Ok(vec![Self { test, sample, balance: balance.cloned(), rows }]);
        }
        let probe = |(number, balance): (usize, Option<&Balance>)| {
            let [test, sample] =
                [&test, &sample].map(|block| Block::kept(block.view().subcols(number * CHECK_COLUMNS, CHECK_COLUMNS)));
            Self { test, sample, balance: balance.cloned(), rows: rows.clone() }
        };
        Ok(balances.iter().copied().enumerate().map(probe).collect())
    }

    /// Makes a block of products one of L A R. Of a part, each row then stands in for those up to the next. Collective.
    pub fn complete(&self, reader: &Reader<'_, T>, block: &mut Block<T>) {
        self.balance.iter().for_each(|balance| balance.scale(Mode::Forward, Way::There, block.view_mut()));
        let (Some(rows), own) = (&self.rows, reader.frame.partition.rows.clone()) else { return };
        let stand_in = |position: usize| rows.partition_point(|&row| row <= position).saturating_sub(1);
        let first = stand_in(own.start);
        let wanted = own.clone().last().map_or(&[][..], |last| &rows[first..=stand_in(last)]);
        let found: Vec<Vec<T>> =
            reader.frame.order.look_up(wanted, &|row| block.view().row(row).iter().copied().collect());
        for (row, position) in own.enumerate() {
            found[stand_in(position) - first].iter().enumerate().for_each(|(j, &x)| block.col_mut(j)[row] = x);
        }
    }
}
