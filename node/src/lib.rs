//! A node of the Tenprint index.
//!
//! A node holds replicas, each a member of one Raft group, and serves clients from them.
//! The coordinator is one more group, range 0, whose index stays empty. The
//! embedded default is this same node with one voter and no socket.
//!
//! `node` builds three contexts, one each for `peer`, `replica` and `control`. A
//! context names all that its layer may touch, and brings it the clock, randomness,
//! the network and the data folder.
//!
//! # Layers
//!
//! 1. `error`, `config`, `clock`, `random`, `tasks`, `meters`, `ailments`, `planted`: what all layers use
//! 2. `folder`, `log`, `disk`: the data folder, all groups' logs in one RocksDB, and the free space
//! 3. `range`, `machine`: a replica's state machine, which is the paged index and a bookmark on it
//! 4. `messages`, `released`: what nodes say to each other, and a test of every release's bytes
//! 5. `peer`: calling the other nodes, and being known to them
//! 6. `replica`, `findings`: running group members, and what is wrong with them or their node
//! 7. `control`: joining, reporting, giving orders, and leading the coordinator
//! 8. `serving`: connections and their limits, and the services for clients and for nodes
//! 9. `monitor`, `watch`: metrics, health and the status page, and the node's eye on itself
//! 10. `node`: starting and stopping all of it
//! 11. `fuzzing`
//!
//! This crate is a part of the `tenprint` binary, and its Rust interface may change.
//! Other programs use `tenprint-client`.

mod ailments;
mod clock;
mod config;
mod control;
mod disk;
mod error;
mod findings;
mod folder;
#[doc(hidden)]
pub mod fuzzing;
mod log;
mod machine;
mod messages;
mod meters;
mod monitor;
mod node;
mod peer;
mod planted;
mod random;
mod range;
#[cfg(test)]
mod released;
mod replica;
mod serving;
mod tasks;
mod watch;

pub use config::NodeConfig;
pub use error::NodeError;
pub use node::Node;
