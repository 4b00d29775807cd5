//! Starts real Tenprint processes for tests, benchmarks and fault runs.
