//! Moving rows between two layouts.

use std::ops::Range;

use crate::prelude::*;
use crate::{Comm, Layout, Mail};

/// Local rows, in the order in which they travel.
enum Rows {
    Range(Range<usize>),
    List(Vec<usize>),
}

impl Rows {
    fn pack<T: Scalar>(&self, x: MatRef<'_, T>) -> Block<T> {
        match self {
            Self::Range(range) => Block::kept(x.get(range.clone(), ..)),
            Self::List(list) => Block::from_fn(list.len(), x.ncols(), |i, j| x[(list[i], j)]),
        }
    }

    fn unpack<T: Scalar>(&self, packed: MatRef<'_, T>, y: MatMut<'_, T>) {
        match self {
            Self::Range(range) => copy(y.get_mut(range.clone(), ..), packed),
            Self::List(_) => self.place(0..packed.nrows(), packed, y),
        }
    }

    /// Takes them from these rows of `x`.
    fn place<T: Scalar>(&self, from: impl Iterator<Item = usize> + Clone, x: MatRef<'_, T>, mut y: MatMut<'_, T>) {
        let Self::List(list) = self else { unreachable!("both sides of a route have lists, or neither") };
        if x.row_stride() > 1 && x.col_stride() == 1 {
            return list.iter().zip(from).for_each(|(&row, i)| (0..x.ncols()).for_each(|j| y[(row, j)] = x[(i, j)]));
        }
        for j in 0..y.ncols() {
            let pairs = list.iter().zip(from.clone());
            match (x.col(j).try_as_col_major(), y.rb_mut().col_mut(j).try_as_col_major_mut()) {
                (Some(x), Some(y)) => {
                    let (x, y) = (x.as_slice(), y.as_slice_mut());
                    pairs.for_each(|(&row, i)| y[row] = x[i]);
                }
                _ => pairs.for_each(|(&row, i)| y[(row, j)] = x[(i, j)]),
            }
        }
    }
}

/// The rows that this process shares with each other process, on one side of a route.
struct Side {
    rows: usize,
    partners: Vec<(usize, Rows)>,
}

impl Side {
    /// Where this process's range in `own` meets the ranges of `other`.
    fn overlaps(own: &Layout, other: &Layout) -> Self {
        let mine = own.range();
        let overlap = |process| {
            let theirs = other.range_of(process);
            let (start, end) = (mine.start.max(theirs.start), mine.end.min(theirs.end));
            (start < end).then(|| (process, Rows::Range(start - mine.start..end - mine.start)))
        };
        let holders = mine.clone().last().map_or(0..0, |last| other.holder(mine.start)..other.holder(last) + 1);
        Self { rows: own.rows(), partners: holders.filter_map(overlap).collect() }
    }

    fn lists(rows: usize, lists: Mail<usize>) -> Self {
        Self { rows, partners: lists.into_iter().map(|(process, list)| (process, Rows::List(list))).collect() }
    }

    /// Those of an indexed layout and of another. Collective.
    fn matched(own: &Layout, other: &Layout) -> Result<[Self; 2]> {
        let (comm, size, indices) = (own.comm(), own.size(), own.indices().unwrap_or_default());
        let stray = indices.iter().find(|&&index| index >= size);
        let stray =
            stray.map(|index| bad_input!("index {index} is out of range: there are {size} rows, counted from 0."));
        let (mut sending, mut notices) = (Mail::<usize>::new(), Mail::<usize>::new());
        let (holders, wanted) = (Holders::new(other)?, if stray.is_none() { indices } else { &[] });
        let places: Vec<_> = wanted.iter().copied().map(holders.places(&|| wanted.into())).collect();
        let mut first = 0;
        for run in places.chunk_by(|a, b| a.0 == b.0) {
            sending.entry(run[0].0).or_default().extend(first..first + run.len());
            notices.entry(run[0].0).or_default().extend(run.iter().map(|place| place.1));
            first += run.len();
        }
        let (receiving, stray) = comm.deliver_and_reduce(notices, stray, &Option::or);
        let mut is_taken = vec![false; other.rows()];
        let twice = receiving.values().flatten().find(|&&row| std::mem::replace(&mut is_taken[row], true));
        let twice = twice.map(|&row| {
            bad_input!("index {} is given to two rows; each of 0 to {} must occur once.", other.index(row), size - 1)
        });
        comm.agree(stray.or(twice).map_or(Ok(()), Err))?;
        Ok([Self::lists(own.rows(), sending), Self::lists(other.rows(), receiving)])
    }
}

/// A plan for moving blocks of vectors from one layout to another, and back.
pub struct Route {
    comm: Comm,
    source: Side,
    target: Side,
    trivial: bool,
}

impl Route {
    /// Fails if an indexed layout does not hold each index once. Collective.
    pub fn new(from: &Layout, to: &Layout) -> Result<Self> {
        let (comm, trivial) = (from.comm().clone(), from.same_as(to));
        comm.check_usable()?;
        let (rows, size) = (to.size(), from.size());
        require!(rows == size, "a layout of {rows} rows does not fit a matrix of size {size}.");
        if trivial || (from.indices().is_none() && to.indices().is_none()) {
            return Ok(Self { comm, source: Side::overlaps(from, to), target: Side::overlaps(to, from), trivial });
        }
        let is_backward = from.indices().is_none();
        let mut sides = if is_backward { Side::matched(to, from) } else { Side::matched(from, to) }?;
        is_backward.then(|| sides.reverse());
        let [source, target] = sides;
        Ok(Self { comm, source, target, trivial })
    }

    /// The rows of `x` in the second layout. Collective.
    pub fn forward<T: Scalar>(&self, x: MatRef<'_, T>) -> Block<T> {
        let mut y = Block::tall(self.target.rows, x.ncols());
        self.transfer(&self.source, x, &self.target, y.view_mut());
        y
    }

    /// Like [`Route::forward`], without a copy if nothing moves. Collective.
    pub fn carry<T: Scalar>(&self, x: Block<T>) -> Block<T> {
        if self.trivial { x } else { self.forward(x.view()) }
    }

    /// Moves `y` from the second layout to `x` in the first. Collective.
    pub fn backward<T: Scalar>(&self, y: MatRef<'_, T>, x: MatMut<'_, T>) {
        self.transfer(&self.target, y, &self.source, x);
    }

    /// Computes `y` from `x`, both in the first layout, by `work` in the second. Collective.
    pub fn through<T: Scalar>(
        &self,
        x: MatRef<'_, T>,
        y: MatMut<'_, T>,
        work: impl FnOnce(MatRef<'_, T>, MatMut<'_, T>) -> Result<()>,
    ) -> Result<()> {
        if self.trivial {
            return work(x, y);
        }
        let mut result = Block::tall(self.target.rows, x.ncols());
        work(coupling(|| self.forward(x)).view(), result.view_mut())?;
        coupling(|| self.backward(result.view(), y));
        Ok(())
    }

    fn transfer<T: Scalar>(&self, from: &Side, x: MatRef<'_, T>, to: &Side, mut y: MatMut<'_, T>) {
        let me = self.comm.process();
        let others = from.partners.iter().filter(|(process, _)| *process != me);
        let _posted: Vec<_> = others.map(|(process, rows)| self.comm.post(*process, &rows.pack(x))).collect();
        let (staying, arriving): (Vec<_>, Vec<_>) = to.partners.iter().partition(|(process, _)| *process == me);
        for (process, rows) in staying.into_iter().chain(arriving) {
            match (*process == me).then(|| from.partners.iter().find(|(own, _)| *own == me)).flatten() {
                Some((_, Rows::Range(own))) => rows.unpack(x.get(own.clone(), ..), y.rb_mut()),
                Some((_, Rows::List(own))) => rows.place(own.iter().copied(), x, y.rb_mut()),
                None => rows.unpack(self.comm.receive::<Block<T>>(*process).view(), y.rb_mut()),
            }
        }
    }
}

/// Tells which process holds a row, with no table of all rows anywhere.
pub struct Holders {
    homes: Layout,
    /// For an indexed layout, the holder and its row of each index that is at home here.
    at_home: Option<Vec<(usize, usize)>>,
}

impl Holders {
    /// Collective.
    pub fn new(layout: &Layout) -> Result<Self> {
        if layout.indices().is_none() {
            return Ok(Self { homes: layout.clone(), at_home: None });
        }
        let (comm, homes) = (layout.comm(), Layout::even(layout.comm(), layout.size()));
        let own = Block::from_fn(layout.rows(), 2, |row, field| [comm.process(), row][field] as f64);
        let found = Route::new(layout, &homes)?.forward(own.view());
        let at_home = found.col(0).iter().zip(found.col(1)).map(|(&process, &row)| (process as usize, row as usize));
        Ok(Self { at_home: Some(at_home.collect()), homes })
    }

    /// A function for the holder of each of the wanted indices, and its row there. Collective.
    pub fn places(&self, wanted: &dyn Fn() -> Vec<usize>) -> Box<dyn Fn(usize) -> (usize, usize) + '_> {
        match &self.at_home {
            Some(at_home) => self.homes.table(wanted, |row| at_home[row]),
            None => Box::new(|index| {
                let holder = self.homes.holder(index);
                (holder, index - self.homes.range_of(holder).start)
            }),
        }
    }
}

impl Layout {
    /// This process holds the unknowns with these indices, in this order. Over all processes, each of
    /// `0..N` must occur once. Collective.
    pub fn indexed(comm: &Comm, indices: &[usize]) -> Result<Self> {
        comm.check_usable()?;
        let layout = Self::contiguous(comm, indices.len()).relabelled(indices.into());
        Route::new(&layout, &Self::even(comm, layout.size()))?;
        Ok(layout)
    }
}
