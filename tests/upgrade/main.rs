//! This program beside the last release, whose binary `make test-upgrade` names in `OLD_TENPRINT`.

#![cfg(feature = "node")]

mod interleaved;
mod load;
mod order;

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
};

use serde_json::{Value, json};
use tenprint_protocol::{NodeId, RangeId, admin::ClusterStatus};
use tenprint_testkit::{Sandbox, TestCluster, TestNode, data, wait_for, wait_until};

use self::load::Client;

/// One folder, with the commands of the last release and of this program.
fn sandboxes() -> (Sandbox, Sandbox) {
    let new = Sandbox::new(env!("CARGO_BIN_EXE_tenprint"));
    let old =
        std::env::var_os("OLD_TENPRINT").expect("OLD_TENPRINT names the last release's binary");
    (new.with_binary(old), new)
}

fn client(sandbox: &Sandbox, cluster: &TestCluster, first_seed: u64) -> Client {
    Client {
        sandbox: sandbox.clone(),
        addresses: cluster.addresses().join(","),
        first_seed,
        rounds: 0.into(),
    }
}

fn restart_as(node: &mut TestNode, sandbox: &Sandbox, flags: &[&str]) {
    node.stop();
    node.sandbox = sandbox.clone();
    node.flags = flags.iter().map(ToString::to_string).collect();
    node.start();
}

#[track_caller]
fn assert_says(message: &str, words: &str) {
    assert!(message.contains(words), "{words:?} is not in: {message}");
}

/// The versions that the nodes show, in the order of `cluster.nodes`.
fn node_versions(cluster: &TestCluster, status: &Value) -> Vec<Value> {
    let nodes = status["nodes"].as_array().unwrap();
    let version = |address: String| {
        nodes
            .iter()
            .find(|node| node["address"] == address)
            .unwrap()["version"]
            .clone()
    };
    cluster.addresses().into_iter().map(version).collect()
}

/// A replica of the range, and a node that has none.
fn free_move(status: &ClusterStatus, replicas: &[NodeId], turn: usize) -> (NodeId, NodeId) {
    let spare = status
        .nodes
        .iter()
        .find(|node| !replicas.contains(&node.id));
    (replicas[turn % replicas.len()], spare.unwrap().id)
}

/// Ends the clients' work also when the operator's side panics.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
#[ignore = "needs the last release: run `make test-upgrade`"]
fn a_loaded_cluster_is_upgraded_node_by_node_under_clients_of_both_releases() {
    const HOLD: &[&str] = &["--hold-version"];
    let (old, new) = sandboxes();
    let mut cluster = old.cluster(
        4,
        &["--ranges", "2", "--page-size", "4K", "--split-size", "64K"],
    );
    let clients = [client(&old, &cluster, 1000), client(&new, &cluster, 2000)];
    let [old_client, new_client] = &clients;
    old_client.run("init --no-encryption").ok();
    let status = || new_client.run("cluster status").json();

    let (stop, mut moves) = (AtomicBool::new(false), 0);
    let acknowledged = thread::scope(|scope| {
        let stopper = StopOnDrop(&stop);
        let workers = clients
            .each_ref()
            .map(|client| scope.spawn(|| client.work(&stop)));
        // Between two restarts the versions show, both clients work, a range splits,
        // replicas of a range and of the coordinator move, and all replicas agree.
        let mut carry_on = |cluster: &TestCluster, versions: [u16; 4]| {
            wait_until("the nodes' versions", || {
                node_versions(cluster, &status()) == versions.map(Value::from)
            });
            let rounds = |client: &Client| client.rounds.load(SeqCst);
            let (ranges, before) = (
                cluster.status().ranges.len(),
                clients.each_ref().map(rounds),
            );
            wait_until("work and a split", || {
                assert!(
                    !workers.iter().any(|worker| worker.is_finished()),
                    "a client has failed"
                );
                clients
                    .iter()
                    .zip(before)
                    .all(|(client, before)| rounds(client) > before + 1)
                    && cluster.status().ranges.len() > ranges
            });
            for range in [RangeId(1), RangeId::COORDINATOR] {
                let now = cluster.wait_for_status("the range to rest", |status| {
                    status.healthy && status.moves.iter().all(|running| running.range != range)
                });
                let found = now.ranges.iter().find(|found| found.id == range);
                let (from, to) = free_move(
                    &now,
                    found.map_or(&now.coordinator.replicas, |it| &it.replicas),
                    moves,
                );
                clients[moves / 2 % 2]
                    .run(&format!("cluster move {range} --from {from} --to {to}"))
                    .ok();
                moves += 1;
            }
            clients[moves / 2 % 2].run("cluster verify").ok();
        };
        // From now on the planner leaves this range to the operator.
        let now = cluster.settle();
        let (from, to) = free_move(&now, &now.ranges[0].replicas, 0);
        old_client
            .run(&format!("cluster move 1 --from {from} --to {to}"))
            .ok();

        let mut versions = [1; 4];
        carry_on(&cluster, versions);
        for place in 0..4 {
            restart_as(&mut cluster.nodes[place], &new, HOLD);
            versions[place] = 2;
            carry_on(&cluster, versions);
        }
        assert_eq!(status()["version"], 1);
        assert_says(
            &new_client.run("cluster undrain 1").fails(1),
            "needs cluster version 2",
        );

        // The one that has most lately written the coordinator's log goes back.
        let leader = cluster.leader_of(RangeId::COORDINATOR);
        restart_as(&mut cluster.nodes[leader], &old, &[]);
        versions[leader] = 1;
        carry_on(&cluster, versions);

        for place in (0..4).filter(|&place| place != leader).chain([leader]) {
            assert_eq!(status()["version"], 1);
            restart_as(&mut cluster.nodes[place], &new, &[]);
            cluster.wait_for_status("health", |status| status.healthy);
        }
        wait_until("the rise", || status()["version"] == 2);
        carry_on(&cluster, [2; 4]);
        drop(stopper);
        workers.map(|worker| worker.join().unwrap())
    });

    let entries = Vec::from_iter(acknowledged.iter().flat_map(|done| done.entries.clone()));
    for (client, others) in clients.iter().zip(acknowledged.iter().rev()) {
        assert!(
            client.run("index dump").ok().stdout() == data::dump(&entries),
            "the dump differs"
        );
        client.assert_restores(&others.snapshots);
        client.run("check --read-data").ok();
        client.run("prune").ok();
    }
    // The old client's rebuild leaves no space behind either.
    old_client.run("rebuild-index").ok();
    assert_eq!(
        new_client
            .run("index spaces")
            .json()
            .as_array()
            .unwrap()
            .len(),
        2
    );
    println!(
        "{} entries and {} snapshots were acknowledged; {} ranges at the end; {moves} moves by hand",
        entries.len(),
        acknowledged
            .iter()
            .map(|done| done.snapshots.len())
            .sum::<usize>(),
        cluster.status().ranges.len(),
    );

    let node = &mut cluster.nodes[0];
    wait_until("the folder's format", || {
        fs::read_to_string(node.data.join("format"))
            .unwrap()
            .contains("format 2")
    });
    node.stop();
    node.sandbox = old.clone();
    node.spawn();
    node.wait().expect(1);
    assert_says(&node.log(), "it has format 2");

    let mut latecomer = TestNode::new(&old);
    latecomer.join = cluster.addresses();
    latecomer.start();
    wait_until("the refusal", || {
        latecomer
            .log()
            .contains("a node that runs Tenprint 0.1.0 has version 1")
    });
    assert_eq!(cluster.status().nodes.len(), 4);
}

#[test]
#[ignore = "needs the last release: run `make test-upgrade`"]
fn this_programs_commands_work_on_a_cluster_of_the_last_release() {
    let (old, new) = sandboxes();
    let mut cluster = old.cluster(3, &[]);
    let client = client(&new, &cluster, 0);
    assert_eq!(client.run("cluster init").json()["version"], 1);
    assert_eq!(client.run("index spaces").json()[0]["name"], "default");
    assert_says(&client.run("cluster drain 1").fails(1), "room for 2");
    for line in ["cluster undrain 1", "index drop --yes --space default"] {
        assert_says(&client.run(line).fails(1), "older Tenprint");
    }
    let fourth = cluster.add_node(&[]);
    let fourth = cluster.id_of(fourth);
    client.run(&format!("cluster drain {fourth}")).ok();
    client.run(&format!("cluster remove --force {fourth}")).ok();

    client.run("cluster verify").ok();
    cluster.nodes[1..].iter_mut().for_each(TestNode::kill);
    assert_eq!(
        client.run("cluster recover --yes").json()["recovered"],
        true
    );
}

#[test]
#[ignore = "needs the last release: run `make test-upgrade`"]
fn the_last_releases_commands_work_on_a_cluster_of_this_program() {
    let (old, new) = sandboxes();
    let mut cluster = TestCluster::new(&new, 3);
    cluster.nodes.iter_mut().for_each(TestNode::start);
    let client = client(&old, &cluster, 0);
    client.run("cluster init").ok();
    client.run("init --no-encryption").ok();
    old.write("file", data::bytes(1, 100_000));
    client.run("backup file").ok();
    client.run("cluster verify").ok();

    cluster.nodes[1..].iter_mut().for_each(TestNode::kill);
    client.run("cluster recover --yes").ok();
    assert_says(&client.run("backup file").fails(1), "rebuild-index");
    client.run("rebuild-index").ok();
    client.run("backup file").ok();

    let second = cluster.add_node(&[]);
    let second = cluster.id_of(second);
    assert_eq!(
        client
            .run(&format!("cluster drain --force {second}"))
            .json()["drained"],
        true
    );
}

#[test]
#[ignore = "needs the last release: run `make test-upgrade`"]
fn a_new_cluster_may_have_nodes_of_both_and_an_embedded_index_serves_both() {
    let (old, new) = sandboxes();
    let mut cluster = TestCluster::new(&new, 3);
    cluster.nodes[1].sandbox = old.clone();
    cluster.start(&[]);
    let status = wait_for("the versions", || {
        let status = cluster.run(["cluster", "status"]).json();
        (json!(node_versions(&cluster, &status)) == json!([2, 1, 2])).then_some(status)
    });
    assert_eq!(status["version"], 1);

    new.write("file", data::bytes(1, 100_000));
    new.run(["init", "--repo", "local"]).ok();
    for (sandbox, line) in [
        (&new, "backup file"),
        (&old, "backup file"),
        (&new, "rebuild-index"),
        (&old, "check"),
    ] {
        sandbox.run(line.split(' ')).args(["--repo", "local"]).ok();
    }
}

#[test]
#[ignore = "needs the last release: run `make test-upgrade`"]
fn the_last_release_refuses_scoped_certificates_and_its_own_work_until_they_are_shut_out() {
    let (old, new) = sandboxes();
    old.run(["cluster", "certs"]).ok();
    let made = old.run(["init", "--repo", "repo"]).json();
    let certs = new.run(["cluster", "certs", "--client", "web", "--repository"]);
    certs.arg(made["repository_id"].as_str().unwrap()).ok();
    new.run(["cluster", "certs", "--client", "all"]).ok();
    let mut cluster = TestCluster::new(&old, 1);
    cluster.nodes[0].flags = vec!["--certs=certs/node".into()];
    cluster.nodes[0].start();
    let address = cluster.nodes[0].address.clone();
    let run = |sandbox: &Sandbox, name: &str, line: &str| {
        let run = sandbox.run(line.split(' ')).env("TENPRINT_REPO", "repo");
        run.args(["--cluster", &address, "--certs", &format!("certs/{name}")])
    };
    run(&old, "admin", "cluster init").ok();
    old.write("file", data::bytes(1, 100_000));
    run(&old, "client-all", "backup file").ok();
    assert_says(
        &run(&new, "client-web", "backup file").fails(11),
        "has no role",
    );

    restart_as(&mut cluster.nodes[0], &new, &["--certs=certs/node"]);
    wait_until("version 2", || {
        run(&new, "admin", "cluster status").json()["version"] == 2
    });
    run(&new, "client-web", "backup file").ok();
    assert_says(
        &run(&old, "client-web", "backup file").fails(1),
        "has no role",
    );
    old.write("file", data::bytes(2, 100_000));
    run(&old, "client", "backup file").ok();
    run(&old, "admin", "forget --keep-last 1 --prune").ok();
    run(&new, "admin", "cluster revoke client").ok();
    assert_says(&run(&old, "client", "backup file").fails(1), "is revoked");
    run(&new, "admin", "cluster set --require-scopes").ok();
    assert_says(
        &run(&old, "client-all", "backup file").fails(1),
        "has no scope",
    );
}
