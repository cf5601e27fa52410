//! A dataset with the nodes' data end to end, and their checksums.

use hbs_files::{Element, Writer};
use xxhash_rust::xxh3::Xxh3;

use super::header::{begin_checksum, leaf_indices};
use crate::geometry::Frame;
use crate::prelude::*;

pub(super) fn from_memory<T: Element>(data: &[T], skip: usize, to: &mut [T]) -> Result<()> {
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
    pub fn write_slices<T: Element>(&self, writer: &Writer<'_>, spans: &Layout, slices: &[&[T]]) -> Result<()> {
        self.write(writer, spans, |slot| slices[slot].len(), |slot, skip, to| from_memory(slices[slot], skip, to))
    }

    /// Collective.
    pub fn write<T: Element>(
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
