//! Operators that are written in C or Fortran: the callers of the C interface, and plugins.

mod blocks;
mod floats;
mod operator;
mod plugin;

pub use blocks::{block, block_mut, checked, count, index_list, layout};
pub use floats::{as_guest, as_host};
pub use operator::{HBS_COMPLEX, HBS_FORWARD, HBS_FORWARD_ONLY, HBS_REAL, MPI_Comm, hbs_kernel, hbs_operator, mode};
pub(crate) use plugin::Plugin;
