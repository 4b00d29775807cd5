//! Listing and dropping spaces.

use std::fs;

use serde_json::json;
use tenprint_client::{Cluster, Dialer, Refusal};
use tenprint_testkit::{TestCluster, TestNode, data, wait_until};

use crate::{assert_holds, assert_says, fill, sandbox};

fn replica_folders(node: &TestNode) -> usize {
    fs::read_dir(node.data.join("replicas")).unwrap().count()
}

#[test]
fn a_dropped_space_leaves_every_node_and_never_comes_back() {
    let mut cluster = sandbox().cluster(3, &["--ranges", "2"]);
    let (entries, doomed) = (fill(&cluster, 1, 100), data::entries(2, 50));
    let index = |cluster: &TestCluster, line: &str| cluster.run(["index"]).args(line.split(' '));
    index(&cluster, "insert - --space old")
        .stdin(data::lines(&doomed))
        .ok();
    let listed = json!([
        { "name": "default", "ranges": 2, "entries": 100 },
        { "name": "old", "ranges": 2, "entries": 50 },
    ]);
    wait_until("the counts", || index(&cluster, "spaces").json() == listed);
    assert_says(&index(&cluster, "drop --yes").fails(2), &["--space"]);
    assert_says(
        &index(&cluster, "drop --yes --space odd").fails(1),
        &["no space named \"odd\""],
    );
    assert_says(
        &index(&cluster, "drop --space old").fails(1),
        &["50 entries", "--yes"],
    );
    assert_eq!(
        index(&cluster, "dump --space old").ok().stdout(),
        data::dump(&doomed)
    );

    let runtime = tokio::runtime::Runtime::new().unwrap();
    let client = Cluster::new(cluster.addresses(), Dialer::loopback());
    let opened = runtime.block_on(client.space("old")).unwrap();
    cluster.run(["cluster", "verify"]).ok();
    cluster.nodes[2].kill();
    index(&cluster, "drop --yes --space old").ok();
    cluster.nodes[2].start();
    for node in &cluster.nodes {
        wait_until("the replicas to be deleted", || replica_folders(node) == 3);
    }
    assert_eq!(cluster.settle().ranges.len(), 2);

    index(&cluster, "insert - --space old")
        .stdin(data::lines(&doomed[..1]))
        .ok();
    assert_eq!(
        index(&cluster, "dump --space old").ok().stdout(),
        data::dump(&doomed[..1])
    );
    let stale = runtime.block_on(opened.insert(&doomed)).unwrap_err();
    assert_eq!(stale.refusal(), Some(&Refusal::NoSuchSpace("old".into())));
    cluster.run(["cluster", "verify"]).ok();
    assert_holds(&cluster, &entries);
}

#[test]
fn a_drop_needs_the_rise_which_an_embedded_index_takes_for_it() {
    let sandbox = sandbox();
    let mut cluster = TestCluster::new(&sandbox, 1);
    cluster.nodes[0].flags = vec!["--hold-version".into()];
    cluster.start(&[]);
    for line in ["index drop --yes --space default", "cluster undrain 1"] {
        let refusal = cluster.run(line.split(' ')).fails(1);
        assert_says(&refusal, &["needs cluster version 2", "--hold-version"]);
    }

    let embedded = |line: &str| sandbox.run(line.split(' ')).args(["--index-dir", "index"]);
    embedded("index insert - --space old")
        .stdin("ab".repeat(20))
        .ok();
    embedded("index drop --yes --space old").ok();
    assert_eq!(embedded("index spaces").json(), json!([]));
    assert_eq!(embedded("cluster status").json()["version"], 2);
}
