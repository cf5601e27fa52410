//! A = W W* for a positive definite matrix. Each node gives W the factor Q [I M; 0 L], with its kept unknowns first.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::Shifted;
use super::front::{Front, triangulated};
use crate::Factors;
use crate::matrix::{Figures, Form, Hbs, Root, Solving};
use crate::operator::{Balance, Use, Way};
use crate::prelude::*;

#[derive(Clone)]
pub(crate) struct Triangular<T> {
    pub partition: Partition,
    pub determinant: Determinant<T>,
    pub nodes: Arc<Vec<Pivots<T>>>,
    /// The factors are those of the matrix over `unit`.
    pub unit: f64,
}

/// One node of W.
#[derive(Clone, Default)]
pub(crate) struct Pivots<T> {
    /// The unknowns that reach it, those that it passes on, and the left child's share of the former.
    size: usize,
    pub kept: usize,
    left: usize,
    /// By columns: M above L, and then X and V* of Q = I + V* X.
    pub data: Vec<T>,
}

impl<T: Scalar> Pivots<T> {
    /// Without its data, from the node's rank, and the `kept` of its children or else its number of indices.
    pub fn new(rank: usize, children: Option<[usize; 2]>, len: usize) -> Self {
        let [left, right] = children.unwrap_or([0, len]);
        Self { size: left + right, kept: rank.min(left + right), left, data: Vec::new() }
    }

    fn gone(&self) -> usize {
        self.size - self.kept
    }

    fn shapes(&self) -> [(usize, usize); 3] {
        let reflectors = if self.gone() > 0 { self.kept } else { 0 };
        [(self.size, self.gone()), (reflectors, self.size), (self.size, reflectors)]
    }

    pub fn scalars(&self) -> usize {
        self.shapes().iter().map(|(rows, cols)| rows * cols).sum()
    }

    #[inline]
    fn blocks(&self) -> [MatRef<'_, T>; 3] {
        let mut rest = &self.data[..];
        self.shapes().map(|(rows, cols)| {
            let own = rest.split_off(..rows * cols).expect("the data has the size of the blocks");
            MatRef::from_column_major_slice(own, rows, cols)
        })
    }

    fn store<'a>(&mut self, blocks: impl Iterator<Item = Factor<'a, T>>) {
        let shapes = self.shapes();
        self.data = storage_for(self.scalars());
        let mut rest = &mut self.data[..];
        for (block, (rows, cols)) in blocks.zip(shapes) {
            let own = rest.split_off_mut(..rows * cols).expect("the data has the size of the blocks");
            copy(MatMut::from_column_major_slice_mut(own, rows, cols), block);
        }
    }

    /// Returns the kept rows, and the eliminated ones.
    fn up(&self, how: Use, mut rows: Block<T>) -> [Block<T>; 2] {
        let [columns, x, vh] = self.blocks();
        if self.gone() == 0 {
            return [rows, Block::default()];
        } else if how != Use::Nothing && self.kept > 0 {
            let weights = product(Factor::adjoint(vh), &rows);
            add_product(rows.view_mut(), Factor::adjoint(x), &weights);
        }
        let gone = match how {
            Use::Nothing => Block::kept(rows.view().get(self.kept.., ..)),
            Use::Product => Block::kept_product(Factor::adjoint(columns), &rows),
            Use::Solve => {
                let ((kept, mut gone), (m, l)) =
                    (rows.view_mut().split_at_row_mut(self.kept), columns.split_at_row(self.kept));
                solve_lower(gone.rb_mut(), l);
                sub_product(kept, m, gone.rb());
                Block::kept(gone.rb())
            }
        };
        [rows.first_rows(self.kept), gone]
    }

    fn down(&self, how: Use, kept: Block<T>, gone: MatRef<'_, T>) -> Block<T> {
        let [columns, x, vh] = self.blocks();
        if self.gone() == 0 {
            return kept;
        }
        let mut rows = match how {
            Use::Product => Block::cleared(self.size, gone.ncols()).filled(&[kept.view()]),
            _ => Block::stacked(kept.view(), gone),
        };
        match how {
            Use::Nothing => return rows,
            Use::Product => add_product(rows.view_mut(), columns, gone),
            Use::Solve => {
                let (mut gone, (m, l)) = (rows.view_mut().get_mut(self.kept.., ..), columns.split_at_row(self.kept));
                sub_product(gone.rb_mut(), Factor::adjoint(m), &kept);
                solve_lower_adjoint(gone, l);
            }
        }
        if self.kept > 0 {
            let weights = product(x, &rows);
            add_product(rows.view_mut(), vh, &weights);
        }
        rows
    }

    /// The node of the inverse. Its factor of the inverse of W* is [E F], so that U = E and D = F F*.
    fn inverse(&self, unit: f64, is_root: bool) -> Factors<T> {
        if self.gone() == 0 && !is_root {
            return Factors::identity(self.size, self.size);
        }
        let mut identity = Block::cleared(self.size, self.size);
        (0..self.size).for_each(|i| identity.col_mut(i)[i] = T::ONE);
        let [kept, gone] = identity.split(self.kept);
        let both = self.down(Use::Solve, kept, gone.view());
        let (e, f) = both.view().split_at_col(self.kept);
        let mut d = product(f, Factor::adjoint(f));
        scale(d.view_mut(), 1.0 / unit);
        Symmetry::Hermitian.impose(&mut d);
        Factors::from_parts(Symmetry::Hermitian, e.into(), Factor::adjoint(e), d.view())
    }
}

/// What is left of a subtree, with the logarithm of the determinant of what was eliminated, and its largest pivot.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
struct Remainder<T: Scalar> {
    front: Front<T>,
    log_det: f64,
    largest_pivot: f64,
}

fn eliminate<T: Scalar>(mut system: Remainder<T>, pivots: &mut Pivots<T>) -> Option<Remainder<T>> {
    /// The logarithm is taken of products of pivots, before they leave this range.
    const SAFE: std::ops::Range<f64> = 1e-100..1e100;
    let (kept, gone) = (pivots.kept, pivots.gone());
    if gone == 0 {
        return Some(system);
    }
    let rotation = system.front.rotate();
    let rows = triangulated(system.front.b.view().get(kept.., ..), 1.0)?;
    let (mh, l) = rows.view().split_at_col(kept);
    let mut columns = Block::scratch(kept + gone, gone);
    let (m, to_l) = columns.view_mut().split_at_row_mut(kept);
    copy(m, Factor::adjoint(mh));
    copy(to_l, l);
    system.front.b = std::mem::take(&mut system.front.b).first_rows(kept);
    system.front.b.truncate(kept);
    sub_product(system.front.b.view_mut(), columns.view().subrows(0, kept), mh);
    let turns = rotation.iter().flat_map(|[v, x]| [x.into(), Factor::adjoint(v)]);
    pivots.store([(&columns).into()].into_iter().chain(turns));

    let mut modulus = 1.0;
    for i in 0..gone {
        let pivot = l[(i, i)].to_c64().re;
        system.largest_pivot = system.largest_pivot.max(pivot * pivot);
        modulus *= pivot;
        if i + 1 == gone || !SAFE.contains(&modulus) {
            system.log_det += 2.0 * std::mem::replace(&mut modulus, 1.0).ln();
        }
    }
    Some(system)
}

/// The factorization of a Hermitian matrix and a lower bound on its norm, if it is positive definite. If it is L A L with these
/// scales, the determinant is that of A. Collective.
pub(crate) fn factor<T: Scalar>(
    shifted: Shifted<'_, T>,
    balance: Option<&Balance>,
) -> Result<Option<(Triangular<T>, f64)>> {
    let (Shifted { matrix, shift }, unit, has_failed) = (shifted, shifted.unit(), AtomicBool::new(false));
    let (partition, mut nodes) = (&matrix.partition, matrix.partition.states::<Pivots<T>>());
    let step = |node: &Node, pivots: &mut Pivots<T>, children: Option<[Remainder<T>; 2]>| {
        let below = || children.iter().flatten();
        let log_det = below().fold(0.0, |sum, child| sum + child.log_det);
        let largest_pivot = below().fold(0.0, |most, child| child.largest_pivot.max(most));
        let fronts = children.map(|pair| pair.map(|child| child.front));
        let sizes = fronts.as_ref().map(|pair| pair.each_ref().map(Front::size));
        *pivots = Pivots::new(matrix.nodes[partition.slot(node)].shape.row_rank, sizes, node.len);
        eliminate(Remainder { front: Front::new(shifted, unit, node, fronts), log_det, largest_pivot }, pivots)
    };
    let root =
        partition.try_up("factoring", &mut nodes, |node, pivots, children: Option<[Option<Remainder<T>>; 2]>| {
            let result = match children {
                _ if has_failed.load(Ordering::Relaxed) => None,
                Some([left, right]) => left.zip(right).and_then(|pair| step(node, pivots, Some(pair.into()))),
                None => step(node, pivots, None),
            };
            result.is_none().then(|| has_failed.store(true, Ordering::Relaxed));
            Ok(result)
        })?;
    Ok(root.map(|root| {
        let scales = balance.map_or(0.0, |balance| balance.log_determinant(partition));
        let determinant = (T::ONE, root.log_det + matrix.size() as f64 * unit.ln() - scales);
        let norm = (root.largest_pivot * unit).max(shift.size());
        (Triangular { partition: partition.clone(), determinant, nodes: Arc::new(nodes), unit }, norm)
    }))
}

impl<T: Scalar> Triangular<T> {
    /// One sweep up and one down, for vectors in the order of the tree. Returns whether this process's rows of the
    /// result are finite. Collective.
    fn sweep(&self, [up, down]: [Use; 2], x: MatRef<'_, T>, y: MatMut<'_, T>) -> bool {
        let partition = &self.partition;
        let factor = |how: Use| match how {
            Use::Nothing => 1.0,
            Use::Product => self.unit.sqrt(),
            Use::Solve => self.unit.sqrt().recip(),
        };
        let (nodes, mut states) = (&self.nodes[..], partition.with_rows(partition.states::<Block<T>>(), y));
        let root = partition.up(&mut states, |node, (gone, _), children: Option<[Block<T>; 2]>| {
            let pivots = &nodes[partition.slot(node)];
            (up != Use::Nothing).then(|| fetch_early(&pivots.data));
            let rows = match children {
                Some([left, right]) => Block::stacked(left.view(), right.view()),
                None => Block::copied(x.get(partition.local(node), ..)),
            };
            let [kept, eliminated] = pivots.up(up, rows);
            *gone = eliminated;
            kept
        });
        let (finite, factor) = (AtomicBool::new(true), factor(up) * factor(down));
        partition.down(&mut states, root, |node, (gone, y), kept| {
            let pivots = &nodes[partition.slot(node)];
            let next = nodes.get(partition.slot(node) + 1).filter(|_| down != Use::Nothing);
            next.inspect(|next| fetch_early(&next.data));
            let mut rows = pivots.down(down, kept, std::mem::take(gone).view());
            if !node.is_leaf() {
                return Some(rows.split(pivots.left));
            }
            scale(rows.view_mut(), factor);
            if !largest(rows.view()).is_finite() {
                finite.store(false, Ordering::Relaxed);
            }
            copy(y.rb_mut(), &rows);
            None
        });
        finite.into_inner()
    }
}

impl<T: Scalar> Solving<T> for Triangular<T> {
    fn figures(&self) -> Figures<T> {
        Figures { method: "cholesky", own_shift: T::ZERO, unit: self.unit, determinant: self.determinant }
    }

    fn stored(&self) -> Vec<&[T]> {
        self.nodes.iter().map(|node| &node.data[..]).collect()
    }

    fn solve(&self, _: Mode, b: MatRef<'_, T>, x: MatMut<'_, T>) -> bool {
        self.sweep([Use::Solve; 2], b, x)
    }

    fn root(self: Arc<Self>) -> Result<Option<Root<T>>> {
        Ok(Some(Arc::new(move |uses, x, y| _ = self.sweep(uses, x, y))))
    }

    fn inverse(&self, balance: Option<&Balance>) -> Result<Option<Form<T>>> {
        /// With a larger entry in a basis it gets orthonormal ones, since later work would lose its square.
        const LARGEST_IN_BASIS: f64 = 3.0;
        let (partition, mut nodes) = (&self.partition, self.partition.states::<Factors<T>>());
        let jobs = nodes.iter_mut().zip(self.nodes.iter().zip(partition.nodes())).collect();
        partition.comm.for_each(jobs, |(factors, (pivots, node))| *factors = pivots.inverse(self.unit, node.is_root()));
        let own = nodes.iter().filter(|node| !node.is_identity()).map(|node| largest(node.u())).fold(0.0, f64::max);
        let mut inverse = Hbs::new(partition, Symmetry::Hermitian, nodes);
        if partition.comm.reduce(own, f64::max) > LARGEST_IN_BASIS {
            inverse = inverse.compacted(None)?;
        }
        Ok(Some(Arc::new(balance.into_iter().fold(inverse, |inverse, balance| inverse.rescaled(balance, Way::There)))))
    }
}
