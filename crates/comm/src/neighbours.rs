//! The third sweep: over a level whose boxes work on their neighbours, colour by colour.
//!
//! Boxes of one colour are no neighbours, so they take their steps together. A step may read its neighbours, and may leave something for
//! them to add. A box adds in the order of the senders' turns and numbers, so its result depends neither on the threads nor on the processes.
//! Boxes that have to do with other processes go first, and the others work while the messages travel.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

use crate::schedule::{Addition, Link, Order, Stage, Way, schedule};
use crate::{Boxes, Copies, Message, mail};

/// A step. It gets the box's place and state, and what the neighbours show, in the order of its list.
type Look<'a, S, V, M> = &'a (dyn Fn(usize, &mut S, &[&V]) -> M + Sync);

/// What the boxes do in a sweep.
#[allow(clippy::type_complexity, reason = "each function is named here once")]
pub struct Turns<'a, S, V, M> {
    /// What a box shows its neighbours, if they read it. Only its own step may change that.
    pub show: Option<fn(&S) -> &V>,
    pub step: Look<'a, S, V, M>,
    /// It gets the place of the box that comes next, so that it may ask the memory for that one's data.
    pub expect: &'a (dyn Fn(usize) + Sync),
    /// Hands the result of a step to a neighbour, if they take it, with that one's place in the list.
    pub add: Option<&'a (dyn Fn(&mut S, &M, usize) + Sync)>,
    /// As much of a result as the neighbours at these places take.
    pub excerpt: fn(&M, &[usize]) -> M,
}

/// This process's boxes of a level, with their neighbours.
pub struct Neighbourhood {
    pub boxes: Boxes,
    neighbours: Vec<Vec<usize>>,
    colours: Vec<usize>,
    /// The colours of the neighbours elsewhere, and the links from there.
    foreign: BTreeMap<usize, usize>,
    arriving: Vec<Link>,
    /// For each [`Way`] that has been taken.
    schedules: [OnceLock<Vec<Stage>>; 12],
}

impl Neighbourhood {
    /// One for each level. No box may have the colour of one of its neighbours. Also reduces a value. Collective.
    pub fn of_levels<V: Message>(
        levels: Vec<Boxes>,
        (neighbours, colours): (Vec<Vec<Vec<usize>>>, Vec<Vec<usize>>),
        value: V,
        combine: &dyn Fn(V, V) -> V,
    ) -> (Vec<Self>, V) {
        let (comm, mut leaving) = (levels[0].comm.clone(), Vec::new());
        let new = |((boxes, neighbours), colours)| {
            let (foreign, arriving, schedules) = Default::default();
            Self { boxes, neighbours, colours, foreign, arriving, schedules }
        };
        let mut all: Vec<Self> = levels.into_iter().zip(neighbours).zip(colours).map(new).collect();
        for (level, this) in all.iter().enumerate() {
            let crossing = this.lists().filter(|&(_, to, _)| this.boxes.place(to).is_none());
            leaving.extend(crossing.map(|link| (this.boxes.owner(link.1), (level, link))));
        }
        let leaving = mail(leaving.into_iter());
        let ((arrived, value), mut replies) = (comm.deliver_and_reduce(leaving.clone(), value, combine), Vec::new());
        for (sender, links) in arrived {
            let mut colour = |(level, (from, to, at)): (usize, (_, usize, _))| {
                let Self { boxes, colours, arriving, .. } = &mut all[level];
                arriving.push(Link { from, to: (to, colours[to - boxes.numbers.start]), at });
                colours[to - boxes.numbers.start]
            };
            replies.push(comm.post(sender, &links.into_iter().map(&mut colour).collect::<Vec<_>>()));
        }
        for (owner, links) in leaving {
            for ((level, (_, to, _)), colour) in links.into_iter().zip(comm.receive::<Vec<usize>>(owner)) {
                all[level].foreign.insert(to, colour);
            }
        }
        (all, value)
    }

    /// Each box with its colour, a number in its list, and the place there.
    fn lists(&self) -> impl Iterator<Item = ((usize, usize), usize, usize)> {
        let boxes = self.boxes.numbers.clone().zip(self.colours.iter().copied()).zip(&self.neighbours);
        boxes.flat_map(|(from, list)| list.iter().enumerate().map(move |(at, &to)| (from, to, at)))
    }

    fn stages(&self, way: Way) -> &[Stage] {
        let number = 4 * way.order as usize + 2 * usize::from(way.shows) + usize::from(way.adds);
        self.schedules[number].get_or_init(|| {
            let colour =
                |to: usize| self.boxes.place(to).map_or_else(|| self.foreign[&to], |place| self.colours[place]);
            let own = self.lists().map(|(from, to, at)| Link { from, to: (to, colour(to)), at });
            schedule(&self.boxes, &self.colours, &own.chain(self.arriving.iter().copied()).collect::<Vec<_>>(), way)
        })
    }

    /// Gives each box a step that reads what its neighbours show, which no step changes. Collective.
    #[inline(never)]
    pub fn look<S: Send, V: Message + Sync>(&self, shown: &[V], states: &mut [S], step: Look<'_, S, V, ()>) {
        let (boxes @ Boxes { comm, .. }, is_here) = (&self.boxes, |number: &usize| self.boxes.place(*number).is_some());
        let readers: BTreeSet<_> = self.arriving.iter().map(|link| (boxes.owner(link.from.0), link.to.0)).collect();
        let owners = mail(self.foreign.keys().map(|&number| (boxes.owner(number), number)));
        let copies = Copies { comm: comm.clone(), readers: mail(readers.into_iter()), owners };
        let take_turns = |jobs: Vec<(usize, &mut S)>, foreign: &BTreeMap<usize, V>| {
            let look = |number: &usize| boxes.place(*number).map_or_else(|| &foreign[number], |place| &shown[place]);
            comm.for_each(jobs, |(place, state)| {
                step(place, state, &Vec::from_iter(self.neighbours[place].iter().map(look)))
            })
        };
        let (inner, outer) = states.iter_mut().enumerate().partition(|own| self.neighbours[own.0].iter().all(is_here));
        let found =
            copies.fetch_during(&|number| &shown[number - boxes.numbers.start], || take_turns(inner, &BTreeMap::new()));
        take_turns(outer, &copies.keys().zip(found).collect());
    }

    /// Gives each box its turn. There is a state for each box. Collective.
    #[inline(never)]
    pub fn sweep<S: Default + Send + Sync, V: Message + Sync, M: Message + Sync>(
        &self,
        states: &mut [S],
        order: Order,
        Turns { show, step, expect, add, excerpt }: Turns<'_, S, V, M>,
    ) {
        let (boxes @ Boxes { comm, .. }, first, mut posted) = (&self.boxes, self.boxes.numbers.start, Vec::new());
        let mut results: Vec<Option<M>> = states.iter().map(|_| None).collect();
        // What has come from other processes.
        let (mut shown, mut theirs) = (BTreeMap::<usize, V>::new(), BTreeMap::<usize, M>::new());
        let take_turns =
            |numbers: &[usize], states: &mut [S], results: &mut [Option<M>], shown: &BTreeMap<usize, V>| {
                let jobs = numbers.iter().map(|number| std::mem::take(&mut states[number - first])).enumerate();
                let (jobs, turn) = (jobs.collect(), |(at, mut state): (usize, S)| {
                    let place = numbers[at] - first;
                    numbers.get(at + 1).inspect(|&next| expect(next - first));
                    let look = |number: &usize| match boxes.place(*number) {
                        Some(place) => show.map(|show| show(&states[place])),
                        None => show.map(|_| &shown[number]),
                    };
                    let mut near = Vec::with_capacity(show.map_or(0, |_| self.neighbours[place].len()));
                    near.extend(self.neighbours[place].iter().map_while(look));
                    (Some(step(place, &mut state, &near)), state)
                });
                for (own, number) in comm.map(jobs, turn).into_iter().zip(numbers) {
                    (results[number - first], states[number - first]) = own;
                }
            };
        for stage in self.stages(Way { order, shows: show.is_some(), adds: add.is_some() }) {
            for &sender in &stage.senders {
                let letter: (Vec<_>, Vec<_>) = comm.receive(sender);
                shown.extend(letter.0);
                theirs.extend(letter.1);
            }
            if let Some(add) = add {
                let (mut rest, mut next) = (states.iter_mut(), 0);
                let runs = stage.additions.chunk_by(|a, b| a.to == b.to).filter_map(|run| {
                    let skipped = run[0].to - std::mem::replace(&mut next, run[0].to + 1);
                    Some((rest.nth(skipped as usize)?, run))
                });
                comm.for_each(runs.collect(), |(state, run): (&mut S, &[Addition])| {
                    for &Addition { from, at, .. } in run {
                        let own = boxes.place(from).and_then(|place| results[place].as_ref());
                        add(state, own.unwrap_or_else(|| &theirs[&from]), at as usize);
                    }
                });
            }
            for number in &stage.spent {
                boxes.place(*number).map_or_else(|| theirs.remove(number), |place| results[place].take());
            }
            take_turns(&stage.outer, states, &mut results, &shown);
            for (to, letter) in &stage.letters {
                let own = letter.shown.iter().filter_map(|&number| Some((number, show?(&states[number - first]))));
                let result = |(&number, places): (&usize, &Vec<usize>)| {
                    (number, excerpt(results[number - first].as_ref().expect("it has had its turn"), places))
                };
                posted.push(
                    comm.post(*to, &(own.collect::<Vec<_>>(), letter.results.iter().map(result).collect::<Vec<_>>())),
                );
            }
            take_turns(&stage.inner, states, &mut results, &shown);
        }
    }
}
