//! One module for each command, or group of commands.

mod cluster;
mod index;

use crate::context::Context;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Use the fingerprint index by itself
    Index(index::Args),
    /// Set up, inspect and manage a cluster
    Cluster(cluster::Args),
}

pub async fn run(command: Command, context: &Context) -> anyhow::Result<()> {
    match command {
        Command::Index(args) => index::run(args, context).await,
        Command::Cluster(args) => cluster::run(args, context).await,
    }
}
