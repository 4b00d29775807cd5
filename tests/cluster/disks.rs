//! Disks that hang, fail, tear a write, or lose the folder.

use std::{fs, os::unix::fs::FileExt, path::PathBuf, time::Duration};

use tenprint_client::{Cluster, Dialer};
use tenprint_protocol::{Entry, Fingerprint, RangeId};
use tenprint_testkit::{
    SickDisk, Signal, TestCluster, TestNode, data, http, wait_for_metric, wait_until,
};
use tokio::time::timeout;

use crate::{assert_holds, assert_says, fill, sandbox, wait_for_problem, with_http};

fn on_sick_disks(nodes: usize, init_flags: &[&str]) -> (TestCluster, Vec<SickDisk>) {
    let sandbox = sandbox();
    let mut cluster = with_http(TestCluster::new(&sandbox, nodes));
    let disks = cluster
        .nodes
        .iter_mut()
        .map(|node| SickDisk::fit(&sandbox, node));
    let disks = disks.collect();
    cluster.start(init_flags);
    (cluster, disks)
}

#[test]
fn a_node_whose_disk_hangs_gives_up_its_leads_and_says_why() {
    let (cluster, disks) = on_sick_disks(3, &["--ranges", "6"]);
    let mut entries = fill(&cluster, 0, 100);
    cluster.settle();
    let place = cluster.leader_of(RangeId::COORDINATOR);
    let (id, node) = (cluster.id_of(place), &cluster.nodes[place]);
    let led = cluster
        .status()
        .ranges
        .into_iter()
        .find(|range| range.leader == Some(id));
    let start = led.unwrap().start.prefix();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let client = Cluster::new(cluster.addresses(), Dialer::loopback());
    let space = runtime.block_on(client.space("default")).unwrap();
    disks[place].hang();
    // A leader commits on its followers' disks, until 1,024 writes are queued for its own.
    for number in 1..1100 {
        let entry = Entry::new(Fingerprint::from_prefix(start + number), number);
        let insert = async { timeout(Duration::from_secs(180), space.insert(&[entry])).await };
        runtime.block_on(insert).expect("writes go on").unwrap();
        entries.push(entry);
    }
    let problem = wait_for_problem(&cluster, "its disk hangs");
    assert_says(&problem, &[&node.address, "cluster drain"]);
    cluster.wait_for_status("the others to lead", |status| {
        let leaders = status.ranges.iter().map(|range| range.leader);
        (leaders.chain([status.coordinator.leader])).all(|it| it.is_some_and(|it| it != id))
    });
    assert_says(&node.log(), &["hangs", &node.data.display().to_string()]);
    assert_says(&http(node, "GET", "/readyz").1, &["its disk hangs"]);
    wait_for_metric(node, "ailments{kind=\"disk_hung\"}", |count| count == 1.0);
    assert_holds(&cluster, &entries);

    disks[place].cure();
    cluster.wait_for_status("health", |status| status.healthy);
    cluster.run(["cluster", "verify"]).ok();
}

#[test]
fn a_lone_node_whose_disk_hangs_answers_reads_and_can_be_stopped() {
    let (mut cluster, disks) = on_sick_disks(1, &[]);
    let entries = fill(&cluster, 1, 100);
    // No write comes, so only a probe can find it.
    disks[0].hang();
    wait_for_problem(&cluster, "its disk hangs");
    assert_holds(&cluster, &entries);
    cluster.nodes[0].signal(Signal::TERM);
    cluster.nodes[0].wait().expect(1);
    assert_says(&cluster.nodes[0].log(), &["stops without a flush"]);

    disks[0].cure();
    cluster.nodes[0].start();
    assert_holds(&cluster, &entries);
}

#[test]
fn a_node_whose_disk_fails_exits_and_says_why() {
    let (mut cluster, disks) = on_sick_disks(3, &["--ranges", "1"]);
    let mut entries = fill(&cluster, 0, 100);
    type Fault = fn(&SickDisk, &TestNode);
    let faults: [(Fault, _, _); 3] = [
        // With no write to meet it.
        (
            |disk, node| disk.turn_read_only(&node.data),
            0,
            "Read-only file system",
        ),
        (|disk, _| disk.fail("/logs/"), 100, "Input/output error"),
        // Enough for a flush, which the logs' writes do not show to have failed.
        (
            |disk, _| disk.fail(".pages"),
            170_000,
            ".pages: Input/output error",
        ),
    ];
    for (seed, (fault, count, cause)) in (1..).zip(faults) {
        let place = cluster.leader_of(cluster.settle().ranges[0].id);
        let known = cluster.nodes[place].log().len();
        fault(&disks[place], &cluster.nodes[place]);
        entries.extend(fill(&cluster, seed, count));
        let node = &mut cluster.nodes[place];
        node.wait().expect(1);
        let folder = node.data.display().to_string();
        assert_says(
            &node.log()[known..],
            &[&folder, cause, "Check the folder and its disk"],
        );
        entries.extend(fill(&cluster, 10 + seed, 100));
        disks[place].cure();
        cluster.nodes[place].start();
    }
    assert_holds(&cluster, &entries);
}

fn write_ahead_log(node: &TestNode) -> PathBuf {
    let paths = fs::read_dir(node.data.join("logs"))
        .unwrap()
        .map(|it| it.unwrap().path());
    let logs = paths.filter(|path| path.extension().is_some_and(|it| it == "log"));
    logs.max().unwrap()
}

/// Kills the node, and zeroes a sector's worth of its write-ahead log from `offset` on.
fn tear(node: &mut TestNode, offset: u64) {
    node.kill();
    let log = fs::File::options()
        .write(true)
        .open(write_ahead_log(node))
        .unwrap();
    let length = log.metadata().unwrap().len();
    let zeroes = vec![0; 512.min(length - offset) as usize];
    log.write_all_at(&zeroes, offset).unwrap();
}

#[test]
fn a_torn_record_stops_a_node_only_if_it_was_acknowledged() {
    let (mut cluster, disks) = on_sick_disks(3, &["--ranges", "1"]);
    let entries = fill(&cluster, 1, 1000);
    let leader = cluster.leader_of(cluster.settle().ranges[0].id);
    let followers = [(leader + 1) % 3, (leader + 2) % 3];
    let length = |node: &TestNode| fs::metadata(write_ahead_log(node)).unwrap().len();

    // Each follower writes the record, and the power goes while it syncs it.
    let grown = followers.map(|place| {
        let node = &cluster.nodes[place];
        let grown = length(node) + 20_000;
        disks[place].hang_from(&write_ahead_log(node), grown);
        grown
    });
    let lost = data::lines(&data::entries(2, 1000));
    let insert = cluster.run(["index", "insert", "-"]).stdin(lost).spawn();
    for (place, grown) in followers.into_iter().zip(grown) {
        wait_until("the record", || length(&cluster.nodes[place]) > grown);
    }
    insert.kill();
    cluster.nodes[leader].kill();
    for place in followers {
        let node = &mut cluster.nodes[place];
        tear(node, length(node) - 5000);
        disks[place].cure();
        node.start();
    }
    assert_holds(&cluster, &entries);
    for place in followers {
        assert_says(
            &cluster.nodes[place].log(),
            &["was torn", "never acknowledged"],
        );
    }

    // Without the third node, both have acknowledged this one.
    fill(&cluster, 3, 1000);
    let node = &mut cluster.nodes[followers[0]];
    tear(node, length(node) - 5000);
    node.spawn();
    node.wait().expect(1);
    assert_says(&node.log(), &["is damaged", "Empty the folder"]);
}

#[test]
fn a_node_acknowledges_nothing_once_its_files_are_taken_away() {
    let takings: [fn(&TestNode); 4] = [
        |node| fs::remove_dir_all(node.data.join("replicas")).unwrap(),
        |node| fs::remove_file(write_ahead_log(node)).unwrap(),
        |node| fs::rename(&node.data, node.data.with_extension("moved")).unwrap(),
        |node| {
            let moved = node.data.with_extension("moved");
            fs::rename(&node.data, &moved).unwrap();
            crate::copy_folder(&moved, &node.data);
        },
    ];
    for take in takings {
        let mut cluster = sandbox().cluster(1, &[]);
        fill(&cluster, 1, 100);
        cluster.nodes[0].pause();
        take(&cluster.nodes[0]);
        cluster.nodes[0].resume();
        let insert = cluster.run(["index", "insert", "-", "--patience", "1s"]);
        assert_ne!(
            insert
                .stdin(data::lines(&data::entries(2, 10)))
                .output()
                .code,
            0
        );
        let node = &mut cluster.nodes[0];
        node.wait().expect(1);
        let folder = node.data.display().to_string();
        assert_says(&node.log(), &[&folder, "was deleted, moved or replaced"]);
    }
}
