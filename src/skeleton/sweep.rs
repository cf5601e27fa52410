//! One sweep of a skeletonization: from the leaves up, level by level and colour by colour.

use super::cells::{Cell, Front, Holdings};
use super::choose::{Skeleton, Thresholds, pick};
use super::row::{Row, View};
use super::{Aim, Budget, Plan, Unknown};
use crate::Factors;
use crate::geometry::{Geometry, Level, Sampler, Samples, Wish};
use crate::operator::Request;
use crate::options::STRONG;
use crate::prelude::*;
use crate::strong::Step;
use crate::verify::Reader;

/// The entries that a thread reads at a time, so that they stay in its cache. Several processes read more, since they wait
/// for each other each time.
const AT_ONCE: [usize; 2] = [1 << 17, 1 << 21];

pub(super) struct Sweep<'a, T: Scalar> {
    pub plan: &'a Plan,
    pub geometry: &'a Geometry,
    pub reader: &'a Reader<'a, T>,
    /// For each of this process's rows of the tree.
    pub originals: &'a [Unknown],
    pub aim: &'a Aim,
    pub budget: Option<&'a Budget>,
}

/// What a method does with a box's skeleton. All other steps are shared.
pub(super) trait Method<T: Scalar>: Sync {
    /// Whether the neighbours are left out of what the skeleton interpolates, and so need the box's step.
    fn spares_neighbours(&self) -> bool;

    /// The box's part of the result, from each side of its row. The box comes with its colour.
    fn reduce(&self, row: (&Row, &[Block<T>]), skeleton: &mut Skeleton<T>, place: (&Node, usize)) -> Result<Made<T>>;

    /// Takes that part out of the skeleton's rows of a side, which begin with their own block.
    fn update(&self, made: &Made<T>, side: usize, rows: MatMut<'_, T>);
}

/// A box's part of the result: an elimination with the determinant of its pivot, or a node of an HBS matrix.
#[derive(Default)]
pub(super) struct Made<T> {
    pub step: Step<T>,
    pub determinant: Option<Determinant<T>>,
    pub factors: Factors<T>,
}

/// What a box's turn leaves.
struct Outcome<T: Scalar> {
    front: Front,
    cells: Vec<Cell<T>>,
    made: Made<T>,
}

/// A box on the way through its turn.
#[derive(Default)]
struct Turn<T: Scalar> {
    place: usize,
    cells: Vec<Cell<T>>,
    row: Row,
    requests: Vec<Request<T>>,
    outcome: Option<Result<Outcome<T>>>,
}

/// What the boxes of a level share, on any thread.
#[derive(Clone, Copy)]
struct Stage<'a, T> {
    method: &'a dyn Method<T>,
    plan: &'a Plan,
    geometry: &'a Geometry,
    aim: &'a Aim,
    level: usize,
    view: View<'a, T>,
    samples: &'a [Samples],
    original: &'a (dyn Fn(usize) -> Unknown + Sync),
}

impl<T: Scalar> Stage<'_, T> {
    fn boxes(&self) -> &Level {
        &self.geometry.levels[self.level]
    }

    /// Lays out the box's row, and asks for its entries.
    fn begin(&self, turn: &mut Turn<T>) {
        let (Level { boxes, near, .. }, view) = (self.boxes(), self.view);
        let (node, number) = (&boxes.nodes[turn.place], boxes.numbers.start + turn.place);
        let mut row = Row::new(view, number, &near[number], &turn.cells, self.method.spares_neighbours());
        let mut whole: Vec<_> = row.parts.iter().map(|part| self.geometry.range_of(self.level, part.number)).collect();
        whole.sort_unstable_by_key(|range| range.end);
        let is_distant = |position: usize| {
            whole.get(whole.partition_point(|range| range.end <= position)).is_none_or(|range| position < range.start)
        };
        // One that has not been merged with others counts as much as the box's own, which have.
        let merged = (node.len as f64 / row.size().max(1) as f64).max(1.0);
        for &(position, stands_for) in self.samples[turn.place].iter().filter(|sample| is_distant(sample.0)) {
            let (unknown, share) = ((self.original)(position), merged.min(stands_for));
            row.add_sample(Unknown { weight: unknown.weight * share.sqrt(), ..unknown }, stands_for / share);
        }
        let suspects = &self.aim.suspects;
        let first = suspects.partition_point(|(position, _)| *position < node.start);
        if suspects.get(first).is_some_and(|(position, _)| node.range().contains(position)) {
            let others = suspects.iter().filter(|(position, _)| is_distant(*position));
            others.for_each(|&(_, unknown)| row.add_sample(unknown, 1.0));
        }
        turn.requests = row.requests(view, &turn.cells);
        turn.row = row;
    }

    fn finish(&self, Turn { place, cells, row, .. }: &Turn<T>, read: &[Request<T>]) -> Result<Outcome<T>> {
        let (Level { boxes, colours, .. }, symmetry, size) = (self.boxes(), self.plan.symmetry, row.size());
        let (node, colour) = (&boxes.nodes[*place], colours[*place]);
        boxes.comm.advance(size);
        let sides: Vec<_> = (0..symmetry.sides()).map(|side| row.assemble(self.view, side, cells, read)).collect();
        let thresholds = Thresholds::new(self.aim.error, node.level, self.method.spares_neighbours());
        let mut skeleton = Skeleton::new(row, &sides, &thresholds, self.plan.most_rank);
        let made = self.method.reduce((row, &sides), &mut skeleton, (node, colour))?;

        // What is left of the row.
        let (kept, whole) = (skeleton.kept(), row.columns.len() - row.stands_for.len());
        let left = |(number, side): (usize, &Block<T>)| {
            let mut left = pick(side, kept, kept.iter().copied().chain(size..whole));
            self.method.update(&made, number, left.view_mut());
            left
        };
        let (left, mut cells): (Vec<_>, _) =
            (sides.iter().enumerate().map(left).collect(), Vec::with_capacity(row.parts.len()));
        for part in row.parts.iter().filter(|part| !part.columns.is_empty() && !kept.is_empty()) {
            let columns = (part.columns.start + kept.len()).saturating_sub(size)..part.columns.end + kept.len() - size;
            // A partner of the same colour has the block too.
            if self.view.fronts[part.number].colour != colour || part.number >= row.parts[0].number {
                cells.push(Cell::new(part.number, true, symmetry, |side| {
                    Block::kept(left[side].view().get(.., columns.clone()))
                }));
            }
        }
        let front =
            Front { colour, unknowns: skeleton.unknowns(&row.columns[..size]), split: kept.len(), places: kept.into() };
        Ok(Outcome { front, cells, made })
    }
}

impl<T: Scalar> Sweep<'_, T> {
    /// From the diagonal blocks of this process's leaves to what its nodes have made, in pre-order. Collective.
    pub fn run(&self, method: &dyn Method<T>, leaves: Vec<Block<T>>) -> Result<Vec<Made<T>>> {
        let (partition, levels, symmetry) = (&self.reader.frame.partition, &self.geometry.levels, self.plan.symmetry);
        let (mut made, &Aim { error, effort, seed, .. }) = (partition.states(), self.aim);
        let bottom = &levels[levels.len() - 1].boxes;
        let mut unknowns: Vec<_> =
            bottom.nodes.iter().map(|leaf| [self.originals[partition.local(leaf)].to_vec(), Vec::new()]).collect();
        let (atlas, mut sampler) =
            (self.geometry.atlas.as_deref(), Sampler::new(partition, self.geometry, [error, effort], seed));
        let of_leaf = |leaf| atlas.map_or(Vec::new(), |atlas| atlas.points_of(partition, leaf));
        let mut points: Vec<Vec<f64>> = bottom.nodes.iter().map(of_leaf).collect();
        let mut holdings = Holdings::of_leaves(bottom, leaves, symmetry);
        partition.comm.begin("skeletonizing", 2 * partition.rows.len());
        for (level, Level { boxes, .. }) in levels.iter().enumerate().rev() {
            let wish = |(place, node): (usize, _)| {
                let [left, right]: &[Vec<Unknown>; 2] = &unknowns[place];
                Wish { node, size: left.len() + right.len(), points: &points[place] }
            };
            let samples = sampler.samples(boxes.nodes.iter().enumerate().map(wish).collect());
            let (outcomes, mut skeletons, mut cells) =
                (self.level((method, level), unknowns, holdings, &samples)?, vec![], vec![]);
            for ((node, outcome), points) in boxes.nodes.iter().zip(outcomes).zip(&points) {
                made[partition.slot(node)] = outcome.made;
                let kept = atlas.map_or(Vec::new(), |atlas| atlas.pick(points, &outcome.front.places));
                skeletons.push((outcome.front.unknowns, kept));
                cells.push(outcome.cells);
            }
            let Some(parents) = levels[..level].last() else { break };
            let joined = |[left, right]: [(_, Vec<f64>); 2]| ([left.0, right.0], [left.1, right.1].concat());
            (unknowns, points) = boxes.pair(skeletons).into_iter().map(joined).unzip();
            holdings = Holdings::of_parents(boxes, cells, parents);
        }
        Ok(made)
    }

    /// Refuses a level with boxes of these sizes that cannot be worked on. Collective.
    fn check_room(&self, Level { boxes, near, .. }: &Level, fronts: &[Front]) -> Result<()> {
        let largest = boxes.comm.reduce(fronts.iter().map(|front| front.unknowns.len()).max().unwrap_or(0), usize::max);
        // Pivots that are passed on may exceed a fixed rank.
        if largest > self.plan.tree.largest_leaf().max(2 * self.plan.most_rank.max(super::plan::DEFAULT_MOST_RANK)) {
            return Err(Error::Singular(format!(
                "so many pivot blocks are singular that {largest} unknowns reach one box. The matrix is singular, or its \
                 diagonal blocks are; shift it, or skeletonize it without {STRONG}."
            )));
        }
        let scalars =
            |(front, near): (&Front, &Vec<usize>)| (front.unknowns.len() as f64).powi(2) * (1 + near.len()) as f64;
        let (all, most) =
            fronts.iter().zip(&near.own).map(scalars).fold((0.0, 0.0), |(all, most), own| (all + own, own.max(most)));
        // A box at work holds its row, with the ring and the samples, about three times.
        let bytes = (all / 2.0 + 12.0 * most * boxes.comm.threads() as f64)
            * (self.plan.symmetry.sides() * size_of::<T>()) as f64;
        let remedy = "The ranks are high; use more processes on more hosts, a larger tolerance, or points that order the unknowns.";
        boxes.comm.check_memory(bytes, "the next level of this skeletonization", remedy)
    }

    /// From the unknowns that each box has from its children. Collective.
    fn level(
        &self,
        (method, level): (&dyn Method<T>, usize),
        unknowns: Vec<[Vec<Unknown>; 2]>,
        holdings: Holdings<T>,
        samples: &[Samples],
    ) -> Result<Vec<Outcome<T>>> {
        let (&Self { plan, geometry, aim, originals, .. }, Holdings { mut cells, partners: mut met }) =
            (self, holdings);
        let (this @ Level { boxes, colours, .. }, rows) = (&geometry.levels[level], &self.reader.frame.partition.rows);
        let (comm, first, near) = (&boxes.comm, boxes.numbers.start, &this.near.own);
        let front = |([left, right], &colour): ([Vec<Unknown>; 2], _)| Front {
            colour,
            split: left.len(),
            unknowns: [left, right].concat(),
            places: Vec::new(),
        };
        let fronts: Vec<Front> = unknowns.into_iter().zip(colours).map(front).collect();
        let loads = fronts
            .iter()
            .zip(near)
            .zip(samples)
            .map(|((front, near), own)| [front.unknowns.len(), near.len(), own.len()]);
        self.budget.map_or(Ok(()), |budget| budget.spend::<T>(comm, plan.symmetry.sides(), loads))?;
        self.check_room(this, &fronts)?;

        let mut far = Vec::new();
        for (place, met) in met.iter_mut().enumerate().filter(|_| comm.processes() > 1) {
            met.extend(this.around(first + place).filter(|&other| boxes.place(other).is_none()));
            far.extend(
                samples[place].iter().map(|&(position, _)| position).filter(|position| !rows.contains(position)),
            );
        }
        far.sort_unstable();
        far.dedup();
        let found = self.reader.frame.order.look_up(&far, &|row| originals[row]);
        let original = |position: usize| match rows.contains(&position) {
            true => originals[position - rows.start],
            false => found[far.partition_point(|&other| other < position)],
        };
        let (mut fronts, mut steps) =
            (boxes.with_halo(fronts, &met), boxes.with_halo(vec![Step::default(); near.len()], near));

        let mut results: Vec<_> = near.iter().map(|_| Made::default()).collect();
        for colour in 0..comm.reduce(colours.iter().max().map_or(0, |last| last + 1), usize::max) {
            let places = (0..near.len()).filter(|&place| colours[place] == colour);
            let turn = |place: usize| Turn { place, cells: std::mem::take(&mut cells[place]), ..Turn::default() };
            let view = View { fronts: &fronts, steps: &steps, symmetry: plan.symmetry };
            let mut leaving = Vec::new();
            for (place, mut outcome) in self.turns(
                Stage { method, plan, geometry, aim, level, view, samples, original: &original },
                places.map(turn).collect(),
            )? {
                for cell in outcome.cells {
                    match fronts[cell.partner].colour > colour {
                        true => leaving.push((cell.partner, cell.handed_over(first + place))),
                        false => cells[place].push(cell),
                    }
                }
                (fronts.own[place], steps.own[place]) = (outcome.front, std::mem::take(&mut outcome.made.step));
                results[place] = outcome.made;
            }
            boxes.deliver(leaving.into_iter()).into_iter().for_each(|(to, cell)| cells[to - first].push(cell));
            fronts.publish(comm, &|place| colours[place] == colour);
            method.spares_neighbours().then(|| steps.publish(comm, &|place| colours[place] == colour));
        }
        let view = View { fronts: &fronts, steps: &steps, symmetry: plan.symmetry };
        comm.for_each(cells.iter_mut().enumerate().collect(), |(place, cells)| {
            view.close(first + place, &near[place], cells)
        });
        let all = fronts.own.into_iter().zip(cells).zip(steps.own).zip(results);
        Ok(all.map(|(((front, cells), step), made)| Outcome { front, cells, made: Made { step, ..made } }).collect())
    }

    /// The turns of one colour, a few at a time, since only the calling thread may read entries. Collective.
    fn turns(&self, stage: Stage<'_, T>, turns: Vec<Turn<T>>) -> Result<Vec<(usize, Outcome<T>)>> {
        let (Level { boxes, near, .. }, mut outcomes) = (stage.boxes(), Vec::with_capacity(turns.len()));
        let (comm, mut waiting) = (&boxes.comm, turns.into_iter());
        let at_once = AT_ONCE[usize::from(comm.processes() > 1 || comm.threads() > 1)];
        while comm.any(waiting.len() > 0) {
            let (mut some, mut entries) = (Vec::new(), 0);
            while (entries < at_once || some.len() % comm.threads() != 0)
                && let Some(turn) = waiting.next()
            {
                entries += stage.view.fronts.own[turn.place].unknowns.len().pow(2) * (3 + near.own[turn.place].len());
                some.push(turn);
            }
            comm.for_each(some.iter_mut().collect(), |turn| stage.begin(turn));
            let counts: Vec<usize> = some.iter().map(|turn| turn.requests.len()).collect();
            let mut read: Vec<_> = some.iter_mut().flat_map(|turn| std::mem::take(&mut turn.requests)).collect();
            self.reader.read(&mut read)?;
            let mut rest = &read[..];
            let shares = some.iter_mut().zip(counts);
            let jobs = shares.filter_map(|(turn, count)| Some((turn, rest.split_off(..count)?))).collect();
            comm.for_each(jobs, |(turn, read): (&mut Turn<T>, _)| turn.outcome = Some(stage.finish(turn, read)));
            outcomes
                .extend(some.into_iter().filter_map(|turn| Some(turn.outcome?.map(|outcome| (turn.place, outcome)))));
        }
        comm.agree(outcomes.into_iter().collect())
    }
}
