//! What the boxes of a halo have done in their turns, colour by colour. Only partners wait for each other.

use std::collections::{BTreeMap, BTreeSet};

use crate::comm::{decoded, encoded};
use crate::transport::Posted;
use crate::{Channel, Comm, Halo, Mail, Message, mail};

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

    /// Sends each reader of this colour's boxes the letter that is written for it and their numbers, in the order in which they are due.
    /// Colours must ascend.
    pub fn tell<L: serde::Serialize>(
        &mut self,
        colour: usize,
        due: impl Fn(usize) -> usize,
        write: impl Fn(usize, &[usize]) -> L,
    ) {
        let mut readers = Vec::from_iter(self.readers.remove(&colour).unwrap_or_default());
        readers.sort_by_cached_key(|own| due(own.0));
        self.posted.extend(readers.into_iter().map(|(reader, numbers)| {
            self.comm.transport().post((reader, Channel::Relay), encoded(&write(reader, &numbers)))
        }));
    }

    /// Each owner's letters of the colours before some one, as far as they have not been heard. It does the work while it waits.
    pub fn hear<L: Message>(&mut self, before: &dyn Fn(usize) -> usize, work: &dyn Fn()) -> Vec<L> {
        let mut letters = Vec::new();
        for (&owner, colours) in &mut self.awaited {
            let later = colours.split_off(&before(owner));
            letters.extend(
                std::mem::replace(colours, later)
                    .iter()
                    .map(|_| decoded::<L>(&self.comm.transport().receive((owner, Channel::Relay), work))),
            );
        }
        letters
    }
}
