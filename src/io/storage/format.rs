//! The marks that tell what a file of ours holds, and in which version.

use std::path::Path;

use crate::Result;
use crate::error::{bad_input, require};
use crate::io::h5::{Integer, Object, Writer};
use crate::symmetry::Symmetry;

/// The newest layout that this release reads. Version 2 adds the attribute `symmetric`, version 3 `method`, and
/// version 4 the methods `skeleton` and `balanced`. A file has
/// the lowest version that describes it, so that earlier releases read all that they can.
const FORMAT_VERSION: u64 = 4;
/// The values of `method`. Without it, a factorization is a ULV one, and has no added diagonal.
const METHODS: [&str; 3] = ["ulv", CHOLESKY, STRONG];
pub(super) const CHOLESKY: &str = "cholesky";
pub(super) const STRONG: &str = "strong";
pub(super) const SKELETON: &str = "skeleton";
/// Of a strong factorization or a sketch with a balance, which is in the dataset `balance`.
pub(super) const BALANCED: &str = "balanced";
pub(super) const MATRIX: &str = "hbs matrix";
pub(super) const FACTORIZATION: &str = "hbs factorization";
pub(super) const SKETCH: &str = "hbs sketch";

/// Whether the file says that it holds a matrix or a factorization.
pub(in crate::io) fn is_matrix(file: &Object) -> bool {
    file.text("format").is_some_and(|format| format == MATRIX || format == FACTORIZATION)
}

/// Refuses a file from a later release.
pub(super) fn check_version(file: &Object, path: &Path) -> Result<()> {
    let version = file
        .integer("format_version")
        .filter(|&version| version > 0)
        .ok_or_else(|| damaged(path, "it has no format version"))?;
    require!(
        version <= FORMAT_VERSION,
        "{} has format version {version}, from a newer hbs; this one reads up to version {FORMAT_VERSION}. Upgrade hbs.",
        path.display()
    );
    let (mark, is_marked) = match version {
        2 => ("symmetric", file.integer("symmetric") == Some(1)),
        4 => ("method", file.text("method").is_some_and(|method| [SKELETON, BALANCED].contains(&&*method))),
        _ => ("method", version == 1 || file.text("method").is_some_and(|method| METHODS.contains(&&*method))),
    };
    require!(
        is_marked,
        "{} has format version {version} without a known attribute {mark}. It was altered, or is from a newer hbs.",
        path.display()
    );
    Ok(())
}

pub(super) fn write_format(writer: &Writer<'_>, format: &str, symmetry: Symmetry, method: Option<&str>) -> Result<()> {
    let symmetric = symmetry == Symmetry::Symmetric;
    writer.text("format", format)?;
    let version = method.map_or(1 + u64::from(symmetric), |method| if METHODS.contains(&method) { 3 } else { 4 });
    writer.number("format_version", Integer(version))?;
    symmetric.then(|| writer.number("symmetric", Integer(1))).transpose()?;
    method.map_or(Ok(()), |method| writer.text("method", method))
}

pub(super) fn damaged(path: &Path, how: &str) -> crate::Error {
    bad_input!(
        "{} is damaged or was altered: {how}. Copy it again from its source, or compute it again.",
        path.display()
    )
}
