//! Our own files: matrices, factorizations and sketches. `docs/file-format.md` describes them.

mod format;
mod header;
mod load;
mod others;
mod packing;
mod parts;
mod recorded;
mod save;
mod sketch_file;
mod strong;

pub(crate) use header::Header;
pub(crate) use load::Keep;
pub(crate) use parts::Parts;
pub(crate) use recorded::Recorded;
pub(crate) use save::Saving;
pub(crate) use sketch_file::SketchFile;
