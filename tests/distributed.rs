//! Seeded property tests of the library against dense algebra, on real MPI processes.

use std::process::Command;

use hbs::faer::{Mat, MatMut, MatRef, Scale, traits::ComplexField};
use hbs::operator::{Adjoint, Affine, AnyOperator, Dense, Function, NoProducts, Relaid, Request, Sum, WithEntries};
use hbs::{
    Comm, Error, Factoring, Factorization, Factors, Layout, Matrix, Mode, Mpi, Node, Operator, Options, Scalar, Tree,
    c64,
};
use rand::{RngExt, SeedableRng, seq::SliceRandom};
use rand_xoshiro::Xoshiro256PlusPlus;

trait Number: Scalar + ComplexField<Real = f64> {}
impl Number for f64 {}
impl Number for c64 {}

/// All processes draw the same.
struct Dice(Xoshiro256PlusPlus);

impl Dice {
    fn below(&mut self, end: usize) -> usize {
        self.0.random_range(0..end)
    }

    fn matrix<T: Number>(&mut self, rows: usize, cols: usize) -> Mat<T> {
        Mat::from_fn(rows, cols, |_, _| T::from_parts(self.0.random_range(-1.0..1.0), self.0.random_range(-1.0..1.0)))
    }

    /// Uneven shares in any order, some of them empty.
    fn layout(&mut self, comm: &Comm, size: usize) -> Layout {
        let mut indices: Vec<usize> = (0..size).collect();
        indices.shuffle(&mut self.0);
        let holders = 1 + self.below(comm.processes());
        indices.retain(|_| comm.processes() - 1 - self.below(holders) == comm.process());
        Layout::indexed(comm, &indices).unwrap()
    }

    /// Random factors with ranks up to `rank`, in pre-order. Returns the long bases and the diagonal block.
    fn subtree<T: Number>(&mut self, node: Node, rank: usize, all: &mut Vec<Factors<T>>) -> [Mat<T>; 3] {
        let mut below = Vec::new();
        let [long_u, long_v, near] = if node.is_leaf() {
            [Mat::identity(node.len, node.len), Mat::identity(node.len, node.len), Mat::zeros(node.len, node.len)]
        } else {
            let [left, right] = node.children().map(|child| self.subtree(child, rank, &mut below));
            [0, 1, 2].map(|part| {
                let (a, b) = (&left[part], &right[part]);
                let mut both = Mat::zeros(a.nrows() + b.nrows(), a.ncols() + b.ncols());
                both.get_mut(..a.nrows(), ..a.ncols()).copy_from(a);
                both.get_mut(a.nrows().., a.ncols()..).copy_from(b);
                both
            })
        };
        let [u, v] = [&long_u, &long_v].map(|long| {
            let rank = if node.is_root() { 0 } else { self.below(rank + 1) };
            self.matrix::<T>(long.ncols(), rank) * Scale(T::ONE * (1.0 / (1.0 + long.ncols() as f64).sqrt()))
        });
        let d = self.matrix::<T>(u.nrows(), v.nrows());
        all.push(Factors::new(u.as_ref(), v.as_ref(), d.as_ref()).unwrap());
        all.append(&mut below);
        [&long_u * u, &long_v * v, near + &long_u * d * long_v.adjoint()]
    }

    fn hbs<T: Number>(&mut self, comm: &Comm, tree: Tree, rank: usize) -> (Matrix<T>, Mat<T>) {
        let mut all = Vec::new();
        let [_, _, dense] = self.subtree(tree.root(), rank, &mut all);
        (Matrix::from_factors(comm, tree, |node| Ok(all[node.id].clone())).unwrap(), dense)
    }
}

fn own<T: Number>(layout: &Layout, whole: MatRef<'_, T>) -> Mat<T> {
    Mat::from_fn(layout.rows(), whole.ncols(), |i, j| whole[(layout.index(i), j)])
}

fn times<T: Number>(operator: &dyn Operator<T>, mode: Mode, x: &Mat<T>) -> Mat<T> {
    let mut y = Mat::zeros(x.nrows(), x.ncols());
    operator.multiply(mode, x.as_ref(), y.as_mut()).unwrap();
    y
}

/// All rows on process 0, and none on the others.
fn on_first<T: Number>(layout: &Layout, part: &Mat<T>) -> Mat<T> {
    let there = Layout::contiguous(layout.comm(), if layout.comm().process() == 0 { layout.size() } else { 0 });
    let seen = std::cell::RefCell::new(Mat::zeros(0, 0));
    let spy = Function::new(&there, |_, x: MatRef<'_, T>, _| {
        seen.replace(x.to_owned());
        Ok(())
    });
    times(&Relaid::new(spy, layout).unwrap(), Mode::Forward, part);
    seen.into_inner()
}

fn oriented<T: Number>(dense: &Mat<T>, mode: Mode) -> Mat<T> {
    if mode == Mode::Forward { dense.clone() } else { dense.adjoint().to_owned() }
}

/// Products, the diagonal and entries, to within `allowed` of the largest entry.
fn check_matrix<T: Number>(dice: &mut Dice, matrix: &Matrix<T>, dense: &Mat<T>, allowed: f64) {
    let (layout, size, allowed) = (matrix.layout(), matrix.size(), allowed * dense.norm_l2());
    for (mode, columns) in [(Mode::Forward, 1), (Mode::Adjoint, 1), (Mode::Forward, 5), (Mode::Adjoint, 3)] {
        let x = dice.matrix::<T>(size, columns);
        let expected = own(layout, (oriented(dense, mode) * &x).as_ref());
        assert!((times(matrix, mode, &own(layout, x.as_ref())) - expected).norm_max() <= allowed);
    }
    for (row, entry) in matrix.diagonal().unwrap().into_iter().enumerate() {
        assert!((entry - dense[(layout.index(row), layout.index(row))]).modulus() <= allowed);
    }
    let [rows, cols]: [Vec<usize>; 2] = [(); 2].map(|()| (0..dice.below(12)).map(|_| dice.below(size)).collect());
    let expected = Mat::from_fn(rows.len(), cols.len(), |i, j| dense[(rows[i], cols[j])]);
    let expected = own(&Layout::even(matrix.comm(), rows.len()), expected.as_ref());
    assert!((matrix.entries(&rows, &cols).unwrap() - expected).norm_max() <= allowed);
}

fn check_factorization<T: Number>(dice: &mut Dice, inverse: &Factorization<T>, dense: &Mat<T>) {
    let (layout, size) = (inverse.layout(), dense.nrows());
    let dense = dense + Mat::<T>::identity(size, size) * Scale(inverse.shift());
    for (mode, columns) in [(Mode::Forward, 1), (Mode::Adjoint, 1), (Mode::Forward, 4), (Mode::Adjoint, 3)] {
        let b = dice.matrix::<T>(size, columns);
        let x = on_first(layout, &times(inverse, mode, &own(layout, b.as_ref())));
        if x.nrows() == 0 {
            continue;
        }
        // The largest entry is at most the 2-norm.
        let backward = (oriented(&dense, mode) * &x - &b).norm_l2() / (dense.norm_max() * x.norm_l2());
        assert!(backward < 1e-13, "backward error {backward:e}");
    }
    let (sign, log) = inverse.log_determinant().unwrap();
    let determinant = (&dense * Scale(T::ONE * (-log / size as f64).exp())).determinant();
    assert!((determinant - sign).modulus() < 1e-13 * size as f64 * inverse.condition().unwrap().max(10.0));
}

fn algebra<T: Number>(dice: &mut Dice, comm: &Comm, folder: &std::path::Path) {
    let tree = Tree::new(1 + [dice.below(6), dice.below(150)][dice.below(3).min(1)], 1 + dice.below(20));
    let rank = dice.below(9);
    let (matrix, dense) = dice.hbs::<T>(comm, tree, rank);
    let layout = dice.layout(comm, tree.size());
    let matrix = matrix.with_layout(&layout).unwrap();
    check_matrix(dice, &matrix, &dense, 1e-14);
    let shift = [T::ZERO, dice.matrix::<T>(1, 1)[(0, 0)]][dice.below(2)];
    matrix.factor(shift).unwrap().save(folder.join("F.h5")).unwrap();
    let inverse = Factorization::load(comm, folder.join("F.h5")).unwrap().with_layout(&layout).unwrap();
    check_factorization(dice, &inverse, &dense);
}

fn compression<T: Number>(dice: &mut Dice, comm: &Comm) {
    let (size, leaf_size, rank) = (1 + dice.below(260), 1 + dice.below(30), dice.below(5));
    let (_, mut dense) = dice.hbs::<T>(&Comm::serial(), Tree::new(size, leaf_size), rank);
    let mut options = [Options::rank(2 * rank + 3 + dice.below(4)), Options::tolerance(1e-11)][dice.below(2)].clone();
    (options.leaf_size, options.seed, options.hermitian) =
        (Some(leaf_size), dice.below(1000) as u64, dice.below(3) == 0);
    if options.hermitian {
        dense = &dense + dense.adjoint();
    }
    let layout = dice.layout(comm, size);
    if dice.below(2) == 0 {
        // The unknowns are shuffled, and their points put them back.
        let mut places: Vec<usize> = (0..size).collect();
        places.shuffle(&mut dice.0);
        dense = Mat::from_fn(size, size, |i, j| dense[(places[i], places[j])]);
        options.points = Some(Mat::from_fn(layout.rows(), 2, |i, axis| (axis * places[layout.index(i)]) as f64));
    }
    let operator = Dense::new(comm, dense.get(Layout::even(comm, size).range(), ..)).unwrap();
    let matrix = hbs::compress(&Relaid::new(operator, &layout).unwrap(), &options).unwrap();
    assert_ne!(matrix.report().converged, Some(false));
    assert!(matrix.report().residual < 1e-10, "{:?}", matrix.report());
    check_matrix(dice, &matrix, &dense, 1e-10);
}

/// A strong factorization refuses what only an HBS matrix can do. A search for one ends too.
fn strong<T: Number>(dice: &mut Dice, comm: &Comm) {
    let (size, layout) = (150, Layout::even(comm, 150));
    let dense =
        Mat::from_fn(size, size, |i, j| T::ONE * (f64::from(i == j) + 1.0 / (2 + i.abs_diff(j) + i / 50) as f64));
    let mut options = [Options::rank(3), Options::tolerance(1e-6), Options::products(200)][dice.below(3)].clone();
    options.strong = true;
    options.points = Some(Mat::from_fn(layout.rows(), 1, |i, _| layout.index(i) as f64));
    let matrix = hbs::compress(&Dense::new(comm, dense.get(layout.range(), ..)).unwrap(), &options).unwrap();
    // No entry of the error exceeds its 2-norm, which is below 2.5 times the estimate.
    let bound = 2.5 * matrix.report().estimated_error.unwrap().max(1e-15) * dense.singular_values().unwrap()[0];
    assert!((matrix.to_dense().unwrap() - &dense).norm_max() < bound.min(0.05));
    let refusals = [
        matrix.diagonal().err(),
        matrix.trace().err(),
        matrix.entries(&[0], &[0]).err(),
        matrix.truncate(0.1).err(),
        matrix.cholesky(T::ZERO.into()).err(),
        matrix.count_below(1.0).err(),
        matrix.eigenpairs(1.0, 1).err(),
        matrix.function(hbs::MatrixFunction::Exp, 1.0, 0.0, 0.1).err(),
        matrix.factor(Factoring { diagonal: Some(&vec![T::ONE; layout.rows()]), ..T::ZERO.into() }).err(),
        matrix.factor(T::ZERO).unwrap().to_matrix(None).err(),
        matrix.factor(T::ZERO).unwrap().cholesky().err(),
    ];
    assert!(
        refusals.iter().all(|error| error.as_ref().is_some_and(|error| error.to_string().contains("without --strong")))
    );
}

/// Entries that all processes must read together.
struct Together<A>(A);

impl<T: Number, A: Operator<T>> Operator<T> for Together<A> {
    fn layout(&self) -> &Layout {
        self.0.layout()
    }

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> hbs::Result<()> {
        self.0.multiply(mode, x, y)
    }

    fn fill_entries(&self, requests: &mut [Request<T>]) -> hbs::Result<()> {
        self.layout().comm().agree(self.0.fill_entries(requests))
    }
}

/// A sum of two matrices whose rows lie on different processes is skeletonized with the bits of one process, whether the processes
/// read its entries alone or together. An error of whichever holds a row ends it on all.
fn held_entries<T: Number>(dice: &mut Dice, comm: &Comm) {
    let (size, threads) = (300, 1 + comm.process() % 2);
    let (points, x) = (dice.matrix::<f64>(size, 2), dice.matrix::<T>(size, 2));
    let smooth =
        |i: usize, j: usize| T::from_parts(1.0, points[(i, 0)]) * (-(points.row(i) - points.row(j)).norm_l2()).exp();
    let (dense, last) = (Mat::from_fn(size, size, smooth), std::cell::Cell::new(usize::MAX));
    let product = |layout: &Layout, is_together: bool| {
        let (comm, calls) = (layout.comm(), std::cell::Cell::new(0));
        let rows = |rows: &[usize], cols: &[usize], mut block: MatMut<'_, T>| {
            assert!(calls.replace(calls.get() + 1) <= last.get(), "a function that has failed is called again");
            assert!(rows.iter().all(|row| layout.indices().is_none_or(|own| own.contains(row))));
            block.copy_from(Mat::from_fn(rows.len(), cols.len(), |i, j| smooth(rows[i], cols[j])));
            if calls.get() > last.get() { Err(Error::Operator("mine".into())) } else { Ok(()) }
        };
        let stored = Adjoint(Dense::new(comm, dense.get(Layout::even(comm, size).range(), ..))?);
        let held = WithEntries::by_rows(NoProducts(layout.clone()), rows)?;
        let second: AnyOperator<'_, T> = if is_together { Box::new(Together(stored)) } else { Box::new(stored) };
        let sum =
            Affine { operator: Sum::new(vec![Box::new(held), second])?, scale: T::ONE * 0.5, shift: T::ONE * 3.0 };
        let mut options = Options::tolerance(1e-3);
        (options.strong, options.leaf_size, options.points) = (true, Some(20), Some(own(layout, points.as_ref())));
        hbs::skeletonize(&sum, None, &options).map(|matrix| times(&matrix, Mode::Forward, &own(layout, x.as_ref())))
    };
    let alone = product(&Layout::even(&Comm::serial(), size), false).unwrap();
    let expected = (&dense + dense.adjoint()) * &x * Scale(T::ONE * 0.5) + &x * Scale(T::ONE * 3.0);
    assert!((&alone - &expected).norm_l2() < 1e-2 * expected.norm_l2());
    let layout = dice.layout(&comm.clone().with_threads(threads).unwrap(), size);
    for is_together in [false, true] {
        assert!(product(&layout, is_together).unwrap() == own(&layout, alone.as_ref()));
    }
    (comm.process() + 1 == comm.processes()).then(|| last.set(30));
    assert!(matches!(product(&layout, false), Err(Error::Operator(text)) if text == "mine"));
}

/// Swaps the halves of the vector: every diagonal block is zero. Or, with `singular`, loses one entry.
fn swap<T: Number>(dice: &mut Dice, comm: &Comm, singular: bool) {
    let dense = Mat::from_fn(48, 48, |i, j| if (i + 24) % 48 == j && !(singular && i == 7) { T::ONE } else { T::ZERO });
    let mut options = Options::tolerance(1e-12);
    options.leaf_size = Some(3);
    let matrix =
        hbs::compress(&Dense::new(comm, dense.get(Layout::even(comm, 48).range(), ..)).unwrap(), &options).unwrap();
    match matrix.factor(T::ZERO) {
        Ok(inverse) if !singular => check_factorization(dice, &inverse, &dense),
        outcome => assert!(singular && matches!(outcome, Err(Error::Singular(_)))),
    }
}

/// 1e-3 I with one entry negated, at N = 1e6 + 1.
fn huge_determinant(comm: &Comm) {
    let size = 1_000_001;
    let matrix = Matrix::from_factors(comm, Tree::new(size, 8), |node| {
        let rows = if node.is_leaf() { node.len } else { 0 };
        let d = Mat::from_fn(rows, rows, |i, j| f64::from(i == j) * if node.start + i == 12345 { -1e-3 } else { 1e-3 });
        Factors::new(d.get(.., ..0), d.get(.., ..0), d.as_ref())
    });
    let (sign, log) = matrix.unwrap().factor(0.0).unwrap().log_determinant().unwrap();
    assert!(sign == -1.0 && (log / (size as f64 * 1e-3f64.ln()) - 1.0).abs() < 1e-13);
}

fn check_all(comm: &Comm, folder: &std::path::Path, rounds: usize) {
    let mut dice = Dice(Xoshiro256PlusPlus::seed_from_u64(comm.processes() as u64));
    for _ in 0..rounds {
        algebra::<f64>(&mut dice, comm, folder);
        algebra::<c64>(&mut dice, comm, folder);
        compression::<f64>(&mut dice, comm);
        compression::<c64>(&mut dice, comm);
    }
    for singular in [false, true] {
        swap::<f64>(&mut dice, comm, singular);
        swap::<c64>(&mut dice, comm, singular);
        strong::<f64>(&mut dice, comm);
        strong::<c64>(&mut dice, comm);
    }
    held_entries::<f64>(&mut dice, comm);
    held_entries::<c64>(&mut dice, comm);
    if [1, 5].contains(&comm.processes()) {
        huge_determinant(comm);
    }
}

#[test]
fn without_mpi() {
    check_all(&Comm::serial().with_threads(2).unwrap(), tempfile::tempdir().unwrap().path(), 100);
}

#[test]
#[ignore = "started by on_many_processes"]
fn one_of_many() {
    let mpi = Mpi::init().unwrap();
    let comm = mpi.world();
    let folder = std::env::var_os("HBS_TEST_FOLDER").expect("on_many_processes sets it");
    check_all(&comm, folder.as_ref(), (20 / comm.processes()).max(2));
}

#[test]
fn on_many_processes() {
    for processes in [1, 2, 3, 5, 13] {
        let folder = tempfile::tempdir().unwrap();
        let mut command = Command::new("timeout");
        command.args([
            "900",
            concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/mpirun-local"),
            "-n",
            &processes.to_string(),
        ]);
        command.arg(std::env::current_exe().unwrap()).args(["one_of_many", "--exact", "--ignored", "--nocapture"]);
        // Two processes also split every message and transfer, as those beyond 2³¹ elements are.
        command.envs((processes == 2).then_some(("HBS_TRANSFER_BYTES", "256")));
        let output = command.env("HBS_TEST_FOLDER", folder.path()).output().unwrap();
        let passed = String::from_utf8_lossy(&output.stdout).matches("1 passed").count();
        assert!(
            output.status.success() && passed > 0,
            "{processes} processes: {}",
            String::from_utf8_lossy(&output.stderr)
        );
    }
}
