//! Files: the formats that users have, HDF5, and outputs that are written whole or not at all. This is the only crate that
//! names HDF5.

#![deny(unsafe_op_in_unsafe_fn)]

mod formats;
mod h5;
mod input;
mod output;
mod pieces;

pub use formats::{Array, Budget, Choice, POINT_COLUMNS, POINTS_AT, Points, PointsAt, Purpose, ResultFile, Triplets};
pub use formats::{FACTORIZATION, MATRIX, is_matrix, parse_number, read_text};
pub use h5::{Element, Integer, Object, Single, Table, Writer};
pub use input::{not_finite, split_location};
pub use output::{Folder, Output, unwritable};
pub use pieces::{buffer_bytes, pieces};

mod prelude {
    pub use faer::{Mat, MatMut, MatRef};
    pub use {hbs_base::*, hbs_comm::*, hbs_dense::*};
}
