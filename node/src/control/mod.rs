//! The coordinator's I/O: joining a cluster, reporting to it, and leading it.
//!
//! Every node reports twice a second to whichever node leads range 0, and passes
//! clients' requests on to it. That leader keeps the reports in memory, logs what
//! they say about ranges, and carries out what `tenprint_coordinator::plan` decides.

mod admin;
mod catalogue;
mod chores;
mod clock;
mod executor;
mod forward;
mod heard;
mod init;
mod join;
mod leader;
mod messages;
mod recover;
mod reopen;
mod report;
mod routing;
mod spaces;
mod survey;
mod version;

pub(crate) use executor::lead;
pub(crate) use forward::{Contact, admin, catalogue, overview, routes};
pub(crate) use join::{Joining, belong, found, resume};
pub(crate) use leader::{Leader, answer};
pub(crate) use messages::{Request, Response};
pub(crate) use routing::route;
pub(crate) use version::{Hold, adopt_version};
