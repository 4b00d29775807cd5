//! `cluster init`, `cluster set` and `cluster local`.

use std::{net::TcpStream, path::Path};

use serde_json::Value;
use tenprint_testkit::{Signal, TestCluster, data, free_address, wait_for, wait_until};

use crate::{assert_says, sandbox};

#[test]
fn init_waits_for_the_nodes_and_is_safe_to_repeat() {
    let sandbox = sandbox();
    let mut cluster = TestCluster::new(&sandbox, 3);
    cluster.nodes[1].start();
    assert_says(
        &cluster.run(["cluster", "status"]).fails(1),
        &["tenprint cluster init"],
    );
    let impatient = cluster.run(["cluster", "init", "--wait", "2s"]).fails(11);
    assert_says(&impatient, &["waiting for"]);
    assert_says(
        &cluster.run(["cluster", "init", "--replicas", "0"]).fails(2),
        &["--replicas"],
    );

    let init = cluster
        .run(["cluster", "init", "--ranges", "4", "--json"])
        .spawn();
    cluster.nodes[0].start();
    cluster.nodes[2].start();
    let founded = init.wait().expect(0).json();
    let ranges = founded["ranges"].as_array().unwrap();
    assert_eq!(ranges.len(), 4);
    for range in ranges {
        assert!(
            range["leader"].is_u64() && range["replicas"].as_array().unwrap().len() == 3,
            "{range}"
        );
    }

    let again = cluster
        .run(["cluster", "init", "--ranges", "9", "--json"])
        .ok();
    assert!(founded["cluster_id"].is_u64());
    assert_eq!(again.json()["cluster_id"], founded["cluster_id"]);
    assert_says(&again.stderr, &["keeps its settings"]);

    let set = cluster
        .run([
            "cluster",
            "set",
            "--split-size",
            "1.5gib",
            "--lease-ttl",
            "90s",
        ])
        .json();
    assert_eq!(
        [&set["split_bytes"], &set["lease_ttl_ms"], &set["ranges"]],
        [3 << 29, 90_000, 4]
    );
    cluster
        .run(["cluster", "set", "--dead-after", "10"])
        .fails(2);
}

#[test]
fn a_local_cluster_keeps_its_data_and_leaves_no_process() {
    let (sandbox, address, http) = (sandbox(), free_address(), free_address());
    let entries = data::entries(1, 100);
    for (signal, code, inserted) in [(Signal::INT, 0, 100), (Signal::KILL, 137, 0)] {
        let local = sandbox.run(["cluster", "local", "--nodes", "2", "--data", "d", "--json"]);
        let mut local = local.args(["--listen", &address, "--http", &http]).spawn();
        let ready: Value = wait_for("the cluster", || {
            assert!(local.is_running(), "{}", local.stderr());
            serde_json::from_str(&local.stdout()).ok()
        });
        TcpStream::connect(&http).unwrap();
        let insert = sandbox.run(["--cluster", &address, "index", "insert", "-"]);
        assert_eq!(
            insert.stdin(data::lines(&entries)).json()["inserted"],
            inserted
        );
        let second = sandbox.run(["cluster", "local", "--data", "e", "--listen", &address]);
        assert_says(&second.fails(1), &[&address, "in use"]);

        local.signal(signal);
        local.wait().expect(code);
        for node in ready["nodes"].as_array().unwrap() {
            // A zombie has no such link.
            let program = format!("/proc/{}/exe", node["pid"]);
            wait_until("the node to end", || !Path::new(&program).exists());
        }
    }
}
