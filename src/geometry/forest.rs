//! The trees of the targets and of the sources of a sum, with one numbering of their nodes.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use super::bounds::{Bounds, node_bounds};
use super::cloud::Cloud;
use super::ordering::order_points;
use crate::prelude::*;

/// Points in the order of the tree, which is the same for any size of its leaves. Their labels are their indices.
pub(crate) struct Ordered {
    pub positions: Layout,
    pub cloud: Cloud,
    /// Whether they came in that order.
    is_in_place: bool,
}

impl Ordered {
    /// Collective.
    pub fn new(layout: &Layout, points: MatRef<'_, f64>, is_in_place: bool) -> Result<Self> {
        if is_in_place {
            return Ok(Self {
                positions: layout.clone(),
                cloud: Cloud::new(points, |row| layout.index(row)),
                is_in_place,
            });
        }
        let positions = Layout::even(layout.comm(), layout.size());
        let (order, records) = order_points(layout, points, &positions)?;
        Ok(Self {
            positions,
            cloud: Cloud::new(records.view().transpose().get(.., 1..), |row| order.index(row)),
            is_in_place,
        })
    }

    /// A tree with such leaves, and the points of this process's. Collective.
    pub fn partitioned(&self, leaf_size: usize) -> Result<(Partition, Cloud)> {
        let partition = Partition::new(self.positions.comm(), Tree::new(self.positions.size(), leaf_size));
        let cloud = self.cloud.moved(&Route::new(&self.positions, &partition.layout())?);
        Ok((partition, cloud))
    }
}

/// One of the trees.
pub(crate) struct Side {
    pub partition: Partition,
    /// The numbers of all its nodes begin here, and this process's have these slots.
    pub first: usize,
    pub slots: Range<usize>,
    holders: Layout,
    /// The indices of this process's rows.
    pub order: Layout,
}

impl Side {
    pub fn slot(&self, node: &Node) -> usize {
        self.slots.start + self.partition.slot(node)
    }
}

/// The targets' tree, and then the sources' unless they are the same points.
pub(crate) struct Forest {
    pub sides: Vec<Side>,
    /// For each slot. Only a leaf has points.
    pub(super) bounds: Vec<Bounds>,
    pub points: Vec<Cloud>,
}

impl Forest {
    /// Collective.
    pub fn new(sides: &[Ordered], leaf_size: usize) -> Result<Self> {
        let (mut forest, mut first) = (Self { sides: Vec::new(), bounds: Vec::new(), points: Vec::new() }, 0);
        for ordered in sides {
            let ((partition, cloud), start) = (ordered.partitioned(leaf_size)?, forest.points.len());
            let of_node =
                |node: Node| if node.is_leaf() { cloud.rows(partition.local(&node)) } else { Cloud::default() };
            forest.points.extend(partition.comm.map(partition.nodes().collect(), of_node));
            forest.bounds.extend(node_bounds(&partition, cloud.points()));
            let (holders, rows) = (partition.node_layout(), partition.layout());
            let order = if ordered.is_in_place { rows } else { rows.relabelled(cloud.labels().into()) };
            let next = first + holders.size();
            forest.sides.push(Side { partition, first, slots: start..forest.points.len(), holders, order });
            first = next;
        }
        Ok(forest)
    }

    pub fn comm(&self) -> &Comm {
        &self.sides[0].partition.comm
    }

    fn side(&self, number: usize) -> &Side {
        let last = &self.sides[self.sides.len() - 1];
        if number < last.first { &self.sides[0] } else { last }
    }

    /// That of a node, if it is this process's.
    pub fn slot(&self, number: usize) -> Option<usize> {
        let Side { partition, first, slots, .. } = self.side(number);
        partition.ids.contains(&(number - first)).then(|| slots.start + (number - first) - partition.ids.start)
    }

    /// Whether any of these nodes of one tree is.
    pub(super) fn has_any(&self, numbers: Range<usize>) -> bool {
        let Side { partition, first, .. } = self.side(numbers.start);
        (numbers.start - first).max(partition.ids.start) < (numbers.end - first).min(partition.ids.end)
    }

    pub fn owner(&self, number: usize) -> usize {
        let side = self.side(number);
        side.holders.holder(number - side.first)
    }

    /// The values of those of these nodes that are elsewhere, from values for each slot. Collective.
    pub fn foreign<M: Message>(&self, values: &[M], numbers: impl Iterator<Item = usize>) -> HashMap<usize, M> {
        self.foreign_and_sums(values, numbers, Vec::new()).0
    }

    /// The same, with the sums of all processes' counts. Collective.
    pub fn foreign_and_sums<M: Message>(
        &self,
        values: &[M],
        numbers: impl Iterator<Item = usize>,
        counts: Vec<usize>,
    ) -> (HashMap<usize, M>, Vec<usize>) {
        let numbers: BTreeSet<usize> = numbers.filter(|&number| self.slot(number).is_none()).collect();
        let owners = mail(numbers.into_iter().map(|number| (self.owner(number), number)));
        let ([copies], sums) = Copies::several(self.comm(), [owners], counts, &added);
        let found = copies.fetch(&|number| &values[self.slot(number).expect("its owner is asked")]);
        (copies.keys().zip(found).collect(), sums)
    }
}
