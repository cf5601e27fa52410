//! What a node of a Hermitian matrix eliminates from, for the Cholesky factor and for counting eigenvalues.
//!
//! The rest of the matrix meets the node's block B through a basis Ũ. A unitary Q turns all but `kept` unknowns away
//! from Ũ. Their block is then a true principal one, and its Schur complement goes to the parent.

use super::Shifted;
use crate::prelude::*;

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(crate) struct Front<T: Scalar> {
    pub b: Block<T>,
    /// Ũ, unless it is the identity.
    pub u: Option<Block<T>>,
}

impl<T: Scalar> Front<T> {
    /// Of the matrix over `unit`.
    pub fn new(Shifted { matrix, shift }: Shifted<'_, T>, unit: f64, node: &Node, children: Option<[Self; 2]>) -> Self {
        let partition = &matrix.partition;
        let factors = &matrix.nodes[partition.slot(node)];
        let Some(children) = children else {
            let stored = !factors.is_identity();
            let mut b = if stored { Block::copied(factors.d()) } else { Block::cleared(node.len, node.len) };
            partition.local(node).enumerate().for_each(|(i, row)| b.col_mut(i)[i] += shift.at(row));
            scale(b.view_mut(), 1.0 / unit);
            return Self { b, u: stored.then(|| Block::copied(factors.u())) };
        };
        let [left, right] = &children;
        if factors.is_identity() {
            let basis = |child: &Self| child.u.as_ref().map_or_else(|| Block::identity(child.size()), Block::copied);
            let u =
                (left.u.is_some() || right.u.is_some()).then(|| Block::beside(basis(left).view(), basis(right).view()));
            return Self { b: Block::beside(left.b.view(), right.b.view()), u };
        }
        let mut b = expanded(&children, Factor::adjoint(&expanded(&children, factors.d().into())));
        scale(b.view_mut(), 1.0 / unit);
        for (child, at) in [(left, 0), (right, left.size())] {
            for j in 0..child.size() {
                b.col_mut(at + j)[at..].iter_mut().zip(child.b.col(j)).for_each(|(x, &y)| *x += y);
            }
        }
        Self { b, u: Some(expanded(&children, factors.u().into())) }
    }

    pub fn size(&self) -> usize {
        self.b.rows()
    }

    fn rank(&self) -> usize {
        self.u.as_ref().map_or(self.size(), Block::cols)
    }

    pub fn kept(&self) -> usize {
        self.rank().min(self.size())
    }

    /// Puts the kept unknowns first, and leaves Ũ with their rows. Returns V and X of Q = I + V* X, if Q is needed.
    pub fn rotate(&mut self) -> Option<[Block<T>; 2]> {
        let (kept, size) = (self.kept(), self.size());
        let u = self.u.as_mut().filter(|_| kept < size)?;
        if kept == 0 {
            *u = Block::default();
            return None;
        }
        let mut uh = Block::copied(Factor::adjoint(&*u));
        let [v, x] = lq(uh.view_mut(), kept).merged();
        uh.truncate(kept);
        clear_upper(uh.view_mut());
        *u = Block::copied(Factor::adjoint(&uh));
        // Q* B Q = B + Z X + X* Z*, with Z = B V* + X* V B V* / 2.
        let mut z = product(&self.b, Factor::adjoint(&v));
        let mut inner = product(&v, &z);
        scale(inner.view_mut(), 0.5);
        add_product(z.view_mut(), Factor::adjoint(&x), &inner);
        add_product(self.b.view_mut(), &z, &x);
        add_product(self.b.view_mut(), Factor::adjoint(&x), Factor::adjoint(&z));
        Some([v, x])
    }
}

/// The children's Ũ along the diagonal, times `right`.
fn expanded<T: Scalar>(children: &[Front<T>; 2], right: Factor<'_, T>) -> Block<T> {
    let mut result = Block::scratch(children[0].size() + children[1].size(), right.view.ncols());
    let (upper, lower) = result.view_mut().split_at_row_mut(children[0].size());
    let (first, second) = right.view.split_at_row(children[0].rank());
    for (child, to, view) in [(&children[0], upper, first), (&children[1], lower, second)] {
        match &child.u {
            Some(u) => set_product(to, u, Factor { view, ..right }),
            None => copy(to, Factor { view, ..right }),
        }
    }
    result
}

/// From the rows [B₂₁ B₂₂] of `sign` times B, makes [L⁻¹B₂₁ L], where B₂₂ = L L*. None if that is not positive definite.
pub(crate) fn triangulated<T: Scalar>(rows: MatRef<'_, T>, sign: f64) -> Option<Block<T>> {
    /// Pivots are relative to the largest entry; one below this would overflow a solve.
    const ZERO_PIVOT: f64 = 1e-50;
    let mut block = Block::copied(rows);
    if sign < 0.0 {
        scale(block.view_mut(), sign);
    }
    let (coupling, mut l) = block.view_mut().split_at_col_mut(rows.ncols() - rows.nrows());
    if !stable_cholesky(l.rb_mut())
        || !(0..l.nrows()).all(|i| (ZERO_PIVOT..f64::INFINITY).contains(&l[(i, i)].to_c64().re))
    {
        return None;
    }
    clear_upper(l.rb_mut());
    solve_lower(coupling, l.rb());
    Some(block)
}
