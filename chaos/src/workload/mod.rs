//! What clients do while the faults strike.

pub mod backups;
pub mod commands;
pub mod index;
mod source;
