//! `index spaces` and `index drop`

use anyhow::{Context as _, anyhow, bail};
use serde::Serialize;
use serde_json::json;
use tenprint_client::Cluster;
use tenprint_protocol::{
    admin::{AdminRequest, RangeStatus},
    catalogue::REPOSITORY_SPACE_PREFIX,
};

use crate::{
    commands::cluster::fetch_status,
    context::Context,
    exit::Exit,
    output::{is_confirmed, note, table},
    units::count,
};

#[derive(Serialize)]
struct Space {
    name: String,
    ranges: u64,
    /// As the ranges' leaders last reported.
    entries: u64,
}

async fn spaces(cluster: &Cluster) -> anyhow::Result<Vec<Space>> {
    let space = |ranges: &[RangeStatus]| Space {
        name: ranges[0].space.clone(),
        ranges: ranges.len() as u64,
        entries: ranges.iter().map(|range| range.entries).sum(),
    };
    let ranges = fetch_status(cluster).await?.ranges;
    Ok(ranges
        .chunk_by(|a, b| a.space == b.space)
        .map(space)
        .collect())
}

pub async fn list(context: &Context) -> anyhow::Result<()> {
    let spaces = spaces(&context.cluster(None).await?).await?;
    let row = |space: &Space| {
        [
            count(space.ranges),
            count(space.entries),
            space.name.clone(),
        ]
    };
    context.report(&spaces, |out| {
        table(out, &["RANGES", "ENTRIES", "SPACE"], spaces.iter().map(row))
    })
}

pub async fn drop(name: Option<&str>, yes: bool, context: &Context) -> anyhow::Result<()> {
    let unnamed = || {
        Exit::Usage.because(anyhow!(
            "give --space NAME; `tenprint index spaces` lists them"
        ))
    };
    let name = name.ok_or_else(unnamed)?;
    let cluster = context.cluster(None).await?;
    let space = spaces(&cluster)
        .await?
        .into_iter()
        .find(|space| space.name == name);
    let space = space.with_context(|| {
        format!("there is no space named {name:?}; `tenprint index spaces` lists them")
    })?;
    if !yes {
        note!(
            "This deletes the space {name:?} for good, with about {} entries.",
            count(space.entries)
        );
        if name.starts_with(REPOSITORY_SPACE_PREFIX) {
            note!(
                "A repository that still uses it takes no backups until `tenprint rebuild-index` is run."
            );
        }
        if context.addresses().is_empty() {
            note!("Tenprint 0.1.0 cannot open this embedded index afterwards.");
        }
        if !is_confirmed().await? {
            bail!("nothing was changed; to drop the space, give --yes");
        }
    }
    cluster.admin(AdminRequest::DropSpace(name.into())).await?;
    context.confirm(&json!({ "dropped": name }), |out| {
        writeln!(out, "the space {name:?} is dropped")
    })
}
