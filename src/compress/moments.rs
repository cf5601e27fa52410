//! Inner products of a few columns, summed up the tree, and the norms that they estimate.

use faer::{MatMut, MatRef};
use serde::{Deserialize, Serialize};

use super::peak::{PEAK_COLUMNS, Peak};
use super::plan::Plan;
use crate::accuracy::{Errors, Inverse};
use crate::comm::Partition;
use crate::dense::{Block, Factor, largest, scale, set_product};
use crate::scalar::{binade, ratio};
use crate::sketch::Source;
use crate::symmetry::Symmetry;
use crate::{Number, Result, error::require};

/// The columns on which errors are measured. With a tolerance they take no part in the fit.
pub(crate) const CHECK_COLUMNS: usize = 8;

/// A* B for blocks of at most [`CHECK_COLUMNS`] columns. Its exponent is kept apart, since the entries
/// of a matrix near 1e±150 have squares that overflow or vanish.
#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
pub(crate) struct Moments<T: Number> {
    sum: [[T; CHECK_COLUMNS]; CHECK_COLUMNS],
    /// The true sum is 2^exponent times `sum`. Nothing if it is zero.
    exponent: Option<i32>,
}

impl<T: Number> Moments<T> {
    pub fn zero() -> Self {
        Self { sum: [[T::ZERO; CHECK_COLUMNS]; CHECK_COLUMNS], exponent: None }
    }

    pub fn of(a: MatRef<'_, T>, b: MatRef<'_, T>) -> Self {
        let mut this = Self { exponent: Some(0), ..Self::zero() };
        let width = a.ncols();
        set_product(this.entries().get_mut(..width, ..width), Factor::adjoint(a), b);
        if (1e-200..1e200).contains(&this.largest()) {
            return this;
        }
        let [(a, a_unit), (b, b_unit)] = [a, b].map(|block| {
            let (mut block, unit) = (Block::copied(block), binade(largest(block)));
            scale(block.view_mut(), 1.0 / unit);
            (block, unit)
        });
        set_product(this.entries().get_mut(..width, ..width), Factor::adjoint(&a), &b);
        this.exponent = (this.largest() > 0.0).then(|| libm::ilogb(a_unit) + libm::ilogb(b_unit));
        this
    }

    /// B* B for this process's rows of B in the order of the tree. Collective.
    pub fn of_rows(partition: &Partition, block: MatRef<'_, T>) -> Self {
        let sum = partition.up(&mut partition.states(), |node, (): &mut (), children| match children {
            Some([mut left, right]) => {
                Self::add(&mut left, &right);
                left
            }
            None => Self::of(block.get(partition.local(node), ..), block.get(partition.local(node), ..)),
        });
        partition.comm.broadcast(sum)
    }

    fn entries(&mut self) -> MatMut<'_, T> {
        MatMut::from_column_major_array_mut(&mut self.sum)
    }

    fn largest(&self) -> f64 {
        largest(MatRef::from_column_major_array(&self.sum))
    }

    pub fn add(&mut self, other: &Self) {
        let exponent = self.exponent.max(other.exponent);
        let [own, theirs] = [self.exponent, other.exponent].map(|from| match (from, exponent) {
            (Some(from), Some(to)) if from != to => libm::scalbn(1.0, from - to),
            _ => 1.0,
        });
        self.sum
            .as_flattened_mut()
            .iter_mut()
            .zip(other.sum.as_flattened())
            .for_each(|(x, &y)| *x = *x * own + y * theirs);
        self.exponent = exponent;
    }

    /// The root mean square of the entries (i, j) of the first `width` columns that `take` picks, as a binary logarithm.
    fn log_size(&self, width: usize, take: fn(usize, usize) -> bool) -> f64 {
        let picked = (0..width).flat_map(|j| (0..width).filter(move |&i| take(i, j)).map(move |i| (i, j)));
        let (norm, count) =
            picked.fold((0.0, 0), |(norm, count), (i, j)| (self.sum[j][i].modulus().hypot(norm), count + 1));
        (norm / f64::from(count.max(1)).sqrt()).log2() + f64::from(self.exponent.unwrap_or(0))
    }

    /// For B* B with B = M G and Gaussian G: an estimate of the Frobenius norm of M.
    pub fn frobenius(&self, width: usize) -> f64 {
        let trace: f64 = (0..width).map(|i| self.sum[i][i].modulus()).sum();
        (((trace / width as f64).log2() + f64::from(self.exponent.unwrap_or(0))) / 2.0).exp2()
    }

    /// Likewise, an estimate of (Σ σ⁴)^¼, which is at least ‖M‖₂ and much closer to it than the Frobenius norm.
    pub fn schatten(&self, width: usize) -> f64 {
        (self.log_size(width, |i, j| i != j) / 2.0).exp2()
    }
}

/// From each side's misfit on the held-out columns, and the standard deviation of its test matrix: (Σ σ⁴)^¼ of the
/// error, which is at least its 2-norm, and a guess at that norm.
pub(super) fn error_norms<T: Number>(misfits: &[Moments<T>], spread: &[f64]) -> [f64; 2] {
    let [estimate, frobenius] = [Moments::schatten, Moments::frobenius].map(|norm| {
        let sides = misfits.iter().zip(spread);
        quartic_mean(&sides.map(|(misfit, spread)| norm(misfit, CHECK_COLUMNS) / spread).collect::<Vec<_>>())
    });
    // The 2-norm lies between estimate² / frobenius and the estimate.
    [estimate, estimate * ratio(estimate, frobenius).min(1.0).sqrt()]
}

/// What a test matrix and its image under E = F⁻¹A − I show, for rows in the order of the tree. An error in a few directions
/// is lost in the length of an image, but not in the inner products of two. Collective.
pub(crate) fn inverse_error<T: Number>(partition: &Partition, test: MatRef<'_, T>, image: MatRef<'_, T>) -> Inverse {
    /// The standard errors that are added to Hutchinson's estimate of tr E.
    const MARGIN: f64 = 3.0;
    /// The share that is added to the estimate for an error of rank one.
    const LOW_RANK: f64 = 0.6;
    let (count, root) = (CHECK_COLUMNS as f64, (partition.tree().size() as f64).sqrt());
    let (spread, moments) =
        (Moments::of_rows(partition, test).frobenius(CHECK_COLUMNS) / root, Moments::of_rows(partition, image));
    let [solution, frobenius] =
        [Moments::schatten, Moments::frobenius].map(|norm| ratio(norm(&moments, CHECK_COLUMNS), spread));
    // An error of low rank is all that so few vectors can see too small, and one that is spread out is seen too large.
    let solution = solution * (1.0 + LOW_RANK * ratio(solution, frobenius).min(1.0));
    let unit = ratio(1.0, spread);
    let dot = |rows: std::ops::Range<usize>, j: usize| {
        rows.fold(T::ZERO, |sum, i| sum + (test[(i, j)] * unit).conjugate() * (image[(i, j)] * unit))
    };
    let traces = partition.sum(|rows| Block::from_fn(CHECK_COLUMNS, 1, |j, _| dot(rows.clone(), j)));
    let mean = traces.col(0).iter().fold(T::ZERO, |sum, &trace| sum + trace) * (1.0 / count);
    let scatter = traces.col(0).iter().fold(0.0, |sum: f64, &trace| sum.hypot((trace - mean).modulus()));
    // So few traces may agree by chance, but their deviation is about ‖E‖ in the Frobenius norm. Its square bounds tr E².
    let deviation = (scatter / (count - 1.0).sqrt()).max(frobenius);
    let log_det = mean.modulus() + MARGIN * deviation / count.sqrt() + frobenius * frobenius / 2.0;
    Inverse {
        errors: Errors { solution: solution.min(f64::MAX), log_det: log_det.min(f64::MAX) },
        typical: Some(frobenius / root),
    }
}

/// ((a⁴ + b⁴ + …) / count)^¼.
fn quartic_mean(values: &[f64]) -> f64 {
    let top = values.iter().copied().fold(0.0, f64::max);
    top * (values.iter().map(|&value| ratio(value, top).powi(4)).sum::<f64>() / values.len() as f64).powf(0.25)
}

/// What the first columns of a sketch tell about the operator.
#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Survey<T: Number> {
    /// For each side: test* test, sample* sample, and (the other side's test)* sample.
    sides: Vec<[Moments<T>; 3]>,
    /// Whether the other side is the conjugate of the first, as for a symmetric operator.
    conjugated: bool,
}

impl<T: Number> Survey<T> {
    /// From a leaf's blocks, the test matrix above the sample.
    pub fn of(leaf: &[MatRef<'_, T>], symmetry: Symmetry) -> Self {
        let conjugated = symmetry == Symmetry::Symmetric;
        let parts = |side: usize| {
            leaf[side].get(.., ..leaf[side].ncols().min(CHECK_COLUMNS)).split_at_row(leaf[side].nrows() / 2)
        };
        let side = |side| {
            let ((test, sample), (other, _)) = (parts(side), parts(leaf.len() - 1 - side));
            let conjugate = conjugated.then(|| Block::copied(Factor { view: other, conjugated }));
            let other = conjugate.as_ref().map_or(other, Block::view);
            [Moments::of(test, test), Moments::of(sample, sample), Moments::of(other, sample)]
        };
        Self { sides: (0..leaf.len()).map(side).collect(), conjugated }
    }

    pub fn add(&mut self, other: &Self) {
        self.sides.iter_mut().flatten().zip(other.sides.iter().flatten()).for_each(|(own, other)| own.add(other));
    }

    pub fn conclude(&self, size: usize, columns: usize) -> Findings {
        let (width, root) = (columns.min(CHECK_COLUMNS), (size as f64).sqrt());
        let spread: Vec<f64> = self.sides.iter().map(|side| side[0].frobenius(width) / root).collect();
        let norms = |norm: fn(&Moments<T>, usize) -> f64| -> Vec<f64> {
            self.sides.iter().zip(&spread).map(|(side, &spread)| ratio(norm(&side[1], width), spread)).collect()
        };
        let (frobenius, schatten) = (quartic_mean(&norms(Moments::frobenius)), quartic_mean(&norms(Moments::schatten)));

        // Ψ* Y − (Ω* Z)* is Ψ* (A − B*) Ω, if Z came from B.
        let mut difference = self.sides[self.sides.len() - 1][2].clone();
        let view = MatRef::from_column_major_array(&difference.sum).transpose();
        let mirrored = Block::copied(Factor { view, conjugated: !self.conjugated });
        crate::dense::copy(difference.entries(), &mirrored);
        scale(difference.entries(), -1.0);
        difference.add(&self.sides[0][2]);
        let mismatch = (difference.log_size(width, |_, _| true) - (spread[0] * spread[spread.len() - 1]).log2()).exp2();

        let correlation =
            |(side, &spread): (&[Moments<T>; 3], &f64)| ratio(side[0].schatten(width), spread).powi(2) / root;
        let norm = (schatten * ratio(schatten, frobenius)).clamp(frobenius / root, frobenius);
        Findings {
            correlation: self.sides.iter().zip(&spread).map(correlation).fold(0.0, f64::max),
            samples: self.sides.iter().map(|side| side[1].frobenius(width)).collect(),
            norm,
            likely_norm: norm,
            mismatch: if mismatch.is_nan() { 0.0 } else { mismatch },
            spread,
            frobenius,
        }
    }
}

/// The norms of the operator, on which the thresholds depend. It refuses a sketch that cannot be right. Collective.
pub(super) fn survey<T: Number>(partition: &Partition, plan: &Plan, source: &dyn Source<T>) -> Result<Findings> {
    let width = if plan.searches() { source.columns().min(PEAK_COLUMNS) } else { CHECK_COLUMNS };
    let (survey, peak) = partition.try_up(
        "surveying",
        &mut partition.states(),
        |node, (): &mut (), children: Option<[(Survey<T>, Peak<T>); 2]>| match children {
            Some([mut left, right]) => {
                left.0.add(&right.0);
                left.1.add(right.1);
                Ok(left)
            }
            None => {
                let block = |side| source.leaf(side, partition.local(node), 0..[width, CHECK_COLUMNS][side]);
                let blocks = (0..plan.symmetry.sides()).map(block).collect::<Result<Vec<_>>>()?;
                let views: Vec<_> = blocks.iter().map(Block::view).collect();
                Ok((Survey::of(&views, plan.symmetry), Peak::of(views[0].get(node.len.., ..))))
            }
        },
    )?;
    let mut findings = survey.conclude(plan.tree.size(), source.columns());
    findings.likely_norm = findings.norm.max(ratio(peak.norm(), findings.spread[0]));
    plan.searches().then(|| findings.check_randomness()).transpose()?;
    findings.check_adjoint(plan).map(|()| findings)
}

/// The conclusions of a [`Survey`].
pub(super) struct Findings {
    /// For each side, the standard deviation of the test matrix, and the typical norm of a column of the sample.
    pub spread: Vec<f64>,
    pub samples: Vec<f64>,
    /// ‖A‖ in the Frobenius norm, and (Σ σ⁴ / Σ σ²)^½, which is at most ‖A‖₂.
    pub frobenius: f64,
    pub norm: f64,
    /// A guess at ‖A‖₂.
    pub likely_norm: f64,
    /// The Frobenius distance between A and the adjoint of the operator that gave Z.
    pub mismatch: f64,
    /// How far the test matrices' columns are from orthogonal; about 1 for independent entries of mean 0.
    correlation: f64,
}

impl Findings {
    pub fn relative_mismatch(&self) -> f64 {
        ratio(self.mismatch, self.frobenius)
    }

    pub fn check_adjoint(&self, plan: &Plan) -> Result<()> {
        check_adjoint([self.mismatch, self.frobenius, self.norm], plan)
    }

    /// Refuses test matrices on which the estimates behind a tolerance would be wrong.
    pub fn check_randomness(&self) -> Result<()> {
        /// The root mean square of 28 standard normal numbers exceeds this with a probability below 1e-20.
        const CORRELATED: f64 = 2.5;
        require!(
            self.correlation < CORRELATED,
            "the columns of the sketch's test matrices are correlated. A tolerance needs independent entries of \
             mean 0, as randn gives and rand does not. Draw them again, or give a rank instead."
        );
        Ok(())
    }
}

/// Rounding, even in single precision, stays below this.
pub(super) const SLIGHT: f64 = 1e-5;

/// Whether no operator's own error explains a mismatch, given relative to what was compared and to ‖A‖₂.
pub(crate) fn is_gross(relative: f64, to_norm: f64) -> bool {
    /// No FMM is run with fewer than two digits.
    const GROSS: f64 = 2e-2;
    /// Near a multiple of I the Frobenius norm hides a wrong kernel.
    const GROSS_IN_NORM: f64 = 5e-2;
    relative > GROSS || (relative > SLIGHT && to_norm > GROSS_IN_NORM)
}

/// Refuses a gross mismatch, unless the tolerance allows for it, or the known error of an operator of our own. The figures
/// are those of [`Findings`].
pub(super) fn check_adjoint([mismatch, frobenius, norm]: [f64; 3], plan: &Plan) -> Result<()> {
    let relative = ratio(mismatch, frobenius);
    // An error E gives the mismatch ‖E − E*‖, which in the Frobenius norm is at most 2 √N ‖E‖₂.
    let explained = 2.0 * (plan.tree.size() as f64).sqrt() * plan.operator_error * norm;
    let wrong =
        is_gross(relative, ratio(mismatch, norm)) && relative > plan.tolerance().unwrap_or(0.0) && mismatch > explained;
    require!(
        !wrong,
        "{}",
        match plan.symmetry {
            Symmetry::Hermitian => format!(
                "the operator is not Hermitian: Omega* Y differs from its conjugate transpose by {relative:.1e} of its size. \
                 Compress it without the Hermitian or symmetric option (quadrature weights break the symmetry), or as \
                 symmetric if it is complex and equals its transpose."
            ),
            Symmetry::Symmetric => format!(
                "the operator is not symmetric: Omega^T Y differs from its transpose by {relative:.1e} of its size. Compress \
                 it without the symmetric option (quadrature weights break the symmetry), or as Hermitian if it is that."
            ),
            Symmetry::General => format!(
                "the adjoint is wrong: Psi* Y and Z* Omega differ by {relative:.1e} of their size. Z must be the conjugate \
                 transpose of A times Psi, with any quadrature weights on the other side, and both products must be linear."
            ),
        }
    );
    Ok(())
}
