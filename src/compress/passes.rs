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
use crate::accuracy::Residual;
use crate::comm::release_memory;
use crate::dense::Block;
use crate::matrix::{Frame, Hbs, Scratch, Spool};
use crate::scalar::ratio;
use crate::sketch::Source;
use crate::{Error, Result, Scalar};

/// Fewer bytes of factors are left with the allocator, where the next pass finds them without page faults.
const WORTH_RELEASING: f64 = 64e6;

pub(super) struct Passes<T: Scalar> {
    pub plan: Plan,
    pub frame: Frame,
    /// Where factors wait, if not in memory.
    pub scratch: Option<Arc<Scratch>>,
    /// The matrix of the last pass with its residual, and that pass if it belongs to a search.
    pub held: Option<(Hbs<T>, Residual, Option<Trial>)>,
    /// How far the two sides of the sketch differ, relative to their size.
    pub mismatch: f64,
    /// While entries are in use, what the passes share. And the entries that this process has read.
    pub skeletons: Option<Skeletons<T>>,
    pub entries: usize,
}

impl<T: Scalar> Passes<T> {
    /// The norms of the operator, on which the thresholds depend. It refuses a sketch that cannot be right. Collective.
    pub fn survey(&mut self, source: &dyn Source<T>) -> Result<Findings> {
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
        findings.check_adjoint(&self.plan)?;
        self.mismatch = findings.relative_mismatch();
        Ok(findings)
    }

    fn run(&mut self, input: Input<'_, T>, columns: usize, policy: Policy<'_>) -> Result<(Hbs<T>, Summary<T>)> {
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
        let matrix = Hbs::new(&self.frame.partition, symmetry, nodes);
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
        let (matrix, summary) = self.run(input, columns, Policy::Rank(rank))?;
        let along_the_way = summary.survey.as_ref().map(|survey| survey.conclude(self.plan.tree.size(), columns));
        let findings = along_the_way.map_or_else(|| self.survey(input.sketch), Ok)?;
        findings.check_adjoint(&self.plan)?;
        self.mismatch = findings.relative_mismatch();
        self.held = Some((matrix, residual(&summary, &findings, columns.min(CHECK_COLUMNS))?, None));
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
        if let Some((_, _, Some(trial))) = self.held
            && (trial.columns, trial.thresholds) == (columns, thresholds)
        {
            return Ok(trial);
        }
        let (matrix, summary) = self.run(input, columns, Policy::Tolerance(thresholds, &findings.spread))?;
        let [estimate, guess] = error_norms(&summary.misfits, &findings.spread);
        let floor = if summary.levels.floor.is_finite() { summary.levels.floor } else { 0.0 };
        let trial = Trial { columns, thresholds, estimate, guess, floor, starved: summary.levels.starved };
        self.held = Some((matrix, residual(&summary, findings, CHECK_COLUMNS)?, Some(trial)));
        Ok(trial)
    }

    /// Frees the matrix of the last pass.
    pub fn drop_matrix(&mut self) {
        let bytes = self.held.take().map_or(0.0, |(matrix, ..)| matrix.bytes());
        if self.frame.partition.comm.threads() > 1 && bytes > WORTH_RELEASING {
            release_memory();
        }
    }

    /// The matrix of the last pass.
    pub fn matrix(&self) -> &Hbs<T> {
        &self.held.as_ref().expect("a pass has been made").0
    }
}

fn residual<T: Scalar>(summary: &Summary<T>, findings: &Findings, width: usize) -> Result<Residual> {
    let misfits: Vec<f64> = summary.misfits.iter().map(|misfit| misfit.frobenius(width)).collect();
    if !misfits.iter().chain(&findings.samples).all(|norm| norm.is_finite()) {
        return Err(overflow());
    }
    Ok(Residual(
        misfits.iter().zip(&findings.samples).map(|(&misfit, &sample)| ratio(misfit, sample)).fold(0.0, f64::max),
    ))
}

pub(super) fn overflow() -> Error {
    Error::Operator("the products are so large that the compression overflows; scale the operator.".into())
}
