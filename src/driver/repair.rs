//! The last remedy for a skeletonization whose samples miss entries that the points put far apart: a compression with
//! entries, whose bases come from products and so see all of them.

use std::rc::Rc;

use super::Compression;
use crate::operator::{BATCH, pass_on};
use crate::options::POINTS;
use crate::prelude::*;
use crate::report::Clock;
use crate::skeleton::{Outcome, Plan};
use crate::verify::{Reader, Witness};
use crate::{Matrix, Operator, Options};

/// A product that reads all entries takes so many vectors for about the price of one.
const READING_BATCH: usize = 256;

/// The operator, in the order of the tree.
struct Joined<'a, T: Scalar> {
    reader: Reader<'a, T>,
    entries: &'a dyn Operator<T>,
    layout: &'a Layout,
    /// What gives the products of each side.
    sides: [Witness<'a, T>; 2],
    batch: usize,
}

impl<T: Scalar> Operator<T> for Joined<'_, T> {
    pass_on!(self => self.entries; fill_entries);

    fn layout(&self) -> &Layout {
        self.layout
    }

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        self.sides[usize::from(mode == Mode::Adjoint)].multiply(&self.reader, (mode, self.batch), x, y)
    }

    fn batch(&self) -> usize {
        if self.sides.iter().any(|side| matches!(side, Witness::Whole)) { READING_BATCH } else { BATCH }
    }
}

/// The skeletonization, or a better matrix if it has failed and there is one. `entries` are those of the reader, by the
/// user's indices. Collective.
pub(super) fn repaired<T: Scalar>(
    plan: &Plan,
    (reader, entries): (&Reader<'_, T>, &dyn Operator<T>),
    Outcome { matrix, remedy, is_small, products }: Outcome<'_, T>,
    has_adjoint: bool,
    clock: &Rc<Clock>,
) -> Result<Matrix<T>> {
    let (Some(witness), Some(tolerance), frame) = (remedy, plan.tolerance, reader.frame) else { return Ok(matrix) };
    let sides = [witness, if has_adjoint || plan.symmetry != Symmetry::General { witness } else { Witness::Whole }];
    if matches!(sides[1], Witness::Whole) && !is_small && plan.verify != Some(true) {
        return Ok(matrix);
    }
    // The compression books the time of the products itself.
    let (unseen, positions) = (Clock::start(), frame.order.range());
    let batch = plan.batch.unwrap_or(usize::MAX);
    let joined = Joined { reader: reader.with_clock(&unseen), entries, layout: &frame.order, sides, batch };
    let options = Options {
        points: Some(Mat::from_fn(positions.len(), 1, |row, _| (positions.start + row) as f64)),
        products: Some(plan.products - products).filter(|_| plan.products < usize::MAX),
        entries: true,
        hermitian: plan.symmetry == Symmetry::Hermitian,
        symmetric: plan.symmetry == Symmetry::Symmetric,
        seed: plan.seed,
        lacks_diagonal: frame.lacks_diagonal,
        ..Options::tolerance(tolerance)
    };
    let error = |matrix: &Matrix<T>| matrix.balanced_distance().likely();
    let mut better = match Compression::run(&joined, &options, clock.clone(), 0.0) {
        Ok(other) if other.failure().is_none() || error(&other) < error(&matrix) => other.with_layout(&frame.layout)?,
        // Too few products or too little memory, or an adjoint that was never promised to be right.
        Ok(_) | Err(Error::Input(_) | Error::Memory(_)) => return Ok(matrix),
        Err(other) => return Err(other),
    };
    let mut accuracy = better.accuracy().clone();
    accuracy.advise(&format!(
        "There are large entries between unknowns that {POINTS} or their order put far apart, so this is an HBS matrix from \
         products and entries."
    ));
    better.set_accuracy(accuracy);
    better.frame.coincident = frame.coincident.clone();
    let (read, report) = (reader.total() + joined.reader.total(), better.report_mut());
    report.products = if let Witness::Operator(_) = witness { report.products + products } else { 0 };
    (report.entries, report.coincident_points) = (report.entries.map(|own| own + read), frame.coincident.clone());
    Ok(better)
}
