//! One module for each command, or group of commands.

mod analyze;
mod cluster;
mod index;
mod init;
mod key;
#[cfg(feature = "node")]
mod node;

use crate::context::Context;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Compare chunking settings on your own data
    Analyze(analyze::Args),
    /// Make a new repository
    Init(init::Args),
    /// List, add, remove and change the passwords of a repository
    Key(key::Args),
    /// Use the fingerprint index by itself
    Index(index::Args),
    /// Run one node of a cluster
    #[cfg(feature = "node")]
    Node(node::Args),
    /// Set up, inspect and manage a cluster
    Cluster(cluster::Args),
}

pub async fn run(command: Command, context: &Context) -> anyhow::Result<()> {
    match command {
        Command::Analyze(args) => analyze::run(args, context).await,
        Command::Init(args) => init::run(args, context).await,
        Command::Key(args) => key::run(args, context).await,
        Command::Index(args) => index::run(args, context).await,
        #[cfg(feature = "node")]
        Command::Node(args) => node::run(args, context).await,
        Command::Cluster(args) => cluster::run(args, context).await,
    }
}
