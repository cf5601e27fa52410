//! The formats in which users keep matrices, vectors, points and indices.

mod array;
mod binary;
mod cells;
mod content;
mod fortran;
mod harwell;
mod hdf5;
mod market;
mod matlab;
mod matlab4;
mod mesh;
mod npy;
mod npz;
mod number;
mod octave;
mod open;
mod petsc;
mod points;
mod result;
mod sparse;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod variables;

pub(crate) use array::Array;
pub(crate) use content::Budget;
pub(crate) use number::parse_number;
pub(crate) use open::Purpose;
pub use points::read_points;
pub(crate) use points::{Choice, Points};
pub(crate) use result::ResultFile;
pub(crate) use text::read_text;
