//! What all crates of `hbs` share: the error type, options within messages, threads, and the time within a product.

#![deny(unsafe_op_in_unsafe_fn)]

mod error;
mod message;
mod timing;
pub mod workers;

pub use error::{Error, Result, catch_quietly, is_catching};
pub use message::{Name, Spelling, as_flag, spelled};
pub use timing::{Moment, coupling};
