//! What needs no disk: sorted entries and their layers, the memtable, pages, and the memory budget.

pub(crate) mod cache;
pub(crate) mod delta;
pub(crate) mod disk;
pub(crate) mod filter;
pub(crate) mod gauge;
pub(crate) mod layers;
pub(crate) mod memtable;
pub(crate) mod pages;
pub(crate) mod pool;
pub(crate) mod resources;
pub(crate) mod search;
pub(crate) mod sorted;
