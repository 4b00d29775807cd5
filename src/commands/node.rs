//! `tenprint node`

use std::{path::PathBuf, time::Duration};

use anyhow::{Context as _, anyhow};
use rustix::{fs::Mode, process::umask};
use tenprint_node::{Node, NodeConfig};

use crate::{
    config::ConfigFile,
    context::Context,
    exit::{self, Exit},
    flags::{Addresses, Flags, parse_address, parse_addresses},
    log_queue,
    output::note,
    units::{parse_duration, parse_size},
};

const DEFAULT_LISTEN: &str = "127.0.0.1:7400";

const EXAMPLES: &str = "\
Examples:
  tenprint node --data n1 --listen 127.0.0.1:7400 --join 127.0.0.1:7400,127.0.0.1:7401
  tenprint node --data n2 --listen 127.0.0.1:7401 --join 127.0.0.1:7400,127.0.0.1:7401
  tenprint cluster init --cluster 127.0.0.1:7400
  tenprint node --config /etc/tenprint/node.toml";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The node's folder, made if it is missing
    #[arg(
        long,
        env = "TENPRINT_DATA",
        value_name = "DIR",
        required_unless_present = "config"
    )]
    data: Option<PathBuf>,

    /// Where to take connections [default: 127.0.0.1:7400]
    #[arg(long, env = "TENPRINT_LISTEN", value_name = "HOST:PORT", value_parser = parse_address)]
    listen: Option<String>,

    /// Where others reach this node [default: as --listen]
    #[arg(long, env = "TENPRINT_ADVERTISE", value_name = "HOST:PORT", value_parser = parse_address)]
    advertise: Option<String>,

    /// Nodes of the cluster, or those that will found it; may include this one
    #[arg(long, env = "TENPRINT_JOIN", value_name = "HOST:PORT,...", value_parser = parse_addresses)]
    join: Vec<Addresses>,

    /// The memory budget for all the node's ranges [default: 1GiB]
    #[arg(long, env = "TENPRINT_MEMORY", value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,

    /// The failure domain; a range's replicas are kept in different ones
    #[arg(long, env = "TENPRINT_ZONE", value_name = "NAME")]
    zone: Option<String>,

    /// Serve the status page, /metrics, /healthz and /readyz here, to anyone, in plain HTTP
    #[arg(long, env = "TENPRINT_HTTP", value_name = "HOST:PORT", value_parser = parse_address)]
    http: Option<String>,

    /// Keep the cluster version from rising, so that nodes can go back to the release before
    #[arg(
        long,
        env = "TENPRINT_HOLD_VERSION",
        num_args = 0..=1,
        require_equals = true,
        default_missing_value = "true",
        value_name = "BOOL",
        hide_possible_values = true,
        value_parser = clap::builder::BoolishValueParser::new()
    )]
    hold_version: Option<bool>,

    /// Read the index past the kernel's cache, which saves CPU time if it is far larger than the machine's memory
    #[arg(
        long,
        env = "TENPRINT_DIRECT_READS",
        num_args = 0..=1,
        require_equals = true,
        default_missing_value = "true",
        value_name = "BOOL",
        hide_possible_values = true,
        value_parser = clap::builder::BoolishValueParser::new()
    )]
    direct_reads: Option<bool>,

    /// For benchmarks: start no index runs
    #[arg(long, hide = true)]
    without_runs: bool,

    /// For benchmarks: seem as slow as an index whose laps take this long
    #[arg(long, hide = true, value_parser = parse_duration)]
    least_lap: Option<Duration>,

    /// A TOML file, for what neither flags nor the environment give
    #[arg(long, env = "TENPRINT_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Args {
    pub fn read_config(&mut self, flags: &mut Flags) -> anyhow::Result<()> {
        fn fill<T>(given: &mut Option<T>, from_file: Option<T>) {
            *given = given.take().or(from_file);
        }
        let Some(path) = &self.config else {
            return Ok(());
        };
        let file = ConfigFile::read(path)?;
        fill(&mut self.data, file.data);
        fill(&mut self.listen, file.listen);
        fill(&mut self.advertise, file.advertise);
        fill(&mut self.memory, file.memory);
        fill(&mut self.zone, file.zone);
        fill(&mut self.http, file.http);
        fill(&mut self.hold_version, file.hold_version);
        fill(&mut self.direct_reads, file.direct_reads);
        fill(&mut flags.certs, file.certs);
        fill(&mut flags.insecure, file.insecure);
        fill(&mut flags.log_format, file.log_format);
        if self.join.is_empty() {
            self.join.extend(file.join);
        }
        Ok(())
    }
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let no_data = || Exit::Usage.because(anyhow!("give --data, or `data` in the config file"));
    let listen = args.listen.unwrap_or(DEFAULT_LISTEN.into());
    let mut config = NodeConfig::new(args.data.ok_or_else(no_data)?, listen);
    config.advertise = args.advertise;
    config.join = args.join.into_iter().flat_map(|list| list.0).collect();
    config.memory_bytes = args.memory.unwrap_or(config.memory_bytes);
    config.zone = args.zone;
    config.http = args.http;
    config.hold_version = args.hold_version.unwrap_or(false);
    config.direct_reads = args.direct_reads.unwrap_or(false);
    config.without_runs = args.without_runs;
    config.least_lap = args
        .least_lap
        .map(|lap| lap.min(tenprint_protocol::limits::REQUEST_TIME));
    config.security = context.flags.security()?;
    // The data folder may have been made beforehand, and be open to others.
    umask(Mode::RWXG | Mode::RWXO);

    log_queue::start().context("cannot start threads")?;
    crate::heap::keep_near(config.memory_bytes);
    let node = Node::start(config).await?;
    node.watch_log(log_queue::trouble);
    let stop = context.on_interrupt();
    note!("the node is serving at {}", node.address());
    let outcome = tokio::select! {
        () = stop => Ok(()),
        failure = node.failure() => Err(failure.into()),
    };
    if let Err(error) = node.shutdown().await {
        let exit = exit::report(&outcome.err().unwrap_or(error.into()));
        log_queue::finish();
        exit.abruptly()
    }
    outcome
}
