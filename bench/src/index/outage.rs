//! How long ranges are away when a leader dies, or its disk hangs.
//!
//! Each range has a client that inserts one entry after another. A range is away
//! from one acknowledged insert to the next, so the clients' own retries count too.

use std::{
    sync::{Arc, Mutex},
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use tenprint_client::{Entry, Fingerprint, Space};
use tenprint_protocol::{RangeId, admin::ClusterStatus};
use tenprint_testkit::{SickDisk, TestCluster};
use tokio::{runtime::Runtime, task::JoinHandle};

use super::{
    nodes::{self, Site},
    workload::check_all_new,
};

const NODES: usize = 3;
const RANGES: u32 = 6;
const MEMORY_MIB: u64 = 256;
const INSERT_PAUSE: Duration = Duration::from_millis(20);
const POLL: Duration = Duration::from_millis(10);
/// An outage that lasts this long ends the benchmark.
const GIVE_UP_AFTER: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct FailoverArgs {
    /// How many times to kill a node that leads ranges
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..))]
    kills: u32,
    /// Stop the node with SIGSTOP first, so that it falls silent like a machine without power
    #[arg(long)]
    silent: bool,
    #[command(flatten)]
    site: Site,
}

#[derive(clap::Args)]
pub struct HungDiskArgs {
    /// How long the disk hangs, in seconds
    #[arg(long, default_value_t = 40, value_parser = clap::value_parser!(u64).range(15..))]
    seconds: u64,
    #[command(flatten)]
    site: Site,
}

/// The times are, for each kill, those of the range that was away for longest.
#[derive(Serialize)]
pub struct Failover {
    kills: u32,
    coordinator_kills: u32,
    median_away_ms: f64,
    longest_away_ms: f64,
    inserts: usize,
}

#[derive(Serialize)]
pub struct HungDisk {
    hung_s: u64,
    /// From the hang until the last of the ranges that paused goes on.
    resumed_after_ms: f64,
    /// Writes go on for a while after the hang has begun, so this is shorter.
    longest_pause_ms: f64,
    /// In any range, from then to the end of the hang.
    longest_later_pause_ms: f64,
    inserts_per_s_before: f64,
    inserts_per_s_after: f64,
}

pub fn failover(args: FailoverArgs) -> Result<Failover> {
    let (sandbox, runtime) = (args.site.sandbox()?, Runtime::new()?);
    let mut cluster = nodes::start(&sandbox, NODES, MEMORY_MIB, RANGES);
    let probes = Probes::start(&runtime, &cluster)?;
    let (mut away, mut coordinator_kills) = (Vec::new(), 0);
    for kill in 0..args.kills as usize {
        let status = cluster.settle();
        let leader = status.ranges[kill % status.ranges.len()].leader;
        coordinator_kills += u32::from(leader == status.coordinator.leader);
        let place = cluster.place_of(leader.context("a settled range has no leader")?);
        // So that kills fall anywhere between two pulses.
        sleep(Duration::from_millis(rand::random_range(300..500)));

        let killed = Instant::now();
        if args.silent {
            cluster.nodes[place].pause();
        } else {
            cluster.nodes[place].kill();
        }
        // The first answer after the kill may have been on its way already.
        probes.wait_for_inserts()?;
        probes.wait_for_inserts()?;
        let pauses = probes.longest_pauses(killed);
        away.extend(pauses.iter().map(|pause| pause.length).max());
        cluster.nodes[place].restart();
    }
    away.sort_unstable();
    Ok(Failover {
        kills: args.kills,
        coordinator_kills,
        median_away_ms: ms(away[away.len() / 2]),
        longest_away_ms: ms(away[away.len() - 1]),
        inserts: probes.finish(&runtime)?,
    })
}

pub fn hung_disk(args: HungDiskArgs) -> Result<HungDisk> {
    const WARM_TIME: Duration = Duration::from_secs(3);
    let (sandbox, runtime) = (args.site.sandbox()?, Runtime::new()?);
    let mut cluster = TestCluster::new(&sandbox, NODES);
    let disks =
        Vec::from_iter((cluster.nodes.iter_mut()).map(|node| SickDisk::fit(&sandbox, node)));
    cluster.start(&["--ranges", &RANGES.to_string()]);
    let probes = Probes::start(&runtime, &cluster)?;
    let disk = &disks[cluster.leader_of(RangeId::COORDINATOR)];
    let warmed = Instant::now();
    sleep(WARM_TIME);
    let inserts_per_s_before = probes.rate_since(warmed);

    let hung = Instant::now();
    disk.hang();
    sleep(Duration::from_secs(args.seconds));
    probes.wait_for_inserts()?;
    let pauses = probes.longest_pauses(hung);
    let longest = pauses.iter().map(|pause| pause.length).max();
    // The ranges that the node did not lead have no pause to speak of.
    let real = pauses
        .iter()
        .filter(|pause| Some(2 * pause.length) >= longest);
    let resumed = real
        .map(|pause| pause.end)
        .max()
        .context("there is no range")?;
    let later = probes.longest_pauses(resumed + POLL).into_iter();
    let later = later
        .filter(|pause| pause.end > resumed)
        .map(|pause| pause.length);
    let report = HungDisk {
        hung_s: args.seconds,
        resumed_after_ms: ms(resumed - hung),
        longest_pause_ms: ms(longest.unwrap_or_default()),
        longest_later_pause_ms: ms(later.max().unwrap_or_default()),
        inserts_per_s_before,
        inserts_per_s_after: probes.rate_since(resumed),
    };
    disk.cure();
    probes.finish(&runtime).map(|_| report)
}

fn ms(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

/// A client for each range.
struct Probes {
    space: Space,
    all: Vec<Probe>,
}

struct Probe {
    start: u64,
    /// When each of its inserts was acknowledged.
    times: Arc<Mutex<Vec<Instant>>>,
    task: JoinHandle<Result<()>>,
}

struct Pause {
    end: Instant,
    length: Duration,
}

impl Probes {
    fn start(runtime: &Runtime, cluster: &TestCluster) -> Result<Self> {
        let space = runtime.block_on(nodes::connect(cluster))?;
        let ClusterStatus { ranges, .. } = cluster.settle();
        let probe = |start: u64| {
            let (space, times) = (space.clone(), Arc::new(Mutex::new(Vec::new())));
            let noted = times.clone();
            let task = runtime.spawn(async move {
                for number in 0.. {
                    check_all_new(&space.insert(&[entry(start, number)]).await?, 1)?;
                    noted.lock().unwrap().push(Instant::now());
                    tokio::time::sleep(INSERT_PAUSE).await;
                }
                Ok(())
            });
            Probe { start, times, task }
        };
        let all = ranges
            .iter()
            .map(|range| probe(range.start.prefix()))
            .collect();
        let probes = Self { space, all };
        probes.wait_for_inserts().map(|()| probes)
    }

    /// Waits until every range has acknowledged another insert.
    fn wait_for_inserts(&self) -> Result<()> {
        let began = Instant::now();
        for probe in &self.all {
            while probe.times.lock().unwrap().last() < Some(&began) {
                ensure!(!probe.task.is_finished(), "a client gave up on its range");
                ensure!(began.elapsed() < GIVE_UP_AFTER, "a range did not come back");
                sleep(POLL);
            }
        }
        Ok(())
    }

    /// Each range's longest pause among those that ended after `since`.
    fn longest_pauses(&self, since: Instant) -> Vec<Pause> {
        let longest = |probe: &Probe| {
            let times = probe.times.lock().unwrap();
            let pauses = times
                .windows(2)
                .filter(|pair| pair[1] > since)
                .map(|pair| Pause {
                    end: pair[1],
                    length: pair[1] - pair[0],
                });
            pauses.max_by_key(|pause| pause.length)
        };
        self.all.iter().filter_map(longest).collect()
    }

    fn rate_since(&self, since: Instant) -> f64 {
        let count = |probe: &Probe| {
            probe
                .times
                .lock()
                .unwrap()
                .iter()
                .filter(|&&at| at > since)
                .count()
        };
        self.all.iter().map(count).sum::<usize>() as f64 / since.elapsed().as_secs_f64()
    }

    /// Checks that every acknowledged insert is there, and returns their number.
    fn finish(self, runtime: &Runtime) -> Result<usize> {
        let mut keys = Vec::new();
        for probe in &self.all {
            probe.task.abort();
            let count = probe.times.lock().unwrap().len() as u64;
            keys.extend((0..count).map(|number| entry(probe.start, number).fingerprint));
        }
        let answers = runtime.block_on(self.space.query(&keys))?;
        ensure!(!answers.contains(&None), "an acknowledged insert was lost");
        Ok(keys.len())
    }
}

fn entry(range_start: u64, number: u64) -> Entry {
    Entry::new(Fingerprint::from_prefix(range_start + 1 + number), number)
}
