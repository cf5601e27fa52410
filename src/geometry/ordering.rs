//! Ordering points by recursive median bisection, across the processes.
//!
//! Each node is split across the longest side of its bounding box, and ties go by index. The split
//! is exact and goes on down to single points, so the order depends on the points alone.

use std::ops::Range;

use crate::prelude::*;

/// A median is narrowed down by so many bits in each round, until there are no more candidates than the second figure.
const DIGIT: u32 = 8;
const FEW: usize = 128;

/// A point's place along one axis, from its coordinate and its index. No two points have the same. Integers compare without a branch.
#[inline(always)]
fn key(coordinate: f64, index: f64) -> u128 {
    let bits = (coordinate + 0.0).to_bits();
    u128::from(bits ^ ((bits as i64 >> 63) as u64 | 1 << 63)) << 64 | u128::from(index.to_bits())
}

/// Row 0 of `records` is each point's index (exact in an `f64`), and the other rows are its coordinates.
struct Points {
    records: Block<f64>,
    positions: Layout,
}

/// Returns the number of their coordinates, which a process without rows need not know. Collective.
pub(crate) fn check_points(layout: &Layout, points: MatRef<'_, f64>) -> Result<usize> {
    layout.comm().check_usable()?;
    let (comm, axes) = (layout.comm(), layout.comm().reduce(points.ncols(), usize::max));
    let check = || {
        let (count, rows) = (points.nrows(), layout.rows());
        require!(count == rows, "there are {count} points for {rows} unknowns.");
        let fits = axes > 0 && (points.ncols() == axes || count == 0);
        require!(fits, "all points need the same, positive number of coordinates.");
        first_non_finite(points).map_or(Ok(()), |(row, _)| {
            Err(bad_input!("point {} has a coordinate that is NaN or Inf.", layout.index(row)))
        })
    };
    comm.agree(check()).map(|()| axes)
}

/// Labels the rows of `positions` with the indices of the points that belong there. `points` has a
/// row for each row of `layout`. Also returns a column for each position, with the index and the coordinates. Collective.
pub(crate) fn order_points(
    layout: &Layout,
    points: MatRef<'_, f64>,
    positions: &Layout,
) -> Result<(Layout, Block<f64>)> {
    let (comm, axes) = (layout.comm(), check_points(layout, points)?);
    let table =
        Block::from_fn(
            layout.rows(),
            1 + axes,
            |i, j| if j == 0 { layout.index(i) as f64 } else { points[(i, j - 1)] },
        );
    let table = Route::new(layout, positions)?.carry(table);
    let mut points = Points { records: Block::kept(table.view().transpose()), positions: positions.clone() };

    let (mut shared, mut whole) = (Vec::new(), Vec::new());
    let mut sort_in = |node: Range<usize>, shared: &mut Vec<Shared>| {
        let holders = node.clone().last().map_or(0..0, |last| positions.holder(node.start)..positions.holder(last) + 1);
        match holders.len() {
            _ if !holders.contains(&comm.process()) => {}
            1 => whole.push(node),
            _ => shared.push(Shared { node, holders: holders.clone() }),
        }
        holders.len() > 1
    };
    let mut goes_on = sort_in(0..positions.size(), &mut shared);
    while goes_on {
        let parents = std::mem::take(&mut shared);
        for Shared { node, .. } in &parents {
            sort_in(node.start..middle(node), &mut shared);
            sort_in(middle(node)..node.end, &mut shared);
        }
        goes_on = points.split(&parents, !shared.is_empty());
    }
    for rows in whole.iter().map(|node| points.local(node)).collect::<Vec<_>>() {
        let records = &mut points.records.storage_mut()[rows.start * (1 + axes)..rows.end * (1 + axes)];
        bisect(comm, [&mut records.to_vec(), records], &mut vec![0; rows.len()], true);
    }
    Ok((
        positions.relabelled(points.records.view().row(0).iter().map(|&index| index as usize).collect()),
        points.records,
    ))
}

/// Orders records that are all on this process, with a key of room for each. They move to the second slice and back, and end
/// there if it `is_home`.
fn bisect(comm: &Comm, [from, to]: [&mut [f64]; 2], keys: &mut [u128], is_home: bool) {
    /// Fewer points are not worth another thread.
    const GRAIN: usize = 4096;
    if keys.len() < 2 {
        return if is_home {
            to.copy_from_slice(from)
        };
    }
    let (length, half) = (from.len() / keys.len(), keys.len().div_ceil(2));
    let axis = longest_side((1..length).map(|field| extent(from[field..].iter().step_by(length))));
    let key = |record: &[f64]| key(record[1 + axis], record[0]);
    keys.iter_mut().zip(from.chunks_exact(length)).for_each(|(to, record)| *to = key(record));
    let (median, mut next) = (*keys.select_nth_unstable(half).1, [0, half * length]);
    for record in from.chunks_exact(length) {
        let is_right = key(record) >= median;
        let place = std::hint::select_unpredictable(is_right, next[1], next[0]);
        next = [next[0] + length * usize::from(!is_right), next[1] + length * usize::from(is_right)];
        match length {
            3 => to[place..][..3].copy_from_slice(&record[..3]),
            4 => to[place..][..4].copy_from_slice(&record[..4]),
            _ => to[place..][..length].copy_from_slice(record),
        }
    }
    let (from, to, keys) = (from.split_at_mut(half * length), to.split_at_mut(half * length), keys.split_at_mut(half));
    let (halves, work) =
        ([([to.0, from.0], keys.0), ([to.1, from.1], keys.1)], |(slices, keys)| bisect(comm, slices, keys, !is_home));
    if half < GRAIN { halves.into_iter().for_each(work) } else { comm.for_each(halves.into(), work) }
}

fn extent<'a>(coordinates: impl Iterator<Item = &'a f64>) -> (f64, f64) {
    // Nothing is NaN, which `f64::min` takes time to allow for.
    let widen = |(low, high): (f64, f64), &x: &f64| (if x < low { x } else { low }, if x > high { x } else { high });
    coordinates.fold((f64::INFINITY, f64::NEG_INFINITY), widen)
}

fn middle(node: &Range<usize>) -> usize {
    node.start + node.len().div_ceil(2)
}

fn longest_side(bounds: impl Iterator<Item = (f64, f64)>) -> usize {
    let sides = bounds.map(|(low, high)| high / 2.0 - low / 2.0).enumerate();
    sides.reduce(|best, next| if next.1 > best.1 { next } else { best }).map_or(0, |(axis, _)| axis)
}

/// A node whose points lie on several processes. A process has a part in at most two of a level.
struct Shared {
    node: Range<usize>,
    holders: Range<usize>,
}

/// The search for the first key of a node's right child.
struct Selection {
    holders: Range<usize>,
    /// This process's candidates, and the number of all. They lie between the least and 2^`bits` above it.
    candidates: Vec<u128>,
    count: usize,
    least: u128,
    bits: u32,
    /// That of the median among all.
    place: usize,
}

impl Selection {
    fn digit(&self, key: u128) -> usize {
        ((key - self.least) >> self.bits.saturating_sub(DIGIT)) as usize
    }

    fn histogram(&self) -> (Range<usize>, Vec<usize>) {
        let mut counts = vec![0; 1 << DIGIT];
        self.candidates.iter().for_each(|&key| counts[self.digit(key)] += 1);
        (self.holders.clone(), counts)
    }

    /// Keeps the candidates with the median's digit, from the counts of all.
    fn narrow(&mut self, counts: &[usize]) {
        let mut digit = 0;
        while self.place >= counts[digit] {
            (self.place, digit) = (self.place - counts[digit], digit + 1);
        }
        self.candidates = self.candidates.iter().copied().filter(|&key| self.digit(key) == digit).collect();
        (self.count, self.bits) = (counts[digit], self.bits.saturating_sub(DIGIT));
        self.least += (digit as u128) << self.bits;
    }
}

/// Only the holders of a node wait for each other.
fn medians(comm: &Comm, mut selections: Vec<Selection>) -> Vec<u128> {
    loop {
        let open: Vec<_> = selections.iter_mut().filter(|own| own.count > FEW && own.bits > 0).collect();
        if open.is_empty() {
            break;
        }
        let counts = comm.reduce_among(open.iter().map(|own| own.histogram()).collect(), &added);
        open.into_iter().zip(counts).for_each(|(own, counts)| own.narrow(&counts));
    }
    let last = selections.iter().map(|own| (own.holders.clone(), own.candidates.clone())).collect();
    let all = comm.reduce_among(last, &end_to_end).into_iter().zip(selections);
    all.map(|(mut keys, own)| *keys.select_nth_unstable(own.place).1).collect()
}

impl Points {
    fn local(&self, node: &Range<usize>) -> Range<usize> {
        let mine = self.positions.range();
        node.start.max(mine.start) - mine.start..node.end.min(mine.end) - mine.start
    }

    /// Moves the points of each node into the child where they belong. Also tells whether the flag is set on any process. Collective.
    fn split(&mut self, shared: &[Shared], flag: bool) -> bool {
        let (comm, first) = (self.positions.comm().clone(), self.positions.range().start);
        let bounds = |Shared { node, holders }: &Shared| {
            let axes = self.records.view().get(1.., self.local(node)).row_iter();
            (holders.clone(), axes.map(|axis| extent(axis.iter())).collect())
        };
        let widen = |a: Vec<(f64, f64)>, b: Vec<(f64, f64)>| {
            a.iter().zip(b).map(|(a, b)| (a.0.min(b.0), a.1.max(b.1))).collect()
        };
        let begin = |(Shared { node, holders }, bounds): (&Shared, Vec<(f64, f64)>)| {
            let axis = longest_side(bounds.iter().copied());
            let records = self.local(node).map(|point| self.records.col(point));
            let candidates: Vec<u128> = records.map(|record| key(record[1 + axis], record[0])).collect();
            let (least, most) = (key(bounds[axis].0, 0.0), key(bounds[axis].1, f64::MAX));
            let (holders, count, place) = (holders.clone(), node.len(), middle(node) - node.start);
            (
                candidates.clone(),
                Selection { holders, candidates, count, least, bits: (most - least).ilog2() + 1, place },
            )
        };
        let bounds = comm.reduce_among(shared.iter().map(bounds).collect(), &widen);
        let (keys, selections): (Vec<Vec<u128>>, _) = shared.iter().zip(bounds).map(begin).unzip();
        let all: Vec<_> = shared.iter().zip(keys).zip(medians(&comm, selections)).collect();
        let lefts = all
            .iter()
            .map(|((own, keys), median)| (own.holders.clone(), vec![keys.iter().filter(|&key| key < median).count()]));
        let (lefts, mut moves) = (comm.reduce_among(lefts.collect(), &end_to_end), Mail::new());
        for (((Shared { node, holders }, keys), median), lefts) in all.into_iter().zip(lefts) {
            let left_before: usize = lefts[..comm.process() - holders.start].iter().sum();
            let starts = [node.start + left_before, middle(node) + first.saturating_sub(node.start) - left_before];
            for (mut position, is_right) in starts.into_iter().zip([false, true]) {
                let points: Vec<_> = self.local(node).zip(&keys).filter(|own| (*own.1 >= median) == is_right).collect();
                let mut rest = &points[..];
                while !rest.is_empty() {
                    let holder = self.positions.holder(position);
                    let run;
                    (run, rest) = rest.split_at(rest.len().min(self.positions.range_of(holder).end - position));
                    let mut records = Block::zeros(self.records.rows(), run.len());
                    (0..run.len()).for_each(|j| records.col_mut(j).copy_from_slice(self.records.col(run[j].0)));
                    moves.entry(holder).or_default().push((position, records));
                    position += run.len();
                }
            }
        }
        let (arrived, flag) = comm.deliver_and_reduce(moves, flag, &|a, b| a || b);
        for (position, records) in arrived.into_values().flatten() {
            self.records.storage_mut()[(position - first) * records.rows()..][..records.storage().len()]
                .copy_from_slice(records.storage());
        }
        flag
    }
}
