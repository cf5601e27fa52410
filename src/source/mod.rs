//! From the description of an operator, as in a config, to the operator.

mod build;
mod context;
mod open;
mod spec;

pub(crate) use build::Inner;
pub(crate) use context::Context;
pub(crate) use open::Opened;
pub(crate) use spec::{MODIFIED_SKETCH, Problem, Spec, parse_scalar, rebase, written_scalar};
