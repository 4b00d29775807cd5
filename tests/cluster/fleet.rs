//! What many clients share: requests by node, log records, and each other's claims.

use futures::future::join_all;
use tenprint_client::{Cluster, Dialer, Entry, Fingerprint, Space};
use tenprint_protocol::{Claim, LeaseId, Wait, limits};
use tenprint_testkit::{TestCluster, data, http, metric, wait_until};

use crate::{assert_holds, sandbox, with_http};

fn start(nodes: usize, ranges: &str, flags: &[&str]) -> TestCluster {
    let mut cluster = with_http(TestCluster::new(&sandbox(), nodes));
    for node in &mut cluster.nodes {
        node.flags.extend(flags.iter().map(ToString::to_string));
    }
    cluster.start(&["--ranges", ranges]);
    cluster
}

async fn open(cluster: &TestCluster, lease: u64) -> Space {
    let client = Cluster::new(cluster.addresses(), Dialer::loopback());
    let space = client.space("default").await.unwrap();
    space.with_lease(LeaseId(lease))
}

fn keys(entries: &[Entry]) -> Vec<Fingerprint> {
    entries.iter().map(|entry| entry.fingerprint).collect()
}

fn requests(cluster: &TestCluster, method: &str) -> f64 {
    let series = format!("request_duration_seconds_count{{method=\"{method}\"}}");
    let counts = cluster.nodes.iter().filter_map(|it| metric(it, &series));
    counts.sum()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_and_a_heartbeat_take_one_request_to_a_node_however_many_ranges_it_leads() {
    let cluster = start(1, "24", &[]);
    let (space, entries) = (open(&cluster, 1).await, data::entries(1, 1000));
    cluster.settle();
    assert_eq!(
        space.claim(&keys(&entries)).await.unwrap(),
        [Claim::Yours; 1000]
    );
    // The first has just been heard from, so only the second needs a heartbeat.
    for space in [&space, &space.with_lease(LeaseId(2))] {
        space.hold_claims(true).await.unwrap();
    }
    space.insert(&entries).await.unwrap();
    let counts = ["claim", "hold_claims", "write"].map(|it| requests(&cluster, it));
    assert_eq!(counts, [1.0; 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn of_many_clients_that_insert_the_same_fingerprints_one_wins_each_and_all_are_told() {
    let cluster = start(3, "4", &[]);
    let spaces = join_all((1..=30).map(|lease| open(&cluster, lease))).await;
    cluster.settle();
    let mut stored = Vec::new();
    for (seed, wait) in [(1, Wait::Short), (2, Wait::Long), (3, Wait::Long)] {
        let keys = keys(&data::entries(seed, 100));
        let insert = |(space, value): (&Space, u64)| {
            let entries = Vec::from_iter(keys.iter().map(|&key| Entry::new(key, value)));
            let space = space.with_wait(wait);
            async move { space.insert(&entries).await.unwrap() }
        };
        let answers = join_all(spaces.iter().zip(0..).map(insert)).await;
        for (at, &key) in keys.iter().enumerate() {
            let winner = answers.iter().position(|all| all[at].is_none()).unwrap() as u64;
            let told = answers.iter().filter(|all| all[at] == Some(winner));
            assert_eq!(told.count(), spaces.len() - 1);
            stored.push(Entry::new(key, winner));
        }
    }
    assert_holds(&cluster, &stored);
    cluster.run(["cluster", "verify"]).ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_chunk_that_is_inserted_while_a_claim_waits_for_its_lookup_is_not_granted_again() {
    let cluster = start(1, "1", &[]);
    let (first, second) = (open(&cluster, 1).await, open(&cluster, 2).await);
    let (entries, failpoints) = (data::entries(1, 3), &cluster.nodes[0].failpoints);
    first.claim(&keys(&entries[..2])).await.unwrap();
    failpoints.set("claim-looked-up");
    let asked = keys(&entries);
    let slow = tokio::spawn(async move { second.claim(&asked).await.unwrap() });
    failpoints.wait_until_reached("claim-looked-up");
    first.insert(&entries[..1]).await.unwrap();
    first.hold_claims(true).await.unwrap();
    failpoints.clear("claim-looked-up");
    let stored = Claim::Present(entries[0].value());
    assert_eq!(slow.await.unwrap(), [stored, Claim::Pending, Claim::Yours]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_waiter_is_held_until_a_single_claim_is_given_up_or_the_time_is_over() {
    let cluster = start(1, "3", &[]);
    let (owner, waiter) = (open(&cluster, 1).await, open(&cluster, 2).await);
    let keys = keys(&data::entries(1, 3));
    owner.claim(&keys).await.unwrap();
    let began = std::time::Instant::now();
    waiter.await_claims(&keys).await.unwrap();
    assert!(began.elapsed() >= limits::CLAIM_WAIT_TIME);
    assert_eq!(requests(&cluster, "hold_claims"), 1.0);

    let (waited, released) = tokio::join!(
        waiter.await_claims(&keys),
        owner.release_claims(&keys[1..2])
    );
    waited.and(released).unwrap();
    let claims = waiter.claim(&keys).await.unwrap();
    assert_eq!(claims, [Claim::Pending, Claim::Yours, Claim::Pending]);
}

#[tokio::test(flavor = "multi_thread")]
async fn small_batches_that_can_wait_share_runs_and_the_monitor_shows_it() {
    let cluster = start(1, "1", &["--memory", "4MiB", "--direct-reads"]);
    let (space, entries) = (open(&cluster, 1).await, data::entries(1, 300_000));
    space.insert(&entries).await.unwrap();
    let (node, patient) = (&cluster.nodes[0], space.with_wait(Wait::Long));
    let ask = async |entries: &[Entry]| {
        let answers = patient.query(&keys(entries)).await.unwrap();
        assert!(
            answers
                .into_iter()
                .eq(entries.iter().map(|it| Some(it.value())))
        );
    };
    let runtime = tokio::runtime::Handle::current();
    wait_until("a run to answer", || {
        let asking = join_all(entries[..7680].chunks(64).map(&ask));
        tokio::task::block_in_place(|| runtime.block_on(asking));
        metric(node, "run_answers_total").unwrap() > 0.0
    });
    wait_until("the page to show a lap", || {
        http(node, "GET", "/").1.contains(" ms</td>")
    });
    assert!(metric(node, "lap_seconds").unwrap() > 0.0);
}
