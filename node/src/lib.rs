//! The server of the Tenprint index.
