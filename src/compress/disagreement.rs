//! Entries that disagree with the products. The products decide: a gross difference is an error, and after a slight
//! one the search goes on without entries, with the columns that it has.

use super::input::Input;
use super::moments::{CHECK_COLUMNS, Findings, SLIGHT, is_gross};
use super::rounds::{Need, Rounds};
use super::search::{ROUNDING, Search, Trial};
use crate::accuracy::Accuracy;
use crate::dense::{Block, frobenius, product};
use crate::error::require;
use crate::operator::MODES;
use crate::operator::{InOrder, Request, combine};
use crate::options::ENTRIES;
use crate::scalar::ratio;
use crate::{Result, Scalar, Warning, WarningKind};

/// Entries that take up this share of the allowed error in one column leave too little for the rest.
const HARMFUL: f64 = 0.5;
const CAUSES: &str =
    "Look for a missing weight, a transposed block, another diagonal, or indices that do not count from 0";

/// How far one column of the entries is from the products.
#[derive(Clone, Copy)]
pub(super) struct Difference {
    column: usize,
    norm: f64,
    /// Over the norm of the column, or of a typical one if that is larger.
    relative: f64,
}

impl Difference {
    fn in_words(&self) -> String {
        format!("the entries disagree with the products, by {:.1e} of column {}", self.relative, self.column)
    }
}

/// Why the entries cannot be relied on.
#[derive(Clone, Copy)]
pub(super) enum Doubt {
    Measured(Difference),
    /// More columns did not help.
    Stalled,
}

impl<T: Scalar> Rounds<T> {
    /// Reads the column in which the last matrix is worst, and compares it with the held-out products. A gross
    /// difference above `allowed` is an error. It takes no product. Collective.
    fn probe(&mut self, input: Input<'_, T>, findings: &Findings, [norm, allowed]: [f64; 2]) -> Result<Difference> {
        let (frame, symmetry) = (&self.passes.frame, self.passes.plan.symmetry);
        let (partition, comm, side) = (&frame.partition, &frame.partition.comm, symmetry.sides() - 1);
        let rows = partition.rows.len();
        let held_out = comm.agree(input.sketch.leaf(side, 0..rows, 0..CHECK_COLUMNS))?;
        let (test, sample) = held_out.view().split_at_row(rows);
        let mut misfit = Block::tall(rows, CHECK_COLUMNS);
        self.passes.matrix().multiply_in_order(MODES[side], test, misfit.view_mut());
        combine(misfit.view_mut(), T::ONE, -T::ONE, sample);
        let size = |row: usize| misfit.view().row(row).iter().map(|x| x.modulus()).sum::<f64>();
        let worst = (0..rows).map(|row| (size(row), row)).reduce(|a, b| if b.0 > a.0 { b } else { a });
        let own = worst.map(|(size, row)| (size, frame.order.index(row), Block::kept(sample.subrows(row, 1))));
        let worst = comm.reduce(own, |a, b| a.into_iter().chain(b).reduce(|a, b| if b.0 > a.0 { b } else { a }));
        let (_, column, wanted) = worst.expect("some process has a row");

        let mut read = [Request::new((0..rows).map(|row| frame.order.index(row)).collect(), vec![column])];
        let count = input.entries.expect("entries are in use").read(&mut read)?;
        let entries = read[0].block.view();
        let mut found =
            partition.sum(|rows| product(symmetry.mirror(entries.get(rows.clone(), ..)), test.get(rows, ..)));
        combine(found.view_mut(), T::ONE, -T::ONE, wanted.view());
        let unit = findings.spread[side] * (CHECK_COLUMNS as f64).sqrt();
        let [distance, size] = [found, wanted].map(|block| frobenius(block.view()) / unit);
        let typical = findings.frobenius / (frame.order.size() as f64).sqrt();
        let difference = Difference { column, norm: distance, relative: ratio(distance, size.max(typical)) };
        self.passes.entries += count;
        require!(
            distance <= allowed || !is_gross(difference.relative, ratio(distance, norm)),
            "{}. {CAUSES}, or leave out {ENTRIES}.",
            difference.in_words()
        );
        Ok(difference)
    }

    /// For a compression without a tolerance, which no difference can make fail. Collective.
    pub(super) fn check_entries(&mut self, input: Input<'_, T>, findings: &Findings) -> Result<()> {
        let difference = self.probe(input, findings, [findings.norm, 0.0])?;
        self.doubt = self.doubt.or((difference.relative > SLIGHT).then_some(Doubt::Measured(difference)));
        Ok(())
    }

    /// After a pass that is not good enough. If the entries are to blame, it leaves them, and says what is needed
    /// without them. Collective.
    pub(super) fn question_entries(
        &mut self,
        input: Input<'_, T>,
        search: &mut Search,
        findings: &Findings,
        trial: &Trial,
    ) -> Result<Option<Need<T>>> {
        if self.passes.skeletons.is_none() {
            return Ok(None);
        } else if self.passes.plan.tolerance().is_none() {
            return self.check_entries(input, findings).map(|()| None);
        }
        let difference = self.probe(input, findings, [search.norm, search.allowed()])?;
        let has_not_gained =
            |earlier: &Trial| !earlier.starved && !trial.starved && 2.0 * trial.estimate > earlier.estimate;
        self.doubt = if difference.norm > (HARMFUL * search.limit()).max(ROUNDING * search.norm) {
            Some(Doubt::Measured(difference))
        } else if search.earlier(trial).is_some_and(has_not_gained) || search.is_stuck(trial) {
            Some(Doubt::Stalled)
        } else {
            return Ok(None);
        };
        self.passes.skeletons = None;
        self.passes.drop_matrix();
        search.begin_again();
        match self.passes.plan.least_columns() {
            least if self.columns < least => Ok(Some(Need::Columns(least))),
            _ => self.round(input, search, findings).map(Some),
        }
    }
}

impl Doubt {
    /// The warning for a result with its verdict. It also goes into the advice on a failure.
    pub fn tell(self, accuracy: &mut Accuracy) -> Option<Warning> {
        let message = match self {
            Self::Measured(difference) if accuracy.verdict.is_none() => {
                format!("{}, and the matrix is no better than that. {CAUSES}.", difference.in_words())
            }
            Self::Measured(difference) => format!(
                "{}, which is too much for the tolerance, so products alone were used. {CAUSES}, or make the products \
                 more accurate.",
                difference.in_words()
            ),
            Self::Stalled if accuracy.verdict.is_some() && accuracy.failure().is_none() => {
                "the entries did not reach the tolerance, so products alone were used. They may disagree with the \
                 products in a few places, or be noisy."
                    .into()
            }
            Self::Stalled => return None,
        };
        if accuracy.failure().is_some() {
            accuracy.advise("The entries disagree with the products too.");
        }
        Some(Warning::new(WarningKind::EntriesDisagree, &message))
    }
}
