//! What clients do while the faults strike.

pub(crate) mod backups;
pub(crate) mod commands;
pub mod index;
mod source;
