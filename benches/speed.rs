//! Times of the library's operations on one core, each beside a yardstick from the same run.
//! `benches/run.py` adds those that need several processes or NumPy.

use std::hint::black_box;
use std::time::Instant;

use hbs::faer::{Accum, Mat, Par, linalg::matmul::matmul};
use hbs::{Comm, Operator, Options, Result};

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

/// The flops per second of faer's large matrix product.
fn gemm_rate() -> f64 {
    let size = 1536;
    let (a, mut c) = (Mat::<f64>::from_fn(size, size, |i, j| (i + j) as f64), Mat::zeros(size, size));
    2.0 * (size as f64).powi(3) / best(5, || matmul(c.as_mut(), Accum::Replace, &a, &a, 1.0, Par::Seq))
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
    let gemm = gemm_rate();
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
