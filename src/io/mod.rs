//! Files. This is the only module that names HDF5.

mod array;
mod checkpoint;
mod h5;
mod h5_writer;
mod market;
mod npy;
mod number;
mod output;
mod result;
mod sketch_file;
mod stored;
mod streaming;
mod text;

use std::path::Path;

pub(crate) use array::{Array, split_location};
pub(crate) use checkpoint::Checkpoint;
pub(crate) use number::parse_number;
pub(crate) use output::Output;
pub(crate) use result::ResultFile;
pub(crate) use sketch_file::SketchFile;
pub(crate) use stored::{Header, Keep, Saving};
pub(crate) use text::read_text;

use crate::Error;

/// A file that is missing or cannot be opened is bad input.
fn unreadable(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::Input(format!("cannot read {}: {cause}.", path.display()))
}

fn unwritable(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::Io(format!("cannot write {}: {cause}.", path.display()))
}

/// Consecutive pieces of a range, of at most `length`.
fn pieces(range: std::ops::Range<usize>, length: usize) -> impl Iterator<Item = std::ops::Range<usize>> {
    let length = length.max(1);
    range.clone().step_by(length).map(move |start| start..range.end.min(start + length))
}

/// The bytes that pass through memory at a time: enough for a file system's full speed.
fn buffer_bytes() -> usize {
    crate::comm::transfer_limit().min(16 << 20)
}

#[cfg(test)]
mod tests {
    use proptest::test_runner::{Config, RngSeed};

    /// Seeded, so that a failure repeats. `PROPTEST_CASES` asks for a longer hunt.
    pub fn config() -> Config {
        let cases = std::env::var("PROPTEST_CASES").ok().and_then(|cases| cases.parse().ok()).unwrap_or(3000);
        Config {
            cases,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            max_global_rejects: cases,
            ..Config::default()
        }
    }
}
