//! Cluster state and planner of the Tenprint index.
