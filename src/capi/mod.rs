//! The C interface. `include/hbs.h` is generated from this module by cbindgen.

#![allow(non_camel_case_types, clippy::missing_safety_doc)]

mod call;
mod compress;
mod files;
mod handles;
mod hermitian;
mod iterate;
mod matrix;
mod named;
mod options;
mod session;
mod skeletonize;
