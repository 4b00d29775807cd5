//! `streams`: many clients at once on a node whose cache is smaller than its index.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use anyhow::Result;
use clap::value_parser;
use futures::{StreamExt, TryStreamExt, stream};
use rustix::process::{Resource, getrlimit, setrlimit};
use serde::Serialize;
use tenprint_client::Space;
use tenprint_protocol::admin::ClusterStatus;
use tenprint_testkit::TestCluster;
use tokio::{runtime::Runtime, task::JoinSet};

use super::{
    nodes::{self, Site},
    workload::{Workload, median, rate},
};

/// A sample with few streams repeats its burst until it has looked up this many keys.
const SAMPLE_KEYS: u64 = 100_000;
/// The stalled client's requests. Together they are far more than its socket holds.
const STALLED_REQUESTS: u64 = 16;
const STALLED_KEYS: u64 = 100_000;

#[derive(clap::Args)]
pub struct Args {
    /// Numbers of clients, each with a connection of its own
    #[arg(long, value_delimiter = ',', default_value = "1,10,100,500,2000", value_parser = value_parser!(u64).range(1..=8000))]
    streams: Vec<u64>,
    /// Fingerprints that each client asks about in a burst
    #[arg(long, default_value_t = 4096, value_parser = value_parser!(u64).range(1..))]
    keys: u64,
    /// Entries in the index
    #[arg(long, default_value_t = 20_000_000, value_parser = value_parser!(u64).range(1..1 << 31))]
    entries: u64,
    /// The node's --memory
    #[arg(long, default_value_t = 256, value_parser = value_parser!(u64).range(4..1 << 24))]
    memory_mib: u64,
    /// Samples for each figure; the median counts
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..))]
    rounds: u64,
    #[command(flatten)]
    site: Site,
}

#[derive(Serialize)]
pub struct Row {
    streams: u64,
    pages: u64,
    /// In one burst, in which every stream sends one batch.
    page_loads: f64,
    lookups_per_s: f64,
    /// Their rate beside a stalled client, over their rate without it.
    stalled_ratio: f64,
}

struct Trial<'a> {
    args: &'a Args,
    runtime: &'a Runtime,
    cluster: &'a TestCluster,
    workload: Workload,
    bursts: Cell<u64>,
    /// Fingerprints that the node has answered for, stalled clients aside.
    lookups: Cell<u64>,
}

pub fn run(args: Args) -> Result<Vec<Row>> {
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files)?;
    let (runtime, workload) = (Runtime::new()?, Workload::uniform(args.entries));
    let cluster = nodes::start(&args.site.sandbox()?, 1, args.memory_mib, 1);
    let most = args.streams.iter().copied().max().unwrap_or(1);
    let connecting = stream::iter(0..most).map(|_| nodes::connect(&cluster));
    let clients: Vec<_> = runtime.block_on(connecting.buffered(32).try_collect())?;
    runtime.block_on(nodes::fill(&clients[0], workload.inserts(1_000_000)))?;
    nodes::wait_until_quiet(&cluster)?;
    let trial = Trial {
        args: &args,
        runtime: &runtime,
        cluster: &cluster,
        workload,
        bursts: Cell::new(0),
        lookups: Cell::new(cluster.status().nodes[0].lookups),
    };
    // Fills the cache, as far as it goes.
    trial.sample(&clients)?;
    let groups = args.streams.iter().map(|&count| &clients[..count as usize]);
    let mut rows = groups
        .clone()
        .map(|group| trial.row(group))
        .collect::<Result<Vec<_>>>()?;
    for (row, group) in rows.iter_mut().zip(groups) {
        row.stalled_ratio = trial.stalled_ratio(group)?;
    }
    Ok(rows)
}

impl Trial<'_> {
    fn row(&self, clients: &[Space]) -> Result<Row> {
        let (before, first_burst) = (self.fresh_status(), self.bursts.get());
        let rates = (0..self.args.rounds).map(|_| self.sample(clients));
        let lookups_per_s = median(rates.collect::<Result<_>>()?);
        let after = self.fresh_status();
        let page_loads = after.nodes[0].page_loads - before.nodes[0].page_loads;
        Ok(Row {
            streams: clients.len() as u64,
            pages: after.ranges.iter().map(|range| range.pages).sum(),
            page_loads: page_loads as f64 / (self.bursts.get() - first_burst) as f64,
            lookups_per_s,
            stalled_ratio: f64::NAN,
        })
    }

    /// A status that the node reported after its last answer.
    fn fresh_status(&self) -> ClusterStatus {
        let is_fresh = |status: &ClusterStatus| status.nodes[0].lookups >= self.lookups.get();
        self.cluster
            .wait_for_status("the node's counters", is_fresh)
    }

    /// Samples with and without a stalled client take turns, so that drift hits both.
    fn stalled_ratio(&self, clients: &[Space]) -> Result<f64> {
        let ratio = |_| {
            let alone = self.sample(clients)?;
            let _stalled = self.stall_a_client()?;
            Ok(self.sample(clients)? / alone)
        };
        Ok(median(
            (0..self.args.rounds).map(ratio).collect::<Result<_>>()?,
        ))
    }

    /// A client frozen with requests half sent and answers unread, until its runtime is dropped.
    fn stall_a_client(&self) -> Result<Runtime> {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let frozen = builder.enable_all().build()?;
        frozen.block_on(async {
            let (space, mut requests) = (nodes::connect(self.cluster).await?, JoinSet::new());
            for seed in 0..STALLED_REQUESTS {
                let (space, query) = (space.clone(), self.workload.query(STALLED_KEYS, seed));
                requests.spawn(async move { space.query(&query.keys).await });
            }
            requests.join_next().await.transpose()?.transpose()?;
            requests.detach_all();
            anyhow::Ok(())
        })?;
        // What the node still does for those requests is load, and not the stall.
        nodes::wait_for_pause(self.cluster, Duration::from_millis(100))?;
        Ok(frozen)
    }

    fn sample(&self, clients: &[Space]) -> Result<f64> {
        let (mut count, mut time) = (0, Duration::ZERO);
        while count < SAMPLE_KEYS {
            let first_seed = self.bursts.replace(self.bursts.get() + 1) << 16;
            let seeds = (first_seed..).take(clients.len());
            let queries =
                Vec::from_iter(seeds.map(|seed| self.workload.query(self.args.keys, seed)));
            let (start, mut requests) = (Instant::now(), JoinSet::new());
            for (space, query) in clients.iter().cloned().zip(queries) {
                let request = async move {
                    query.check(&space.query(&query.keys).await?)?;
                    anyhow::Ok(query.keys.len() as u64)
                };
                requests.spawn_on(request, self.runtime.handle());
            }
            let answered = self.runtime.block_on(requests.join_all());
            time += start.elapsed();
            count += answered.into_iter().sum::<Result<u64>>()?;
        }
        self.lookups.set(self.lookups.get() + count);
        Ok(rate(count, time))
    }
}
