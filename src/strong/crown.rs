//! The top boxes. Most are neighbours, so they take their turns nearly one after the other wherever they are. One process then
//! substitutes in less time than the messages between them would take.

use super::step::Step;
use crate::prelude::*;

/// The lowest level, and the most scalars that are worth a copy. Larger boxes take far longer than a message.
const LEVEL: usize = 4;
const MOST_SCALARS: usize = 1 << 22;

fn level(partition: &Partition) -> usize {
    LEVEL.min(partition.tree().depth() as usize)
}

fn own<'a, T>(partition: &Partition, steps: &'a [Step<T>]) -> impl Iterator<Item = &'a Step<T>> {
    let level = level(partition);
    partition.nodes().zip(steps).filter(move |(node, _)| node.level as usize <= level).map(|(_, step)| step)
}

/// Those of this process's top boxes.
pub(super) fn scalars<T>(partition: &Partition, steps: &[Step<T>], symmetry: Symmetry) -> usize {
    own(partition, steps).map(|step| step.shape.scalars(symmetry)).sum()
}

/// The lowest level if there is to be a crown, and on process 0 its tree and its steps. Collective.
#[allow(clippy::type_complexity, reason = "it has one caller")]
pub(super) fn gathered<T: Scalar>(
    partition: &Partition,
    steps: &[Step<T>],
    scalars: usize,
) -> Option<(usize, Option<(Partition, Vec<Step<T>>)>)> {
    let (comm, level) = (&partition.comm, level(partition));
    (comm.processes() > 1 && scalars <= MOST_SCALARS).then(|| {
        let steps = partition.levels()[level].collect(own(partition, steps).cloned().collect());
        (level, steps.map(|steps| (Partition::new(&Comm::serial(), Tree::new(1 << level, 1)), steps)))
    })
}
