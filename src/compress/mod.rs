//! From a sketch to a compressed matrix, and the search for the products that a tolerance needs.

mod advice;
mod disagreement;
mod exact;
mod input;
mod moments;
mod node;
mod options;
mod pass;
mod passes;
mod plan;
mod policy;
mod rounds;
mod search;
mod skeleton;
mod skeleton_pass;
mod strong;
mod thresholds;

pub(crate) use input::Entries;
pub(crate) use moments::CHECK_COLUMNS;
pub use options::{Options, Target};
pub(crate) use plan::{NEEDS_POINTS, Plan, REMEDY};
pub(crate) use rounds::{Need, Rounds};
