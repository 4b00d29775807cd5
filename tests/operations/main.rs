//! Running it in production: TLS, roles, hostile input, config files and monitoring.

mod certificates;
mod config;
mod hostile;
mod hosts;
mod monitoring;
mod releases;
mod requests;
mod revocation;
mod roles;
mod scopes;
mod surroundings;
mod wire;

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
    secure_cluster_with(sandbox, nodes, &[])
}

fn secure_cluster_with(sandbox: &Sandbox, nodes: usize, init_flags: &[&str]) -> TestCluster {
    sandbox.run(["cluster", "certs"]).ok();
    let cluster = start_nodes(sandbox, nodes, &["--certs", "certs/node"]);
    run_as(&cluster, "certs/admin", "cluster init")
        .args(init_flags)
        .ok();
    cluster
}

/// Makes a repository in the folder `repo`, and certificates for it. Returns its id.
fn enrol(sandbox: &Sandbox, repo: &str, clients: &str) -> String {
    let made = sandbox
        .run(["init", "--no-encryption", "--repo", repo])
        .json();
    let id = made["repository_id"].as_str().unwrap();
    sandbox
        .run(["cluster", "certs", "--client", clients, "--repository", id])
        .ok();
    id.into()
}

/// A command of the holder of `certs/NAME`, on the repository in `repo`.
fn run_by(cluster: &TestCluster, name: &str, command: &str) -> Run {
    let run = run_as(cluster, &format!("certs/{name}"), command);
    run.env("TENPRINT_REPO", "repo")
        .env_remove("TENPRINT_PASSWORD")
}

#[track_caller]
fn assert_says(message: &str, words: &str) {
    assert!(message.contains(words), "{words:?} is not in: {message}");
}

fn run_as(cluster: &TestCluster, certificates: &str, command: &str) -> Run {
    (cluster.run(command.split(' '))).env("TENPRINT_CERTS", certificates)
}
