//! Dense kernels on faer's views, and their workspace.
//!
//! Most blocks have 4 to 200 rows, where general routines spend more on packing and dispatch than on flops.
//! Our kernels work in place on columns, and pick their instructions at run time. Larger blocks spend their
//! flops in faer's matrix product.

mod block;
mod copy;
mod elementary;
mod gemm;
mod interpolate;
mod large;
mod lq;
mod pivoted;
mod simd;
mod spectrum;
mod square;
#[cfg(test)]
mod tests;
mod triangular;

pub(crate) use block::{Block, storage_for};
pub(crate) use copy::{average, copy, fetch_early, first_non_finite, frobenius, largest, scale};
pub(crate) use elementary::{Hankel, cis, exp, ln};
pub(crate) use gemm::{Factor, add_chained_product, add_product, product, set_product, sub_product};
pub(crate) use interpolate::{interpolate, narrowed, pseudo_inverse, rows_to_fit};
pub(crate) use large::is_large;
pub(crate) use lq::{lq, orthonormal_rows};
pub(crate) use pivoted::PivotedLq;
pub(crate) use simd::vectorized;
pub(crate) use spectrum::Spectrum;
pub(crate) use square::{Determinant, cholesky, clear_upper, eigenpairs, gram, invert, stable_cholesky};
pub(crate) use triangular::{solve_lower, solve_lower_adjoint, solve_lower_from_right};
