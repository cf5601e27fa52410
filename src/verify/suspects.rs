//! Where the misfit of a failed check points: at unknowns that the samples have missed, or at the entries themselves.

use super::check::Check;
use super::disagreement::{Disagreement, rows_apart};
use super::probe::Probe;
use super::reader::Reader;
use crate::operator::norm_of;
use crate::operator::{InOrder, Way, combine};
use crate::prelude::*;

/// So many of the worst rows are read whole, each from another leaf.
const WORST_ROWS: usize = 8;
/// A leaf stands out if its misfit is so many octaves above the median.
const OUTLIER: i32 = 2;
/// Suspects meet each other in all their boxes, so a round adds at most this many times √N. The rim of a square has 24.
const MOST: f64 = 32.0;

/// The worst rows, as the entries have them.
pub(crate) struct WorstRows<T> {
    /// This process's part of their difference from those of the matrix, as columns.
    errors: Block<T>,
    /// How far their products with the probe are from the operator's, and the share of the misfit that this explains.
    pub disagreement: Disagreement,
    pub explained: f64,
}

impl<T: Scalar> WorstRows<T> {
    /// Collective.
    pub fn read(reader: &Reader<'_, T>, matrix: &dyn InOrder<T>, probe: &Probe<T>, check: &Check<T>) -> Result<Self> {
        let (partition, misfit) = (&reader.frame.partition, check.misfit.view());
        let of_leaf = |leaf| {
            let rated = |row| (frobenius(misfit.subrows(row, 1)), partition.rows.start + row);
            partition.local(&leaf).map(rated).min_by(worse)
        };
        let own = leading(partition.nodes().filter(|node| node.is_leaf()).filter_map(of_leaf).collect());
        let (sizes, positions): (Vec<f64>, Vec<usize>) =
            partition.comm.reduce(own, |a, b| leading([a, b].concat())).into_iter().unzip();

        let rows = reader.columns(Mode::Adjoint, &positions)?;
        let given: Vec<Vec<T>> =
            reader.frame.order.look_up(&positions, &|row| probe.sample.view().row(row).iter().copied().collect());
        let given = Block::from_fn(positions.len(), probe.test.cols(), |i, j| given[i][j]);
        let distance = rows_apart(partition, (&rows, Symmetry::General), probe.test.view(), &given);
        let scales =
            reader.frame.order.look_up(&positions, &|row| probe.balance.as_ref().map_or(1.0, |own| own.0[0][row]));
        let misfit = sizes.into_iter().zip(scales).fold(0.0, |sum: f64, (size, scale)| sum.hypot(size / scale));

        let units = Block::from_fn(rows.rows(), rows.cols(), |i, j| {
            if partition.rows.start + i == positions[j] { T::ONE } else { T::ZERO }
        });
        let mut errors = Block::tall(rows.rows(), rows.cols());
        matrix.multiply_in_order(Mode::Adjoint, units.view(), errors.view_mut());
        combine(errors.view_mut(), T::ONE, -T::ONE, rows.view());
        probe.balance.iter().for_each(|balance| balance.scale(Mode::Adjoint, Way::There, errors.view_mut()));
        let norm = distance / ((given.rows() * given.cols()) as f64).sqrt();
        let disagreement = Disagreement { column: None, norm, relative: ratio(distance, frobenius(given.view())) };
        Ok(Self { errors, disagreement, explained: ratio(distance, misfit) })
    }

    /// The unknowns of the leaves that stand out, in the rows of the misfit or in the columns of these rows, with their
    /// positions. Also gives the share of the misfit that lies in other rows. Collective.
    pub fn suspects<U: Message + Copy>(
        &self,
        reader: &Reader<'_, T>,
        originals: &[U],
        check: &Check<T>,
    ) -> (Vec<(usize, U)>, f64) {
        let (partition, comm) = (&reader.frame.partition, &reader.frame.partition.comm);
        let most = MOST * (partition.tree().size() as f64).sqrt() / partition.tree().largest_leaf() as f64;
        let leaves: Vec<_> =
            partition.nodes().filter(|node| node.is_leaf()).map(|leaf| partition.local(&leaf)).collect();
        let outliers = |block: &Block<T>, most: f64| -> Vec<bool> {
            // Counts of leaves by their octaves below the whole do not depend on the processes.
            let (whole, mut counts) = (norm_of(partition, block.view()), vec![0usize; 64]);
            let below = |rows: &std::ops::Range<usize>| {
                libm::ilogb(ratio(whole, frobenius(block.view().get(rows.clone(), ..)))).clamp(0, 63)
            };
            let octaves: Vec<i32> = leaves.iter().map(below).collect();
            octaves.iter().for_each(|&octave| counts[octave as usize] += 1);
            let counts = comm.reduce(counts, added);
            let within = |most: f64| {
                (1..=64).take_while(|&end| counts[..end].iter().sum::<usize>() as f64 <= most).count() as i32
            };
            let end = within(most).min(within(partition.tree().leaves() as f64 / 2.0) - OUTLIER);
            octaves.into_iter().map(|octave| octave < end).collect()
        };
        let (in_rows, in_columns) = (outliers(&check.misfit, most), outliers(&self.errors, most / 4.0));
        let (mut own, mut rest) = (Vec::new(), Block::copied(&check.misfit));
        for (at, rows) in leaves.into_iter().enumerate().filter(|(at, _)| in_rows[*at] || in_columns[*at]) {
            in_rows[at].then(|| rest.view_mut().get_mut(rows.clone(), ..).fill(T::ZERO));
            own.extend(rows.map(|row| (partition.rows.start + row, originals[row])));
        }
        (comm.concat(own), ratio(norm_of(partition, rest.view()), norm_of(partition, check.misfit.view())))
    }
}

/// Of misfits with their rows the larger comes first, and of equal ones the upper.
fn worse(a: &(f64, usize), b: &(f64, usize)) -> std::cmp::Ordering {
    b.0.total_cmp(&a.0).then(a.1.cmp(&b.1))
}

fn leading(mut rows: Vec<(f64, usize)>) -> Vec<(f64, usize)> {
    rows.sort_unstable_by(worse);
    rows.truncate(WORST_ROWS);
    rows
}
