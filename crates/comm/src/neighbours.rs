//! The third sweep: over a level whose boxes work on their neighbours, colour by colour.
//!
//! Boxes of one colour are no neighbours, so they take their steps together. A step may read its neighbours, and may leave something for
//! them to add. A box adds in the order of the senders' numbers, so its result depends neither on the threads nor on the processes.
//! Boxes that have to do with other processes go first, and the others work while the messages travel.

use std::collections::{BTreeMap, BTreeSet};

use crate::transport::Posted;
use crate::{Boxes, Message};

/// For each other process, the places of some of this one's boxes.
type Partners = BTreeMap<usize, BTreeSet<usize>>;

/// Values with the numbers of their boxes, which ascend, as they do from one process to the next.
struct Received<M>(Vec<(usize, M)>);

impl<M> Received<M> {
    fn of(&self, number: usize) -> &M {
        &self.0[self.0.binary_search_by_key(&number, |(own, _)| *own).expect("its owner has sent it")].1
    }
}

/// The box at the place `to` is `at` this place in the list of box `from`.
#[derive(Clone, Copy)]
struct Link {
    to: usize,
    from: usize,
    at: usize,
}

/// The number of a box that has another in its list, the place there, and its colour.
type Referrer = (usize, (usize, usize));

/// What the boxes of one colour mean for this process.
#[derive(Clone, Default)]
struct Group {
    /// The places of its own: those with a link to another process, and the others.
    places: [Vec<usize>; 2],
    /// Its boxes of the colour that have neighbours elsewhere, and its boxes that are neighbours of such.
    reaching: Partners,
    reached: Partners,
    /// The links that end at its boxes, in order.
    links: Vec<Link>,
}

/// What the boxes do in a sweep.
#[allow(clippy::type_complexity, reason = "each function is named here once")]
pub struct Turns<'a, S, V, M> {
    /// What a box shows its neighbours, if they read it. Only its own step may change that.
    pub show: Option<fn(&S) -> &V>,
    /// It gets the box's place and state, and what the neighbours show, in the order of its list.
    pub step: &'a (dyn Fn(usize, &mut S, &[&V]) -> M + Sync),
    /// Hands the result of a step to a neighbour, if they take it, with that one's place in the list.
    pub add: Option<&'a (dyn Fn(&mut S, &M, usize) + Sync)>,
}

/// This process's boxes of a level, with their neighbours.
pub struct Neighbourhood {
    pub boxes: Boxes,
    neighbours: Vec<Vec<usize>>,
    groups: Vec<Group>,
}

impl Neighbourhood {
    /// One for each level. No box may have the colour of one of its neighbours. Collective.
    pub fn of_levels(levels: Vec<Boxes>, neighbours: Vec<Vec<Vec<usize>>>, colours: &[Vec<usize>]) -> Vec<Self> {
        let referrers = Boxes::referrers(&levels, &neighbours, &|[level, place, at]| (at, colours[level][place]));
        let all = levels.into_iter().zip(neighbours).zip(colours).zip(referrers);
        all.map(|(((boxes, neighbours), colours), referrers)| Self::new(boxes, neighbours, colours, referrers))
            .collect()
    }

    fn new(boxes: Boxes, neighbours: Vec<Vec<usize>>, colours: &[usize], referrers: Vec<Vec<Referrer>>) -> Self {
        let all = colours.iter().copied().chain(referrers.iter().flatten().map(|&(_, (_, colour))| colour));
        let mut groups = vec![Group::default(); all.max().map_or(0, |last| last + 1)];
        for (place, ((list, &own), referrers)) in neighbours.iter().zip(colours).zip(referrers).enumerate() {
            let mut is_inner = true;
            for &to in list.iter().filter(|&&to| boxes.place(to).is_none()) {
                groups[own].reaching.entry(boxes.owner(to)).or_default().insert(place);
                is_inner = false;
            }
            for (from, (at, colour)) in referrers {
                groups[colour].links.push(Link { to: place, from, at });
                if boxes.place(from).is_none() {
                    groups[colour].reached.entry(boxes.owner(from)).or_default().insert(place);
                    is_inner = false;
                }
            }
            groups[own].places[usize::from(is_inner)].push(place);
        }
        Self { boxes, neighbours, groups }
    }

    /// Sends each partner the values of its boxes.
    fn post<'a, M: Message + 'a>(&self, to: &Partners, value: &dyn Fn(usize) -> &'a M) -> Vec<Posted> {
        let Boxes { comm, numbers, .. } = &self.boxes;
        let post = |(&process, places): (&usize, &BTreeSet<usize>)| {
            comm.post(process, &places.iter().map(|&place| (numbers.start + place, value(place))).collect::<Vec<_>>())
        };
        to.iter().map(post).collect()
    }

    fn receive<M: Message>(&self, from: &Partners) -> Received<M> {
        Received(from.keys().flat_map(|&process| self.boxes.comm.receive::<Vec<_>>(process)).collect())
    }

    /// Gives each box its turn, by ascending colours or in reverse. There is a state for each box. Collective.
    #[inline(never)]
    pub fn sweep<S: Default + Send + Sync, V: Message + Sync, M: Message + Sync>(
        &self,
        states: &mut [S],
        is_reversed: bool,
        Turns { show, step, add }: Turns<'_, S, V, M>,
    ) {
        let (boxes, mut groups) = (&self.boxes, self.groups.iter().collect::<Vec<_>>());
        is_reversed.then(|| groups.reverse());
        let (mut left, mut foreign): (Vec<Option<M>>, _) =
            (states.iter().map(|_| None).collect(), Received(Vec::new()));
        let take_turns = |places: &[usize], (states, left): (&mut [S], &mut [Option<M>]), foreign: &Received<V>| {
            let jobs = places.iter().map(|&place| (place, std::mem::take(&mut states[place]))).collect();
            let turn = |(place, mut state): (usize, S)| {
                let look = |&number: &usize| match boxes.place(number) {
                    Some(place) => show.map(|show| show(&states[place])),
                    None => show.map(|_| foreign.of(number)),
                };
                let near: Vec<&V> = self.neighbours[place].iter().map_while(look).collect();
                (Some(step(place, &mut state, &near)), state)
            };
            boxes.comm.map(jobs, turn).into_iter().zip(places).for_each(|(own, &at)| (left[at], states[at]) = own);
        };
        let nothing = Group::default();
        for (number, group) in [&nothing].into_iter().chain(groups.iter().copied()).enumerate() {
            let next = groups.get(number).copied().unwrap_or(&nothing);
            take_turns(&group.places[0], (states, &mut left), &foreign);
            let _posted = [
                add.map(|_| self.post(&group.reaching, &|place| left[place].as_ref().expect("it has had its turn"))),
                show.map(|show| self.post(&next.reached, &|place| show(&states[place]))),
            ];
            take_turns(&group.places[1], (states, &mut left), &foreign);
            let added = add.map(|add| (add, self.receive(&group.reached)));
            show.inspect(|_| foreign = self.receive(&next.reaching));
            if let Some((add, theirs)) = added {
                let (mut rest, mut first) = (states.iter_mut(), 0);
                let runs = group.links.chunk_by(|a, b| a.to == b.to).filter_map(|links| {
                    let skipped = links[0].to - std::mem::replace(&mut first, links[0].to + 1);
                    Some((rest.nth(skipped)?, links))
                });
                boxes.comm.for_each(runs.collect(), |(state, links): (&mut S, &[Link])| {
                    for &Link { from, at, .. } in links {
                        let own = boxes.place(from).and_then(|place| left[place].as_ref());
                        add(state, own.unwrap_or_else(|| theirs.of(from)), at);
                    }
                });
            }
            group.places.iter().flatten().for_each(|&place| left[place] = None);
        }
    }
}
