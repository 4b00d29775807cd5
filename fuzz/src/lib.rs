//! Fuzz targets for the parsers that Tenprint has of its own.
//!
//! A [`Target`] gives any bytes to a parser, and then uses what was parsed.
//! Checksums are made to match and seals are left out, so that they hide nothing.
//! libFuzzer drives the targets in `main.rs`, and seeded mutations do in `tests/`.
//!
//! # Layers
//!
//! 1. `target`, `released`: what a target is, and the messages of 0.1.0 as samples
//! 2. `catalogue`, `index`, `keys`, `node`, `program`, `repository`, `store`, `summary`, `wire`: the targets

mod catalogue;
mod index;
mod keys;
mod node;
mod program;
mod released;
mod repository;
mod store;
mod summary;
mod target;
mod wire;

pub use target::Target;

/// Every target.
pub static TARGETS: &[Target] = &[
    wire::WIRE,
    wire::FRAMES,
    wire::CERTIFICATE,
    catalogue::CATALOGUE,
    node::PEER,
    node::RECORD,
    node::TORN,
    index::PAGES,
    index::MANIFEST,
    repository::TABLE,
    repository::RECIPE,
    repository::LISTING,
    repository::SNAPSHOT,
    repository::NAME,
    repository::SHORTCUTS,
    repository::CACHE,
    keys::KEY,
    keys::OWNED,
    store::LOCATION,
    store::BUCKET,
    store::AWS,
    summary::SUMMARY,
    program::PROFILE,
    program::LIST,
    program::VALUE,
];

impl Target {
    /// The target with this name.
    pub fn named(name: &str) -> Option<&'static Self> {
        TARGETS.iter().find(|target| target.name == name)
    }
}
