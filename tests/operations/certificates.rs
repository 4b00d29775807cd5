//! Making and replacing certificates, and the guard against plain text.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use tenprint_client::Cluster;
use tenprint_protocol::{
    certificates::Certificates,
    transport::{Dialer, Security, Service},
};
use tenprint_testkit::{TestCluster, TestNode, data, free_address, wait_until};

use crate::{metric, run_as, sandbox, secure_cluster, wait_for_metric};

const EXPIRY: &str = "certificate_expiry_timestamp_seconds";

#[test]
fn the_authority_is_replaced_under_a_running_client() {
    let sandbox = sandbox();
    let (cluster, entries) = (secure_cluster(&sandbox, 3), data::entries(2, 400));
    let read = |name: &str| fs::read(sandbox.path(name)).unwrap();
    let copy = |from: &str, to: &str| {
        for name in ["tls.key", "tls.crt"] {
            sandbox.write(format!("{to}/{name}"), read(&format!("{from}/{name}")));
        }
    };
    let trust = |authorities: &[u8]| {
        for holder in ["node", "client", "admin"] {
            sandbox.write(format!("certs/{holder}/ca.crt"), authorities);
        }
    };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let dialer = |folder| {
        Dialer::new(Security::Tls(
            Certificates::load(&sandbox.path(folder)).unwrap(),
        ))
    };
    let client = Cluster::new(cluster.addresses(), dialer("certs/client"));
    let (space, mut parts) = (
        runtime.block_on(client.space("default")).unwrap(),
        entries.chunks(100),
    );
    let mut write_more = || {
        runtime
            .block_on(space.insert(parts.next().unwrap()))
            .unwrap();
    };
    write_more();

    sandbox
        .run(["cluster", "certs", "--dir", "new", "--valid-for", "900d"])
        .ok();
    trust(&[read("certs/ca.crt"), read("new/ca.crt")].concat());
    wait_for_log(&cluster, "using the new certificates");
    write_more();

    let before = metric(&cluster.nodes[0], EXPIRY).unwrap();
    copy("new/node", "certs/node");
    copy("new/client", "certs/client");
    for node in &cluster.nodes {
        wait_for_metric(node, EXPIRY, |after| after > before);
    }
    write_more();

    // A connection that the old authority vouched for must not outlive the trust in it.
    let old = dialer("certs/admin");
    let dial = |address: &String| runtime.block_on(old.dial(address, Service::Index)).unwrap();
    let _open = Vec::from_iter(cluster.addresses().iter().map(dial));
    trust(&read("new/ca.crt"));
    wait_for_log(&cluster, "dropping admin: its certificate was signed by");
    write_more();

    assert_eq!(
        run_as(&cluster, "new/client", "index dump").ok().stdout(),
        data::dump(&entries)
    );
    run_as(&cluster, "new/admin", "cluster verify").ok();
    run_as(&cluster, "certs/admin", "cluster status").fails(11);
}

#[test]
fn a_node_with_a_foreign_certificate_says_why_it_cannot_join() {
    let sandbox = sandbox();
    let cluster = secure_cluster(&sandbox, 1);
    sandbox.run(["cluster", "certs", "--dir", "other"]).ok();
    let mut stranger = TestNode::new(&sandbox);
    (stranger.join, stranger.flags) = (cluster.addresses(), vec!["--certs=other/node".into()]);
    stranger.start();
    wait_until("a warning", || {
        stranger.log().contains("an authority that is not trusted")
    });
}

fn wait_for_log(cluster: &TestCluster, line: &str) {
    wait_until(line, || {
        cluster.nodes.iter().all(|node| node.log().contains(line))
    });
}

#[test]
fn certificates_are_replaced_only_when_asked() {
    let sandbox = sandbox();
    let certs = || sandbox.run(["cluster", "certs", "--client", "a,b"]);
    let read = |name| fs::read(sandbox.path("certs").join(name)).unwrap();
    assert_eq!(certs().json()[1]["folder"], "certs/client-b");
    let (authority, key) = (read("ca.key"), read("client-a/tls.key"));
    assert_eq!(certs().json()[0]["issued"], false);
    assert_eq!(read("client-a/tls.key"), key);
    assert!(certs().arg("--renew").json()[0]["expires"].is_string());
    assert!(read("client-a/tls.key") != key && read("ca.key") == authority);
    sandbox.run(["cluster", "certs", "--node", "../a"]).fails(2);

    for (folder, cause) in [
        ("certs/client-a", "has the role client"),
        ("certs", "give one of the folders"),
    ] {
        let node = sandbox.run(["node", "--data", "data", "--listen", &free_address()]);
        let message = node.args(["--certs", folder]).fails(1);
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn plain_text_is_refused_off_loopback() {
    let sandbox = sandbox();
    let node = || sandbox.run(["node", "--data", "data"]);
    let listening = node().args(["--listen", "0.0.0.0:0"]).fails(1);
    let serving = node()
        .args(["--listen", &free_address(), "--http", "0.0.0.0:0"])
        .fails(1);
    for message in [listening, serving] {
        assert!(
            message.contains("will not listen on 0.0.0.0:0: plain text is for loopback only"),
            "{message}"
        );
    }

    // 0.0.0.0 is no loopback address, yet a call to it reaches this node on 127.0.0.1.
    let running = node().args(["--listen", "127.0.0.1:0"]).spawn();
    wait_until("the node to serve", || running.stderr().ends_with('\n'));
    let address = format!(
        "0.0.0.0:{}",
        running.stderr().trim().rsplit(':').next().unwrap()
    );
    let cluster = |action| sandbox.run(["cluster", action, "--cluster", &address]);
    let message = cluster("status").fails(11);
    assert!(
        message.contains("plain text is for loopback only"),
        "{message}"
    );
    cluster("init").arg("--insecure").ok();

    sandbox.run(["cluster", "certs"]).ok();
    let message = cluster("status").args(["--certs", "certs/admin"]).fails(11);
    assert!(message.contains("it does not use TLS"), "{message}");
}

#[test]
fn data_is_private_and_logs_hold_no_secret() {
    let sandbox = sandbox();
    sandbox.run(["cluster", "certs"]).ok();
    let mut cluster = TestCluster::new(&sandbox, 1);
    let node = &mut cluster.nodes[0];
    fs::create_dir(&node.data).unwrap();
    node.flags = vec!["--certs=certs/node".into()];
    node.env = vec![("TENPRINT_LOG".into(), "trace".into())];
    node.start();
    let init = run_as(&cluster, "certs/admin", "cluster init");
    let logs = init.env("TENPRINT_LOG", "trace").ok().stderr + &cluster.nodes[0].log();

    assert!(logs.contains("DEBUG") && !logs.contains(tenprint_testkit::PASSWORD));
    for key in ["certs/node/tls.key", "certs/admin/tls.key"] {
        let key = fs::read_to_string(sandbox.path(key)).unwrap();
        assert!(key.lines().all(|line| !logs.contains(line)));
    }
    assert_private(&cluster.nodes[0].data);
    assert_private(&sandbox.path("certs"));
}

fn assert_private(folder: &Path) {
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let mode = entry.metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{:?}", entry.path());
    }
}
