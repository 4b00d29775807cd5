//! Addresses that change, and addresses that are wrong.

use tenprint_testkit::{
    TestCluster, TestNode, free_address, http, http_address, wait_for, wait_for_metric, wait_until,
};

use crate::{assert_holds, assert_says, fill, sandbox, wait_for_problem, with_http};

/// Waits until the node's `/readyz` and its log both say all of `parts`.
#[track_caller]
fn wait_until_it_says(node: &TestNode, parts: &[&str]) {
    let says = |text: &str| parts.iter().all(|part| text.contains(part));
    let (code, _) = wait_for("/readyz to say so", || {
        Some(http(node, "GET", "/readyz")).filter(|(_, body)| says(body))
    });
    assert_eq!(code, 503);
    wait_until("the log to say so", || node.log().lines().any(says));
}

fn newcomer(join: Vec<String>, flags: &[&str]) -> TestNode {
    let mut node = TestNode::new(&sandbox());
    node.flags = vec!["--http".into(), http_address(&node)];
    node.flags.extend(flags.iter().map(ToString::to_string));
    node.join = join;
    node.start();
    node
}

#[test]
fn all_nodes_may_move_at_once_and_swap_their_addresses() {
    let mut cluster = sandbox().cluster(3, &["--ranges", "2"]);
    let mut entries = fill(&cluster, 0, 1000);
    let ids = [0, 1, 2].map(|place| cluster.id_of(place));
    let mut addresses = [(); 3].map(|()| free_address());
    for (seed, seeds) in [(1, 1), (2, 3), (3, 0)] {
        cluster.nodes.iter_mut().for_each(TestNode::stop);
        // One address that all know is enough. With none, they go by what they have stored.
        if seeds > 0 {
            addresses.rotate_left(1);
        }
        for (node, address) in cluster.nodes.iter_mut().zip(&addresses) {
            (node.address, node.join) = (address.clone(), addresses[..seeds].to_vec());
            node.start();
        }
        entries.extend(fill(&cluster, seed, 100));
        cluster.wait_for_status("the new addresses", |status| {
            let is_there = |(id, address)| {
                status
                    .nodes
                    .iter()
                    .any(|node| (&node.id, &node.address) == (id, address))
            };
            status.healthy && status.nodes.len() == 3 && ids.iter().zip(&addresses).all(is_there)
        });
    }
    assert_holds(&cluster, &entries);
}

#[test]
fn a_new_node_that_cannot_be_reached_is_not_let_in() {
    let (cluster, dead) = (sandbox().cluster(1, &[]), free_address());
    let node = newcomer(cluster.addresses(), &["--advertise", &dead]);
    wait_until_it_says(&node, &["cannot reach this node", &dead, "--advertise"]);
    assert_says(
        &wait_for_problem(&cluster, &dead),
        &["a new node", "--advertise"],
    );
    assert_eq!(cluster.status().nodes.len(), 1);
    fill(&cluster, 1, 100);
    drop(node);
    cluster.settle();

    let bystander = newcomer(Vec::new(), &[]);
    let node = newcomer(cluster.addresses(), &["--advertise", &bystander.address]);
    wait_until_it_says(&node, &[&bystander.address, "another node answers there"]);
}

#[test]
fn a_member_that_comes_back_with_a_dead_address_is_told() {
    let mut cluster = with_http(TestCluster::new(&sandbox(), 3));
    cluster.start(&["--ranges", "2"]);
    let (mut entries, dead) = (fill(&cluster, 1, 100), free_address());
    cluster.settle();
    cluster.nodes[2].stop();
    cluster.nodes[2].flags.push(format!("--advertise={dead}"));
    cluster.nodes[2].start();
    wait_until_it_says(
        &cluster.nodes[2],
        &["cannot reach it", &dead, "--advertise"],
    );
    assert_says(
        &wait_for_problem(&cluster, "cannot reach it"),
        &[&dead, "--advertise"],
    );
    wait_for_metric(
        &cluster.nodes[2],
        "ailments{kind=\"unreachable\"}",
        |count| count == 1.0,
    );
    wait_until("a peer to name it", || {
        cluster.nodes[0].log().contains("cannot reach node")
    });
    entries.extend(fill(&cluster, 2, 100));

    cluster.nodes[2].flags.pop();
    cluster.nodes[2].restart();
    cluster.settle();
    assert_holds(&cluster, &entries);
}

#[test]
fn a_join_address_that_is_no_node_is_named() {
    let mut cluster = with_http(TestCluster::new(&sandbox(), 1));
    cluster.start(&[]);
    let (page, dead) = (http_address(&cluster.nodes[0]), free_address());
    let node = newcomer(vec![page.clone(), dead.clone()], &[]);
    wait_until_it_says(&node, &["cannot join", &page, &dead, "--join"]);
}

#[test]
fn addresses_of_two_clusters_are_named() {
    let sandbox = sandbox();
    let (first, second) = (sandbox.cluster(1, &[]), sandbox.cluster(1, &[]));
    let (both, dead) = (
        [first.addresses(), second.addresses()].concat(),
        free_address(),
    );
    let node = newcomer(both.clone(), &[]);
    let status = sandbox.run([
        "cluster",
        "status",
        "--cluster",
        &format!("{},{dead}", both.join(",")),
    ]);
    let output = status.ok();
    let other = format!(
        "{} is in another cluster, {}",
        both[1],
        second.status().cluster
    );
    assert_says(&output.stdout(), &["UNHEALTHY", &other, "--cluster"]);
    assert_says(&output.stderr, &["warning", &dead]);

    wait_until_it_says(&node, &["different clusters", &both[0], &both[1]]);
    assert_eq!(
        (first.status().nodes.len(), second.status().nodes.len()),
        (1, 1)
    );
}
