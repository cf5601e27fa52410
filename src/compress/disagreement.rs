//! Entries that disagree with the products. The products decide: a gross difference is an error, and after a slight
//! one the search goes on without entries, with the columns that it has.

use super::input::Input;
use super::survey::Findings;
use crate::accuracy::Accuracy;
use crate::geometry::Frame;
use crate::operator::{InOrder, MODES, Request, combine};
use crate::options::ENTRIES;
use crate::prelude::*;
use crate::verify::{CHECK_COLUMNS, Disagreement, ENTRY_FAULTS, rows_apart};
use crate::{Warning, WarningKind};

/// Reads the column in which the matrix is worst, and compares it with the held-out products. A gross
/// difference above `allowed` is an error. It takes no product. Collective.
pub(super) fn probe<T: Scalar>(
    frame: &Frame,
    matrix: &dyn InOrder<T>,
    input: &mut Input<'_, T>,
    findings: &Findings,
    [norm, allowed]: [f64; 2],
) -> Result<Disagreement> {
    let symmetry = matrix.symmetry();
    let (partition, comm, side) = (&frame.partition, &frame.partition.comm, symmetry.sides() - 1);
    let rows = partition.rows.len();
    let held_out = comm.agree(input.sketch.leaf(side, 0..rows, 0..CHECK_COLUMNS))?;
    let (test, sample) = held_out.view().split_at_row(rows);
    let mut misfit = Block::tall(rows, CHECK_COLUMNS);
    matrix.multiply_in_order(MODES[side], test, misfit.view_mut());
    combine(misfit.view_mut(), T::ONE, -T::ONE, sample);
    let size = |row: usize| misfit.view().row(row).iter().map(|x| x.modulus()).sum::<f64>();
    let worst = (0..rows).map(|row| (size(row), row)).reduce(|a, b| if b.0 > a.0 { b } else { a });
    let own = worst.map(|(size, row)| (size, frame.order.index(row), Block::kept(sample.subrows(row, 1))));
    let worst = comm.reduce(own, |a, b| a.into_iter().chain(b).reduce(|a, b| if b.0 > a.0 { b } else { a }));
    let (_, column, wanted) = worst.expect("some process has a row");

    let mut read = [Request::new((0..rows).map(|row| frame.order.index(row)).collect(), vec![column])];
    input.read(&mut read)?;
    let distance = rows_apart(partition, (&read[0].block, symmetry), test, &wanted);
    let unit = findings.spread[side] * (CHECK_COLUMNS as f64).sqrt();
    let [distance, size] = [distance / unit, frobenius(wanted.view()) / unit];
    let typical = findings.frobenius / (frame.order.size() as f64).sqrt();
    let difference =
        Disagreement { column: Some(column), norm: distance, relative: ratio(distance, size.max(typical)) };
    difference.check([norm, allowed], &format!(", or leave out {ENTRIES}")).map(|()| difference)
}

/// The warning for a result with its verdict, whose entries differ so much, or else were left since more columns did
/// not help. It also goes into the advice on a failure.
pub(super) fn tell(difference: Option<Disagreement>, accuracy: &mut Accuracy) -> Option<Warning> {
    let message = match difference {
        Some(difference) if accuracy.verdict.is_none() => {
            format!("{}, and the matrix is no better than that. {ENTRY_FAULTS}.", difference.in_words())
        }
        Some(difference) => format!(
            "{}, which is too much for the tolerance, so products alone were used. {ENTRY_FAULTS}, or make the products \
                 more accurate.",
            difference.in_words()
        ),
        None if accuracy.verdict.is_some() && accuracy.failure().is_none() => {
            "the entries did not reach the tolerance, so products alone were used. They may disagree with the \
                 products in a few places, or be noisy."
                .into()
        }
        None => return None,
    };
    if accuracy.failure().is_some() {
        accuracy.advise("The entries disagree with the products too.");
    }
    Some(Warning::new(WarningKind::EntriesDisagree, &message))
}
