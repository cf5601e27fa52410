//! The trace of a product of two HBS matrices, in one sweep up their tree.
//!
//! Below a level, tr(X B) = tr(X' G B' H) + tr(X' F) + tr(B' K) + c, where X' and B' are what that level has left of the two
//! matrices, and G, H, F and K have a block for each of its nodes. At the leaves G = H = I and F = K = 0.

use super::Hbs;
use crate::prelude::*;

/// A node's blocks: G and H, F and K, and its part of c.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
struct Terms<T: Scalar> {
    links: [Block<T>; 2],
    weights: [Block<T>; 2],
    sum: T,
}

/// tr(A B).
fn trace_of<T: Scalar>(a: MatRef<'_, T>, b: &Block<T>) -> T {
    let dot = |j: usize| a.row(j).iter().zip(b.col(j)).fold(T::ZERO, |sum, (&a, &b)| sum + a * b);
    (0..b.cols()).fold(T::ZERO, |sum, j| sum + dot(j))
}

impl<T: Scalar> Hbs<T> {
    /// tr(X B), for this X and a B on the same tree. Collective.
    pub fn trace_with(&self, other: &Self) -> T {
        let partition = &self.partition;
        let root = partition.up(&mut partition.states(), |node, (): &mut (), children: Option<[Terms<T>; 2]>| {
            let Terms { links: [g, h], weights: [mut f, mut k], sum } = match children {
                Some([left, right]) => Terms {
                    links: [0, 1].map(|at| Block::beside(left.links[at].view(), right.links[at].view())),
                    weights: [0, 1].map(|at| Block::beside(left.weights[at].view(), right.weights[at].view())),
                    sum: left.sum + right.sum,
                },
                None => Terms {
                    links: [(); 2].map(|()| Block::identity(node.len)),
                    weights: [(); 2].map(|()| Block::cleared(node.len, node.len)),
                    sum: T::ZERO,
                },
            };
            let [x, b] = [self, other].map(|matrix| matrix.nodes[partition.slot(node)].explicit());
            add_product(f.view_mut(), &product(&g, b.d()), &h);
            let sum = sum + trace_of(x.d(), &f) + trace_of(b.d(), &k);
            add_product(k.view_mut(), &product(&h, x.d()), &g);
            let between = |left: Factor<'_, T>, block: &Block<T>, right| product(&product(left, block), right);
            Terms {
                links: [between(x.vh(), &g, b.u()), between(b.vh(), &h, x.u())],
                weights: [between(x.vh(), &f, x.u()), between(b.vh(), &k, b.u())],
                sum,
            }
        });
        partition.comm.broadcast(root.map(|terms| terms.sum))
    }
}
