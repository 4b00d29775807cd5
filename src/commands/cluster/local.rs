//! `cluster local`

use std::{
    path::PathBuf,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use anyhow::{Context as _, bail};
use futures::{FutureExt, future::select_all};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use tenprint_protocol::admin::Setting;
use tokio::{
    process::{Child, Command},
    time::timeout,
};

use super::{init, settings};
use crate::{
    context::Context,
    flags::{LogFormat, parse_address},
    output::note,
    process::PARENT_VARIABLE,
    units::parse_size,
};

const START_TIME: Duration = Duration::from_secs(120);
const STOP_TIME: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub struct Args {
    /// How many nodes to run
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=64))]
    nodes: u16,

    /// The folder for the nodes' folders
    #[arg(long, value_name = "DIR")]
    data: PathBuf,

    /// The first node's address; the others take the ports that follow
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7400", value_parser = parse_address)]
    listen: String,

    /// Where the first node serves the status page and its metrics
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    http: Option<String>,

    /// Each node's memory budget
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,

    #[command(flatten)]
    settings: settings::Args,
}

struct Node {
    address: String,
    child: Child,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let (addresses, changes) = (addresses(&args)?, args.settings.changes()?);
    // Or `init` would go to whatever has the port, before our node has failed to take it.
    for address in &addresses {
        std::net::TcpListener::bind(address).with_context(|| {
            format!("cannot listen on {address} (choose other ports with --listen)")
        })?;
    }
    let stop = context.on_interrupt();
    let started = (0..addresses.len()).map(|place| start(&args, &addresses, place, context));
    let mut nodes = started.collect::<anyhow::Result<Vec<_>>>()?;
    let outcome = tokio::select! {
        () = stop => Ok(()),
        outcome = supervise(&mut nodes, &addresses, changes, context) => outcome,
    };
    for pid in nodes
        .iter()
        .filter_map(|node| Pid::from_raw(node.child.id()? as i32))
    {
        kill_process(pid, Signal::TERM).ok();
    }
    for node in &mut nodes {
        if timeout(STOP_TIME, node.child.wait()).await.is_err() {
            node.child.kill().await.ok();
        }
    }
    outcome
}

fn addresses(args: &Args) -> anyhow::Result<Vec<String>> {
    let (host, port) = args.listen.rsplit_once(':').unwrap_or_default();
    let first = port.parse::<u16>().ok().filter(|&first| first > 0);
    let ports = first.and_then(|first| Some(first..=first.checked_add(args.nodes - 1)?));
    let ports =
        ports.context("the nodes' ports must lie from 1 to 65535; give another --listen")?;
    Ok(ports.map(|port| format!("{host}:{port}")).collect())
}

fn start(
    args: &Args,
    addresses: &[String],
    place: usize,
    context: &Context,
) -> anyhow::Result<Node> {
    let (address, flags) = (addresses[place].clone(), &context.flags);
    let http = args.http.as_ref().filter(|_| place == 0);
    let mut command =
        Command::new(std::env::current_exe().context("cannot find this program's file")?);
    command
        .args([
            "node",
            "--listen",
            &address,
            "--join",
            &addresses.join(","),
            "--data",
        ])
        .arg(args.data.join(format!("node-{}", place + 1)))
        .args(args.memory.map(|bytes| format!("--memory={bytes}")))
        .args(http.map(|address| format!("--http={address}")))
        .args((0..flags.verbose).map(|_| "--verbose"))
        .envs(flags.certs.iter().map(|certs| ("TENPRINT_CERTS", certs)))
        .args(flags.insecure.map(|is_set| format!("--insecure={is_set}")))
        .args((flags.log_format == Some(LogFormat::Json)).then_some("--log-format=json"))
        // Each of these describes one node.
        .env_remove("TENPRINT_ADVERTISE")
        .env_remove("TENPRINT_CONFIG")
        .env_remove("TENPRINT_HTTP")
        .env(PARENT_VARIABLE, std::process::id().to_string())
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        // Ctrl-C is passed on, and must not reach a node twice.
        .process_group(0)
        .kill_on_drop(true);
    let child = command.spawn().context("cannot start a node")?;
    Ok(Node { address, child })
}

/// Founds the cluster, then runs for as long as any node does.
async fn supervise(
    nodes: &mut Vec<Node>,
    addresses: &[String],
    changes: Vec<Setting>,
    context: &Context,
) -> anyhow::Result<()> {
    tokio::select! {
        status = init::found(context, addresses, changes, START_TIME) => status?,
        exited = next_exit(nodes) => {
            let (address, status) = exited?;
            bail!("the node at {address} did not start ({status}); its message is above");
        }
    };
    let cluster = addresses.join(",");
    let described = nodes
        .iter()
        .map(|node| json!({ "address": node.address, "pid": node.child.id() }));
    context.report(
        &json!({ "cluster": cluster, "nodes": Vec::from_iter(described) }),
        |out| {
            writeln!(
                out,
                "The cluster is ready; Ctrl-C stops it. In another shell:"
            )?;
            writeln!(out, "export TENPRINT_CLUSTER={cluster}")
        },
    )?;
    while !nodes.is_empty() {
        let (address, status) = next_exit(nodes).await?;
        note!("the node at {address} has stopped ({status})");
    }
    bail!("every node has stopped")
}

/// Takes the next node that exits out of `nodes`.
async fn next_exit(nodes: &mut Vec<Node>) -> std::io::Result<(String, ExitStatus)> {
    let (status, place, others) =
        select_all(nodes.iter_mut().map(|node| node.child.wait().boxed())).await;
    drop(others);
    Ok((nodes.remove(place).address, status?))
}
