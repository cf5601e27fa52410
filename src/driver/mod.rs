//! Whole compressions, as every front end runs them: from an operator, with its products saved as they come,
//! from a sketch that is given, or from entries.

mod checkpoint;
mod compression;
mod given;
mod inverse;
mod repair;
mod sampling;
mod shifting;
mod skeletonization;
mod trace;
mod watch;

pub(crate) use compression::plans;
pub use compression::{Compression, compress};
pub use given::{Sketch, compress_sketch, compress_sketch_file};
pub(crate) use given::{file_plan, from_file};
pub(crate) use sampling::save_sketch;
pub use skeletonization::skeletonize;
pub(crate) use skeletonization::skeletonize_on;
pub use trace::{Probes, Trace};
