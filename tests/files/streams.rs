//! Backups of standard input and of a command's output.

use std::io::Write;

use tenprint_testkit::{Signal, data};

use crate::support::*;

#[test]
fn a_stream_comes_back_and_shares_its_chunks_with_the_last() {
    let site = Site::new();
    let mut stream = data::bytes(5, 6 << 20);
    let backup = |stream: &[u8]| {
        site.tenprint("backup --stdin --stdin-filename ../db/dump.sql")
            .stdin(stream)
            .json()
    };
    assert_eq!(number(&backup(&stream), "bytes_new"), 6 << 20);
    stream.splice(3 << 20..3 << 20, *b"inserted");
    assert!(number(&backup(&stream), "bytes_new") < 40_000);
    assert!(site.tenprint("dump latest /db/dump.sql").ok().stdout == stream);
    site.tenprint("restore latest --target out").ok();
    assert!(site.read("out/db/dump.sql") == stream);

    site.tenprint("backup --stdin").stdin("").ok();
    assert_eq!(site.tenprint("dump latest stdin").ok().stdout, b"");
    site.tenprint("backup --stdin out").fails(2);
    site.tenprint("backup --stdin --stdin-filename /")
        .stdin("")
        .fails(1);
}

#[test]
fn a_command_that_fails_leaves_no_snapshot() {
    let site = Site::new();
    let backup = |script| {
        site.tenprint("backup --stdin-from-command -- sh -c")
            .arg(script)
    };
    assert_contains(
        &backup("echo half; echo broke >&2; exit 7").fails(1),
        &["broke", "`sh` failed", "7"],
    );
    assert_contains(&backup("echo half; kill -9 $$").fails(1), &["SIGKILL"]);
    assert_contains(
        &site
            .tenprint("backup --stdin-from-command -- ./absent")
            .fails(1),
        &["./absent"],
    );
    assert!(site.snapshots().is_empty());
    backup("echo whole").ok();
    assert_eq!(site.tenprint("dump latest stdin").ok().stdout(), "whole\n");
}

#[test]
fn an_interrupt_ends_a_backup_that_waits_for_input() {
    let site = Site::new();
    let mut backup = site.tenprint("backup --stdin").pipe_stdin().spawn();
    let mut input = backup.stdin();
    // More than a pipe holds, so the backup has begun to read.
    input.write_all(&data::bytes(6, 1 << 20)).unwrap();
    backup.signal(Signal::INT);
    backup.wait().expect(130);
    assert!(site.snapshots().is_empty());
}
