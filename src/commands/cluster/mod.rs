//! `tenprint cluster`

mod certs;
mod hosts;
mod init;
#[cfg(feature = "node")]
mod local;
mod nodes;
mod ranges;
mod recover;
mod revoke;
mod settings;
mod status;
mod strays;

use std::{path::PathBuf, time::Duration};

use tenprint_client::{Cluster, IndexError};
use tenprint_protocol::{
    RangeId,
    admin::{AdminReply, AdminRequest, ClusterStatus},
};

use crate::{context::Context, output::note};

const POLL: Duration = Duration::from_millis(100);

const EXAMPLES: &str = "\
Examples:
  tenprint cluster local --nodes 3 --data /tmp/cluster
  export TENPRINT_CLUSTER=127.0.0.1:7400
  tenprint cluster status
  tenprint cluster set --dead-after 30m
  tenprint cluster drain 4 && tenprint cluster remove 4";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Found a cluster on nodes that are up; safe to repeat
    Init(init::Args),
    /// Show what is unhealthy, then the nodes and ranges
    Status,
    /// Run a whole cluster on loopback, one process a node
    #[cfg(feature = "node")]
    Local(local::Args),
    /// Change settings, and show them all
    Set(settings::SetArgs),
    /// Split a range at its middle page boundary
    Split {
        /// The range's id
        range: RangeId,
    },
    /// Move a replica to another node; rebalancing then leaves the range alone
    Move(ranges::MoveArgs),
    /// Move every replica off a node
    Drain(nodes::DrainArgs),
    /// Take a drain back, so that the node is given replicas again
    Undrain {
        /// The node's id or address
        node: String,
    },
    /// Retire a drained or dead node for good
    Remove(nodes::RemoveArgs),
    /// Compare the replicas of every range at one log position
    Verify,
    /// Restart the ranges that have lost their majority for good
    Recover(recover::Args),
    /// Stop expecting backups of a retired host, on the status page and in the metrics
    ForgetHost {
        /// The name on its certificate, such as client-web
        name: String,
    },
    /// Make a certificate authority, and certificates for nodes, admins and clients
    Certs(certs::Args),
    /// Shut out every certificate of one name, on all nodes, and end its leases
    Revoke {
        /// The name of the certificate's folder, such as client-web, or a path to that folder
        name: String,
    },
    /// Let in a certificate that was made anew under a revoked name, and later ones
    Reinstate {
        /// The new certificate's folder, such as certs/client-web
        folder: PathBuf,
    },
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let asks_an_index = match args.action {
        #[cfg(feature = "node")]
        Action::Local(_) => false,
        Action::Certs(_) => false,
        _ => true,
    };
    if asks_an_index && context.addresses().is_empty() && context.flags.index_dir.is_none() {
        note!("without --cluster or TENPRINT_CLUSTER, this is the embedded index");
    }
    match args.action {
        Action::Init(args) => init::run(args, context).await,
        Action::Status => status::run(context).await,
        #[cfg(feature = "node")]
        Action::Local(args) => local::run(args, context).await,
        Action::Set(args) => settings::run(args, context).await,
        Action::Split { range } => ranges::split(range, context).await,
        Action::Move(args) => ranges::move_replica(args, context).await,
        Action::Drain(args) => nodes::drain(args, context).await,
        Action::Undrain { node } => nodes::undrain(&node, context).await,
        Action::Remove(args) => nodes::remove(args, context).await,
        Action::Certs(args) => certs::run(args, context),
        Action::Revoke { name } => revoke::revoke(&name, context).await,
        Action::Reinstate { folder } => revoke::reinstate(&folder, context).await,
        Action::ForgetHost { name } => hosts::forget(name, context).await,
        Action::Verify => ranges::verify(context).await,
        Action::Recover(args) => recover::run(args, context).await,
    }
}

/// Asks for `request`, or for `released` if the nodes are too old for that.
async fn ask_or(
    cluster: &Cluster,
    request: AdminRequest,
    released: AdminRequest,
) -> Result<AdminReply, IndexError> {
    match cluster.admin(request).await {
        Err(error) if error.is_outdated() => cluster.admin(released).await,
        reply => reply,
    }
}

pub async fn fetch_status(cluster: &Cluster) -> anyhow::Result<ClusterStatus> {
    match cluster.admin(AdminRequest::Status).await? {
        AdminReply::Status(status) => Ok(*status),
        _ => Err(wrong_reply()),
    }
}

/// Polls the status until `is_done` says so, or fails.
async fn wait_for(
    cluster: &Cluster,
    mut is_done: impl FnMut(&ClusterStatus) -> anyhow::Result<bool>,
) -> anyhow::Result<ClusterStatus> {
    loop {
        let status = fetch_status(cluster).await?;
        if is_done(&status)? {
            return Ok(status);
        }
        // A large cluster's status is costly to make.
        tokio::time::sleep(POLL * (1 + status.ranges.len() as u32 / 1000)).await;
    }
}

fn wrong_reply() -> anyhow::Error {
    anyhow::anyhow!("the node answered another request; check that it runs this version")
}

/// As in `1,2,3`.
fn list(items: impl IntoIterator<Item: ToString>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(",")
}
