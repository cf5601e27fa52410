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

/// Labels the rows of `positions` with the indices of the points that belong there. `points` has a
/// row for each row of `layout`. Collective.
pub(crate) fn order_points(layout: &Layout, points: MatRef<'_, f64>, positions: &Layout) -> Result<Layout> {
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
    let mut order: Vec<usize> = (0..mine.len()).collect();
    whole.iter().for_each(|node| points.bisect(&mut order[points.local(node)]));
    Ok(positions.relabelled(order.into_iter().map(|i| points.key(i, 0).1).collect()))
}

fn middle(node: &Range<usize>) -> usize {
    node.start + node.len().div_ceil(2)
}

fn longest_side(bounds: &[(f64, f64)]) -> usize {
    let side = |axis: usize| bounds[axis].1 / 2.0 - bounds[axis].0 / 2.0;
    (0..bounds.len()).fold(0, |best, axis| if side(axis) > side(best) { axis } else { best })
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

    fn bounds(&self, points: impl Iterator<Item = usize>) -> Vec<(f64, f64)> {
        let mut bounds = vec![(f64::INFINITY, f64::NEG_INFINITY); self.records.rows() - 1];
        for point in points {
            bounds.iter_mut().zip(&self.records.col(point)[1..]).for_each(|(b, &x)| *b = (b.0.min(x), b.1.max(x)));
        }
        bounds
    }

    /// Orders points that are all on this process.
    fn bisect(&self, points: &mut [usize]) {
        if points.len() > 1 {
            let (axis, half) = (longest_side(&self.bounds(points.iter().copied())), points.len().div_ceil(2));
            let compare =
                |&a: &usize, &b: &usize| self.key(a, axis).partial_cmp(&self.key(b, axis)).expect("points are finite");
            points.select_nth_unstable_by(half, compare);
            let (left, right) = points.split_at_mut(half);
            self.bisect(left);
            self.bisect(right);
        }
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
        let bounds =
            by_node(&comm, nodes.iter().map(|node| (node.start, self.bounds(self.local(node)))).collect(), widen);
        let keys_of = |node: &Range<usize>| {
            let axis = longest_side(&bounds[&node.start]);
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
