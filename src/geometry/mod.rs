//! Where the unknowns lie: their order in the tree, the bounds of the nodes, each box's neighbours, and samples of its far field.

mod atlas;
mod bounds;
mod frame;
mod levels;
mod neighbours;
mod ordering;
mod samples;

pub(crate) use atlas::Atlas;
pub(crate) use bounds::dimension;
pub(crate) use frame::Frame;
pub(crate) use levels::{Geometry, Level};
pub(crate) use neighbours::Neighbours;
pub(crate) use ordering::check_points;
pub(crate) use samples::{Sampler, Samples, Wish};
