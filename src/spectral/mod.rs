//! Eigenvalues and functions of a Hermitian matrix, from factorizations of it with shifts.

mod eigen;
mod fractions;
mod function;
mod inertia;
mod subspace;

pub use eigen::Eigenpairs;
pub use fractions::MatrixFunction;
pub(crate) use function::Evaluated;
