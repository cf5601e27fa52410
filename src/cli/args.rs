//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use super::flags::{Flags, OfAnswer, OfCompress, OfSketch, OfSolve};
use crate::PointsAt;
use crate::prelude::c64;
use crate::source::{Added, Lengths, Problem, parse_scalar};

/// Compress any fast matrix-vector product into an HBS/HSS matrix, and solve with it.
///
/// Every command runs alone, or under mpirun or srun on any number of processes.
#[derive(Parser)]
#[command(
    name = "hbs",
    version,
    args_override_self = true,
    after_help = "Example: hbs solve --kernel matern32 --length 0.1 --shift 0.01 --points P.csv y.csv --output x.csv"
)]
pub(super) struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "For every command")]
pub(super) struct Common {
    /// Threads in each process [default: its share of the host's cores]
    #[arg(long, global = true, value_name = "T")]
    pub threads: Option<usize>,
    /// Print only warnings and errors
    #[arg(long, global = true)]
    pub quiet: bool,
    /// Write the figures of the run as JSON
    #[arg(long, global = true, value_name = "R.json")]
    pub report: Option<PathBuf>,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Compress an operator into a stored matrix
    Compress(Compress),
    /// Make a stored matrix from entries, or from a kernel and its points
    Skeletonize(Compress),
    /// Compute the products for a later compression, and save them as they come
    Sketch(Sketch),
    /// Multiply vectors by a stored matrix or an operator, or sum a kernel at other points
    Apply(Apply),
    /// Factor an operator so that every solve is accurate, or a stored matrix; print the determinant
    Factor(Factor),
    /// Solve with an operator, by the cheapest way; or with a stored matrix or factorization
    Solve(Solve),
    /// Lower the ranks of a stored matrix as far as a tolerance allows
    Truncate(Truncate),
    /// Write the diagonal, the trace or a block of a stored matrix or of its inverse
    Extract(Extract),
    /// Draw Gaussian vectors whose covariance is a stored matrix, or its inverse
    Sample(Sample),
    /// Find the eigenpairs of a stored Hermitian matrix near a value, or count those below one
    Eigen(Eigen),
    /// Verify a stored matrix, factorization or sketch, and describe it
    Info(Info),
    /// Draw reports against N, or the blocks and ranks of a stored matrix
    Plot(Plot),
}

#[derive(Args, Clone, Default, PartialEq)]
#[command(next_help_heading = "The operator")]
pub(super) struct Source {
    /// A built-in operator
    #[arg(long, group = "source", ignore_case = true)]
    pub problem: Option<Problem>,
    /// The size of the built-in operator
    #[arg(long, value_name = "N")]
    pub size: Option<usize>,
    /// A built-in kernel on --points: exponential, matern32, matern52, matern, gaussian, linear, thin_plate, cubic, laplace
    /// or helmholtz
    #[arg(long, group = "source", value_name = "NAME")]
    pub kernel: Option<String>,
    /// The kernel's length, or one for each axis as in 0.1,0.3
    #[arg(long, value_name = "L", allow_hyphen_values = true)]
    pub length: Option<Lengths>,
    /// The smoothness of matern
    #[arg(long, value_name = "NU", allow_negative_numbers = true)]
    pub nu: Option<f64>,
    /// Border the kernel with the polynomials up to this degree, whose coefficients are the last unknowns
    #[arg(long, value_name = "D")]
    pub degree: Option<usize>,
    /// A factor on the operator, before the shift
    #[arg(long, value_name = "S", value_parser = parse_scalar, allow_hyphen_values = true)]
    pub scale: Option<c64>,
    /// The relative error of a kernel's products; 0 asks for the plain sum [default: 1e-12]
    #[arg(long, value_name = "E", allow_hyphen_values = true)]
    pub product_tol: Option<f64>,
    /// The weights of the kernel's columns
    #[arg(long, value_name = "FILE")]
    pub weights: Option<PathBuf>,
    /// The wavenumber of helmholtz [default for the problem: 10]
    #[arg(long, value_name = "K")]
    pub wavenumber: Option<f64>,
    /// A dense or sparse matrix, or a stored one
    #[arg(long, group = "source", value_name = "FILE")]
    pub matrix: Option<PathBuf>,
    /// Take the Schur complement of the matrix onto these indices
    #[arg(long, value_name = "INDICES")]
    pub schur: Option<PathBuf>,
    /// Products that were computed before: omega, y, psi and z in HDF5
    #[arg(long, group = "source", value_name = "FILE")]
    pub sketch: Option<PathBuf>,
    /// A shared library that exports hbs_plugin_init
    #[arg(long, group = "source", value_name = "LIB.so")]
    pub plugin: Option<PathBuf>,
    /// Text for the plugin
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub plugin_args: Option<String>,
}

/// What `compress` and `sketch` share.
#[derive(Args)]
pub(super) struct Sampling {
    /// Any options under their long names; flags override them
    #[arg(value_name = "CONFIG.toml")]
    pub config: Option<PathBuf>,
    /// The HDF5 file to write
    #[arg(long, value_name = "FILE.h5")]
    pub output: Option<PathBuf>,
    #[command(flatten)]
    pub source: Source,
}

#[derive(Args)]
pub(super) struct Sketch {
    #[command(flatten)]
    pub options: Flags<OfSketch>,
    #[command(flatten)]
    pub sampling: Sampling,
}

#[derive(Args)]
pub(super) struct Compress {
    #[command(flatten)]
    pub options: Flags<OfCompress>,
    #[command(flatten)]
    pub added: Added,
    /// The columns of --points that are coordinates, by heading or by number from 0
    #[arg(long, value_name = "x,y,z")]
    pub point_columns: Option<String>,
    /// The places that carry the unknowns, if --points is a mesh [default: vertices or faces, by their number]
    #[arg(long, value_name = "PLACES", ignore_case = true)]
    pub points_at: Option<PointsAt>,
    /// Print the plan and the memory that it needs, and stop
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub sampling: Sampling,
}

/// What `apply` and `solve` do with their vectors.
#[derive(Args)]
pub(super) struct Outcome {
    /// The result: .npy, .h5, .mtx, .csv, .tsv, .txt or .dat
    #[arg(long, value_name = "FILE")]
    pub output: PathBuf,
    /// Use the conjugate transpose
    #[arg(long)]
    pub adjoint: bool,
}

/// An operator beside a stored matrix, or in its place.
#[derive(Args)]
pub(super) struct Given {
    /// A config with the operator, which for a solve is the true one that it iterates with
    #[arg(long, value_name = "CONFIG.toml")]
    pub operator: Option<PathBuf>,
    /// The points of --kernel, or the coordinates of the unknowns: N x d numbers, or a mesh
    #[arg(long, value_name = "FILE")]
    pub points: Option<PathBuf>,
    /// Their columns, by heading or by number from 0
    #[arg(long, value_name = "x,y,z", requires = "points")]
    pub point_columns: Option<String>,
    /// Their places, if they are a mesh
    #[arg(long, value_name = "PLACES", ignore_case = true, requires = "points")]
    pub points_at: Option<PointsAt>,
    /// The unknowns of each point
    #[arg(long, value_name = "M", requires = "points")]
    pub per_point: Option<u64>,
    #[command(flatten)]
    pub source: Source,
}

#[derive(Args)]
pub(super) struct Apply {
    /// The stored matrix, unless an operator is given; and then one vector, or one in each column
    #[arg(required = true, value_name = "[A.h5] X")]
    pub inputs: Vec<PathBuf>,
    #[command(flatten)]
    pub outcome: Outcome,
    /// Sum the kernel at these points instead of its own. No shift is added there
    #[arg(long, value_name = "FILE")]
    pub targets: Option<PathBuf>,
    /// Their columns [default: those with the headings of the points]
    #[arg(long, value_name = "x,y,z", requires = "targets")]
    pub target_columns: Option<String>,
    /// Their places, if they are a mesh
    #[arg(long, value_name = "PLACES", ignore_case = true, requires = "targets")]
    pub targets_at: Option<PointsAt>,
    #[command(flatten)]
    pub added: Added,
    #[command(flatten)]
    pub given: Given,
}

#[derive(Args)]
pub(super) struct Factor {
    /// The stored matrix or a config, unless an operator is given
    #[arg(value_name = "A.h5 | CONFIG.toml")]
    pub stored: Option<PathBuf>,
    #[command(flatten)]
    pub added: Added,
    /// Store the factorization
    #[arg(long, value_name = "F.h5")]
    pub output: Option<PathBuf>,
    #[command(flatten)]
    pub asked: Flags<OfAnswer>,
    #[command(flatten)]
    pub given: Given,
}

#[derive(Args)]
pub(super) struct Solve {
    /// The stored matrix or a config, unless an operator is given; and then one vector, or one in each column
    #[arg(required = true, value_name = "[A.h5 | CONFIG.toml] B")]
    pub inputs: Vec<PathBuf>,
    #[command(flatten)]
    pub outcome: Outcome,
    #[command(flatten)]
    pub added: Added,
    #[command(flatten)]
    pub asked: Flags<OfAnswer>,
    #[command(flatten)]
    pub options: Flags<OfSolve>,
    #[command(flatten)]
    pub given: Given,
}

impl Solve {
    /// The first of two inputs.
    pub fn stored(&self) -> Option<&PathBuf> {
        self.inputs.iter().rev().nth(1)
    }

    pub fn vectors(&self) -> &PathBuf {
        &self.inputs[self.inputs.len() - 1]
    }
}

#[derive(Args)]
pub(super) struct Truncate {
    /// The stored matrix
    #[arg(value_name = "A.h5")]
    pub matrix: PathBuf,
    /// The relative error, against the operator that was compressed, to stay below
    #[arg(long, value_name = "E", allow_negative_numbers = true)]
    pub tol: f64,
    /// The HDF5 file to write
    #[arg(long, value_name = "B.h5")]
    pub output: PathBuf,
}

#[derive(Args)]
pub(super) struct Extract {
    /// The stored matrix
    #[arg(value_name = "A.h5")]
    pub matrix: PathBuf,
    /// The whole diagonal
    #[arg(long, conflicts_with_all = ["rows", "cols"], required_unless_present_any = ["rows", "trace"])]
    pub diagonal: bool,
    /// The sum of the diagonal
    #[arg(long, conflicts_with_all = ["rows", "cols", "diagonal"])]
    pub trace: bool,
    /// Take them from the inverse
    #[arg(long)]
    pub inverse: bool,
    /// Take the trace of the inverse times this stored matrix
    #[arg(long, value_name = "B.h5", requires_all = ["inverse", "trace"], conflicts_with = "tol")]
    pub times: Option<PathBuf>,
    /// The random vectors that estimate it, if either matrix is strong [default: 64]
    #[arg(long, value_name = "M", requires = "times")]
    pub probes: Option<usize>,
    /// The relative error of an inverse that has to be compressed [default: near rounding]
    #[arg(long, value_name = "E", requires = "inverse", allow_negative_numbers = true)]
    pub tol: Option<f64>,
    #[command(flatten)]
    pub added: Added,
    /// Row indices, from 0, in any order
    #[arg(long, value_name = "FILE", requires = "cols")]
    pub rows: Option<PathBuf>,
    /// Column indices, from 0, in any order
    #[arg(long, value_name = "FILE", requires = "rows")]
    pub cols: Option<PathBuf>,
    /// The result: .npy, .h5, .mtx, .csv, .tsv, .txt or .dat
    #[arg(long, value_name = "FILE")]
    pub output: PathBuf,
}

#[derive(Args)]
pub(super) struct Sample {
    /// The stored matrix, which must be positive definite, or its factorization
    #[arg(value_name = "A.h5")]
    pub matrix: PathBuf,
    /// The number of vectors
    #[arg(long, value_name = "M")]
    pub count: usize,
    /// Determines the vectors
    #[arg(long, value_name = "K", default_value_t = 0)]
    pub seed: u64,
    /// With the inverse as their covariance
    #[arg(long)]
    pub inverse: bool,
    #[command(flatten)]
    pub added: Added,
    /// The vectors, one in each column: .npy, .h5, .mtx, .csv, .tsv, .txt or .dat
    #[arg(long, value_name = "FILE")]
    pub output: PathBuf,
}

#[derive(Args)]
pub(super) struct Eigen {
    /// The stored matrix
    #[arg(value_name = "A.h5")]
    pub matrix: PathBuf,
    /// Find the eigenvalues that are nearest to this
    #[arg(long, value_name = "S", allow_hyphen_values = true, required_unless_present = "below", requires_all = ["count", "output"])]
    pub near: Option<f64>,
    /// How many
    #[arg(long, value_name = "K", requires = "near")]
    pub count: Option<usize>,
    /// The eigenvalues, in ascending order: .npy, .h5, .mtx, .csv, .tsv, .txt or .dat
    #[arg(long, value_name = "VALUES", requires = "near")]
    pub output: Option<PathBuf>,
    /// Their eigenvectors, one in each column
    #[arg(long, value_name = "FILE", requires = "near")]
    pub vectors: Option<PathBuf>,
    /// Print the number of eigenvalues below this
    #[arg(long, value_name = "S", allow_hyphen_values = true)]
    pub below: Option<f64>,
}

#[derive(Args)]
pub(super) struct Info {
    /// A stored matrix, factorization or sketch
    pub file: PathBuf,
    /// Print the stored report
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub(super) struct Plot {
    /// One stored matrix, or reports of `hbs compress`
    #[arg(required = true, value_name = "A.h5 | REPORT.json")]
    pub inputs: Vec<PathBuf>,
    /// The picture
    #[arg(long, value_name = "FIGURE.svg")]
    pub output: PathBuf,
}
