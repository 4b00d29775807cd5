//! What splits, moves and idle ranges cost.

use std::{
    fs::File,
    io::{Read, Seek, Write},
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use tenprint_client::{Cluster, Dialer, Entry, Fingerprint, Space};
use tenprint_protocol::{
    RangeId,
    admin::{AdminReply, AdminRequest, Setting},
};
use tenprint_testkit::{Sandbox, TestCluster, data};
use tokio::{runtime::Runtime, time::sleep};

use super::{
    nodes::{self, Site},
    workload::{Workload, check_all_new},
};

const RANGE: RangeId = RangeId(1);
const MEMORY_MIB: u64 = 512;
const BATCH: u64 = 1_000_000;
const IDLE_RANGES: u32 = 256;
const IDLE_TIME: Duration = Duration::from_secs(10);
/// The probe goes on for this long after a split, while the halves find their feet.
const AFTERMATH: Duration = Duration::from_secs(1);
const MOVE_POLL: Duration = Duration::from_millis(10);
const COPY_BUFFER_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// Entries in the larger range; the smaller has a twentieth
    #[arg(long, default_value_t = 20_000_000, value_parser = clap::value_parser!(u64).range(20_000..))]
    entries: u64,
    #[command(flatten)]
    site: Site,
}

#[derive(Serialize)]
pub struct Report {
    entries: u64,
    /// The longer of the two that follow.
    split_pause_ms: f64,
    small_split_pause_ms: f64,
    large_split_pause_ms: f64,
    pages_rewritten: u64,
    move_bytes_per_s: f64,
    copy_bytes_per_s: f64,
    /// Of one core, for the mean node.
    idle_cpu_share: f64,
}

pub fn run(args: Args) -> Result<Report> {
    let (sandbox, runtime) = (args.site.sandbox()?, Runtime::new()?);
    let small = Filled::new(&sandbox, &runtime, args.entries / 20)?;
    let (small_pause, small_rewritten) = runtime.block_on(small.split())?;
    drop(small);

    let mut large = Filled::new(&sandbox, &runtime, args.entries)?;
    let bytes = args.entries * size_of::<Entry>() as u64;
    large
        .nodes
        .add_node(&["--memory", &format!("{MEMORY_MIB}MiB")]);
    let copy_time = copy(&sandbox.path(""), bytes)?;
    let move_time = runtime.block_on(large.move_replica())?;
    let (large_pause, large_rewritten) = runtime.block_on(large.split())?;
    drop(large);

    let ms = |time: Duration| time.as_secs_f64() * 1000.0;
    Ok(Report {
        entries: args.entries,
        split_pause_ms: ms(small_pause.max(large_pause)),
        small_split_pause_ms: ms(small_pause),
        large_split_pause_ms: ms(large_pause),
        pages_rewritten: small_rewritten + large_rewritten,
        move_bytes_per_s: bytes as f64 / move_time.as_secs_f64(),
        copy_bytes_per_s: bytes as f64 / copy_time.as_secs_f64(),
        idle_cpu_share: idle_cpu_share(&sandbox)?,
    })
}

/// Three nodes at rest, with all the entries in one range.
struct Filled {
    nodes: TestCluster,
    client: Cluster,
    space: Space,
    workload: Workload,
}

impl Filled {
    fn new(sandbox: &Sandbox, runtime: &Runtime, entries: u64) -> Result<Self> {
        let nodes = nodes::start(sandbox, 3, MEMORY_MIB, 1);
        let (client, workload) = (
            Cluster::new(nodes.addresses(), Dialer::loopback()),
            Workload::uniform(entries),
        );
        let space = runtime.block_on(async {
            let unlimited = vec![Setting::SplitBytes(1 << 40), Setting::MoveBytesPerSecond(0)];
            client.admin(AdminRequest::Set(unlimited)).await?;
            let space = client.space("default").await?;
            nodes::fill(&space, workload.inserts(BATCH)).await?;
            anyhow::Ok(space)
        })?;
        nodes::wait_until_quiet(&nodes)?;
        Ok(Self {
            nodes,
            client,
            space,
            workload,
        })
    }

    /// The longest that a write to both halves took around a split, and the pages rewritten.
    async fn split(&self) -> Result<(Duration, u64)> {
        let split = async {
            let reply = self.client.admin(AdminRequest::Split(RANGE)).await?;
            sleep(AFTERMATH).await;
            anyhow::Ok(reply)
        };
        let (mut longest, mut began) = (Duration::ZERO, Instant::now());
        let reply = tokio::select! {
            reply = split => reply?,
            failed = self.probe(&mut longest, &mut began) => return failed.map(|never| match never {}),
        };
        let longest = longest.max(began.elapsed());
        let AdminReply::Split(outcome) = reply else {
            bail!("a split was answered with {reply:?}");
        };
        self.check().await?;
        Ok((longest, outcome.pages_rewritten))
    }

    /// Inserts at both ends of the space without a break. `began` is the start of the insert under way.
    async fn probe(
        &self,
        longest: &mut Duration,
        began: &mut Instant,
    ) -> Result<std::convert::Infallible> {
        let mut number = 0;
        loop {
            let ends =
                [number, !number].map(|prefix| Entry::new(Fingerprint::from_prefix(prefix), 0));
            *began = Instant::now();
            check_all_new(&self.space.insert(&ends).await?, ends.len())?;
            *longest = began.elapsed().max(*longest);
            number += 1;
        }
    }

    /// From the request until the new replica votes and the old one has left.
    async fn move_replica(&self) -> Result<Duration> {
        let status = self.nodes.settle();
        let range = &status.ranges[0];
        let from = range
            .replicas
            .iter()
            .copied()
            .find(|&node| Some(node) != range.leader);
        let to = status
            .nodes
            .iter()
            .map(|node| node.id)
            .find(|node| !range.replicas.contains(node));
        let (from, to) = from
            .zip(to)
            .context("there is no follower to move, or no node to take it")?;
        let began = Instant::now();
        self.client
            .admin(AdminRequest::Move {
                range: RANGE,
                from,
                to,
            })
            .await?;
        loop {
            match self.client.admin(AdminRequest::Status).await? {
                AdminReply::Status(status) if status.moves.is_empty() => {
                    ensure!(
                        status.ranges[0].replicas.contains(&to),
                        "the move was undone"
                    );
                    break;
                }
                _ => sleep(MOVE_POLL).await,
            }
        }
        let time = began.elapsed();
        nodes::wait_until_quiet(&self.nodes)?;
        Ok(time)
    }

    async fn check(&self) -> Result<()> {
        let query = self.workload.query(BATCH, 1);
        query.check(&self.space.query(&query.keys).await?)?;
        self.nodes.run(["cluster", "verify"]).ok();
        Ok(())
    }
}

/// How long it takes to copy a cached file of this size, and to sync the copy.
fn copy(folder: &Path, bytes: u64) -> Result<Duration> {
    let (mut source, mut target) = (
        tempfile::tempfile_in(folder)?,
        tempfile::tempfile_in(folder)?,
    );
    let mut buffer = data::bytes(1, COPY_BUFFER_BYTES);
    for start in (0..bytes).step_by(COPY_BUFFER_BYTES) {
        source.write_all(&buffer[..COPY_BUFFER_BYTES.min((bytes - start) as usize)])?;
    }
    source.rewind()?;
    rustix::fs::syncfs(File::open(folder)?)?;
    let began = Instant::now();
    // By hand, because a file system may answer `io::copy` by sharing blocks.
    while let length @ 1.. = source.read(&mut buffer)? {
        target.write_all(&buffer[..length])?;
    }
    target.sync_all()?;
    Ok(began.elapsed())
}

fn idle_cpu_share(sandbox: &Sandbox) -> Result<f64> {
    let cluster = nodes::start(sandbox, 3, MEMORY_MIB, IDLE_RANGES);
    let entries = data::lines(&data::entries(1, 100_000));
    cluster.run(["index", "insert", "-"]).stdin(entries).ok();
    cluster.settle();
    thread::sleep(AFTERMATH);
    let before = nodes::cpu_time(&cluster)?;
    thread::sleep(IDLE_TIME);
    let used = nodes::cpu_time(&cluster)? - before;
    ensure!(cluster.status().healthy, "the idle cluster fell ill");
    Ok(used.as_secs_f64() / IDLE_TIME.as_secs_f64() / cluster.nodes.len() as f64)
}
