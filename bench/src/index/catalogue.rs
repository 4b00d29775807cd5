//! How long the coordinator keeps clients waiting while it writes a large catalogue out.
//!
//! Clients work without a pause until the leader has made some checkpoints. The
//! slowest answer of the whole time is at least as slow as any during a checkpoint.

use std::{
    cell::Cell,
    fs,
    path::Path,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, bail, ensure};
use futures::{StreamExt, TryStreamExt, future::try_join_all, stream};
use serde::Serialize;
use tenprint_client::{Cluster, Dialer};
use tenprint_protocol::{
    LeaseId, RangeId,
    admin::{AdminReply, AdminRequest},
    catalogue::{Action, Application, CatalogueReply, CatalogueRequest, Purpose, SnapshotId},
};
use tokio::{runtime::Runtime, time::sleep};

use super::nodes::Site;

const SPACE: &str = "repository/bench/1";
const CLIENTS: usize = 16;
/// Of every so many of a client's turns, one is a whole backup's requests. The rest are renewals.
const COMMIT_EVERY: usize = 100;
const WATCH_EVERY: Duration = Duration::from_millis(100);
/// Followers write theirs at about the same time, and may finish later.
const AFTERMATH: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Args {
    /// Snapshots in the catalogue
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(..=400_000))]
    snapshots: u64,
    /// Leases that stay open
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u64).range(1..=16_000))]
    leases: u64,
    /// Checkpoints to wait for
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    checkpoints: u64,
    /// Nodes, all on this machine
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=7))]
    nodes: u64,
    #[command(flatten)]
    site: Site,
}

#[derive(Serialize)]
pub struct Report {
    snapshots: u64,
    open_leases: u64,
    checkpoints: u64,
    checkpoint_bytes: u64,
    answers: usize,
    median_answer_ms: f64,
    slowest_answer_ms: f64,
}

/// A lease and its token.
type Held = (LeaseId, u64);

struct Client {
    cluster: Cluster,
    last_token: Cell<u64>,
}

pub fn run(args: Args) -> Result<Report> {
    let nodes = args
        .site
        .sandbox()?
        .cluster(args.nodes as usize, &["--lease-ttl", "1d"]);
    nodes.settle();
    let leader = &nodes.nodes[nodes.leader_of(RangeId::COORDINATOR)];
    let client = Client {
        cluster: Cluster::new(vec![leader.address.clone()], Dialer::loopback()),
        last_token: Cell::new(0),
    };
    Runtime::new()?.block_on(async {
        let leases = client.fill(args.snapshots, args.leases).await?;
        let is_done = Cell::new(false);
        let watch = async {
            let bytes = wait_for_checkpoints(&leader.data, args.checkpoints).await?;
            sleep(AFTERMATH).await;
            is_done.set(true);
            Ok(bytes)
        };
        let work = try_join_all((0..CLIENTS).map(|first| client.work(&leases, first, &is_done)));
        let (checkpoint_bytes, waits) = futures::try_join!(watch, work)?;
        let mut waits = waits.concat();
        waits.sort_unstable();
        let AdminReply::Status(status) = client.cluster.admin(AdminRequest::Status).await? else {
            bail!("the node answered another request");
        };
        ensure!(
            status.leases == args.leases,
            "{} leases are open at the end",
            status.leases
        );
        let ms = |place: usize| waits[place].as_secs_f64() * 1000.0;
        Ok(Report {
            snapshots: args.snapshots,
            open_leases: status.leases,
            checkpoints: args.checkpoints,
            checkpoint_bytes,
            answers: waits.len(),
            median_answer_ms: ms(waits.len() / 2),
            slowest_answer_ms: ms(waits.len() - 1),
        })
    })
}

fn snapshot(kind: u64, number: u64) -> SnapshotId {
    SnapshotId((u128::from(kind) << 64 | u128::from(number)).to_le_bytes())
}

impl Client {
    async fn open(&self, purpose: Purpose) -> Result<Held> {
        self.last_token.update(|token| token + 1);
        let token = self.last_token.get();
        let application = Application {
            repository: SPACE.into(),
            purpose,
            token,
            began_empty: true,
            newest_stamp: None,
        };
        match self
            .cluster
            .catalogue(CatalogueRequest::Open(application))
            .await??
        {
            CatalogueReply::Opened { lease, .. } => Ok((lease, token)),
            other => bail!("a lease was answered with {other:?}"),
        }
    }

    async fn act(&self, (lease, token): Held, action: Action) -> Result<()> {
        let repository = SPACE.into();
        self.cluster
            .catalogue(CatalogueRequest::Leased {
                repository,
                lease,
                token,
                action,
            })
            .await??;
        Ok(())
    }

    async fn fill(&self, snapshots: u64, leases: u64) -> Result<Vec<Held>> {
        let rebuild = self.open(Purpose::Rebuild).await?;
        let ids = Vec::from_iter((0..snapshots).map(|number| snapshot(0, number)));
        for batch in ids.chunks(10_000) {
            self.act(rebuild, Action::Adopt(batch.to_vec())).await?;
        }
        self.act(rebuild, Action::End).await?;
        let begin = async |_| {
            let lease = self.open(Purpose::Backup).await?;
            self.act(lease, Action::Grant { ordinal: 0 }).await?;
            anyhow::Ok(lease)
        };
        stream::iter(0..leases)
            .map(begin)
            .buffer_unordered(CLIENTS)
            .try_collect()
            .await
    }

    /// Gives the time that each answer took.
    async fn work(
        &self,
        leases: &[Held],
        first: usize,
        is_done: &Cell<bool>,
    ) -> Result<Vec<Duration>> {
        let (mut waits, mut turns) = (
            Vec::new(),
            leases
                .iter()
                .cycle()
                .skip(first)
                .step_by(CLIENTS)
                .enumerate(),
        );
        while let Some((turn, &lease)) = turns.next().filter(|_| !is_done.get()) {
            if turn % COMMIT_EVERY == first {
                let lease = timed(&mut waits, self.open(Purpose::Backup)).await?;
                timed(
                    &mut waits,
                    self.act(lease, Action::Commit(snapshot(1, lease.1))),
                )
                .await?;
            }
            timed(&mut waits, self.act(lease, Action::Renew)).await?;
        }
        Ok(waits)
    }
}

async fn timed<T>(waits: &mut Vec<Duration>, request: impl Future<Output = T>) -> T {
    let began = Instant::now();
    let answer = request.await;
    waits.push(began.elapsed());
    answer
}

/// Gives the size of the last. Only the coordinator is written to, so any new manifest is its.
async fn wait_for_checkpoints(data: &Path, count: u64) -> Result<u64> {
    let mut last = newest_manifest(data)?;
    for _ in 0..count {
        while newest_manifest(data)? == last {
            sleep(WATCH_EVERY).await;
        }
        last = newest_manifest(data)?;
    }
    Ok(last.1)
}

fn newest_manifest(data: &Path) -> Result<(SystemTime, u64)> {
    let mut manifests = Vec::new();
    for replica in fs::read_dir(data.join("replicas"))? {
        if let Ok(file) = fs::metadata(replica?.path().join(tenprint_index::MANIFEST)) {
            manifests.push((file.modified()?, file.len()));
        }
    }
    manifests
        .into_iter()
        .max()
        .context("the coordinator's leader has no replica")
}
