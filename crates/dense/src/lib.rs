//! The two scalars, dense kernels on faer's views, and their workspace.
//!
//! Most blocks have 4 to 200 rows, where general routines spend more on packing and dispatch than on flops.
//! Our kernels work in place on columns, and pick their instructions at run time. Larger blocks spend their
//! flops in faer's matrix product.

#![deny(unsafe_op_in_unsafe_fn)]

mod block;
mod compiled;
mod copy;
mod elementary;
mod factored;
mod gemm;
mod interpolate;
mod large;
mod lq;
mod pack;
mod pairs;
mod pivoted;
mod profile;
mod random;
mod routines;
mod scalar;
mod simd;
mod single;
mod spectrum;
mod square;
mod symmetry;
mod table;
#[cfg(test)]
mod tests;
mod triangular;

pub use block::{Block, as_bytes, storage_for};
pub use compiled::compiled;
pub use copy::{Factor, average, copy, fetch_early, fetch_view, first_non_finite, frobenius, largest, scale, weigh};
pub use factored::{Lu, Triangle, diagonal_product, large_cholesky};
pub use gemm::{add_chained_product, add_product, product, set_product, sub_product};
pub use interpolate::{Mixture, interpolate, narrowed, pseudo_inverse, rows_to_fit};
pub use large::is_large;
pub use lq::{lq, orthonormal_rows};
pub use pairs::{LANES, WIDE, add_sums, spread, square_distances};
pub use pivoted::PivotedLq;
pub use profile::Profile;
pub use random::{Stream, TILE, fill_gaussian};
pub use scalar::{Scalar, binade, c64, ratio};
pub use simd::vectorized;
pub use single::add_single_product;
pub use spectrum::Spectrum;
pub use square::{Determinant, cholesky, clear_upper, eigenpairs, gram, invert, stable_cholesky};
pub use symmetry::{Mode, Symmetry};
pub use table::Table;
pub use triangular::{solve_lower, solve_lower_adjoint, solve_lower_from_right};

mod prelude {
    pub use faer::{Mat, MatMut, MatRef, reborrow::*};
    pub use hbs_base::*;
    pub use serde::{Deserialize, Serialize};

    pub use crate::scalar::*;
}
