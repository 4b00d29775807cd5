//! Raft logs, and the types that stand for openraft's on disk and on the wire.

mod anchor;
mod command;
mod database;
mod footprint;
mod group;
mod pace;
#[cfg(any(test, feature = "simulation"))]
mod stand_in;
mod store;
mod table;
mod torn;
mod types;
mod watermark;
mod writer;

pub(crate) use command::{Command, Insert, Outcome};
pub(crate) use database::write_buffer_bytes;
pub(crate) use group::LogStore;
pub(crate) use pace::TICK;
pub(crate) use store::Store;
pub(crate) use table::Edit;
pub(crate) use torn::torn_from;
pub(crate) use types::{
    Ballot, LogEntry, Members, Payload, Position, Types, from_stored, seeded, to_stored,
};
