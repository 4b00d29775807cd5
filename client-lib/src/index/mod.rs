//! The index client: sorts a batch, cuts it at range bounds and sends the parts
//! to all the ranges' leaders at once, in one request to each node.
//!
//! A stale route or a dead leader costs a retry of one part. A call fails only
//! when a node refuses it for good, or when it has made no progress for as long
//! as [`Cluster::with_patience`] allows.

mod by_node;
mod claims;
mod cluster;
mod error;
mod leader;
mod patience;
mod peer;
mod routes;
mod sort;
mod space;
mod writer;

pub use cluster::Cluster;
pub use error::IndexError;
pub use space::Space;
pub(crate) use space::joined;
