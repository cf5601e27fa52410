//! One box of the strong factorization, from the sketch of it and its neighbours.

use std::ops::Range;

use super::step::{Blocks, Shape, Step, parts_among};
use crate::prelude::*;
use crate::sketch::check_independent;

/// The share of a sample's squared rows that rounding may take from them in the normal equations.
const GRAM_ROUNDING: f64 = 1e-14;
/// What a box drops must be this many times more than that leaves in the sample.
const GRAM_MARGIN: f64 = 5.0;
/// A larger multiplier would spread the noise of the sample too far. Its pivot goes to the parent instead.
const LARGEST_MULTIPLIER: f64 = 1e3;
/// The samples are scaled to 1. Earlier eliminations and the fit magnify their rounding up to a few hundred times, so a
/// pivot below this may be nothing else.
const FIT_ROUNDING: f64 = 1e-13;

/// A box's rows of the sketch, for each side.
#[derive(Default, Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Rows<T: Scalar> {
    pub tests: Vec<Block<T>>,
    pub samples: Vec<Block<T>>,
}

impl<T: Scalar> Rows<T> {
    pub fn size(&self) -> usize {
        self.tests[0].rows()
    }
}

/// What an elimination takes from the samples of the neighbours.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Update<T: Scalar> {
    /// For each side, the multipliers, and the sample of the eliminated unknowns.
    sides: Vec<[Block<T>; 2]>,
    /// Each neighbour's rows of the multipliers.
    parts: Vec<Range<usize>>,
}

impl<T: Scalar> Update<T> {
    /// For the neighbour at this place.
    pub fn apply(&self, to: &mut Rows<T>, place: usize) {
        if !self.parts[place].is_empty() {
            self.apply_from(to, self.parts[place].start);
        }
    }

    /// For only the neighbours at these places.
    pub fn excerpt(&self, places: &[usize]) -> Self {
        let rows: Vec<usize> = places.iter().flat_map(|&place| self.parts[place].clone()).collect();
        let sides = self.sides.iter().filter(|_| !rows.is_empty()).map(|[by, gone]| [by.picked(&rows), gone.clone()]);
        Self { sides: sides.collect(), parts: parts_among(&self.parts, places) }
    }

    fn apply_from(&self, to: &mut Rows<T>, start: usize) {
        for (sample, [multipliers, gone]) in to.samples.iter_mut().zip(&self.sides) {
            let multipliers = multipliers.view().subrows(start, sample.rows());
            sub_product(sample.view_mut(), multipliers, gone);
        }
    }
}

/// Ω above Y is [L 0; W F] times orthonormal rows. So Y Ω† = W L⁻¹, and F is the nullified sample.
struct Fit<T> {
    triangle: Block<T>,
    tests: usize,
}

impl<T: Scalar> Fit<T> {
    /// From the normal equations, in less than half the time. F is then only good to the root of the precision.
    fn quick(stack: &Block<T>, tests: usize) -> Option<Self> {
        let mut triangle = gram(stack.view());
        (tests..stack.rows()).for_each(|i| triangle.col_mut(i)[i] *= T::ONE * (1.0 + GRAM_ROUNDING));
        let fit = cholesky(triangle.view_mut()).then(|| Self::new(triangle, tests))?;
        fit.check(GRAM_ROUNDING.powf(0.25)).ok().map(|()| fit)
    }

    /// A quick fit to full precision: F from what the fit really leaves of Y, and W corrected by that. It fails where
    /// the rows of Ω are so nearly dependent that one correction is too little.
    fn refined(mut self, stack: &Block<T>) -> Option<Self> {
        let (omega, y) = stack.view().split_at_row(self.tests);
        let mut rest = Block::copied(y);
        sub_product(rest.view_mut(), &self.near(Block::identity(y.nrows()).view()), omega);
        let mut correction = product(omega, Factor::adjoint(&rest));
        let (l, _, w, f) = self.triangle.view_mut().split_at_mut(self.tests, self.tests);
        solve_lower(correction.view_mut(), l.as_ref());
        add_product(w, &Block::identity(y.nrows()), Factor::adjoint(&correction));
        lq(rest.view_mut(), y.nrows());
        copy(f, rest.view().subcols(0, y.nrows()));
        (frobenius(correction.view()) <= FIT_ROUNDING * frobenius(y)).then(|| Self::new(self.triangle, self.tests))
    }

    fn careful(mut stack: Block<T>, tests: usize) -> Result<Self> {
        let steps = stack.rows().min(stack.cols());
        lq(stack.view_mut(), steps);
        stack.truncate(steps);
        let fit = Self::new(stack, tests);
        fit.check(crate::sketch::DEPENDENT_ROWS).map(|()| fit)
    }

    fn new(mut triangle: Block<T>, tests: usize) -> Self {
        clear_upper(triangle.view_mut().get_mut(tests.., tests..));
        Self { triangle, tests }
    }

    fn check(&self, least: f64) -> Result<()> {
        check_independent(self.triangle.view().subcols(0, self.tests), least)
    }

    fn far(&self) -> MatRef<'_, T> {
        self.triangle.view().get(self.tests.., self.tests..)
    }

    /// These combinations of the rows of Y Ω†.
    fn near(&self, combinations: MatRef<'_, T>) -> Block<T> {
        let (l, w) = self.triangle.view().subcols(0, self.tests).split_at_row(self.tests);
        let mut rows = product(combinations, w);
        solve_lower_from_right(rows.view_mut(), l);
        rows
    }
}

/// The cheapest fit of each side's stack that resolves what the rank drops, and its [`rotation`].
fn fitted<T: Scalar>(
    stacks: Vec<Block<T>>,
    tests: usize,
    rank: usize,
    symmetry: Symmetry,
) -> Result<(Vec<Fit<T>>, Block<T>)> {
    let mut refined = None;
    if let Some(fits) = stacks.iter().map(|stack| Fit::quick(stack, tests)).collect::<Option<Vec<_>>>() {
        let (qh, dropped) = rotation(&fits, rank, symmetry);
        let samples = fits.iter().map(|fit| frobenius(fit.triangle.view().get(tests.., ..))).fold(0.0, f64::hypot);
        if dropped > GRAM_MARGIN * GRAM_ROUNDING.sqrt() * samples {
            return Ok((fits, qh));
        }
        refined = fits.into_iter().zip(&stacks).map(|(fit, stack)| fit.refined(stack)).collect();
    }
    let fits: Vec<_> = match refined {
        Some(fits) => fits,
        None => stacks.into_iter().map(|stack| Fit::careful(stack, tests)).collect::<Result<_>>()?,
    };
    let (qh, _) = rotation(&fits, rank, symmetry);
    Ok((fits, qh))
}

/// A unitary Q* whose first `rank` rows take most of the far field of all sides, and the norm of what they leave.
/// One basis for rows and columns keeps the pivot block a principal one; a complex symmetric matrix gets a real one.
fn rotation<T: Scalar>(fits: &[Fit<T>], rank: usize, symmetry: Symmetry) -> (Block<T>, f64) {
    let (size, width) = fits[0].far().shape();
    let mut far = Block::scratch(size, fits.len() * width);
    fits.iter().enumerate().for_each(|(side, fit)| copy(far.view_mut().subcols_mut(side * width, width), fit.far()));
    if symmetry == Symmetry::Symmetric {
        far = real_and_imaginary(far.view());
    }
    if rank == 0 {
        return (Block::identity(size), frobenius(far.view()));
    }
    let qh = leading_first(far.view(), rank);
    let dropped = frobenius(product(qh.view().get(rank.., ..), &far).view());
    (qh, dropped)
}

/// A unitary matrix whose first `count` rows are nearly the leading left singular vectors.
fn leading_first<T: Scalar>(a: MatRef<'_, T>, count: usize) -> Block<T> {
    /// Where the singular values fall slowly, a few more vectors let the leading ones stand out.
    const OVERSAMPLING: usize = 4;
    let spectrum = Spectrum::new(a, 0.0, count + OVERSAMPLING);
    let found = spectrum.count().min(count);
    let mut rows = Block::copied(spectrum.basis(found));
    lq(rows.view_mut(), found).adjoint_rows(a.nrows())
}

/// The elimination of some combinations of a box's unknowns.
struct Pivot<T> {
    block: Block<T>,
    inverse: Block<T>,
    determinant: Determinant<T>,
    /// For each side: what the eliminated rows of its sample are subtracted from the rest with.
    multipliers: Vec<Block<T>>,
}

impl<T: Scalar> Pivot<T> {
    /// For the last rows of `qh`, from `kept` on.
    fn new(fits: &[Fit<T>], qh: &Block<T>, kept: usize, symmetry: Symmetry) -> Self {
        let (size, gone) = (qh.rows(), qh.rows() - kept);
        // Each side's eliminated rows of the near field, as the pivot block and the coupling to the rest.
        let split = |fit: &Fit<T>| {
            let rows = fit.near(qh.view().get(kept.., ..));
            let own = product(rows.view().subcols(0, size), Factor::adjoint(qh));
            let mut coupling = Block::scratch(gone, rows.cols() - gone);
            let (to_kept, to_others) = coupling.view_mut().split_at_col_mut(kept);
            copy(to_kept, own.view().subcols(0, kept));
            copy(to_others, rows.view().get(.., size..));
            (Block::copied(own.view().subcols(kept, gone)), coupling)
        };
        let sides: Vec<_> = fits.iter().map(split).collect();
        let (mut block, (other, columns)) = (Block::copied(&sides[0].0), &sides[sides.len() - 1]);
        average(&mut block, &Block::copied(symmetry.mirror(other)));
        let (mut inverse, determinant) = invert(block.view());
        symmetry.impose(&mut inverse);
        let mut multipliers = vec![product(symmetry.mirror(columns), &inverse)];
        if symmetry == Symmetry::General {
            multipliers.push(product(Factor::adjoint(&sides[0].1), Factor::adjoint(&inverse)));
        }
        Self { block, inverse, determinant, multipliers }
    }

    fn is_sound(&self) -> bool {
        FIT_ROUNDING * largest(self.block.view()).max(1.0) * largest(self.inverse.view()) < 1.0
            && self.multipliers.iter().all(|block| largest(block.view()) < LARGEST_MULTIPLIER)
    }
}

/// What a box's turn leaves.
pub(super) struct Eliminated<T: Scalar> {
    pub step: Step<T>,
    pub determinant: Determinant<T>,
    pub update: Update<T>,
}

impl<T: Scalar> Eliminated<T> {
    fn nothing(mut shape: Shape) -> Self {
        shape.near.iter_mut().for_each(|(_, rows)| *rows = 0);
        let update = Update { sides: Vec::new(), parts: shape.parts().collect() };
        Self { step: Step { shape, ..Step::default() }, determinant: (T::ONE, 0.0), update }
    }
}

/// Eliminates all but `shape.kept` of a box's unknowns, against the neighbours that `shape` uses, whose test matrices
/// are in `near`. It keeps more if their pivots are too small. The box's rows become those of what is kept.
pub(super) fn eliminate<T: Scalar>(
    own: &mut Rows<T>,
    near: &[&Vec<Block<T>>],
    mut shape: Shape,
    symmetry: Symmetry,
) -> Result<Eliminated<T>> {
    if shape.gone() == 0 {
        return Ok(Eliminated::nothing(shape));
    }
    let (size, tests) = (shape.size, shape.gone() + shape.rest());
    let stack = |side: usize| {
        let others = near.iter().zip(&shape.near).filter(|(_, (_, rows))| *rows > 0).map(|(tests, _)| &tests[side]);
        let parts = [&own.tests[side]].into_iter().chain(others).chain([&own.samples[side]]);
        Block::scratch(tests + size, own.tests[side].cols()).filled(&parts.map(Block::view).collect::<Vec<_>>())
    };
    let (fits, mut qh) = fitted((0..symmetry.sides()).map(stack).collect(), tests, shape.kept, symmetry)?;

    let mut pivot = Pivot::new(&fits, &qh, shape.kept, symmetry);
    while shape.gone() > 0 && !pivot.is_sound() {
        if shape.rest() == 0 {
            return Err(Error::singular(None).followed_by(super::SHIFT_IT));
        }
        // The weakest combination of the pivot's rows joins the kept ones.
        let block = if symmetry == Symmetry::Symmetric { real_and_imaginary(pivot.block.view()) } else { pivot.block };
        let turn = leading_first(block.view(), shape.gone() - 1);
        let turned = product(turn.view().reverse_rows(), qh.view().get(shape.kept.., ..));
        copy(qh.view_mut().get_mut(shape.kept.., ..), &turned);
        shape.kept += 1;
        pivot = Pivot::new(&fits, &qh, shape.kept, symmetry);
    }
    if shape.gone() == 0 {
        return Ok(Eliminated::nothing(shape));
    }

    let (to_kept, to_gone) = qh.view().split_at_row(shape.kept);
    let gone: Vec<_> = own.samples.iter().map(|sample| Block::kept_product(to_gone, sample)).collect();
    own.tests.iter_mut().chain(&mut own.samples).for_each(|part| *part = Block::kept_product(to_kept, &*part));
    let parts = shape.parts().collect();
    let Pivot { block, inverse, mut determinant, multipliers } = pivot;
    let blocks = Blocks {
        order: qh.view().subcols(0, 0).into(),
        turn: (&qh).into(),
        pivot: (&block).into(),
        inverse: (&inverse).into(),
        lower: (&multipliers[0]).into(),
        upper: Factor::adjoint(&multipliers[multipliers.len() - 1]),
    };
    let step = Step::new(shape, symmetry, blocks, &mut determinant);
    let update = Update { sides: multipliers.iter().zip(gone).map(|(by, gone)| [by.clone(), gone]).collect(), parts };
    update.apply_from(own, 0);
    Ok(Eliminated { step, determinant, update })
}

/// The real and the imaginary parts side by side.
fn real_and_imaginary<T: Scalar>(block: MatRef<'_, T>) -> Block<T> {
    Block::from_fn(block.nrows(), 2 * block.ncols(), |i, j| {
        let entry = block[(i, j / 2)].to_c64();
        T::ONE * if j % 2 == 0 { entry.re } else { entry.im }
    })
}
