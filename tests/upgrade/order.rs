//! What the last release makes of snapshots that are copied, tagged, rewritten or back-dated.

use jiff::Timestamp;
use serde_json::Value;
use tenprint_testkit::{Run, Sandbox, data, http, http_address, tree, wait_until};

use crate::{assert_says, sandboxes};

fn run(release: &Sandbox, line: &str) -> Run {
    release
        .run(line.split_whitespace())
        .env_remove("TENPRINT_PASSWORD")
}

/// Fails unless both releases list the snapshots alike and by time, and would forget the same ones.
#[track_caller]
fn assert_agree(releases: [&Sandbox; 2], repository: &str, count: usize) {
    let [old, new] = releases.map(|release| {
        let listed = run(release, &format!("-r {repository} snapshots")).json();
        let described = |it: &Value| {
            (
                it["time"].as_str().unwrap().parse::<Timestamp>().unwrap(),
                it["id"].clone(),
                it["tags"].clone(),
            )
        };
        Vec::from_iter(listed.as_array().unwrap().iter().map(described))
    });
    assert_eq!((&old, old.len()), (&new, count));
    assert!(old.is_sorted_by_key(|it| it.0), "{old:#?}");
    for rules in [
        "-l 1",
        "-l 3 -g host",
        "-l 2 -g=",
        "-y 3 -g=",
        "-d 2 --keep-within 1y",
    ] {
        let line = format!("-r {repository} forget --dry-run {rules}");
        let [old, new] = releases.map(|release| run(release, &line).json()["kept_ids"].clone());
        assert_eq!(old, new, "{rules}");
    }
}

#[test]
#[ignore = "needs the last release: run `make test-upgrade`"]
fn the_last_release_sorts_copied_tagged_rewritten_and_back_dated_snapshots_rightly() {
    let (old, new) = sandboxes();
    let both = [&old, &new];
    data::tree(&new.path("files"), 1, 200, 4 << 10);
    for repository in ["a", "b"] {
        run(&old, &format!("-r {repository} init --no-encryption")).ok();
    }
    let mut between = Vec::new();
    for (turn, release) in [&old, &new, &old, &new].into_iter().enumerate() {
        new.write("files/secret", data::bytes(turn as u64, 100));
        run(release, &format!("-r a backup files --host h{}", turn % 2)).ok();
        between.push(Timestamp::now().to_string());
    }
    // Into a new repository, then into one that has backups of its own, and out of order.
    run(&new, "-r b copy --from-repo a --host h1").ok();
    run(&old, "-r b backup files --host h0").ok();
    run(&old, "-r a backup files --host h0").ok();
    run(&old, "-r b backup files --host h0").ok();
    run(&old, "-r a backup files --host h1").ok();
    run(&new, "-r b copy --from-repo a").ok();
    assert_agree(both, "b", 8);

    for time in [
        &between[1],
        "2021-01-01",
        &between[0],
        "2019-01-01",
        &between[1],
        "2020-01-01",
    ] {
        run(&new, &format!("-r a backup files --host h0 --time {time}")).ok();
    }
    assert_agree(both, "a", 12);
    run(&new, "-r b copy --from-repo a").ok();
    run(&new, "-r a tag --add kept --host h0").ok();
    run(&new, "-r a rewrite --exclude secret --host h1").ok();
    run(&new, "-r b rewrite --exclude secret --forget").ok();
    assert_agree(both, "a", 15);
    assert_agree(both, "b", 14);

    std::fs::remove_file(new.path("files/secret")).unwrap();
    for repository in ["a", "b"] {
        let out = format!("out-{repository}");
        for line in [
            "forget -l 1 --prune --max-unused 0",
            "rebuild-index",
            "check --read-data",
            &format!("restore latest --target {out}"),
        ] {
            run(&old, &format!("-r {repository} {line}")).ok();
        }
        tree::assert_same(new.path("files"), new.path(out).join("files"));
        assert_agree(both, repository, 2);
    }
}

#[test]
#[ignore = "needs the last release: run `make test-upgrade`"]
fn the_last_release_refuses_a_repository_that_has_anothers_chunking_secret() {
    let (old, new) = sandboxes();
    run(&old, "-r a init --no-encryption").ok();
    run(&new, "-r b init --no-encryption --from-repo a").ok();
    assert_says(&run(&old, "-r b prune").fails(1), "upgrade tenprint");
}

#[test]
#[ignore = "needs the last release: run `make test-upgrade`"]
fn a_host_of_either_release_commits_before_the_rise_and_is_listed_after_it() {
    let (old, new) = sandboxes();
    run(&old, "cluster certs --node n --admin ops --client old,new").ok();
    let mut cluster = tenprint_testkit::TestCluster::new(&old, 1);
    let (address, page) = (
        cluster.addresses().join(","),
        http_address(&cluster.nodes[0]),
    );
    let node = &mut cluster.nodes[0];
    let flags = ["--certs", "certs/node-n", "--http", &page, "--hold-version"];
    node.flags = flags[..4].iter().map(ToString::to_string).collect();
    node.start();
    let as_holder = |release, name: &str, line: &str| {
        run(
            release,
            &format!("--cluster {address} --certs certs/{name} -r a {line}"),
        )
    };
    as_holder(&old, "admin-ops", "cluster init --replicas 1").ok();
    as_holder(&old, "admin-ops", "init --no-encryption").ok();
    let back_up = || {
        [(&old, "client-old"), (&new, "client-new")].map(|(release, name)| {
            as_holder(release, name, "backup --stdin")
                .stdin("data")
                .ok()
        })
    };
    back_up();
    crate::restart_as(node, &new, &flags);
    back_up();
    crate::restart_as(node, &old, &flags[..4]);
    back_up();
    crate::restart_as(node, &new, &flags[..4]);
    wait_until("the rise", || {
        as_holder(&new, "admin-ops", "cluster status").json()["version"] == 2
    });
    back_up();
    assert_says(&http(node, "GET", "/hosts").1, "All 2 hosts are on time");
}
