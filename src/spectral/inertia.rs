//! Counting eigenvalues. By Sylvester's law, A − xI has as many negative ones as its pivots have.

use crate::Matrix;
use crate::accuracy::NO_DIGIT;
use crate::operator::InOrder;
use crate::prelude::*;
use crate::solve::{Front, ROUNDING, Scaled, Shift, Shifted, triangulated};

/// A pivot that would add more than this times the norm to the Schur complement goes to the parent instead. Rounding
/// then moves no eigenvalue by more than about 1e-12 of the norm.
const GROWTH: f64 = 100.0;
/// Bounds and cuts are no round multiples of the norm, so that the eigenvalues of a tidy matrix do not lie on them.
const BEYOND_NORM: f64 = 1.127_309_6;

impl<T: Scalar> Matrix<T> {
    /// The number of eigenvalues of a Hermitian matrix that are below `value`, in O(N). It is exact unless one lies
    /// within the matrix's error of it. It is an error if those are more than a tenth of the count. Collective.
    #[inline(never)]
    pub fn count_below(&self, value: f64) -> Result<usize> {
        let (none, shift) = (Shift::of(T::ZERO), Shift::of(T::ONE * -value));
        let Shifted { matrix, .. } = checked(self, &none, value, "counting eigenvalues")?;
        if value.is_infinite() {
            return Ok(if value > 0.0 { self.size() } else { 0 });
        }
        // Scales change no sign of an eigenvalue.
        let (scaled, [norm, _]) = (Scaled::new(Shifted { matrix, shift: &shift }, self.balance.as_ref()), self.norms());
        let below = |margin: f64| count(scaled.shifted(), margin, norm.max(scaled.shifted().shift.size()));
        let error = self.balanced_distance().likely() * norm;
        let [least, most] = [below(-error)?, below(error)?];
        let found = if least == most { least } else { below(0.0)? };
        if found.abs_diff(least).max(found.abs_diff(most)) as f64 <= NO_DIGIT * found as f64 {
            return Ok(found);
        }
        // Eigenvalues that are nearer to the value than the error have moved too, so only the value's own size tells what is enough.
        let fault =
            format!("the count has no correct digit: from {least} to {most} eigenvalues may lie below {value:e}");
        Err(self.no_digit(&fault, ratio(error, NO_DIGIT * value.abs().max(ROUNDING * norm)).max(10.0)))
    }
}

/// [`Matrix::hermitian`], for work near a value. Collective.
pub(super) fn checked<'a, T: Scalar>(
    matrix: &'a Matrix<T>,
    shift: &'a Shift<T>,
    value: f64,
    what: &str,
) -> Result<Shifted<'a, T>> {
    let comm = matrix.comm();
    comm.check_usable()?;
    let shifted = matrix.hermitian(shift, what)?;
    comm.check_same(value.to_bits(), "values")?;
    require!(!value.is_nan(), "the value for {what} is NaN.");
    Ok(shifted)
}

/// The eigenvalues below `value`, of a matrix with about this norm. Collective.
fn count<T: Scalar>(shifted: Shifted<'_, T>, value: f64, norm: f64) -> Result<usize> {
    let (partition, unit) = (&shifted.matrix.partition, binade(norm.max(value.abs())));
    let shifted = Shifted { shift: &shifted.shift.plus(T::ONE * -value), ..shifted };
    let step = |node: &Node, (): &mut (), children: Option<[(Front<T>, usize); 2]>| {
        let below: usize = children.iter().flatten().map(|child| child.1).sum();
        let mut front = Front::new(shifted, unit, node, children.map(|pair| pair.map(|child| child.0)));
        let own = eliminate(&mut front)?;
        Ok((front, below + own))
    };
    Ok(partition.try_up("counting", &mut partition.states(), step)?.1)
}

/// Leaves the kept unknowns, and those whose pivots are too small. Returns the number of negative pivots.
fn eliminate<T: Scalar>(front: &mut Front<T>) -> Result<usize> {
    let (mut kept, size) = (front.kept(), front.size());
    if kept == size {
        return Ok(0);
    }
    front.rotate();
    let sign = front.b.col(kept)[kept].to_c64().re.signum();
    let definite = triangulated(front.b.view().get(kept.., ..), sign);
    if let Some(rows) = definite.filter(|rows| frobenius(rows.view().subcols(0, kept)).powi(2) <= GROWTH) {
        let mut m = Block::copied(Factor::adjoint(rows.view().subcols(0, kept)));
        scale(m.view_mut(), sign);
        front.b = Block::copied(front.b.view().get(..kept, ..kept));
        sub_product(front.b.view_mut(), &m, rows.view().subcols(0, kept));
        return Ok(if sign < 0.0 { size - kept } else { 0 });
    }
    let mut negative = eliminate_sound(&mut front.b, kept)?;
    // No more than `kept` combinations of the small pivots meet the kept unknowns. The others get another turn.
    while front.size() > 2 * kept {
        let (size, mut coupling) = (front.size(), Block::copied(front.b.view().get(..kept, kept..)));
        let qh = lq(coupling.view_mut(), kept).adjoint_rows(size - kept);
        let turn = Block::beside(Block::identity(kept).view(), qh.view());
        front.b = product(&product(&turn, &front.b), Factor::adjoint(&turn));
        kept *= 2;
        negative += eliminate_sound(&mut front.b, kept)?;
    }
    let size = front.size();
    front.u = front.u.take().map(|u| Block::cleared(size, u.cols()).filled(&[u.view()]));
    Ok(negative)
}

/// Eliminates along those eigenvectors of the block after `kept` whose eigenvalues are large enough.
fn eliminate_sound<T: Scalar>(b: &mut Block<T>, kept: usize) -> Result<usize> {
    let (values, vectors) = eigenpairs(b.view().get(kept.., kept..))?;
    let coupling = product(b.view().get(..kept, kept..), &vectors);
    let square = |j: usize| coupling.col(j).iter().map(|x| x.squared()).sum::<f64>();
    // A coupling below rounding is none.
    let is_loose = |j: usize| square(j) <= f64::EPSILON.powi(2);
    let (sound, small): (Vec<usize>, Vec<usize>) =
        (0..values.len()).partition(|&j| is_loose(j) || square(j) <= GROWTH * values[j].abs());
    let columns = |chosen: &[usize], factor: &dyn Fn(usize) -> f64| {
        Block::from_fn(kept, chosen.len(), |i, j| coupling.col(chosen[j])[i] * factor(chosen[j]))
    };
    let (plain, divided) =
        (columns(&sound, &|_| 1.0), columns(&sound, &|j| if is_loose(j) { 0.0 } else { values[j].recip() }));
    let (mut rest, waiting) = (Block::cleared(kept + small.len(), kept + small.len()), columns(&small, &|_| 1.0));
    let (mut own, right, below, mut diagonal) = rest.view_mut().split_at_mut(kept, kept);
    let earlier: MatRef<'_, T> = b.view().get(..kept, ..kept);
    copy(own.as_mut(), earlier);
    sub_product(own, &divided, Factor::adjoint(&plain));
    copy(right, &waiting);
    copy(below, Factor::adjoint(&waiting));
    small.iter().enumerate().for_each(|(i, &j)| diagonal[(i, i)] = T::ONE * values[j]);
    *b = rest;
    Ok(sound.iter().filter(|&&j| values[j] < 0.0).count())
}

/// The counts that have been made of one matrix.
pub(super) struct Counts<'a, T> {
    shifted: Shifted<'a, T>,
    /// About ‖A‖₂, and a number that all eigenvalues are below in modulus.
    pub norm: f64,
    pub bound: f64,
    /// Values in ascending order, each with the number of eigenvalues below it.
    cuts: Vec<(f64, usize)>,
}

impl<'a, T: Scalar> Counts<'a, T> {
    /// Collective.
    pub fn new(shifted: Shifted<'a, T>) -> Result<Self> {
        let size = shifted.matrix.size();
        let norm = Some(shifted.matrix.norm() + shifted.shift.size()).filter(|&norm| norm > 0.0).unwrap_or(1.0);
        let mut bound = BEYOND_NORM * norm;
        while count(shifted, -bound, norm)? > 0 || count(shifted, bound, norm)? < size {
            bound *= 2.0;
            require!(bound.is_finite(), "the eigenvalues overflow; scale the matrix.");
        }
        let cuts = vec![(f64::NEG_INFINITY, 0), (-bound, 0), (bound, size), (f64::INFINITY, size)];
        Ok(Self { shifted, norm, bound, cuts })
    }

    /// The least and the most eigenvalues that can lie below a finite value, from the counts so far.
    pub fn known(&self, value: f64) -> [usize; 2] {
        let next = self.cuts.partition_point(|cut| cut.0 < value);
        [self.cuts[next - usize::from(self.cuts[next].0 != value)].1, self.cuts[next].1]
    }

    /// It never falls as the value rises, even where rounding decides. Collective.
    pub fn below(&mut self, value: f64) -> Result<usize> {
        let [least, most] = self.known(value);
        if least == most {
            return Ok(least);
        }
        let found = count(self.shifted, value, self.norm)?.clamp(least, most);
        self.cuts.insert(self.cuts.partition_point(|cut| cut.0 < value), (value, found));
        Ok(found)
    }

    /// Collective.
    pub fn between(&mut self, low: f64, high: f64) -> Result<usize> {
        Ok(self.below(high)? - self.below(low)?)
    }
}
