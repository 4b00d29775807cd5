//! What clients do while the faults strike.

pub(crate) mod backups;
pub(crate) mod bulk;
pub(crate) mod commands;
pub(crate) mod copies;
pub(crate) mod errands;
pub mod index;
mod ledger;
mod source;
