//! Honest hosts deduplicate against each other, and against what was there before.

use std::fs;

use tenprint_testkit::data;

use crate::fleet::{Fleet, number, text};

const SHARED: usize = 16 << 20;

/// All that a backup of one file may upload for its listing.
const LISTING_BYTES: u64 = 32 << 10;

#[test]
fn two_hosts_share_content_through_a_prune_that_compacts_their_containers() {
    let (fleet, shared) = (Fleet::of(&["a", "b"]), data::bytes(1, SHARED));
    for (seed, host) in [(2, "a"), (3, "b")] {
        fleet.sandbox.write(format!("{host}/2-shared"), &shared);
        fleet
            .sandbox
            .write(format!("{host}.extra/1-doomed"), data::bytes(seed, 1 << 20));
        fleet.sandbox.write(
            format!("{host}.extra/3-own"),
            data::bytes(seed + 10, 1 << 20),
        );
    }
    let add_extras = |host: &str| {
        for name in ["1-doomed", "3-own"] {
            let path = |folder: String| fleet.sandbox.path(folder).join(name);
            fs::rename(path(format!("{host}.extra")), path(host.into())).unwrap();
        }
    };
    add_extras("a");
    assert!(number(&fleet.host("a", "backup a").json()["bytes_uploaded"]) > SHARED as u64);
    let second = fleet.host("b", "backup b").json();
    assert_eq!(second["bytes_new"], 0, "{second}");
    assert!(
        number(&second["bytes_uploaded"]) < LISTING_BYTES,
        "{second}"
    );
    let next = fleet.host("b", "backup b").json();
    assert_eq!(
        (&next["bytes_read"], &next["files_unchanged"]),
        (&0.into(), &1.into()),
        "{next}"
    );

    add_extras("b");
    fleet.back_up("b");
    for host in ["a", "b"] {
        fs::remove_file(fleet.sandbox.path(host).join("1-doomed")).unwrap();
        fleet.back_up(host);
    }
    let pruned = fleet
        .admin("forget --keep-last 1 --prune --max-unused 0")
        .json();
    assert_eq!(pruned["kept"], 2);
    assert!(
        number(&pruned["prune"]["containers_compacted"]) >= 2,
        "{pruned}"
    );
    assert!(
        number(&pruned["prune"]["bytes_freed"]) > 2_000_000,
        "{pruned}"
    );

    for host in ["a", "b"] {
        // A small change is sliced from the host's own container, which the prune has written anew.
        let mut own = fs::read(fleet.sandbox.path(host).join("3-own")).unwrap();
        own[500_000] ^= 1;
        fleet.sandbox.write(format!("{host}/3-own"), &own);
        let after = fleet
            .host(host, &format!("backup --no-cache {host}"))
            .json();
        assert_eq!(number(&after["bytes_read"]), own.len() as u64, "{after}");
        assert!(number(&after["bytes_new"]) < 32 << 10, "{after}");
        fleet.assert_restores(host);
        let dumped = fleet
            .admin(&format!("dump latest --host {host} /{host}/3-own"))
            .ok();
        assert!(dumped.stdout == own);
    }
    fleet.admin("check --read-data").ok();
    fleet.admin("rebuild-index").ok();
    assert_eq!(fleet.host("b", "backup b").json()["bytes_new"], 0);
    fleet.admin("check --read-data").ok();
}

#[test]
fn hosts_deduplicate_against_what_was_stored_before_the_upgrade() {
    let fleet = Fleet::before_upgrade();
    let mut content = data::bytes(1, 6 << 20);
    fleet.sandbox.write("a/file", &content);
    let old = text(&fleet.admin("backup --host a a").json()["snapshot_id"]);
    fleet.admin("upgrade").ok();
    fleet.enrol("a");
    assert_eq!(fleet.host("a", "backup a").json()["bytes_new"], 0);

    // Each now has chunks in the other's containers, and may slice or cap none of them.
    for (position, run) in [
        (1 << 20, fleet.host("a", "backup a")),
        (1 << 20 | 1, fleet.admin("backup --host a a")),
    ] {
        content[position] ^= 1;
        fleet.sandbox.write("a/file", &content);
        assert!(number(&run.json()["bytes_new"]) < 1 << 20);
        fleet.assert_restores("a");
    }
    fleet.admin(&format!("restore {old} --target old")).ok();
    fleet.admin("tag --add seen").ok();
    fleet.admin("check --read-data").ok();
    fleet
        .admin("init --repo copy --from-repo repo")
        .env("TENPRINT_FROM_PASSWORD", tenprint_testkit::PASSWORD)
        .ok();
    let copy = fleet.admin("copy --repo copy --from-repo repo");
    let copied = copy
        .env("TENPRINT_FROM_PASSWORD", tenprint_testkit::PASSWORD)
        .json();
    assert_eq!(copied["snapshots_copied"], 4);
    fleet.admin("check --repo copy --read-data").ok();
}

#[test]
fn prune_keeps_the_hints_of_hosts_only_as_long_as_their_snapshots() {
    let fleet = Fleet::of(&["a"]);
    fleet.sandbox.write("a/file", "content");
    let [first, second] = [(); 2].map(|()| fleet.back_up("a"));
    fleet.admin(&format!("forget {first} --prune")).ok();
    let hosts = fs::read_dir(fleet.sandbox.path("repo/hints")).unwrap();
    let hints = hosts.flat_map(|host| fs::read_dir(host.unwrap().path()).unwrap());
    let hints = Vec::from_iter(hints.map(|hint| hint.unwrap().file_name().into_string().unwrap()));
    assert!(
        hints.len() == 2 && hints.iter().all(|hint| hint.contains(&second)),
        "{hints:?}"
    );
    assert_eq!(fleet.host("a", "backup a").json()["parent_id"], *second);
}
