//! Solving with the factors. The adjoint solve takes the adjoints of the same steps, in reverse.

use std::sync::atomic::{AtomicBool, Ordering};

use super::factor::Blocks;
use super::{Elimination, Ulv};
use crate::matrix::{Figures, Solving};
use crate::prelude::*;

impl<T: Scalar> Solving<T> for Ulv<T> {
    fn figures(&self) -> Figures<T> {
        Figures { method: "ulv", own_shift: T::ZERO, unit: self.unit, determinant: self.determinant }
    }

    fn stored(&self) -> Vec<&[T]> {
        self.nodes.iter().map(|node| &node.data[..]).collect()
    }

    fn solve(&self, mode: Mode, b: MatRef<'_, T>, x: MatMut<'_, T>) -> bool {
        let matrix = &self.matrix;
        let (partition, nodes, unit) = (&matrix.partition, &self.nodes[..], self.unit);
        // Each node keeps its eliminated rows between the sweeps.
        let mut states = partition.with_rows(partition.states::<Block<T>>(), x);
        let root = partition.up(&mut states, |node, (kept, _), children: Option<[Block<T>; 2]>| {
            let elimination = &nodes[partition.slot(node)];
            let is_identity = matrix.nodes[partition.slot(node)].is_identity();
            (!is_identity).then(|| fetch_early(elimination.reads(mode)[0]));
            let leaf = || b.get(partition.local(node), ..);
            match (mode, children) {
                (Mode::Forward, Some(children)) => {
                    elimination.forward_up(elimination.gather(children, is_identity), kept)
                }
                (Mode::Forward, None) => {
                    let mut rows = Block::cleared(node.len + elimination.sizes.col_rank, b.ncols());
                    copy(rows.view_mut().subrows_mut(0, node.len), leaf());
                    elimination.forward_up(rows, kept)
                }
                (Mode::Adjoint, Some([left, right])) => {
                    elimination.adjoint_up(Block::stacked(left.view(), right.view()).view(), kept)
                }
                (Mode::Adjoint, None) => elimination.adjoint_up(leaf(), kept),
            }
        });
        let finite = AtomicBool::new(true);
        partition.down(&mut states, root, |node, (kept, x), incoming| {
            let (elimination, kept) = (&nodes[partition.slot(node)], std::mem::take(kept));
            nodes.get(partition.slot(node) + 1).inspect(|next| fetch_early(next.reads(mode)[1]));
            let mut rows = match mode {
                Mode::Forward => elimination.forward_down(&kept, incoming),
                Mode::Adjoint => elimination.adjoint_down(&kept, incoming),
            };
            if !node.is_leaf() {
                return Some(if mode == Mode::Forward {
                    rows.split(elimination.sizes.left_size)
                } else {
                    elimination.scatter(&rows, matrix.nodes[partition.slot(node)].is_identity())
                });
            }
            let mut rows = rows.view_mut().subrows_mut(0, node.len);
            scale(rows.rb_mut(), 1.0 / unit);
            if !largest(rows.rb()).is_finite() {
                finite.store(false, Ordering::Relaxed);
            }
            copy(x.rb_mut(), rows.rb());
            None
        });
        finite.into_inner()
    }
}

impl<T: Scalar> Elimination<T> {
    /// The data that a solve reads on its way up the tree, and on its way down.
    #[inline]
    fn reads(&self, mode: Mode) -> [&[T]; 2] {
        let w = if self.sizes.eliminated() > 0 { self.sizes.size.pow(2) } else { 0 };
        let (others, w) = self.data.split_at(self.data.len() - w);
        if mode == Mode::Forward { [others, w] } else { [w, others] }
    }

    /// The right-hand side above the known part of q̂, from the same of the children.
    fn gather(&self, [left, right]: [Block<T>; 2], is_identity: bool) -> Block<T> {
        let sizes = self.sizes;
        let (left_b, left_q) = left.view().split_at_row(sizes.left_size);
        let (right_b, right_q) = right.view().split_at_row(sizes.size - sizes.left_size);
        if is_identity {
            return Block::scratch(sizes.size + sizes.col_rank, left.cols())
                .filled(&[left_b, right_b, left_q, right_q]);
        }
        let mut rows = Block::cleared(sizes.size + sizes.col_rank, left.cols()).filled(&[left_b, right_b]);
        add_product(rows.view_mut(), self.blocks().coupling, &Block::stacked(left_q, right_q));
        rows
    }

    /// The adjoint of [`Elimination::gather`].
    fn scatter(&self, rows: &Block<T>, is_identity: bool) -> [Block<T>; 2] {
        let sizes = self.sizes;
        let q = match is_identity {
            true => Block::copied(rows.view().get(sizes.size.., ..)),
            false => product(Factor::adjoint(self.blocks().coupling), rows),
        };
        let (left_b, right_b) = rows.view().subrows(0, sizes.size).split_at_row(sizes.left_size);
        let (left_q, right_q) = q.view().split_at_row(sizes.left_known);
        [Block::stacked(left_b, left_q), Block::stacked(right_b, right_q)]
    }

    fn forward_up(&self, rows: Block<T>, kept: &mut Block<T>) -> Block<T> {
        let (Blocks { qh, columns, .. }, size, gone) = (self.blocks(), self.sizes.size, self.sizes.eliminated());
        if gone == 0 {
            return rows;
        }
        let mut rows = rotated(qh.into(), rows, size);
        let (mut own, mut rest) = rows.view_mut().split_at_row_mut(gone);
        solve_lower(own.rb_mut(), columns.subrows(0, gone));
        add_product(rest.rb_mut(), columns.get(gone.., ..), own.rb());
        *kept = Block::kept(own.rb());
        Block::copied(rest.rb())
    }

    fn forward_down(&self, kept: &Block<T>, incoming: Block<T>) -> Block<T> {
        if self.sizes.eliminated() == 0 {
            incoming
        } else {
            product(self.blocks().w, &Block::stacked(kept.view(), incoming.view()))
        }
    }

    fn adjoint_up(&self, rows: MatRef<'_, T>, kept: &mut Block<T>) -> Block<T> {
        if self.sizes.eliminated() == 0 {
            return Block::copied(rows);
        }
        let [own, rest] = product(Factor::adjoint(self.blocks().w), rows).split(self.sizes.eliminated());
        *kept = own.clone();
        rest
    }

    fn adjoint_down(&self, kept: &Block<T>, incoming: Block<T>) -> Block<T> {
        let (Blocks { qh, columns, .. }, gone) = (self.blocks(), self.sizes.eliminated());
        if gone == 0 {
            return incoming;
        }
        let mut rows = Block::stacked(kept.view(), incoming.view());
        let mut own = rows.view_mut().subrows_mut(0, gone);
        add_product(own.rb_mut(), Factor::adjoint(columns.get(gone.., ..)), &incoming);
        solve_lower_adjoint(own, columns.subrows(0, gone));
        rotated(Factor::adjoint(qh), rows, self.sizes.size)
    }
}

/// `rows` with the first `size` multiplied by the rotation, unless that is empty.
fn rotated<T: Scalar>(rotation: Factor<'_, T>, rows: Block<T>, size: usize) -> Block<T> {
    if rotation.view.nrows() == 0 {
        return rows;
    }
    let mut result = Block::scratch(rows.rows(), rows.cols());
    let (top, bottom) = result.view_mut().split_at_row_mut(size);
    set_product(top, rotation, rows.view().subrows(0, size));
    copy(bottom, rows.view().get(size.., ..));
    result
}
