//! The rank-revealing factorization: LQ with row pivoting, one step at a time.

use pulp::Simd;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::lq::Reflector;
use crate::prelude::*;
use crate::simd::{Kernel, Lanes, Raw, dispatch};
use crate::{Block, copy, is_large, largest, lq, product, scale};

/// The pivots that a large block takes at a time, and the further columns of the sample that chooses them.
const BLOCK: usize = 48;
const OVERSAMPLING: usize = 8;

/// After k steps, A Q = [L R] with k columns in L, and R zero in the pivot rows. Rows keep their
/// places. L spans nearly the leading k left singular vectors, and ‖R‖ bounds what it misses.
pub struct PivotedLq<T> {
    /// A Q / `unit`, padded with zero rows to whole registers.
    work: Block<T>,
    /// The squared norms of the rows of R (their real parts), and the current reflector.
    norms: Block<T>,
    reflector: Block<T>,
    rows: usize,
    unit: f64,
    pivots: Vec<usize>,
}

impl<T: Scalar> PivotedLq<T> {
    #[inline(never)]
    pub fn new(a: MatRef<'_, T>) -> Self {
        let (rows, cols) = a.shape();
        let padded = rows.next_multiple_of(8 / T::FLOATS);
        let mut work = if padded == rows { Block::scratch(rows, cols) } else { Block::cleared(padded, cols) };
        copy(work.view_mut().subrows_mut(0, rows), a);
        let unit = binade(largest(work.view()));
        scale(work.view_mut(), 1.0 / unit);
        let (norms, reflector) = (Block::scratch(padded, 1), Block::scratch(cols, 1));
        let mut this = Self { work, norms, reflector, rows, unit, pivots: Vec::with_capacity(rows.min(cols)) };
        dispatch(Reflect { this: &mut this, first: 0, tau: None });
        this
    }

    pub fn rank(&self) -> usize {
        self.pivots.len()
    }

    /// The pivot rows, in order.
    pub fn pivots(&self) -> &[usize] {
        &self.pivots
    }

    fn squares(&self) -> impl Iterator<Item = f64> {
        self.norms.col(0)[..self.rows].iter().map(|x| x.to_c64().re)
    }

    /// ‖R‖ in the Frobenius norm.
    pub fn remainder(&self) -> f64 {
        self.squares().sum::<f64>().sqrt() * self.unit
    }

    /// The largest norm of a row of R: the size of the next pivot.
    pub fn largest_row(&self) -> f64 {
        self.squares().fold(0.0, f64::max).sqrt() * self.unit
    }

    /// L, up to a positive factor.
    pub fn lower(&self) -> MatRef<'_, T> {
        self.work.view().get(..self.rows, ..self.rank())
    }

    /// [L R] over a power of two, and that power.
    pub(crate) fn rotated(&self) -> (MatRef<'_, T>, f64) {
        (self.work.view().subrows(0, self.rows), self.unit)
    }

    /// Takes one pivot, or in a large block up to `most`. Those are the pivots of a random sample of the remainder,
    /// after Martinsson, Quintana-Ortí, Heavner and van de Geijn (SIAM J. Sci. Comput. 39, 2017).
    pub fn advance(&mut self, most: usize) {
        let (first, count, cols) = (self.rank(), most.min(BLOCK), self.work.cols() - self.rank());
        if !is_large::<T>((self.rows, cols)) {
            return self.step();
        }
        let mut generator = Xoshiro256PlusPlus::seed_from_u64(first as u64);
        let mixing = Block::from_fn(cols, count + OVERSAMPLING, |_, _| T::ONE * generator.random_range(-1.0..1.0));
        let mut remainder = self.work.view_mut().get_mut(..self.rows, first..);
        let mut sample = Self::new(product(remainder.rb(), &mixing).view());
        (0..count).for_each(|_| sample.step());
        let mut chosen = Block::from_fn(count, cols, |i, j| remainder[(sample.pivots[i], j)]);
        lq(chosen.view_mut(), count).apply(remainder.rb_mut());
        for (i, &row) in sample.pivots.iter().enumerate() {
            remainder.rb_mut().get_mut(row, i + 1..).fill(T::ZERO);
        }
        self.pivots.extend(&sample.pivots);
        dispatch(Reflect { this: self, first: first + count, tau: None });
    }

    /// Takes the row with the largest remainder as the next pivot.
    #[inline(never)]
    pub fn step(&mut self) {
        let (first, cols) = (self.rank(), self.work.cols());
        let (row, _) =
            self.squares().enumerate().fold((0, -1.0), |best, next| if next.1 > best.1 { next } else { best });
        let stride = self.work.stride();
        let (v, mut others) = (self.reflector.col_mut(0), 0.0);
        let entries = self.work.storage_mut()[first * stride + row..].iter_mut().step_by(stride);
        for (v, entry) in v[first..cols].iter_mut().zip(entries) {
            *v = std::mem::replace(entry, T::ZERO);
        }
        v[first + 1..].iter().for_each(|x| others += x.squared());
        let reflector = Reflector::new(v[first], others);
        v[first] = reflector.head;
        dispatch(Reflect { this: self, first, tau: Some(reflector.tau) });
        self.work.col_mut(first)[row] = reflector.diagonal;
        self.pivots.push(row);
    }
}

/// Applies the reflector, if any, to the columns from `first` on, and measures the rows that remain.
struct Reflect<'a, T> {
    this: &'a mut PivotedLq<T>,
    first: usize,
    tau: Option<f64>,
}

impl<T: Scalar> Kernel<T> for Reflect<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(mut self, lanes: Lanes<S, T>) {
        let (width, rows) = (Lanes::<S, T>::WIDTH, self.this.work.rows());
        let mut row = 0;
        while row < rows {
            row += width
                * match (rows - row) / width {
                    1 => self.strip::<S, 1>(lanes, row),
                    2 => self.strip::<S, 2>(lanes, row),
                    3 => self.strip::<S, 3>(lanes, row),
                    _ => self.strip::<S, 4>(lanes, row),
                };
        }
    }
}

impl<T: Scalar> Reflect<'_, T> {
    /// `M` registers of rows. Returns `M`.
    #[inline(always)]
    #[allow(clippy::needless_range_loop)]
    fn strip<S: Simd, const M: usize>(&mut self, lanes: Lanes<S, T>, row: usize) -> usize {
        let (simd, width, cols) = (lanes.0, Lanes::<S, T>::WIDTH, self.this.work.cols());
        let (a, v) = (Raw::writing(self.this.work.view_mut()).moved(row, 0), self.this.reflector.col(0));
        let (mut weights, mut norms) = ([lanes.zero(); M], [lanes.zero(); M]);
        // SAFETY: `work` and `norms` have whole registers of rows, M of them from `row` on.
        unsafe {
            if let Some(tau) = self.tau {
                for j in self.first..cols {
                    for i in 0..M {
                        weights[i] = lanes.add_times_conjugate(weights[i], lanes.load(a.in_column(i * width, j)), v[j]);
                    }
                }
                for i in 0..M {
                    weights[i] = simd.mul_f64s(weights[i], simd.splat_f64s(-tau));
                    let at = a.in_column(i * width, self.first);
                    lanes.store(at, lanes.add_times(lanes.load(at), weights[i], v[self.first]));
                }
                for j in self.first + 1..cols {
                    let entry = v[j];
                    for i in 0..M {
                        let x = lanes.add_times(lanes.load(a.in_column(i * width, j)), weights[i], entry);
                        lanes.store(a.in_column(i * width, j), x);
                        norms[i] = simd.mul_add_e_f64s(x, x, norms[i]);
                    }
                }
            } else {
                for j in self.first..cols {
                    for i in 0..M {
                        let x = lanes.load(a.in_column(i * width, j));
                        norms[i] = simd.mul_add_e_f64s(x, x, norms[i]);
                    }
                }
            }
            for i in 0..M {
                if T::COMPLEX {
                    norms[i] = simd.add_f64s(norms[i], bytemuck::cast(simd.swap_re_im_c64s(bytemuck::cast(norms[i]))));
                }
                lanes.store(self.this.norms.col_mut(0).as_mut_ptr().add(row + i * width), norms[i]);
            }
        }
        M
    }
}
