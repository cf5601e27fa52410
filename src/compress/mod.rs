//! From a sketch to a compressed matrix, and the search for the products that a tolerance needs.

mod advice;
mod disagreement;
mod exact;
mod input;
mod memory;
mod method;
mod node;
mod pass;
mod peak;
mod pilot;
mod plan;
mod policy;
mod rounds;
mod search;
mod skeleton;
mod skeleton_pass;
mod strong;
mod summary;
mod survey;
mod thresholds;

pub(crate) use memory::Demand;
pub(crate) use plan::Plan;
pub(crate) use rounds::{Need, Rounds};
pub(crate) use strong::reproduces;
