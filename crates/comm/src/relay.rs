//! What the boxes of a halo have done in their turns, colour by colour. Only partners wait for each other.

use std::collections::{BTreeMap, BTreeSet};

use crate::transport::Posted;
use crate::{Comm, Halo, Mail, Message, mail};

/// A process gets one letter for each colour of which it has copies from an owner. Dropping it waits until its own have left, so all
/// letters must have been received by then.
pub struct Relay {
    comm: Comm,
    /// For each colour, the boxes of which each reader has a copy.
    readers: BTreeMap<usize, Mail<usize>>,
    /// The colours that each owner has not told yet.
    awaited: BTreeMap<usize, BTreeSet<usize>>,
    posted: Vec<Posted>,
}

impl Relay {
    pub fn new<M>(halo: &Halo<M>, colour: impl Fn(&M) -> usize) -> Self {
        let read = halo
            .copies
            .readers
            .iter()
            .flat_map(|(&reader, numbers)| numbers.iter().map(move |&number| (reader, number)));
        let by_colour = mail(read.map(|pair| (colour(&halo.own[pair.1 - halo.first]), pair)));
        let colours = |(&owner, numbers): (&usize, &Vec<usize>)| {
            (owner, numbers.iter().map(|&number| colour(&halo[number])).collect())
        };
        Self {
            comm: halo.copies.comm.clone(),
            readers: by_colour.into_iter().map(|(colour, pairs)| (colour, mail(pairs.into_iter()))).collect(),
            awaited: halo.copies.owners.iter().map(colours).collect(),
            posted: Vec::new(),
        }
    }

    /// Sends each reader of this colour's boxes the letter that is written for it and their numbers. Colours must ascend.
    pub fn tell<L: serde::Serialize>(&mut self, colour: usize, write: impl Fn(usize, &[usize]) -> L) {
        for (reader, numbers) in self.readers.remove(&colour).unwrap_or_default() {
            self.posted.push(self.comm.post(reader, &write(reader, &numbers)));
        }
    }

    /// The letters of the colours before this one that have not been heard yet, from the owners that matter now.
    pub fn hear<L: Message>(&mut self, before: usize, matters: impl Fn(usize) -> bool) -> Vec<L> {
        let mut letters = Vec::new();
        for (&owner, colours) in self.awaited.iter_mut().filter(|(owner, _)| matters(**owner)) {
            let later = colours.split_off(&before);
            letters.extend(std::mem::replace(colours, later).into_iter().map(|_| self.comm.receive::<L>(owner)));
        }
        letters
    }
}
