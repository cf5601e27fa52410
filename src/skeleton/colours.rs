//! The turns of one level's boxes, colour by colour, and the letters about them.
//!
//! A process waits only for the boxes that its next turns depend on, and takes first the turns that have waited longest. It tells its
//! partners as early as it can, and works on its interior while the letters travel. After a failure it only passes that on.

use std::collections::BTreeMap;

use super::cells::{Cell, Front, Holding, Strip};
use super::row::View;
use super::turn::{Made, Outcome, Stage};
use crate::geometry::Level;
use crate::prelude::*;
use crate::strong::{Kept, Step};
use crate::verify::{Local, Reader};

/// What another process hears of a box's turn: its number and its front, its step if that process has a neighbour of it, and the cells
/// that it hands on to that one's boxes.
type News<T> = (usize, Front, Option<Step<T>>, Vec<Cell<T>>);

/// What the boxes of a level have made, what they take to their parents, and this process's failure.
pub(super) type Ended<T> = (Vec<((Front, Made<T>), Holding<T>)>, Failure);

/// A level on its way. Each list has an item for each of this process's boxes.
pub(super) struct Colours<'a, T: Scalar> {
    stage: Stage<'a, T>,
    reader: &'a Reader<'a, T>,
    /// Without this, all processes take the turns of a colour together.
    local: Option<Local<'a, T>>,
    fronts: Halo<Front>,
    steps: Halo<Step<T>>,
    /// The cells that wait for a box's turn, and what that has left.
    cells: Vec<Vec<Cell<T>>>,
    results: Vec<(Made<T>, Strip<Kept<T>>)>,
    relay: Relay,
    is_sound: bool,
    failure: Failure,
}

impl<'a, T: Scalar> Colours<'a, T> {
    /// With a refusal, this process takes no turn.
    pub fn new(
        stage: Stage<'a, T>,
        (reader, local): (&'a Reader<'a, T>, Option<Local<'a, T>>),
        (fronts, cells): (Halo<Front>, Vec<Vec<Cell<T>>>),
        refusal: Option<Error>,
    ) -> Self {
        let (steps, relay) = (fronts.blank(), Relay::new(&fronts, |front| front.colour));
        let (results, is_sound) = (cells.iter().map(|_| Default::default()).collect(), refusal.is_none());
        Self {
            stage,
            reader,
            local,
            fronts,
            steps,
            cells,
            results,
            relay,
            is_sound,
            failure: refusal.map(|error| (0, error)),
        }
    }

    /// A box has inherited cells with its `partners`, and may have to do with the boxes elsewhere that it has `met`. Collective.
    pub fn run(mut self, partners: &[Vec<usize>], met: &[Vec<usize>]) -> Result<Ended<T>> {
        let (Level { boxes, colours, .. }, is_local) = (self.stage.boxes(), self.local.is_some());
        let count = colours.iter().max().map_or(0, |last| last + 1);
        for colour in 0..if is_local { count } else { boxes.comm.reduce(count, usize::max) } {
            let places = (0..colours.len()).filter(|&place| colours[place] == colour);
            let (outer, inner): (Vec<_>, Vec<_>) = places.partition(|&place| !is_local || !met[place].is_empty());
            let awaiting = outer.into_iter().map(|place| (place, self.awaited(place, &partners[place])));
            let (late, early): (Vec<_>, Vec<_>) =
                awaiting.partition(|(_, awaited)| !is_local || awaited.iter().any(|own| own.1 + 1 == colour));
            let mut outcomes = Vec::new();
            for some in [early, late].into_iter().skip(usize::from(!is_local)) {
                let mut before = BTreeMap::new();
                for &(owner, colour) in some.iter().flat_map(|own| &own.1) {
                    before.entry(owner).and_modify(|own| *own = (colour + 1).max(*own)).or_insert(colour + 1);
                }
                self.hear(&|owner| before.get(&owner).copied().unwrap_or(0));
                outcomes.extend(self.take_turns(colour, some.into_iter().map(|own| own.0)));
            }
            outcomes.sort_unstable_by_key(|own| own.0);
            self.tell(colour, &outcomes, met);
            is_local.then(|| outcomes.extend(self.take_turns(colour, inner.into_iter())));
            // Until here the boxes of the colour have seen each other as they were before.
            outcomes.into_iter().for_each(|(place, outcome)| self.keep(place, outcome));
        }
        self.close(&|place| met[place].is_empty());
        self.hear(&|_| usize::MAX);
        self.local.take().filter(|local| local.desk.is_open()).map(|local| local.desk.close(Ok(()))).transpose()?;
        self.close(&|place| !met[place].is_empty());

        let Self { fronts, steps, cells, results, relay, is_sound, failure, .. } = self;
        drop(relay);
        let holdings = Holding::for_parents(boxes, &fronts, if is_sound { cells } else { Vec::new() });
        let fronts = fronts.own.into_iter().map(|front| if is_sound { front } else { Front::default() });
        let made = steps.own.into_iter().zip(results).map(|(step, (made, _))| Made { step, ..made });
        Ok((fronts.zip(made).zip(holdings).collect(), failure))
    }

    /// The owner and the colour of each box elsewhere whose turn this one's depends on.
    fn awaited(&self, place: usize, partners: &[usize]) -> Vec<(usize, usize)> {
        let Level { boxes, near, colours, .. } = self.stage.boxes();
        let is_earlier = |other: &&usize| self.fronts[**other].colour < colours[place];
        let filled = near.own[place].iter().filter(is_earlier).flat_map(|other| near[*other].iter().chain([other]));
        let foreign = filled.chain(partners).filter(|&&other| boxes.place(other).is_none()).filter(is_earlier);
        foreign.map(|&other| (boxes.owner(other), self.fronts[other].colour)).collect()
    }

    /// Reads each owner's letters of the colours before some one.
    fn hear(&mut self, before: &dyn Fn(usize) -> usize) {
        let first = self.stage.boxes().boxes.numbers.start;
        for letter in self.relay.hear::<Option<Vec<News<T>>>>(before, &|| self.local.iter().for_each(Local::serve)) {
            self.is_sound &= letter.is_some();
            for (number, front, step, handed) in letter.into_iter().flatten() {
                self.fronts.foreign.insert(number, front);
                self.steps.foreign.extend(step.map(|step| (number, step)));
                handed
                    .into_iter()
                    .for_each(|cell| self.cells[cell.role.partner - first].push(cell.handed_over(number)));
            }
        }
    }

    fn view(&self) -> View<'_, T> {
        View { fronts: &self.fronts, steps: &self.steps, symmetry: self.stage.plan.symmetry }
    }

    fn take_turns(&mut self, colour: usize, places: impl Iterator<Item = usize>) -> Vec<(usize, Outcome<T>)> {
        let boxes =
            places.filter(|_| self.is_sound).map(|place| (place, std::mem::take(&mut self.cells[place]))).collect();
        let outcomes = self.stage.turns(self.view(), (self.reader, self.local.as_ref()), boxes);
        self.is_sound &= outcomes.is_ok();
        outcomes.map_err(|error| _ = self.failure.get_or_insert((colour, error))).unwrap_or_default()
    }

    /// The outcomes are by their places.
    fn tell(&mut self, colour: usize, outcomes: &[(usize, Outcome<T>)], met: &[Vec<usize>]) {
        let Level { boxes, near, .. } = self.stage.boxes();
        let all =
            outcomes.iter().flat_map(|own| &met[own.0]).map(|&other| (boxes.owner(other), self.fronts[other].colour));
        let later = mail(all.filter(|own| own.1 > colour));
        let due = |reader: usize| later.get(&reader).and_then(|own| own.iter().copied().min()).unwrap_or(usize::MAX);
        self.relay.tell(colour, due, |reader, numbers| {
            let is_there = |other: usize| boxes.owner(other) == reader;
            let news = |&number: &usize| {
                let found = outcomes.binary_search_by_key(&(number - boxes.numbers.start), |own| own.0);
                let own = &outcomes[found.expect("it has met the reader")].1;
                let step = near[number].iter().any(|&other| is_there(other)).then_some(&own.made.step);
                let handed: Vec<_> = own.handed.iter().filter(|cell| is_there(cell.role.partner)).collect();
                (number, &own.front, step, handed)
            };
            self.is_sound.then(|| numbers.iter().map(news).collect::<Vec<_>>())
        });
    }

    fn keep(&mut self, place: usize, Outcome { front, handed, held, mut made }: Outcome<T>) {
        let boxes = &self.stage.boxes().boxes;
        for cell in handed {
            if let Some(later) = boxes.place(cell.role.partner) {
                self.cells[later].push(cell.handed_over(boxes.numbers.start + place));
            }
        }
        (self.fronts.own[place], self.steps.own[place]) = (front, std::mem::take(&mut made.step));
        self.results[place] = (made, held);
    }

    /// Makes cells of what some boxes hold, once all that they have met have had their turns.
    fn close(&mut self, is_due: &dyn Fn(usize) -> bool) {
        let Level { boxes, near, .. } = self.stage.boxes();
        let due = self.results.iter_mut().enumerate().filter(|own| self.is_sound && is_due(own.0));
        let (jobs, view) = (due.map(|(place, own)| (place, std::mem::take(&mut own.1))).collect(), self.view());
        let closed = boxes
            .comm
            .map(jobs, |(place, held)| (place, view.close(boxes.numbers.start + place, &near.own[place], held)));
        closed.into_iter().for_each(|(place, cells)| self.cells[place] = cells);
    }
}
