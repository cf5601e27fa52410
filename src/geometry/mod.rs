//! Where the unknowns lie: their order in the tree, the bounds of the nodes, each box's neighbours, and samples of its far field.

mod atlas;
mod bounds;
mod cloud;
mod far_field;
mod forest;
mod frame;
mod interactions;
mod levels;
mod neighbours;
mod ordering;
mod repeats;
mod samples;

pub(crate) use atlas::Atlas;
pub(crate) use bounds::dimension;
pub(crate) use cloud::Cloud;
pub(crate) use far_field::FarField;
pub(crate) use forest::{Forest, Ordered};
pub(crate) use frame::Frame;
pub(crate) use interactions::{Interactions, Smoothness};
pub(crate) use levels::{Geometry, Level};
pub(crate) use neighbours::Neighbours;
pub(crate) use ordering::check_points;
pub(crate) use repeats::repeated_point;
pub(crate) use samples::{Drawn, Sampler, Samples, Wish};
