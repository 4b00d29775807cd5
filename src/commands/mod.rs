//! One module for each command, or group of commands.

mod analyze;
mod cluster;
mod index;

use crate::context::Context;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Compare chunking settings on your own data
    Analyze(analyze::Args),
    /// Use the fingerprint index by itself
    Index(index::Args),
    /// Set up, inspect and manage a cluster
    Cluster(cluster::Args),
}

pub async fn run(command: Command, context: &Context) -> anyhow::Result<()> {
    match command {
        Command::Analyze(args) => analyze::run(args, context).await,
        Command::Index(args) => index::run(args, context).await,
        Command::Cluster(args) => cluster::run(args, context).await,
    }
}
