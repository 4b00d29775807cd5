//! The three nodes of the fleet, and what they and the kernel have counted.

use std::{fs, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use tenprint_testkit::{Sandbox, TestCluster, http_address, metric};
use tokio::runtime::Runtime;

use crate::index::{nodes, workload::Workload};

pub const NODES: usize = 3;
const FILL_BATCH: u64 = 1_000_000;

/// A cluster that holds `workload` in `folder`. One that an earlier run has filled there is used again.
pub fn filled(
    sandbox: &Sandbox,
    runtime: &Runtime,
    folder: &Path,
    workload: Workload,
    ranges: u32,
) -> Result<TestCluster> {
    let (mut cluster, record) = (TestCluster::new(sandbox, NODES), folder.join("addresses"));
    for (number, node) in cluster.nodes.iter_mut().enumerate() {
        node.data = folder.join(format!("node-{number}"));
    }
    if let Ok(addresses) = fs::read_to_string(&record) {
        for (node, address) in cluster.nodes.iter_mut().zip(addresses.lines()) {
            node.address = address.to_owned();
            node.join = addresses.lines().map(str::to_owned).collect();
        }
        return Ok(cluster);
    }
    let is_unused = cluster.nodes.iter().all(|node| !node.data.exists());
    ensure!(
        is_unused,
        "{} holds a cluster that was not filled; delete it",
        folder.display()
    );
    cluster.start(&[
        "--replicas",
        &NODES.to_string(),
        "--ranges",
        &ranges.to_string(),
    ]);
    let space = runtime.block_on(nodes::connect(&cluster))?;
    runtime.block_on(nodes::fill(&space, workload.inserts(FILL_BATCH)))?;
    nodes::wait_until_quiet(&cluster)?;
    fs::write(record, cluster.addresses().join("\n"))?;
    Ok(cluster)
}

/// Starts the nodes afresh, reading past the kernel's cache, and waits until they have nothing to do.
pub fn restart(cluster: &mut TestCluster, memory_mib: u64, more_flags: &[&str]) -> Result<()> {
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    for node in &mut cluster.nodes {
        let (memory, http) = (format!("{memory_mib}MiB"), http_address(node));
        let flags = ["--direct-reads", "--memory", &memory, "--http", &http];
        node.flags = flags
            .iter()
            .chain(more_flags)
            .map(ToString::to_string)
            .collect();
        node.start();
    }
    cluster.settle();
    nodes::wait_for_pause(cluster, Duration::from_secs(1))
}

/// Counts since the nodes started, of all three together.
pub struct Counts {
    pub run_answers: f64,
    pub block_answers: f64,
    /// Read calls on any file, by the kernel's count. Sockets are read by other calls.
    pub reads: u64,
    /// What the disk itself has delivered.
    pub disk_bytes: u64,
    pub cpu: Duration,
}

impl Counts {
    pub fn of(cluster: &TestCluster) -> Result<Self> {
        let total = |series: &str| {
            let each = cluster.nodes.iter().map(|node| metric(node, series));
            each.sum::<Option<f64>>()
                .with_context(|| format!("a node has no {series}"))
        };
        Ok(Self {
            run_answers: total("run_answers_total")?,
            block_answers: total("block_answers_total")?,
            reads: figures(cluster, "io", "syscr")?.iter().sum(),
            disk_bytes: figures(cluster, "io", "read_bytes")?.iter().sum(),
            cpu: nodes::cpu_time(cluster)?,
        })
    }
}

/// The most that any node has had resident since it started.
pub fn peak_rss_bytes(cluster: &TestCluster) -> Result<u64> {
    let peaks = figures(cluster, "status", "VmHWM")?;
    Ok(peaks.into_iter().max().unwrap_or(0) << 10)
}

fn figures(cluster: &TestCluster, file: &str, name: &str) -> Result<Vec<u64>> {
    let figure = |pid: Option<u32>| {
        let pid = pid.context("a node has exited")?;
        nodes::kernel_figure(&format!("/proc/{pid}/{file}"), name)
    };
    cluster
        .nodes
        .iter()
        .map(|node| figure(node.pid()))
        .collect()
}
