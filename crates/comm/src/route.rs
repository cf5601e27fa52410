//! Moving rows between two layouts.

use std::ops::Range;

use crate::prelude::*;
use crate::{Comm, Layout};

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
        Self { rows: own.rows(), partners: (0..own.comm().processes()).filter_map(overlap).collect() }
    }

    fn lists(rows: usize, lists: Vec<Vec<usize>>) -> Self {
        let partners = lists.into_iter().enumerate().filter(|(_, list)| !list.is_empty());
        Self { rows, partners: partners.map(|(process, list)| (process, Rows::List(list))).collect() }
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
        // Each index has a home in the even layout, where its two places meet.
        let homes = Layout::even(&comm, from.size());
        let (sources, targets) = (places(from, &homes)?, places(to, &homes)?);
        let mut notices = [vec![Vec::new(); comm.processes()], vec![Vec::new(); comm.processes()]];
        for ((sender, from_row), (receiver, to_row)) in sources.into_iter().zip(targets) {
            notices[0][sender].push((receiver, from_row));
            notices[1][receiver].push((sender, to_row));
        }
        let [sending, receiving] = notices.map(|notices| {
            let mut lists = vec![Vec::new(); comm.processes()];
            comm.exchange(notices).into_iter().flatten().for_each(|(partner, row)| lists[partner].push(row));
            lists
        });
        Ok(Self { comm, source: Side::lists(from.rows(), sending), target: Side::lists(to.rows(), receiving), trivial })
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
        for (process, rows) in &to.partners {
            match from.partners.iter().find(|(own, _)| *own == me && *process == me) {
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
    /// For an indexed layout, the holder of each index that is at home here.
    at_home: Option<Vec<usize>>,
}

impl Holders {
    /// Collective.
    pub fn new(layout: &Layout) -> Result<Self> {
        if layout.indices().is_none() {
            return Ok(Self { homes: layout.clone(), at_home: None });
        }
        let homes = Layout::even(layout.comm(), layout.size());
        Ok(Self { at_home: Some(places(layout, &homes)?.into_iter().map(|(process, _)| process).collect()), homes })
    }

    /// The holder of each of these indices. Collective.
    pub fn of(&self, indices: &[usize]) -> Vec<usize> {
        match &self.at_home {
            Some(at_home) => self.homes.look_up(indices, &|row| at_home[row]),
            None => indices.iter().map(|&index| self.homes.holder(index)).collect(),
        }
    }
}

/// The process and row in `layout` of each index that is at home here. Collective.
fn places(layout: &Layout, homes: &Layout) -> Result<Vec<(usize, usize)>> {
    let (comm, size) = (layout.comm(), layout.size());
    let stray = (0..layout.rows()).map(|row| layout.index(row)).find(|&index| index >= size);
    comm.agree(stray.map_or(Ok(()), |index| {
        Err(bad_input!("index {index} is out of range: there are {size} rows, counted from 0."))
    }))?;
    let mut lists = vec![Vec::new(); comm.processes()];
    (0..layout.rows()).for_each(|row| lists[homes.holder(layout.index(row))].push((layout.index(row), row)));
    let (mut places, mut outcome) = (vec![None; homes.rows()], Ok(()));
    for (process, list) in comm.exchange(lists).into_iter().enumerate() {
        for (index, row) in list {
            if places[index - homes.range().start].replace((process, row)).is_some() {
                outcome =
                    Err(bad_input!("index {index} is given to two rows; each of 0 to {} must occur once.", size - 1));
            }
        }
    }
    comm.agree(outcome)?;
    Ok(places.into_iter().flatten().collect())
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
