//! The cluster version. `make test-upgrade` has the tests that need the release before.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
};

use serde_json::Value;
use tenprint_protocol::transport::Service;
use tenprint_testkit::{TestCluster, TestNode, wait_until};

use crate::{assert_holds, assert_says, fill, sandbox};

fn status(cluster: &TestCluster) -> Value {
    cluster.run(["cluster", "status"]).json()
}

fn has_format(node: &TestNode, format: u16) -> bool {
    let text = fs::read_to_string(node.data.join("format")).unwrap();
    text == format!("tenprint node data, format {format}\n")
}

/// Shakes hands as 0.1.0 does, and gives the node's reason to refuse, if any.
fn greet_as_first_release(node: &TestNode, service: Service) -> String {
    let mut stream = TcpStream::connect(&node.address).unwrap();
    let (offer, mut verdict) = ([&b"TENPRINT\0\x01"[..], &[service as u8]].concat(), [0; 10]);
    stream.write_all(&offer).unwrap();
    stream.read_exact(&mut verdict).unwrap();
    let mut reason = vec![0; u16::from_be_bytes([verdict[8], verdict[9]]).into()];
    stream.read_exact(&mut reason).unwrap();
    String::from_utf8(reason).unwrap()
}

#[test]
fn the_version_rises_once_no_node_holds_it_and_older_nodes_are_then_refused() {
    let sandbox = sandbox();
    let mut cluster = TestCluster::new(&sandbox, 4);
    let config = sandbox.write("node.toml", "hold-version = true");
    cluster.nodes[2].flags = vec!["--hold-version".into()];
    cluster.nodes[3].flags = vec!["--config".into(), config.display().to_string()];
    cluster.start(&[]);
    let entries = fill(&cluster, 1, 100);

    for holder in [2, 3] {
        cluster.settle();
        let (held, id) = (status(&cluster), cluster.id_of(holder));
        assert_eq!(held["version"], 1);
        for place in 0..4 {
            assert_eq!(held["nodes"][place]["version"], 2);
            assert!(has_format(&cluster.nodes[place], 1));
        }
        let text = cluster.run(["cluster", "status"]).ok().stdout();
        assert_says(
            &text,
            &["Cluster version 1", &format!("node {id} holds the version")],
        );
        assert_eq!(greet_as_first_release(&cluster.nodes[0], Service::Peer), "");

        let node = &mut cluster.nodes[holder];
        node.stop();
        node.flags.clear();
        node.start();
    }
    wait_until("the rise", || status(&cluster)["version"] == 2);
    // One of the four has no replica of the coordinator, and so never sees the log's record.
    for node in &cluster.nodes {
        wait_until("the folder's format", || has_format(node, 2));
        wait_until("the refusal", || {
            !greet_as_first_release(node, Service::Peer).is_empty()
        });
        let reason = greet_as_first_release(node, Service::Peer);
        assert_says(
            &reason,
            &["version 2", "Tenprint 0.1.0", "upgrade that node"],
        );
        assert_eq!(greet_as_first_release(node, Service::Index), "");
    }

    let late = cluster.add_node(&["--hold-version"]);
    wait_until("the newcomer's format", || {
        has_format(&cluster.nodes[late], 2)
    });
    assert_eq!(status(&cluster)["version"], 2);
    assert_holds(&cluster, &entries);
}

#[test]
fn a_new_cluster_has_the_newest_version_and_an_embedded_index_the_first() {
    let sandbox = sandbox();
    assert_eq!(status(&sandbox.cluster(3, &[]))["version"], 2);

    let embedded = |command: [&str; 2]| sandbox.run(command).args(["--index-dir", "index"]);
    embedded(["index", "insert"])
        .arg("-")
        .stdin("ab".repeat(20))
        .ok();
    assert_eq!(embedded(["cluster", "status"]).json()["version"], 1);
}
