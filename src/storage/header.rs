//! What the files of matrices and factorizations share: their attributes, and the checksums of their nodes.

use std::path::{Path, PathBuf};

use hbs_files::{FACTORIZATION, Object, is_matrix};
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::format::{
    BALANCED, BORDERED, DENSE_CHOLESKY, DENSE_LU, SKELETON, SKELETON_WITH_SCALES, STRONG, check_version, damaged,
};
use super::recorded::Recorded;
use crate::Report;
use crate::matrix::{Kind, Shape};
use crate::prelude::*;

pub(super) const KINDS: [Kind; 4] = [Kind::General, Kind::Hermitian, Kind::Identity, Kind::Symmetric];
/// The columns of the dataset `nodes`.
pub(super) const NODE_FIELDS: usize = 5;
/// The attributes of a factorization, in the order of [`Attributes::ulv`].
pub(super) const ULV_ATTRIBUTES: [&str; 6] =
    ["shift_re", "shift_im", "unit", "det_sign_re", "det_sign_im", "log_abs_det"];

/// What the attributes of a file say.
pub(super) struct Attributes {
    pub size: u64,
    pub leaf_size: u64,
    pub scalar: String,
    pub ordered: bool,
    pub ulv: Option<[f64; 6]>,
    pub report: String,
    pub method: Option<String>,
}

impl Attributes {
    /// The shift, the unit and the determinant of a factorization.
    pub fn factored<T: Scalar>(&self) -> Option<(T, f64, Determinant<T>)> {
        let [shift_re, shift_im, unit, sign_re, sign_im, log_abs_det] = self.ulv?;
        Some((T::from_parts(shift_re, shift_im), unit, (T::from_parts(sign_re, sign_im), log_abs_det)))
    }

    pub fn checksum(&self) -> u64 {
        let numbers = [self.size, self.leaf_size, self.ordered.into()]
            .into_iter()
            .chain(self.ulv.into_iter().flatten().map(f64::to_bits));
        let texts = [&self.scalar, &self.report].into_iter().chain(&self.method).flat_map(|text| text.bytes());
        xxh3_64(&numbers.flat_map(u64::to_le_bytes).chain(texts).collect::<Vec<u8>>())
    }
}

pub(super) fn node_fields(shape: &Shape) -> Vec<u64> {
    [shape.rows, shape.cols, shape.row_rank, shape.col_rank, shape.kind as usize].map(|field| field as u64).into()
}

/// Begins the checksum of a node with its number, its row of the table and (for a leaf) its indices. Its data follows.
pub(super) fn begin_checksum(hasher: &mut Xxh3, id: usize, fields: Vec<u64>, indices: &[usize]) {
    hasher.reset();
    let numbers = [id as u64].into_iter().chain(fields).chain(indices.iter().map(|&index| index as u64));
    numbers.for_each(|number| hasher.update(&number.to_le_bytes()));
}

/// The indices of a leaf of a reordered matrix, and nothing for any other node.
pub(super) fn leaf_indices<'a>(order: &'a Layout, node: &Node) -> &'a [usize] {
    let indices = order.indices().filter(|_| node.is_leaf());
    indices.map_or(&[], |indices| &indices[node.start - order.range().start..][..node.len])
}

/// An open file with a matrix or a factorization, its attributes checked.
pub(crate) struct Header {
    pub(super) file: Object,
    pub path: PathBuf,
    pub(super) attributes: Attributes,
    pub tree: Tree,
    pub complex: bool,
    pub recorded: Recorded,
    /// For showing.
    pub report: Report,
}

impl Header {
    /// Whether the file says that it holds a matrix or a factorization of ours.
    pub fn recognises(path: &Path) -> bool {
        Object::open(path).is_ok_and(|file| is_matrix(&file))
    }

    pub fn open(path: &Path) -> Result<Self> {
        let file = Object::open(path)?;
        let (name, is_ours) = (path.display(), is_matrix(&file));
        require!(is_ours, "{name} is not a matrix that hbs has stored, or it is damaged. `hbs compress` makes one.");
        check_version(&file, path)?;
        let read = || {
            let ulv = ULV_ATTRIBUTES.map(|name| file.real(name).unwrap_or(f64::NAN));
            let attributes = Attributes {
                size: file.integer("size")?,
                leaf_size: file.integer("leaf_size")?,
                scalar: file.text("scalar")?,
                ordered: file.has_member("order"),
                ulv: (file.text("format")? == FACTORIZATION).then_some(ulv),
                report: file.text("report")?,
                method: file.text("method"),
            };
            let report = serde_json::from_str(&attributes.report).ok()?;
            (attributes.checksum() == file.integer("checksum")?).then_some((attributes, report))
        };
        let (attributes, mut report) =
            read().ok_or_else(|| damaged(path, "its attributes do not match their checksum"))?;
        Layout::check_size(attributes.size as usize)?;
        let tree = Tree::new(attributes.size as usize, attributes.leaf_size as usize);
        let complex = attributes.scalar == c64::NAME;
        let recorded = Recorded::of(&mut report, complex);
        Ok(Self { file, path: path.into(), tree, complex, attributes, recorded, report })
    }

    /// Collective.
    pub fn open_together(comm: &Comm, path: &Path) -> Result<Self> {
        comm.check_usable()?;
        comm.agree(Self::open(path))
    }

    /// Without its marks.
    pub(super) fn method(&self) -> Option<&str> {
        self.attributes.method.as_deref()?.split(", ").next()
    }

    pub(super) fn has_mark(&self, mark: &str) -> bool {
        self.attributes.method.iter().flat_map(|method| method.split(", ")).any(|own| own == mark)
    }

    /// With the border, which the tree lacks.
    pub fn size(&self) -> usize {
        self.tree.size().saturating_add(if self.has_mark(BORDERED) { self.recorded.border } else { 0 })
    }

    pub(super) fn is_dense(&self) -> bool {
        matches!(self.method(), Some(DENSE_CHOLESKY | DENSE_LU))
    }

    /// What it holds, if that is its own factorization.
    pub fn own_kind(&self) -> Option<&'static str> {
        let kinds = [(self.has_mark(BORDERED), BORDERED), (self.is_dense(), "dense"), (self.is_strong(), STRONG)];
        kinds.into_iter().find_map(|(holds, kind)| holds.then_some(kind))
    }

    pub fn is_strong(&self) -> bool {
        matches!(self.method(), Some(STRONG | BALANCED)) || self.is_skeleton()
    }

    /// Whether it holds a strong factorization from entries.
    pub fn is_skeleton(&self) -> bool {
        matches!(self.method(), Some(SKELETON | SKELETON_WITH_SCALES))
    }

    /// σ, if the file holds a factorization.
    pub fn shift(&self) -> Option<c64> {
        self.attributes.ulv.map(|[re, im, ..]| c64::new(re, im))
    }

    /// Whether it holds the factorization of a matrix plus a shift or a diagonal.
    pub fn is_shifted(&self) -> bool {
        self.shift().is_some_and(|shift| shift != c64::ZERO || self.recorded.has_diagonal)
    }

    /// Fails for a file that does not stand for one matrix, as a shifted factorization does not.
    pub fn check_unshifted(&self) -> Result<()> {
        let name = self.path.display();
        ensure!(!self.is_shifted(), "{name} is the factorization of a shifted matrix. Give the matrix's own file here.")
    }

    /// The report as it was stored.
    pub fn report_json(&self) -> &str {
        &self.attributes.report
    }
}
