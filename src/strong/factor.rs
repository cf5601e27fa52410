//! The sweep that factors: from the leaves up, level by level and colour by colour.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::Strong;
use super::eliminate::{Eliminated, Rows, Update, eliminate};
use super::step::{Kind, Shape, Step};
use crate::geometry::Neighbours;
use crate::options::STRONG;
use crate::prelude::*;
use crate::sketch::Source;

/// The share of the columns that a box and its neighbours may use up. The fit multiplies what the box drops by the
/// root of share / (1 − share), at every level.
const NEAR_SHARE: f64 = 0.65;
/// The columns for each unit of rank. A box on a surface then has room for its eight neighbours once about half of
/// them have had their turn.
const COLUMNS_FOR_RANK: usize = 25;
/// Fewer bytes of sketch on a process are left with the allocator.
const WORTH_RELEASING: usize = 256 << 20;

/// The rank of every box, and the columns that are fitted.
#[derive(Clone, Copy)]
pub(crate) struct Sizes {
    pub rank: usize,
    pub columns: usize,
}

impl Sizes {
    pub fn of_rank(rank: usize) -> Self {
        Self { rank, columns: COLUMNS_FOR_RANK * rank }
    }

    pub fn of_columns(columns: usize) -> Self {
        Self { rank: ((columns + COLUMNS_FOR_RANK / 2) / COLUMNS_FOR_RANK).max(1), columns }
    }

    /// About `more` than so many columns, of which some are held out: those of a whole, higher rank.
    pub fn next_columns(columns: usize, more: usize, held_out: usize) -> usize {
        (held_out + Self::of_rank(Self::of_columns(columns + more - held_out).rank).columns)
            .max(columns + COLUMNS_FOR_RANK)
    }

    /// The columns with which so many unknowns are fitted together.
    pub fn columns_for(unknowns: usize) -> usize {
        (unknowns as f64 / NEAR_SHARE).ceil() as usize + 2
    }

    /// The largest boxes that are eliminated first. Their children would have too few unknowns to lose.
    pub fn leaf_size(&self) -> usize {
        2 * self.rank + 8
    }

    fn is_large<T>(&self, partition: &Partition) -> bool {
        partition.rows.len() * self.columns * 2 * size_of::<T>() > WORTH_RELEASING
    }

    fn most_unknowns(&self) -> usize {
        (NEAR_SHARE * self.columns as f64) as usize
    }

    /// Scalars for each unknown on a surface, as measured.
    pub fn storage(&self, symmetry: Symmetry) -> f64 {
        (7 + 11 * symmetry.sides()) as f64 * (self.rank + 1) as f64
    }
}

/// A box on the way through its level, and what its turn has left.
#[derive(Default)]
struct Turn<T: Scalar> {
    rows: Rows<T>,
    outcome: Option<Result<(Step<T>, Determinant<T>)>>,
}

/// Factors from the source's columns from `first` on. `units` are about the sizes of the entries of the test matrices
/// and of the samples. With `spend`, the source is freed as it is read. Collective.
pub(crate) fn factor<T: Scalar>(
    (partition, neighbours): (&Partition, &Neighbours),
    (source, first, spend): (&mut dyn Source<T>, usize, bool),
    sizes: Sizes,
    (symmetry, units): (Symmetry, [f64; 2]),
) -> Result<Strong<T>> {
    let (comm, levels, tree) = (&partition.comm, partition.levels(), partition.tree());
    let mut rows = leaves(partition, &levels[levels.len() - 1], (source, first, spend), sizes, (symmetry, units))?;
    let mut steps = partition.states::<(Step<T>, Option<Determinant<T>>)>();
    let colours = neighbours.colours(&levels);
    let (sweeps, ()) =
        Neighbourhood::of_levels(levels.clone(), (neighbours.0.clone(), colours.clone()), (), &|(), ()| ());
    // That of a level is agreed at the start of the next.
    let mut failure: Failure = None;
    comm.begin("factoring", 2 * partition.rows.len());
    for (level, (boxes, near)) in levels.iter().zip(&neighbours.0).enumerate().rev() {
        for ((node, rows), near) in boxes.nodes.iter().zip(&rows).zip(near) {
            let near = near.iter().map(|&number| (number, 0)).collect();
            steps[partition.slot(node)].0.shape =
                Shape { size: rows.size(), kept: rows.size(), near, ..Shape::default() };
        }
        // Small boxes wait for their parents, and the last few for the root.
        let own = (rows.iter().map(Rows::size).sum::<usize>(), failure.take());
        let (unknowns, first) = comm.reduce(own, |a, b| (a.0 + b.0, earlier(a.1, b.1)));
        first.map_or(Ok(()), |(_, error)| Err(error))?;
        if level == 0
            || (unknowns > sizes.most_unknowns() && tree.size().div_ceil(1 << (level - 1)) > sizes.leaf_size())
        {
            let sizes = if level == 0 { Sizes { rank: 0, ..sizes } } else { sizes };
            // After a failure a process only passes that on.
            let (colours, is_sound) = (&colours[level], AtomicBool::new(true));
            let step = |place: usize, Turn { rows, outcome }: &mut Turn<T>, tests: &[&Vec<Block<T>>]| {
                comm.advance(rows.size());
                let take = |()| take_turn(rows, (&near[place], tests), colours[place], sizes, symmetry);
                let result = is_sound.load(Relaxed).then(|| comm.check_interrupt().and_then(take))?;
                is_sound.fetch_and(result.is_ok(), Relaxed);
                let mut update = None;
                *outcome = Some(result.map(|own| {
                    update = Some(own.update);
                    (own.step, own.determinant)
                }));
                update
            };
            let add = |turn: &mut Turn<T>, update: &Option<Update<T>>, place: usize| match update {
                Some(update) if is_sound.load(Relaxed) => update.apply(&mut turn.rows, place),
                _ => is_sound.store(false, Relaxed),
            };
            let mut turns: Vec<_> = rows.drain(..).map(|rows| Turn { rows, outcome: None }).collect();
            let excerpt = |update: &Option<Update<T>>, places: &[usize]| update.as_ref().map(|own| own.excerpt(places));
            sweeps[level].sweep(
                &mut turns,
                Order::Ascending,
                Turns { show: Some(|turn| &turn.rows.tests), step: &step, expect: &|_| (), add: Some(&add), excerpt },
            );
            for ((turn, node), &colour) in turns.into_iter().zip(&boxes.nodes).zip(colours) {
                match turn.outcome {
                    Some(Ok((step, determinant))) => steps[partition.slot(node)] = (step, Some(determinant)),
                    Some(Err(error)) => failure = earlier(failure, Some((colour, error))),
                    None => {}
                }
                rows.push(turn.rows);
            }
        }
        if level > 0 {
            rows = boxes.pair(rows).into_iter().map(merged).collect();
        }
        if sizes.is_large::<T>(partition) && comm.threads() > 1 {
            release_memory();
        }
    }
    comm.agree_on_first(failure)?;
    Ok(Strong::of_steps(partition, steps, symmetry, units[1] / units[0]))
}

/// The leaves' rows of the sketch, scaled to about 1. Collective.
fn leaves<T: Scalar>(
    partition: &Partition,
    leaves: &Boxes,
    (source, first, spend): (&mut dyn Source<T>, usize, bool),
    sizes: Sizes,
    (symmetry, units): (Symmetry, [f64; 2]),
) -> Result<Vec<Rows<T>>> {
    let mut all: Vec<Result<Rows<T>>> =
        leaves.nodes.iter().map(|_| Ok(Rows { tests: vec![], samples: vec![] })).collect();
    for run in source.runs() {
        let (columns, reading) = (run.start.max(first)..run.end.min(first + sizes.columns), &*source);
        let fill = |rows: &mut Rows<T>, leaf: &Node| -> Result<()> {
            for side in 0..symmetry.sides() {
                let both = reading.leaf(side, partition.local(leaf), columns.clone())?;
                for (part, blocks) in [&mut rows.tests, &mut rows.samples].into_iter().enumerate() {
                    blocks.resize_with(symmetry.sides(), || Block::with_room(leaf.len, sizes.columns));
                    let mut to = blocks[side].widen(columns.len());
                    copy(to.rb_mut(), both.view().subrows(part * leaf.len, leaf.len));
                    scale(to, 1.0 / units[part]);
                }
            }
            Ok(())
        };
        if !columns.is_empty() {
            partition.comm.for_each(all.iter_mut().zip(&leaves.nodes).collect(), |(rows, leaf)| {
                if let Some(error) = rows.as_mut().ok().and_then(|rows| fill(rows, leaf).err()) {
                    *rows = Err(error);
                }
            });
        }
        if spend {
            source.release(run);
            sizes.is_large::<T>(partition).then(release_memory);
        }
    }
    partition.comm.agree(all.into_iter().collect())
}

/// Chooses the neighbours that the columns have room for, the nearest first, and eliminates against them.
fn take_turn<T: Scalar>(
    own: &mut Rows<T>,
    (numbers, tests): (&[usize], &[&Vec<Block<T>>]),
    colour: usize,
    sizes: Sizes,
    symmetry: Symmetry,
) -> Result<Eliminated<T>> {
    let (size, kept) = (own.size(), sizes.rank.min(own.size()));
    let too_many = || {
        Error::Singular(format!(
            "so many pivot blocks are singular that {size} unknowns reach one box, more than {} columns can fit. The matrix \
             is singular, or its diagonal blocks are; shift it, or compress it without {STRONG}.",
            sizes.columns
        ))
    };
    let mut room = sizes.most_unknowns().checked_sub(size).ok_or_else(too_many)?;
    let choose = |(&number, tests): (&usize, &&Vec<Block<T>>)| {
        let rows = Some(tests[0].rows()).filter(|&rows| rows <= room).unwrap_or(0);
        room -= rows;
        (number, rows)
    };
    let near = numbers.iter().zip(tests).map(choose).collect();
    let shape = Shape { kind: Kind::Rotated, size, kept, colour, near, is_single: false };
    eliminate(own, tests, shape, symmetry)
}

fn merged<T: Scalar>([left, right]: [Rows<T>; 2]) -> Rows<T> {
    let stack = |upper: Vec<Block<T>>, lower: Vec<Block<T>>| {
        upper.iter().zip(&lower).map(|(upper, lower)| Block::kept_stack(upper.view(), lower.view())).collect()
    };
    Rows { tests: stack(left.tests, right.tests), samples: stack(left.samples, right.samples) }
}
