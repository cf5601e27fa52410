//! The upward sweep that eliminates.

use std::sync::Arc;

use super::Shifted;
use crate::matrix::{Factors, Hbs};
use crate::prelude::*;

#[derive(Clone)]
pub(crate) struct Ulv<T> {
    pub matrix: Hbs<T>,
    pub determinant: Determinant<T>,
    pub nodes: Arc<Vec<Elimination<T>>>,
    /// The factors are those of (A + σI) / `unit`, whose entries are about 1.
    pub unit: f64,
}

/// The sizes of one node's elimination.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sizes {
    /// The equations and unknowns that reach the node, and those that it passes on.
    pub size: usize,
    pub kept: usize,
    pub col_rank: usize,
    /// The length of the children's q̂ together; 0 at a leaf.
    pub known: usize,
    /// The left child's share of `size` and of `known`.
    pub left_size: usize,
    pub left_known: usize,
}

impl Sizes {
    /// From the node's ranks, and the `kept` and `col_rank` of its children or else its number of indices.
    pub fn new(row_rank: usize, col_rank: usize, children: Option<[(usize, usize); 2]>, len: usize) -> Self {
        let [left, right] = children.unwrap_or([(0, 0), (len, 0)]);
        let size = left.0 + right.0;
        let (kept, known) = (row_rank.min(size), left.1 + right.1);
        Self { size, kept, col_rank, known, left_size: left.0, left_known: left.1 }
    }

    pub fn eliminated(&self) -> usize {
        self.size - self.kept
    }

    /// The shapes of the coupling, Q*, the columns, and W. A rotation that is not needed is empty.
    fn shapes(&self) -> [(usize, usize); 4] {
        let (height, gone) = (self.size + self.col_rank, self.eliminated());
        let rotation = |needed: bool| if needed { (self.size, self.size) } else { (0, 0) };
        [(height, self.known), rotation(gone > 0 && self.kept > 0), (height, gone), rotation(gone > 0)]
    }

    pub fn scalars(&self) -> usize {
        self.shapes().iter().map(|(rows, cols)| rows * cols).sum()
    }
}

/// One node of the factorization. Its four blocks lie by columns, in the order in which a solve reads them.
#[derive(Clone, Default)]
pub(crate) struct Elimination<T> {
    pub sizes: Sizes,
    pub data: Vec<T>,
}

/// Views of an [`Elimination`].
pub(super) struct Blocks<M> {
    /// −Ũ D above V*: what the children's known q̂ adds to the right-hand side and to this node's q̂.
    pub coupling: M,
    /// Q*, with the eliminated equations first.
    pub qh: M,
    /// The eliminated columns of Q* B W, negated below the triangle L, above those of Ṽ* W.
    pub columns: M,
    pub w: M,
}

impl<T: Scalar> Elimination<T> {
    #[inline]
    pub(super) fn blocks(&self) -> Blocks<MatRef<'_, T>> {
        let mut rest = &self.data[..];
        let [coupling, qh, columns, w] = self.sizes.shapes().map(|(rows, cols)| {
            let own = rest.split_off(..rows * cols).expect("the data has the size of the blocks");
            MatRef::from_column_major_slice(own, rows, cols)
        });
        Blocks { coupling, qh, columns, w }
    }

    fn blocks_mut(&mut self) -> Blocks<MatMut<'_, T>> {
        let mut rest = &mut self.data[..];
        let [coupling, qh, columns, w] = self.sizes.shapes().map(|(rows, cols)| {
            let own = rest.split_off_mut(..rows * cols).expect("the data has the size of the blocks");
            MatMut::from_column_major_slice_mut(own, rows, cols)
        });
        Blocks { coupling, qh, columns, w }
    }
}

/// What is left of a subtree.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
struct Remainder<T: Scalar> {
    /// B above Ṽ*.
    bv: Block<T>,
    u: Block<T>,
    /// Whether Ũ = Ṽ = I, since the subtree has compressed nothing.
    plain: bool,
    /// The determinant of all that was eliminated, and its largest pivot.
    sign: T,
    log_abs_det: f64,
    largest_pivot: f64,
}

impl<T: Scalar> Remainder<T> {
    fn size(&self) -> usize {
        self.bv.cols()
    }

    fn vh(&self) -> MatRef<'_, T> {
        self.bv.view().get(self.size().., ..)
    }

    /// `to` = Ũ `right`.
    fn expand(&self, to: MatMut<'_, T>, right: MatRef<'_, T>) {
        if self.plain { copy(to, right) } else { set_product(to, &self.u, right) }
    }
}

/// The factorization, and a lower bound on the norm of A + σI. Collective.
pub(super) fn factor<T: Scalar>(shifted: Shifted<'_, T>) -> Result<(Ulv<T>, f64)> {
    let (Shifted { matrix, shift }, unit) = (shifted, shifted.unit());
    let partition = &matrix.partition;

    let mut nodes = partition.states::<Elimination<T>>();
    let root =
        partition.try_up("factoring", &mut nodes, |node, elimination, children: Option<[Remainder<T>; 2]>| {
            let factors = &matrix.nodes[partition.slot(node)];
            let below = children.as_ref().map(|pair| pair.each_ref().map(|child| (child.size(), child.vh().nrows())));
            let sizes = Sizes::new(factors.shape.row_rank, factors.shape.col_rank, below, node.len);
            *elimination = Elimination { sizes, data: storage_for(sizes.scalars()) };
            let system = match children {
                Some(children) => merge(factors, unit, children, elimination.blocks_mut().coupling),
                None => leaf(factors, unit, partition.local(node).map(|row| shift.at(row))),
            };
            eliminate(system, elimination)
        })?;
    let log_abs_det = root.log_abs_det + matrix.size() as f64 * unit.ln();
    let sign = root.sign * (1.0 / root.sign.modulus());
    let factors = Ulv { matrix: matrix.clone(), determinant: (sign, log_abs_det), nodes: Arc::new(nodes), unit };
    // The rounding of A's entries counts even where the shift cancels them.
    Ok((factors, (root.largest_pivot * unit).max(shift.size())))
}

fn leaf<T: Scalar>(factors: &Factors<T>, unit: f64, shift: impl Iterator<Item = T>) -> Remainder<T> {
    let (size, plain, factors) = (factors.shape.rows, factors.is_identity(), factors.explicit());
    let mut bv = Block::scratch(size + factors.shape.col_rank, size);
    let (mut b, vh) = bv.view_mut().split_at_row_mut(size);
    copy(b.rb_mut(), factors.d());
    shift.enumerate().for_each(|(i, entry)| b[(i, i)] += entry);
    scale(b, 1.0 / unit);
    copy(vh, factors.vh());
    Remainder { bv, u: Block::copied(factors.u()), plain, sign: T::ONE, log_abs_det: 0.0, largest_pivot: 0.0 }
}

/// A parent's system: its D between its children's bases, plus their blocks on the diagonal.
fn merge<T: Scalar>(
    factors: &Factors<T>,
    unit: f64,
    children: [Remainder<T>; 2],
    coupling: MatMut<'_, T>,
) -> Remainder<T> {
    let [mut bv, u] = match factors.is_identity() {
        true => side_by_side(&children, coupling),
        false => coupled(factors, unit, &children, coupling),
    };
    let mut at = 0;
    for child in &children {
        let own = child.size();
        for j in 0..own {
            bv.col_mut(at + j)[at..][..own].iter_mut().zip(child.bv.col(j)).for_each(|(x, &y)| *x += y);
        }
        at += own;
    }
    let [left, right] = children;
    let (sign, log_abs_det) = (left.sign * right.sign, left.log_abs_det + right.log_abs_det);
    let plain = factors.is_identity() && left.plain && right.plain;
    Remainder { bv, u, plain, sign, log_abs_det, largest_pivot: left.largest_pivot.max(right.largest_pivot) }
}

/// A parent's B above Ṽ*, without its children's blocks, and its Ũ. It also fills the coupling.
fn coupled<T: Scalar>(
    factors: &Factors<T>,
    unit: f64,
    children: &[Remainder<T>; 2],
    mut coupling: MatMut<'_, T>,
) -> [Block<T>; 2] {
    let size = children[0].size() + children[1].size();
    let mut u = Block::scratch(size, factors.shape.row_rank);
    let mut bv = Block::scratch(coupling.nrows(), size);
    let (mut at, mut row, mut col) = (0, 0, 0);
    for child in children {
        child.expand(u.view_mut().subrows_mut(at, child.size()), factors.u().subrows(row, child.u.cols()));
        child.expand(coupling.rb_mut().subrows_mut(at, child.size()), factors.d().subrows(row, child.u.cols()));
        (at, row) = (at + child.size(), row + child.u.cols());
    }
    scale(coupling.rb_mut().subrows_mut(0, size), 1.0 / unit);
    copy(coupling.rb_mut().get_mut(size.., ..), factors.vh());
    at = 0;
    for child in children {
        let (to, from) = (bv.view_mut().subcols_mut(at, child.size()), coupling.rb().subcols(col, child.vh().nrows()));
        if child.plain {
            copy(to, from)
        } else {
            set_product(to, from, child.vh())
        }
        (at, col) = (at + child.size(), col + child.vh().nrows());
    }
    scale(coupling.subrows_mut(0, size), -1.0);
    [bv, u]
}

/// The same for U = V = I and D = 0.
fn side_by_side<T: Scalar>([left, right]: &[Remainder<T>; 2], mut coupling: MatMut<'_, T>) -> [Block<T>; 2] {
    let size = left.size() + right.size();
    (0..coupling.ncols()).for_each(|j| coupling[(size + j, j)] = T::ONE);
    let mut u = Block::cleared(size, left.u.cols() + right.u.cols());
    let mut bv = Block::cleared(coupling.nrows(), size);
    let both =
        [(u.view_mut(), left.u.view(), right.u.view()), (bv.view_mut().get_mut(size.., ..), left.vh(), right.vh())];
    for (to, first, second) in both {
        let (upper, _, _, lower) = to.split_at_mut(first.nrows(), first.ncols());
        copy(upper, first);
        copy(lower, second);
    }
    [bv, u]
}

fn eliminate<T: Scalar>(mut system: Remainder<T>, elimination: &mut Elimination<T>) -> Result<Remainder<T>> {
    let (Sizes { size, kept, .. }, gone) = (elimination.sizes, elimination.sizes.eliminated());
    if gone == 0 {
        return Ok(system);
    }
    system.plain = false;
    let Blocks { mut qh, mut columns, w, .. } = elimination.blocks_mut();
    let mut odd = false;
    if kept > 0 {
        let mut uh = Block::copied(Factor::adjoint(&system.u));
        let q = lq(uh.view_mut(), kept);
        let rows = q.adjoint_rows(size);
        copy(qh.rb_mut().subrows_mut(0, gone), rows.view().subrows(kept, gone));
        copy(qh.rb_mut().subrows_mut(gone, kept), rows.view().subrows(0, kept));
        odd = q.odd ^ (gone * kept % 2 == 1);
        (1..kept).for_each(|j| uh.col_mut(j)[..j].fill(T::ZERO));
        system.u = Block::copied(Factor::adjoint(uh.view().subcols(0, kept)));
        let rotated = product(qh.rb(), system.bv.view().subrows(0, size));
        copy(system.bv.view_mut().subrows_mut(0, size), &rotated);
    } else {
        system.u = Block::zeros(0, 0);
    }
    let reflectors = lq(system.bv.view_mut(), gone);
    copy(w, Factor::adjoint(&reflectors.adjoint_rows(size)));
    (1..gone).for_each(|j| system.bv.col_mut(j)[..j].fill(T::ZERO));
    copy(columns.rb_mut(), system.bv.view().subcols(0, gone));
    scale(columns.rb_mut().subrows_mut(gone, kept), -1.0);

    /// Pivots are relative to the largest entry; one below this would overflow a solve.
    const ZERO_PIVOT: f64 = 1e-100;
    let mut modulus = 1.0;
    for i in 0..gone {
        let (pivot, size) = (columns[(i, i)], columns[(i, i)].modulus());
        if !(ZERO_PIVOT..f64::INFINITY).contains(&size) {
            return Err(Error::singular(None));
        }
        system.sign *= pivot * (1.0 / size);
        system.largest_pivot = system.largest_pivot.max(size);
        modulus *= size;
        if i + 1 == gone || !(ZERO_PIVOT..1.0 / ZERO_PIVOT).contains(&modulus) {
            system.log_abs_det += std::mem::replace(&mut modulus, 1.0).ln();
        }
    }
    if odd ^ reflectors.odd {
        system.sign = -system.sign;
    }
    system.bv = Block::copied(system.bv.view().get(gone.., gone..));
    Ok(system)
}
