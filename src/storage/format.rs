//! The marks that tell what a file of ours holds, and in which version.

use std::path::Path;

use hbs_files::{Integer, Object, Writer};

use crate::prelude::*;

/// The newest layout that this release reads. Version 2 adds the attribute `symmetric`, version 3 `method`, version 4 the
/// methods `skeleton` and `balanced`, version 5 those in [`WITH_SCALES`], and version 6 the dense ones and the [`MARKS`]. A file has the lowest version that describes
/// it, so that earlier releases read all that they can.
const FORMAT_VERSION: u64 = 6;
/// The values of `method`. Without it, a factorization is a ULV one, and has no added diagonal.
const METHODS: [&str; 3] = ["ulv", CHOLESKY, STRONG];
pub(super) const CHOLESKY: &str = "cholesky";
pub(super) const STRONG: &str = "strong";
pub(super) const SKELETON: &str = "skeleton";
/// Of a strong factorization or a sketch with a balance, which is in the dataset `balance`.
pub(super) const BALANCED: &str = "balanced";
/// Factors of L (A + σI) R by the first two methods, and a skeletonization of A whose scales only measure errors.
const WITH_SCALES: [&str; 3] = [BALANCED_ULV, BALANCED_CHOLESKY, SKELETON_WITH_SCALES];
pub(super) const BALANCED_ULV: &str = "balanced ulv";
pub(super) const BALANCED_CHOLESKY: &str = "balanced cholesky";
pub(super) const SKELETON_WITH_SCALES: &str = "skeleton with scales";
pub(super) const DENSE_CHOLESKY: &str = "dense cholesky";
pub(super) const DENSE_LU: &str = "dense lu";
/// What may follow a method, each after a comma.
const MARKS: [&str; 2] = [SINGLE, BORDERED];
pub(super) const SINGLE: &str = "single";
pub(super) const BORDERED: &str = "bordered";
pub(super) const SKETCH: &str = "hbs sketch";

/// The version that has brought a method.
fn version_of(method: &str) -> Option<u64> {
    if let Some((plain, marks)) = method.split_once(", ") {
        return version_of(plain).and(marks.split(", ").all(|mark| MARKS.contains(&mark)).then_some(6));
    }
    let methods = [&METHODS[..], &[SKELETON, BALANCED], &WITH_SCALES, &[DENSE_CHOLESKY, DENSE_LU]];
    (3..).zip(methods).find_map(|(version, methods)| methods.contains(&method).then_some(version))
}

/// Refuses a file from a later release.
pub(super) fn check_version(file: &Object, path: &Path) -> Result<()> {
    let version = file.integer("format_version").filter(|&version| version > 0);
    let (name, version) = (path.display(), version.ok_or_else(|| damaged(path, "it has no format version"))?);
    let newer = format!("{name} has format version {version}, from a newer hbs");
    require!(version <= FORMAT_VERSION, "{newer}; this one reads up to version {FORMAT_VERSION}. Upgrade hbs.");
    let (mark, is_marked) = match version {
        2 => ("symmetric", file.integer("symmetric") == Some(1)),
        _ => ("method", version == 1 || file.text("method").and_then(|method| version_of(&method)) == Some(version)),
    };
    let causes = "It was altered, or is from a newer hbs";
    ensure!(is_marked, "{name} has format version {version} without a known attribute {mark}. {causes}.")
}

pub(super) fn write_format(writer: &Writer<'_>, format: &str, symmetry: Symmetry, method: Option<&str>) -> Result<()> {
    let symmetric = symmetry == Symmetry::Symmetric;
    writer.text("format", format)?;
    let version = method.and_then(version_of).unwrap_or(1 + u64::from(symmetric));
    writer.number("format_version", Integer(version))?;
    symmetric.then(|| writer.number("symmetric", Integer(1))).transpose()?;
    method.map_or(Ok(()), |method| writer.text("method", method))
}

pub(super) fn damaged(path: &Path, how: &str) -> Error {
    let name = path.display();
    bad_input!("{name} is damaged or was altered: {how}. Copy it again from its source, or compute it again.")
}
