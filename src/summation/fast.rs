//! The H² matrix and its product: charges go up the sources' tree, cross in the blocks, and come down the targets' tree.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::ops::Range;

use super::basis::Basis;
use super::function::{add_planes, planes_of};
use super::{Entries, Function};
use crate::geometry::{Cloud, Forest, Interactions};
use crate::prelude::*;

/// The vectors of one pass.
const COLUMNS: usize = 16;

/// While its partners' charges travel, a thread works on this share of its blocks. It keeps at most so many of their sums.
const AHEAD: (usize, usize) = (8, 1 << 19);

/// A row's products for its own part, and for its partners side by side. Both are as [`add_planes`] takes them.
type Sums = [Block<f64>; 2];

/// The sums of the parts that one thread has, from the `first` on, and those of the rows that it has taken ahead, with their numbers.
struct Share<'a, T> {
    first: usize,
    sums: &'a mut [Block<T>],
    ahead: VecDeque<(usize, Sums)>,
}

/// The blocks in the rows of one part. Parts are named by their places.
struct Row<T> {
    part: usize,
    partners: Vec<usize>,
    /// Those of a callback, side by side.
    entries: Block<T>,
}

pub(super) struct Fast<T: Scalar> {
    forest: Forest,
    /// From the caller's rows to each tree's.
    routes: Vec<Route>,
    /// For each slot.
    bases: Vec<Basis<T>>,
    /// The points and the skeleton of each slot, and then the parts of other processes that meet them.
    parts: Vec<Cloud>,
    copies: Copies,
    /// In the order of the whole matrix.
    rows: Vec<Row<T>>,
    /// The entries of the blocks that each of this process's parts meets, and all before it.
    loads: Vec<usize>,
    /// It gives the blocks, unless they are kept.
    function: Option<Function>,
    /// What its check has found.
    pub error: f64,
}

impl<T: Scalar> Fast<T> {
    /// With the bases and the skeletons of the slots, for vectors in these layouts. Collective.
    pub fn new(
        (mut forest, Interactions { blocks, .. }): (Forest, Interactions),
        (bases, skeletons): (Vec<Basis<T>>, Vec<Cloud>),
        layouts: &[&Layout],
        entries: Entries<'_, T>,
    ) -> Result<Self> {
        let mut parts: Vec<Cloud> =
            std::mem::take(&mut forest.points).into_iter().zip(skeletons).flat_map(<[_; 2]>::from).collect();
        let (comm, own) = (forest.comm(), parts.len());
        let foreign: BTreeSet<usize> =
            blocks.iter().flatten().copied().filter(|&part| place(&forest, part).is_none()).collect();
        let copies = Copies::new(comm, foreign.into_iter(), |part| forest.owner(part / 2));
        parts.extend(copies.fetch(&|part| &parts[place(&forest, part).expect("its owner is asked")]));
        let foreign: HashMap<usize, usize> = copies.keys().zip(own..).collect();
        let (mut rows, mut loads) = (Vec::new(), vec![0; parts.len()]);
        for run in blocks.chunk_by(|a, b| a[0] == b[0]) {
            let placed = |part: usize| {
                Some(place(&forest, part).unwrap_or_else(|| foreign[&part])).filter(|&at| parts[at].len() > 0)
            };
            let Some(part) = placed(run[0][0]) else { continue };
            let partners: Vec<usize> = run.iter().filter_map(|block| placed(block[1])).collect();
            for &other in &partners {
                let size = parts[part].len() * parts[other].len();
                loads[part] += size;
                loads[other] += if other == part { 0 } else { size };
            }
            rows.push(Row { part, partners, entries: Block::default() });
        }
        loads.truncate(own);
        (1..own).for_each(|at| loads[at] += loads[at - 1]);
        let function = if let Entries::Radial(function) = entries { Some(function.clone()) } else { None };
        if function.is_none() {
            let width = |row: &Row<T>| row.partners.iter().map(|&other| parts[other].len()).sum::<usize>();
            let bytes = rows.iter().map(|row| parts[row.part].len() * width(row)).sum::<usize>() * size_of::<T>();
            let remedy = "Ask for fewer digits, check that the points are those of the entries, or use more hosts.";
            comm.check_memory(bytes as f64, "keeping the blocks of this sum", remedy)?;
            let wanted = |at: usize| {
                [parts[rows[at].part].clone(), Cloud::joined(rows[at].partners.iter().map(|&at| &parts[at]))]
            };
            let read = entries
                .read((comm, rows.len(), false), &wanted, &|_, clouds, columns| columns(&clouds, 0..clouds[1].len()));
            rows.iter_mut().zip(comm.agree(read)?).for_each(|(row, block)| row.entries = block);
        }
        let routes = layouts.iter().zip(&forest.sides).map(|(layout, side)| Route::new(layout, &side.order));
        Ok(Self {
            routes: routes.collect::<Result<_>>()?,
            forest,
            bases,
            parts,
            copies,
            rows,
            loads,
            function,
            error: 0.0,
        })
    }

    /// The trees of the input and of the result.
    fn sides(&self, is_transposed: bool) -> [usize; 2] {
        if is_transposed { [0, self.routes.len() - 1] } else { [self.routes.len() - 1, 0] }
    }

    /// The rows of the sources and of the targets, in the order of their trees.
    pub fn positions(&self) -> [Layout; 2] {
        self.sides(false).map(|side| self.forest.sides[side].partition.layout())
    }

    /// y = K x or Kᵀ x. Collective.
    pub fn multiply(&self, is_transposed: bool, x: MatRef<'_, T>, mut y: MatMut<'_, T>) -> Result<()> {
        let [from, to] = self.sides(is_transposed).map(|side| &self.routes[side]);
        (0..x.ncols()).step_by(COLUMNS).try_for_each(|start| {
            let (comm, count) = (self.forest.comm(), COLUMNS.min(x.ncols() - start));
            (start > 0).then(|| comm.agree(comm.check_interrupt())).transpose()?;
            let result = self.multiply_in_order(is_transposed, from.forward(x.subcols(start, count)).view());
            to.backward(result.view(), y.rb_mut().subcols_mut(start, count));
            Ok(())
        })
    }

    /// Collective.
    #[inline(never)]
    pub fn multiply_in_order(&self, is_transposed: bool, x: MatRef<'_, T>) -> Block<T> {
        let [from, to] = self.sides(is_transposed).map(|side| &self.forest.sides[side]);
        let mut inputs: Vec<[Block<T>; 2]> = self.bases.iter().map(|_| Default::default()).collect();
        from.partition.up(
            &mut inputs[from.slots.clone()],
            |node, [points, skeleton], children: Option<[Block<T>; 2]>| {
                let basis = &self.bases[from.slot(node)];
                *skeleton = match children {
                    Some([left, right]) => basis.restrict(&Block::stacked(left.view(), right.view())),
                    None => {
                        *points = Block::kept(x.get(from.partition.local(node), ..));
                        basis.restrict(points)
                    }
                };
                skeleton.clone()
            },
        );
        let mut inputs = inputs.into_flattened();

        // Each thread has its own parts. A block between those of two threads or processes is evaluated by both.
        let mut sums: Vec<[Block<T>; 2]> = to.partition.states();
        let (comm, own) = (self.forest.comm(), 2 * to.slots.start..2 * to.slots.end);
        let (mut shares, mut rest, mut first) = (Vec::new(), sums.as_flattened_mut(), own.start);
        for left in (1..=comm.threads()).rev() {
            let (loads, before) = (&self.loads[first..own.end], first.checked_sub(1).map_or(0, |at| self.loads[at]));
            let aim = before + loads.last().map_or(0, |all| all - before) / left;
            let share;
            (share, rest) = rest.split_at_mut(loads.partition_point(|&load| load <= aim));
            let next = first + share.len();
            shares.push(Share { first: std::mem::replace(&mut first, next), sums: share, ahead: VecDeque::new() });
        }
        let input = |part: usize| &inputs[place(&self.forest, part).expect("its owner is asked")];
        let foreign = self.copies.fetch_during(&input, || {
            let shares = shares.iter_mut().filter(|_| self.parts.len() > inputs.len());
            comm.for_each(shares.collect(), |share| self.begin(&inputs, share, x.ncols()))
        });
        inputs.extend(foreign);
        comm.for_each(shares, |share| self.cross(&inputs, share, x.ncols()));
        // One thread would take a twentieth of the product to free them.
        comm.for_each(inputs.chunks_mut(1024).collect(), |some| some.fill_with(Block::default));

        let mut y = Block::tall(to.partition.rows.len(), x.ncols());
        let mut states = to.partition.with_rows(sums, y.view_mut());
        to.partition.down(&mut states, Some(Block::default()), |node, (sums, y), above: Block<T>| {
            let (basis, [near, mut far]) = (&self.bases[to.slot(node)], std::mem::take(sums));
            add(&mut far, &above);
            let mut all = basis.extend(far);
            add(&mut all, &near);
            if node.is_leaf() {
                copy(y.rb_mut(), &all);
            }
            (!node.is_leaf()).then(|| all.split(basis.left))
        });
        drop(states);
        y
    }

    /// Takes some of the rows that need nothing from other processes.
    fn begin(&self, inputs: &[Block<T>], Share { first, sums, ahead }: &mut Share<'_, T>, columns: usize) {
        let (own, mut kept) = (*first..*first + sums.len(), 0);
        let is_inner = |row: &Row<T>| row.partners.iter().chain([&row.part]).all(|&part| part < inputs.len());
        for (number, row) in self.rows.iter().enumerate().filter(|(_, row)| is_inner(row)) {
            if kept > AHEAD.1 || ahead.len() > own.len() / AHEAD.0 {
                break;
            }
            ahead.extend(self.sums(row, inputs, &own, columns).map(|sums| {
                kept += sums[1].storage().len();
                (number, sums.each_ref().map(Block::kept))
            }));
        }
    }

    /// What a row gives these parts, if anything. No bit of a part's depends on which others are among them.
    fn sums(&self, row: &Row<T>, inputs: &[Block<T>], own: &Range<usize>, columns: usize) -> Option<Sums> {
        let (is_own, met) = (own.contains(&row.part), row.met(own));
        let x = met.clone().any(|other| other != row.part && own.contains(&other)).then(|| &inputs[row.part]);
        if !is_own && x.is_none() {
            return None;
        }
        if let Some(function) = &self.function {
            let (points, vectors) = (met.clone().map(|at| self.parts[at].points()), met.map(|at| &inputs[at]));
            let many = function.gathered(points, vectors, if is_own { columns } else { 0 });
            return Some(function.sums(self.parts[row.part].points(), x, &many));
        }
        let width = x.map_or(0, |_| met.map(|other| self.parts[other].len()).sum());
        let [mut along, mut across] = [row.entries.rows(), width].map(|rows| Block::cleared(rows, columns));
        let (mut start, mut end) = (0, 0);
        for &other in &row.partners {
            let block = row.entries.view().subcols(start, self.parts[other].len());
            is_own.then(|| add_product(along.view_mut(), block, &inputs[other]));
            if let Some(x) = x.filter(|_| own.contains(&other)) {
                add_product(across.view_mut().subrows_mut(end, block.ncols()), block.transpose(), x);
            }
            end += if is_own || own.contains(&other) { block.ncols() } else { 0 };
            start += block.ncols();
        }
        Some([along, across].each_ref().map(planes_of))
    }

    /// The products with the blocks. Each part adds them in the order of the whole matrix.
    fn cross(&self, inputs: &[Block<T>], Share { first, sums, mut ahead }: Share<'_, T>, columns: usize) {
        let own = first..first + sums.len();
        sums.iter_mut().zip(&self.parts[own.clone()]).for_each(|(sum, part)| *sum = Block::zeros(part.len(), columns));
        for (number, row) in self.rows.iter().enumerate() {
            let taken = ahead.front().is_some_and(|next| next.0 == number).then(|| ahead.pop_front()).flatten();
            let Some([along, across]) = taken.map(|own| own.1).or_else(|| self.sums(row, inputs, &own, columns)) else {
                continue;
            };
            own.contains(&row.part).then(|| add_planes(&mut sums[row.part - first], &along, 0));
            let mut start = 0;
            for other in row.met(&own) {
                (other != row.part && own.contains(&other))
                    .then(|| add_planes(&mut sums[other - first], &across, start));
                start += self.parts[other].len();
            }
        }
    }
}

impl<T> Row<T> {
    /// The partners whose blocks these parts need.
    fn met(&self, own: &Range<usize>) -> impl Iterator<Item = usize> + Clone {
        self.partners.iter().copied().filter(move |other| own.contains(&self.part) || own.contains(other))
    }
}

/// That of a part, if it is this process's.
fn place(forest: &Forest, part: usize) -> Option<usize> {
    forest.slot(part / 2).map(|slot| 2 * slot + part % 2)
}

/// The second may be empty.
fn add<T: Scalar>(to: &mut Block<T>, from: &Block<T>) {
    (0..from.cols()).for_each(|j| to.col_mut(j).iter_mut().zip(from.col(j)).for_each(|(to, &x)| *to += x));
}
