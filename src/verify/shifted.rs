//! Whether entries that are read again for a shift are still those of the matrix.

use super::moments::{CHECK_COLUMNS, Moments};
use super::reader::Entries;
use crate::Matrix;
use crate::accuracy::SAFETY;
use crate::geometry::Frame;
use crate::operator::{InOrder, ROUGH_STEPS, Request, combine, gaussian_probes};
use crate::prelude::*;
use crate::solve::{CLEARLY, ROUNDING};

/// Whether the entries are those of the matrix plus the shift, as most of a few diagonal ones clearly show. Collective.
pub(crate) fn has_shift<T: Scalar>(
    entries: Entries<'_, T>,
    (frame, matrix): (&Frame, &dyn InOrder<T>),
    shift: T,
) -> Result<bool> {
    const COMPARED: usize = 8;
    let (rows, size) = (&frame.partition.rows, frame.order.size());
    let position = |j: usize| j * size / COMPARED;
    let units =
        Block::from_fn(rows.len(), COMPARED, |i, j| if rows.start + i == position(j) { T::ONE } else { T::ZERO });
    let mut columns = Block::tall(rows.len(), COMPARED);
    matrix.multiply_in_order(Mode::Forward, units.view(), columns.view_mut());
    let own = || (0..COMPARED).filter(|&j| rows.contains(&position(j))).map(|j| (position(j) - rows.start, j));
    let indices = own().map(|(row, _)| frame.order.index(row));
    let mut read: Vec<_> = indices.map(|index| Request::new(vec![index], vec![index])).collect();
    entries.read(&mut read)?;
    let gaps = own().zip(&read).map(|((row, j), entry)| entry.block.col(0)[0] - columns.col(j)[row]);
    let shifted = gaps.filter(|&gap| CLEARLY * (gap - shift).modulus() < gap.modulus()).count();
    Ok(2 * frame.partition.comm.reduce(shifted, |a, b| a + b) > COMPARED)
}

/// Refuses a new strong factorization that is not that of the matrix plus the shift, as far as their errors tell. Collective.
pub(crate) fn check_unchanged<T: Scalar>(matrix: &Matrix<T>, (new, shift): (&Matrix<T>, T)) -> Result<()> {
    /// Both errors may be only estimates.
    const MARGIN: f64 = 2.0;
    let partition = &matrix.frame.partition;
    let [mut before, mut after] = [(); 2].map(|()| Block::tall(partition.rows.len(), CHECK_COLUMNS));
    let test = gaussian_probes(partition, CHECK_COLUMNS);
    matrix.form.multiply_in_order(Mode::Forward, test.view(), before.view_mut());
    new.form.multiply_in_order(Mode::Forward, test.view(), after.view_mut());
    combine(before.view_mut(), T::ONE, shift, test.view());
    combine(after.view_mut(), T::ONE, -T::ONE, before.view());
    let change = Moments::of_rows(partition, after.view()).schatten(CHECK_COLUMNS);
    let [old, new] = [matrix, new].map(|matrix| {
        let norm = matrix.form.norm_after(ROUGH_STEPS);
        [norm, norm * (SAFETY * matrix.balanced_distance().likely()).max(ROUNDING)]
    });
    ensure!(
        change <= MARGIN * (old[1] + new[1]),
        "the entries have changed since the matrix was made, by {:.1e} of its norm. Another shift reads them again, so they \
         must stay the same. Skeletonize the new ones.",
        ratio(change, old[0])
    )
}
