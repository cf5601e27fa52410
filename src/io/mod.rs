//! Files: the users' formats, and our own storage. This is the only module that names HDF5.

pub(crate) mod formats;
mod h5;
mod input;
mod output;
mod pieces;
pub(crate) mod storage;

pub(crate) use input::split_location;
pub(crate) use output::Output;
