//! Connections: dialling, TLS, the version handshake, and tarpc on top.
//!
//! tarpc never redials and trusts what it reads. This module adds a [`Link`]
//! that dials again, a [`Budget`] for what callers can make a node hold, and a
//! frame format of our own, so that the wire does not change with tarpc's version.

mod budget;
mod dial;
mod frames;
#[doc(hidden)]
pub mod fuzzing;
mod handshake;
mod in_process;
mod link;
mod listen;
mod serve;
mod socket;

pub use budget::Budget;
pub use dial::Dialer;
pub use frames::{decode, encode};
pub use handshake::Service;
pub use in_process::Connector;
pub use link::{CallError, Link};
pub use listen::{Caller, Incoming, Listener};
pub use serve::serve;
pub use socket::{Connection, Security, Stream, TransportError};

#[cfg(test)]
mod tests;
