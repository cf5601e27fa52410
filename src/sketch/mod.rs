//! Test matrices and samples: Ω, Y = A Ω, Ψ and Z = A* Ψ.

mod balancing;
mod batch;
mod held;
mod sampler;

pub(crate) use balancing::{BALANCING_PRODUCTS, Balancing, COLUMNS as WATCHED_COLUMNS};
pub use batch::Batch;
pub(crate) use batch::{NAMES, Source};
pub(crate) use held::Held;
pub(crate) use sampler::{DEPENDENT_ROWS, Sampler, check_columns, check_independent, rows_to_check};
