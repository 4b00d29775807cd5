//! What every fuzz target offers.

/// One parser, and the properties of what it accepts.
pub struct Target {
    /// As `fuzz/run` takes it.
    pub name: &'static str,
    /// Says whether the input was accepted, and panics if it breaks a property.
    pub check: fn(&[u8]) -> bool,
    /// Inputs that are accepted, for mutations to start from.
    pub samples: fn() -> Vec<Vec<u8>>,
}

/// Samples that are text.
pub fn texts(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|&text| text.into()).collect()
}
