//! What clients asked of the index, and what they were told.

use serde::Serialize;

/// Stands for one fingerprint.
pub type Key = u32;

/// One request of one client, for a batch of keys.
#[derive(Debug, Clone, Serialize)]
pub struct Call {
    pub client: usize,
    pub began_us: u64,
    pub ended_us: u64,
    pub outcome: Outcome,
    pub items: Vec<Item>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    Answered,
    /// It may take effect at any time after it began, in part or not at all.
    Unknown,
    /// The client was told that it changed nothing.
    Failed,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Item {
    pub key: Key,
    pub request: Request,
    /// The key's value beforehand. Means nothing unless the call was answered.
    pub answer: Option<u64>,
}

/// No two inserts of one key have the same value, so a value names its insert.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    Query,
    Insert(u64),
    Remove,
    RemoveIf(u64),
}
