//! The coordinator's I/O: joining a cluster, reporting to it, and leading it.
//!
//! Every node reports twice a second to whichever node leads range 0, and passes
//! clients' requests on to it. That leader keeps the reports in memory, logs what
//! they say about ranges, and carries out what `tenprint_coordinator::plan` decides.
//! All that is in `leader`. The other modules are what every node does.

mod addresses;
mod bans;
mod clients;
mod compare;
mod context;
mod forward;
mod heard;
mod init;
mod join;
mod leader;
mod orders;
mod record;
mod recover;
mod report;
mod routing;
mod steady_clock;
mod survey;

pub(crate) use addresses::find_moved_nodes;
pub(crate) use bans::{admit, follow_bans};
pub(crate) use clients::{admin, catalogue, permit, routes};
pub(crate) use compare::compare_replicas;
pub(crate) use context::ControlContext;
pub(crate) use forward::{hosts, overview};
pub(crate) use join::{belong, found, resume};
pub(crate) use leader::{answer, lead};
pub(crate) use orders::obey;
pub(crate) use record::{Hold, Joining};
pub(crate) use routing::route;
