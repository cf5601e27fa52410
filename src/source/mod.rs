//! From the description of an operator, as in a config, to the operator.

mod added;
mod build;
mod compress;
mod context;
mod open;
mod spec;

pub(crate) use added::Added;
pub(crate) use build::{Built, Inner};
pub(crate) use compress::Job;
pub(crate) use context::Context;
pub use context::read_points;
pub(crate) use open::Opened;
pub(crate) use spec::{Lengths, Problem, Spec, parse_scalar, rebase, written_scalar};
