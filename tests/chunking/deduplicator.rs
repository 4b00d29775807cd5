//! The library's one call, against a real cluster.

use std::{
    collections::HashSet,
    io::{self, Cursor, Read},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use futures::{StreamExt, TryStreamExt};
use tenprint_client::{
    Cluster, DeduplicateError, Deduplicator, Dialer, Entry, Space, StreamChunk, Verdict,
    chunk::{Policy, Settings},
};
use tenprint_testkit::{TestCluster, data, wait_until};

use crate::{sandbox, two_generations};

/// That of `tenprint analyze`.
const SECRET: [u8; 32] = [0; 32];

async fn space_of(cluster: &TestCluster, name: &str) -> Space {
    let client = Cluster::new(cluster.addresses(), Dialer::loopback());
    client
        .with_patience(Duration::from_secs(5))
        .space(name)
        .await
        .unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn every_policy_stores_what_an_analysis_predicts() {
    let (sandbox, [old, new]) = (sandbox(), two_generations());
    let generations = [[&old[..], &old[5000..1 << 20]].concat(), new, Vec::new()];
    let paths = [0, 1].map(|number| sandbox.write(number.to_string(), &generations[number]));
    let cluster = sandbox.cluster(1, &["--replicas", "1", "--ranges", "3"]);
    for (&policy, lookahead) in Policy::ALL.iter().zip([1, 64 << 20].into_iter().cycle()) {
        let (space, mut settings) = (space_of(&cluster, policy.name()).await, Settings::default());
        settings.policy = policy;
        let deduplicator = Deduplicator::new(space.clone(), &settings, &SECRET).unwrap();
        let deduplicator = deduplicator.with_lookahead(lookahead);
        let (mut stored, mut verdicts) = (HashSet::new(), [0; 3]);
        for content in &generations {
            let chunks = deduplicator.chunks(Cursor::new(content.clone()));
            let chunks: Vec<StreamChunk> = chunks.try_collect().await.unwrap();
            let (mut entries, mut offset) = (Vec::new(), 0);
            for chunk in &chunks {
                assert!(
                    chunk.offset == offset as u64 && content[offset..].starts_with(chunk.bytes())
                );
                offset += chunk.bytes().len();
                assert_eq!(
                    stored.insert(chunk.fingerprint),
                    chunk.verdict == Verdict::New
                );
                match chunk.verdict {
                    Verdict::Known(value) => {
                        assert_eq!(value, chunk.fingerprint.prefix());
                        verdicts[0] += 1;
                    }
                    Verdict::New => {
                        entries.push(Entry::new(chunk.fingerprint, chunk.fingerprint.prefix()));
                        verdicts[1] += 1;
                    }
                    Verdict::Repeated => verdicts[2] += 1,
                }
            }
            assert_eq!(offset, content.len());
            space.insert(&entries).await.unwrap();
        }
        assert!(!verdicts.contains(&0), "{policy}: {verdicts:?}");
        let analysis = sandbox.run(["analyze", "--capped", "--policy", policy.name()]);
        assert_eq!(
            analysis.args(&paths).json()[0]["chunks"],
            stored.len(),
            "{policy}"
        );
    }
}

/// Never ends, and counts what it gives.
struct Endless(Arc<AtomicUsize>);

impl Read for Endless {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let before = self.0.fetch_add(buffer.len(), SeqCst);
        buffer.copy_from_slice(&data::bytes(before as u64, buffer.len()));
        Ok(buffer.len())
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_reads_no_further_than_its_lookahead_and_an_error_is_its_last_item() {
    let sandbox = sandbox();
    let mut cluster = sandbox.cluster(1, &["--replicas", "1"]);
    let space = space_of(&cluster, "space").await;
    let deduplicator = Deduplicator::new(space, &Settings::default(), &SECRET).unwrap();
    let deduplicator = deduplicator.with_lookahead(4 << 20);

    let given = Arc::new(AtomicUsize::new(0));
    let mut chunks = deduplicator.chunks(Endless(given.clone()));
    while let chunk = chunks.next().await.unwrap().unwrap()
        && chunk.offset < 40 << 20
    {
        assert!(given.load(SeqCst) as u64 <= chunk.offset + (6 << 20));
    }
    drop(chunks);
    wait_until("the reader's end", || Arc::strong_count(&given) == 1);

    let folder = std::fs::File::open(sandbox.path("")).unwrap();
    let failing = Cursor::new(data::bytes(1, 9 << 20)).chain(folder);
    let mut items: Vec<_> = deduplicator.chunks(failing).collect().await;
    let Some(Err(DeduplicateError::Read(cause))) = items.pop() else {
        panic!("the source's error is not last");
    };
    assert!(cause.kind() == io::ErrorKind::IsADirectory && items.iter().all(Result::is_ok));

    cluster.nodes[0].kill();
    let items: Vec<_> = deduplicator.chunks(Endless(given.clone())).collect().await;
    assert!(matches!(items[..], [Err(DeduplicateError::Index(_))]));
    wait_until("the reader's end", || Arc::strong_count(&given) == 1);
}
