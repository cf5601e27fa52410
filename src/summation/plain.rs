//! The sum over all pairs.

use super::Function;
use super::function::add_planes;
use crate::prelude::*;

/// The sources that all processes hold at a time, the targets of one job, and the vectors of one pass.
const SOURCES: usize = 2048;
const TARGETS: usize = 128;
const COLUMNS: usize = 16;

/// Overwrites `y`. The sources are this process's consecutive rows of their layout. Collective.
#[inline(never)]
pub(super) fn multiply<T: Scalar>(
    function: &Function,
    targets: MatRef<'_, f64>,
    (layout, sources): (&Layout, MatRef<'_, f64>),
    x: MatRef<'_, T>,
    mut y: MatMut<'_, T>,
) -> Result<()> {
    let (comm, own) = (layout.comm(), layout.range());
    for first in (0..x.ncols()).step_by(COLUMNS) {
        let columns = COLUMNS.min(x.ncols() - first);
        let strip = |top: usize| (top, Block::zeros(TARGETS.min(targets.nrows() - top), columns));
        let mut strips: Vec<(usize, Block<T>)> = (0..targets.nrows()).step_by(TARGETS).map(strip).collect();
        for start in (0..layout.size()).step_by(SOURCES) {
            let [low, high] = [start, start + SOURCES].map(|index| index.clamp(own.start, own.end) - own.start);
            let held =
                || (Block::kept(sources.get(low..high, ..)), Block::kept(x.get(low..high, first..first + columns)));
            let own = comm.check_interrupt().map(|()| Vec::from_iter((low < high).then(held)));
            let all = comm.try_reduce(own, |left, right| Ok(end_to_end(left, right)))?;
            let many = function.gathered(all.iter().map(|own| own.0.view()), all.iter().map(|own| &own.1), columns);
            comm.for_each(strips.iter_mut().collect(), |(top, sums)| {
                let [own, _] = function.sums::<T>(targets.subrows(*top, sums.rows()), None, &many);
                add_planes(sums, &own, 0);
            });
        }
        strips.iter().for_each(|(top, sums)| copy(y.rb_mut().submatrix_mut(*top, first, sums.rows(), columns), sums));
    }
    Ok(())
}
