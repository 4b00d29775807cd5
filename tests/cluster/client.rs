//! The client library against real nodes.

use std::{collections::BTreeMap, time::Duration};

use futures::{TryStreamExt, stream};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tenprint_client::{Cluster, Dialer, Entry, Fingerprint, Refusal, Space};
use tenprint_protocol::{Claim, Fence, LeaseId, RangeId, limits};
use tenprint_testkit::{TestCluster, data};

use crate::sandbox;

async fn open(nodes: &TestCluster) -> Space {
    Cluster::new(nodes.addresses(), Dialer::loopback())
        .space("default")
        .await
        .unwrap()
}

fn keys(entries: &[Entry]) -> Vec<Fingerprint> {
    entries.iter().map(|entry| entry.fingerprint).collect()
}

/// Behind the back of any client.
fn split(nodes: &TestCluster, place: usize) {
    let range = nodes.settle().ranges[place].id;
    nodes.run(["cluster", "split", &range.to_string()]).ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn batches_act_like_their_items_one_after_the_other() {
    let nodes = sandbox().cluster(1, &["--ranges", "3", "--page-size", "1K"]);
    let space = open(&nodes).await;
    let mut pool = keys(&data::entries(1, 300));
    pool.extend([Fingerprint::MIN, Fingerprint::MAX]);
    pool.extend(nodes.status().ranges.iter().map(|range| range.start));
    let (mut random, mut model) = (StdRng::seed_from_u64(1), BTreeMap::new());
    for round in 0..60 {
        if round % 13 == 12 {
            split(&nodes, round % 3);
        }
        let length = random.random_range(0..600);
        let mut draw = || {
            Entry::new(
                pool[random.random_range(0..pool.len())],
                random.random_range(0..3),
            )
        };
        let batch: Vec<_> = (0..length).map(|_| draw()).collect();
        let kind = round % 5;
        let answers = match kind {
            0 | 3 => space.insert(&batch).await,
            1 => space.remove_if(&batch).await,
            2 => space.remove(&keys(&batch)).await,
            _ => space.query(&keys(&batch)).await,
        };
        let expected = batch.iter().map(|entry| {
            let before = model.get(&entry.fingerprint).copied();
            match (kind, before) {
                (0 | 3, None) => model.insert(entry.fingerprint, entry.value()),
                (1, Some(value)) if value == entry.value() => model.remove(&entry.fingerprint),
                (2, _) => model.remove(&entry.fingerprint),
                _ => before,
            }
        });
        assert_eq!(answers.unwrap(), Vec::from_iter(expected), "round {round}");

        let (from, limit) = (pool[round], round * 3);
        let expected = model
            .range(from..)
            .take(limit)
            .map(|(&key, &value)| Entry::new(key, value));
        assert_eq!(
            space.scan(from, limit).await.unwrap(),
            Vec::from_iter(expected)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn batches_past_a_nodes_limit_are_cut_and_windows_keep_their_order() {
    let nodes = sandbox().cluster(1, &[]);
    let space = open(&nodes).await;
    let entries = data::entries(1, limits::BATCH_KEYS + 10);
    assert!(
        space
            .insert(&entries)
            .await
            .unwrap()
            .iter()
            .all(Option::is_none)
    );
    assert_eq!(
        space
            .scan(Fingerprint::MIN, usize::MAX)
            .await
            .unwrap()
            .len(),
        entries.len()
    );

    let windows = stream::iter(entries.chunks(50_000).map(keys));
    let answered: Vec<_> = space.query_windows(windows, 3).try_collect().await.unwrap();
    let answers = answered.into_iter().flat_map(|(_, answers)| answers);
    assert!(answers.eq(entries.iter().map(|entry| Some(entry.value()))));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fence_from_a_stale_client_covers_every_new_range() {
    let nodes = sandbox().cluster(1, &[]);
    let (stale, entries) = (open(&nodes).await, data::entries(1, 40));
    for place in [0, 1, 0] {
        split(&nodes, place);
    }
    let fence = Fence {
        below: LeaseId(9),
        except: [LeaseId(2)].into(),
    };
    stale.fence(&fence).await.unwrap();

    let space = open(&nodes).await;
    for entry in &entries {
        let error = space
            .with_lease(LeaseId(1))
            .insert(&[*entry])
            .await
            .unwrap_err();
        assert_eq!(error.refusal(), Some(&Refusal::Fenced(LeaseId(1))));
        assert!(!error.outcome_unknown());
    }
    let (second, ninth) = (space.with_lease(LeaseId(2)), space.with_lease(LeaseId(9)));
    assert_eq!(
        second.claim(&keys(&entries)).await.unwrap(),
        [Claim::Yours; 40]
    );
    second.insert(&entries[..1]).await.unwrap();
    second.hold_claims(false).await.unwrap();
    let claims = ninth.claim(&keys(&entries[..2])).await.unwrap();
    assert_eq!(claims, [Claim::Present(entries[0].value()), Claim::Yours]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_outlives_a_paused_leader_and_the_only_node_that_it_was_given() {
    let mut nodes = sandbox().cluster(3, &[]);
    let first = nodes.leader_of(RangeId(1));
    let client = Cluster::new(vec![nodes.nodes[first].address.clone()], Dialer::loopback());
    let space = client.space("default").await.unwrap();
    let entries = data::entries(1, 300);
    space.insert(&entries[..100]).await.unwrap();

    nodes.nodes[first].pause();
    assert_eq!(space.insert(&entries[100..200]).await.unwrap(), [None; 100]);
    nodes.nodes[first].kill();
    assert_eq!(space.insert(&entries[200..]).await.unwrap(), [None; 100]);
    assert!(client.existing_space("other").await.unwrap().is_none());
    crate::assert_holds(&nodes, &entries);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_write_says_whether_it_may_have_taken_effect() {
    let mut nodes = sandbox().cluster(1, &[]);
    let client = Cluster::new(nodes.addresses(), Dialer::loopback());
    let space = client
        .with_patience(Duration::from_secs(2))
        .space("default")
        .await
        .unwrap();
    let entries = data::entries(1, 1);

    nodes.nodes[0].failpoints.set("write-applied");
    let (writer, written) = (space.clone(), entries.clone());
    let write = tokio::spawn(async move { writer.insert(&written).await });
    nodes.nodes[0]
        .failpoints
        .wait_until_reached("write-applied");
    nodes.nodes[0].kill();
    let sent = write.await.unwrap().unwrap_err();
    assert!(sent.is_unreachable() && sent.outcome_unknown(), "{sent}");

    let unsent = space.insert(&entries).await.unwrap_err();
    assert!(
        unsent.is_unreachable() && !unsent.outcome_unknown(),
        "{unsent}"
    );
}
