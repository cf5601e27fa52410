//! Writing a matrix or a factorization.

use std::path::Path;

use xxhash_rust::xxh3::Xxh3;

use super::format::{
    BALANCED, BALANCED_CHOLESKY, BALANCED_ULV, FACTORIZATION, MATRIX, SKELETON, SKELETON_WITH_SCALES, write_format,
};
use super::header::{Attributes, NODE_FIELDS, ULV_ATTRIBUTES, begin_checksum, leaf_indices, node_fields};
use crate::io::h5::{Integer, Writer};
use crate::io::output::Output;
use crate::matrix::{Form, Frame, Hbs};
use crate::operator::Balance;
use crate::solve::Method;
use crate::symmetry::Symmetry;
use crate::{Factorization, Layout, Matrix, Node, Number, Report, Result};

impl<T: Number> Matrix<T> {
    /// Writes one HDF5 file, which any number of processes can load. An earlier file stays whole if that fails. Collective.
    #[inline(never)]
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let output = Output::new(self.comm(), path.as_ref())?;
        Saving::begin(&output, self, None)?.finish(self.report())?;
        output.commit(self.comm())
    }
}

impl<T: Number> Factorization<T> {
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
    pub fn begin<T: Number>(
        output: &'a Output,
        matrix: &'a Matrix<T>,
        factorization: Option<&Factorization<T>>,
    ) -> Result<Self> {
        let (comm, tree, frame) = (matrix.comm(), matrix.tree(), &matrix.frame);
        factorization.map_or(Ok(()), Factorization::check_regular)?;
        // A strong matrix is a factorization by nature.
        let own = if let Form::Strong(strong, _) = &matrix.form {
            Some(Factorization::of_strong(matrix, strong))
        } else {
            None
        };
        let factorization = factorization.or(own.as_ref());
        let eliminations: Vec<&[T]> = match factorization.map(|factorization| &factorization.method) {
            Some(Method::Ulv(ulv)) => ulv.nodes.iter().map(|node| &node.data[..]).collect(),
            Some(Method::Cholesky(w)) => w.nodes.iter().map(|node| &node.data[..]).collect(),
            _ => Vec::new(),
        };
        let added = factorization.and_then(|factorization| factorization.shift.diagonal.as_deref());
        let (width, factors) = match &matrix.form {
            Form::Strong(strong, _) => super::strong::extent(strong),
            Form::Hbs(hbs) => {
                (NODE_FIELDS, Layout::contiguous(comm, hbs.nodes.iter().map(|node| node.shape.scalars()).sum()))
            }
        };
        let spans = Layout::contiguous(comm, eliminations.iter().map(|data| data.len()).sum());
        let order = frame.order.indices();
        let integers = tree.nodes() * (width + 4) + order.map_or(0, |_| tree.size());
        let scalars = factors.size()
            + spans.size()
            + added.map_or(0, |_| tree.size())
            + 2 * matrix.balance.as_ref().map_or(0, |_| tree.size());
        let writer = Writer::create(comm, output, scalars * size_of::<T>() + 8 * integers)?;

        if let Some(order) = order {
            let order: Vec<u64> = order.iter().map(|&index| index as u64).collect();
            writer.integers("order", (tree.size(), None), frame.partition.rows.start, &order)?;
        }
        match &matrix.form {
            Form::Strong(strong, _) => super::strong::write(&writer, matrix, strong)?,
            Form::Hbs(hbs) => {
                let fields = |slot: usize| node_fields(&hbs.nodes[slot].shape);
                let packing = |name| Packing { name, frame, fields: &fields };
                write_nodes(&writer, hbs, &packing("factors"), &factors)?;
                if let Some(factorization) = factorization {
                    packing(factorization.method.name()).write_slices(&writer, &spans, &eliminations)?;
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
        if let Some(factorization) = factorization {
            let name = match (&factorization.method, matrix.balance.is_some()) {
                (Method::Strong(strong), false) if strong.is_skeleton => SKELETON,
                (Method::Strong(strong), true) if strong.is_skeleton => SKELETON_WITH_SCALES,
                (Method::Strong(_), true) => BALANCED,
                (Method::Cholesky(_), true) => BALANCED_CHOLESKY,
                (Method::Ulv(_), true) => BALANCED_ULV,
                (method, false) => method.name(),
            };
            let unit = factorization.method.unit();
            let (shift, (sign, log_abs_det)) = (factorization.shift().to_c64(), factorization.method.determinant());
            ulv = Some([shift.re, shift.im, unit, sign.to_c64().re, sign.to_c64().im, log_abs_det]);
            method = (added.is_some() || name != "ulv").then(|| name.into());
        }
        let (size, leaf_size) = (tree.size() as u64, tree.leaf_size() as u64);
        Ok(Self {
            writer,
            symmetry: matrix.symmetry(),
            attributes: Attributes {
                size,
                leaf_size,
                scalar: T::NAME.into(),
                ordered: order.is_some(),
                ulv,
                report: String::new(),
                method,
            },
        })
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
        ULV_ATTRIBUTES
            .iter()
            .zip(attributes.ulv.into_iter().flatten())
            .try_for_each(|(name, value)| writer.number(name, value))?;
        writer.number("checksum", Integer(attributes.checksum()))?;
        writer.close()
    }
}

/// The table of an HBS matrix's nodes, and their data. Collective.
fn write_nodes<T: Number>(writer: &Writer<'_>, hbs: &Hbs<T>, packing: &Packing<'_>, spans: &Layout) -> Result<()> {
    let (Hbs { partition, nodes, .. }, table) =
        (hbs, (0..hbs.nodes.len()).flat_map(packing.fields).collect::<Vec<u64>>());
    writer.integers("nodes", (partition.tree().nodes(), Some(NODE_FIELDS)), partition.ids.start, &table)?;
    let fetch = |slot: usize, skip: usize, to: &mut [T]| match &nodes[slot].parked {
        Some(parked) => parked.fetch(skip, to),
        None => from_memory(&nodes[slot].data, skip, to),
    };
    packing.write(writer, spans, |slot| nodes[slot].shape.scalars(), fetch)
}

pub(super) fn from_memory<T: Number>(data: &[T], skip: usize, to: &mut [T]) -> Result<()> {
    to.copy_from_slice(&data[skip..][..to.len()]);
    Ok(())
}

/// A dataset with the nodes' data end to end, beside a checksum for each node.
pub(super) struct Packing<'a> {
    pub name: &'a str,
    pub frame: &'a Frame,
    /// What the file's table says of the node in a slot.
    pub fields: &'a dyn Fn(usize) -> Vec<u64>,
}

impl<'a> Packing<'a> {
    /// The two scales of each row, with the leaves.
    pub fn of_balance(frame: &'a Frame) -> Self {
        Self { name: "balance", frame, fields: &|_| Vec::new() }
    }

    pub fn begin_checksum(&self, hasher: &mut Xxh3, node: &Node) {
        let fields = (self.fields)(self.frame.partition.slot(node));
        begin_checksum(hasher, node.id, fields, leaf_indices(&self.frame.order, node));
    }

    /// Collective.
    fn write_slices<T: Number>(&self, writer: &Writer<'_>, spans: &Layout, slices: &[&[T]]) -> Result<()> {
        self.write(writer, spans, |slot| slices[slot].len(), |slot, skip, to| from_memory(slices[slot], skip, to))
    }

    /// Collective.
    pub fn write<T: Number>(
        &self,
        writer: &Writer<'_>,
        spans: &Layout,
        length: impl Fn(usize) -> usize,
        fetch: impl Fn(usize, usize, &mut [T]) -> Result<()>,
    ) -> Result<()> {
        let (name, partition, mut hasher) = (self.name, &self.frame.partition, Xxh3::new());
        let (mut nodes, mut checksums, mut done) = (partition.nodes().peekable(), Vec::new(), 0);
        // Goes on until the buffer is full and the next node has data.
        let mut fill = |mut to: &mut [T]| {
            while let Some(node) = nodes.peek() {
                let slot = partition.slot(node);
                if to.is_empty() && done < length(slot) {
                    break;
                } else if done == 0 {
                    self.begin_checksum(&mut hasher, node);
                }
                let (own, rest) = to.split_at_mut(to.len().min(length(slot) - done));
                fetch(slot, done, own)?;
                hasher.update(bytemuck::cast_slice(own));
                (done, to) = (done + own.len(), rest);
                if done == length(slot) {
                    checksums.push(hasher.digest());
                    done = 0;
                    nodes.next();
                }
            }
            Ok(())
        };
        partition.comm.begin("writing", spans.rows());
        writer.dataset(name, (spans.size(), None), spans.range(), |piece, to| {
            partition.comm.advance(piece.len());
            fill(to)
        })?;
        partition.comm.agree(fill(&mut []))?;
        writer.integers(&format!("{name}_checksums"), (partition.tree().nodes(), None), partition.ids.start, &checksums)
    }
}
