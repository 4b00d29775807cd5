//! Someone who has a host's key file, and a program of their own.

use std::fs::File;

use jiff::Timestamp;
use tenprint_backup::Lease;
use tenprint_client::{Cluster, Dialer};
use tenprint_protocol::{
    Entry, Fingerprint,
    catalogue::{Application, CatalogueReply, CatalogueRequest, Commit, Purpose, SnapshotId},
};
use tenprint_repository::{
    Location, Repository, Snapshot, WriteOnlyKey,
    container::{Builder, Content, Piece, SmallChunk, StoredChunk},
    container_id::ContainerId,
    snapshots::{
        self,
        states::{LeaseName, PENDING, PendingName, SNAPSHOTS},
    },
};
use tokio::runtime::Runtime;

use crate::fleet::{Fleet, text};

pub struct Thief {
    pub repository: Repository,
    pub cluster: Cluster,
    pub runtime: Runtime,
    space: String,
}

/// How far a forged snapshot goes through the steps of an honest one.
#[derive(Clone, Copy, PartialEq)]
pub enum Steps {
    OnlyPublish,
    CommitAndPublish,
    /// It stays pending, for a prune to publish.
    OnlyCommit,
}

impl Thief {
    pub fn of(fleet: &Fleet, host: &str) -> Self {
        let file = File::open(fleet.sandbox.path(format!("{host}.key"))).unwrap();
        let (key, runtime) = (WriteOnlyKey::read(file).unwrap(), Runtime::new().unwrap());
        let location = Location::local(fleet.sandbox.path("repo"));
        let (repository, cluster) = runtime.block_on(async {
            let repository = Repository::open_write_only(&location, key).await.unwrap();
            (
                repository,
                Cluster::new(fleet.cluster.addresses(), Dialer::loopback()),
            )
        });
        let spaces = fleet.admin("index spaces").json();
        Self {
            repository,
            cluster,
            runtime,
            space: text(&spaces.as_array().unwrap().last().unwrap()["name"]),
        }
    }

    /// Stores a container whose chunks are each one piece, and all zeros if that is literal.
    pub fn upload(&self, id: ContainerId, content: Content, chunks: &[(Fingerprint, Piece)]) {
        let mut builder = Builder::new(&self.repository, id, content, Default::default()).unwrap();
        for &(fingerprint, piece) in chunks {
            let chunk = StoredChunk {
                fingerprint,
                pieces: vec![piece],
            };
            let small = SmallChunk {
                fingerprint: fingerprint.into(),
                length: piece.length(),
            };
            let zeros = vec![0; chunk.literal_bytes() as usize];
            builder.add(chunk, [small], [zeros.into()]);
        }
        builder.close_frame();
        let frames = builder.take_drafts().into_iter();
        let frames = frames.map(|draft| draft.seal(Default::default()).unwrap());
        let payload = builder.finish(frames.collect()).unwrap();
        (self
            .runtime
            .block_on(self.repository.upload_container(id, payload)))
        .unwrap();
    }

    /// Has the index say that `piece` is the short file `foreseen`.
    pub fn poison(&self, foreseen: &[u8], content: Content, piece: Piece) {
        let fingerprint = self.repository.fingerprinter().hash(foreseen);
        let lease = self
            .runtime
            .block_on(Lease::for_backup(&self.repository, &self.cluster));
        let lease = lease.unwrap();
        let id = self.runtime.block_on(lease.next_container_id()).unwrap();
        self.upload(id, content, &[(fingerprint, piece)]);
        self.runtime.block_on(async {
            let earlier = lease.space().insert(&[Entry::new(fingerprint, id.0)]).await;
            assert_eq!(earlier.unwrap(), [None]);
            lease.end().await;
        });
    }

    /// Where the index has the short file `known`.
    pub fn look_up(&self, known: &[u8]) -> (Fingerprint, ContainerId) {
        let fingerprint = self.repository.fingerprinter().hash(known);
        self.runtime.block_on(async {
            let space = Lease::unleased_space(&self.repository, &self.cluster).await;
            let answers = space.unwrap().unwrap().query(&[fingerprint]).await;
            (fingerprint, ContainerId(answers.unwrap()[0].unwrap()))
        })
    }

    /// Files the host's latest snapshot again, under `host`, and at `time` if that is given.
    pub fn forge(&self, host: &str, time: Option<Timestamp>, steps: Steps) -> String {
        let (repository, cluster) = (&self.repository, &self.cluster);
        self.runtime.block_on(async {
            let latest = Snapshot::find(repository, "latest", &Default::default()).await;
            let latest = Snapshot {
                host: host.into(),
                ..latest.unwrap()
            };
            let (space, token) = (self.space.clone(), rand::random());
            let application = Application {
                repository: space.clone(),
                purpose: Purpose::Backup,
                token,
                began_empty: true,
                newest_stamp: None,
            };
            let opened = cluster.catalogue(CatalogueRequest::Open(application)).await;
            let Ok(Ok(CatalogueReply::Opened { lease, time_ms, .. })) = opened else {
                panic!("{opened:?}");
            };
            let (snapshot, writer) = (
                SnapshotId(rand::random()),
                LeaseName {
                    lease,
                    ..latest.lease
                },
            );
            if steps != Steps::OnlyPublish {
                let commit = Commit {
                    repository: space,
                    lease,
                    token,
                    snapshot,
                };
                let commit = CatalogueRequest::CommitBackup(commit, Default::default());
                cluster.catalogue(commit).await.unwrap().unwrap();
            }
            let (kind, name) = match steps {
                Steps::OnlyCommit => (PENDING, PendingName { writer, snapshot }.to_string()),
                _ => (SNAPSHOTS, snapshot.to_string()),
            };
            let time = time.unwrap_or(snapshots::timestamp(time_ms));
            let content = snapshots::encode(time, writer, &latest.draft().encode());
            repository.create_own(kind, &name, &content).await.unwrap();
            snapshot.to_string()
        })
    }
}
