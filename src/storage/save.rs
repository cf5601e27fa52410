//! Writing a matrix or a factorization.

use std::any::Any;
use std::path::Path;

use hbs_files::{FACTORIZATION, Integer, MATRIX, Output, Writer};

use super::format::{
    BALANCED, BALANCED_CHOLESKY, BALANCED_ULV, BORDERED, CHOLESKY, DENSE_CHOLESKY, DENSE_LU, SINGLE, SKELETON,
    SKELETON_WITH_SCALES, write_format,
};
use super::header::{Attributes, NODE_FIELDS, ULV_ATTRIBUTES, node_fields};
use super::others::{write_border, write_whole};
use super::packing::{Packing, from_memory};
use crate::matrix::{Figures, Hbs};
use crate::operator::Balance;
use crate::prelude::*;
use crate::solve::{Bordered, Triangles, Whole};
use crate::strong::Strong;
use crate::{Factorization, Matrix, Report};

impl<T: Scalar> Matrix<T> {
    /// Writes one HDF5 file, which any number of processes can load. An earlier file stays whole if that fails. Collective.
    #[inline(never)]
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let output = Output::new(self.comm(), path.as_ref())?;
        Saving::begin(&output, self, None)?.finish(self.report())?;
        output.commit(self.comm())
    }
}

impl<T: Scalar> Factorization<T> {
    /// Like [`Matrix::save`]. The file holds the matrix too. Collective.
    #[inline(never)]
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let output = Output::new(self.matrix.comm(), path.as_ref())?;
        Saving::begin(&output, &self.matrix, Some(self))?.finish(&self.report())?;
        output.commit(self.matrix.comm())
    }
}

/// A file that lacks only its attributes. They come last, so that the report can tell the time of writing.
pub(crate) struct Saving<'a> {
    writer: Writer<'a>,
    attributes: Attributes,
    symmetry: Symmetry,
}

impl<'a> Saving<'a> {
    /// Collective.
    #[inline(never)]
    pub fn begin<T: Scalar>(
        output: &'a Output,
        matrix: &'a Matrix<T>,
        factorization: Option<&Factorization<T>>,
    ) -> Result<Self> {
        factorization.map_or(Ok(()), Factorization::check_regular)?;
        let (own, symmetry, bordered) =
            (matrix.own_factors(), matrix.symmetry(), (&*matrix.form as &dyn Any).downcast_ref::<Bordered<T>>());
        let matrix = bordered.map_or(matrix, |own| &own.inner.matrix);
        let (comm, tree, frame, form) = (matrix.comm(), matrix.tree(), &matrix.frame, &*matrix.form as &dyn Any);
        let (strong, whole) =
            (form.downcast_ref::<Strong<T>>(), form.downcast_ref::<Whole<T>>().map(|own| &own.triangles));
        // One that is its own factorization has no other factors to store.
        let factorization = factorization.filter(|_| own.is_none());
        let figures =
            factorization.map(|own| own.factors.clone()).or(matrix.own_factors()).or(own).map(|own| own.figures());
        let eliminations = factorization.map_or(Vec::new(), |factorization| factorization.factors.stored());
        let added = factorization.and_then(|factorization| factorization.shift.diagonal.as_deref());
        let hbs = || matrix.hbs("saving");
        let mut singles = 0;
        let (width, factors) = match strong.map(super::strong::extent) {
            Some((width, [double, single])) => {
                singles = single.size();
                (width, double)
            }
            None if whole.is_some() => (0, Layout::even(comm, tree.size() * (tree.size() + 1))),
            None => (NODE_FIELDS, Layout::contiguous(comm, hbs()?.nodes.iter().map(|node| node.shape.scalars()).sum())),
        };
        let spans = Layout::contiguous(comm, eliminations.iter().map(|data| data.len()).sum());
        let order = frame.order.indices();
        let integers = tree.nodes() * (width + 4) + order.map_or(0, |_| tree.size());
        let scalars = factors.size()
            + spans.size()
            + bordered.map_or(0, |own| 2 * own.edges.corner.rows() * (tree.size() + own.edges.corner.rows()))
            + added.map_or(0, |_| tree.size())
            + 2 * matrix.balance.as_ref().map_or(0, |_| tree.size());
        let writer = Writer::create(comm, output, scalars * size_of::<T>() + 8 * integers + 4 * singles, None)?;

        if let Some(order) = order {
            let order: Vec<u64> = order.iter().map(|&index| index as u64).collect();
            writer.integers("order", (tree.size(), None), frame.partition.rows.start, &order)?;
        }
        bordered.map(|own| write_border(&writer, frame, &own.edges)).transpose()?;
        match (strong, whole) {
            (Some(strong), _) => super::strong::write(&writer, matrix, strong)?,
            (_, Some(triangles)) => write_whole(&writer, frame, triangles)?,
            _ => {
                let hbs = hbs()?;
                let fields = |slot: usize| node_fields(&hbs.nodes[slot].shape);
                let packing = |name| Packing { name, frame, fields: &fields };
                write_nodes(&writer, hbs, &packing("factors"), &factors)?;
                if let Some(factorization) = factorization {
                    packing(factorization.factors.figures().method).write_slices(&writer, &spans, &eliminations)?;
                }
                if let Some(added) = added {
                    let of_node = |node: Node| if node.is_leaf() { &added[frame.partition.local(&node)] } else { &[] };
                    let slices: Vec<&[T]> = frame.partition.nodes().map(of_node).collect();
                    packing("diagonal").write_slices(&writer, &frame.partition.layout(), &slices)?;
                }
            }
        }
        if let Some(Balance([left, right])) = &matrix.balance {
            let scales: Vec<T> = left.iter().zip(&**right).flat_map(|(&l, &r)| [T::ONE * l, T::ONE * r]).collect();
            let of_node = |node: Node| match node.is_leaf().then(|| frame.partition.local(&node)) {
                Some(rows) => &scales[2 * rows.start..2 * rows.end],
                None => &[],
            };
            let slices: Vec<&[T]> = frame.partition.nodes().map(of_node).collect();
            Packing::of_balance(frame).write_slices(&writer, &Layout::contiguous(comm, scales.len()), &slices)?;
        }
        let (mut ulv, mut method) = (None, None);
        if let Some(Figures { method: plain, own_shift, unit, determinant: (sign, log_abs_det) }) = figures {
            let name = match (strong.map(|strong| strong.is_skeleton), matrix.balance.is_some()) {
                _ if matches!(whole, Some(Triangles::Definite(_))) => DENSE_CHOLESKY,
                _ if whole.is_some() => DENSE_LU,
                (None, _) if bordered.is_some() => "ulv",
                (Some(true), false) => SKELETON,
                (Some(true), true) => SKELETON_WITH_SCALES,
                (Some(false), true) => BALANCED,
                (None, true) if plain == CHOLESKY => BALANCED_CHOLESKY,
                (None, true) => BALANCED_ULV,
                (_, false) => plain,
            };
            let shift = factorization.map_or(own_shift, Factorization::shift).to_c64();
            ulv = Some([shift.re, shift.im, unit, sign.to_c64().re, sign.to_c64().im, log_abs_det]);
            let marks = [Some(name), (singles > 0).then_some(SINGLE), bordered.map(|_| BORDERED)];
            let name = marks.into_iter().flatten().collect::<Vec<_>>().join(", ");
            method = (added.is_some() || name != "ulv").then_some(name);
        }
        let (size, leaf_size) = (tree.size() as u64, tree.leaf_size() as u64);
        let (scalar, ordered) = (T::NAME.into(), order.is_some());
        let attributes = Attributes { size, leaf_size, scalar, ordered, ulv, report: String::new(), method };
        Ok(Self { writer, symmetry, attributes })
    }

    /// Collective.
    pub fn finish(self, report: &Report) -> Result<()> {
        let (writer, attributes) = (self.writer, Attributes { report: report.to_json(), ..self.attributes });
        let format = if attributes.ulv.is_some() { FACTORIZATION } else { MATRIX };
        write_format(&writer, format, self.symmetry, attributes.method.as_deref())?;
        writer.number("size", Integer(attributes.size))?;
        writer.number("leaf_size", Integer(attributes.leaf_size))?;
        writer.text("scalar", &attributes.scalar)?;
        writer.text("report", &attributes.report)?;
        let mut figures = ULV_ATTRIBUTES.iter().zip(attributes.ulv.into_iter().flatten());
        figures.try_for_each(|(name, value)| writer.number(name, value))?;
        writer.number("checksum", Integer(attributes.checksum()))?;
        writer.close()
    }
}

/// The table of an HBS matrix's nodes, and their data. Collective.
fn write_nodes<T: Scalar>(writer: &Writer<'_>, hbs: &Hbs<T>, packing: &Packing<'_>, spans: &Layout) -> Result<()> {
    let (Hbs { partition, nodes, .. }, table) =
        (hbs, (0..hbs.nodes.len()).flat_map(packing.fields).collect::<Vec<u64>>());
    writer.integers("nodes", (partition.tree().nodes(), Some(NODE_FIELDS)), partition.ids.start, &table)?;
    let fetch = |slot: usize, skip: usize, to: &mut [T]| match &nodes[slot].parked {
        Some(parked) => parked.fetch(skip, to),
        None => from_memory(&nodes[slot].data, skip, to),
    };
    packing.write(writer, spans, |slot| nodes[slot].shape.scalars(), fetch)
}
