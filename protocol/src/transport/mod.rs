//! Connections: dialling, the version handshake, and tarpc on top.
//!
//! tarpc never redials and trusts what it reads. This module adds a [`Link`]
//! that dials again, bounds on frames and deadlines, and a frame format of our
//! own, so that the wire does not change with tarpc's version.

mod frames;
mod handshake;
mod link;
mod socket;

pub use frames::{decode, encode, serve};
pub use handshake::Service;
pub use link::{CallError, Link};
pub use socket::{Connection, Dialer, Incoming, Listener, TransportError};
