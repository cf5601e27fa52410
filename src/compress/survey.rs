//! What the first columns of a sketch tell of the operator: its norms, and whether its adjoint is right.

use super::peak::{PEAK_COLUMNS, Peak};
use super::plan::Plan;
use crate::prelude::*;
use crate::sketch::Source;
use crate::verify::{CHECK_COLUMNS, Moments, is_gross};

/// From each side's misfit on the held-out columns, and the standard deviation of its test matrix: (Σ σ⁴)^¼ of the
/// error, which is at least its 2-norm, and a guess at that norm.
pub(super) fn error_norms<T: Scalar>(misfits: &[Moments<T>], spread: &[f64]) -> [f64; 2] {
    let [estimate, frobenius] = [Moments::schatten, Moments::frobenius].map(|norm| {
        let sides = misfits.iter().zip(spread);
        quartic_mean(&sides.map(|(misfit, spread)| norm(misfit, CHECK_COLUMNS) / spread).collect::<Vec<_>>())
    });
    // The 2-norm lies between estimate² / frobenius and the estimate.
    [estimate, estimate * ratio(estimate, frobenius).min(1.0).sqrt()]
}

/// ((a⁴ + b⁴ + …) / count)^¼.
fn quartic_mean(values: &[f64]) -> f64 {
    let top = values.iter().copied().fold(0.0, f64::max);
    top * (values.iter().map(|&value| ratio(value, top).powi(4)).sum::<f64>() / values.len() as f64).powf(0.25)
}

/// What the first columns of a sketch tell about the operator.
#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Survey<T: Scalar> {
    /// For each side: test* test, sample* sample, and (the other side's test)* sample.
    sides: Vec<[Moments<T>; 3]>,
    /// Whether the other side is the conjugate of the first, as for a symmetric operator.
    conjugated: bool,
}

impl<T: Scalar> Survey<T> {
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
        let mut difference = self.sides[self.sides.len() - 1][2].negative_mirror(!self.conjugated);
        difference.add(&self.sides[0][2]);
        let mismatch = (difference.log_size(width, |_, _| true) - (spread[0] * spread[spread.len() - 1]).log2()).exp2();

        let correlation =
            |(side, &spread): (&[Moments<T>; 3], &f64)| ratio(side[0].schatten(width), spread).powi(2) / root;
        let norm = (schatten * ratio(schatten, frobenius)).clamp(frobenius / root, frobenius);
        let correlation = self.sides.iter().zip(&spread).map(correlation).fold(0.0, f64::max);
        let samples = self.sides.iter().map(|side| side[1].frobenius(width)).collect();
        let mismatch = if mismatch.is_nan() { 0.0 } else { mismatch };
        Findings { correlation, samples, norm, likely_norm: norm, mismatch, spread, frobenius }
    }
}

/// The norms of the operator, on which the thresholds depend. It refuses a sketch that cannot be right. Collective.
pub(super) fn survey<T: Scalar>(partition: &Partition, plan: &Plan, source: &dyn Source<T>) -> Result<Findings> {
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
        ensure!(
            self.correlation < CORRELATED,
            "the columns of the sketch's test matrices are correlated. A tolerance needs independent entries of \
             mean 0, as randn gives and rand does not. Draw them again, or give a rank instead."
        )
    }
}

/// Refuses a gross mismatch, unless the tolerance allows for it, or the known error of an operator of our own. The figures
/// are those of [`Findings`].
pub(super) fn check_adjoint([mismatch, frobenius, norm]: [f64; 3], plan: &Plan) -> Result<()> {
    let relative = ratio(mismatch, frobenius);
    // An error E gives the mismatch ‖E − E*‖, which in the Frobenius norm is at most 2 √N ‖E‖₂.
    let explained = 2.0 * (plan.tree.size() as f64).sqrt() * plan.operator_error * norm;
    let wrong =
        is_gross(relative, ratio(mismatch, norm)) && relative > plan.tolerance().unwrap_or(0.0) && mismatch > explained;
    ensure!(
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
    )
}
