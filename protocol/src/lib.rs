//! Fingerprints, ranges, services and transport of the Tenprint index.
