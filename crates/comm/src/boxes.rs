//! The nodes of one level, called boxes, and what is asked of them once: siblings, values and colours.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::tree::{Node, Ownership};
use crate::{Comm, Copies, Mail, Message, Partition, mail};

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

    /// The processes after the first that have boxes, with the number of those.
    fn others(&self) -> impl Iterator<Item = (usize, usize)> {
        let owners = mail((0..self.ownership.tree.leaves() >> self.height).map(|number| (self.owner(number), ())));
        owners.into_iter().skip(1).map(|(owner, boxes)| (owner, boxes.len()))
    }

    /// On process 0, the lists of all processes that have boxes. It is for a level of few. Collective.
    pub fn collect<M: Message>(&self, mut list: Vec<M>) -> Option<Vec<M>> {
        if self.comm.process() > 0 {
            (!self.numbers.is_empty()).then(|| self.comm.send(0, &list));
            return None;
        }
        self.others().for_each(|(owner, _)| list.extend(self.comm.receive::<Vec<M>>(owner)));
        Some(list)
    }

    /// The reverse, from a value for each box. Collective.
    pub fn spread<M: Message>(&self, all: Option<Vec<M>>) -> Vec<M> {
        let Some(mut own) = all else { return if self.numbers.is_empty() { Vec::new() } else { self.comm.receive(0) } };
        let others = own.split_off(self.numbers.end);
        let mut rest = &others[..];
        let _posted: Vec<_> =
            self.others().map(|(to, count)| self.comm.post(to, &rest.split_off(..count).unwrap_or_default())).collect();
        own
    }

    /// The number of each box with each of those in its list.
    pub fn links(&self, lists: &[Vec<usize>]) -> impl Iterator<Item = (usize, usize)> {
        self.numbers.clone().zip(lists).flat_map(|(own, list)| list.iter().map(move |&other| (own, other)))
    }

    /// For links that each have their reverse, so that no owner has to be told.
    fn mutual_copies(&self, links: &[Vec<usize>]) -> Copies {
        let crossing: Vec<_> =
            self.links(links).map(<[_; 2]>::from).filter(|link| self.place(link[1]).is_none()).collect();
        let [readers, owners] = [0, 1].map(|end| {
            mail(crossing.iter().map(|link| (self.owner(link[1]), link[end])).collect::<BTreeSet<_>>().into_iter())
        });
        Copies { comm: self.comm.clone(), readers, owners }
    }

    fn halo<M: Message>(&self, own: Vec<M>, copies: Copies) -> Halo<M> {
        let first = self.numbers.start;
        let foreign = copies.keys().zip(copies.fetch(&|number| &own[number - first])).collect();
        Halo { first, own, foreign, copies }
    }

    /// The values of this process's boxes, with copies of those elsewhere that `wanted` names. Collective.
    pub fn with_halo<M: Message>(&self, own: Vec<M>, wanted: &[Vec<usize>]) -> Halo<M> {
        let foreign: BTreeSet<usize> = wanted.iter().flatten().copied().filter(|&n| self.place(n).is_none()).collect();
        self.halo(own, Copies::new(&self.comm, foreign.into_iter(), |number| self.owner(number)))
    }

    /// The same if each box is wanted by those that it wants. Only partners wait for each other. Collective.
    pub fn with_mutual_halo<M: Message>(&self, own: Vec<M>, wanted: &[Vec<usize>]) -> Halo<M> {
        self.halo(own, self.mutual_copies(wanted))
    }

    /// For each box of these levels, the numbers of those that have it in their lists. Collective.
    pub fn referrers(levels: &[Self], lists: &[Vec<Vec<usize>>]) -> Vec<Vec<Vec<usize>>> {
        let mut all: Vec<Vec<Vec<_>>> = lists.iter().map(|own| vec![Vec::new(); own.len()]).collect();
        let mut letters = Vec::new();
        for (level, (boxes, lists)) in levels.iter().zip(lists).enumerate() {
            for (from, to) in boxes.links(lists) {
                match boxes.place(to) {
                    Some(there) => all[level][there].push(from),
                    None => letters.push((boxes.owner(to), (level, to, from))),
                }
            }
        }
        for (level, to, from) in levels[0].comm.deliver(mail(letters.into_iter())).into_values().flatten() {
            all[level][to - levels[level].numbers.start].push(from);
        }
        all
    }

    /// A colour for each box that differs from those of the boxes that it is linked with, and that are linked with it in turn. Boxes take
    /// the lowest free colour by descending priority, and then in the order of a hash of their numbers, whoever owns them. Collective.
    pub fn colours(&self, linked: &[Vec<usize>], priority: &dyn Fn(usize) -> usize) -> Vec<usize> {
        let first = self.numbers.start;
        let turn =
            |number: usize| (!priority(number), xxhash_rust::xxh3::xxh3_64(&(number as u64).to_le_bytes()), number);
        let mut waiting: Vec<usize> = self.numbers.clone().collect();
        waiting.sort_by_cached_key(|&number| turn(number));
        let (mut colours, mut foreign) = (vec![None; waiting.len()], BTreeMap::<usize, Option<usize>>::new());
        // Partners tell each other in rounds, until one has all that it wants of the other.
        let (Copies { comm, mut readers, mut owners }, mut posted) = (self.mutual_copies(linked), Vec::new());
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
    /// Sends each list to its process, and returns what has come. The halo must be mutual, and have a box of each. Collective.
    pub fn swap<L: Message>(&self, mail: Mail<L>) -> Vec<L> {
        let Copies { comm, readers, owners } = &self.copies;
        let post = |to: &usize| comm.post(*to, &mail.get(to).map_or(&[][..], Vec::as_slice));
        let _posted: Vec<_> = readers.keys().map(post).collect();
        owners.keys().flat_map(|&from| comm.receive::<Vec<L>>(from)).collect()
    }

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
