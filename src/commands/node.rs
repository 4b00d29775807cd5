//! `tenprint node`

use std::path::PathBuf;

use tenprint_node::{Node, NodeConfig};

use crate::{
    context::Context,
    flags::{Addresses, parse_address, parse_addresses},
    output::note,
    units::parse_size,
};

const EXAMPLES: &str = "\
Examples:
  tenprint node --data n1 --listen 127.0.0.1:7400 --join 127.0.0.1:7400,127.0.0.1:7401
  tenprint node --data n2 --listen 127.0.0.1:7401 --join 127.0.0.1:7400,127.0.0.1:7401
  tenprint cluster init --cluster 127.0.0.1:7400";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The node's folder, made if it is missing
    #[arg(long, value_name = "DIR")]
    data: PathBuf,

    /// Where to take connections
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7400", value_parser = parse_address)]
    listen: String,

    /// Where others reach this node [default: as --listen]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    advertise: Option<String>,

    /// Nodes of the cluster, or those that will found it; may include this one
    #[arg(long, value_name = "HOST:PORT,...", value_parser = parse_addresses)]
    join: Vec<Addresses>,

    /// The memory budget for all the node's ranges
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,

    /// The failure domain; a range's replicas are kept in different ones
    #[arg(long, value_name = "NAME")]
    zone: Option<String>,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let mut config = NodeConfig::new(args.data, args.listen);
    config.advertise = args.advertise;
    config.join = args.join.into_iter().flat_map(|list| list.0).collect();
    config.memory_bytes = args.memory.unwrap_or(config.memory_bytes);
    config.zone = args.zone;

    let node = Node::start(config).await?;
    let stop = context.on_interrupt();
    note!("the node is serving at {}", node.address());
    let outcome = tokio::select! {
        () = stop => Ok(()),
        failure = node.failure() => Err(failure.into()),
    };
    node.shutdown().await;
    outcome
}
