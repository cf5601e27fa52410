//! Compressed matrices and factorizations in HDF5. `docs/file-format.md` describes the layout.

mod load;
mod save;

use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::{Xxh3, xxh3_64};

pub(crate) use load::Keep;
pub(crate) use save::Saving;

use super::h5;
use crate::error::{bad_input, require};
use crate::matrix::{Kind, Shape};
use crate::symmetry::Symmetry;
use crate::{Layout, Report, Result, Tree, c64};

/// The newest layout that this release reads. It adds the complex symmetric kind, and only such files are
/// written with it, so that earlier releases read all others.
const FORMAT_VERSION: u64 = 2;
const MATRIX: &str = "hbs matrix";
const FACTORIZATION: &str = "hbs factorization";
const KINDS: [Kind; 4] = [Kind::General, Kind::Hermitian, Kind::Identity, Kind::Symmetric];
/// The columns of the dataset `nodes`.
const NODE_FIELDS: usize = 5;
/// The attributes of a factorization, in the order of [`Attributes::ulv`].
const ULV_ATTRIBUTES: [&str; 6] = ["shift_re", "shift_im", "unit", "det_sign_re", "det_sign_im", "log_abs_det"];

pub(super) fn is_ours(file: &hdf5::File) -> bool {
    h5::text(file, "format").is_some_and(|format| format == MATRIX || format == FACTORIZATION)
}

/// Refuses a file from a later release.
pub(super) fn check_version(file: &hdf5::Location, path: &Path) -> Result<()> {
    let version = h5::number::<u64>(file, "format_version")
        .filter(|&version| version > 0)
        .ok_or_else(|| damaged(path, "it has no format version"))?;
    require!(
        version <= FORMAT_VERSION,
        "{} has format version {version}, from a newer hbs; this one reads up to version {FORMAT_VERSION}. Upgrade hbs.",
        path.display()
    );
    require!(
        version == 1 || h5::number::<u64>(file, "symmetric") == Some(1),
        "{} has format version {version} without its attribute symmetric. It was altered, or is from a newer hbs.",
        path.display()
    );
    Ok(())
}

pub(super) fn write_format(writer: &super::h5_writer::Writer<'_>, format: &str, symmetry: Symmetry) -> Result<()> {
    writer.text("format", format)?;
    if symmetry != Symmetry::Symmetric {
        return writer.number("format_version", 1u64);
    }
    writer.number("format_version", FORMAT_VERSION)?;
    writer.number("symmetric", 1u64)
}

fn damaged(path: &Path, how: &str) -> crate::Error {
    bad_input!(
        "{} is damaged or was altered: {how}. Copy it again from its source, or compute it again.",
        path.display()
    )
}

/// What the attributes of a file say.
struct Attributes {
    size: u64,
    leaf_size: u64,
    scalar: String,
    ordered: bool,
    ulv: Option<[f64; 6]>,
    report: String,
}

impl Attributes {
    fn checksum(&self) -> u64 {
        let numbers = [self.size, self.leaf_size, self.ordered.into()]
            .into_iter()
            .chain(self.ulv.into_iter().flatten().map(f64::to_bits));
        xxh3_64(
            &numbers
                .flat_map(u64::to_le_bytes)
                .chain(self.scalar.bytes())
                .chain(self.report.bytes())
                .collect::<Vec<u8>>(),
        )
    }
}

fn node_fields(shape: &Shape) -> [u64; NODE_FIELDS] {
    [shape.rows, shape.cols, shape.row_rank, shape.col_rank, shape.kind as usize].map(|field| field as u64)
}

/// Begins the checksum of a node with its number, its shape and (for a leaf) its indices. Its data follows.
fn begin_checksum(hasher: &mut Xxh3, id: usize, shape: &Shape, indices: &[usize]) {
    hasher.reset();
    let numbers = [id as u64].into_iter().chain(node_fields(shape)).chain(indices.iter().map(|&index| index as u64));
    numbers.for_each(|number| hasher.update(&number.to_le_bytes()));
}

/// The indices of a leaf of a reordered matrix, and nothing for any other node.
fn leaf_indices<'a>(order: &'a Layout, node: &crate::Node) -> &'a [usize] {
    order
        .indices()
        .filter(|_| node.is_leaf())
        .map_or(&[], |indices| &indices[node.start - order.range().start..][..node.len])
}

/// An open file with a matrix or a factorization, its attributes checked.
pub(crate) struct Header {
    file: hdf5::File,
    path: PathBuf,
    attributes: Attributes,
    pub tree: Tree,
    pub complex: bool,
    pub report: Report,
}

impl Header {
    /// Whether the file says that it holds a matrix or a factorization of ours.
    pub fn recognises(path: &Path) -> bool {
        h5::open(path).is_ok_and(|file| is_ours(&file))
    }

    pub fn open(path: &Path) -> Result<Self> {
        let file = h5::open(path)?;
        require!(
            is_ours(&file),
            "{} is not a matrix that hbs has stored, or it is damaged. `hbs compress` makes one.",
            path.display()
        );
        check_version(&file, path)?;
        let read = || {
            let ulv = ULV_ATTRIBUTES.map(|name| h5::number::<f64>(&file, name).unwrap_or(f64::NAN));
            let attributes = Attributes {
                size: h5::number(&file, "size")?,
                leaf_size: h5::number(&file, "leaf_size")?,
                scalar: h5::text(&file, "scalar")?,
                ordered: file.link_exists("order"),
                ulv: (h5::text(&file, "format")? == FACTORIZATION).then_some(ulv),
                report: h5::text(&file, "report")?,
            };
            let report = serde_json::from_str(&attributes.report).ok()?;
            (attributes.checksum() == h5::number::<u64>(&file, "checksum")?).then_some((attributes, report))
        };
        let (attributes, report) = read().ok_or_else(|| damaged(path, "its attributes do not match their checksum"))?;
        Layout::check_size(attributes.size as usize)?;
        let tree = Tree::new(attributes.size as usize, attributes.leaf_size as usize);
        Ok(Self { file, path: path.into(), tree, complex: attributes.scalar == "c64", attributes, report })
    }

    /// σ, if the file holds a factorization.
    pub fn shift(&self) -> Option<c64> {
        self.attributes.ulv.map(|[re, im, ..]| c64::new(re, im))
    }

    /// The report as it was stored.
    pub fn report_json(&self) -> &str {
        &self.attributes.report
    }
}
