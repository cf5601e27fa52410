//! Compresses any fast matrix-vector product into an HBS (HSS) matrix, which can be stored, applied and
//! solved with in O(N), on one process or many.
//!
//! The method is from J. Levitt and P.-G. Martinsson, *Linear-Complexity Black-Box Randomized
//! Compression of Rank-Structured Matrices*, arXiv:2205.02990.
//!
//! ```
//! use hbs::faer::Mat;
//! use hbs::{Comm, Operator, Options};
//!
//! let operator = hbs::problems::bie(&Comm::serial(), 2000)?;
//! let matrix = hbs::compress(&operator, &Options::tolerance(1e-10))?;
//! assert_eq!(matrix.report().converged, Some(true));
//!
//! let (b, mut x) = (Mat::<f64>::ones(2000, 1), Mat::zeros(2000, 1));
//! matrix.factor(0.0)?.solve(b.as_ref(), x.as_mut())?;
//! assert!((x[(0, 0)] - 4.0).abs() < 1e-8);
//! # Ok::<(), hbs::Error>(())
//! ```
//!
//! [`skeletonize`] needs entries instead of products. [`operator::Function`] wraps a product of your own, and [`Mpi`] or [`Comm::from_raw`] gives a
//! [`Comm`] of many processes.

#![deny(missing_docs, unsafe_op_in_unsafe_fn)]

mod accuracy;
mod any;
// Its exports would make the unit tests compile all of the library once more.
#[cfg(not(test))]
mod capi;
#[doc(hidden)]
pub mod cli;
mod comm;
mod compress;
mod dense;
mod driver;
mod either;
mod error;
#[cfg_attr(test, allow(dead_code, unused_imports, reason = "`capi` uses them"))]
mod foreign;
mod io;
mod matrix;
mod message;
pub mod operator;
#[doc(hidden)]
pub mod options;
pub mod problems;
mod random;
mod report;
pub mod scalar;
mod skeleton;
mod sketch;
mod solve;
mod source;
mod spectral;
mod strong;
mod symmetry;
mod timing;
mod tree;
mod workers;

pub use faer;

/// Our own kernel for C += A B, so that the benchmark can set it beside faer's.
#[doc(hidden)]
pub fn add_chained_product<T: Scalar>(c: faer::MatMut<'_, T>, a: faer::MatRef<'_, T>, b: faer::MatRef<'_, T>) {
    dense::add_chained_product(c, a, b);
}

pub use accuracy::Shortfall;
#[doc(hidden)]
pub use any::{AnyCholesky, AnyFactorization, AnyKernel, AnyMatrix, Skeletonized};
pub use comm::{Comm, Layout, Mpi, Progress, RawComm};
pub use driver::{Compression, Probes, Sketch, Trace, compress, compress_sketch, compress_sketch_file, skeletonize};
#[doc(hidden)]
pub use either::Either;
pub use error::{Error, Result};
pub use io::formats::read_points;
pub use matrix::{Factors, Matrix};
pub use operator::{Mode, Operator, relative_error};
pub use options::{Iteration, Options, PointsAt, Target};
pub use report::{Meter, Report, Warning, WarningKind};
pub(crate) use scalar::Number;
#[doc(inline)]
pub use scalar::{Scalar, c64};
pub use sketch::Batch;
pub use solve::{Cholesky, Extras, Factorization};
pub use spectral::{Eigenpairs, MatrixFunction};
pub use tree::{Node, Tree};
