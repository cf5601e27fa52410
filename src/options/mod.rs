//! What the caller asks for. Each option is one row of a `declare!`, from which the field of the Rust struct, the
//! program's flag, the config's key, Python's argument and the name in C all follow.

mod compression;
mod declare;
mod iteration;

pub use compression::*;
pub use declare::{Declared, Kind, Reach, Settings, Value};
pub use hbs_base::{Name, Spelling};
pub use iteration::*;

pub(crate) use declare::in_folder;
