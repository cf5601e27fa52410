//! Each kernel against plain loops, for both scalars and every instruction set of this processor.

use std::cell::Cell;

use faer::MatRef;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;
use crate::{Scalar, c64};

thread_local! {
    /// Caps the register width, in bits.
    pub static WIDEST: Cell<usize> = const { Cell::new(512) };
}

struct Cases(Xoshiro256PlusPlus);

impl Cases {
    fn below(&mut self, end: usize) -> usize {
        self.0.random_range(0..end)
    }

    fn block<T: Scalar>(&mut self, rows: usize, cols: usize) -> Block<T> {
        Block::from_fn(rows, cols, |_, _| T::from_parts(self.0.random_range(-1.0..1.0), self.0.random_range(-1.0..1.0)))
    }
}

fn for_all(real: fn(&mut Cases), complex: fn(&mut Cases)) {
    for bits in [128, 256, 512] {
        WIDEST.set(bits);
        let mut cases = Cases(Xoshiro256PlusPlus::seed_from_u64(1));
        for _ in 0..150 {
            real(&mut cases);
            complex(&mut cases);
        }
    }
}

fn plain<T: Scalar>(a: Factor<'_, T>, b: Factor<'_, T>) -> Block<T> {
    let at = |m: Factor<'_, T>, i, j| if m.conjugated { m.view[(i, j)].conjugate() } else { m.view[(i, j)] };
    Block::from_fn(a.view.nrows(), b.view.ncols(), |i, j| {
        (0..a.view.ncols()).fold(T::ZERO, |sum, k| sum + at(a, i, k) * at(b, k, j))
    })
}

fn assert_close<T: Scalar>(a: MatRef<'_, T>, b: MatRef<'_, T>) {
    assert_eq!(a.shape(), b.shape());
    for (i, j) in (0..a.nrows()).flat_map(|i| (0..a.ncols()).map(move |j| (i, j))) {
        assert!((a[(i, j)] - b[(i, j)]).modulus() < 2e-13, "entry {i}, {j}: {:?} and {:?}", a[(i, j)], b[(i, j)]);
    }
}

#[test]
fn products() {
    fn case<T: Scalar>(cases: &mut Cases) {
        let (m, n, k) =
            (cases.below(70), [1, cases.below(20)][cases.below(2)], [cases.below(9), cases.below(300)][cases.below(2)]);
        let (a, ah, b, bh) =
            (cases.block::<T>(m, k), cases.block::<T>(k, m), cases.block::<T>(k, n), cases.block::<T>(n, k));
        let a = [(&a).into(), Factor { view: a.view(), conjugated: T::COMPLEX }, Factor::adjoint(&ah)][cases.below(3)];
        let b = [(&b).into(), Factor::adjoint(&bh)][cases.below(2)];
        let (expected, mut c) = (plain(a, b), cases.block::<T>(m, n));
        set_product(c.view_mut(), a, b);
        add_product(c.view_mut(), a, b);
        sub_product(c.view_mut(), a, b);
        assert_close(c.view(), expected.view());
    }
    for_all(case::<f64>, case::<c64>);
}

#[test]
fn lq_of_rank_deficient_rows() {
    fn case<T: Scalar>(cases: &mut Cases) {
        let (m, n, rank) = (cases.below(40), cases.below(40), cases.below(30));
        let steps = cases.below(m.min(n) + 1);
        let a = plain((&cases.block::<T>(m, rank)).into(), (&cases.block::<T>(rank, n)).into());
        let mut factored = a.clone();
        let qh = lq(factored.view_mut(), steps).adjoint_rows(n);
        let l = Block::from_fn(m, n, |i, j| if i < steps && j > i { T::ZERO } else { factored.col(j)[i] });
        assert_close(plain((&qh).into(), Factor::adjoint(&qh)).view(), Block::identity(n).view());
        assert_close(plain((&l).into(), (&qh).into()).view(), a.view());
    }
    for_all(case::<f64>, case::<c64>);
}

#[test]
fn pivoting_reveals_the_rank() {
    fn case<T: Scalar>(cases: &mut Cases) {
        let rank = cases.below(10);
        let (m, n) = (rank + 3 + cases.below(40), rank + 3 + cases.below(40));
        let a = plain((&cases.block::<T>(m, rank)).into(), (&cases.block::<T>(rank, n)).into());
        let mut pivoted = PivotedLq::new(a.view());
        while pivoted.remainder() > 1e-12 {
            pivoted.step();
        }
        assert_eq!(pivoted.rank(), rank);
        let uh = lq(Block::copied(Factor::adjoint(pivoted.lower())).view_mut(), rank).adjoint_rows(rank);
        assert_close(plain(Factor::adjoint(&uh), (&plain((&uh).into(), (&a).into())).into()).view(), a.view());
    }
    for_all(case::<f64>, case::<c64>);
}

#[test]
fn triangular_solves() {
    fn case<T: Scalar>(cases: &mut Cases) {
        let (n, count) = (cases.below(30), [1, cases.below(20)][cases.below(2)]);
        let mut full = cases.block::<T>(n, n);
        (0..n).for_each(|i| full.col_mut(i)[i] += T::ONE * 4.0);
        let l = Block::from_fn(n, n, |i, j| if j > i { T::ZERO } else { full.col(j)[i] });
        let x = cases.block::<T>(n, count);
        let mut b = plain((&l).into(), (&x).into());
        solve_lower(b.view_mut(), full.view());
        assert_close(b.view(), x.view());
        let mut b = plain(Factor::adjoint(&l), (&x).into());
        solve_lower_adjoint(b.view_mut(), full.view());
        assert_close(b.view(), x.view());
    }
    for_all(case::<f64>, case::<c64>);
}
