//! What is read again, and what happens to files that will not hold still.

use std::fs;

use tenprint_testkit::data;

use crate::support::*;

#[test]
fn a_change_is_seen_though_size_and_mtime_stay() {
    let site = Site::new();
    site.write("src/edited", "aaaa");
    site.write("src/swapped", "bbbb");
    site.files("src/same src/labelled");
    site.shell("touch -d @1000 src/*");
    let first = site.backup("src");

    site.shell("printf AAAA > src/edited; printf BBBB > new; mv new src/swapped; touch -d @1000 src/edited src/swapped");
    let is_labelled = can(
        "set extended attributes",
        set_attribute(&site.path("src/labelled"), "user.new", b"1"),
    );
    assert_eq!(
        number(
            &site.backup("src --dry-run --ignore-ctime"),
            "files_changed"
        ),
        1
    );
    assert_eq!(
        number(
            &site.backup("src --dry-run --ignore-inode"),
            "files_changed"
        ),
        0
    );
    let second = site.backup("src");
    assert_eq!(second["parent_id"], first["snapshot_id"]);
    assert_eq!(number(&second, "files_changed"), 2 + u64::from(is_labelled));
    site.tenprint("restore latest --target out").ok();
    site.assert_identical("src", "out/src");
}

/// ext2 with small inodes keeps whole seconds, and lets `debugfs` give two writes the same change time.
#[test]
fn a_change_in_the_same_clock_tick_is_seen() {
    let site = Site::new();
    let mounting = "mkdir src; truncate -s 4M disk; mkfs.ext2 -q -I 128 disk >/dev/null 2>&1 && unshare -m mount -o loop disk src 2>/dev/null && echo yes || true";
    if !can(
        "mount a file system with coarse time stamps",
        site.shell(mounting) == "yes\n",
    ) {
        return;
    }
    // Both versions get a stamp whose second is not over when the first is read, however slow the machine.
    let script = r#"
        tick=@$(($(date +%s) + 3600))
        for content in old new; do
            mount -o loop disk src; printf $content > src/file; umount src
            printf 'sif file mtime %s\nsif file ctime %s\n' $tick $tick | debugfs -w -f - disk >/dev/null 2>&1
            mount -o loop disk src; test @$(stat -c %Z src/file) = $tick; "$0" "$@"; umount src
        done"#;
    site.under(&["unshare", "-m", "sh", "-ec", script], "backup src/file")
        .ok();
    assert_eq!(site.tenprint("dump latest src/file").ok().stdout(), "new");
}

#[test]
fn the_parent_is_of_the_same_host_and_paths_unless_it_is_named() {
    let site = Site::new();
    site.write("src/file", data::bytes(3, 200_000));
    site.files("other/file");
    let dry = site.backup("src --dry-run");
    assert!(dry["snapshot_id"].is_null() && site.snapshots().is_empty());
    let first = site.backup("src --host one --tag b,a --tag a");
    assert_eq!(
        [&dry, &first].map(|report| number(report, "bytes_new")),
        [200_000; 2]
    );
    site.backup("other --host one");

    let read = |flags: &str| {
        let report = site.backup(&format!("src {flags}"));
        assert_eq!(number(&report, "chunks_new"), 0);
        number(&report, "bytes_read")
    };
    assert_eq!(read("--host one --tag a"), 0);
    assert_eq!(read("--host two"), 200_000);
    assert_eq!(read("--host one --force"), 200_000);
    assert_eq!(read(&format!("--host three --parent {:.8}", id(&first))), 0);

    let listed = |flags: &str| {
        site.tenprint(&format!("snapshots {flags}"))
            .json()
            .as_array()
            .unwrap()
            .len()
    };
    assert_eq!(
        [
            "--host one",
            "--tag a",
            "--tag a,b",
            "--tag b --tag a",
            "--tag ",
            "--path other/"
        ]
        .map(listed),
        [4, 2, 1, 2, 4, 1]
    );
    let oldest = &site.snapshots()[0];
    assert_eq!(
        (&oldest["id"], &oldest["tags"]),
        (&first["snapshot_id"], &serde_json::json!(["a", "b"]))
    );
    assert_eq!(
        site.tenprint("ls latest --path other").ok().stdout(),
        "/other\n/other/file\n"
    );
}

#[test]
fn files_that_change_or_vanish_are_named_and_the_rest_is_saved() {
    let site = Site::new();
    site.write("src/a-shrinks", data::bytes(4, 100_000));
    // More than the walk opens ahead of the reading.
    (0..300).for_each(|number| site.files(&format!("src/m{number}")));
    site.files("src/z-vanishes");
    let failpoints = site.failpoints();
    failpoints.set("backup-before-read");
    let backup = site
        .tenprint("backup src --json")
        .failpoints(&failpoints)
        .spawn();
    failpoints.wait_until_reached("backup-before-read");
    site.write("src/a-shrinks", "short");
    fs::remove_file(site.path("src/z-vanishes")).unwrap();
    failpoints.clear("backup-before-read");

    let output = backup.wait().expect(3);
    assert_contains(
        &output.stderr,
        &["src/a-shrinks: it changed", "src/z-vanishes: No such file"],
    );
    assert_eq!(number(&output.json(), "files"), 301);
    assert_eq!(number(&site.backup("src"), "files_changed"), 1);
    site.tenprint("restore latest --target out").ok();
    site.assert_identical("src", "out/src");
}

#[test]
fn what_cannot_be_read_is_named_and_the_rest_is_saved() {
    if !can_drop_rights() {
        return;
    }
    let site = Site::new();
    site.files("src/closed/inner src/fine src/se\ncret way/in/file");
    site.shell("chmod 0 src/closed src/se*; chmod 100 way");
    let errors = site.unprivileged("backup src way/in").fails(3);
    assert_contains(
        &errors,
        &[
            "src/closed: Permission denied",
            "src/se\\ncret: Permission denied",
            "2 warnings",
        ],
    );
    assert_eq!(
        site.paths(),
        [
            "/src",
            "/src/closed",
            "/src/fine",
            "/way",
            "/way/in",
            "/way/in/file"
        ]
    );
    assert_contains(&site.tenprint("snapshots").ok().stdout(), &["(incomplete)"]);
}

#[test]
fn a_read_that_fails_costs_one_file_and_sizes_that_lie_cost_nothing() {
    let site = Site::new();
    // Nothing is mapped at the first address of a process.
    let errors = site
        .tenprint("backup /proc/self/mem /proc/version")
        .fails(3);
    assert_contains(
        &errors,
        &["/proc/self/mem: Input/output error", "1 warning"],
    );
    assert_eq!(
        site.tenprint("dump latest /proc/version").ok().stdout,
        fs::read("/proc/version").unwrap()
    );
}

#[test]
fn two_passes_notice_what_changed_between_them() {
    let site = Site::new();
    menagerie(&site);
    site.write("src/a-first", data::bytes(12, 300_000));
    site.write("src/z-last", data::bytes(13, 300_000));
    let failpoints = site.failpoints();
    failpoints.set("backup-before-read");
    let backup = site
        .tenprint("backup src --two-pass")
        .failpoints(&failpoints)
        .spawn();
    failpoints.wait_until_reached("backup-before-read");
    site.write("src/a-first", data::bytes(14, 300_000));
    site.write("src/z-last", data::bytes(15, 300_000));
    failpoints.clear("backup-before-read");
    // Only the file that was already open changed while it was read.
    assert_contains(
        &backup.wait().expect(3).stderr,
        &["a-first: it changed", "1 warning"],
    );
    assert!(site.tenprint("dump latest src/z-last").ok().stdout == site.read("src/z-last"));

    assert_eq!(
        number(&site.backup("src --two-pass --force"), "chunks_new"),
        0
    );
    site.tenprint("restore latest --target out").ok();
    site.assert_identical("src", "out/src");
}
