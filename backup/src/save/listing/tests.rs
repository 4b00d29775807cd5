//! Listings that are written to a real store and read back.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use futures::{FutureExt, future::BoxFuture};
use tenprint_protocol::{Claim, Fingerprint, LeaseId, Wait, catalogue::SnapshotId};
use tenprint_repository::{
    Error as StoredError,
    container::Content,
    container_id::ContainerId,
    listing::{FileContent, Kind, Listing, Time, Visitor, visit},
    reader::ChunkReader,
    recipe::Recipe,
    repository::Repository,
    snapshots::record::Snapshot,
    store::Location,
};
use tokio::runtime::Runtime;

use super::*;
use crate::{
    browse::Below,
    error::{Error, Result},
    writer::{ChunkIndex, ChunkWriter, WriteOptions},
};

/// Knows no chunk, so that every block is stored.
struct EmptyIndex(AtomicU64);

impl ChunkIndex for EmptyIndex {
    fn lease_of(&self, _: ContainerId) -> LeaseId {
        LeaseId(1)
    }

    fn next_container_id(&self) -> BoxFuture<'_, Result<ContainerId>> {
        async { Ok(ContainerId::new(1, self.0.fetch_add(1, Relaxed))) }.boxed()
    }

    fn query<'a>(&'a self, keys: &'a [Fingerprint]) -> BoxFuture<'a, Result<Vec<Option<u64>>>> {
        async { Ok(vec![None; keys.len()]) }.boxed()
    }

    fn claim<'a>(&'a self, keys: &'a [Fingerprint], _: Wait) -> BoxFuture<'a, Result<Vec<Claim>>> {
        async { Ok(vec![Claim::Yours; keys.len()]) }.boxed()
    }

    fn insert<'a>(
        &'a self,
        entries: &'a [tenprint_protocol::Entry],
        _: Wait,
    ) -> BoxFuture<'a, Result<Vec<Option<u64>>>> {
        async { Ok(vec![None; entries.len()]) }.boxed()
    }

    fn hold_claims(&self, _: bool) -> BoxFuture<'_, Result<()>> {
        async { Ok(()) }.boxed()
    }
}

pub(crate) fn entry(path: &str, kind: Kind) -> Entry {
    let (attributes, modified) = (Vec::new(), Time::default());
    Entry {
        path: path.into(),
        kind,
        mode: 0o777,
        user: 0,
        group: 0,
        modified,
        attributes,
        link: None,
        proof: None,
    }
}

/// Makes a repository in `folder`, and a snapshot of whatever entries it is given.
pub(crate) fn store(
    runtime: &Runtime,
    folder: &std::path::Path,
    entries: &[Entry],
) -> (Repository, Snapshot) {
    let location = Location::local(folder);
    let repository = runtime
        .block_on(Repository::init(&location, Default::default(), None))
        .unwrap();
    let writer = ChunkWriter::start(
        &repository,
        Arc::new(EmptyIndex(1.into())),
        WriteOptions::default(),
    );
    let mut builder = Builder::new(writer.feeder(Content::Metadata));
    entries
        .iter()
        .for_each(|entry| builder.push(entry).unwrap());
    let snapshot = Snapshot {
        owner: None,
        origin: Default::default(),
        lease: "1-1".parse().unwrap(),
        id: SnapshotId([1; 16]),
        time: jiff::Timestamp::UNIX_EPOCH,
        host: String::new(),
        paths: Vec::new(),
        tags: Vec::new(),
        files: 0,
        bytes: 0,
        problems: 0,
        empty_sources: 0,
        resolved: Vec::new(),
        root: builder.finish().unwrap(),
    };
    runtime.block_on(writer.finish()).unwrap();
    (repository, snapshot)
}

/// Enters the first `limit` blocks, and counts all that it is offered.
struct Blocks {
    offered: usize,
    limit: usize,
}

impl Visitor for Blocks {
    type Error = Error;

    fn listing(&mut self, _: &[u8], _: &Recipe) -> Result<bool> {
        self.offered += 1;
        Ok(self.offered <= self.limit)
    }

    fn file(&mut self, _: &[u8], _: &Recipe) -> Result<()> {
        unreachable!("every file is empty")
    }

    fn damaged(&mut self, _: &[u8], error: StoredError) -> Result<()> {
        Err(error.into())
    }
}

#[test]
fn a_tall_listing_is_read_in_order_and_from_any_path() {
    let (runtime, folder) = (Runtime::new().unwrap(), tempfile::tempdir().unwrap());
    let _context = runtime.enter();
    let mut entries = Vec::new();
    for top in 0..30 {
        entries.push(entry(&format!("{top:02}"), Kind::Folder));
        entries.extend((0..top * 100).map(|number| {
            entry(
                &format!("{top:02}/{number:04}"),
                Kind::File(FileContent::default()),
            )
        }));
        entries.push(entry(
            &format!("{top:02}.link"),
            Kind::Symlink(b"x".to_vec()),
        ));
    }
    let (repository, snapshot) = store(&runtime, folder.path(), &entries);
    assert_eq!(snapshot.root.block[0], 2, "the root's level");
    let reader = ChunkReader::new(&repository);
    let listing = Listing::new(&reader, &snapshot);
    assert!(
        listing
            .entries()
            .map(Result::unwrap)
            .eq(entries.iter().cloned())
    );

    for step in [7, 997, 20_000] {
        let mut cursor = listing.entries();
        for entry in entries.iter().step_by(step) {
            assert_eq!(cursor.find(&entry.path).unwrap().as_ref(), Some(entry));
            assert_eq!(
                cursor.find(&[&entry.path[..], b"/!"].concat()).unwrap(),
                None
            );
        }
        assert_eq!(cursor.find(b"z").unwrap(), None);
    }
    assert_eq!(Below::children(&listing, b"").count(), 60);
    assert_eq!(Below::all(&listing, b"17").count(), 1700);

    let offered = |limit| {
        let mut blocks = Blocks { offered: 0, limit };
        visit(&reader, &snapshot, &mut blocks).unwrap();
        blocks.offered
    };
    assert!(offered(0) < 10 && (200..500).contains(&offered(usize::MAX)));
}
