//! Answering batches: from memory, by single blocks, or by an index run.

pub(crate) mod lookup;
pub(crate) mod query;
pub(crate) mod reader;
pub(crate) mod run;
pub(crate) mod view;
