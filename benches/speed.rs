//! Times of the library's operations on one core, each beside a yardstick from the same run.
//! `benches/run.py` adds those that need several processes or NumPy.

use std::hint::black_box;
use std::time::Instant;

use hbs::faer::traits::ComplexField;
use hbs::faer::{Accum, Mat, MatMut, MatRef, Par, linalg::matmul::matmul};
use hbs::operator::Function;
use hbs::{Comm, Layout, Operator, Options, Result, Scalar, c64};

const REPEATS: usize = 3;

fn best<R>(repeats: usize, mut work: impl FnMut() -> R) -> f64 {
    let time = |_| {
        let start = Instant::now();
        let result = black_box(work());
        let seconds = start.elapsed().as_secs_f64();
        drop(result);
        seconds
    };
    (0..repeats).map(time).fold(f64::INFINITY, f64::min)
}

fn filled<T: Scalar + ComplexField>(rows: usize, cols: usize) -> Mat<T> {
    Mat::from_fn(rows, cols, |i, j| T::from_parts((i + j) as f64, 1.0))
}

/// The multiplications and additions of `T` per second in faer's large matrix product.
fn gemm_rate<T: Scalar + ComplexField>() -> f64 {
    let size = 1536;
    let (a, mut c) = (filled::<T>(size, size), Mat::<T>::zeros(size, size));
    2.0 * (size as f64).powi(3) / best(5, || matmul(c.as_mut(), Accum::Replace, &a, &a, T::ONE, Par::Seq))
}

/// Where our own product is faster than faer's.
fn kernels<T: Scalar + ComplexField>() {
    println!("{}: faer's time over ours, for rows x depth x columns", T::NAME);
    let cubes = [16, 32, 64, 128, 200, 256, 384, 512].map(|side| [side; 3]);
    for [m, k, n] in cubes.into_iter().chain([[600, 24, 1000], [600, 48, 1000], [600, 1000, 24], [600, 1000, 48]]) {
        let (a, b, mut c) = (filled::<T>(m + 8, k), filled::<T>(k + 8, n), Mat::<T>::zeros(m + 8, n));
        let (a, b, repeats) = (a.subrows(0, m), b.subrows(0, k), 1 + 20_000_000 / (m * k * n));
        let ours = best(5, || (0..repeats).for_each(|_| hbs_dense::add_chained_product(c.subrows_mut(0, m), a, b)));
        let theirs =
            best(5, || (0..repeats).for_each(|_| matmul(c.subrows_mut(0, m), Accum::Add, a, b, T::ONE, Par::Seq)));
        println!("{m:6}{k:6}{n:6}{:8.2}", theirs / ours);
    }
}

/// A tree of three nodes, with leaves of 2r rows and 3r columns.
fn large_blocks<T: Scalar + ComplexField>(rank: usize) -> Result<()> {
    /// The flops of a leaf and of the root, over r³.
    const FLOPS: [f64; 2] = [243.0, 117.0];
    let seconds = |threads| -> Result<f64> {
        let layout = Layout::even(&Comm::serial().with_threads(threads)?, 4 * rank);
        let weight = |i: usize| T::ONE * (1.0 + i as f64);
        // The work does not depend on the operator.
        let operator = Function::new(&layout, |_, x: MatRef<T>, mut y: MatMut<T>| {
            y.copy_from(Mat::from_fn(x.nrows(), x.ncols(), |i, j| x[(i, j)] * weight(i) + x[(x.nrows() - 1 - i, j)]));
            Ok(())
        });
        Ok(hbs::compress(&operator, &Options::rank(rank))?.report().seconds["compress"])
    };
    let (before, one, after, two) = (gemm_rate::<T>(), seconds(1)?, gemm_rate::<T>(), seconds(2)?);
    let share = (2.0 * FLOPS[0] + FLOPS[1]) * (rank as f64).powi(3) / one / ((before + after) / 2.0);
    println!(
        "{} rank {rank}: {one:.1} s, {:.0}% of the GEMM rate, {:.2} times as fast on two threads",
        T::NAME,
        100.0 * share,
        one / two
    );
    Ok(())
}

/// The seconds to read this many floats from memory once.
fn read_time(floats: usize) -> f64 {
    let data = vec![1u64; floats];
    best(5, || black_box(&data).iter().fold(0, |sum, &x| sum ^ x))
}

fn measure(name: &str, size: usize, options: &Options, gemm: f64) -> Result<()> {
    let operator = hbs::problems::bie(&Comm::serial(), size)?;
    let mut compress = f64::INFINITY;
    for _ in 1..REPEATS {
        compress = compress.min(hbs::compress(&operator, options)?.report().seconds["compress"]);
    }
    let matrix = hbs::compress(&operator, options)?;
    let (report, micro) = (matrix.report(), 1e6 / size as f64);
    compress = compress.min(report.seconds["compress"]);
    let (factor, inverse) = (best(REPEATS, || matrix.factor(0.0)), matrix.factor(0.0)?);
    let time = |operator: &dyn Operator<f64>, columns| {
        let (x, mut y) = (Mat::ones(size, columns), Mat::zeros(size, columns));
        best(7, || operator.apply(x.as_ref(), y.as_mut()))
    };
    let (apply, solve) =
        ([1, 32].map(|columns| time(&matrix, columns)), [1, 32].map(|columns| time(&inverse, columns)));
    let read = read_time((report.floats_per_unknown * size as f64) as usize);
    let share = match options.target {
        hbs::Target::Rank(rank) => format!("{:.0}%", 100.0 * 250.0 * (rank * rank * size) as f64 / compress / gemm),
        _ => "-".into(),
    };
    let times = [compress, factor, apply[0], apply[1], solve[0], solve[1]]
        .map(|seconds| format!("{:9.3}", seconds * micro))
        .concat();
    let (floats, products) = (report.floats_per_unknown, report.products);
    println!("{name:10}{size:8}{times}{share:>7}{:11.2}{floats:8.1}{products:9}", apply[0] / read);
    Ok(())
}

fn main() -> Result<()> {
    let only = std::env::args().skip(1).find(|argument| !argument.starts_with('-')).unwrap_or_default();
    let wanted = |name: &str| name.contains(&only);
    if wanted("kernels") {
        kernels::<f64>();
        kernels::<c64>();
    }
    for rank in [512, 1024] {
        wanted(&format!("large/{rank}/f64")).then(|| large_blocks::<f64>(rank)).transpose()?;
        wanted(&format!("large/{rank}/c64")).then(|| large_blocks::<c64>(rank)).transpose()?;
    }
    let gemm = gemm_rate::<f64>();
    println!("faer's large GEMM: {:.1} GFlop/s. Times are microseconds per unknown, on bie.", gemm / 1e9);
    println!(
        "{:10}{:>8} compress   factor  apply 1 apply 32  solve 1 solve 32   GEMM apply/read  floats products",
        "", "N"
    );
    let cases = [
        ("rank-30", 61_440, Options::rank(30)),
        ("rank-30", 614_400, Options::rank(30)),
        ("rank-100", 51_200, Options::rank(100)),
        ("tolerance", 131_072, Options::tolerance(5e-10)),
    ];
    let mut chosen = cases.iter().filter(|(name, size, _)| format!("{name}/{size}/").contains(&only));
    chosen.try_for_each(|(name, size, options)| measure(name, *size, options, gemm))
}
