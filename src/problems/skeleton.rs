//! Recursive skeletonization: an HBS matrix from entries, by interpolative decompositions.
//!
//! Away from a node's arc the kernel is analytic in the parameter. A few hundred points of the rest of
//! the contour, ever sparser with distance, therefore stand in for all of it. Any process can compute
//! any point, so a node needs nothing but its children's skeletons.

use std::sync::Arc;

use faer::MatMut;

use super::contour::{Contour, Point};
use super::kernels::Kernel;
use crate::comm::Partition;
use crate::dense::{Block, interpolate};
use crate::matrix::Hbs;
use crate::symmetry::Symmetry;
use crate::{Comm, Factors, Matrix, Node, Result, Scalar, Tree};

/// The error allowed in the sum of a row or column, for kernels of norm near 1.
const TOLERANCE: f64 = 5e-16;
/// The leaves differ from those of any usual compression, so that no result profits from a shared tree.
const LEAF_SIZE: usize = 44;
/// Samples lie a tenth of their distance apart near the arc: seven to an octave, where a logarithm
/// needs three for full precision. Beyond `FAR` lengths of the arc they thin out faster.
const NEAR_GRADING: usize = 10;
const FAR: usize = 2;
/// Samples around the whole contour for a long arc, which sees its shape, and for a short one.
const AROUND_LONG: usize = 400;
const AROUND_SHORT: usize = 24;

/// The indices that stand in for a node's rows and for its columns.
type Skeleton = [Vec<usize>; 2];

/// The matrix, which also gives the kernel's own entries. Collective.
pub(super) fn skeletonize<K: Kernel>(comm: &Comm, contour: Contour, kernel: K) -> Result<Matrix<K::Entry>> {
    let partition = Partition::new(comm, Tree::new(contour.size, LEAF_SIZE));
    let mut nodes = partition.states();
    partition.try_up("skeletonizing", &mut nodes, |node, factors, children| {
        let skeleton;
        (*factors, skeleton) = skeletonize_node(&contour, &kernel, node, children);
        Ok(skeleton)
    })?;
    let entries = move |rows: &[usize], cols: &[usize], block: MatMut<'_, K::Entry>| {
        let rows: Vec<Point> = rows.iter().map(|&index| contour.point(index)).collect();
        for (column, y) in block.col_iter_mut().zip(cols.iter().map(|&index| contour.point(index))) {
            column.iter_mut().zip(&rows).for_each(|(to, x)| *to = entry(&contour, &kernel, x, &y));
        }
    };
    let mut matrix = Matrix::exact(Hbs::new(&partition, Symmetry::General, nodes))?;
    matrix.kernel = Some(Arc::new(entries));
    Ok(matrix)
}

/// The entries (x, y) and (y, x) of two distinct points.
#[inline]
fn pair<K: Kernel>(contour: &Contour, kernel: &K, x: &Point, y: &Point) -> [K::Entry; 2] {
    kernel.pair(x, y, contour.gap(x, y), contour.steps(x.index, y.index).unsigned_abs())
}

#[inline]
fn entry<K: Kernel>(contour: &Contour, kernel: &K, x: &Point, y: &Point) -> K::Entry {
    if x.index == y.index { kernel.diagonal(x) } else { pair(contour, kernel, x, y)[0] }
}

fn skeletonize_node<K: Kernel>(
    contour: &Contour,
    kernel: &K,
    node: &Node,
    children: Option<[Skeleton; 2]>,
) -> (Factors<K::Entry>, Skeleton) {
    let pair = |x: &Point, y: &Point| pair(contour, kernel, x, y);
    let [rows, cols] = [0, 1].map(|side| -> Vec<Point> {
        match &children {
            Some([left, right]) => left[side].iter().chain(&right[side]).map(|&index| contour.point(index)).collect(),
            None => node.range().map(|index| contour.point(index)).collect(),
        }
    });
    // A leaf has its diagonal block, and a parent the blocks between its children.
    let middle = (!node.is_leaf()).then(|| node.children()[1].start);
    let d = Block::from_fn(rows.len(), cols.len(), |i, j| match (&rows[i], &cols[j], middle) {
        (x, y, Some(middle)) if (x.index < middle) == (y.index < middle) => K::Entry::ZERO,
        (x, y, _) => entry(contour, kernel, x, y),
    });

    let samples = samples(contour, node, kernel.oscillations());
    let mut blocks = [Block::scratch(rows.len(), samples.len()), Block::scratch(cols.len(), samples.len())];
    for (j, (y, weight)) in samples.iter().enumerate() {
        let [row_block, col_block] = blocks.each_mut().map(|block| block.col_mut(j));
        for (i, x) in rows.iter().enumerate() {
            let [forward, backward] = pair(x, y);
            row_block[i] = forward * *weight;
            if node.is_leaf() {
                col_block[i] = backward * *weight;
            }
        }
        if !node.is_leaf() {
            col_block.iter_mut().zip(&cols).for_each(|(entry, x)| *entry = pair(x, y)[1] * *weight);
        }
    }
    let [(u, row_pivots), (v, col_pivots)] =
        blocks.map(|block| interpolate(block.view(), |largest| TOLERANCE * largest.max(0.5)));
    let skeleton = [(&rows, row_pivots), (&cols, col_pivots)]
        .map(|(points, pivots)| pivots.iter().map(|&at| points[at].index).collect());
    (Factors::from_parts(Symmetry::General, (&u).into(), v.view().transpose().into(), d.view()), skeleton)
}

/// Points outside the node's arc, each with the number of points that it stands for.
fn samples(contour: &Contour, node: &Node, oscillations: usize) -> Vec<(Point, f64)> {
    let (size, outside) = (contour.size, contour.size - node.len);
    let widest = (node.len / 8).clamp(size / AROUND_LONG, size / AROUND_SHORT).min(size / oscillations.max(1)).max(1);
    let (mut samples, mut distance) = (Vec::new(), 0);
    while 2 * distance < outside {
        let graded = distance / NEAR_GRADING + distance.saturating_sub(FAR * node.len) / 2;
        let step = graded.clamp(1, widest);
        samples.push((contour.point((node.start + node.len + distance) % size), step as f64));
        if 2 * distance + 1 < outside {
            samples.push((contour.point((node.start + size - 1 - distance) % size), step as f64));
        }
        distance += step;
    }
    samples
}
