//! Processes, the tree that they share, and the three sweeps over it. This is the only crate that names MPI.

#![deny(unsafe_op_in_unsafe_fn)]

mod boxes;
mod comm;
mod copies;
mod desk;
mod host;
mod launcher;
mod layout;
mod limit;
mod neighbours;
mod relay;
mod route;
mod schedule;
mod sweep;
#[cfg_attr(not(feature = "mpi"), path = "no_transport.rs")]
mod transport;
mod tree;

pub use boxes::{Boxes, Halo};
pub use comm::{Comm, Failure, Mail, Message, Progress, added, earlier, end_to_end, mail};
pub use copies::Copies;
pub use desk::Desk;
pub use host::{peak_memory, release_memory, show_bytes};
pub use layout::{Fetched, Layout, MAX_SIZE};
pub use limit::transfer_limit;
pub use neighbours::{Neighbourhood, Turns};
pub use relay::Relay;
pub use route::{Holders, Route};
pub use schedule::Order;
pub use sweep::{Partition, sum_of};
pub use transport::{Mpi, RawComm};
#[cfg(feature = "mpi")]
pub use transport::{RawInfo, no_info};
pub use tree::{Node, Tree};

/// Messages keep their order within a channel. Only a question may come from a process that its receiver does not know of.
#[derive(Clone, Copy)]
enum Channel {
    Plain,
    /// Letters that may lie unread during a collective.
    Relay,
    Question,
    Answer,
}

mod prelude {
    pub use faer::{MatMut, MatRef, reborrow::*};
    pub use serde::{Deserialize, Serialize};
    pub use {hbs_base::*, hbs_dense::*};
}
