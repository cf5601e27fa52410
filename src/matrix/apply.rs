//! The paper's Algorithm 1, for A and A*, on blocks of vectors.

use super::{Hbs, Matrix};
use crate::Operator;
use crate::operator::{InOrder, LocalEntries, Wanted, fill_each, pass_on};
use crate::prelude::*;

impl<T: Scalar> Operator<T> for Matrix<T> {
    pass_on!(self => self.frame; ordering);

    fn layout(&self) -> &Layout {
        &self.frame.layout
    }

    #[inline(never)]
    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        self.frame.layout.check_blocks(x, y.shape())?;
        self.frame.route.through(x, y, |x, y| {
            self.form.multiply_in_order(mode, x, y);
            Ok(())
        })
    }

    fn local_entries<'a>(&'a self, _: &mut Desk<'a>, _: Wanted<'_>) -> Option<LocalEntries<'a, T>> {
        let kernel = self.kernel.as_ref()?;
        Some(Box::new(|_, requests| {
            fill_each(self.size(), requests, |rows, cols, block| {
                kernel(rows, cols, block);
                Ok(())
            })
        }))
    }
}

/// What a parent keeps between the sweeps.
#[derive(Default)]
pub(super) struct Gathered<T: Scalar> {
    /// Its children's q̂, one above the other.
    q: Block<T>,
    /// The rows of its output that go to the left child.
    split: usize,
}

impl<T: Scalar> InOrder<T> for Hbs<T> {
    fn partition(&self) -> &Partition {
        &self.partition
    }

    fn symmetry(&self) -> Symmetry {
        self.symmetry
    }

    #[inline(never)]
    fn multiply_in_order(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) {
        let (partition, nodes) = (&self.partition, &self.nodes[..]);
        let mut states = partition.with_rows(partition.states::<Gathered<T>>(), y);

        // q̂ = V* q goes up, with the rows that the node expects to get back.
        let root = partition.up(&mut states, |node, (state, _), children: Option<[(Block<T>, usize); 2]>| {
            let factors = nodes[partition.slot(node)].fetched();
            if node.is_leaf() {
                // The next leaf, and the parents before it.
                let next = nodes[partition.slot(node) + 1..].iter().take(partition.gap_after(node));
                next.for_each(|next| fetch_early(next.reads(mode)[0]));
            }
            let q = match children {
                Some([(left, split), (right, _)]) => {
                    *state = Gathered { q: Block::kept_stack(left.view(), right.view()), split };
                    state.q.view()
                }
                None => x.get(partition.local(node), ..),
            };
            let reduced = if factors.is_identity() { Block::copied(q) } else { product(factors.blocks(mode)[1], q) };
            (reduced, factors.shape.output_rank(mode))
        });

        // u = U û + D q goes down.
        partition.down(&mut states, root.map(|(empty, _)| empty), |node, (state, y), incoming| {
            let factors = nodes[partition.slot(node)].fetched();
            nodes.get(partition.slot(node) + 1).inspect(|next| fetch_early(next.reads(mode)[1]));
            let expand = |mut to: MatMut<'_, T>, q: MatRef<'_, T>| {
                if factors.is_identity() {
                    return copy(to, &incoming);
                }
                let [u, _, d] = factors.blocks(mode);
                set_product(to.rb_mut(), u, &incoming);
                add_product(to, d, q);
            };
            if node.is_leaf() {
                expand(y.rb_mut(), x.get(partition.local(node), ..));
                return None;
            }
            let rows = if mode == Mode::Forward { factors.shape.rows } else { factors.shape.cols };
            let mut outgoing = Block::scratch(rows, x.ncols());
            expand(outgoing.view_mut(), std::mem::take(&mut state.q).view());
            Some(outgoing.split(state.split))
        });
    }
}
