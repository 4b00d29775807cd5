//! Running it in production: TLS, roles, hostile input, config files and monitoring.

mod certificates;
mod config;
mod hostile;
mod monitoring;
mod releases;
mod roles;

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use tenprint_testkit::{Run, Sandbox, TestCluster, TestNode, wait_until};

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

fn http_address(node: &TestNode) -> String {
    let (host, port) = node.address.rsplit_once(':').unwrap();
    format!("{host}:{}", port.parse::<u16>().unwrap() + 1)
}

/// The status code and the body.
fn http(node: &TestNode, method: &str, path: &str) -> (u16, String) {
    let mut stream = TcpStream::connect(http_address(node)).unwrap();
    let request = format!("{method} {path} HTTP/1.1\r\nHost: node\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head[9..12].parse().unwrap(), body.into())
}

/// The value of `series`, which is a name after `tenprint_`, with its labels.
fn metric(node: &TestNode, series: &str) -> Option<f64> {
    let (prefix, (_, text)) = (format!("tenprint_{series} "), http(node, "GET", "/metrics"));
    (text.lines()).find_map(|line| line.strip_prefix(&prefix)?.parse().ok())
}

#[track_caller]
fn wait_for_metric(node: &TestNode, series: &str, holds: impl Fn(f64) -> bool) {
    wait_until(series, || metric(node, series).is_some_and(&holds));
}
