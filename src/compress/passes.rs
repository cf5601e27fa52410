//! The passes of a search over a sketch, and the figures that each gives. Only the last matrix is held.

use std::sync::Arc;

use super::input::Input;
use super::moments::{CHECK_COLUMNS, Findings, Survey, error_norms};
use super::pass::{Pass, Summary};
use super::plan::Plan;
use super::policy::Policy;
use super::search::Trial;
use super::skeleton_pass::{SkeletonPass, Skeletons};
use super::thresholds::Thresholds;
use crate::comm::release_memory;
use crate::dense::Block;
use crate::matrix::{Frame, Scratch, Spool};
use crate::scalar::ratio;
use crate::sketch::Source;
use crate::{Error, Matrix, Report, Result, Scalar};

/// Fewer bytes of factors are left with the allocator, where the next pass finds them without page faults.
const WORTH_RELEASING: f64 = 64e6;

pub(super) struct Passes<T: Scalar> {
    pub plan: Plan,
    pub frame: Frame,
    /// Where factors wait, if not in memory.
    pub scratch: Option<Arc<Scratch>>,
    /// What every matrix's report begins with.
    pub report: Report,
    /// The matrix of the last pass, and that pass if it belongs to a search.
    pub held: Option<(Matrix<T>, Option<Trial>)>,
    /// While entries are in use, what the passes share. And the entries that this process has read.
    pub skeletons: Option<Skeletons<T>>,
    pub entries: usize,
}

impl<T: Scalar> Passes<T> {
    /// The norms of the operator, on which the thresholds depend. It refuses a sketch that cannot be right. Collective.
    pub fn survey(&self, source: &dyn Source<T>) -> Result<Findings> {
        let (partition, symmetry) = (&self.frame.partition, self.plan.symmetry);
        let survey =
            partition.try_up("surveying", &mut partition.states(), |node, (): &mut (), children| match children {
                Some([mut left, right]) => {
                    Survey::add(&mut left, &right);
                    Ok(left)
                }
                None => {
                    let block = |side| source.leaf(side, partition.local(node), 0..CHECK_COLUMNS);
                    let blocks = (0..symmetry.sides()).map(block).collect::<Result<Vec<_>>>()?;
                    Ok(Survey::of(&blocks.iter().map(Block::view).collect::<Vec<_>>(), symmetry))
                }
            })?;
        let findings = survey.conclude(self.plan.tree.size(), source.columns());
        self.plan.searches().then(|| findings.check_randomness()).transpose()?;
        findings.check_adjoint(symmetry, self.plan.tolerance().unwrap_or(0.0))?;
        Ok(findings)
    }

    fn run(&mut self, input: Input<'_, T>, columns: usize, policy: Policy<'_>) -> Result<(Matrix<T>, Summary<T>)> {
        self.drop_matrix();
        let (frame, symmetry) = (&self.frame, self.plan.symmetry);
        let (nodes, summary) = match &mut self.skeletons {
            Some(earlier) => {
                SkeletonPass { frame, columns, policy, symmetry }.run(input, earlier, &mut self.entries)?
            }
            None => {
                let spool = self.scratch.as_ref().map(Spool::new);
                Pass { partition: &frame.partition, source: input.sketch, columns, policy, symmetry, spool }.run()?
            }
        };
        self.check_scratch()?;
        let matrix = Matrix::new(self.frame.clone(), nodes, self.report.clone());
        self.skeletons.iter_mut().for_each(|skeletons| skeletons.nodes = matrix.nodes.clone());
        Ok((matrix, summary))
    }

    /// Collective.
    pub fn check_scratch(&self) -> Result<()> {
        self.frame.partition.comm.agree(self.scratch.as_ref().map_or(Ok(()), |scratch| scratch.check()))
    }

    /// The paper's algorithm. Collective.
    pub fn with_rank(&mut self, input: Input<'_, T>, rank: usize) -> Result<Findings> {
        let columns = input.sketch.columns();
        let (mut matrix, summary) = self.run(input, columns, Policy::Rank(rank))?;
        let along_the_way = summary.survey.as_ref().map(|survey| survey.conclude(self.plan.tree.size(), columns));
        let findings = along_the_way.map_or_else(|| self.survey(input.sketch), Ok)?;
        findings.check_adjoint(self.plan.symmetry, 0.0)?;
        record(&mut matrix.report, &summary, &findings, columns.min(CHECK_COLUMNS))?;
        self.held = Some((matrix, None));
        Ok(findings)
    }

    /// One pass over the first `columns`, unless it is the last one again. Collective.
    pub fn trial(
        &mut self,
        input: Input<'_, T>,
        findings: &Findings,
        columns: usize,
        thresholds: Thresholds,
    ) -> Result<Trial> {
        if let Some((_, Some(trial))) = self.held
            && (trial.columns, trial.thresholds) == (columns, thresholds)
        {
            return Ok(trial);
        }
        let (mut matrix, summary) = self.run(input, columns, Policy::Tolerance(thresholds, &findings.spread))?;
        record(&mut matrix.report, &summary, findings, CHECK_COLUMNS)?;
        let [estimate, guess] = error_norms(&summary.misfits, &findings.spread);
        let floor = if summary.levels.floor.is_finite() { summary.levels.floor } else { 0.0 };
        let trial = Trial { columns, thresholds, estimate, guess, floor, starved: summary.levels.starved };
        self.held = Some((matrix, Some(trial)));
        Ok(trial)
    }

    /// Frees the matrix of the last pass.
    pub fn drop_matrix(&mut self) {
        let (comm, rows) = (&self.frame.partition.comm, self.frame.partition.rows.len() as f64);
        let bytes = self.held.take().map_or(0.0, |(matrix, _)| 8.0 * matrix.report.floats_per_unknown * rows);
        if comm.threads() > 1 && bytes > WORTH_RELEASING {
            release_memory();
        }
    }

    /// The matrix of the last pass.
    pub fn matrix(&self) -> &Matrix<T> {
        &self.held.as_ref().expect("a pass has been made").0
    }
}

fn record<T: Scalar>(report: &mut Report, summary: &Summary<T>, findings: &Findings, width: usize) -> Result<()> {
    let misfits: Vec<f64> = summary.misfits.iter().map(|misfit| misfit.frobenius(width)).collect();
    if !misfits.iter().chain(&findings.samples).all(|norm| norm.is_finite()) {
        return Err(overflow());
    }
    report.residual =
        misfits.iter().zip(&findings.samples).map(|(&misfit, &sample)| ratio(misfit, sample)).fold(0.0, f64::max);
    report.adjoint_mismatch = findings.relative_mismatch();
    Ok(())
}

pub(super) fn overflow() -> Error {
    Error::Operator("the products are so large that the compression overflows; scale the operator.".into())
}
