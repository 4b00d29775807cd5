//! `cluster split`, `cluster move` and `cluster verify`

use anyhow::{Context as _, bail, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde_json::json;
use tenprint_client::Cluster;
use tenprint_protocol::{
    NodeId, RangeId,
    admin::{AdminReply, AdminRequest, ClusterStatus, ReplicaDigest},
    printable,
};

use super::{fetch_status, nodes::resolve, wait_for, wrong_reply};
use crate::{context::Context, units::count};

/// Each makes several nodes read a whole range.
const VERIFICATIONS_IN_FLIGHT: usize = 4;

pub async fn split(range: RangeId, context: &Context) -> anyhow::Result<()> {
    let cluster = context.cluster(None).await?;
    // A split is sent only once, so first wait out the move that would refuse it.
    wait_for(&cluster, |status| Ok(!is_moving(status, range))).await?;
    let reply = cluster.admin(AdminRequest::Split(range)).await;
    let AdminReply::Split(outcome) =
        reply.with_context(|| format!("cannot split range {range}"))?
    else {
        return Err(wrong_reply());
    };
    context.confirm(&outcome, |out| {
        writeln!(
            out,
            "range {range} is now ranges {} and {}",
            outcome.left, outcome.right
        )
    })
}

fn is_moving(status: &ClusterStatus, range: RangeId) -> bool {
    status.moves.iter().any(|running| running.range == range)
}

#[derive(clap::Args)]
pub struct MoveArgs {
    /// The range's id; 0 is the coordinator's group
    range: RangeId,

    /// The id or address of a node that has a replica
    #[arg(long, value_name = "NODE")]
    from: String,

    /// The id or address of a node that has none
    #[arg(long, value_name = "NODE")]
    to: String,

    /// Return once the move has begun
    #[arg(long)]
    no_wait: bool,
}

pub async fn move_replica(args: MoveArgs, context: &Context) -> anyhow::Result<()> {
    let cluster = context.cluster(None).await?;
    let status = fetch_status(&cluster).await?;
    let (range, from, to) = (
        args.range,
        resolve(&status, &args.from)?,
        resolve(&status, &args.to)?,
    );
    cluster
        .admin(AdminRequest::Move { range, from, to })
        .await?;
    if !args.no_wait {
        let status = wait_for(&cluster, |status| Ok(!is_moving(status, range))).await?;
        let moved = status.ranges.iter().find(|found| found.id == range);
        let replicas = moved.map_or(&status.coordinator.replicas, |moved| &moved.replicas);
        ensure!(
            replicas.contains(&to),
            "the move of range {range} was undone; check node {to} with `tenprint cluster status`"
        );
    }
    let result = json!({ "range": range, "from": from, "to": to, "done": !args.no_wait });
    context.confirm(&result, |out| {
        let verb = if args.no_wait {
            "is moving"
        } else {
            "has moved"
        };
        writeln!(
            out,
            "a replica of range {range} {verb} from node {from} to node {to}"
        )
    })
}

#[derive(Serialize)]
struct Verdict {
    id: RangeId,
    ok: bool,
    /// Why the range could not be verified at all.
    error: Option<String>,
    #[serde(rename = "digests")]
    replicas: Vec<Replica>,
}

#[derive(Serialize)]
struct Replica {
    node: NodeId,
    entries: Option<u64>,
    checksum: Option<String>,
    error: Option<String>,
}

pub async fn verify(context: &Context) -> anyhow::Result<()> {
    let cluster = context.cluster(None).await?;
    let mut verdicts: Vec<Verdict> = Vec::new();
    let mut verified = std::collections::BTreeSet::new();
    // Until no split has made a range that has not been looked at.
    loop {
        let status = fetch_status(&cluster).await?;
        let ids = status
            .ranges
            .iter()
            .map(|range| range.id)
            .chain([RangeId::COORDINATOR]);
        let ids: Vec<_> = ids.filter(|&id| verified.insert(id)).collect();
        if ids.is_empty() {
            break;
        }
        let checks = stream::iter(ids).map(|id| verify_range(&cluster, id));
        verdicts.extend(
            checks
                .buffered(VERIFICATIONS_IN_FLIGHT)
                .try_collect::<Vec<_>>()
                .await?,
        );
    }
    let failed = verdicts.iter().filter(|verdict| !verdict.ok).count();
    context.confirm_unless(
        failed > 0,
        &json!({ "ok": failed == 0, "ranges": verdicts }),
        |out| {
            for verdict in verdicts.iter().filter(|verdict| !verdict.ok) {
                writeln!(out, "range {}: {}", verdict.id, printable(verdict.fault()))?;
                for replica in &verdict.replicas {
                    writeln!(out, "  node {}: {}", replica.node, replica.describe())?;
                }
            }
            writeln!(
                out,
                "{} of {} ranges passed",
                verdicts.len() - failed,
                verdicts.len()
            )
        },
    )?;
    if failed > 0 {
        bail!(
            "verification failed; start nodes that are down, and replace a replica that differs \
             from the others with `tenprint cluster move`"
        );
    }
    Ok(())
}

async fn verify_range(cluster: &Cluster, id: RangeId) -> anyhow::Result<Verdict> {
    let (digests, error) = match cluster.admin(AdminRequest::Verify(id)).await {
        Ok(AdminReply::Verified(digests)) => (digests, None),
        Ok(_) => return Err(wrong_reply()),
        Err(error) => (Vec::new(), Some(error.to_string())),
    };
    let agrees =
        |replica: &ReplicaDigest| replica.digest.is_ok() && replica.digest == digests[0].digest;
    Ok(Verdict {
        id,
        ok: !digests.is_empty() && digests.iter().all(agrees),
        error,
        replicas: digests.iter().map(Replica::new).collect(),
    })
}

impl Verdict {
    fn fault(&self) -> &str {
        let mut checksums = self
            .replicas
            .iter()
            .filter_map(|replica| replica.checksum.as_ref());
        let first = checksums.next();
        match &self.error {
            Some(error) => error,
            None if checksums.any(|checksum| Some(checksum) != first) => "its replicas DIFFER",
            None => "not every replica could be compared",
        }
    }
}

impl Replica {
    fn new(replica: &ReplicaDigest) -> Self {
        let digest = replica.digest.as_ref();
        Self {
            node: replica.node,
            entries: digest.ok().map(|(entries, _)| *entries),
            checksum: digest.ok().map(|(_, checksum)| format!("{checksum:016x}")),
            error: digest.err().cloned(),
        }
    }

    fn describe(&self) -> String {
        match (self.entries, &self.checksum) {
            (Some(entries), Some(checksum)) => {
                format!("{} entries, checksum {checksum}", count(entries))
            }
            _ => printable(self.error.as_deref().unwrap_or_default()).into_owned(),
        }
    }
}
