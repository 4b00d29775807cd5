//! One module for each command, or group of commands.

mod amend;
mod analyze;
mod backup;
mod check;
mod choose;
mod cluster;
mod copy;
mod diff;
mod dump;
mod find;
mod forget;
mod from;
mod hosts;
mod index;
mod init;
mod key;
mod ls;
mod manual;
mod mount;
#[cfg(feature = "node")]
mod node;
mod prune;
mod rebuild_index;
mod restore;
mod rewrite;
mod several;
mod snapshots;
mod stats;
mod tag;
mod upgrade;

pub use self::index::check_list;
use crate::{context::Context, flags::Flags};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Compare chunking settings on your own data
    Analyze(analyze::Args),
    /// Make a new repository
    Init(init::Args),
    /// Save files, or a stream, as a new snapshot
    Backup(Box<backup::Args>),
    /// Bring a snapshot back into a folder
    Restore(restore::Args),
    /// List the snapshots, oldest first
    Snapshots(snapshots::Args),
    /// Show when each host last backed up, and which are late
    Hosts(hosts::Args),
    /// Look for paths in all snapshots
    Find(find::Args),
    /// List the paths in a snapshot
    Ls(ls::Args),
    /// Show what differs between two snapshots
    Diff(diff::Args),
    /// Write a file from a snapshot to stdout, or a folder as tar
    Dump(dump::Args),
    /// Browse the snapshots as a read-only file system
    Mount(mount::Args),
    /// Copy snapshots from another repository
    Copy(copy::Args),
    /// Change the tags of snapshots
    Tag(tag::Args),
    /// Take files out of snapshots
    Rewrite(rewrite::Args),
    /// Drop snapshots, by name or by retention rules
    Forget(Box<forget::Args>),
    /// Free the space of what no snapshot needs
    Prune(prune::Args),
    /// Look for damage in a repository and its index
    Check(check::Args),
    /// Fill an index from the repository, and make it the repository's
    RebuildIndex(rebuild_index::Args),
    /// Show how much a repository holds
    Stats(stats::Args),
    /// List, add, remove and change the passwords of a repository, and hosts' write-only keys
    Key(key::Args),
    /// Raise a repository's format, so that it can have write-only keys
    Upgrade(upgrade::Args),
    /// Use the fingerprint index by itself
    Index(index::Args),
    /// Run one node of a cluster
    #[cfg(feature = "node")]
    Node(node::Args),
    /// Set up, inspect and manage a cluster
    Cluster(cluster::Args),
    /// Write a shell's completion script
    Completions(manual::CompletionsArgs),
    /// Write the man pages
    Man(manual::ManArgs),
}

impl Command {
    /// Fills in what neither flags nor the environment gave, from the file of `--config`.
    #[cfg_attr(not(feature = "node"), expect(unused_variables))]
    pub fn read_config(&mut self, flags: &mut Flags) -> anyhow::Result<()> {
        #[cfg(feature = "node")]
        if let Self::Node(args) = self {
            args.read_config(flags)?;
        }
        Ok(())
    }
}

pub async fn run(command: Command, context: &Context) -> anyhow::Result<()> {
    match command {
        Command::Analyze(args) => analyze::run(args, context).await,
        Command::Init(args) => init::run(args, context).await,
        Command::Backup(args) => backup::run(*args, context).await,
        Command::Restore(args) => restore::run(args, context).await,
        Command::Snapshots(args) => snapshots::run(args, context).await,
        Command::Hosts(args) => hosts::run(args, context).await,
        Command::Find(args) => find::run(args, context).await,
        Command::Copy(args) => copy::run(args, context).await,
        Command::Tag(args) => tag::run(args, context).await,
        Command::Rewrite(args) => rewrite::run(args, context).await,
        Command::Ls(args) => ls::run(args, context).await,
        Command::Diff(args) => diff::run(args, context).await,
        Command::Dump(args) => dump::run(args, context).await,
        Command::Mount(args) => mount::run(args, context).await,
        Command::Forget(args) => forget::run(*args, context).await,
        Command::Prune(args) => prune::run(args, context).await,
        Command::Check(args) => check::run(args, context).await,
        Command::RebuildIndex(args) => rebuild_index::run(args, context).await,
        Command::Stats(args) => stats::run(args, context).await,
        Command::Completions(args) => manual::completions(args),
        Command::Man(args) => manual::man(args),
        Command::Key(args) => key::run(args, context).await,
        Command::Upgrade(args) => upgrade::run(args, context).await,
        Command::Index(args) => index::run(args, context).await,
        #[cfg(feature = "node")]
        Command::Node(args) => node::run(args, context).await,
        Command::Cluster(args) => cluster::run(args, context).await,
    }
}
