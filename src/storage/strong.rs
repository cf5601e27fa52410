//! The datasets of a strong factorization.

use std::sync::Arc;

use hbs_files::{Single, Table, Writer};

use super::format::{SINGLE, damaged};
use super::header::Header;
use super::load::Keep;
use super::packing::Packing;
use crate::Matrix;
use crate::options::COLUMN_LIMIT;
use crate::prelude::*;
use crate::strong::{Kind, Shape, Step, Strong, Summary};

/// The columns of the dataset `boxes` before those of the neighbours. A box from entries has one more after them, which is
/// 1 if its pivot is a Cholesky factor. A box in single precision ends with a further 1.
const FIELDS: usize = 4;
/// The datasets of the steps in double and in single precision.
const DATASETS: [&str; 2] = ["factors", "single_factors"];

/// A box's row of `boxes`, without the zeros that fill it.
fn fields(shape: &Shape) -> Vec<u64> {
    let near = shape.near.iter().flat_map(|&(number, rows)| [number, rows]);
    let kind = (shape.kind != Kind::Rotated).then_some(usize::from(shape.kind == Kind::Definite));
    let own = [shape.size, shape.kept, shape.colour, shape.near.len()];
    own.into_iter().chain(near).chain(kind).chain(shape.is_single.then_some(1)).map(|field| field as u64).collect()
}

fn shape_of(row: &[u64], node: &Node, is_skeleton: bool) -> Option<Shape> {
    let (&[size, kept, colour, count], rest) = row.split_first_chunk::<FIELDS>()?;
    let near = rest.as_chunks::<2>().0.get(..count as usize)?;
    let kinds = [Kind::Interpolated, Kind::Definite];
    let kind = if is_skeleton { *kinds.get(*rest.get(2 * near.len())? as usize)? } else { Kind::Rotated };
    let is_small = |&field: &u64| field <= COLUMN_LIMIT as u64;
    let is_box = |[number, rows]: &[u64; 2]| number >> node.level == 0 && is_small(rows);
    ([size, colour].iter().all(is_small) && kept <= size && near.iter().all(is_box)).then(|| Shape {
        kind,
        size: size as usize,
        kept: kept as usize,
        colour: colour as usize,
        near: near.iter().map(|&[number, rows]| (number as usize, rows as usize)).collect(),
        is_single: rest.get(2 * near.len() + usize::from(is_skeleton)) == Some(&1),
    })
}

/// The columns of `boxes`, and where each process's steps lie in each of the datasets. Collective.
pub(super) fn extent<T: Scalar>(strong: &Strong<T>) -> (usize, [Layout; 2]) {
    let (comm, steps) = (&strong.partition.comm, strong.steps.iter());
    let most = comm.reduce(steps.clone().map(|step| step.shape.near.len()).max().unwrap_or(0), usize::max);
    let length = |kind: usize| steps.clone().map(|step| [step.data.len(), step.single.len()][kind]).sum();
    let spans = [0, 1].map(|kind| Layout::contiguous(comm, length(kind)));
    (FIELDS + 2 * most + usize::from(strong.is_skeleton) + spans[1].size().min(1), spans)
}

/// Collective.
pub(super) fn write<T: Scalar>(writer: &Writer<'_>, matrix: &Matrix<T>, strong: &Strong<T>) -> Result<()> {
    let ((width, spans), steps) = (extent(strong), &strong.steps);
    let row = |step: &Step<T>| fields(&step.shape).into_iter().chain(std::iter::repeat(0)).take(width);
    let table: Vec<u64> = steps.iter().flat_map(row).collect();
    writer.integers("boxes", (matrix.tree().nodes(), Some(width)), strong.partition.ids.start, &table)?;
    let of_slot = |slot: usize| fields(&steps[slot].shape);
    let [double, single] = DATASETS.map(|name| Packing { name, frame: &matrix.frame, fields: &of_slot });
    double.write_slices(writer, &spans[0], &steps.iter().map(|step| &step.data[..]).collect::<Vec<_>>())?;
    let floats: Vec<&[Single]> = steps.iter().map(|step| bytemuck::cast_slice(&step.single)).collect();
    if spans[1].size() > 0 { single.write_slices(writer, &spans[1], &floats) } else { Ok(()) }
}

impl Header {
    /// Collective.
    pub(super) fn strong<T: Scalar>(&self, comm: &Comm, keep: Keep) -> Result<Matrix<T>> {
        let frame = self.frame(comm)?;
        let (partition, impossible) = (&frame.partition, || damaged(&self.path, "its table of boxes is impossible"));
        let read = || {
            let (_, width) = Table::named(&self.path, &self.file, "boxes")?.shape();
            require!((FIELDS..1 << 10).contains(&width), "{}", impossible());
            let table = self.table("boxes", &[self.tree.nodes(), width], false)?.integers(partition.ids.clone())?;
            let shapes =
                table.chunks(width).zip(partition.nodes()).map(|(row, node)| shape_of(row, &node, self.is_skeleton()));
            shapes.collect::<Option<Vec<_>>>().ok_or_else(impossible)
        };
        let shapes = comm.agree(read())?;
        let symmetry = self.recorded.inner_symmetry;
        let lengths = |kind: usize| shapes.iter().map(|shape| shape.lengths::<T>(symmetry)[kind]).collect::<Vec<_>>();
        let of_slot = |slot: usize| fields(&shapes[slot]);
        let [double, single] = DATASETS.map(|name| Packing { name, frame: &frame, fields: &of_slot });
        let data = self.packed(&double, &lengths(0), keep)?;
        let floats = self.has_mark(SINGLE).then(|| self.packed::<Single>(&single, &lengths(1), keep)).transpose()?;
        let (shift, unit, determinant) = self.attributes.factored().ok_or_else(impossible)?;
        let mut floats = floats.into_iter().flatten().map(bytemuck::cast_vec);
        let step = |(shape, data)| Step { shape, data, single: floats.next().unwrap_or_default() };
        let steps: Vec<Step<T>> = shapes.into_iter().zip(data).map(step).collect();
        let is_sound =
            |step: &Step<T>| (self.has_mark(SINGLE) || !step.shape.is_single) && step.has_sound_order(symmetry);
        comm.agree(steps.iter().all(is_sound).then_some(()).ok_or_else(impossible))?;
        let (mut strong, balance) =
            (Strong::new(partition, steps, Summary { symmetry, shift, unit, determinant }), self.balance::<T>(&frame)?);
        strong.balance = balance.clone().filter(|_| !self.is_skeleton());
        Ok(self.restored(frame, Arc::new(strong), balance))
    }
}
