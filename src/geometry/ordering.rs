//! Ordering points by recursive median bisection, across the processes.
//!
//! Each node is split across the longest side of its bounding box, and ties go by index. The split
//! is exact and goes on down to single points, so the order depends on the points alone.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::prelude::*;

/// A point's place along one axis. No two points have the same.
#[derive(Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
struct Key(f64, usize);

/// Values for the nodes that span several processes, by their first position.
type ByNode<V> = BTreeMap<usize, V>;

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

/// The first two indices whose points are the same, if there are any. Equal points meet on the process that their hash names.
/// Collective.
pub(crate) fn repeated_point(
    comm: &Comm,
    points: MatRef<'_, f64>,
    index: &dyn Fn(usize) -> usize,
) -> Option<[usize; 2]> {
    let (mut lists, mut bytes) = (vec![Vec::new(); comm.processes()], Vec::new());
    for (row, point) in points.row_iter().enumerate() {
        bytes.clear();
        point.iter().for_each(|x| bytes.extend((x + 0.0).to_le_bytes()));
        let hash = xxhash_rust::xxh3::xxh3_128(&bytes);
        lists[hash as usize % comm.processes()].push((hash, index(row)));
    }
    let mut all = comm.exchange(lists).concat();
    all.sort_unstable();
    let own = all.windows(2).filter(|pair| pair[0].0 == pair[1].0).map(|pair| [pair[0].1, pair[1].1]).min();
    comm.reduce(own, |a, b| a.into_iter().chain(b).min())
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

    let mine = positions.range();
    let (mut nodes, mut whole) = (Vec::new(), Vec::new());
    let mut sort_in = |node: Range<usize>, nodes: &mut Vec<Range<usize>>| {
        if mine.start <= node.start && node.end <= mine.end {
            whole.push(node);
        } else if node.start.max(mine.start) < node.end.min(mine.end) {
            nodes.push(node);
        }
    };
    sort_in(0..positions.size(), &mut nodes);
    while comm.any(!nodes.is_empty()) {
        points.split_shared(&nodes);
        for node in std::mem::take(&mut nodes) {
            sort_in(node.start..middle(&node), &mut nodes);
            sort_in(middle(&node)..node.end, &mut nodes);
        }
    }
    for rows in whole.iter().map(|node| points.local(node)).collect::<Vec<_>>() {
        let records = &mut points.records.storage_mut()[rows.start * (1 + axes)..rows.end * (1 + axes)];
        bisect(comm, [&mut records.to_vec(), records], &mut vec![0; rows.len()], true);
    }
    Ok((positions.relabelled((0..mine.len()).map(|i| points.key(i, 0).1).collect()), points.records))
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
    // Integers in the order of the keys compare without a branch.
    let key = |record: &[f64]| {
        let bits = (record[1 + axis] + 0.0).to_bits();
        u128::from(bits ^ ((bits as i64 >> 63) as u64 | 1 << 63)) << 64 | u128::from(record[0].to_bits())
    };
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

/// Combines the processes' values for each node. Collective.
fn by_node<V: Message>(comm: &Comm, values: ByNode<V>, combine: impl Fn(V, V) -> V) -> ByNode<V> {
    comm.reduce(values, |mut all, others| {
        for (node, value) in others {
            let value = match all.remove(&node) {
                Some(earlier) => combine(earlier, value),
                None => value,
            };
            all.insert(node, value);
        }
        all
    })
}

impl Points {
    fn key(&self, point: usize, axis: usize) -> Key {
        let record = self.records.col(point);
        Key(record[1 + axis], record[0] as usize)
    }

    fn local(&self, node: &Range<usize>) -> Range<usize> {
        let mine = self.positions.range();
        node.start.max(mine.start) - mine.start..node.end.min(mine.end) - mine.start
    }

    fn bounds(&self, node: &Range<usize>) -> Vec<(f64, f64)> {
        self.records.view().get(1.., self.local(node)).row_iter().map(|axis| extent(axis.iter())).collect()
    }

    /// The first key of each node's right child, by quickselect on all nodes at once. Collective.
    fn medians(&self, nodes: &[Range<usize>], keys: &[Vec<Key>]) -> Vec<Key> {
        let comm = self.positions.comm();
        let mut candidates = keys.to_vec();
        // Each node's latest pivot, and the place of its median among the candidates.
        let mut found: Vec<_> = nodes.iter().map(|node| (Key(0.0, 0), middle(node) - node.start)).collect();
        for round in 0.. {
            let ticket = |key: &Key| (xxhash_rust::xxh3::xxh3_64_with_seed(&key.1.to_le_bytes(), round), *key);
            let draw = |(node, keys): (&Range<usize>, &Vec<Key>)| {
                Some((node.start, keys.iter().map(ticket).min_by_key(|t| t.0)?))
            };
            let pivots =
                by_node(
                    comm,
                    nodes.iter().zip(&candidates).filter_map(draw).collect(),
                    |a, b| if a.0 < b.0 { a } else { b },
                );
            if pivots.is_empty() {
                break;
            }
            let count = |(node, keys): (&Range<usize>, &Vec<Key>)| {
                let pivot = pivots.get(&node.start)?.1;
                Some((node.start, keys.iter().filter(|&&key| key < pivot).count()))
            };
            let counts = by_node(comm, nodes.iter().zip(&candidates).filter_map(count).collect(), |a, b| a + b);
            for ((node, keys), (median, place)) in nodes.iter().zip(&mut candidates).zip(&mut found) {
                let Some(&(_, pivot)) = pivots.get(&node.start) else { continue };
                let below = counts[&node.start];
                keys.retain(|&key| (*place < below && key < pivot) || (*place > below && key > pivot));
                *median = pivot;
                *place -= if *place > below { below + 1 } else { 0 };
            }
        }
        found.into_iter().map(|(median, _)| median).collect()
    }

    /// Moves the points of each of `nodes` into the child where they belong. Collective.
    fn split_shared(&mut self, nodes: &[Range<usize>]) {
        let (comm, first) = (self.positions.comm().clone(), self.positions.range().start);
        let widen = |a: Vec<(f64, f64)>, b: Vec<(f64, f64)>| {
            a.iter().zip(b).map(|(a, b)| (a.0.min(b.0), a.1.max(b.1))).collect()
        };
        let bounds = by_node(&comm, nodes.iter().map(|node| (node.start, self.bounds(node))).collect(), widen);
        let keys_of = |node: &Range<usize>| {
            let axis = longest_side(bounds[&node.start].iter().copied());
            self.local(node).map(|point| self.key(point, axis)).collect()
        };
        let keys: Vec<Vec<Key>> = nodes.iter().map(keys_of).collect();
        let medians = self.medians(nodes, &keys);
        let lefts = nodes.iter().zip(&keys).zip(&medians);
        let lefts = comm.gather(
            lefts
                .map(|((node, keys), median)| (node.start, keys.iter().filter(|key| *key < median).count()))
                .collect::<ByNode<_>>(),
        );

        let mut moves = vec![Vec::new(); comm.processes()];
        for ((node, keys), median) in nodes.iter().zip(&keys).zip(&medians) {
            let left_before: usize = lefts[..comm.process()].iter().filter_map(|counts| counts.get(&node.start)).sum();
            let mut next = [node.start + left_before, middle(node) + first.saturating_sub(node.start) - left_before];
            for (point, key) in self.local(node).zip(keys) {
                let position = &mut next[usize::from(key >= median)];
                let list = &mut moves[self.positions.holder(*position)];
                list.push(*position as f64);
                list.extend_from_slice(self.records.col(point));
                *position += 1;
            }
        }
        for list in comm.exchange(moves) {
            for moved in list.chunks(1 + self.records.rows()) {
                self.records.col_mut(moved[0] as usize - first).copy_from_slice(&moved[1..]);
            }
        }
    }
}
