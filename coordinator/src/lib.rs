//! What a cluster knows about itself, and what it should do next.
//!
//! [`ClusterState`] and [`Catalogue`] are replicated through the coordinator's
//! Raft log. [`Observed`] is what its leader has heard from the nodes, and is
//! lost with the leader. From the two, [`plan`] derives actions and [`status`]
//! a report. Nothing here does I/O or reads a clock: `tenprint-node` does that.
//!
//! Ranges are the truth about themselves. The range map only follows the
//! [`Descriptor`]s that their leaders report.
//!
//! # Layers
//!
//! 1. `descriptor`, `catalogue`, `bans`: what a range says of itself; repositories' leases and snapshots; who is shut out
//! 2. `state`, `range_map`: what the log replicates
//! 3. `observed`: what the leader has heard
//! 4. `planner`, `upgrade`, `status`, `removal`: what follows from both
//!
//! This crate is a part of the `tenprint` binary, and its Rust interface may change.
//! Other programs use `tenprint-client`.

mod bans;
mod catalogue;
mod descriptor;
mod observed;
mod planner;
mod range_map;
mod removal;
mod state;
mod status;
mod upgrade;

pub use bans::Bans;
pub use catalogue::{Attestation, Catalogue, Census};
pub use descriptor::{Descriptor, ReplicaId, Version};
pub use observed::{
    Ailment, NodeLoad, NodeObservation, Observed, RangeObservation, SILENT_AFTER_MS, Tls, Vitals,
};
pub use planner::{Action, place, plan};
pub use removal::check_removal;
pub use state::{
    ClusterState, Command, Incarnation, Move, NodeIdentity, NodeRecord, RangeRecord, Standing,
};
pub use status::{overview, status};
pub use upgrade::due_version;
