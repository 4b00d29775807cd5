//! Raft logs, and the types that stand for openraft's on disk and on the wire.

mod command;
mod database;
mod log;
mod store;
mod types;
mod watermark;

pub(crate) use command::{Command, Outcome};
pub(crate) use database::{Edit, write_buffer_bytes};
pub(crate) use log::LogStore;
pub(crate) use store::Store;
pub(crate) use types::{
    Ballot, LogEntry, Members, Payload, Position, Types, from_stored, to_stored,
};
