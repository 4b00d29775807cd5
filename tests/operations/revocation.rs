//! `cluster revoke`, through restarts, elections, partitions and recoveries.

use std::{fs, io::Write as _, time::Duration};

use serde_json::{Value, json};
use tenprint_protocol::{
    IndexClient, IndexRequest, IndexResponse, RangeId, Refusal,
    admin::{AdminRequest, ClusterStatus},
    certificates::Certificates,
    transport::{Dialer, Link, Security, Service},
};
use tenprint_testkit::{Sandbox, TestCluster, data, wait_for, wait_until};

use crate::{
    assert_says, enrol, run_by, sandbox, secure_cluster, secure_cluster_with, wire::Caller,
};

const STATUS: IndexRequest = IndexRequest::Admin {
    request: AdminRequest::Status,
};

fn status(cluster: &TestCluster) -> Value {
    run_by(cluster, "admin", "cluster status").json()
}

fn settle(cluster: &TestCluster) -> ClusterStatus {
    wait_for("the cluster to settle", || {
        let status: ClusterStatus = serde_json::from_value(status(cluster)).unwrap();
        (status.healthy && status.settled).then_some(status)
    })
}

/// Where in `nodes` the leader of a range is.
fn leader(cluster: &TestCluster, range: RangeId) -> usize {
    let status = settle(cluster);
    let found = status.ranges.iter().find(|found| found.id == range);
    let id = found.map_or(status.coordinator.leader, |found| found.leader);
    let node = status
        .nodes
        .iter()
        .find(|node| Some(node.id) == id)
        .unwrap();
    cluster
        .addresses()
        .iter()
        .position(|it| *it == node.address)
        .unwrap()
}

fn caller(sandbox: &Sandbox, cluster: &TestCluster, folder: &str, place: usize) -> Caller {
    let mut caller = Caller::new(sandbox, cluster, Some(folder));
    caller.address.clone_from(&cluster.nodes[place].address);
    caller
}

#[test]
fn a_revocation_holds_at_once_on_open_connections_and_for_good_on_every_node() {
    let sandbox = sandbox();
    let mut cluster = secure_cluster(&sandbox, 4);
    enrol(&sandbox, "repo", "web,db");
    let begin = |name| {
        let mut backup = run_by(&cluster, name, "backup --stdin")
            .pipe_stdin()
            .spawn();
        (backup.stdin(), backup)
    };
    let [(mut stolen_input, stolen), (mut honest_input, honest)] =
        ["client-web", "client-db"].map(begin);
    wait_until("their leases", || status(&cluster)["leases"] == 2);

    let runtime = tokio::runtime::Runtime::new().unwrap();
    let certificates = Certificates::load(&sandbox.path("certs/client-web")).unwrap();
    let link = |address| {
        Link::new(
            Dialer::new(Security::Tls(certificates.clone())),
            address,
            Service::Index,
        )
    };
    let links = Vec::from_iter(cluster.addresses().into_iter().map(link));
    let ask = |link: &Link<IndexRequest, IndexResponse>| {
        let call = |client: IndexClient, context| async move {
            client.admin(context, AdminRequest::Status).await
        };
        runtime.block_on(link.call(Duration::from_secs(60), call))
    };
    wait_until("an answer on each", || {
        links.iter().all(|link| matches!(ask(link), Ok(Ok(_))))
    });

    let report = run_by(&cluster, "admin", "cluster revoke client-web").json();
    assert_eq!(report["leases_ended"], 1);
    // The first answer counts: nothing here waits for the revocation to spread.
    for link in &links {
        assert!(!matches!(ask(link), Ok(Ok(_))));
    }
    assert_eq!(status(&cluster)["leases"], 1);
    for input in [&mut stolen_input, &mut honest_input] {
        let _ = input.write_all(b"content");
    }
    drop((stolen_input, honest_input));
    assert_says(&stolen.wait().expect(1).stderr, "client-web is revoked");
    honest.wait().expect(0);
    assert_eq!(
        run_by(&cluster, "admin", "snapshots")
            .json()
            .as_array()
            .unwrap()
            .len(),
        1
    );

    let assert_revoked = |cluster: &TestCluster, place| {
        let denial = caller(&sandbox, cluster, "certs/client-web", place).denial(&STATUS);
        assert_says(&denial.unwrap(), "is revoked");
    };
    let first = leader(&cluster, RangeId::COORDINATOR);
    cluster.nodes[first].kill();
    (0..4)
        .filter(|&place| place != first)
        .for_each(|place| assert_revoked(&cluster, place));
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    cluster.nodes.iter_mut().for_each(|node| node.start());
    (0..4).for_each(|place| assert_revoked(&cluster, place));
    assert_eq!(status(&cluster)["revoked"], json!(["client-web"]));
}

#[test]
fn a_rebuilt_host_gets_its_name_back_and_the_stolen_certificate_does_not() {
    let sandbox = sandbox();
    let cluster = secure_cluster(&sandbox, 1);
    let run = |name, command| run_by(&cluster, name, command);
    enrol(&sandbox, "repo", "web");
    sandbox.write("files/a", "a");
    run("client-web", "backup files").ok();
    for file in ["ca.crt", "tls.crt", "tls.key"] {
        fs::create_dir_all(sandbox.path("certs/stolen")).unwrap();
        let [from, to] =
            ["client-web", "stolen"].map(|it| sandbox.path(format!("certs/{it}/{file}")));
        fs::copy(from, to).unwrap();
    }
    let reinstate = || run("admin", "cluster reinstate certs/client-web");
    assert_says(&reinstate().fails(1), "is not revoked");
    assert_says(
        &run("admin", "cluster revoke web").ok().stderr,
        "the whole name",
    );
    assert_eq!(
        run("admin", "cluster revoke certs/client-web/").ok().stderr,
        ""
    );
    assert_says(&reinstate().fails(1), "older than the revocation");

    let renew = || {
        sandbox
            .run(["cluster", "certs", "--client", "web", "--renew"])
            .ok()
    };
    renew();
    assert_says(
        &run("client-web", "backup files").fails(1),
        "cluster reinstate",
    );
    reinstate().ok();
    run("client-web", "backup files").ok();
    renew();
    run("client-web", "backup files").ok();
    assert_says(&run("stolen", "backup files").fails(1), "is revoked");

    assert_says(
        &run("admin", "cluster revoke admin").fails(1),
        "another admin's",
    );
    assert_says(
        &run("admin", "cluster revoke node").fails(1),
        "node 1 runs with",
    );
    assert_eq!(status(&cluster)["revoked"], json!(["web"]));
    assert_eq!(run("client", "cluster status").json()["revoked"], json!([]));
}

#[test]
fn a_node_that_was_away_serves_nobody_until_it_has_heard_the_coordinator() {
    let sandbox = sandbox();
    let mut cluster = secure_cluster_with(&sandbox, 3, &["--replicas", "1"]);
    let entries = data::entries(1, 1);
    run_by(&cluster, "client", "index insert -")
        .stdin(data::lines(&entries))
        .ok();
    let range = Caller::new(&sandbox, &cluster, Some("certs/client"))
        .range("default")
        .1;
    let (place, keys) = (
        leader(&cluster, range.id),
        vec![entries[0].fingerprint].into(),
    );
    let (client, query) = (
        caller(&sandbox, &cluster, "certs/client", place),
        IndexRequest::Query { range, keys },
    );
    assert!(matches!(client.ask(&query), IndexResponse::Query(Ok(_))));

    // It sleeps through the revocation, and wakes alone. Its range needs no other node.
    cluster.nodes[place].pause();
    let report = run_by(&cluster, "admin", "cluster revoke client --patience 2m").json();
    assert_eq!(report["unconfirmed"].as_array().unwrap().len(), 1);
    let others = || (0..3).filter(|&other| other != place);
    others().for_each(|other| cluster.nodes[other].kill());
    cluster.nodes[place].resume();
    for _ in 0..2 {
        match client.ask_once(&query) {
            IndexResponse::Query(Err(Refusal::Unavailable(cause))) => {
                assert_says(&cause, "cannot tell which certificates are revoked");
            }
            other => panic!("{other:?}"),
        }
        cluster.nodes[place].restart();
    }
    others().for_each(|other| cluster.nodes[other].start());
    assert_says(&client.denial(&query).unwrap(), "is revoked");
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "needs failpoints")]
fn a_recovery_from_a_log_that_lacks_the_rulings_keeps_them() {
    let sandbox = sandbox();
    let mut cluster = secure_cluster(&sandbox, 3);
    sandbox.run(["cluster", "certs", "--admin", "gone"]).ok();
    let survivor = (leader(&cluster, RangeId::COORDINATOR) + 1) % 3;
    cluster.nodes[survivor].failpoints.set("deaf-0");
    for command in ["cluster revoke admin-gone", "cluster set --require-scopes"] {
        wait_until("the survivor to confirm", || {
            let warnings = run_by(&cluster, "admin", command).ok().stderr;
            !warnings.contains("not confirmed")
        });
    }
    let mut survivor = cluster.nodes.remove(survivor);
    cluster.nodes.clear();
    survivor.kill();
    survivor.failpoints.clear("deaf-0");
    survivor.start();
    cluster.nodes.push(survivor);

    assert_says(
        &run_by(&cluster, "admin-gone", "cluster recover --yes").fails(1),
        "is revoked",
    );
    run_by(&cluster, "admin", "cluster recover --yes").ok();
    assert_says(
        &run_by(&cluster, "client", "index dump").fails(1),
        "has no scope",
    );
    wait_until("the coordinator to have them back", || {
        let status = status(&cluster);
        status["revoked"] == json!(["admin-gone"]) && status["settings"]["require_scopes"] == true
    });
    wait_until("a word on it", || {
        cluster.nodes[0].log().contains("a recovery had lost")
    });
}
