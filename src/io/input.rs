//! Finding and opening what is to be read.

use std::io::Read;
use std::path::{Path, PathBuf};

use crate::error::{bad_input, require};
use crate::{Error, Result};

/// A file that is missing or cannot be opened is bad input.
pub(super) fn unreadable(path: &Path, cause: impl std::fmt::Display) -> Error {
    bad_input!("cannot read {}: {cause}.", path.display())
}

/// Splits `FILE.h5:/path` into the file and the place in it.
pub(crate) fn split_location(location: &Path) -> (PathBuf, Option<String>) {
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

/// The first bytes of a file, which tell its format. It refuses formats that are often mistaken for ours.
pub(super) fn front(path: &Path) -> Result<Vec<u8>> {
    let (name, mut front) = (path.display(), Vec::new());
    // Opening a pipe could wait for ever, and it cannot be read by every process.
    require!(
        std::fs::metadata(path).map_err(|cause| unreadable(path, cause))?.is_file(),
        "{name} is a folder or a device, not a file."
    );
    std::fs::File::open(path)
        .and_then(|file| file.take(4096).read_to_end(&mut front))
        .map_err(|cause| unreadable(path, cause))?;
    let matlab =
        front.starts_with(b"MATLAB") || path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("mat"));
    require!(!front.is_empty(), "{name} is empty.");
    require!(
        !matlab || front.get(512..).is_some_and(|rest| rest.starts_with(b"\x89HDF")) || front.starts_with(b"\x89HDF"),
        "{name} is a MATLAB file older than v7.3. Save it again in MATLAB with: data = load('{0}'); save('{0}', '-struct', 'data', '-v7.3')",
        name.to_string().replace('\'', "''")
    );
    require!(
        !front.starts_with(b"PK\x03\x04"),
        "{name} is a zip archive, such as .npz or .xlsx. Save one array as .npy, .mtx or .csv."
    );
    require!(!front.starts_with(b"\x1f\x8b"), "{name} is compressed with gzip. Unpack it with gunzip.");
    Ok(front)
}

pub(super) fn not_finite(name: &str, row: usize, col: usize) -> Error {
    bad_input!("{name} has a NaN or Inf in row {row}, column {col} (counted from 0).")
}
