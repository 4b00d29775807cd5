//! What a slow link to the index costs a first backup.
//!
//! The client reaches a node through a relay that holds every byte back. The node
//! advertises the relay's address, so no request can go round it.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use tenprint_testkit::{Run, Sandbox, TestCluster, free_address};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::mpsc,
    time::Instant,
};

use crate::{
    corpus::prose,
    index::{nodes::Site, workload::median},
    measure::timed,
    report::Output,
};

#[derive(clap::Args)]
pub struct Args {
    /// A file or folder to back up [default: made-up text]
    #[arg(long)]
    data: Option<PathBuf>,
    /// How much text to make up, in MiB
    #[arg(long, default_value_t = 2048, value_parser = clap::value_parser!(u64).range(1..))]
    mebibytes: u64,
    /// Added to every round trip, in milliseconds
    #[arg(long, default_value_t = 50)]
    delay_ms: u64,
    /// Lookaheads to show beside the default
    #[arg(long, value_delimiter = ',', default_value = "8M,16M,32M,256M")]
    lookahead: Vec<String>,
    /// How many runs each median is taken from
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    #[command(flatten)]
    site: Site,
}

#[derive(Serialize)]
struct Report {
    delay_ms: u64,
    bytes: u64,
    undelayed_s: f64,
    delayed_s: f64,
    /// Throughput with the delay over throughput without, at the default lookahead.
    delayed_ratio: f64,
    /// What the delay adds to the backup of one tiny file: the round trips that begin and end any backup.
    fixed_cost_s: f64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    by_lookahead: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    lookahead: String,
    delayed_s: f64,
    delayed_ratio: f64,
}

struct Bench {
    sandbox: Sandbox,
    relay: String,
    delay_ms: Arc<AtomicU64>,
}

impl Bench {
    fn tenprint(&self, name: &str) -> Command {
        let mut command = self.sandbox.command();
        command.args([
            name,
            "--json",
            "--repo",
            "repository",
            "--cluster",
            &self.relay,
        ]);
        command
    }

    /// The seconds that a first backup takes, and the bytes that it reads.
    fn first_backup(&self, data: &Path, delay_ms: u64, flags: &[&str]) -> Result<(f64, u64)> {
        let repository = self.sandbox.path("repository");
        if repository.exists() {
            fs::remove_dir_all(repository)?;
        }
        Run::new(self.tenprint("init")).ok();
        rustix::fs::sync();
        self.delay_ms.store(delay_ms, Relaxed);
        let (output, elapsed) = timed(|| self.tenprint("backup").args(flags).arg(data).output());
        self.delay_ms.store(0, Relaxed);
        let output = output?;
        ensure!(
            output.status.success(),
            "the backup failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        let summary: serde_json::Value = serde_json::from_slice(&output.stdout)?;
        ensure!(
            summary["chunks_new"].as_u64() > Some(0),
            "the backup stored nothing"
        );
        let bytes = summary["bytes_read"]
            .as_u64()
            .context("the backup's summary lacks bytes_read")?;
        Ok((elapsed.wall.as_secs_f64(), bytes))
    }
}

pub fn run(args: Args, output: Output) -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let bench = Bench {
        sandbox: args.site.sandbox()?,
        relay: free_address(),
        delay_ms: Arc::default(),
    };
    let mut cluster = TestCluster::new(&bench.sandbox, 1);
    let listener = runtime.block_on(TcpListener::bind(&bench.relay))?;
    runtime.spawn(relay(
        listener,
        cluster.nodes[0].address.clone(),
        bench.delay_ms.clone(),
    ));
    cluster.nodes[0].flags = vec!["--advertise".into(), bench.relay.clone()];
    cluster.nodes[0].join = vec![bench.relay.clone()];
    cluster.start(&["--replicas", "1"]);
    let mut report = measure(&bench, &args)?;
    if output.json {
        return output.print(&report);
    }
    let rows = std::mem::take(&mut report.by_lookahead);
    output.print(&report).and_then(|()| output.print(&rows))
}

fn measure(bench: &Bench, args: &Args) -> Result<Report> {
    let data = match &args.data {
        Some(path) => {
            fs::canonicalize(path).with_context(|| format!("cannot find {}", path.display()))?
        }
        None => {
            let path = bench.sandbox.path("prose");
            prose::write(&path, args.mebibytes)?;
            path
        }
    };
    let tiny = bench.sandbox.write("tiny", "content");
    // The first run warms the page cache and is checked, but not timed.
    let (_, bytes) = bench.first_backup(&data, args.delay_ms, &[])?;
    Run::new(bench.tenprint("restore"))
        .args(["latest", "--verify", "--target", "restored"])
        .ok();
    fs::remove_dir_all(bench.sandbox.path("restored"))?;
    let mut cases = vec![(&data, 0, vec![]), (&data, args.delay_ms, vec![])];
    cases.extend([(&tiny, 0, vec![]), (&tiny, args.delay_ms, vec![])]);
    cases.extend(
        args.lookahead
            .iter()
            .map(|size| (&data, args.delay_ms, vec!["--lookahead", size])),
    );
    let mut times = vec![Vec::new(); cases.len()];
    for _ in 0..args.runs {
        for ((data, delay_ms, flags), times) in cases.iter().zip(&mut times) {
            times.push(bench.first_backup(data, *delay_ms, flags)?.0);
        }
    }
    let times: Vec<_> = times.into_iter().map(median).collect();
    let row = |(lookahead, &delayed_s): (&String, &f64)| Row {
        lookahead: lookahead.clone(),
        delayed_s,
        delayed_ratio: times[0] / delayed_s,
    };
    Ok(Report {
        delay_ms: args.delay_ms,
        bytes,
        undelayed_s: times[0],
        delayed_s: times[1],
        delayed_ratio: times[0] / times[1],
        fixed_cost_s: times[3] - times[2],
        by_lookahead: args.lookahead.iter().zip(&times[4..]).map(row).collect(),
    })
}

async fn relay(listener: TcpListener, node: String, delay_ms: Arc<AtomicU64>) -> Result<()> {
    loop {
        let (client, _) = listener.accept().await?;
        let Ok(node) = TcpStream::connect(&node).await else {
            continue;
        };
        client.set_nodelay(true)?;
        node.set_nodelay(true)?;
        let ((from_client, to_client), (from_node, to_node)) =
            (client.into_split(), node.into_split());
        tokio::spawn(hold_back(from_client, to_node, Arc::default()));
        tokio::spawn(hold_back(from_node, to_client, delay_ms.clone()));
    }
}

/// Passes each read on after the delay, without limiting how many are under way.
async fn hold_back(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    delay_ms: Arc<AtomicU64>,
) -> Result<()> {
    let (held, mut due) = mpsc::channel(4096);
    let take = async move {
        let mut buffer = vec![0; 64 << 10];
        while let length @ 1.. = from.read(&mut buffer).await? {
            let delay = Duration::from_millis(delay_ms.load(Relaxed));
            let when = (!delay.is_zero()).then(|| Instant::now() + delay);
            held.send((when, buffer[..length].to_vec())).await?;
        }
        anyhow::Ok(())
    };
    let give = async move {
        while let Some((when, bytes)) = due.recv().await {
            if let Some(when) = when {
                tokio::time::sleep_until(when).await;
            }
            to.write_all(&bytes).await?;
        }
        anyhow::Ok(())
    };
    tokio::try_join!(take, give).map(drop)
}
