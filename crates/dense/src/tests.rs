//! Each kernel against plain loops, for both scalars and every instruction set of this processor.

use std::cell::Cell;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::prelude::*;
use crate::*;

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
    for_some(150, real, complex);
}

fn for_some(count: usize, real: fn(&mut Cases), complex: fn(&mut Cases)) {
    for bits in [128, 256, 512] {
        WIDEST.set(bits);
        let mut cases = Cases(Xoshiro256PlusPlus::seed_from_u64(1));
        for _ in 0..count {
            real(&mut cases);
            complex(&mut cases);
        }
    }
}

fn plain<T: Scalar>(a: Factor<'_, T>, b: Factor<'_, T>) -> Block<T> {
    let at = |m: Factor<'_, T>, i, j| if m.conjugated { m.view[(i, j)].conjugate() } else { m.view[(i, j)] };
    let left = Block::from_fn(a.view.nrows(), a.view.ncols(), |i, k| at(a, i, k));
    let mut c = Block::zeros(a.view.nrows(), b.view.ncols());
    for (j, k) in (0..c.cols()).flat_map(|j| (0..left.cols()).map(move |k| (j, k))) {
        let factor = at(b, k, j);
        c.col_mut(j).iter_mut().zip(left.col(k)).for_each(|(sum, &x)| *sum += x * factor);
    }
    c
}

fn assert_close<T: Scalar>(a: MatRef<'_, T>, b: MatRef<'_, T>) {
    assert_eq!(a.shape(), b.shape());
    for (i, j) in (0..a.nrows()).flat_map(|i| (0..a.ncols()).map(move |j| (i, j))) {
        assert!((a[(i, j)] - b[(i, j)]).modulus() < 2e-13, "entry {i}, {j}: {:?} and {:?}", a[(i, j)], b[(i, j)]);
    }
}

/// Widths at which a block of `rows` rows still fits the workspace's pool, and no longer does.
fn around_the_pool<T: Scalar>(rows: usize) -> [usize; 2] {
    let cols = block::POOL_FLOATS / (rows * T::FLOATS).next_multiple_of(8);
    [cols - 1, cols + 1]
}

/// Runs a case once for each instruction set and scalar.
fn once_each(real: fn(&mut Cases), complex: fn(&mut Cases)) {
    for_some(1, real, complex);
}

fn low_rank<T: Scalar>(cases: &mut Cases, (m, n, rank): (usize, usize, usize)) -> Block<T> {
    let mut a = plain((&cases.block::<T>(m, rank)).into(), (&cases.block::<T>(rank, n)).into());
    // The rows and columns of a large block keep the norms of a small one's, and one of high rank its whole norm.
    scale(a.view_mut(), (40.0 / m.max(n).max(40) as f64).sqrt());
    if rank >= 40 {
        let size = frobenius(a.view());
        scale(a.view_mut(), 40.0 / size);
    }
    a
}

fn check_product<T: Scalar>(cases: &mut Cases, (m, n, k): (usize, usize, usize), forms: [usize; 2]) {
    let (mut a, mut ah) = (cases.block::<T>(m, k), cases.block::<T>(k, m));
    [&mut a, &mut ah].into_iter().for_each(|a| scale(a.view_mut(), 300.0 / k.max(300) as f64));
    let (b, bh) = (cases.block::<T>(k, n), cases.block::<T>(n, k));
    let a = [(&a).into(), Factor { view: a.view(), conjugated: T::COMPLEX }, Factor::adjoint(&ah)][forms[0]];
    let b = [(&b).into(), Factor::adjoint(&bh)][forms[1]];
    let (expected, mut c) = (plain(a, b), cases.block::<T>(m, n));
    set_product(c.view_mut(), a, b);
    add_product(c.view_mut(), a, b);
    sub_product(c.view_mut(), a, b);
    assert_close(c.view(), expected.view());
    assert_close(product(a, b).view(), expected.view());
}

#[test]
fn products() {
    fn case<T: Scalar>(cases: &mut Cases) {
        let shape =
            (cases.below(70), [1, cases.below(20)][cases.below(2)], [cases.below(9), cases.below(300)][cases.below(2)]);
        let forms = [cases.below(3), cases.below(2)];
        check_product::<T>(cases, shape, forms);
    }
    for_all(case::<f64>, case::<c64>);
}

#[test]
fn products_with_single_precision() {
    fn case(cases: &mut Cases) {
        let (m, n, is_transposed) = (cases.below(40), cases.below(40), cases.below(2) == 1);
        let single: Vec<f32> = cases.block::<f64>(m, n).storage().iter().map(|&x| x as f32).collect();
        let a = Block::from_fn(m, n, |i, j| -0.5 * f64::from(single[j * m + i]));
        let a = if is_transposed { a.view().transpose() } else { a.view() };
        let (x, mut y) = (cases.block::<f64>(a.ncols(), 1), cases.block::<f64>(a.nrows(), 1));
        let product = plain(a.into(), (&x).into());
        let expected = Block::from_fn(y.rows(), 1, |i, _| y.col(0)[i] + product.col(0)[i]);
        add_single_product(y.col_mut(0), -0.5, (&single, is_transposed), x.col(0));
        assert_close(y.view(), expected.view());
    }
    for_all(case, |_| ());
}

#[test]
fn transposing_copies() {
    fn case<T: Scalar>(cases: &mut Cases) {
        let (m, n) = (cases.below(70), cases.below(70));
        let a = cases.block::<T>(m, n);
        let (expected, mut rows) = (Block::from_fn(n, m, |i, j| a.col(i)[j]), Block::zeros(n, m));
        copy(rows.view_mut().transpose_mut(), &a);
        assert!(rows.view() == expected.view() && Block::copied(a.view().transpose()).view() == expected.view());
    }
    for_all(case::<f64>, case::<c64>);
}

#[test]
fn products_where_the_path_changes() {
    fn case<T: Scalar>(cases: &mut Cases) {
        let [short, long] = around_the_pool::<T>(64);
        let [low, high] = around_the_pool::<T>(1).map(|cols| 8 / T::FLOATS * cols);
        let tiles = [32, 33].into_iter().flat_map(|m| [(m, 1, 256), (m, 1, 257), (m, 9, 256), (m, 9, 513)]);
        let large = [(64, short, 2), (64, long, 2), (64, 2, short), (64, 2, long), (low, 1, 2), (high, 1, 2)];
        // Around the work and the sides from which faer takes over, and with several of its tiles.
        let depth = 256 / T::FLOATS / T::FLOATS;
        let shared = [(128, 255, depth), (128, 256, depth), (47, 3700, 48), (48, 3700, 48), (801, 790, 48 / T::FLOATS)];
        for shape in tiles.chain(large).chain(shared) {
            (0..3).for_each(|form| check_product::<T>(cases, shape, [form, form % 2]));
        }
    }
    once_each(case::<f64>, case::<c64>);
}

#[test]
fn copies_and_scans_where_the_path_changes() {
    fn case<T: Scalar>(cases: &mut Cases) {
        let [short, long] = around_the_pool::<T>(61);
        // Beyond 26400 rows the columns of a tall block are staggered.
        for (m, n) in [(7, 32), (9, 33), (61, short), (61, long), (26400, 41), (26401, 41)] {
            let mut a = cases.block::<T>(m, n);
            a.col_mut(n - 1)[m - 1] = T::from_parts(3.0, 0.0);
            let mut mirrored = Block::copied(Factor::adjoint(&Block::copied(Factor::adjoint(&a))));
            assert!(mirrored.view() == a.view() && mirrored.clone().view() == a.view());
            scale(mirrored.view_mut(), -2.0);
            assert_eq!(largest(mirrored.view()), 6.0);
            let squares: f64 = a.storage().iter().map(|x| x.squared()).sum();
            assert!((frobenius(mirrored.view()) / squares.sqrt() - 2.0).abs() < 1e-11);
            mirrored.col_mut(n - 2)[m - 1] = T::from_parts(f64::NAN, 0.0);
            assert_eq!(first_non_finite(mirrored.view()), Some((m - 1, n - 2)));
            assert_eq!(largest(Block::<T>::cleared(m, n).view()), 0.0);
        }
    }
    once_each(case::<f64>, case::<c64>);
}

/// A = L Q*, where only the first `rows` rows of Q* are formed.
fn check_lq<T: Scalar>(a: &Block<T>, steps: usize, rows: usize) {
    let mut factored = Block::copied(a);
    let qh = lq(factored.view_mut(), steps).adjoint_rows(rows);
    let l = Block::from_fn(a.rows(), rows, |i, j| if i < steps && j > i { T::ZERO } else { factored.col(j)[i] });
    assert_close(plain((&qh).into(), Factor::adjoint(&qh)).view(), Block::identity(rows).view());
    assert_close(plain((&l).into(), (&qh).into()).view(), a.view());
}

#[test]
fn lq_of_rank_deficient_rows() {
    fn case<T: Scalar>(cases: &mut Cases) {
        let shape @ (m, n, _) = (cases.below(40), cases.below(40), cases.below(30));
        let steps = cases.below(m.min(n) + 1);
        check_lq(&low_rank::<T>(cases, shape), steps, n);
    }
    for_all(case::<f64>, case::<c64>);
}

#[test]
fn lq_where_the_path_changes() {
    fn case<T: Scalar>(cases: &mut Cases) {
        // With 8 rows the reflectors leave the pool together with the block, and with 9 before it.
        for m in [8, 9, 24] {
            for n in around_the_pool::<T>(m) {
                check_lq(&low_rank::<T>(cases, (m, n, 5)), m, m);
            }
        }
        // Around the size from which panels are wide, and with whole, partial and single wide panels.
        let limit = (1 << 17) / T::FLOATS / 128;
        for (m, n, steps) in [(128, limit, 128), (128, limit + 1, 128), (193, 700, 193), (300, 450, 64), (700, 200, 5)]
        {
            check_lq(&low_rank::<T>(cases, (m, n, 100)), steps, if steps == m { m } else { n });
        }
        for m in around_the_pool::<T>(16) {
            check_lq(&low_rank::<T>(cases, (m, 16, 5)), 9, 16);
        }
    }
    once_each(case::<f64>, case::<c64>);
}

fn check_pivoting<T: Scalar>(cases: &mut Cases, shape: (usize, usize, usize)) {
    let a = low_rank::<T>(cases, shape);
    let mut pivoted = PivotedLq::new(a.view());
    while pivoted.remainder() > 1e-12 && pivoted.rank() <= shape.2 {
        pivoted.advance((shape.2 - pivoted.rank()).max(1));
    }
    assert_eq!(pivoted.rank(), shape.2);
    let uh = orthonormal_rows(pivoted.lower());
    assert_close(plain(Factor::adjoint(&uh), (&plain((&uh).into(), (&a).into())).into()).view(), a.view());
}

#[test]
fn pivoting_reveals_the_rank() {
    fn case<T: Scalar>(cases: &mut Cases) {
        let rank = cases.below(10);
        let shape = (rank + 3 + cases.below(40), rank + 3 + cases.below(40), rank);
        check_pivoting::<T>(cases, shape);
    }
    for_all(case::<f64>, case::<c64>);
}

#[test]
fn pivoting_where_the_path_changes() {
    fn case<T: Scalar>(cases: &mut Cases) {
        [(400, 400, 48), (400, 400, 49), (130, 1100, 110)]
            .into_iter()
            .for_each(|shape| check_pivoting::<T>(cases, shape));
        for side in [64, 60, 1024] {
            for other in around_the_pool::<T>(side) {
                check_pivoting::<T>(cases, (side, other, 3));
                check_pivoting::<T>(cases, (other, side, 3));
            }
        }
    }
    once_each(case::<f64>, case::<c64>);
}

fn check_solves<T: Scalar>(cases: &mut Cases, n: usize, count: usize) {
    let mut full = cases.block::<T>(n, n);
    scale(full.view_mut(), 30.0 / n.max(30) as f64);
    (0..n).for_each(|i| full.col_mut(i)[i] += T::ONE * 4.0);
    let l = Block::from_fn(n, n, |i, j| if j > i { T::ZERO } else { full.col(j)[i] });
    let x = cases.block::<T>(n, count);
    let mut b = plain((&l).into(), (&x).into());
    solve_lower(b.view_mut(), full.view());
    assert_close(b.view(), x.view());
    let mut b = plain(Factor::adjoint(&l), (&x).into());
    solve_lower_adjoint(b.view_mut(), full.view());
    assert_close(b.view(), x.view());
    let mut b = Block::copied(&plain(x.view().transpose().into(), (&l).into()));
    solve_lower_from_right(b.view_mut(), full.view());
    assert_close(b.view(), x.view().transpose());
}

#[test]
fn triangular_solves() {
    fn case<T: Scalar>(cases: &mut Cases) {
        let (n, count) = (cases.below(30), [1, cases.below(20)][cases.below(2)]);
        check_solves::<T>(cases, n, count);
    }
    for_all(case::<f64>, case::<c64>);
}

#[test]
fn triangular_solves_where_the_path_changes() {
    fn case<T: Scalar>(cases: &mut Cases) {
        for (n, count) in [8, 9].into_iter().flat_map(|n| [1, 2, 32, 33].map(|count| (n, count))) {
            check_solves::<T>(cases, n, count);
        }
        [(96, 3700), (97, 3700), (403, 250)].into_iter().for_each(|(n, count)| check_solves::<T>(cases, n, count));
        let [few, many] = around_the_pool::<T>(16);
        [few - 8, many].into_iter().for_each(|count| check_solves::<T>(cases, 16, count));
    }
    once_each(case::<f64>, case::<c64>);
}

/// A matrix with the singular values `decay`^j, and each figure of its spectrum against them.
fn check_spectrum<T: Scalar>(cases: &mut Cases, (m, n, rank): (usize, usize, usize), decay: f64) {
    let (mut uh, vh) =
        (orthonormal_rows(cases.block::<T>(m, rank).view()), orthonormal_rows(cases.block::<T>(n, rank).view()));
    (0..m).for_each(|j| uh.col_mut(j).iter_mut().enumerate().for_each(|(i, x)| *x = *x * decay.powi(i as i32)));
    let a = plain(Factor::adjoint(&uh), (&vh).into());
    let spectrum = Spectrum::new(a.view(), 1e-11, usize::MAX);
    for k in 0..=spectrum.count() {
        let basis = spectrum.basis(k);
        let mut rest = Block::copied(&a);
        sub_product(rest.view_mut(), Factor::adjoint(basis), &plain(basis.into(), (&a).into()));
        let least = (k..rank).map(|j| decay.powi(2 * j as i32)).sum::<f64>().sqrt();
        assert!((frobenius(rest.view()) - spectrum.tail(k)).abs() < 1e-13 + 1e-9 * least);
        assert!(spectrum.tail(k) < 1e-11 + 1.8 * least, "rank {k} leaves {:e}, not {least:e}", spectrum.tail(k));
    }
    let (basis, weights) = (spectrum.basis(spectrum.count()), spectrum.weights(spectrum.count()));
    let projected = plain(basis.into(), (&a).into());
    let gram = plain((&projected).into(), Factor::adjoint(&projected));
    assert_close(plain((&weights).into(), Factor::adjoint(&weights)).view(), gram.view());
}

#[test]
fn spectra() {
    fn case<T: Scalar>(cases: &mut Cases) {
        let (m, n) = (cases.below(40), cases.below(40));
        let (rank, decay) = (cases.below(m.min(n) + 1), [0.1, 0.5, 0.9][cases.below(3)]);
        check_spectrum::<T>(cases, (m, n, rank), decay);
    }
    for_all(case::<f64>, case::<c64>);
    fn large<T: Scalar>(cases: &mut Cases) {
        around_the_pool::<T>(64).into_iter().for_each(|n| check_spectrum::<T>(cases, (64, n, 3), 0.1));
        // In blocks, which overshoot the rank.
        check_spectrum::<T>(cases, (100, 1400, 20), 0.5);
    }
    once_each(large::<f64>, large::<c64>);
}
