//! Running it in production: TLS, roles, hostile input, config files and monitoring.

mod certificates;
mod config;
mod hostile;
mod hosts;
mod monitoring;
mod releases;
mod roles;
mod surroundings;

use tenprint_testkit::{Run, Sandbox, TestCluster, http, http_address, metric, wait_for_metric};

fn sandbox() -> Sandbox {
    Sandbox::new(env!("CARGO_BIN_EXE_tenprint"))
}

/// Starts the nodes with `--http`, and these flags.
fn start_nodes(sandbox: &Sandbox, nodes: usize, flags: &[&str]) -> TestCluster {
    let mut cluster = TestCluster::new(sandbox, nodes);
    for node in &mut cluster.nodes {
        node.flags = vec!["--http".into(), http_address(node)];
        node.flags.extend(flags.iter().map(ToString::to_string));
        node.start();
    }
    cluster
}

/// A cluster under TLS, whose certificates are in `certs/`.
fn secure_cluster(sandbox: &Sandbox, nodes: usize) -> TestCluster {
    sandbox.run(["cluster", "certs"]).ok();
    let cluster = start_nodes(sandbox, nodes, &["--certs", "certs/node"]);
    run_as(&cluster, "certs/admin", "cluster init").ok();
    cluster
}

fn run_as(cluster: &TestCluster, certificates: &str, command: &str) -> Run {
    (cluster.run(command.split(' '))).env("TENPRINT_CERTS", certificates)
}
