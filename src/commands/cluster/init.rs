//! `cluster init`

use std::time::Duration;

use anyhow::anyhow;
use tenprint_client::{IndexError, Refusal};
use tenprint_protocol::admin::{AdminRequest, ClusterStatus, Overview, Setting};
use tokio::time::{Instant, timeout_at};

use super::{fetch_status, settings, wait_for};
use crate::{
    context::Context,
    exit::Exit,
    output::note,
    units::{duration, parse_duration},
};

/// How long one node is tried before the next.
const TURN: Duration = Duration::from_millis(300);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: settings::Args,

    /// How long to wait for the nodes
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = parse_duration)]
    wait: Duration,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let changes = args.settings.changes()?;
    let status = if context.addresses().is_empty() {
        let cluster = context.cluster(None).await?;
        cluster.admin(AdminRequest::Set(changes)).await?;
        fetch_status(&cluster).await?
    } else {
        found(context, context.addresses(), changes, args.wait).await?
    };
    let overview = Overview {
        status,
        ..context.cluster(None).await?.overview().await?
    };
    let status = &overview.status;
    context.confirm(&super::status::to_json(&overview), |out| {
        let nodes = super::list(status.nodes.iter().map(|node| node.id));
        writeln!(out, "cluster {} is ready, on nodes {nodes}", status.cluster)
    })
}

/// Founds the cluster unless it exists, and waits until every range has a leader.
pub async fn found(
    context: &Context,
    addresses: &[String],
    changes: Vec<Setting>,
    wait: Duration,
) -> anyhow::Result<ClusterStatus> {
    let deadline = Instant::now() + wait;
    let left = || deadline.saturating_duration_since(Instant::now());
    // One node alone is asked: two whose `--join` lists differ could each found a cluster.
    let (founder, is_new) = first_to_answer(context, addresses, deadline).await?;
    let founder = context
        .connect(std::slice::from_ref(founder))?
        .with_patience(left());
    founder.admin(AdminRequest::Init(changes.clone())).await?;
    founder.space("default").await?;

    let mut trouble = String::from("a range has no leader");
    let ready = wait_for(&founder, |status| {
        if let Some(problem) = status.problems.first() {
            trouble.clone_from(&problem.what);
        }
        let is_led = status.ranges.iter().all(|range| range.leader.is_some());
        Ok(is_led && (status.healthy || !is_new))
    });
    let Ok(status) = timeout_at(deadline, ready).await else {
        let waited = duration(wait);
        let late = anyhow!(
            "the cluster is not ready after {waited}: {trouble}; see `tenprint cluster status`"
        );
        return Err(Exit::Unreachable.because(late));
    };
    let status = status?;
    if status.settings.with(&changes) != Ok(status.settings) {
        note!(
            "warning: the cluster exists, and keeps its settings; change them with `tenprint cluster set`"
        );
    }
    Ok(status)
}

/// A node that is up, and whether it has yet to be part of a cluster.
async fn first_to_answer<'a>(
    context: &Context,
    addresses: &'a [String],
    deadline: Instant,
) -> anyhow::Result<(&'a String, bool)> {
    let is_new = |error: &IndexError| error.refusal() == Some(&Refusal::NotInitialised);
    let mut announced = false;
    while Instant::now() < deadline {
        let round_ends = Instant::now() + TURN;
        for address in addresses {
            let node = context
                .connect(std::slice::from_ref(address))?
                .with_patience(TURN);
            match node.admin(AdminRequest::Status).await {
                Ok(_) => return Ok((address, false)),
                Err(error) if is_new(&error) => return Ok((address, true)),
                Err(error) if error.is_unreachable() => tracing::info!("{error}"),
                Err(error) => return Err(error.into()),
            }
        }
        if !std::mem::replace(&mut announced, true) {
            note!("waiting for a node at {}", addresses.join(" or "));
        }
        tokio::time::sleep_until(round_ends).await;
    }
    // Once more, for an error that says what each address did.
    let all = context
        .connect(addresses)?
        .with_patience(TURN * addresses.len() as u32);
    fetch_status(&all).await.map(|_| (&addresses[0], false))
}
