//! What earlier releases have written. `scripts/make-fixtures` makes the archives.

use std::{fs, ops::RangeInclusive, os::unix::fs::MetadataExt, path::Path, process::Command};

use futures::TryStreamExt;
use tenprint_repository::{Location, Password, Repository, container::StoredChunk};
use tenprint_testkit::{PASSWORD, Run, Sandbox, TestCluster, tree};

use crate::sandbox;

/// Each release's files, unpacked.
fn releases() -> Vec<Sandbox> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    let ours = folder.join(concat!(env!("CARGO_PKG_VERSION"), ".tar.gz"));
    assert!(ours.exists(), "run scripts/make-fixtures for this version");
    let unpack = |archive: fs::DirEntry| {
        let sandbox = sandbox();
        let tar = Run::new(Command::new("tar")).current_dir(sandbox.path(""));
        let flags = ["--xattrs", "--xattrs-include=*", "-xpzf"];
        tar.args(flags).arg(archive.path()).ok();
        sandbox
    };
    fs::read_dir(folder)
        .unwrap()
        .map(|archive| unpack(archive.unwrap()))
        .collect()
}

fn attribute(file: &Path, name: &str) -> Vec<u8> {
    let mut value = [0; 256];
    let length = rustix::fs::getxattr(file, name, &mut value[..]).unwrap();
    value[..length].to_vec()
}

/// Restores and checks the repository, and finds its chunks again without its index being rebuilt.
fn assert_usable(sandbox: &Sandbox, tenprint: impl Fn(&[&str]) -> Run) {
    let snapshots = tenprint(&["snapshots"]).json();
    assert_eq!(snapshots[1]["tags"][0], "new");
    let special = snapshots[0]["id"].as_str().unwrap();
    let listing = tenprint(&["ls", "--long", special]).ok().stdout();
    let kinds = String::from_iter(listing.lines().map(|line| &line[..1]));
    assert_eq!(kinds, "dcs", "{listing}");

    tenprint(&["restore", "latest", "--target", "out"]).ok();
    tree::assert_same(sandbox.path("new"), sandbox.path("out"));
    let restored = |name| sandbox.path("out/files").join(name);
    for name in ["user.note", "system.posix_acl_access"] {
        let original = attribute(&sandbox.path("new/files/marked"), name);
        assert_eq!(attribute(&restored("marked"), name), original);
    }
    let inode = |name| fs::metadata(restored(name)).unwrap().ino();
    assert_eq!(inode("marked"), inode("folder/hard-link"));

    tenprint(&["check", "--read-data"]).ok();
    let again = tenprint(&["backup", "new/files", "--force"]).json();
    assert_eq!(again["bytes_new"], 0);
    tenprint(&["prune"]).ok();
}

#[test]
fn repositories_with_an_embedded_index_stay_usable() {
    for sandbox in releases() {
        assert_usable(&sandbox, |command| {
            sandbox.run(command).args(["--repo", "embedded"])
        });
    }
}

#[test]
fn nodes_data_folders_stay_usable() {
    for sandbox in releases() {
        let mut cluster = TestCluster::new(&sandbox, 1);
        cluster.nodes[0].data = sandbox.path("node");
        cluster.nodes[0].start();
        let dump = fs::read_to_string(sandbox.path("dump")).unwrap();
        assert_eq!(cluster.run(["index", "dump"]).ok().stdout(), dump);
        let mut ranges = cluster.settle().ranges;
        ranges.retain(|range| range.space == "default");
        assert_eq!(ranges.len(), 3, "two ranges, of which one was split");
        assert!(ranges.iter().any(|range| range.pages > 1));
        assert_usable(&sandbox, |command| {
            cluster.run(command).args(["--repo", "clustered"])
        });
    }
}

#[tokio::test]
async fn the_repositories_hold_slices_and_forwarding_records() {
    for sandbox in releases() {
        for (name, is_encrypted) in [("embedded", true), ("clustered", false)] {
            let location = Location::local(sandbox.path(name));
            let opened = Repository::open(&location, || Password::new(PASSWORD));
            let repository = opened.await.unwrap();
            assert_eq!(repository.is_encrypted(), is_encrypted);
            let mut chunks: Vec<StoredChunk> = Vec::new();
            let mut containers = repository.containers();
            while let Some((id, _)) = containers.try_next().await.unwrap() {
                let container = repository.open_container(id).await.unwrap().unwrap();
                chunks.extend_from_slice(&container.table().chunks);
            }
            let mut slices = chunks.iter().flat_map(StoredChunk::slices);
            let forwards = sandbox.path(name).join("forwards");
            assert!(slices.any(|slice| forwards.join(slice.container.to_string()).exists()));
            assert!(chunks.iter().any(StoredChunk::has_gaps), "{name}");
        }
    }
}

#[test]
fn the_data_folders_hold_deltas_and_entries_that_only_the_log_has() {
    let list = |folder: &Path| {
        fs::read_dir(folder)
            .unwrap()
            .map(|item| item.unwrap().path())
    };
    for sandbox in releases() {
        let files = list(&sandbox.path("node/replicas")).flat_map(|replica| list(&replica));
        let files = files.filter(|file| file.extension().is_some_and(|end| end == "pages"));
        let files = Vec::from_iter(files.map(|file| hex::encode(fs::read(file).unwrap())));
        let dump = fs::read_to_string(sandbox.path("dump")).unwrap();
        // The script flushes the values up to 1,000, then those up to 1,100, and not the rest.
        let holders = |values: RangeInclusive<u64>| {
            let lines = dump.lines().map(|line| line.split_once(' ').unwrap());
            let lines = lines.filter(|(_, value)| values.contains(&value.parse().unwrap()));
            let fingerprints = Vec::from_iter(lines.map(|(fingerprint, _)| fingerprint));
            assert!(!fingerprints.is_empty());
            let holds = |file: &&String| fingerprints.iter().any(|one| file.contains(one));
            Vec::from_iter(files.iter().filter(holds))
        };
        let (bases, deltas) = (holders(1..=1000), holders(1001..=1100));
        assert!(!bases.is_empty() && deltas.iter().any(|file| !bases.contains(file)));
        assert_eq!(holders(1101..=1500).len(), 0);
    }
}
