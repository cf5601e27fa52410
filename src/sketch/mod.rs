//! Test matrices and samples: Ω, Y = A Ω, Ψ and Z = A* Ψ.

mod batch;
mod held;
mod sampler;

pub use batch::Batch;
pub(crate) use batch::{NAMES, Source};
pub(crate) use held::Held;
pub(crate) use sampler::{DEPENDENT_ROWS, Sampler, check_columns, check_independent, rows_to_check};
