//! `upgrade`, the making and removing of write-only keys, and what such a key is refused.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::fleet::Fleet;

#[test]
fn upgrade_says_whom_it_shuts_out_and_can_be_finished_by_repeating_it() {
    let fleet = Fleet::before_upgrade();
    fleet.sandbox.write("a/file", "content");
    fleet.admin("backup a").ok();
    let read = |name: &str| fs::read(fleet.sandbox.path("repo").join(name)).unwrap();
    let (config, generation) = (read("config"), read("generations/1"));
    let early = fleet.admin("key add --write-only --host a --output a.key");
    assert!(early.fails(1).contains("tenprint upgrade"));
    assert!(!fleet.sandbox.path("a.key").exists());

    let said = fleet.admin("upgrade --dry-run").ok().stdout();
    assert!(
        said.contains("0.1.0") && said.contains("master secret"),
        "{said}"
    );
    assert_eq!(read("config"), config);
    assert_eq!(fleet.admin("upgrade").json()["from_format"], 1);
    fleet.enrol("a");

    fleet.sandbox.write("repo/generations/1", generation);
    assert!(
        fleet
            .host("a", "backup a")
            .fails(1)
            .contains("tenprint upgrade")
    );
    assert_eq!(fleet.admin("upgrade").json()["from_format"], 2);
    fleet.back_up("a");
    fleet.sandbox.write("repo/config", config);
    assert!(
        fleet
            .host("a", "backup a")
            .fails(1)
            .contains("tenprint upgrade")
    );
    fleet.assert_restores("a");
}

#[test]
fn a_key_is_private_listed_and_of_no_use_once_removed() {
    let fleet = Fleet::of(&[]);
    let id = fleet.enrol("a");
    let (path, key) = (
        fleet.sandbox.path("a.key"),
        fs::read(fleet.sandbox.path("a.key")).unwrap(),
    );
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    fleet
        .admin("key add --write-only --host b --output a.key")
        .fails(1);
    assert_eq!(fs::read(path).unwrap(), key);
    let keys = fleet.admin("key list").json();
    assert_eq!(keys.as_array().unwrap().len(), 2);
    assert!(keys[1]["id"] == *id && keys[1]["write_only"] == true && keys[1]["host"] == "a");

    fleet.sandbox.write("a/file", "content");
    let snapshot = fleet.back_up("a");
    fleet.admin(&format!("key remove {}", &id[..8])).ok();
    assert!(
        fleet
            .host("a", "backup a")
            .fails(1)
            .contains("has been removed")
    );
    assert_eq!(fleet.admin("key list").json().as_array().unwrap().len(), 1);
    fleet.assert_restores("a");

    fs::remove_dir_all(fleet.sandbox.path("repo/writers")).unwrap();
    assert_eq!(fleet.snapshots(), [(snapshot, format!("unknown-{id}"))]);
    fleet.admin("restore latest --target again").ok();
}

#[test]
fn a_write_only_key_lists_its_own_snapshots_and_is_refused_the_rest() {
    let fleet = Fleet::of(&["a", "b"]);
    for host in ["a", "b"] {
        fleet.sandbox.write(format!("{host}/file"), host);
        fleet.back_up(host);
    }
    let listed = fleet.host("a", "snapshots").json();
    assert!(listed.as_array().unwrap().len() == 1 && listed[0]["host"] == "a");
    assert!(
        fleet
            .host("a", "ls latest")
            .ok()
            .stdout()
            .contains("/a/file")
    );
    for line in [
        "restore latest --target out",
        "dump latest /a/file",
        "forget latest",
        "prune",
        "check",
        "rebuild-index",
        "tag --add x",
        "key list",
        "upgrade",
    ] {
        assert!(
            fleet.host("a", line).fails(2).contains("write-only key"),
            "{line}"
        );
    }
    assert!(
        fleet
            .host("a", "backup --host b a")
            .fails(1)
            .contains("--host")
    );
    assert!(
        fleet
            .host("a", "backup --time 2020-01-01 a")
            .fails(1)
            .contains("--time")
    );
    fleet.admin("init --repo other").ok();
    assert!(
        fleet
            .host("a", "backup --repo other a")
            .fails(1)
            .contains("is for the repository")
    );
    assert_eq!(fleet.snapshots().len(), 2);
}
