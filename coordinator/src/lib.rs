//! Cluster state and planner of the Tenprint index.

mod catalogue;

pub use catalogue::Catalogue;
