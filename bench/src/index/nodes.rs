//! Node processes, and what the kernel knows about them.

use std::{
    fs,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use tenprint_client::{Cluster, Dialer, Space};
use tenprint_protocol::Entry;
use tenprint_testkit::{Sandbox, TestCluster};

use super::workload::check_all_new;

/// Batches that a client has under way, so that it sorts one while the nodes work on another.
pub const IN_FLIGHT: usize = 2;
/// Longer than a node waits before it flushes and merges an idle range.
const QUIET_TIME: Duration = Duration::from_secs(3);
const SETTLE_LIMIT: Duration = Duration::from_secs(3600);

/// Where a benchmark runs its nodes.
#[derive(clap::Args)]
pub struct Site {
    /// The tenprint binary [default: the one beside this program]
    #[arg(long)]
    binary: Option<PathBuf>,
    /// A folder on the disk to measure
    #[arg(long, default_value_os_t = std::env::temp_dir())]
    pub dir: PathBuf,
}

impl Site {
    pub fn sandbox(&self) -> Result<Sandbox> {
        let beside = std::env::current_exe()?.with_file_name("tenprint");
        let binary = self.binary.clone().unwrap_or(beside);
        ensure!(
            binary.is_file(),
            "{} is missing; run `cargo build --release --workspace --exclude tenprint-sim`, or give --binary",
            binary.display()
        );
        ensure!(self.dir.is_dir(), "{} is not a folder", self.dir.display());
        Ok(Sandbox::new_in(binary, &std::path::absolute(&self.dir)?))
    }
}

/// A cluster in which every node holds a replica of every range.
pub fn start(sandbox: &Sandbox, nodes: usize, memory_mib: u64, ranges: u32) -> TestCluster {
    let mut cluster = TestCluster::new(sandbox, nodes);
    for node in &mut cluster.nodes {
        node.flags = vec!["--memory".into(), format!("{memory_mib}MiB")];
    }
    cluster.start(&[
        "--replicas",
        &nodes.to_string(),
        "--ranges",
        &ranges.to_string(),
    ]);
    cluster
}

/// A new client with connections of its own, which has already reached a leader.
pub async fn connect(cluster: &TestCluster) -> Result<Space> {
    let client = Cluster::new(cluster.addresses(), Dialer::loopback());
    let space = client.space("default").await?;
    space.query(&[Default::default()]).await?;
    Ok(space)
}

/// Inserts entries, all of them new, and returns how long it took until all were durable.
pub async fn fill(space: &Space, batches: impl Iterator<Item = Vec<Entry>>) -> Result<Duration> {
    let insert = |entries: Vec<Entry>| {
        let space = space.clone();
        tokio::spawn(async move { check_all_new(&space.insert(&entries).await?, entries.len()) })
    };
    let start = Instant::now();
    let inserts = stream::iter(batches).map(insert).buffered(IN_FLIGHT);
    inserts.map(|joined| joined?).try_collect::<()>().await?;
    Ok(start.elapsed())
}

/// Waits until the nodes have finished their flushes and merges.
pub fn wait_until_quiet(cluster: &TestCluster) -> Result<()> {
    wait_for_pause(cluster, QUIET_TIME)
}

/// Waits until the nodes have used next to no CPU for `length`.
pub fn wait_for_pause(cluster: &TestCluster, length: Duration) -> Result<()> {
    let start = Instant::now();
    loop {
        let before = cpu_time(cluster)?;
        std::thread::sleep(length);
        if cpu_time(cluster)? - before < length / 50 * cluster.nodes.len() as u32 {
            return Ok(());
        }
        ensure!(start.elapsed() < SETTLE_LIMIT, "the nodes never went quiet");
    }
}

/// The CPU time that the nodes have used.
pub fn cpu_time(cluster: &TestCluster) -> Result<Duration> {
    let mut ticks = 0;
    for pid in cluster.nodes.iter().filter_map(|node| node.pid()) {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
        let (_, after_name) = stat.rsplit_once(") ").context("a strange /proc/PID/stat")?;
        for user_or_system in after_name.split(' ').skip(11).take(2) {
            ticks += user_or_system.parse::<u32>()?;
        }
    }
    Ok(Duration::from_secs(1) * ticks / rustix::param::clock_ticks_per_second() as u32)
}

/// The number after `name:` in a file such as `/proc/self/io`.
pub fn kernel_figure(path: &str, name: &str) -> Result<u64> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
    let rest = text
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    let figure = rest.and_then(|rest| rest.split_whitespace().next()?.parse().ok());
    figure.with_context(|| format!("{path} has no {name}"))
}
