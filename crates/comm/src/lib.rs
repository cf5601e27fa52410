//! Processes, the tree that they share, and the three sweeps over it. This is the only crate that names MPI.

#![deny(unsafe_op_in_unsafe_fn)]

mod boxes;
mod comm;
mod copies;
mod host;
mod launcher;
mod layout;
mod limit;
mod neighbours;
mod relay;
mod route;
mod sweep;
#[cfg_attr(not(feature = "mpi"), path = "no_transport.rs")]
mod transport;
mod tree;

pub use boxes::{Boxes, Halo};
pub use comm::{Comm, Failure, Mail, Message, Progress, added, earlier, mail};
pub use copies::Copies;
pub use host::{peak_memory, release_memory, show_bytes};
pub use layout::{Layout, MAX_SIZE};
pub use limit::transfer_limit;
pub use neighbours::{Neighbourhood, Turns};
pub use relay::Relay;
pub use route::{Holders, Route};
pub use sweep::Partition;
pub use transport::{Mpi, RawComm};
#[cfg(feature = "mpi")]
pub use transport::{RawInfo, no_info};
pub use tree::{Node, Tree};

mod prelude {
    pub use faer::{MatMut, MatRef, reborrow::*};
    pub use serde::{Deserialize, Serialize};
    pub use {hbs_base::*, hbs_dense::*};
}
