//! Fuzz targets for the parsers that Tenprint has of its own.
//!
//! A [`Target`] gives any bytes to a parser, and then uses what was parsed.
//! Checksums are made to match and seals are left out, so that they hide nothing.
//! libFuzzer drives the targets in `main.rs`, and seeded mutations do in `tests/`.

mod index;
mod repository;
mod wire;

/// One parser, and the properties of what it accepts.
pub struct Target {
    /// As `fuzz/run` takes it.
    pub name: &'static str,
    /// Says whether the input was accepted, and panics if it breaks a property.
    pub check: fn(&[u8]) -> bool,
    /// Inputs that are accepted, for mutations to start from.
    pub samples: fn() -> Vec<Vec<u8>>,
}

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
