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
mod places;
mod points;
mod result;
mod sparse;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod variables;

pub use array::{Array, Triplets};
pub use content::Budget;
pub use hdf5::{FACTORIZATION, MATRIX, is_matrix};
pub use number::parse_number;
pub use open::Purpose;
pub use places::{POINT_COLUMNS, POINTS_AT, PointsAt};
pub use points::{Choice, Points};
pub use result::ResultFile;
pub use text::read_text;
