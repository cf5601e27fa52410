//! One node of the paper's Algorithm 2.

use hbs_base::workers::share;

use crate::Factors;
use crate::prelude::*;
use crate::sketch::{DEPENDENT_ROWS, check_independent};
use crate::verify::{CHECK_COLUMNS, Moments};

/// One side of a node's sketch: Ω above Y, or Ψ above Z.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Side<T: Scalar> {
    pub block: Block<T>,
    pub test_rows: usize,
}

impl<T: Scalar> Side<T> {
    pub fn parts(&self) -> (MatRef<'_, T>, MatRef<'_, T>) {
        self.block.view().split_at_row(self.test_rows)
    }

    /// Whether the two sides are worth a thread each.
    pub fn is_large(&self) -> bool {
        is_large::<T>(self.block.view().shape())
    }

    pub fn sample_rows(&self) -> usize {
        self.block.rows() - self.test_rows
    }

    /// A packed copy.
    pub fn kept(&self) -> Self {
        Self { block: Block::kept(&self.block), test_rows: self.test_rows }
    }

    /// Adds columns to a packed side.
    pub fn append(&mut self, more: &Self) {
        copy(self.block.widen(more.block.cols()), &more.block);
    }

    /// The parent's sides, from its children's.
    pub fn of_parent(left: &[Self], right: &[Self]) -> Vec<Self> {
        left.iter().zip(right).map(|(left, right)| Self::stacked(left, right)).collect()
    }

    fn stacked(left: &Self, right: &Self) -> Self {
        let ((left_test, left_sample), (right_test, right_sample)) = (left.parts(), right.parts());
        let block = Block::scratch(left.block.rows() + right.block.rows(), left.block.cols());
        let test_rows = left.test_rows + right.test_rows;
        Self { block: block.filled(&[left_test, right_test, left_sample, right_sample]), test_rows }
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
        check_independent(block.view().subcols(0, test_rows), DEPENDENT_ROWS)?;
        Ok(Self { block, test_rows })
    }

    /// The sample of the block row without its diagonal block.
    pub fn nullified(&self) -> MatRef<'_, T> {
        self.block.view().get(self.test_rows.., self.test_rows..)
    }

    /// The columns of the sketch that take part.
    pub fn columns(&self) -> usize {
        self.block.cols()
    }

    /// Y Ω†.
    fn fit(&mut self) -> MatRef<'_, T> {
        let (l, mut fit) = self.block.view_mut().subcols_mut(0, self.test_rows).split_at_row_mut(self.test_rows);
        solve_lower_from_right(fit.rb_mut(), l.rb());
        fit.into_const()
    }
}

/// What a node does with its rows.
pub(super) enum Choice<T> {
    /// Each side rotated, and the adjoint of its basis.
    Bases(Vec<Rotated<T>>, Vec<Block<T>>),
    /// Nothing is worth compressing.
    Identity,
}

/// The side that the parent sees: [V* 0; −U* D, U*] times Ω above Y, or the same for the adjoint.
fn reduce<T: Scalar>(side: &Side<T>, test_basis: &Block<T>, sample_basis: &Block<T>, projected: &Block<T>) -> Side<T> {
    /// Up to this many rows fill one register, and the zero block costs nothing.
    const NARROW: usize = 8;
    let (test_rows, (test, sample)) = (test_basis.rows(), side.parts());
    let mut block = Block::scratch(test_rows + sample_basis.rows(), side.block.cols());
    if block.rows() <= NARROW / T::FLOATS {
        let mut matrix = Block::cleared(block.rows(), side.block.rows());
        let (top, _, mut left, right) = matrix.view_mut().split_at_mut(test_rows, test_basis.cols());
        copy(top, test_basis);
        copy(left.rb_mut(), projected);
        scale(left, -1.0);
        copy(right, sample_basis);
        set_product(block.view_mut(), &matrix, &side.block);
    } else {
        let mut from_test = Block::stacked(test_basis.view(), projected.view());
        scale(from_test.view_mut().get_mut(test_rows.., ..), -1.0);
        set_product(block.view_mut(), &from_test, test);
        add_product(block.view_mut().get_mut(test_rows.., ..), sample_basis, sample);
    }
    Side { block, test_rows }
}

/// The node's factors, and the sketch that its parent sees. What it fails to reproduce is added to `misfits`.
pub(super) fn compress_node<T: Scalar>(
    sides: Vec<Side<T>>,
    choice: Choice<T>,
    symmetry: Symmetry,
    misfits: &mut [Moments<T>],
) -> (Factors<T>, Vec<Side<T>>) {
    let Choice::Bases(mut rotated, bases) = choice else {
        return (Factors::identity(sides[0].sample_rows(), sides[0].test_rows), sides);
    };
    let general = symmetry == Symmetry::General;
    let conjugate = (T::COMPLEX && symmetry == Symmetry::Symmetric)
        .then(|| Block::copied(Factor { view: bases[0].view(), conjugated: true }));
    let (uh, vh) = (&bases[0], conjugate.as_ref().unwrap_or(&bases[bases.len() - 1]));
    let (u, v) = (Block::copied(Factor::adjoint(uh)), Block::copied(Factor::adjoint(vh)));

    // D = (I − U U*) Y Ω† + U U* ((I − V V*) Z Ψ†)*, so that U* D comes from Z alone.
    let fits = share(sides[0].is_large(), rotated.iter_mut().collect(), Rotated::fit);
    let (mut d, column_fit) = (Block::copied(fits[0]), fits[fits.len() - 1]);
    let mut uh_d = product(uh, symmetry.mirror(column_fit));
    if general && uh.rows() + vh.rows() == 0 {
        // Without bases, as at the root, both sides give all of D.
        let other = Block::copied(Factor::adjoint(column_fit));
        average(&mut d, &other);
    }
    let inside = product(&uh_d, &v);
    sub_product(uh_d.view_mut(), &inside, vh);
    let mut correction = Block::copied(&uh_d);
    sub_product(correction.view_mut(), uh, &d);
    add_product(d.view_mut(), &u, &correction);
    if !general {
        symmetry.impose(&mut d);
        set_product(uh_d.view_mut(), uh, &d);
    }
    let reduced = share(sides[0].is_large(), (0..sides.len()).collect(), |side| match side {
        0 => reduce(&sides[0], vh, uh, &uh_d),
        _ => reduce(&sides[1], uh, vh, &product(vh, Factor::adjoint(&d))),
    });

    // The nodes' misfits (I − U U*)(Y − D Ω) are orthogonal to each other, and add up to Y − Ã Ω.
    let width = sides[0].block.cols().min(CHECK_COLUMNS);
    for (side, (d, basis)) in [((&d).into(), &u), (Factor::adjoint(&d), &v)].into_iter().enumerate().take(sides.len()) {
        let (test, sample) = sides[side].parts();
        let mut misfit = Block::copied(sample.subcols(0, width));
        sub_product(misfit.view_mut(), d, test.subcols(0, width));
        sub_product(misfit.view_mut(), basis, reduced[side].parts().1.subcols(0, width));
        misfits[side].add(&Moments::of(misfit.view(), misfit.view()));
    }
    (Factors::from_parts(symmetry, (&u).into(), vh.into(), d.view()), reduced)
}

/// Takes D Ω from Y, and D* Ψ from Z. What remains is a sample of the rest of the block row, or column.
pub(super) fn subtract_diagonal<T: Scalar>(sides: &mut [Side<T>], d: Factor<'_, T>) {
    for (side, d) in sides.iter_mut().zip([d, Factor::adjoint(d)]) {
        let (test, sample) = side.block.view_mut().split_at_row_mut(side.test_rows);
        sub_product(sample, d, test.rb());
    }
}

/// The sides that the parent sees, from those without D.
pub(super) fn project<T: Scalar>(sides: &[Side<T>], factors: &Factors<T>) -> Vec<Side<T>> {
    let adjoints = [Factor::adjoint(factors.u()), factors.vh()];
    let project = |(number, side): (usize, &Side<T>)| {
        let ((test, sample), of_test, of_sample) = (side.parts(), adjoints[1 - number], adjoints[number]);
        let test_rows = of_test.view.nrows();
        let mut block = Block::scratch(test_rows + of_sample.view.nrows(), test.ncols());
        let (top, bottom) = block.view_mut().split_at_row_mut(test_rows);
        set_product(top, of_test, test);
        set_product(bottom, of_sample, sample);
        Side { block, test_rows }
    };
    sides.iter().enumerate().map(project).collect()
}
