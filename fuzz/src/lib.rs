//! Fuzz targets for the parsers that Tenprint has of its own.
//!
//! A [`Target`] gives any bytes to a parser, and then uses what was parsed.
//! Checksums are made to match and seals are left out, so that they hide nothing.
//! libFuzzer drives the targets in `main.rs`, and seeded mutations do in `tests/`.
//!
//! # Layers
//!
//! 1. `target`
//! 2. `index`, `repository`, `wire`: the targets, by the crate whose parsers they drive

mod index;
mod repository;
mod target;
mod wire;

pub use target::Target;

/// Every target.
pub static TARGETS: [Target; 6] = [
    wire::WIRE,
    index::PAGES,
    index::MANIFEST,
    repository::TABLE,
    repository::RECIPE,
    repository::LISTING,
];

impl Target {
    /// The target with this name.
    pub fn named(name: &str) -> Option<&'static Self> {
        TARGETS.iter().find(|target| target.name == name)
    }
}
