//! The surroundings of one run.

use std::sync::Arc;

use tenprint_testkit::Sandbox;
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use crate::{disk::Disk, journal::Journal, network::Network, plan::Plan};

/// What all parts of one run share. The fields are dropped in this order.
pub struct Stage {
    pub plan: Plan,
    pub journal: Arc<Journal>,
    /// Ends the workloads.
    pub stop: CancellationToken,
    pub runtime: Runtime,
    pub network: Network,
    pub repository: Disk,
    pub sandbox: Sandbox,
}
