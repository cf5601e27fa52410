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
//! [`solve`] and [`factor`] choose the method and its tolerance by themselves. [`skeletonize`] needs entries instead of products. [`operator::Function`] wraps a product of your own, and [`Mpi`] or [`Comm::from_raw`] gives a
//! [`Comm`] of many processes.

#![deny(missing_docs, unsafe_op_in_unsafe_fn)]

#[macro_use]
mod either;

mod accuracy;
mod answer;
mod any;
pub mod cli;
mod compress;
mod driver;
pub mod foreign;
mod geometry;
mod matrix;
pub mod operator;
pub mod options;
pub mod problems;
mod report;
mod skeleton;
mod sketch;
mod solve;
mod source;
mod spectral;
mod storage;
mod strong;
mod summation;
mod verify;

/// What nearly every file needs: faer's views, and the crates of errors, dense kernels and processes.
mod prelude {
    pub use crate::Either;
    pub use faer::{Mat, MatMut, MatRef, reborrow::*};
    pub use serde::{Deserialize, Serialize};
    pub use {hbs_base::*, hbs_comm::*, hbs_dense::*};
}

pub use faer;
pub use hbs_base::{Error, Result};
pub use hbs_comm::{Comm, Layout, Mpi, Node, Progress, RawComm, Tree};
pub use hbs_dense::{Mode, Scalar, c64};
pub use hbs_files::PointsAt;

pub use accuracy::Shortfall;
pub use answer::{FACTOR_TOLERANCE, SOLVE_TOLERANCE, factor, precondition, solve};
pub use any::{AnyCholesky, AnyFactoring, AnyFactorization, AnyKernel, AnyMatrix, AnySummation};
pub use driver::{Compression, Factoring, Probes, Skeletonized, Sketch, Trace};
pub use driver::{compress, compress_sketch, compress_sketch_file, skeletonize};
pub use either::Either;
pub use matrix::{Factors, Matrix};
pub use operator::{Operator, relative_error};
pub use options::{Iteration, Options, Target};
pub use report::{Meter, Report, Warning, WarningKind};
pub use sketch::Batch;
pub use solve::{Cholesky, Extras, Factorization};
pub use source::read_points;
pub use spectral::{Eigenpairs, MatrixFunction};
