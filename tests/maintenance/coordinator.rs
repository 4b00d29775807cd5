//! Repositories, when their cluster is recovered or its coordinator is in trouble.

use tenprint_client::{Cluster, Dialer};
use tenprint_protocol::{
    LeaseId,
    catalogue::{Action, CatalogueRequest},
};
use tenprint_testkit::{TestNode, data, wait_until};

use crate::site::{SMALL, Site, assert_says, text};

fn spaces(site: &Site) -> Vec<String> {
    let mut spaces = Vec::from_iter(site.cluster.status().ranges.into_iter().map(|it| it.space));
    spaces.dedup();
    spaces
}

fn recover_from_a_replica_that_missed_a_prune(mut site: Site) {
    let doomed = site.back_up_random("file", 1);
    site.run("cluster verify").ok();
    // The survivor hears of the prune's lease and stamp, and not of its removals.
    let range = site.cluster.settle().ranges.pop().unwrap().id;
    let survivor = (site.cluster.leader_of(range) + 1) % 3;
    let (deaf, failpoints) = (
        format!("deaf-{range}"),
        site.cluster.nodes[survivor].failpoints.clone(),
    );
    failpoints.set(&deaf);
    site.forget(&doomed);
    site.prune();
    assert!(site.stored("containers").is_empty());
    let early = site.stall("backup file", "writer-answered");
    for place in (0..3).filter(|&place| place != survivor) {
        site.cluster.nodes[place].kill();
    }
    failpoints.clear(&deaf);
    site.run("cluster recover --yes").ok();

    for line in ["backup file", "prune"] {
        assert_says(&site.run(line).fails(1), "rebuild-index");
    }
    assert_says(&early.resume().expect(1).stderr, "rebuild-index");
    let status = site.cluster.status();
    assert!(
        status
            .problems
            .iter()
            .any(|it| it.remedy.contains("rebuild-index")),
        "{status:?}"
    );
    site.run("rebuild-index").ok();
    site.back_up("file");
    site.assert_sound(1);
    site.cluster.settle();
}

#[test]
fn a_recovery_closes_repositories_until_they_are_rebuilt() {
    recover_from_a_replica_that_missed_a_prune(Site::with_cluster(3, &[]));
}

#[test]
fn it_does_so_before_the_cluster_version_has_risen_too() {
    let mut site = Site::with_cluster(3, &[]);
    for node in &mut site.cluster.nodes {
        node.wipe();
        node.flags = vec!["--hold-version".into()];
    }
    site.cluster.start(&[]);
    recover_from_a_replica_that_missed_a_prune(site);
}

#[test]
fn a_repository_refuses_the_majority_that_a_recovery_gave_up() {
    let mut site = Site::with_cluster(3, &[]);
    site.back_up_random("before", 1);
    site.run("cluster verify").ok();
    site.cluster.nodes[1..].iter_mut().for_each(TestNode::kill);
    site.run("cluster recover --yes").ok();
    site.run("rebuild-index").ok();

    site.cluster.nodes[0].stop();
    site.cluster.nodes[1..].iter_mut().for_each(TestNode::start);
    site.file("after", data::bytes(2, SMALL));
    for line in ["backup after", "prune", "forget latest"] {
        assert_says(&site.run(line).fails(1), "older than the repository");
    }
    site.cluster.nodes[0].start();
    for lost in &mut site.cluster.nodes[1..] {
        lost.wait().expect(1);
    }
    site.back_up("after");
    site.assert_sound(2);
}

#[test]
fn a_rebuild_drops_the_space_before_it() {
    let site = Site::new();
    site.back_up_random("file", 1);
    site.file("late", data::bytes(2, SMALL));
    let late = site.stall("backup late", "writer-answered");
    for _ in 0..3 {
        let before = spaces(&site);
        site.run("rebuild-index").ok();
        let after = spaces(&site);
        assert!(after.len() == 2 && after != before, "{after:?}");
    }
    let replicas = site.cluster.nodes[0].data.join("replicas");
    wait_until("the old replicas to go", || {
        replicas.read_dir().unwrap().count() == 5
    });
    assert_says(&late.resume().expect(1).stderr, "handed over");
    assert_eq!(site.new_chunks_of("file"), 0);
    site.assert_sound(2);
}

#[test]
fn a_repositorys_space_is_not_dropped_under_a_backup_and_is_missed_afterwards() {
    let site = Site::new();
    site.file("file", data::bytes(1, SMALL));
    let backup = site.stall("backup file", "writer-answered");
    let drop = format!("index drop --yes --space {}", spaces(&site)[1]);
    assert_says(&site.run(&drop).fails(1), "is using the space");
    backup.resume().expect(0);

    site.run(&drop).ok();
    for line in ["backup file", "prune"] {
        assert_says(&site.run(line).fails(1), "rebuild-index");
    }
    site.run("rebuild-index").ok();
    assert_eq!(site.new_chunks_of("file"), 0);
    site.assert_sound(2);
}

#[test]
fn a_clock_that_jumps_ahead_ends_no_lease_and_still_dates_snapshots() {
    let site = Site::new();
    site.file("slow", data::bytes(1, SMALL));
    let slow = site.stall("backup slow", "writer-answered");
    site.cluster.nodes[0].failpoints.set("clock-a-day-ahead");
    site.back_up_random("quick", 2);
    slow.resume().expect(0);
    site.assert_sound(2);

    let listed = site.run("snapshots").json();
    let [slow, quick] = [0, 1].map(|at| {
        text(&listed[at]["time"])
            .parse::<jiff::Timestamp>()
            .unwrap()
    });
    assert_eq!(quick.duration_since(slow).as_hours(), 24);
}

#[test]
fn backups_go_on_while_the_catalogue_is_written_out() {
    let site = Site::new();
    let failpoints = &site.cluster.nodes[0].failpoints;
    failpoints.set("catalogue-encoding");
    // A group that goes quiet with a long log makes a checkpoint, and refused requests are logged too.
    let client = Cluster::new(site.cluster.addresses(), Dialer::loopback());
    let bulky = CatalogueRequest::Leased {
        repository: "x".repeat(3 << 20),
        lease: LeaseId(0),
        token: 0,
        action: Action::End,
    };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime
        .block_on(client.catalogue(bulky))
        .unwrap()
        .unwrap_err();
    failpoints.wait_until_reached("catalogue-encoding");
    site.back_up_random("file", 1);
    site.assert_sound(1);
}
