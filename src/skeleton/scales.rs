//! The weights of the unknowns, from the leaves' diagonal blocks and a coarse sample of the matrix.
//!
//! They hold an error both to the norm of A, as the tolerance asks, and to that of A with a unit diagonal, so that small
//! panels and small units get as many digits as large ones.

use super::Unknown;
use crate::operator::{Balance, EVEN, Request};
use crate::options::{HERMITIAN, SYMMETRIC};
use crate::prelude::*;
use crate::verify::Reader;

/// The diagonal gives the scale unless an entry beside it is then this much larger.
const DOMINANCE: f64 = 4.0;
/// Each sweep of Ruiz's balancing halves the logarithm of what is left.
const SWEEPS: usize = 8;
/// The most rows and columns of the coarse sample, and the steps of power iteration on it.
const COARSE: usize = 256;
const STEPS: usize = 6;
/// Random entries give the sample a norm whose square is up to twice that of its longest and a usual column together. Nearly
/// so much is taken off.
const ROUGH: f64 = 1.5;
/// No quadrature is this far from symmetric.
const GROSS: f64 = 2e-2;

/// The scales are put on the rows or on the columns alone if that lowers the norm of the coarse sample by this factor.
const ONE_SIDED: f64 = 1.25;

pub(super) struct Scales {
    /// For each of this process's rows of the tree.
    pub unknowns: Vec<Unknown>,
    /// What they take ‖A‖₂ to be.
    pub norm: f64,
    /// Likewise with a diagonal of about 1.
    pub even: f64,
    /// From below, the norm of what the leaves' blocks lack of the symmetry.
    pub asymmetry: f64,
    /// The largest root over the least.
    pub spread: f64,
    /// L and R, which give L A R a diagonal of one size, unless A has that.
    pub balance: Option<Balance>,
}

/// The diagonal blocks of this process's leaves. Collective.
pub(super) fn read_leaves<T: Scalar>(reader: &Reader<'_, T>) -> Result<Vec<Block<T>>> {
    let partition = &reader.frame.partition;
    let indices = |leaf| partition.local(&leaf).map(|row| reader.index(row)).collect::<Vec<_>>();
    let leaves = partition.nodes().filter(|node| node.is_leaf());
    let mut read: Vec<_> = leaves.map(|leaf| Request::new(indices(leaf), indices(leaf))).collect();
    reader.read(&mut read)?;
    Ok(read.into_iter().map(|request| request.block).collect())
}

/// For each unknown, the root of the size of its entries: of its diagonal one, unless that is small. It is 0 if all are.
pub(super) fn roots<T: Scalar>(block: &Block<T>) -> Vec<f64> {
    let size = block.rows();
    let mut roots: Vec<f64> = (0..size).map(|i| block.col(i)[i].modulus().sqrt()).collect();
    let entry = |i: usize, j: usize| block.col(j)[i].to_c64().l1_norm();
    let is_small = |i: usize, j: usize| entry(i, j).min(entry(j, i)) <= DOMINANCE * roots[i] * roots[j];
    if (0..size).all(|j| roots[j] > 0.0 && (0..j).all(|i| is_small(i, j))) {
        return roots;
    }
    let sizes = Block::from_fn(size, size, |i, j| entry(i, j).max(entry(j, i)));
    // A constraint has no diagonal entry, and takes its units from the unknowns that it binds.
    let of_others = |j: usize| {
        let others = sizes.col(j).iter().zip(&roots).filter(|(_, root)| **root > 0.0);
        Some(others.map(|(x, root)| x / root).fold(0.0, f64::max)).filter(|root| root.is_normal()).unwrap_or(1.0)
    };
    roots = (0..size).map(|j| if roots[j] > 0.0 { roots[j] } else { of_others(j) }).collect();
    for _ in 0..SWEEPS {
        let largest = |j: usize| sizes.col(j).iter().zip(&roots).map(|(&x, &root)| ratio(x, root)).fold(0.0, f64::max);
        roots = (0..size).map(|j| roots[j].sqrt() * largest(j).sqrt()).collect();
    }
    roots
}

/// The block with each row and column over its root.
pub(super) fn balanced<T: Scalar>(block: &Block<T>, roots: &[f64]) -> Block<T> {
    let factors: Vec<f64> = roots.iter().map(|root| root.recip()).collect();
    Block::from_fn(block.rows(), block.cols(), |i, j| block.col(j)[i] * factors[i] * factors[j])
}

pub(super) fn longest_column<T: Scalar>(block: MatRef<'_, T>) -> f64 {
    let (unit, rows) = (binade(largest(block)), Block::copied(block.transpose()));
    unit * weigh(None, rows.view(), &vec![unit.recip(); rows.rows()], &vec![1.0; rows.cols()])
}

/// The norm of the smooth part of a matrix, from a sample whose rows each stand for so many. Rough entries do not add up
/// that way, so what they alone would give is taken off.
pub(super) fn smooth_norm<T: Scalar>(sample: &Block<T>, stands_for: f64) -> f64 {
    let mut x = Block::from_fn(sample.rows(), 1, |i, _| T::ONE * (1.0 + (i % 3) as f64));
    let mut norm = frobenius(x.view());
    for factor in [sample.into(), Factor::adjoint(sample)].into_iter().cycle().take(STEPS) {
        scale(x.view_mut(), ratio(1.0, norm));
        x = product(factor, &x);
        norm = frobenius(x.view());
    }
    let rough = longest_column(sample.view()).hypot(frobenius(sample.view()) / (sample.cols() as f64).sqrt());
    stands_for * norm * (1.0 - ROUGH * ratio(rough, norm).powi(2)).max(0.0).sqrt()
}

/// The powers of the roots that divide the rows and the columns. The diagonal cannot tell whose scales they are, but a
/// balanced sample can: with the wrong powers it is larger.
fn powers<T: Scalar>(balanced: &Block<T>, roots: &[f64]) -> [i32; 2] {
    let size = |tilt: i32| {
        let entry = |i: usize, j: usize| balanced.col(j)[i] * (roots[j] / roots[i]).powi(tilt);
        frobenius(Block::from_fn(roots.len(), roots.len(), entry).view()) * if tilt == 0 { 1.0 } else { ONE_SIDED }
    };
    let tilt = [1, -1].into_iter().fold(0, |best, tilt| if size(tilt) < size(best) { tilt } else { best });
    [1 + tilt, 1 - tilt]
}

impl Scales {
    /// It gives the leaves' blocks the symmetry, unless they are far from it. Collective.
    pub fn new<T: Scalar>(
        reader: &Reader<'_, T>,
        leaves: &mut [Block<T>],
        symmetry: Symmetry,
        tolerance: f64,
    ) -> Result<Self> {
        let (comm, size) = (&reader.frame.partition.comm, reader.frame.order.size());
        // Each leaf's roots; and its norms, as it is and balanced, of its asymmetry, and of that over its own.
        let mut found = vec![(Vec::new(), [0.0; 4]); leaves.len()];
        comm.for_each(leaves.iter_mut().zip(&mut found).collect(), |(block, (own, norms))| {
            let mut skew = Block::copied(&*block);
            symmetry.impose(block);
            crate::operator::combine(skew.view_mut(), T::ONE, -T::ONE, block.view());
            *own = roots(block);
            let positive: Vec<f64> = own.iter().map(|&root| if root > 0.0 { root } else { 1.0 }).collect();
            let [norm, even, skew] =
                [&*block, &balanced(block, &positive), &skew].map(|block| longest_column(block.view()));
            *norms = [norm, even, skew, ratio(skew, norm.max(skew))];
        });
        let (roots, norms): (Vec<Vec<f64>>, Vec<_>) = found.into_iter().unzip();
        let (roots, own) = (roots.concat(), &reader.frame.partition.rows);
        // A fifth of the way through a box of the tree lies well inside it, along each axis.
        let count = 1usize << COARSE.min(size / 2).min(4 * size.isqrt()).max(1).ilog2();
        let positions = (0..count).map(|at| (5 * at + 1) * size / (5 * count)).filter(|at| own.contains(at));
        let coarse: Vec<_> = positions.map(|at| (reader.index(at - own.start), roots[at - own.start])).collect();
        let larger = |a: [f64; 4], b: [f64; 4]| [0, 1, 2, 3].map(|at| a[at].max(b[at]));
        // The least root, the least that is not 0, and the largest.
        let wider = |a: [f64; 3], b: [f64; 3]| [a[0].min(b[0]), a[1].min(b[1]), a[2].max(b[2])];
        let range = roots.iter().map(|&root| [root, if root > 0.0 { root } else { f64::INFINITY }, root]);
        let own =
            (norms.into_iter().fold([0.0; 4], larger), range.fold([f64::INFINITY, f64::INFINITY, 0.0], wider), coarse);
        let ([norm, even, asymmetry, share], range, coarse) =
            comm.reduce(own, |a, b| (larger(a.0, b.0), wider(a.1, b.1), end_to_end(a.2, b.2)));
        let (name, option) =
            if symmetry == Symmetry::Hermitian { ("Hermitian", HERMITIAN) } else { ("symmetric", SYMMETRIC) };
        require!(
            share <= GROSS || asymmetry <= tolerance * norm,
            "the entries are not {name}: a diagonal block differs from its mirror image by {:.1e} of its size. Leave out \
             {option}; quadrature weights break the symmetry.",
            2.0 * share
        );
        let fallback = if norm > 0.0 { norm.sqrt() } else { 1.0 };
        let positive = |root: f64| if root > 0.0 { root } else { fallback };
        let (least, most) = (positive(range[0]).min(range[1]), positive(range[0]).max(range[2]));
        let roots: Vec<f64> = roots.into_iter().map(positive).collect();

        let coarse = coarse.into_iter().filter(|_| comm.process() == 0);
        let (indices, coarse): (Vec<usize>, Vec<f64>) = coarse.map(|(index, root)| (index, positive(root))).unzip();
        let mut read = [Request::new(indices.clone(), indices)];
        reader.read(&mut read)?;
        let (smooth, powers) = comm.on_first(|| {
            let sample = &mut read[0].block;
            (0..count).for_each(|i| sample.col_mut(i)[i] = T::ZERO);
            let even = balanced(sample, &coarse);
            let norms = [&*sample, &even].map(|sample| smooth_norm(sample, size as f64 / count as f64));
            (norms, if symmetry == Symmetry::General { powers(&even, &coarse) } else { [1; 2] })
        });
        // The sample leaves out what lies near the diagonal.
        let (norm, even) =
            (Some(norm + smooth[0]).filter(|&norm| norm > 0.0).unwrap_or(1.0), even.max(1.0) + smooth[1]);
        let weight = |root: &f64| (root * even.sqrt()).min(norm.sqrt()).recip();
        let unknown = |(row, root)| Unknown { index: reader.index(row), weight: weight(root) };
        let side = |power: i32| Balance::side(comm, roots.iter().map(|root| (most / root).powi(power)).collect());
        let balance = (most > EVEN * least).then(|| Balance(powers.map(side)));
        let unknowns = roots.iter().enumerate().map(unknown).collect();
        Ok(Self { unknowns, norm, even, asymmetry, spread: ratio(most, least), balance })
    }
}
