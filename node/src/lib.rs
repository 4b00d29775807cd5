//! A node of the Tenprint index.
//!
//! A node hosts replicas, each a member of one Raft group. From the bottom up:
//!
//! | Module | Job |
//! |---|---|
//! | `raft` | Our stored Raft types, and all groups' logs in one RocksDB |
//! | `range` | What a range remembers beside its entries |
//! | `machine` | A replica's state machine: the paged index, and a stamp on it |
//! | `replica` | A running group member: reads, writes, elections, splits and moves |
//! | `peer` | What nodes say to each other |
//! | `control` | Joining, reporting, and leading the coordinator |
//! | `server` | The service that clients use |
//! | `gate`, `access` | Connections, their limits, and what each role may ask |
//! | `addresses` | Addresses that are wrong, and nodes that have moved |
//! | `ailments` | What is wrong with the node, for status, readiness and metrics |
//! | `watch` | Keeping an eye on the disk, the logs' size and memory |
//! | `monitor` | Metrics, health and the status page |
//!
//! The coordinator is one more group, range 0, whose index stays empty. The
//! embedded default is this same node with one voter and no socket.
//!
//! This crate is a part of the `tenprint` binary, and its Rust interface may change.
//! Other programs use `tenprint-client`.

mod ailments;
mod config;
mod control;
mod disk;
mod error;
mod findings;
mod folder;
mod host;
mod log;
mod machine;
mod messages;
mod meters;
mod monitor;
mod node;
mod peer;
mod planted;
mod range;
#[cfg(test)]
mod released;
mod replica;
mod serving;
mod watch;

pub use config::NodeConfig;
pub use error::NodeError;
pub use node::Node;
