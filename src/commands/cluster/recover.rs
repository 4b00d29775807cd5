//! `cluster recover`

use std::io::{self, IsTerminal};

use anyhow::bail;
use serde_json::json;
use tenprint_client::Cluster;
use tenprint_protocol::{
    RangeId,
    admin::{AdminReply, AdminRequest, LostRange},
};

use super::{list, wait_for, wrong_reply};
use crate::{context::Context, output::note};

#[derive(clap::Args)]
pub struct Args {
    /// Go ahead without asking
    #[arg(long)]
    yes: bool,

    /// Only say what may be lost
    #[arg(long, conflicts_with = "yes")]
    dry_run: bool,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let cluster = context.cluster(None).await?;
    let mut lost = recover(&cluster, false).await?;
    let go_ahead = !lost.is_empty() && !args.dry_run;
    lost.iter().for_each(|range| note!("{}", describe(range)));
    if !lost.is_empty() {
        note!(
            "Recovery removes the lost nodes for good. If they can be started again, do that instead."
        );
    }
    if go_ahead {
        if !args.yes && !is_confirmed().await? {
            bail!(
                "nothing was changed; to accept these losses, run `tenprint cluster recover --yes`"
            );
        }
        // If the request had to be sent again, its first copy has left nothing to report.
        let restarted = recover(&cluster, true).await?;
        if !restarted.is_empty() {
            lost = restarted;
        }
        wait_for(&cluster, |status| {
            Ok(status.ranges.iter().all(|range| range.leader.is_some()))
        })
        .await?;
    }
    context.report(&json!({ "recovered": go_ahead, "ranges": lost }), |out| {
        let ranges = list(lost.iter().map(|lost| lost.range));
        match (lost.is_empty(), go_ahead) {
            (true, _) => writeln!(
                out,
                "every range has its majority; there is nothing to recover"
            ),
            (false, false) => writeln!(out, "would restart ranges {ranges}"),
            (false, true) => writeln!(
                out,
                "restarted ranges {ranges}; now run `tenprint rebuild-index` for each repository"
            ),
        }
    })
}

async fn recover(cluster: &Cluster, confirmed: bool) -> anyhow::Result<Vec<LostRange>> {
    match cluster.admin(AdminRequest::Recover { confirmed }).await? {
        AdminReply::Recovery(lost) => Ok(lost),
        _ => Err(wrong_reply()),
    }
}

fn describe(range: &LostRange) -> String {
    let fate = match (range.survivor, range.range) {
        (Some(node), RangeId::COORDINATOR) => {
            format!("from node {node}, and may lose its latest leases, settings and spaces")
        }
        (Some(node), _) => {
            format!("from node {node}, and may lose its latest inserts and removals")
        }
        (None, _) => "EMPTY, and loses all its entries".into(),
    };
    let (id, lost) = (range.range, list(&range.lost));
    format!("range {id} has lost its replicas on nodes {lost}: it restarts {fate}")
}

async fn is_confirmed() -> anyhow::Result<bool> {
    if !io::stdin().is_terminal() {
        return Ok(false);
    }
    note!("Type yes to go ahead:");
    let answer = tokio::task::spawn_blocking(|| io::stdin().lines().next()).await?;
    Ok(answer
        .transpose()?
        .is_some_and(|answer| answer.trim() == "yes"))
}
