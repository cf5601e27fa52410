//! One node of the paper's Algorithm 2.

use faer::{MatRef, reborrow::*};
use serde::{Deserialize, Serialize};

use super::moments::{CHECK_COLUMNS, Moments};
use super::policy::{Choice, Policy};
use crate::dense::{
    Block, Factor, add_product, copy, largest, lq, product, scale, set_product, solve_lower_from_right, sub_product,
};
use crate::error::require;
use crate::{Factors, Result, Scalar};

/// A test block whose pivots differ by more than this has no pseudo-inverse worth the name.
const DEPENDENT: f64 = 1e-13;

/// One side of a node's sketch: Ω above Y, or Ψ above Z.
#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Side<T: Scalar> {
    pub block: Block<T>,
    pub test_rows: usize,
}

impl<T: Scalar> Side<T> {
    fn parts(&self) -> (MatRef<'_, T>, MatRef<'_, T>) {
        self.block.view().split_at_row(self.test_rows)
    }

    pub fn sample_rows(&self) -> usize {
        self.block.rows() - self.test_rows
    }

    /// The parent's side, from its children's.
    pub fn stacked(left: &Self, right: &Self) -> Self {
        let ((left_test, left_sample), (right_test, right_sample)) = (left.parts(), right.parts());
        let block = Block::scratch(left.block.rows() + right.block.rows(), left.block.cols());
        Self {
            block: block.filled(&[left_test, right_test, left_sample, right_sample]),
            test_rows: left.test_rows + right.test_rows,
        }
    }
}

/// A side after a unitary Q has turned Ω into [L 0]. Then Y Q = [Y Ω† L, Y null(Ω)].
pub(super) struct Rotated<T> {
    block: Block<T>,
    test_rows: usize,
}

impl<T: Scalar> Rotated<T> {
    pub fn new(side: &Side<T>, columns: std::ops::Range<usize>) -> Result<Self> {
        let (mut block, test_rows) = (Block::copied(side.block.view().get(.., columns)), side.test_rows);
        lq(block.view_mut(), test_rows);
        let pivots = (0..test_rows).map(|i| block.col(i)[i].modulus());
        let (least, most) =
            pivots.fold((f64::INFINITY, 0.0), |(least, most), pivot| (pivot.min(least), pivot.max(most)));
        require!(
            least > DEPENDENT * most,
            "some neighbouring rows of the sketch's test matrices are linearly dependent. Draw all entries independently at random."
        );
        Ok(Self { block, test_rows })
    }

    /// The sample of the block row without its diagonal block.
    pub fn nullified(&self) -> MatRef<'_, T> {
        self.block.view().get(self.test_rows.., self.test_rows..)
    }

    /// Y Ω†.
    fn fit(&mut self) -> MatRef<'_, T> {
        let (l, mut fit) = self.block.view_mut().subcols_mut(0, self.test_rows).split_at_row_mut(self.test_rows);
        solve_lower_from_right(fit.rb_mut(), l.rb());
        fit.into_const()
    }
}

/// The adjoint of an orthonormal basis of the columns, one vector for each even if they are dependent.
pub(super) fn orthonormal_rows<T: Scalar>(columns: MatRef<'_, T>) -> Block<T> {
    let (mut rows, rank) = (Block::copied(Factor::adjoint(columns)), columns.ncols());
    let unit = crate::scalar::binade(largest(rows.view()));
    scale(rows.view_mut(), 1.0 / unit);
    lq(rows.view_mut(), rank).adjoint_rows(rank)
}

/// For each side, the matrix that maps it to the parent's: [V* 0; −U* D, U*] for Ω above Y.
#[derive(Default)]
pub(super) struct Transfer<T>(Vec<(Block<T>, usize)>);

impl<T: Scalar> Transfer<T> {
    pub fn identity() -> Self {
        Self(Vec::new())
    }

    /// A copy for later rounds, without the slack of workspace. A parent gives its left child's sides and
    /// its own rows of Ω and Ψ, and gets its columns in the order that [`Transfer::reduce_pair`] needs.
    pub fn kept(&self, left: Option<&[Side<T>]>, tests: [usize; 2]) -> Self {
        let Some(left) = left else { return Self(self.0.clone()) };
        let reorder = |side: usize| {
            let ((matrix, rank), left, tests) = (&self.0[side], &left[side], tests[side]);
            let (mut kept, left_end) = (Block::zeros(matrix.rows(), matrix.cols()), tests + left.sample_rows());
            [0..left.test_rows, tests..left_end, left.test_rows..tests, left_end..matrix.cols()].into_iter().fold(
                0,
                |at, columns| {
                    copy(kept.view_mut().subcols_mut(at, columns.len()), matrix.view().get(.., columns.clone()));
                    at + columns.len()
                },
            );
            (kept, *rank)
        };
        Self((0..self.0.len()).map(reorder).collect())
    }

    /// Like [`Transfer::reduce`], for a kept parent, without stacking its children's sides first.
    pub fn reduce_pair(&self, mut left: Vec<Side<T>>, right: &[Side<T>]) -> Vec<Side<T>> {
        for (side, (left, right)) in left.iter_mut().zip(right).enumerate() {
            *left = match self.0.get(side) {
                None => Side::stacked(left, right),
                Some((matrix, test_rows)) => {
                    let (from_left, from_right) = matrix.view().split_at_col(left.block.rows());
                    let mut block = product(from_left, &left.block);
                    add_product(block.view_mut(), from_right, &right.block);
                    Side { block, test_rows: *test_rows }
                }
            };
        }
        left
    }

    pub fn fetch_early(&self) {
        self.0.iter().for_each(|(matrix, _)| crate::dense::fetch_early(matrix.storage()));
    }

    /// The sketch that the parent sees.
    pub fn reduce(&self, sides: Vec<Side<T>>) -> Vec<Side<T>> {
        if self.0.is_empty() {
            return sides;
        }
        let reduce = |(side, (matrix, test_rows)): (Side<T>, &(Block<T>, usize))| {
            /// Up to this many rows fill one register, and the zero block costs nothing.
            const NARROW: usize = 8;
            let mut block = Block::scratch(matrix.rows(), side.block.cols());
            if matrix.rows() <= NARROW / T::FLOATS {
                set_product(block.view_mut(), matrix, &side.block);
            } else {
                let ((test, sample), (from_test, from_sample)) =
                    (side.parts(), matrix.view().split_at_col(side.test_rows));
                set_product(block.view_mut(), from_test, test);
                add_product(block.view_mut().get_mut(*test_rows.., ..), from_sample.get(*test_rows.., ..), sample);
            }
            Side { block, test_rows: *test_rows }
        };
        sides.into_iter().zip(&self.0).map(reduce).collect()
    }
}

/// A compressed node.
pub(super) struct Compressed<T: Scalar> {
    pub factors: Factors<T>,
    pub transfer: Transfer<T>,
    pub reduced: Vec<Side<T>>,
}

/// Builds the node from the policy's choice, and adds what it fails to reproduce to `misfits`.
pub(super) fn compress_node<T: Scalar>(
    sides: Vec<Side<T>>,
    choice: Choice<T>,
    misfits: &mut [Moments<T>],
) -> Compressed<T> {
    let Choice::Bases(mut rotated, bases) = choice else {
        let factors = Factors::identity(sides[0].sample_rows(), sides[0].test_rows);
        return Compressed { factors, transfer: Transfer::identity(), reduced: sides };
    };
    let (hermitian, last) = (sides.len() == 1, sides.len() - 1);
    let (uh, vh) = (&bases[0], &bases[last]);
    let (u, v) = (Block::copied(Factor::adjoint(uh)), Block::copied(Factor::adjoint(vh)));

    // D = (I − U U*) Y Ω† + U U* ((I − V V*) Z Ψ†)*, so that U* D comes from Z alone.
    let mut d = Block::copied(rotated[0].fit());
    let column_fit = if hermitian { d.view() } else { rotated[1].fit() };
    let mut uh_d = product(uh, Factor::adjoint(column_fit));
    if !hermitian && uh.rows() + vh.rows() == 0 {
        // Without bases, as at the root, both sides give all of D.
        let other = Block::copied(Factor::adjoint(column_fit));
        average(&mut d, &other);
    }
    let inside = product(&uh_d, &v);
    sub_product(uh_d.view_mut(), &inside, vh);
    let mut correction = Block::copied(&uh_d);
    sub_product(correction.view_mut(), uh, &d);
    add_product(d.view_mut(), &u, &correction);
    if hermitian {
        let mirror = Block::copied(Factor::adjoint(&d));
        average(&mut d, &mirror);
        set_product(uh_d.view_mut(), uh, &d);
    }

    let side_matrix = |test_basis: &Block<T>, sample_basis: &Block<T>, projected: &Block<T>| {
        let mut matrix =
            Block::cleared(test_basis.rows() + sample_basis.rows(), test_basis.cols() + sample_basis.cols());
        let (top, _, mut left, right) = matrix.view_mut().split_at_mut(test_basis.rows(), test_basis.cols());
        copy(top, test_basis);
        copy(left.rb_mut(), projected);
        scale(left, -1.0);
        copy(right, sample_basis);
        (matrix, test_basis.rows())
    };
    let mut transfer = Transfer(vec![side_matrix(vh, uh, &uh_d)]);
    if !hermitian {
        transfer.0.push(side_matrix(uh, vh, &product(vh, Factor::adjoint(&d))));
    }

    // The nodes' misfits (I − U U*)(Y − D Ω) are orthogonal to each other, and add up to Y − Ã Ω.
    let width = sides[0].block.cols().min(CHECK_COLUMNS);
    let unexplained = |(side, d): (&Side<T>, Factor<'_, T>)| {
        let (test, sample) = side.parts();
        let mut misfit = Block::copied(sample.subcols(0, width));
        sub_product(misfit.view_mut(), d, test.subcols(0, width));
        misfit
    };
    let unexplained: Vec<_> = sides.iter().zip([(&d).into(), Factor::adjoint(&d)]).map(unexplained).collect();
    let reduced = transfer.reduce(sides);
    for (((mut misfit, side), basis), sum) in unexplained.into_iter().zip(&reduced).zip([&u, &v]).zip(misfits) {
        sub_product(misfit.view_mut(), basis, side.parts().1.subcols(0, width));
        sum.add(&Moments::of(misfit.view(), misfit.view()));
    }
    Compressed {
        factors: Factors::from_parts((&u).into(), (!hermitian).then(|| vh.into()), d.view()),
        transfer,
        reduced,
    }
}

fn average<T: Scalar>(a: &mut Block<T>, b: &Block<T>) {
    (0..a.cols()).for_each(|j| a.col_mut(j).iter_mut().zip(b.col(j)).for_each(|(x, &y)| *x = *x * 0.5 + y * 0.5));
}

impl Policy {
    /// The root has no bases: D = Y Ω†.
    pub(super) fn root<T: Scalar>(&self, sides: &[Side<T>]) -> Result<Choice<T>> {
        let columns = self.first_fitted()..sides[0].block.cols();
        let rotated = sides.iter().map(|side| Rotated::new(side, columns.clone())).collect::<Result<_>>()?;
        Ok(Choice::Bases(rotated, sides.iter().map(|side| Block::zeros(0, side.sample_rows())).collect()))
    }
}
