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

    /// Several at once, from the keys that are wanted of each owner. Also reduces a value. Collective.
    pub fn several<const N: usize, V: Message>(
        comm: &Comm,
        owners: [Mail<usize>; N],
        value: V,
        combine: &dyn Fn(V, V) -> V,
    ) -> ([Self; N], V) {
        let lists = (0..N).flat_map(|kind| owners[kind].iter().map(move |(&to, keys)| (to, (kind, keys.clone()))));
        let (received, value) = comm.deliver_and_reduce(mail(lists), value, combine);
        let mut all = owners.map(|owners| Self { comm: comm.clone(), readers: Mail::new(), owners });
        for (reader, lists) in received {
            lists.into_iter().for_each(|(kind, keys)| _ = all[kind].readers.insert(reader, keys));
        }
        (all, value)
    }

    /// In the order in which [`Copies::fetch`] gives their values.
    pub fn keys(&self) -> impl Iterator<Item = usize> {
        self.owners.values().flatten().copied()
    }

    /// The values may be references to those of the result. Only partners wait for each other. Collective.
    pub fn fetch<V: serde::Serialize, M: Message>(&self, value: &dyn Fn(usize) -> V) -> Vec<M> {
        self.fetch_during(value, || ())
    }

    /// The same, with work that is done while they travel. Collective.
    pub fn fetch_during<V: serde::Serialize, M: Message>(
        &self,
        value: &dyn Fn(usize) -> V,
        work: impl FnOnce(),
    ) -> Vec<M> {
        let post = |(reader, keys): (&usize, &Vec<usize>)| {
            self.comm.post(*reader, &keys.iter().map(|&key| value(key)).collect::<Vec<_>>())
        };
        let _posted: Vec<_> = self.readers.iter().map(post).collect();
        work();
        self.owners.keys().flat_map(|&owner| self.comm.receive::<Vec<M>>(owner)).collect()
    }
}
