//! The search for two points that are the same.

use super::bounds::{Bounds, node_bounds};
use crate::prelude::*;

/// The first two indices whose points are the same, if there are any. Equal points meet on the process that their hash names. If they
/// are a tree's rows, only those travel that another process may have too. Collective.
pub(crate) fn repeated_point(
    (comm, tree): (&Comm, Option<&Partition>),
    points: MatRef<'_, f64>,
    index: &dyn Fn(usize) -> usize,
) -> Option<[usize; 2]> {
    let (mut lists, mut bytes) = (Mail::new(), Vec::new());
    let contested = tree.filter(|_| comm.processes() > 1).map(|tree| contested(tree, points));
    for (row, point) in points.row_iter().enumerate() {
        bytes.clear();
        point.iter().for_each(|x| bytes.extend((x + 0.0).to_le_bytes()));
        let hash = xxhash_rust::xxh3::xxh3_128(&bytes);
        let travels = contested.as_ref().is_none_or(|all| all[row]);
        lists
            .entry(if travels { hash as usize % comm.processes() } else { comm.process() })
            .or_default()
            .push((hash, index(row)));
    }
    let mut all: Vec<_> = comm.deliver(lists).into_values().flatten().collect();
    all.sort_unstable();
    let own = all.windows(2).filter(|pair| pair[0].0 == pair[1].0).map(|pair| [pair[0].1, pair[1].1]).min();
    comm.reduce(own, |a, b| a.into_iter().chain(b).min())
}

/// Whether each point lies in the bounds of both children of a node that processes share. Collective.
fn contested(partition: &Partition, points: MatRef<'_, f64>) -> Vec<bool> {
    let (bounds, mut states) = (node_bounds(partition, points), partition.states::<([Bounds; 2], Vec<bool>)>());
    partition.up(&mut states, |node, (own, _), children: Option<[Bounds; 2]>| {
        let is_shared = node.start + node.len > partition.rows.end;
        *own = children.filter(|_| is_shared).unwrap_or_default();
        bounds[partition.slot(node)].clone()
    });
    partition.down(&mut states, Some(Vec::new()), |node, ([left, right], found), rivals: Vec<Bounds>| {
        let holds = |row: usize, bounds: &Bounds| {
            bounds.iter().zip(points.row(row).iter()).all(|([low, high], x)| low <= x && x <= high)
        };
        if node.is_leaf() {
            *found = partition.local(node).map(|row| rivals.iter().any(|rival| holds(row, rival))).collect();
        }
        let with = |sibling: &Bounds| rivals.iter().chain([sibling]).filter(|own| !own.is_empty()).cloned().collect();
        (!node.is_leaf()).then(|| [with(right), with(left)])
    });
    states.into_iter().flat_map(|state| state.1).collect()
}
