//! `tenprint tag`.

use std::collections::BTreeSet;

use clap::ArgGroup;
use serde::Serialize;
use tenprint_backup::derive::Amendment;
use tenprint_repository::Snapshot;

use super::{
    amend::{self, Change},
    choose::{SnapshotFlags, split_tags},
    several,
};
use crate::{
    context::Context,
    shown::{counted, short},
};

const EXAMPLES: &str = "\
A snapshot whose tags change gets a new id, and keeps its time and its place among the others.

Examples:
  tenprint tag --add verified 4f2a9c1e
  tenprint tag --host db1 --tag nightly --remove nightly --add daily
  tenprint tag --set '' latest";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group = ArgGroup::new("change").required(true).multiple(true))]
pub struct Args {
    /// Each an id, a unique prefix of one, or `latest` [default: all]
    #[arg(value_name = "SNAPSHOT")]
    snapshots: Vec<String>,

    /// Add these tags (repeatable)
    #[arg(long, group = "change", value_name = "TAG,...")]
    add: Vec<String>,

    /// Remove these tags (repeatable)
    #[arg(long, group = "change", value_name = "TAG,...")]
    remove: Vec<String>,

    /// Replace all tags by these, or with '' by none (repeatable)
    #[arg(long, group = "change", conflicts_with_all = ["add", "remove"], value_name = "TAG,...")]
    set: Vec<String>,

    #[command(flatten)]
    among: SnapshotFlags,
}

#[derive(Serialize)]
struct Report {
    snapshots_changed: usize,
    changes: Vec<Change>,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let repository = crate::repository::open(context).await?;
    let choice = several::choose(&repository, &args.among, &args.snapshots).await?;
    let planned = Vec::from_iter(choice.chosen.iter().filter_map(|snapshot| {
        let change = Amendment {
            tags: args.tags_for(snapshot),
            replaces: true,
            ..Amendment::default()
        };
        (change.tags != snapshot.tags).then_some((snapshot, change))
    }));
    let made = amend::apply(context, &repository, &choice.all, &planned).await?;
    let pairs = || planned.iter().map(|(old, _)| old.id).zip(&made);
    let change = |(old_snapshot_id, &new)| Change {
        old_snapshot_id,
        new_snapshot_id: Some(new),
    };
    let report = Report {
        snapshots_changed: made.len(),
        changes: pairs().map(change).collect(),
    };
    context.confirm(&report, |out| {
        for (old, &new) in pairs() {
            writeln!(out, "snapshot {} is now {}", short(old), short(new))?;
        }
        writeln!(
            out,
            "changed the tags of {}",
            counted(made.len() as u64, "snapshot")
        )
    })?;
    several::fail_if_unreadable(choice.unreadable)
}

impl Args {
    fn tags_for(&self, snapshot: &Snapshot) -> Vec<String> {
        let split =
            |lists: &[String]| BTreeSet::from_iter(lists.iter().flat_map(|it| split_tags(it)));
        if !self.set.is_empty() {
            return split(&self.set).into_iter().collect();
        }
        let mut tags = split(&self.add);
        tags.extend(snapshot.tags.iter().cloned());
        tags.difference(&split(&self.remove)).cloned().collect()
    }
}
