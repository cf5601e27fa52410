//! Values that other processes own, and that are fetched again and again.

use crate::{Comm, Mail, Message, mail};

/// Who needs which of whose values. A value has a key.
#[derive(Clone)]
pub struct Copies {
    pub(crate) comm: Comm,
    /// The keys that each partner reads here, and those that are read there.
    pub(crate) readers: Mail<usize>,
    pub(crate) owners: Mail<usize>,
}

impl Copies {
    /// For the keys that this process wants from others. Collective.
    pub fn new(comm: &Comm, keys: impl Iterator<Item = usize>, owner: impl Fn(usize) -> usize) -> Self {
        let owners = mail(keys.map(|key| (owner(key), key)));
        Self { comm: comm.clone(), readers: comm.deliver(owners.clone()), owners }
    }

    /// In the order in which [`Copies::fetch`] gives their values.
    pub fn keys(&self) -> impl Iterator<Item = usize> {
        self.owners.values().flatten().copied()
    }

    /// The values may be references to those of the result. Only partners wait for each other. Collective.
    pub fn fetch<V: serde::Serialize, M: Message>(&self, value: &dyn Fn(usize) -> V) -> Vec<M> {
        let post = |(reader, keys): (&usize, &Vec<usize>)| {
            self.comm.post(*reader, &keys.iter().map(|&key| value(key)).collect::<Vec<_>>())
        };
        let _posted: Vec<_> = self.readers.iter().map(post).collect();
        self.owners.keys().flat_map(|&owner| self.comm.receive::<Vec<M>>(owner)).collect()
    }
}
