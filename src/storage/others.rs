//! The datasets of a dense factorization, and those of a border.

use std::sync::Arc;

use hbs_files::Writer;

use super::format::{DENSE_CHOLESKY, damaged};
use super::header::Header;
use super::load::Keep;
use super::packing::Packing;
use crate::Matrix;
use crate::geometry::Frame;
use crate::operator::WIDEST_BORDER;
use crate::prelude::*;
use crate::solve::{Edges, Triangles, Whole};

fn packing<'a>(name: &'a str, frame: &'a Frame) -> Packing<'a> {
    Packing { name, frame, fields: &|_| Vec::new() }
}

/// The triangles by columns, and for LU one more column with the order of the rows. Collective.
pub(super) fn write_whole<T: Scalar>(writer: &Writer<'_>, frame: &Frame, triangles: &Triangles<T>) -> Result<()> {
    let (block, order) = match triangles {
        Triangles::Definite(root) => (root, &[][..]),
        Triangles::Pivoted(Lu { factors, order }, _) => (factors, &order[..]),
    };
    let (size, length) = (block.rows(), block.rows().pow(2) + order.len());
    let entry =
        |at: usize| if at < size * size { block.col(at / size)[at % size] } else { T::ONE * order[at % size] as f64 };
    let fetch = |_, skip: usize, to: &mut [T]| {
        to.iter_mut().zip(skip..).for_each(|(to, at)| *to = entry(at));
        Ok(())
    };
    packing("factors", frame).write(writer, &Layout::contiguous(frame.layout.comm(), length), |_| length, fetch)
}

/// A leaf has its rows of B by columns, and then those of C* unless the whole has a symmetry. The root ends with D. Collective.
pub(super) fn write_border<T: Scalar>(writer: &Writer<'_>, frame: &Frame, edges: &Edges<T>) -> Result<()> {
    let of_node = |node: Node| {
        let rows = if node.is_leaf() { frame.partition.local(&node) } else { 0..0 };
        let sides = edges.sides[..edges.symmetry.sides()].iter().map(|side| side.view().get(rows.clone(), ..));
        let blocks = sides.chain(node.is_root().then(|| edges.corner.view()));
        blocks.flat_map(|block| block.col_iter().flat_map(|column| column.iter().copied())).collect()
    };
    let data: Vec<Vec<T>> = frame.partition.nodes().map(of_node).collect();
    let spans = Layout::contiguous(frame.layout.comm(), data.iter().map(Vec::len).sum());
    packing("border", frame).write_slices(writer, &spans, &data.iter().map(Vec::as_slice).collect::<Vec<_>>())
}

impl Header {
    /// Collective.
    pub(super) fn whole<T: Scalar>(&self, comm: &Comm) -> Result<Matrix<T>> {
        let (frame, is_definite) = (self.frame(comm)?, self.method() == Some(DENSE_CHOLESKY));
        let (size, impossible) = (frame.order.rows(), || damaged(&self.path, "its dense factorization is impossible"));
        require!(self.tree.depth() == 0, "{}", impossible());
        let lengths: Vec<_> =
            frame.partition.nodes().map(|_| size.saturating_mul(size + usize::from(!is_definite))).collect();
        let (data, balance) = (
            self.packed::<T>(&packing("factors", &frame), &lengths, Keep::Data)?.pop().unwrap_or_default(),
            self.balance::<T>(&frame)?,
        );
        let (mut factors, (entries, order)) = (Block::tall(size, size), data.split_at(size * size));
        copy(factors.view_mut(), MatRef::from_column_major_slice(entries, size, size));
        let order: Vec<usize> = order.iter().map(|row| row.to_c64().re as usize).collect();
        let mut sorted = order.clone();
        sorted.sort_unstable();
        comm.agree(sorted.into_iter().eq(0..order.len()).then_some(()).ok_or_else(impossible))?;
        let triangles = if is_definite {
            Triangles::Definite(factors)
        } else {
            Triangles::Pivoted(Lu { factors, order }, balance.clone())
        };
        let form = Arc::new(Whole::new(&frame.partition, self.recorded.symmetry, triangles));
        Ok(self.restored(frame, form, balance))
    }

    /// The inner matrix with the file's border. Collective.
    pub(super) fn bordered<T: Scalar>(&self, inner: &Matrix<T>) -> Result<Matrix<T>> {
        let (frame, count, sides) = (&inner.frame, self.recorded.border, self.recorded.symmetry.sides());
        require!((1..=WIDEST_BORDER).contains(&count), "{}", damaged(&self.path, "its border is impossible"));
        let length = |node: Node| {
            count * (if node.is_leaf() { sides * node.len } else { 0 } + if node.is_root() { count } else { 0 })
        };
        let data = self.packed::<T>(
            &packing("border", frame),
            &frame.partition.nodes().map(length).collect::<Vec<_>>(),
            Keep::Data,
        )?;
        let mut blocks: Vec<_> = (0..sides).map(|_| Block::tall(frame.order.rows(), count)).collect();
        for (leaf, own) in frame.partition.nodes().zip(&data).filter(|(node, _)| node.is_leaf()) {
            for (side, block) in blocks.iter_mut().enumerate() {
                let rows = MatRef::from_column_major_slice(
                    &own[side * count * leaf.len..][..count * leaf.len],
                    leaf.len,
                    count,
                );
                copy(block.view_mut().get_mut(frame.partition.local(&leaf), ..), rows);
            }
        }
        let corner = inner.comm().on_first(|| {
            Block::kept(MatRef::from_column_major_slice(&data[0][data[0].len() - count * count..], count, count))
        });
        let mut matrix = inner.bordered(Edges::new(blocks, corner, inner.symmetry()), None)?;
        let report = matrix.report().clone();
        matrix.restate(self.recorded.accuracy.clone(), report);
        Ok(matrix)
    }
}
