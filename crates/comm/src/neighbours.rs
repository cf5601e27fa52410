//! The third sweep: over a level whose boxes work on their neighbours, colour by colour.
//!
//! Boxes of one colour are no neighbours, so they take their steps together. A step may read its neighbours
//! ([`Neighbourhood::pull`]) or leave something for them to add ([`Neighbourhood::push`]). A box adds in the order of the senders'
//! numbers, so its result depends neither on the threads nor on the processes.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Boxes, Message};

/// For each other process, some of this one's boxes.
type Partners = BTreeMap<usize, BTreeSet<usize>>;

/// Values with the numbers of their boxes, which ascend, as they do from one process to the next.
struct Received<M>(Vec<(usize, M)>);

impl<M> Received<M> {
    fn of(&self, number: usize) -> &M {
        &self.0[self.0.binary_search_by_key(&number, |(own, _)| *own).expect("its owner has sent it")].1
    }
}

/// Box `to` is at `place` in the list of box `from`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Link {
    to: usize,
    from: usize,
    place: usize,
}

/// What the boxes of one colour mean for this process.
#[derive(Clone, Default)]
struct Group {
    /// Its boxes of the colour that have neighbours elsewhere, and its boxes that are neighbours of such.
    reaching: Partners,
    reached: Partners,
    /// The links that end at its boxes, in order.
    links: Vec<Link>,
}

/// This process's boxes of a level, with their neighbours. All methods are collective, and slices have an item for
/// each box.
pub struct Neighbourhood {
    pub boxes: Boxes,
    neighbours: Vec<Vec<usize>>,
    colours: Vec<usize>,
    groups: Vec<Group>,
}

impl Neighbourhood {
    /// No box may have the colour of one of its neighbours.
    pub fn new(boxes: &Boxes, neighbours: Vec<Vec<usize>>, colours: Vec<usize>) -> Self {
        let count = colours.iter().max().map_or(0, |last| last + 1);
        let (mut groups, mut links) = (vec![Group::default(); count], Vec::new());
        for ((from, list), &colour) in boxes.numbers.clone().zip(&neighbours).zip(&colours) {
            for (place, &to) in list.iter().enumerate() {
                links.push((to, (from, place, colour)));
                if boxes.place(to).is_none() {
                    groups[colour].reaching.entry(boxes.owner(to)).or_default().insert(from);
                }
            }
        }
        for (to, (from, place, colour)) in boxes.deliver(links.into_iter()) {
            groups.resize_with(groups.len().max(colour + 1), Group::default);
            groups[colour].links.push(Link { to, from, place });
            if boxes.place(from).is_none() {
                groups[colour].reached.entry(boxes.owner(from)).or_default().insert(to);
            }
        }
        groups.iter_mut().for_each(|group| group.links.sort_unstable());
        Self { boxes: boxes.clone(), neighbours, colours, groups }
    }

    /// The colours that concern this process, in the order of their turns.
    pub fn colours(&self) -> std::ops::Range<usize> {
        0..self.groups.len()
    }

    /// Sends each partner in `to` the values of its boxes, and returns those that the partners in `from` send.
    fn swap<'a, M: Message + 'a>(&self, [to, from]: [&Partners; 2], value: &dyn Fn(usize) -> &'a M) -> Received<M> {
        let (comm, first) = (&self.boxes.comm, self.boxes.numbers.start);
        let (mut posted, mut received) = (Vec::new(), Vec::new());
        for (&process, numbers) in to {
            let list: Vec<_> = numbers.iter().map(|&number| (number, value(number - first))).collect();
            posted.push(comm.post(process, &list));
        }
        for &process in from.keys() {
            received.append(&mut comm.receive(process));
        }
        Received(received)
    }

    /// Takes the step of each box of the colour, given its place. Other boxes have no result.
    pub fn each<S: Send, R: Send>(
        &self,
        colour: usize,
        states: &mut [S],
        step: impl Fn(usize, &mut S) -> R + Sync,
    ) -> Vec<Option<R>> {
        let mut results: Vec<Option<R>> = states.iter().map(|_| None).collect();
        let jobs = states.iter_mut().zip(&mut results).enumerate().filter(|(place, _)| self.colours[*place] == colour);
        self.boxes.comm.for_each(jobs.collect(), |(place, (state, result))| *result = Some(step(place, state)));
        results
    }

    /// Like [`Neighbourhood::each`], and the step also gets what its neighbours `show`, in the order of its list.
    pub fn pull<S: Send, M: Message + Sync, R: Send>(
        &self,
        colour: usize,
        states: &mut [S],
        show: impl Fn(&S) -> &M,
        step: impl Fn(usize, &mut S, &[&M]) -> R + Sync,
    ) -> Vec<Option<R>> {
        let group = &self.groups[colour];
        let foreign = self.swap([&group.reached, &group.reaching], &|place| show(&states[place]));
        let (mut stepping, mut shown) = (Vec::with_capacity(states.len()), Vec::with_capacity(states.len()));
        for (state, &own) in states.iter_mut().zip(&self.colours) {
            let (to_step, to_show) = if own == colour { (Some(state), None) } else { (None, Some(show(state))) };
            stepping.push(to_step);
            shown.push(to_show);
        }
        self.each(colour, &mut stepping, |place, state| {
            let look = |number: &usize| match self.boxes.place(*number) {
                Some(place) => shown[place].expect("neighbours differ in colour"),
                None => foreign.of(*number),
            };
            let near: Vec<&M> = self.neighbours[place].iter().map(look).collect();
            step(place, state.as_mut().expect("it has the colour"), &near)
        })
    }

    /// Hands what the boxes of the colour have left to each of their neighbours, with its place in their list.
    pub fn push<S: Send, M: Message + Sync>(
        &self,
        colour: usize,
        states: &mut [S],
        left: Vec<Option<M>>,
        add: impl Fn(&mut S, &M, usize) + Sync,
    ) {
        let group = &self.groups[colour];
        let own = |place: usize| left[place].as_ref().expect("each box of the colour has taken its step");
        let foreign = self.swap([&group.reaching, &group.reached], &own);
        let mut runs = group.links.chunk_by(|a, b| a.to == b.to).peekable();
        let with_links = |(number, state)| Some((state, runs.next_if(|links| links[0].to == number)?));
        let jobs = self.boxes.numbers.clone().zip(states).filter_map(with_links).collect();
        self.boxes.comm.for_each(jobs, |(state, links): (&mut S, &[Link])| {
            for link in links {
                add(state, self.boxes.place(link.from).map_or_else(|| foreign.of(link.from), own), link.place);
            }
        });
    }
}
