//! Operators that are written in C or Fortran: the callers of the C interface, and plugins.

mod blocks;
mod floats;
mod operator;
mod plugin;

pub(crate) use blocks::{block, block_mut, checked, count, index_list, layout};
pub(crate) use floats::{as_guest, as_host};
pub(crate) use operator::{HBS_COMPLEX, HBS_REAL, MPI_Comm, hbs_operator, mode};
pub(crate) use plugin::Plugin;
