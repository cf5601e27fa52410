//! Inverse iteration on a block of vectors, for the eigenpairs in one slice of the spectrum.
//!
//! Vectors are in the order of the tree and sums go up the tree, so no bit depends on the processes.

use crate::matrix::{Factored, Hbs};
use crate::operator::InOrder;
use crate::prelude::*;
use crate::solve::{Shift, Shifted};

/// The residuals over the norm that end the iteration: at once, and when they have stopped falling.
const CONVERGED: f64 = 1e-12;
const ACCEPTABLE: f64 = 5e-11;
/// Three times what a slice needs from a random start.
const MOST_STEPS: usize = 80;
/// Where in a slice the matrix is factored. The next is tried if that happens to be an eigenvalue.
const PLACES: [f64; 3] = [0.487_163, 0.531_409, 0.440_771];

/// An interval, the eigenpairs that are wanted from it, and the vectors to iterate with.
pub(super) struct Slice {
    pub ends: [f64; 2],
    pub count: usize,
    pub vectors: usize,
}

/// The eigenpairs so far. Later vectors are kept orthogonal to them, so that no member of a cluster is found twice.
pub(super) struct Found<'a, T> {
    matrix: &'a Hbs<T>,
    norm: f64,
    pub values: Vec<f64>,
    pub vectors: Block<T>,
}

/// A* B. Collective.
fn inner<T: Scalar>(partition: &Partition, a: MatRef<'_, T>, b: MatRef<'_, T>) -> Block<T> {
    partition.sum(|rows| product(Factor::adjoint(a.get(rows.clone(), ..)), b.get(rows, ..)))
}

/// The real part of its diagonal. Collective.
fn dots<T: Scalar>(partition: &Partition, a: &Block<T>, b: &Block<T>) -> Vec<f64> {
    let sums = partition.sum(|rows| {
        let pairs = |j: usize| a.col(j)[rows.clone()].iter().zip(&b.col(j)[rows.clone()]);
        Block::<f64>::from_fn(a.cols(), 1, |j, _| pairs(j).map(|(&a, &b)| (a.conjugate() * b).to_c64().re).sum())
    });
    sums.col(0).to_vec()
}

fn combined<T: Scalar>(vectors: &Block<T>, weights: MatRef<'_, T>) -> Block<T> {
    let mut result = Block::tall(vectors.rows(), weights.ncols());
    add_chained_product(result.view_mut(), vectors, weights);
    result
}

impl<'a, T: Scalar> Found<'a, T> {
    pub fn new(matrix: &'a Hbs<T>, most: usize, norm: f64) -> Self {
        Self { matrix, norm, values: Vec::new(), vectors: Block::tall(matrix.partition.rows.len(), most) }
    }

    fn partition(&self) -> &Partition {
        &self.matrix.partition
    }

    /// Takes the earlier vectors out. Returns the square of what each column has lost. Collective.
    fn deflate(&self, x: &mut Block<T>) -> Vec<f64> {
        let earlier = self.vectors.view().subcols(0, self.values.len());
        let mut weights = inner(self.partition(), earlier, x.view());
        scale(weights.view_mut(), -1.0);
        add_chained_product(x.view_mut(), earlier, &weights);
        (0..x.cols()).map(|j| weights.col(j).iter().map(|weight| weight.squared()).sum()).collect()
    }

    /// From the eigenpairs of the Gram matrix, again and again until that is well conditioned (Stathopoulos and Wu,
    /// SIAM J. Sci. Comput. 23, 2002). Collective.
    fn orthonormal(&self, mut x: Block<T>) -> Result<Block<T>> {
        /// Each turn gains eight digits of independence.
        const MOST_TURNS: usize = 6;
        for _ in 0..MOST_TURNS {
            let (lost, width) = (self.deflate(&mut x), x.cols());
            let gram = inner(self.partition(), x.view(), x.view());
            let squares: Vec<f64> = (0..width).map(|j| gram.col(j)[j].to_c64().re.max(f64::MIN_POSITIVE)).collect();
            let unit = |j: usize| squares[j].sqrt().recip();
            let (values, turn) =
                eigenpairs(Block::from_fn(width, width, |i, j| gram.col(j)[i] * unit(i) * unit(j)).view())?;
            let weight = |i: usize, j: usize| turn.col(j)[i] * (unit(i) / values[j].max(f64::EPSILON).sqrt());
            x = combined(&x, Block::from_fn(width, width, weight).view());
            if values[0] > 0.25 && lost.iter().zip(&squares).all(|(lost, left)| lost < left) {
                break;
            }
        }
        Ok(x)
    }

    /// The factorization at a point within the slice, and that point. Collective.
    fn factor(&self, [low, high]: [f64; 2]) -> Result<(Factored<T>, f64)> {
        for point in PLACES.map(|place| low + place * (high - low)) {
            match (Shifted { matrix: self.matrix, shift: &Shift::of(T::ONE * -point) }).factor(None) {
                Err(Error::Singular(_)) => continue,
                outcome => return outcome.map(|(inverse, _)| (inverse, point)),
            }
        }
        Err(Error::singular(None))
    }

    /// The Rayleigh quotients, and the largest residual over the norm. Collective.
    fn measure(&self, x: &Block<T>) -> (Vec<f64>, f64) {
        let mut y = Block::tall(x.rows(), x.cols());
        self.matrix.multiply_in_order(Mode::Forward, x.view(), y.view_mut());
        scale(y.view_mut(), 1.0 / self.norm);
        let values = dots(self.partition(), x, &y);
        for (j, &value) in values.iter().enumerate() {
            y.col_mut(j).iter_mut().zip(x.col(j)).for_each(|(y, &x)| *y -= x * value);
        }
        let worst = dots(self.partition(), &y, &y).into_iter().max_by(f64::total_cmp).unwrap_or(0.0).abs().sqrt();
        (values.iter().map(|value| value * self.norm).collect(), worst)
    }

    /// Collective.
    pub fn add(&mut self, &Slice { ends: [low, high], count, vectors }: &Slice) -> Result<()> {
        let (rows, known, comm) = (self.partition().rows.clone(), self.values.len(), self.matrix.comm());
        let ((inverse, point), width) = (self.factor([low, high])?, vectors.min(self.matrix.size() - known));
        let mut y = Block::tall(rows.len(), width);
        (0..width).for_each(|j| fill_gaussian(y.col_mut(j), Stream::eigenvector(known, j), rows.start));
        let mut before = f64::INFINITY;
        for _ in 0..MOST_STEPS {
            comm.agree(comm.check_interrupt())?;
            let x = self.orthonormal(y)?;
            y = Block::tall(rows.len(), width);
            inverse.solve(Mode::Forward, x.view(), y.view_mut());
            scale(y.view_mut(), high - low);
            // Ritz pairs of the inverse: unlike those of the matrix, none lies in the slice by chance.
            let mut projected = inner(self.partition(), x.view(), y.view());
            Symmetry::Hermitian.impose(&mut projected);
            let (inverses, turn) = eigenpairs(projected.view())?;
            let distance = |j: usize| (point + ratio(high - low, inverses[j]) - (low + high) / 2.0).abs();
            let order = sorted((0..width).collect(), &distance);
            let wanted = combined(&x, Block::from_fn(width, count, |i, j| turn.col(order[j])[i]).view());
            let ((values, residual), slack) = (self.measure(&wanted), ACCEPTABLE * self.norm);
            let has_settled = residual <= CONVERGED || (residual <= ACCEPTABLE && 2.0 * residual > before);
            if has_settled && values.iter().all(|value| (low - slack..=high + slack).contains(value)) {
                copy(self.vectors.view_mut().subcols_mut(known, count), &wanted);
                self.values.extend(values);
                return Ok(());
            }
            before = residual;
            y = combined(&y, turn.view());
        }
        Err(Error::Singular(format!(
            "the eigenvectors between {low:e} and {high:e} did not converge: their residual is {before:.0e} of the norm."
        )))
    }
}

/// The places in the order of their keys. Those with equal keys keep theirs.
pub(super) fn sorted(mut places: Vec<usize>, key: &dyn Fn(usize) -> f64) -> Vec<usize> {
    places.sort_by(|&a, &b| key(a).total_cmp(&key(b)));
    places
}
