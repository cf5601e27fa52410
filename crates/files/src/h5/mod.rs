//! The border with HDF5. It rests on the bare bindings: the crate `hdf5` changes the library's settings for the
//! whole process, and keeps identifiers that the host's `H5close` or `MPI_Finalize` ends.

mod library;
mod object;
mod table;
mod writer;

pub use object::{Object, has_signature};
pub use table::Table;
pub use writer::{Element, Integer, Single, Writer};
