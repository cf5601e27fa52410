//! Whole compressions, as every front end runs them: from an operator, with its products saved as they come,
//! from a sketch that is given, or from entries.

mod border;
mod checkpoint;
mod choice;
mod compression;
mod given;
mod inverse;
mod plan;
mod repair;
mod sampling;
mod shifting;
mod skeletonization;
mod trace;
mod watch;

pub use choice::compress;
pub(crate) use choice::compress_on;
pub use compression::Compression;
pub(crate) use given::from_file;
pub use given::{Sketch, compress_sketch, compress_sketch_file};
pub(crate) use plan::Outline;
pub(crate) use sampling::save_sketch;
pub use shifting::{Factoring, Skeletonized};
pub use skeletonization::skeletonize;
pub(crate) use skeletonization::{Guide, frame_of, skeletonize_guided, skeletonize_on};
pub use trace::{Probes, Trace};
pub(crate) use watch::Watch;
