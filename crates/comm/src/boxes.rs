//! The nodes of one level, called boxes, and what is asked of them once: siblings, values and colours.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::tree::{Node, Ownership};
use crate::{Comm, Copies, Message, Partition, mail};

/// This process's boxes of a level. A box's number is its place in the level, from the left.
#[derive(Clone)]
pub struct Boxes {
    pub comm: Comm,
    ownership: Ownership,
    height: u32,
    pub numbers: Range<usize>,
    pub nodes: Vec<Node>,
}

impl Partition {
    /// For each level, from the root down.
    pub fn levels(&self) -> Vec<Boxes> {
        let (ownership, depth) = (self.ownership(), self.tree().depth());
        let leaves = ownership.leaves(self.comm.process());
        let empty = |height: u32| {
            let numbers = leaves.start.div_ceil(1 << height)..leaves.end.div_ceil(1 << height);
            Boxes { comm: self.comm.clone(), ownership, height, nodes: Vec::with_capacity(numbers.len()), numbers }
        };
        let mut levels: Vec<Boxes> = (0..=depth).rev().map(empty).collect();
        self.nodes().for_each(|node| levels[node.level as usize].nodes.push(node));
        levels
    }
}

impl Boxes {
    /// The process that has this box.
    pub fn owner(&self, number: usize) -> usize {
        self.ownership.leaf_owner(number << self.height)
    }

    /// The place of a box among this process's, if it is one of them.
    pub fn place(&self, number: usize) -> Option<usize> {
        self.numbers.contains(&number).then(|| number - self.numbers.start)
    }

    /// Whether it is the level of the root.
    pub fn is_root(&self) -> bool {
        self.height == self.ownership.tree.depth()
    }

    fn begins_with_right_child(&self) -> bool {
        self.numbers.start % 2 == 1 && !self.numbers.is_empty()
    }

    /// From a value for each box to the two of each parent. Collective.
    pub fn pair<M: Message>(&self, values: Vec<M>) -> Vec<[M; 2]> {
        let (mut pairs, mut values) = (Vec::with_capacity(values.len() / 2 + 1), values.into_iter());
        let leaving = self.begins_with_right_child().then(|| values.next()).flatten();
        let _posted = leaving.map(|right| self.comm.post(self.owner(self.numbers.start - 1), &right));
        while let Some(left) = values.next() {
            pairs.push([left, values.next().unwrap_or_else(|| self.comm.receive(self.owner(self.numbers.end)))]);
        }
        pairs
    }

    /// The reverse of [`Boxes::pair`]. Collective.
    pub fn unpair<M: Message>(&self, pairs: Vec<[M; 2]>) -> Vec<M> {
        let mut values = pairs.into_flattened();
        let leaving = (self.numbers.end % 2 == 1).then(|| values.pop()).flatten();
        let _posted = leaving.map(|right| self.comm.post(self.owner(self.numbers.end), &right));
        if self.begins_with_right_child() {
            values.insert(0, self.comm.receive(self.owner(self.numbers.start - 1)));
        }
        values
    }

    /// Hands each item to the owner of the box that it names. Collective.
    pub fn deliver<M: Message>(&self, items: impl Iterator<Item = (usize, M)>) -> Vec<(usize, M)> {
        self.comm.deliver(mail(items.map(|item| (self.owner(item.0), item)))).into_values().flatten().collect()
    }

    /// For the boxes elsewhere that `wanted` names. Collective.
    fn copies(&self, wanted: &[Vec<usize>]) -> Copies {
        let foreign: BTreeSet<usize> = wanted.iter().flatten().copied().filter(|&n| self.place(n).is_none()).collect();
        Copies::new(&self.comm, foreign.into_iter(), |number| self.owner(number))
    }

    /// The values of this process's boxes, with copies of those. Collective.
    pub fn with_halo<M: Message>(&self, own: Vec<M>, wanted: &[Vec<usize>]) -> Halo<M> {
        let (copies, first) = (self.copies(wanted), self.numbers.start);
        let foreign = copies.keys().zip(copies.fetch(&|number| &own[number - first])).collect();
        Halo { first, own, foreign, copies }
    }

    /// A colour for each box that differs from those of its neighbours, and of the boxes whose neighbour it is.
    /// Boxes take the lowest free colour in the order of a hash of their numbers, whoever owns them. Collective.
    pub fn colours(&self, neighbours: &[Vec<usize>]) -> Vec<usize> {
        let (first, mut linked) = (self.numbers.start, neighbours.to_vec());
        let links =
            self.numbers.clone().zip(neighbours).flat_map(|(from, list)| list.iter().map(move |&to| (to, from)));
        self.deliver(links).into_iter().for_each(|(to, from)| linked[to - first].push(from));
        let turn = |number: usize| (xxhash_rust::xxh3::xxh3_64(&(number as u64).to_le_bytes()), number);
        let mut waiting: Vec<usize> = self.numbers.clone().collect();
        waiting.sort_by_cached_key(|&number| turn(number));
        let (mut colours, mut foreign) = (vec![None; waiting.len()], BTreeMap::<usize, Option<usize>>::new());
        // Partners tell each other in rounds, until one has all that it wants of the other.
        let (Copies { comm, mut readers, mut owners }, mut posted) = (self.copies(&linked), Vec::new());
        while !(waiting.is_empty() && readers.is_empty() && owners.is_empty()) {
            waiting.retain(|&number| {
                let earlier = linked[number - first].iter().filter(|&&other| turn(other) < turn(number));
                let colour =
                    |other: &usize| self.place(*other).map_or_else(|| *foreign.get(other)?, |place| colours[place]);
                let taken: Option<Vec<usize>> = earlier.map(colour).collect();
                colours[number - first] = taken.and_then(|taken| (0..).find(|colour| !taken.contains(colour)));
                colours[number - first].is_none()
            });
            readers.retain(|&reader, numbers| {
                let list: Vec<Option<usize>> = numbers.iter().map(|number| colours[number - first]).collect();
                posted.push(comm.post(reader, &list));
                list.contains(&None)
            });
            owners.retain(|&owner, numbers| {
                let list: Vec<Option<usize>> = comm.receive(owner);
                foreign.extend(numbers.iter().copied().zip(list.iter().copied()));
                list.contains(&None)
            });
        }
        colours.into_iter().flatten().collect()
    }
}

/// Values by the numbers of their boxes.
pub struct Halo<M> {
    pub(crate) first: usize,
    /// By their places.
    pub own: Vec<M>,
    pub foreign: BTreeMap<usize, M>,
    pub(crate) copies: Copies,
}

impl<M> Halo<M> {
    /// Default values for the same boxes.
    pub fn blank<N: Default>(&self) -> Halo<N> {
        let (own, foreign) =
            (self.own.iter().map(|_| N::default()), self.foreign.keys().map(|&key| (key, N::default())));
        Halo { first: self.first, own: own.collect(), foreign: foreign.collect(), copies: self.copies.clone() }
    }
}

impl<M> std::ops::Index<usize> for Halo<M> {
    type Output = M;

    fn index(&self, number: usize) -> &M {
        self.own.get(number.wrapping_sub(self.first)).unwrap_or_else(|| &self.foreign[&number])
    }
}
