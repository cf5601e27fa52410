//! When a process takes its boxes' turns in a sweep over a level, and when it writes to its partners and reads from them.
//!
//! A letter leaves as soon as a partner's later turn needs it, and is read only just before that turn. What no turn needs travels with
//! the next letter. Both partners know the links between them with their colours, so they come to the same letters.

use std::collections::{BTreeMap, BTreeSet};

use crate::Boxes;

/// A place in the order of the colours, and a stretch of the boxes; or one of the two ends.
type Time = (i64, usize);
const START: Time = (i64::MIN, 0);
const END: Time = (i64::MAX, 0);
/// The boxes of a stretch, for each thread squared. What those of one colour leave for their neighbours stays in the cache.
const STRETCH: usize = 128;

fn after((colour, stretch): Time) -> Time {
    (colour, stretch + 1)
}

/// Box `to` is `at` this place in the list of box `from`. Each is a number with its colour.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    pub from: (usize, usize),
    pub to: (usize, usize),
    pub at: usize,
}

/// The box at the place `to` adds the result of box `from`, and is `at` this place in its list. A box has many, so they are small.
pub(crate) struct Addition {
    pub from: usize,
    pub to: u32,
    pub at: u32,
}

/// The order of the colours.
#[derive(Clone, Copy)]
pub enum Order {
    Ascending,
    Descending,
    /// For steps that neither read their neighbours nor depend on what those add. Partners then exchange one letter.
    Together,
}

/// With whether boxes read their neighbours, and whether they leave something for them.
#[derive(Clone, Copy)]
pub(crate) struct Way {
    pub order: Order,
    pub shows: bool,
    pub adds: bool,
}

/// The boxes that show themselves, and those whose results travel, with the places in their lists that these are for.
#[derive(Default)]
pub(crate) struct Letter {
    pub shown: BTreeSet<usize>,
    pub results: BTreeMap<usize, Vec<usize>>,
}

/// What happens at one time, in this order. Boxes go by their numbers.
#[derive(Default)]
pub(crate) struct Stage {
    /// The sender of each letter that is read.
    pub senders: Vec<usize>,
    /// By the boxes that add, and then in the order of the turns.
    pub additions: Vec<Addition>,
    /// The boxes whose results are no longer needed.
    pub spent: Vec<usize>,
    /// The boxes with a link to another process.
    pub outer: Vec<usize>,
    pub letters: Vec<(usize, Letter)>,
    pub inner: Vec<usize>,
}

/// Something that crosses to or from a partner after the turns of one time, for those of another.
struct Item {
    ready: Time,
    due: Time,
    number: usize,
    /// For a result, the place in the list.
    at: Option<usize>,
}

/// The letters for all that goes one way between two processes, each with when it leaves and when it is due.
fn letters(items: Vec<Item>) -> Vec<(Time, Time, Letter)> {
    let urgent = items.iter().filter(|item| item.due < END).map(|item| item.ready);
    let times: BTreeSet<Time> = urgent.chain(items.iter().map(|item| item.ready).max()).collect();
    let mut all: Vec<_> = times.into_iter().map(|time| (time, END, Letter::default())).collect();
    for Item { ready, due, number, at } in items {
        let first = all.partition_point(|letter| letter.0 < ready);
        // Letters are read in their order.
        all[..=first].iter_mut().for_each(|letter| letter.1 = letter.1.min(due));
        match at {
            Some(at) => all[first].2.results.entry(number).or_default().push(at),
            None => _ = all[first].2.shown.insert(number),
        }
    }
    all
}

/// From the colours of this process's boxes, and all links that begin or end at one.
pub(crate) fn schedule(boxes: &Boxes, colours: &[usize], links: &[Link], way: Way) -> Vec<Stage> {
    let time = |colour: usize| match way.order {
        Order::Ascending => (colour as i64, 0),
        Order::Descending => (-(colour as i64), 0),
        Order::Together => (0, 0),
    };
    let length = STRETCH * boxes.comm.threads().pow(2);
    let in_stretch = |(number, colour): (usize, usize)| (time(colour).0, (number - boxes.numbers.start) / length);
    let (mut stages, mut is_outer) = (BTreeMap::<Time, Stage>::new(), vec![false; colours.len()]);
    let mut crossing = BTreeMap::<[usize; 2], Vec<Item>>::new();
    for &Link { from, to, at } in
        links.iter().filter(|link| boxes.place(link.from.0).and(boxes.place(link.to.0)).is_none())
    {
        let ([reader, owner], [turn, other]) =
            ([from, to].map(|own| boxes.owner(own.0)), [from, to].map(|own| time(own.1)));
        boxes.place(from.0).or(boxes.place(to.0)).inspect(|&place| is_outer[place] = true);
        if way.shows {
            let ready = if other < turn { other } else { START };
            crossing.entry([owner, reader]).or_default().push(Item { ready, due: turn, number: to.0, at: None });
        }
        if way.adds {
            let due = if other > turn { other } else { END };
            crossing.entry([reader, owner]).or_default().push(Item { ready: turn, due, number: from.0, at: Some(at) });
        }
    }
    let mut all: Vec<_> =
        crossing.into_iter().flat_map(|(ends, items)| letters(items).into_iter().map(move |own| (ends, own))).collect();
    // Of the letters that leave together, the most urgent goes first.
    all.sort_by_key(|(_, (_, due, _))| *due);
    for ([sender, receiver], (ready, due, letter)) in all {
        match sender == boxes.comm.process() {
            true => stages.entry(ready).or_default().letters.push((receiver, letter)),
            false => stages.entry(due).or_default().senders.push(sender),
        }
    }
    let mut last_uses = BTreeMap::new();
    for ((number, &colour), &is_outer) in boxes.numbers.clone().zip(colours).zip(&is_outer) {
        let turn = if is_outer { time(colour) } else { in_stretch((number, colour)) };
        let stage = stages.entry(turn).or_default();
        if is_outer { &mut stage.outer } else { &mut stage.inner }.push(number);
        last_uses.insert(number, after(turn));
    }
    let mut ending_here: Vec<&Link> =
        links.iter().filter(|link| way.adds && boxes.place(link.to.0).is_some()).collect();
    ending_here.sort_unstable_by_key(|link| (link.to.0, time(link.from.1), link.from.0));
    for link in ending_here {
        let place = link.to.0 - boxes.numbers.start;
        // An inner box adds at once. An outer one adds in the same order, so it waits until it must have all.
        let [turn, own] = [link.from, link.to].map(|end| time(end.1));
        let due = if !is_outer[place] {
            after(in_stretch(link.from))
        } else if own > turn {
            own
        } else {
            END
        };
        stages.entry(due).or_default().additions.push(Addition {
            from: link.from.0,
            to: place as u32,
            at: link.at as u32,
        });
        last_uses.entry(link.from.0).and_modify(|last| *last = due.max(*last)).or_insert(due);
    }
    // A result may travel with a later letter.
    for (&time, stage) in &stages {
        for number in stage.letters.iter().flat_map(|(_, letter)| letter.results.keys()) {
            last_uses.entry(*number).and_modify(|last| *last = after(time).max(*last));
        }
    }
    last_uses.into_iter().for_each(|(number, last)| stages.entry(last).or_default().spent.push(number));
    stages.values_mut().for_each(|stage| stage.additions.shrink_to_fit());
    stages.into_values().collect()
}
