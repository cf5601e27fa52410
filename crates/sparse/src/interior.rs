//! The block that a Schur complement eliminates, factored so that no scaling of its rows and columns matters.

use faer::linalg::solvers::SolveCore;
use faer::sparse::linalg::LuError;
use faer::sparse::linalg::solvers::{Llt, Lu};
use faer::sparse::{SparseColMat, Triplet};
use faer::traits::ComplexField;
use faer::{Conj, Side};

use crate::prelude::*;
use crate::scaling::Balance;

/// The spectral radius of |A⁻¹| |A| is the condition number under the best scaling. Above this, A is singular to
/// working precision.
const SINGULAR: f64 = 1e15;
/// Vectors with which a factorization is tried, and the steps of that power iteration.
const PROBES: usize = 3;
const PROBE_STEPS: usize = 3;
/// A solve is good if it is exact for a matrix whose every entry differs by this share at most.
const GOOD: f64 = 1e-13;
/// Steps of iterative refinement that a solve may take.
const REFINEMENTS: usize = 3;

enum Factors<T> {
    Cholesky(Llt<usize, T>),
    Lu(Box<Lu<usize, T>>),
}

pub(crate) struct Interior<T> {
    /// The matrix with its rows and columns multiplied by `scales`, and its factors.
    scaled: SparseColMat<usize, T>,
    scales: [Vec<f64>; 2],
    factors: Factors<T>,
    refinements: usize,
    /// Of the solves with the probes, entry by entry.
    backward_error: f64,
    condition: f64,
}

fn singular() -> Error {
    Error::Singular("the block that the Schur complement eliminates is singular; check the indices.".into())
}

fn too_large() -> Error {
    Error::Memory("the sparse factorization for the Schur complement does not fit in memory.".into())
}

impl<T: Scalar + ComplexField> Factors<T> {
    fn new(matrix: &SparseColMat<usize, T>) -> Result<Self> {
        let hermitian = matrix
            .triplet_iter()
            .all(|entry| matrix.as_ref().get(entry.col, entry.row) == Some(&entry.val.conjugate()));
        if let Some(cholesky) = hermitian.then(|| matrix.sp_cholesky(Side::Lower).ok()).flatten() {
            return Ok(Self::Cholesky(cholesky));
        }
        // faer panics on an exactly zero pivot.
        match catch_quietly(|| matrix.sp_lu()) {
            Ok(Ok(lu)) => Ok(Self::Lu(Box::new(lu))),
            Err(_) | Ok(Err(LuError::SymbolicSingular { .. })) => Err(singular()),
            Ok(Err(_)) => Err(too_large()),
        }
    }

    fn solve(&self, mode: Mode, x: &mut Block<T>) {
        match (self, mode) {
            (Self::Cholesky(factors), _) => factors.solve_in_place_with_conj(Conj::No, x.view_mut()),
            (Self::Lu(factors), Mode::Forward) => factors.solve_in_place_with_conj(Conj::No, x.view_mut()),
            (Self::Lu(factors), Mode::Adjoint) => factors.solve_transpose_in_place_with_conj(Conj::Yes, x.view_mut()),
        }
    }
}

impl<T: Scalar + ComplexField> Interior<T> {
    /// Balancing the largest entries serves nearly always. Where the probes show that it does not, balancing all may.
    pub fn new(size: usize, entries: Vec<Triplet<usize, usize, T>>) -> Result<Self> {
        let matrix = SparseColMat::try_new_from_triplets(size, size, &entries).map_err(|_| too_large())?;
        drop(entries);
        let first = match Self::with_scales(&matrix, Balance::new(&matrix).factors()) {
            Ok(first) if first.refinements == 0 && first.is_clearly_regular() => return Ok(first),
            Err(error) if error != singular() => return Err(error),
            first => first,
        };
        let badness = |interior: &Self| (interior.backward_error.max(GOOD), interior.refinements);
        match (first, Self::with_scales(&matrix, Balance::new(&matrix).averaged().factors())) {
            (Ok(first), Ok(second)) if badness(&first) < badness(&second) => Ok(first),
            (Ok(first), Err(_)) if first.is_clearly_regular() => Ok(first),
            (_, second) => second,
        }
    }

    /// The errors of a poor factorization can make a singular matrix look regular, by just that much.
    fn is_clearly_regular(&self) -> bool {
        self.backward_error <= GOOD && self.condition * self.backward_error < 0.1
    }

    fn with_scales(matrix: &SparseColMat<usize, T>, scales: [Vec<f64>; 2]) -> Result<Self> {
        let mut scaled = matrix.clone();
        for (value, entry) in scaled.val_mut().iter_mut().zip(matrix.triplet_iter()) {
            *value = *value * scales[0][entry.row] * scales[1][entry.col];
        }
        let factors = Factors::new(&scaled)?;
        let mut this = Self { factors, scaled, scales, refinements: 0, backward_error: 0.0, condition: 1.0 };
        let probes = this.check_condition()?;
        this.backward_error = this.error_on(&probes);
        while this.backward_error > GOOD && this.refinements < REFINEMENTS {
            this.refinements += 1;
            this.backward_error = this.error_on(&probes);
        }
        Ok(this)
    }

    /// |A| times sizes.
    fn spread(&self, sizes: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; sizes.len()];
        self.scaled.triplet_iter().for_each(|entry| sums[entry.row] += entry.val.modulus() * sizes[entry.col]);
        sums
    }

    /// Power iteration on |A⁻¹| |A|, with random signs for the first modulus. Each unknown is measured against itself,
    /// so that its scale cancels. Returns right-hand sides of the sizes that go with the unknowns' scales.
    fn check_condition(&mut self) -> Result<Block<T>> {
        let size = self.scaled.nrows();
        let (mut signs, mut sizes) = (Block::<T>::zeros(size, PROBES), vec![1.0; size]);
        (0..PROBES).for_each(|j| fill_gaussian(signs.col_mut(j), Stream::test(0, 0, j), 0));
        // Signs that are all alike find the null vector of a Laplacian best.
        signs.col_mut(0).iter_mut().for_each(|sign| *sign = T::ONE * sign.modulus());
        let probes = |sizes: &[f64]| {
            let sums = self.spread(sizes);
            Block::from_fn(size, PROBES, |i, j| signs.col(j)[i] * sums[i])
        };
        // The first steps only find the scales.
        let mut growth = 1.0f64;
        for _ in 0..PROBE_STEPS {
            let mut x = probes(&sizes);
            growth = 1.0;
            self.factors.solve(Mode::Forward, &mut x);
            for (i, size) in sizes.iter_mut().enumerate() {
                let next = (0..PROBES).map(|j| x.col(j)[i].modulus()).sum::<f64>() / PROBES as f64;
                growth = growth.max(if next.is_finite() { next / *size } else { f64::INFINITY });
                *size = size.max(next);
            }
            if growth == f64::INFINITY {
                break;
            }
        }
        let probes = probes(&sizes);
        self.condition = growth;
        if growth < SINGULAR { Ok(probes) } else { Err(singular()) }
    }

    /// The largest |b − A x| / (|A| |x| + |b|) in any row.
    fn error_on(&self, b: &Block<T>) -> f64 {
        let x = self.refined(Mode::Forward, b);
        let residual = self.residual(Mode::Forward, b, &x);
        let of_column = |j: usize| {
            let sums = self.spread(&x.col(j).iter().map(|x| x.modulus()).collect::<Vec<_>>());
            let errors = (0..b.rows()).map(|i| ratio(residual.col(j)[i].modulus(), sums[i] + b.col(j)[i].modulus()));
            errors.fold(0.0, f64::max)
        };
        (0..b.cols()).map(of_column).fold(0.0, f64::max)
    }

    fn residual(&self, mode: Mode, b: &Block<T>, x: &Block<T>) -> Block<T> {
        let mut residual = b.clone();
        for j in 0..b.cols() {
            let (x, residual) = (x.col(j), residual.col_mut(j));
            for entry in self.scaled.triplet_iter() {
                let (to, from) = if mode == Mode::Forward { (entry.row, entry.col) } else { (entry.col, entry.row) };
                residual[to] -= mode.scalar(*entry.val) * x[from];
            }
        }
        residual
    }

    /// Solves with the scaled matrix.
    fn refined(&self, mode: Mode, b: &Block<T>) -> Block<T> {
        let mut x = b.clone();
        self.factors.solve(mode, &mut x);
        for _ in 0..self.refinements {
            let mut correction = self.residual(mode, b, &x);
            self.factors.solve(mode, &mut correction);
            x.storage_mut().iter_mut().zip(correction.storage()).for_each(|(x, &step)| *x += step);
        }
        x
    }

    pub fn solve(&self, mode: Mode, x: &mut Block<T>) {
        let scale = |x: &mut Block<T>, side: bool| {
            for j in 0..x.cols() {
                x.col_mut(j).iter_mut().zip(&self.scales[usize::from(side)]).for_each(|(x, &scale)| *x = *x * scale);
            }
        };
        scale(x, mode == Mode::Adjoint);
        if self.refinements == 0 {
            self.factors.solve(mode, x);
        } else {
            *x = self.refined(mode, x);
        }
        scale(x, mode == Mode::Forward);
    }
}
