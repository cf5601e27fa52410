//! Writing a matrix or a factorization.

use std::path::Path;

use xxhash_rust::xxh3::Xxh3;

use super::format::{FACTORIZATION, MATRIX, write_format};
use super::header::{Attributes, NODE_FIELDS, ULV_ATTRIBUTES, begin_checksum, leaf_indices, node_fields};
use crate::io::h5::{Integer, Writer};
use crate::io::output::Output;
use crate::symmetry::Symmetry;
use crate::{Factorization, Layout, Matrix, Report, Result, Scalar};

impl<T: Scalar> Matrix<T> {
    /// Writes one HDF5 file, which any number of processes can load. An earlier file stays whole if that fails. Collective.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let output = Output::new(self.comm(), path.as_ref())?;
        Saving::begin(&output, self, None)?.finish(&self.report)?;
        output.commit(self.comm())
    }
}

impl<T: Scalar> Factorization<T> {
    /// Like [`Matrix::save`]. The file holds the matrix too. Collective.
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
    pub fn begin<T: Scalar>(output: &'a Output, matrix: &'a Matrix<T>, ulv: Option<&Factorization<T>>) -> Result<Self> {
        let (comm, tree, partition) = (matrix.comm(), matrix.tree(), &matrix.frame.partition);
        let factors = Layout::contiguous(comm, matrix.nodes.iter().map(|node| node.shape.scalars()).sum());
        let eliminations =
            Layout::contiguous(comm, ulv.map_or(0, |ulv| ulv.nodes.iter().map(|node| node.data.len()).sum()));
        let order = matrix.frame.order.indices();
        let integers = tree.nodes() * (NODE_FIELDS + 2) + order.map_or(0, |_| tree.size());
        let writer =
            Writer::create(comm, output, (factors.size() + eliminations.size()) * size_of::<T>() + 8 * integers)?;

        let table: Vec<u64> = matrix.nodes.iter().flat_map(|node| node_fields(&node.shape)).collect();
        writer.integers("nodes", (tree.nodes(), Some(NODE_FIELDS)), partition.ids.start, &table)?;
        if let Some(order) = order {
            writer.integers(
                "order",
                (tree.size(), None),
                partition.rows.start,
                &order.iter().map(|&index| index as u64).collect::<Vec<_>>(),
            )?;
        }
        let fetch = |slot: usize, skip: usize, to: &mut [T]| match &matrix.nodes[slot].parked {
            Some(parked) => parked.fetch(skip, to),
            None => from_memory(&matrix.nodes[slot].data, skip, to),
        };
        packed(&writer, "factors", matrix, &factors, |slot| matrix.nodes[slot].shape.scalars(), fetch)?;
        if let Some(ulv) = ulv {
            packed(
                &writer,
                "ulv",
                matrix,
                &eliminations,
                |slot| ulv.nodes[slot].data.len(),
                |slot, skip, to| from_memory(&ulv.nodes[slot].data, skip, to),
            )?;
        }
        let ulv = ulv.map(|ulv| {
            let (shift, sign) = (ulv.shift.to_c64(), ulv.sign.to_c64());
            [shift.re, shift.im, ulv.unit, sign.re, sign.im, ulv.log_abs_det]
        });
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
            },
        })
    }

    /// Collective.
    pub fn finish(self, report: &Report) -> Result<()> {
        let (writer, attributes) = (self.writer, Attributes { report: report.to_json(), ..self.attributes });
        write_format(&writer, if attributes.ulv.is_some() { FACTORIZATION } else { MATRIX }, self.symmetry)?;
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

fn from_memory<T: Scalar>(data: &[T], skip: usize, to: &mut [T]) -> Result<()> {
    to.copy_from_slice(&data[skip..][..to.len()]);
    Ok(())
}

/// Writes the nodes' data end to end, and a checksum for each node. Collective.
fn packed<T: Scalar>(
    writer: &Writer<'_>,
    name: &str,
    matrix: &Matrix<T>,
    spans: &Layout,
    length: impl Fn(usize) -> usize,
    fetch: impl Fn(usize, usize, &mut [T]) -> Result<()>,
) -> Result<()> {
    let (partition, mut hasher) = (&matrix.frame.partition, Xxh3::new());
    let (mut nodes, mut checksums, mut done) = (partition.nodes().peekable(), Vec::new(), 0);
    // Goes on until the buffer is full and the next node has data.
    let mut fill = |mut to: &mut [T]| {
        while let Some(node) = nodes.peek() {
            let slot = partition.slot(node);
            if to.is_empty() && done < length(slot) {
                break;
            } else if done == 0 {
                begin_checksum(
                    &mut hasher,
                    node.id,
                    &matrix.nodes[slot].shape,
                    leaf_indices(&matrix.frame.order, node),
                );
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
    matrix.comm().begin("writing", spans.rows());
    writer.dataset(name, (spans.size(), None), spans.range(), |piece, to| {
        matrix.comm().advance(piece.len());
        fill(to)
    })?;
    matrix.comm().agree(fill(&mut []))?;
    writer.integers(&format!("{name}_checksums"), (matrix.tree().nodes(), None), partition.ids.start, &checksums)
}
