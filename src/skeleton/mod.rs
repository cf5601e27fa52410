//! Recursive skeletonization from entries, after Minden, Ho, Damle and Ying (arXiv:1609.08130), with sampled unknowns in
//! the place of a proxy surface.
//!
//! From the leaves up, each box assembles its block row, picks a skeleton whose rows interpolate the others far from it,
//! and eliminates those others against its neighbours. The skeletons' own blocks stay entries of A, plus fill-in. With the
//! neighbours among what is interpolated, nothing is eliminated, and the same steps give an HBS matrix.

mod budget;
mod cells;
mod choose;
mod colours;
mod eliminate;
mod glimpse;
mod plan;
mod rounds;
mod row;
mod scales;
mod strong;
mod sweep;
mod turn;
mod weak;

pub(crate) use budget::Budget;
pub(crate) use glimpse::Glimpse;
pub(crate) use plan::Plan;
pub(crate) use rounds::{Outcome, Rounds, to_rounding};

use crate::prelude::*;

/// A row and its column.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Unknown {
    /// As the entries are asked for.
    index: usize,
    /// An error in an entry, times the weights of its row and its column, is that of the matrix relative to its norm. It
    /// grows as the unknown comes to stand for others.
    weight: f64,
}

/// What one sweep aims at.
struct Aim {
    /// The relative error of the matrix. All thresholds are in proportion to it.
    error: f64,
    /// The factor on the usual number of samples.
    effort: f64,
    seed: u64,
    /// Whether the steps may be kept in single precision.
    may_narrow: bool,
    /// Unknowns at which an earlier sweep was far off, with their positions, in ascending order. All processes have them.
    suspects: Vec<(usize, Unknown)>,
}
