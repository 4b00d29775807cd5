//! What the library opens with one host's key, in a repository that real backups have filled.
//!
//! `repository/src/repository/tests.rs` tries that host's keys on the sealed blocks themselves.

use std::fs;

use futures::TryStreamExt;
use tenprint_backup::maintenance;
use tenprint_repository::{
    ChunkReader, Repository, Snapshot, WriteOnlyKey, container::Content, listing::Listing,
    snapshots,
};
use tenprint_testkit::data;

use crate::{fleet::Fleet, thief::Thief};

/// How many snapshots and tables open, and how many frames of listings and of content.
async fn opened(repository: &Repository) -> [usize; 4] {
    let mut counts = [0; 4];
    for id in snapshots::ids(repository).await.unwrap() {
        counts[0] += usize::from(snapshots::load(repository, id).await.is_ok());
    }
    let ids: Vec<_> = repository.containers().try_collect().await.unwrap();
    for (id, _) in ids {
        if let Ok(Some(container)) = repository.open_container(id).await {
            counts[1] += 1;
            let kind = 2 + usize::from(container.table().content == Content::Data);
            counts[kind] += usize::from(container.read_frame(0).await.is_ok());
        }
    }
    counts
}

/// The key file with another owner's id, and the checksum to match.
fn passing_as(key: &str, own: &str, other: &str) -> WriteOnlyKey {
    let fields = key
        .split(r#","checksum""#)
        .next()
        .unwrap()
        .replace(own, other);
    let checksum = blake3::hash(format!("{fields}}}").as_bytes());
    WriteOnlyKey::read(format!(r#"{fields},"checksum":"{checksum}"}}"#).as_bytes()).unwrap()
}

#[test]
fn a_hosts_key_opens_its_own_listings_and_no_content() {
    let fleet = Fleet::of(&[]);
    let [own, other] = ["a", "b"].map(|host| fleet.enrol(host));
    for (seed, folder) in [(1, "a"), (2, "b"), (3, "c")] {
        data::tree(&fleet.sandbox.path(folder), seed, 1500, 200);
    }
    fleet.back_up("a");
    fleet.back_up("b");
    fleet.admin("backup c").ok();

    let Thief {
        repository,
        cluster,
        runtime,
        ..
    } = Thief::of(&fleet, "a");
    let [snapshots, tables, listings, content] = runtime.block_on(opened(&repository));
    assert_eq!((snapshots, content), (1, 0));
    let all = runtime
        .block_on(repository.containers().try_collect::<Vec<_>>())
        .unwrap();
    assert!(0 < listings && listings < tables && tables + 4 <= all.len());
    for (id, _) in all {
        let container = runtime.block_on(repository.open_container(id));
        assert!(
            container
                .iter()
                .flatten()
                .all(|it| it.owner().unwrap().to_string() == own)
        );
    }
    let latest = runtime.block_on(Snapshot::find(&repository, "latest", &Default::default()));
    let reader = ChunkReader::new(&repository);
    let listing = runtime.block_on(async { Listing::new(&reader, &latest.unwrap()) });
    let entries = listing.entries().map(Result::unwrap);
    let recipes = entries.filter_map(|entry| Some(entry.content()?.recipe.clone()));
    let recipes = Vec::from_iter(recipes.filter(|recipe| recipe.size() > 0));
    assert!(recipes.len() > 1000);
    assert!(
        recipes
            .iter()
            .take(50)
            .all(|it| runtime.block_on(reader.read_all(it)).is_err())
    );

    // Now the library does not refuse, but tries the seals.
    let key = fs::read_to_string(fleet.sandbox.path("a.key")).unwrap();
    runtime.block_on(async {
        let key = passing_as(&key, &own, &other);
        let impostor = Repository::open_write_only(repository.location(), key).await;
        assert_eq!(opened(&impostor.unwrap()).await, [0; 4]);
        // It sees only its own snapshots, so to a prune all the rest would seem dead.
        let options = Default::default();
        let pruned = maintenance::prune(&repository, &cluster, &options, std::future::pending());
        assert!(pruned.await.unwrap_err().to_string().contains("write-only"));
    });
}
