//! Checks of a matrix against its operator: random probes and the norms that they show, and entries that disagree with
//! the products or have changed.

mod check;
mod disagreement;
mod measure;
mod moments;
mod probe;
mod reader;
mod shifted;
mod suspects;

pub(crate) use check::Check;
pub(crate) use disagreement::{Disagreement, ENTRY_FAULTS, SLIGHT, is_gross, rows_apart};
pub(crate) use moments::{CHECK_COLUMNS, Moments, inverse_error};
pub(crate) use probe::{Probe, Witness};
pub(crate) use reader::{Entries, Local, Reader};
pub(crate) use shifted::{check_unchanged, has_shift};
pub(crate) use suspects::WorstRows;
