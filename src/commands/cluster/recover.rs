//! `cluster recover`

use anyhow::bail;
use serde_json::json;
use tenprint_client::Cluster;
use tenprint_protocol::{
    RangeId,
    admin::{AdminReply, AdminRequest, LostRange},
};

use super::{ask_or, list, wait_for, wrong_reply};
use crate::{
    context::Context,
    output::{is_confirmed, note},
};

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
    let mut lost = survey(&cluster).await?;
    let go_ahead = !lost.is_empty() && !args.dry_run;
    announce(&lost);
    if go_ahead {
        if !args.yes && !is_confirmed().await? {
            bail!(
                "nothing was changed; to accept these losses, run `tenprint cluster recover --yes`"
            );
        }
        restart(&cluster, &lost).await?;
        // The restarted coordinator may know of ranges that no answering node had heard of.
        let more = survey(&cluster).await?;
        if !more.is_empty() {
            announce(&more);
            let is_given_up = |node| lost.iter().any(|range| range.lost.contains(node));
            let is_covered = args.yes && more.iter().flat_map(|range| &range.lost).all(is_given_up);
            if !is_covered && !is_confirmed().await? {
                bail!(
                    "the recovery is unfinished, because these losses were not listed at first; \
                     check the nodes, and run `tenprint cluster recover` again"
                );
            }
            restart(&cluster, &more).await?;
            lost.extend(more);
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

async fn survey(cluster: &Cluster) -> anyhow::Result<Vec<LostRange>> {
    match cluster
        .admin(AdminRequest::Recover { confirmed: false })
        .await?
    {
        AdminReply::Recovery(lost) => Ok(lost),
        _ => Err(wrong_reply()),
    }
}

async fn restart(cluster: &Cluster, lost: &[LostRange]) -> anyhow::Result<()> {
    let unlisted = AdminRequest::Recover { confirmed: true };
    match ask_or(cluster, AdminRequest::RecoverListed(lost.to_vec()), unlisted).await {
        Err(error) if error.is_unreachable() => Err(anyhow::Error::from(error)
            .context("the recovery may be unfinished, and goes on if `tenprint cluster recover` is run again")),
        reply => Ok(reply.map(drop)?),
    }
}

fn announce(lost: &[LostRange]) {
    lost.iter().for_each(|range| note!("{}", describe(range)));
    if !lost.is_empty() {
        note!(
            "Recovery removes the lost nodes for good, and every repository then needs `tenprint rebuild-index`. \
             If they can be started again, do that instead."
        );
    }
}

fn describe(range: &LostRange) -> String {
    let fate = match (range.survivor, range.range) {
        (Some(node), RangeId::COORDINATOR) => {
            format!(
                "from node {node}, and may lose its latest leases, settings, spaces and revocations"
            )
        }
        (Some(node), _) => {
            format!("from node {node}, and may lose its latest inserts and removals")
        }
        (None, _) => "EMPTY, and loses all its entries".into(),
    };
    let (id, lost) = (range.range, list(&range.lost));
    format!("range {id} has lost its replicas on nodes {lost}: it restarts {fate}")
}
