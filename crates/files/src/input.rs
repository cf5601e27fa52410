//! Finding and opening what is to be read.

use std::fs::File;
use std::path::{Path, PathBuf};

use crate::prelude::*;

/// A file that is missing or cannot be opened is bad input.
pub(crate) fn unreadable(path: &Path, cause: impl std::fmt::Display) -> Error {
    bad_input!("cannot read {}: {cause}.", path.display())
}

/// Splits `FILE.h5:/path` into the file and the place in it.
pub fn split_location(location: &Path) -> (PathBuf, Option<String>) {
    let is_hdf5 =
        |file: &str| [".h5", ".hdf5", ".hdf", ".mat"].iter().any(|extension| file.to_lowercase().ends_with(extension));
    // A colon in the name of a folder that exists is just that.
    let in_folder = location.parent().is_some_and(|folder| folder.to_string_lossy().contains(':') && folder.is_dir());
    let folder = if in_folder { location.parent().map_or(0, |folder| folder.as_os_str().len()) } else { 0 };
    let split = location.to_str().filter(|_| !location.exists()).and_then(|text| {
        let mut splits =
            text.match_indices(':').filter(|&(at, _)| at >= folder).map(|(at, _)| (&text[..at], &text[at + 1..]));
        splits.find(|(file, _)| is_hdf5(file) || Path::new(file).is_file())
    });
    split.map_or((location.into(), None), |(file, inside)| (file.into(), Some(inside.into())))
}

/// A file that is not empty, and its length.
pub(crate) fn open_file(path: &Path) -> Result<(File, u64)> {
    let (name, status) = (path.display(), std::fs::metadata(path).map_err(|cause| unreadable(path, cause))?);
    // Opening a pipe could wait for ever, and it cannot be read by every process.
    require!(status.is_file(), "{name} is a folder or a device, not a file.");
    require!(status.len() > 0, "{name} is empty.");
    Ok((File::open(path).map_err(|cause| unreadable(path, cause))?, status.len()))
}

pub fn not_finite(name: &str, row: usize, col: usize) -> Error {
    bad_input!("{name} has a NaN or Inf in row {row}, column {col} (counted from 0).")
}
