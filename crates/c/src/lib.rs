//! The C interface. `include/hbs.h` is generated from this crate by cbindgen.

#![allow(non_camel_case_types, clippy::missing_safety_doc)]
#![deny(unsafe_op_in_unsafe_fn)]

mod answer;
mod call;
mod compress;
mod files;
mod handles;
mod hermitian;
mod iterate;
mod kernel;
mod matrix;
mod named;
mod options;
mod session;
mod skeletonize;

mod prelude {
    pub use faer::{MatMut, MatRef};
    pub use hbs::{Either, either};
    pub use {hbs_base::*, hbs_comm::*, hbs_dense::*};
}
