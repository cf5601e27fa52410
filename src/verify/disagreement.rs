//! Entries that disagree with the products. The products decide, and a gross difference is an error.

use crate::operator::combine;
use crate::prelude::*;

pub(crate) const ENTRY_FAULTS: &str =
    "Look for a missing weight, a transposed block, another diagonal, or indices that do not count from 0";

/// Rounding, even in single precision, stays below this.
pub(crate) const SLIGHT: f64 = 1e-5;

/// Whether no operator's own error explains a mismatch, given relative to what was compared and to ‖A‖₂.
pub(crate) fn is_gross(relative: f64, to_norm: f64) -> bool {
    /// No FMM is run with fewer than two digits.
    const GROSS: f64 = 2e-2;
    /// Near a multiple of I the Frobenius norm hides a wrong kernel.
    const GROSS_IN_NORM: f64 = 5e-2;
    relative > GROSS || (relative > SLIGHT && to_norm > GROSS_IN_NORM)
}

/// The Frobenius distance between `given` and the product of some rows of entries with the test vectors. The rows are held
/// as their mirror images, in the order of the tree. Collective.
pub(crate) fn rows_apart<T: Scalar>(
    partition: &Partition,
    (rows, symmetry): (&Block<T>, Symmetry),
    test: MatRef<'_, T>,
    given: &Block<T>,
) -> f64 {
    let mut found = partition.sum(|own| product(symmetry.mirror(rows.view().get(own.clone(), ..)), test.get(own, ..)));
    combine(found.view_mut(), T::ONE, -T::ONE, given.view());
    frobenius(found.view())
}

/// How far one column of the entries, or else a row of some, is from the products.
#[derive(Clone, Copy)]
pub(crate) struct Disagreement {
    pub column: Option<usize>,
    pub norm: f64,
    /// Over the size of what was compared.
    pub relative: f64,
}

impl Disagreement {
    pub fn in_words(&self) -> String {
        let place = self.column.map_or("some rows".into(), |column| format!("column {column}"));
        format!("the entries disagree with the products, by {:.1e} of {place}", self.relative)
    }

    /// Refuses a gross one above `allowed`, for a matrix of this norm. The remedy ends a sentence.
    pub fn check(&self, [norm, allowed]: [f64; 2], remedy: &str) -> Result<()> {
        let is_slight = self.norm <= allowed || !is_gross(self.relative, ratio(self.norm, norm));
        ensure!(is_slight, "{}. {ENTRY_FAULTS}{remedy}.", self.in_words())
    }
}
