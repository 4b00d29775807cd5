//! What earlier releases have written. `scripts/make-fixtures` makes the archives.

use std::{fs, path::Path, process::Command};

use tenprint_testkit::{Run, Sandbox, TestCluster, tree};

use crate::sandbox;

/// Each release's files, unpacked.
fn releases() -> Vec<Sandbox> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    let ours = folder.join(concat!(env!("CARGO_PKG_VERSION"), ".tar.gz"));
    assert!(ours.exists(), "run scripts/make-fixtures for this version");
    let unpack = |archive: fs::DirEntry| {
        let sandbox = sandbox();
        let tar = Run::new(Command::new("tar")).current_dir(sandbox.path(""));
        tar.arg("-xpzf").arg(archive.path()).ok();
        sandbox
    };
    fs::read_dir(folder)
        .unwrap()
        .map(|archive| unpack(archive.unwrap()))
        .collect()
}

/// Restores and checks the repository, and finds its chunks again without its index being rebuilt.
fn assert_usable(sandbox: &Sandbox, tenprint: impl Fn(&[&str]) -> Run) {
    assert_eq!(tenprint(&["snapshots"]).json()[0]["tags"][0], "new");
    tenprint(&["restore", "latest", "--target", "out"]).ok();
    tree::assert_same(sandbox.path("new"), sandbox.path("out"));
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
        assert_usable(&sandbox, |command| {
            cluster.run(command).args(["--repo", "clustered"])
        });
    }
}
