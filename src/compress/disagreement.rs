//! Entries that disagree with the products. The products decide: a gross difference is an error, and after a slight
//! one the search goes on without entries, with the columns that it has.

use super::input::Input;
use super::moments::{CHECK_COLUMNS, Findings, SLIGHT, is_gross};
use crate::accuracy::Accuracy;
use crate::dense::{Block, frobenius, product};
use crate::error::require;
use crate::matrix::Frame;
use crate::operator::{InOrder, MODES, Request, combine};
use crate::options::ENTRIES;
use crate::scalar::ratio;
use crate::{Number, Result, Warning, WarningKind};

pub(crate) const ENTRY_FAULTS: &str =
    "Look for a missing weight, a transposed block, another diagonal, or indices that do not count from 0";

/// How far one column of the entries is from the products.
#[derive(Clone, Copy)]
pub(super) struct Difference {
    column: usize,
    pub norm: f64,
    /// Over the norm of the column, or of a typical one if that is larger.
    relative: f64,
}

impl Difference {
    pub fn is_more_than_rounding(&self) -> bool {
        self.relative > SLIGHT
    }

    fn in_words(&self) -> String {
        format!("the entries disagree with the products, by {:.1e} of column {}", self.relative, self.column)
    }
}

/// Reads the column in which the matrix is worst, and compares it with the held-out products. A gross
/// difference above `allowed` is an error. It takes no product. Collective.
pub(super) fn probe<T: Number>(
    frame: &Frame,
    matrix: &dyn InOrder<T>,
    input: &mut Input<'_, T>,
    findings: &Findings,
    [norm, allowed]: [f64; 2],
) -> Result<Difference> {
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
    let entries = read[0].block.view();
    let mut found = partition.sum(|rows| product(symmetry.mirror(entries.get(rows.clone(), ..)), test.get(rows, ..)));
    combine(found.view_mut(), T::ONE, -T::ONE, wanted.view());
    let unit = findings.spread[side] * (CHECK_COLUMNS as f64).sqrt();
    let [distance, size] = [found, wanted].map(|block| frobenius(block.view()) / unit);
    let typical = findings.frobenius / (frame.order.size() as f64).sqrt();
    let difference = Difference { column, norm: distance, relative: ratio(distance, size.max(typical)) };
    require!(
        distance <= allowed || !is_gross(difference.relative, ratio(distance, norm)),
        "{}. {ENTRY_FAULTS}, or leave out {ENTRIES}.",
        difference.in_words()
    );
    Ok(difference)
}

/// The warning for a result with its verdict, whose entries differ so much, or else were left since more columns did
/// not help. It also goes into the advice on a failure.
pub(super) fn tell(difference: Option<Difference>, accuracy: &mut Accuracy) -> Option<Warning> {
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
