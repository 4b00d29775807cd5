//! A repository behind a store that can be made to misbehave, and what its snapshots must hold.

use std::{
    collections::BTreeMap,
    env, fs,
    path::{Path, PathBuf},
    sync::Mutex,
};

use tenprint_backup::{Error, browse::dump};
use tenprint_repository::{
    ChunkReader, Location, Repository, Snapshot, SnapshotFilter, listing::Listing,
};
pub use tenprint_testkit::bucket::{files_below, with_s3};
use tenprint_testkit::{Failpoints, Run, Running, Sandbox, TestCluster, data};

use crate::{
    bucket::{self, Bucket},
    folder::FolderFaults,
    mischief::Mischief,
    sftp::SftpFaults,
};

/// A few chunks.
pub const SIZE: usize = 256 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Bucket,
    Folder,
    Sftp,
}

pub const KINDS: [Kind; 3] = [Kind::Bucket, Kind::Folder, Kind::Sftp];

pub struct Site {
    pub kind: Kind,
    pub store: Mischief,
    pub bucket: Bucket,
    folder: FolderFaults,
    sftp: SftpFaults,
    pub failpoints: Failpoints,
    /// Without one, the embedded index serves.
    pub cluster: Option<TestCluster>,
    /// By id, the content of each snapshot that was acknowledged and not forgotten.
    pub expected: Mutex<BTreeMap<String, Vec<u8>>>,
    pub sandbox: Sandbox,
}

/// `TENPRINT_TEST_BINARY` names another program to try the tests on, such as an earlier release.
pub fn binary() -> PathBuf {
    let other = env::var_os("TENPRINT_TEST_BINARY");
    other.map_or(env!("CARGO_BIN_EXE_tenprint").into(), Into::into)
}

impl Site {
    /// With no repository yet.
    pub fn empty(kind: Kind) -> Self {
        // Thousands of these are made, and none needs a disk that is slow to sync.
        let memory = Some(PathBuf::from("/dev/shm")).filter(|it| tempfile::tempdir_in(it).is_ok());
        let sandbox = Sandbox::new_in(binary(), memory.unwrap_or_else(env::temp_dir));
        let store = Mischief::new(sandbox.path("repo"));
        Self {
            kind,
            bucket: Bucket::start(store.clone()),
            folder: FolderFaults::start(sandbox.path("faults"), store.clone()),
            sftp: SftpFaults::start(store.clone()),
            store,
            failpoints: sandbox.failpoints(),
            cluster: None,
            expected: Mutex::default(),
            sandbox,
        }
    }

    /// With a repository whose secret is fixed, so that chunks are cut at the same places in every run.
    pub fn new(kind: Kind) -> Self {
        let site = Self::empty(kind);
        (site.sandbox).write("repo/config", include_str!("../maintenance/config.json"));
        site
    }

    pub fn on_cluster(kind: Kind, flags: &[&str]) -> Self {
        let mut site = Self::new(kind);
        site.cluster = Some(
            site.sandbox
                .cluster(1, &[&["--replicas", "1"], flags].concat()),
        );
        site
    }

    /// Prepares a command line that goes through the store that can misbehave.
    pub fn run(&self, line: &str) -> Run {
        let run = self.honestly(line).failpoints(&self.failpoints);
        match self.kind {
            Kind::Bucket => {
                with_s3(run, &self.bucket.address).env("TENPRINT_REPO", bucket::LOCATION)
            }
            Kind::Folder => run.env("TENPRINT_STORE_FAULTS", &self.folder.socket),
            Kind::Sftp => run
                .env(
                    "TENPRINT_REPO",
                    format!("sftp:unused.invalid:{}", self.store.repository.display()),
                )
                .env("TENPRINT_SFTP_COMMAND", self.sftp.command()),
        }
    }

    /// Prepares a command line on the folder that holds the repository, with nothing in between.
    pub fn honestly(&self, line: &str) -> Run {
        let run = self.sandbox.run(line.split_whitespace());
        let run = run
            .env("TENPRINT_REPO", "repo")
            .env_remove("TENPRINT_PASSWORD");
        match &self.cluster {
            Some(cluster) => run.env("TENPRINT_CLUSTER", cluster.addresses().join(",")),
            None => run.env("TENPRINT_INDEX_DIR", "index"),
        }
    }

    /// Prepares a backup of `content` as the file `data`. Earlier ones of the same `host` are its parents.
    pub fn backup(&self, host: &str, content: &[u8]) -> Run {
        let line = format!("backup --json --stdin --stdin-filename data --host {host}");
        self.run(&line).stdin(content)
    }

    #[track_caller]
    pub fn back_up(&self, host: &str, content: &[u8]) -> String {
        self.expect(&self.backup(host, content).ok().json(), content)
    }

    /// Notes that a backup with this summary was acknowledged. Returns its snapshot's id.
    pub fn expect(&self, summary: &serde_json::Value, content: &[u8]) -> String {
        let id = summary["snapshot_id"].as_str().unwrap().to_owned();
        self.expected
            .lock()
            .unwrap()
            .insert(id.clone(), content.into());
        id
    }

    #[track_caller]
    pub fn forget(&self, id: &str) {
        self.run(&format!("forget {id}")).ok();
        self.expected.lock().unwrap().remove(id);
    }

    /// Leaves one snapshot, of the first half of a container whose second half is dead.
    pub fn leave_half_dead(&self, seed: u64) {
        let whole = self.back_up("whole", &data::bytes(seed, 2 * SIZE));
        self.back_up("half", &data::bytes(seed, SIZE));
        self.forget(&whole);
    }

    /// Starts a command, and waits until it has stopped at a failpoint.
    pub fn stall(&self, run: Run, point: &str) -> Running {
        self.failpoints.set(point);
        let running = run.spawn();
        self.failpoints.wait_until_reached(point);
        running
    }

    /// The names in one of the repository's folders, in order.
    pub fn stored(&self, folder: &str) -> Vec<String> {
        files_below(&self.store.repository, folder)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.store.repository.join(name)
    }

    /// Fails unless exactly the expected snapshots are listed, and each gives back its content.
    pub fn verify_snapshots(&self) -> Result<(), String> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        let found = runtime.unwrap().block_on(read_all(&self.store.repository));
        let found = found.map_err(|error| format!("a snapshot cannot be read: {error}"))?;
        let expected = self.expected.lock().unwrap();
        if !found.keys().eq(expected.keys()) {
            return Err(format!(
                "{:?} are listed, not {:?}",
                found.keys(),
                expected.keys()
            ));
        }
        (found == *expected)
            .then_some(())
            .ok_or("a snapshot came back changed".into())
    }

    /// The same, and that an honest store passes a whole check.
    #[track_caller]
    pub fn assert_sound(&self) {
        self.verify_snapshots().unwrap();
        self.honestly("check --read-data").ok();
    }
}

async fn read_all(folder: &Path) -> Result<BTreeMap<String, Vec<u8>>, Error> {
    let repository = Repository::open(&Location::local(folder), || {
        Err(tenprint_repository::Error::WrongPassword)
    })
    .await?;
    let (snapshots, mut unreadable) =
        Snapshot::list(&repository, &SnapshotFilter::default()).await?;
    unreadable.pop().map_or(Ok(()), Err)?;
    let (reader, mut contents) = (ChunkReader::new(&repository), BTreeMap::new());
    for snapshot in snapshots {
        let listing = Listing::new(&reader, &snapshot);
        let read = move || {
            let mut content = Vec::new();
            dump(&listing, b"data", &mut content).map(|()| content)
        };
        contents.insert(
            snapshot.id.to_string(),
            tokio::task::spawn_blocking(read).await??,
        );
    }
    Ok(contents)
}

/// `bytes` with a change in every big chunk, so that they can be shared only through slices.
pub fn edited(bytes: &[u8], first: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[first..]
        .iter_mut()
        .step_by(20 << 10)
        .for_each(|byte| *byte = !*byte);
    bytes
}

#[track_caller]
pub fn assert_says(message: &str, words: &[&str]) {
    for word in words {
        assert!(message.contains(word), "{word:?} is not in: {message}");
    }
}

/// Flips a bit as a disk would, with no change to the file's time. A second call undoes it.
pub fn rot(path: &Path, position: usize) {
    let (mut bytes, found) = (fs::read(path).unwrap(), path.metadata().unwrap());
    bytes[position] ^= 1;
    fs::write(path, bytes).unwrap();
    let file = fs::File::open(path).unwrap();
    file.set_modified(found.modified().unwrap()).unwrap();
}
