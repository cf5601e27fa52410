//! One pass of Algorithm 2 over the tree. It always ends with a whole matrix.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::moments::{Moments, Survey};
use super::node::{Side, compress_node};
use super::policy::Policy;
use super::thresholds::Levels;
use crate::comm::Partition;
use crate::matrix::Spool;
use crate::sketch::Source;
use crate::symmetry::Symmetry;
use crate::{Factors, Node, Result, Scalar};

/// What is known of a subtree.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(super) struct Summary<T: Scalar> {
    /// For each side, what the factors fail to reproduce of the first columns.
    pub misfits: Vec<Moments<T>>,
    /// With a fixed rank, the survey is taken along the way.
    pub survey: Option<Survey<T>>,
    pub levels: Levels,
}

/// What a node passes to its parent: its reduced sketch, and its subtree's summary.
pub(super) type Passed<T> = (Vec<Side<T>>, Summary<T>);

pub(super) struct Pass<'a, T> {
    pub partition: &'a Partition,
    pub source: &'a dyn Source<T>,
    /// The first so many of the source's columns are used.
    pub columns: usize,
    pub policy: Policy<'a>,
    pub symmetry: Symmetry,
    pub spool: Option<Arc<Spool>>,
}

impl<T: Scalar> Pass<'_, T> {
    /// Returns this process's factors, and the root's summary. Collective.
    pub fn run(&self) -> Result<(Vec<Factors<T>>, Summary<T>)> {
        let mut nodes = self.partition.states::<Factors<T>>();
        let (_, summary) = self.partition.try_up("compressing", &mut nodes, |node, factors, children| {
            let (sides, mut summary) = match children {
                Some(children) => merged(children),
                None => self.leaf(node)?,
            };
            let choice = self.policy.choose(node, &sides, &mut summary.levels)?;
            let (own, reduced) = compress_node(sides, choice, self.symmetry, &mut summary.misfits);
            *factors = own.parked_in(self.spool.as_ref());
            Ok((reduced, summary))
        })?;
        Ok((nodes, summary))
    }

    fn leaf(&self, node: &Node) -> Result<Passed<T>> {
        let side = |side| {
            let block = self.source.leaf(side, self.partition.local(node), 0..self.columns)?;
            Ok(Side { block, test_rows: node.len })
        };
        let sides = (0..self.symmetry.sides()).map(side).collect::<Result<Vec<_>>>()?;
        let (survey, levels) = match self.policy {
            Policy::Rank(_) => {
                let blocks: Vec<_> = sides.iter().map(|side| side.block.view()).collect();
                (Some(Survey::of(&blocks, self.symmetry)), Levels::default())
            }
            Policy::Tolerance(thresholds, _) => (None, thresholds.at_leaf()),
        };
        let summary = Summary { misfits: vec![Moments::zero(); sides.len()], survey, levels };
        Ok((sides, summary))
    }
}

pub(super) fn merged<T: Scalar>([(left_sides, mut summary), (right_sides, right)]: [Passed<T>; 2]) -> Passed<T> {
    summary.misfits.iter_mut().zip(&right.misfits).for_each(|(own, other)| own.add(other));
    summary.survey.iter_mut().zip(&right.survey).for_each(|(own, other)| own.add(other));
    summary.levels = summary.levels.merged(right.levels);
    (left_sides.iter().zip(&right_sides).map(|(left, right)| Side::stacked(left, right)).collect(), summary)
}
