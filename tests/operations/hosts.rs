//! Who has backed up, by the catalogue: the page of hosts, and its metrics.

use std::time::{Duration, Instant, SystemTime};

use tenprint_protocol::certificates::{Authority, Role};
use tenprint_testkit::{TestCluster, wait_for, wait_until};

use crate::{
    http, metric,
    monitoring::{browse, tool},
    run_as, sandbox, secure_cluster,
};

/// Another authority's tools may put anything on a certificate.
const MARKUP: &str = "<img src=x onerror=alert(1)>\"'\\&amp;";

/// The lines about hosts, from the one node that exports them.
fn series(cluster: &TestCluster, count: usize) -> Vec<String> {
    wait_for("the metrics of the hosts", || {
        let mut scrapes = cluster
            .nodes
            .iter()
            .map(|node| http(node, "GET", "/metrics").1);
        let scrape = scrapes.find(|it| it.contains("tenprint_host_"))?;
        tool("promtool")
            .args(["check", "metrics"])
            .stdin(&scrape)
            .ok();
        let lines = scrape
            .lines()
            .filter(|line| line.starts_with("tenprint_host_"));
        Some(Vec::from_iter(lines.map(String::from))).filter(|lines| lines.len() == count)
    })
}

#[test]
fn the_page_shows_a_late_host_whose_name_holds_markup() {
    let sandbox = sandbox();
    let mut cluster = secure_cluster(&sandbox, 3);
    sandbox.run(["cluster", "certs", "--client", "web,db"]).ok();
    let authority = Authority::open_or_create(&sandbox.path("certs")).unwrap();
    let expires = SystemTime::now() + Duration::from_secs(3600);
    authority.issue(Role::Client, MARKUP, expires).unwrap();
    let run = |cluster: &TestCluster, name: &str, line: &str| {
        let run = run_as(cluster, &format!("certs/{name}"), line);
        run.env("TENPRINT_REPO", "repo")
            .env_remove("TENPRINT_PASSWORD")
    };
    wait_until("version 2", || {
        run(&cluster, "admin", "cluster status").json()["version"] == 2
    });
    assert!(
        http(&cluster.nodes[0], "GET", "/hosts")
            .1
            .contains("No host has backed up")
    );
    sandbox.write("files/a", [0; 2048]);
    run(&cluster, "admin", "init --no-encryption").ok();
    run(&cluster, MARKUP, "backup files").ok();
    let first = Instant::now();
    run(&cluster, "client-db", "backup files missing").fails(3);
    // None of these is a sign that a host has backed up.
    for line in [
        "tag --add a",
        "backup files --time 2020-01-01",
        "rebuild-index",
    ] {
        run(&cluster, "admin", line).ok();
    }
    // The list outlasts the leader that made it, which is the one node that exports it.
    wait_until("the cluster to settle", || {
        run(&cluster, "admin", "cluster status").json()["settled"] == true
    });
    let leads = |node| metric(node, "cluster_healthy").is_some();
    let leader = wait_for("a leader", || cluster.nodes.iter().position(leads));
    cluster.nodes.remove(leader);
    let mut page = String::new();
    wait_until("one host to be much older than another", || {
        run(&cluster, "client-web", "backup files").ok();
        let path = format!("/hosts?max-age={}s", first.elapsed().as_secs());
        page = browse(&sandbox, &cluster.nodes[0], &path);
        page.contains("<h2>2 of 3 hosts are late</h2>")
    });
    let as_text = MARKUP
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
    let rows = Vec::from_iter(page.split("<tr>").skip(2));
    for (row, words) in rows.iter().zip([
        ["client-db", ">late<", "never"],
        [&as_text, ">late<", "2.0 KiB"],
        ["client-web", "on time", "2.0 KiB"],
    ]) {
        assert!(
            words.iter().all(|word| row.contains(word)),
            "{words:?} are not in {row}"
        );
    }
    assert!(rows.len() == 3 && !page.contains("><img"), "{page}");
    assert!(
        http(&cluster.nodes[0], "GET", "/")
            .1
            .contains("1 of 3 hosts is late")
    );
    assert_eq!(
        http(&cluster.nodes[0], "GET", "/hosts?max-age=%3Cb%3E").0,
        400
    );

    let lines = series(&cluster, 5);
    assert!(
        lines[0].contains("certificate=\"client-db\"") && lines[0].ends_with(" 0"),
        "{lines:?}"
    );
    assert!(
        lines[4].contains("certificate=\"client-web\"") && lines[4].ends_with(" 2048"),
        "{lines:?}"
    );
    let forget = |name| run(&cluster, name, "cluster forget-host client-db");
    assert!(forget("client-db").fails(1).contains("may not"));
    assert_eq!(
        [(); 2].map(|()| forget("admin").json()["forgotten"].clone()),
        [1, 0]
    );
    assert!(!series(&cluster, 4).concat().contains("client-db"));
}
