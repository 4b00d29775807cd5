//! Backups that run ahead of a slow index without their bytes, and read new chunks again.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, symlink},
    path::Path,
};

use serde_json::Value;
use tenprint_testkit::{Failpoints, Run, Running, Sandbox, TestCluster, data, tree};

const MIB: usize = 1 << 20;
const REREAD: &str = "writer-before-reread";

/// A repository whose index says that it is bound by its disk.
struct Scene {
    cluster: TestCluster,
    sandbox: Sandbox,
    failpoints: Failpoints,
}

impl Scene {
    /// `tree/a` is stored already. It is long enough for a backup to begin to roll within it.
    fn new() -> Self {
        let sandbox = Sandbox::new(env!("CARGO_BIN_EXE_tenprint"));
        let mut cluster = TestCluster::new(&sandbox, 1);
        cluster.nodes[0].flags = vec!["--least-lap".into(), "1s".into()];
        cluster.start(&["--replicas", "1", "--ranges", "2"]);
        let failpoints = sandbox.failpoints();
        let scene = Self {
            cluster,
            sandbox,
            failpoints,
        };
        scene.sandbox.write("tree/a", data::bytes(1, 16 * MIB));
        scene.run("init --no-encryption").ok();
        scene.run("backup tree --host first").ok();
        scene
    }

    fn run(&self, line: &str) -> Run {
        self.cluster.run(line.split(' ')).args(["--repo", "repo"])
    }

    fn backup(&self, flags: &str) -> Run {
        self.run(&format!("backup --json --lookahead 2M {flags}"))
            .failpoints(&self.failpoints)
    }

    /// Runs `meanwhile` once the backup has read all of the tree for the first time.
    fn between_reads(&self, meanwhile: impl FnOnce(&Path)) -> Running {
        // The last file is opened only when all the others have been read.
        let last = self.sandbox.path("tree/z");
        let made = rustix::fs::mkfifoat(rustix::fs::CWD, &last, rustix::fs::Mode::RWXU);
        made.unwrap();
        self.failpoints.set(REREAD);
        let backup = self.backup("tree --read-special").spawn();
        fs::write(&last, "last").unwrap();
        self.failpoints.wait_until_reached(REREAD);
        meanwhile(&self.sandbox.path("tree"));
        fs::remove_file(&last).unwrap();
        self.failpoints.clear(REREAD);
        backup
    }

    /// Asserts that the latest snapshot has the tree's files as they are now.
    fn assert_saved(&self) {
        self.run("restore latest --target out --exclude z").ok();
        let content = |root: &str| {
            let root = self.sandbox.path(root);
            let names = tenprint_testkit::bucket::files_below(&root, "");
            Vec::from_iter(
                names
                    .into_iter()
                    .map(|name| (fs::read(root.join(&name)).unwrap(), name)),
            )
        };
        assert!(content("tree") == content("out/tree"));
        self.run("check --read-data").ok();
    }
}

fn overwrite(path: &Path, offset: usize) {
    let file = File::options().write(true).open(path).unwrap();
    file.write_all_at(b"changed", offset as u64).unwrap();
}

#[test]
fn new_chunks_are_read_again_around_holes_and_stored_once() {
    let scene = Scene::new();
    for name in ["tree/new", "tree/same"] {
        scene.sandbox.write(name, data::bytes(2, 5 * MIB));
    }
    let sparse = File::create(scene.sandbox.path("tree/sparse")).unwrap();
    for part in 3..9 {
        sparse
            .write_all_at(&data::bytes(part, 40_960), part << 20)
            .unwrap();
    }
    let summary = scene.between_reads(|_| {}).wait().expect(0).json();
    assert_eq!(summary["bytes_new"], 5 * MIB + 6 * 40_960 + 4);
    assert_eq!(summary["bytes_read"], 26 * MIB + 6 * 40_960 + 4);
    scene.assert_saved();
}

#[test]
fn files_that_change_between_the_two_reads_are_read_anew() {
    let scene = Scene::new();
    let names = [
        "edited",
        "linked",
        "removed",
        "replaced",
        "shortened",
        "untouched",
    ];
    for (seed, name) in (2..).zip(names) {
        scene
            .sandbox
            .write(format!("tree/{name}"), data::bytes(seed, MIB));
    }
    // It has the chunks that its twin is about to lose.
    scene.sandbox.write("tree/twin", data::bytes(2, MIB));
    fs::hard_link(
        scene.sandbox.path("tree/linked"),
        scene.sandbox.path("tree/linked-too"),
    )
    .unwrap();
    let backup = scene.between_reads(|tree| {
        overwrite(&tree.join("edited"), MIB / 2);
        overwrite(&tree.join("linked"), 9);
        fs::remove_file(tree.join("removed")).unwrap();
        fs::write(tree.join("draft"), "another file").unwrap();
        fs::rename(tree.join("draft"), tree.join("replaced")).unwrap();
        File::create(tree.join("shortened")).unwrap();
    });
    let output = backup.wait().expect(3);
    assert!(
        output.stderr.contains("tree/removed: No such file"),
        "{output:?}"
    );
    assert_eq!(
        (&output.json()["errors"], &output.json()["files"]),
        (&1.into(), &Value::from(9))
    );
    scene.assert_saved();
}

#[test]
fn a_folder_that_becomes_a_link_is_not_followed() {
    let scene = Scene::new();
    scene.sandbox.write("tree/folder/file", data::bytes(2, MIB));
    scene.sandbox.write("elsewhere/file", "not in the tree");
    let backup = scene.between_reads(|tree| {
        fs::rename(tree.join("folder"), tree.join("../moved")).unwrap();
        symlink("../elsewhere", tree.join("folder")).unwrap();
    });
    let message = backup.wait().expect(3).stderr;
    assert!(message.contains("its folder was replaced"), "{message}");
    scene.run("dump latest tree/folder/file").fails(1);
}

#[test]
fn rolled_chunks_that_another_backup_had_claimed_are_taken_over() {
    let scene = Scene::new();
    for (seed, name) in [(2, "tree/new"), (2, "tree/same"), (3, "tree/will-change")] {
        scene.sandbox.write(name, data::bytes(seed, MIB));
    }
    let theirs = scene.sandbox.failpoints();
    theirs.set("writer-before-upload");
    let other = scene
        .run("backup tree/new tree/will-change")
        .failpoints(&theirs)
        .spawn();
    theirs.wait_until_reached("writer-before-upload");
    other.kill();
    let backup = scene.between_reads(|tree| overwrite(&tree.join("will-change"), 0));
    backup.wait().expect(0);
    scene.assert_saved();
}

#[test]
fn a_pipe_and_a_small_backup_keep_their_bytes() {
    let scene = Scene::new();
    scene.failpoints.set(REREAD);
    let stream = [data::bytes(1, 4 * MIB), data::bytes(2, MIB)].concat();
    scene.backup("--stdin").stdin(&stream).ok();
    assert!(scene.run("dump latest stdin").ok().stdout == stream);
    scene.sandbox.write("tree/new", data::bytes(3, MIB));
    scene.run("backup tree").failpoints(&scene.failpoints).ok();
    scene.run("restore latest --target out").ok();
    tree::assert_same(scene.sandbox.path("tree"), scene.sandbox.path("out/tree"));
    assert!(!scene.failpoints.is_reached(REREAD));
}
