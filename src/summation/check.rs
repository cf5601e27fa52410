//! Exact rows of a few products: they tell how large the sums are, and how far a fast product is from them.

use super::entries::{Entries, not_finite};
use super::fast::Fast;
use crate::geometry::{Cloud, Ordered};
use crate::prelude::*;

/// So many rows are spread over the targets by their number, and as many over space.
const ROWS: usize = 96;
/// The sources of one block.
const SOURCES: usize = 512;
/// The random vectors. Their mean is 0, so that the far field of the total charge does not hide the rest. A vector of ones
/// follows them.
const RANDOM: usize = 3;
/// They count as giving at least this share of what the ones give for their norm.
const NEUTRAL: f64 = 0.03;
/// The largest of so many rows is left out of the typical size. A singular kernel has a few that would dwarf the others.
const TRIMMED: usize = 16;

pub(super) struct ExactRows<T> {
    /// This process's rows of the vectors, in the order of the tree.
    x: Block<T>,
    layout: Layout,
    /// The rows, in ascending order, and their sums.
    positions: Vec<usize>,
    sums: Block<T>,
    /// A typical sum for a random vector, and for the ones.
    pub typical: [f64; 2],
}

/// The size of a row's entries for the random vectors, and for the ones.
fn sizes<T: Scalar>(block: &Block<T>, row: usize) -> [f64; 2] {
    let row = block.view().subrows(row, 1);
    [frobenius(row.get(.., ..RANDOM)) / (RANDOM as f64).sqrt(), row[(0, RANDOM)].modulus()]
}

fn mean_size(values: &[f64]) -> f64 {
    frobenius(MatRef::from_column_major_slice(values, values.len(), 1)) / (values.len() as f64).sqrt()
}

impl<T: Scalar> ExactRows<T> {
    /// Collective.
    pub fn new(entries: Entries<'_, T>, sides: &[Ordered]) -> Result<Self> {
        let (partition, targets) = sides[0].partitioned(SOURCES)?;
        let (comm, own) = (partition.comm.clone(), partition.rows.clone());
        let by_space =
            comm.broadcast(partition.up(&mut partition.states(), |node, (): &mut (), children: Option<[Cloud; 2]>| {
                let leaf = || Cloud::new(targets.points().get(partition.local(node), ..), |row| node.start + row);
                children.map_or_else(leaf, |children| Cloud::joined(&children)).thinned(ROWS, None)
            }));
        let by_number: Vec<usize> = Stream::check(0, 0).strata().draw(ROWS, partition.tree().size()).collect();
        let mut positions = [by_space.labels(), by_number.clone()].concat();
        positions.sort_unstable();
        positions.dedup();
        let here: Vec<usize> = positions.iter().filter(|at| own.contains(at)).map(|at| at - own.start).collect();
        let rows = Cloud::joined(&comm.concat(Vec::from_iter((!here.is_empty()).then(|| targets.picked(&here)))));

        let (partition, sources) =
            if let [_, sources] = sides { sources.partitioned(SOURCES)? } else { (partition, targets) };
        let (size, mut x) = (partition.tree().size() as f64, Block::tall(sources.len(), RANDOM + 1));
        comm.for_each(x.view_mut().subcols_mut(0, RANDOM).col_iter_mut().enumerate().collect(), |(j, column)| {
            let column = column.try_as_col_major_mut().expect("it has columns").as_slice_mut();
            fill_gaussian(column, Stream::probe(j), partition.rows.start)
        });
        let totals = partition.sum(|rows| {
            Block::from_fn(1, RANDOM, |_, j| x.col(j)[rows.clone()].iter().fold(T::ZERO, |sum, &x| sum + x))
        });
        (0..RANDOM).for_each(|j| x.col_mut(j).iter_mut().for_each(|x| *x -= totals.col(j)[0] * size.recip()));
        x.col_mut(RANDOM).fill(T::ONE);
        let leaves: Vec<_> = partition.nodes().filter(Node::is_leaf).map(|leaf| partition.local(&leaf)).collect();
        let wanted = |number: usize| [rows.clone(), sources.rows(leaves[number].clone())];
        let parts = entries.read((&comm, leaves.len(), false), &wanted, &|number, clouds, columns| {
            Block::kept_product(&columns(&clouds, 0..clouds[1].len()), x.view().get(leaves[number].clone(), ..))
        });
        let of_leaf = |rows: std::ops::Range<usize>| {
            Ok(parts.as_ref().map_err(Clone::clone)?[leaves.partition_point(|leaf| leaf.start < rows.start)].clone())
        };
        let sums: Block<T> = partition.fold(&of_leaf, |left: Result<_>, right| Ok(sum_of(left?, right?)))?;
        if !largest(sums.view()).is_finite() {
            return Err(not_finite());
        }

        let [random, ones] = [0, 1].map(|kind| {
            let row = |position: &usize| positions.partition_point(|other| other < position);
            let mut all: Vec<f64> = by_number.iter().map(|position| sizes(&sums, row(position))[kind]).collect();
            all.sort_unstable_by(f64::total_cmp);
            mean_size(&all[..all.len() - all.len() / TRIMMED])
        });
        let random = random.max(NEUTRAL * ones / size.sqrt());
        Ok(Self { x, layout: partition.layout(), positions, sums, typical: [random, ones.max(random)] })
    }

    /// The relative error. A row counts against its own size or the typical one, whichever is larger. Collective.
    pub fn error(&self, fast: &Fast<T>) -> Result<f64> {
        let [sources, targets] = fast.positions();
        let y = fast.multiply_in_order(false, Route::new(&self.layout, &sources)?.forward(self.x.view()).view());
        let own = targets.range();
        let here: Vec<usize> = self.positions.iter().filter(|at| own.contains(at)).map(|at| at - own.start).collect();
        let found = targets.comm().concat(Vec::from_iter((!here.is_empty()).then(|| y.picked(&here))));
        let found =
            Block::zeros(self.positions.len(), RANDOM + 1).filled(&found.iter().map(Block::view).collect::<Vec<_>>());
        let misfit = Block::from_fn(found.rows(), found.cols(), |i, j| found.col(j)[i] - self.sums.col(j)[i]);
        let errors = [0, 1].map(|kind| {
            let of_row = |row| ratio(sizes(&misfit, row)[kind], sizes(&self.sums, row)[kind].max(self.typical[kind]));
            mean_size(&(0..misfit.rows()).map(of_row).collect::<Vec<_>>())
        });
        Ok(errors[0].max(errors[1]))
    }
}
