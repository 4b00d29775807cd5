//! What clients and nodes of the Tenprint index say to each other.
//!
//! A cluster holds named spaces. A space is cut into ranges, each an
//! [`Interval`] of fingerprints with a Raft group of its own. Clients send
//! sorted [`Batch`]es to the leaders of those ranges over the [`Index`] service.
//!
//! Messages are bincode, so the order of fields, variants and methods is the
//! wire format. A released message never changes. Methods and variants are
//! appended under a new wire version, and sent only over a connection that has it.
//! What nodes say among themselves is private to `tenprint-node`.
//!
//! The wire format is stable. Of the Rust interface, only what `tenprint-client`
//! exports again is.
//!
//! # Layers
//!
//! 1. `failpoint`, `ids`, `limits`, `simulation`, `text`: what everything shares
//! 2. `fingerprint`, `route`, `refusal`, `batch`, `answers`, `write`, `parts`: the index's requests and answers
//! 3. `certificates`, `transport`: connections, and who may make them
//! 4. `hosts`, `catalogue`, `settings`, `status`, `overview`, `admin`: requests to the coordinator
//! 5. `service`: all the methods that a node offers to clients

pub mod admin;
mod answers;
mod batch;
pub mod catalogue;
pub mod certificates;
#[doc(hidden)]
pub mod failpoint;
mod fingerprint;
pub mod hosts;
mod ids;
pub mod limits;
mod overview;
mod parts;
mod refusal;
mod route;
mod service;
mod settings;
#[doc(hidden)]
pub mod simulation;
mod status;
mod text;
pub mod transport;
mod write;

pub use answers::{Answers, Bitmap, Claim, Claims};
pub use batch::{Batch, Keyed};
pub use fingerprint::{Entry, Fingerprint, Interval, ParseFingerprintError};
pub use ids::{ClusterId, Epoch, LeaseId, NodeId, RangeId, SpaceId};
pub use parts::{
    Advice, BY_NODE_SINCE, ClaimRequest, LookupRequest, Outcomes, Parts, Wait, check_parts,
};
pub use refusal::{Refusal, check_name};
pub use route::{RangeRef, Route, SpaceRoutes};
pub use service::{Index, IndexClient, IndexRequest, IndexResponse};
pub use text::{SIZE_UNITS, label_value, printable, size};
pub use write::{Change, Fence, Write, WriteId};
