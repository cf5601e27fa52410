//! Values that other processes own, and that are fetched again and again.

use crate::{Comm, Message};

/// Who needs which of whose values. A value has a key.
pub struct Copies {
    comm: Comm,
    /// The keys that each partner reads here, and those that are read there.
    readers: Vec<(usize, Vec<usize>)>,
    owners: Vec<(usize, Vec<usize>)>,
}

impl Copies {
    /// For the keys that this process wants from others. Collective.
    pub fn new(comm: &Comm, keys: impl Iterator<Item = usize>, owner: impl Fn(usize) -> usize) -> Self {
        let mut asked = vec![Vec::new(); comm.processes()];
        keys.for_each(|key| asked[owner(key)].push(key));
        let partners =
            |lists: Vec<Vec<usize>>| lists.into_iter().enumerate().filter(|(_, keys)| !keys.is_empty()).collect();
        Self { comm: comm.clone(), readers: partners(comm.exchange(asked.clone())), owners: partners(asked) }
    }

    /// In the order in which [`Copies::fetch`] gives their values.
    pub fn keys(&self) -> impl Iterator<Item = usize> {
        self.owners.iter().flat_map(|(_, keys)| keys).copied()
    }

    /// Only partners wait for each other. Collective.
    pub fn fetch<'a, M: Message + 'a>(&self, value: &dyn Fn(usize) -> &'a M) -> Vec<M> {
        let post = |(reader, keys): &(usize, Vec<usize>)| {
            self.comm.post(*reader, &keys.iter().map(|&key| value(key)).collect::<Vec<_>>())
        };
        let _posted: Vec<_> = self.readers.iter().map(post).collect();
        self.owners.iter().flat_map(|(owner, _)| self.comm.receive::<Vec<M>>(*owner)).collect()
    }
}
