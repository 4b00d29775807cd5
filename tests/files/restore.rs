//! Restoring into places that are not empty, without rights, and without the index.

use std::os::unix::fs::MetadataExt;

use tenprint_testkit::{Signal, data, tree, wait_until};

use crate::support::*;

#[test]
fn nothing_outside_the_target_is_touched_whatever_links_lie_there() {
    let site = Site::new();
    site.files(
        "src/folder/file src/file src/hard src/same src/dangling src/was-folder src/was-file/inner",
    );
    site.write("src/large", data::bytes(7, 3 << 20));
    site.shell("mkfifo src/fifo; ln -s file src/link; chmod 777 src/same src/fifo src/folder");
    site.backup("src");

    site.files("outside/file outside/hard out/src/was-file out/src/extra");
    site.shell(
        "cp src/same outside/same; chmod 600 outside/*; cp -a outside before; cd out/src; mkdir was-folder
         ln -s ../../outside folder; ln -s ../../outside link; ln -s ../../outside/new dangling
         for name in file large fifo; do ln -s ../../outside/file $name; done
         ln ../../outside/hard ../../outside/same .",
    );
    site.tenprint("restore latest --target out").ok();
    site.assert_identical("before", "outside");
    assert_eq!(site.read("out/src/extra"), b"out/src/extra");
    site.shell("rm out/src/extra; touch -r src out/src");
    site.assert_identical("src", "out/src");

    site.shell("rm out/src/file; mkdir out/src/file; touch out/src/file/precious");
    assert_contains(
        &site.tenprint("restore latest --target out").fails(1),
        &["/src/file: a folder that is not empty"],
    );
    assert!(site.path("out/src/file/precious").exists());
}

#[test]
fn a_restore_is_resumed_after_an_interrupt_or_a_kill() {
    let site = Site::new();
    site.write("src/large", data::bytes(8, 3 << 20));
    site.files("src/small src/spoilt");
    site.backup("src");
    let failpoints = site.failpoints();
    let partials = || site.shell("find out -name '*.partial'").lines().count();
    for (signal, left) in [(Signal::INT, 0), (Signal::KILL, 1)] {
        failpoints.set("restore-before-rename");
        let mut restore = site
            .tenprint("restore latest --target out")
            .failpoints(&failpoints)
            .spawn();
        failpoints.wait_until_reached("restore-before-rename");
        restore.signal(signal);
        wait_until("the restore to end", || !restore.is_running());
        assert!(!site.path("out/src/large").exists());
        assert_eq!(partials(), left);
        failpoints.clear("restore-before-rename");
    }
    site.tenprint("restore latest --target out").ok();
    site.assert_identical("src", "out/src");

    site.shell("printf SRC/SPOILT > out/src/spoilt; touch -r src/spoilt out/src/spoilt; chmod 600 out/src/large");
    let again = site.tenprint("restore latest --target out").json();
    assert_eq!(
        (number(&again, "files"), number(&again, "files_kept")),
        (3, 2)
    );
    assert!(number(&again, "bytes_downloaded") < 2 << 20);
    site.assert_identical("src", "out/src");
}

#[test]
fn verify_notices_a_file_that_does_not_read_back() {
    let site = Site::new();
    site.files("src/file");
    site.backup("src");
    let failpoints = site.failpoints();
    failpoints.set("restore-before-verify");
    let restore = site
        .tenprint("restore latest --target out --verify")
        .failpoints(&failpoints)
        .spawn();
    failpoints.wait_until_reached("restore-before-verify");
    site.write("out/src/file", "src/fill");
    failpoints.clear("restore-before-verify");
    assert_contains(
        &restore.wait().expect(1).stderr,
        &["/src/file", "does not read back"],
    );
    assert!(!site.path("out/src/file").exists());
}

#[test]
fn without_root_all_content_comes_back_with_one_warning() {
    if !can("back up what an ordinary user may not make", is_root()) || !can_drop_rights() {
        return;
    }
    let site = Site::new();
    menagerie(&site);
    site.files("src/closed/first");
    site.shell("ln src/closed/first src/later; chmod 0 src/closed; chown 7 src/plain; chmod 6755 src/plain");
    site.backup("src");
    for _ in 0..2 {
        let warnings = site.unprivileged("restore latest --target out").ok().stderr;
        assert_eq!(warnings.lines().count(), 1, "{warnings}");
        assert_contains(&warnings, &["owners"]);
        assert_eq!(warnings.contains("devices"), site.path("src/null").exists());
        assert_eq!(
            site.shell("rsync -nrlHAct -i --info=nonreg0 --exclude plain src/ out/src/"),
            ""
        );
        assert_eq!(site.read("out/src/plain"), b"src/plain");
        assert_eq!(
            site.path("out/src/plain").metadata().unwrap().mode() & 0o7777,
            0o755
        );
    }
}

#[test]
fn include_and_exclude_choose_paths() {
    let site = Site::new();
    site.files("src/a/one.c src/a/one.o src/a.c/inner src/b/deep/two.c src/b/three src/c/four.o");
    site.shell("ln src/a/one.o src/b/linked; chmod 750 src/b");
    site.backup("src");
    let restored = |flags: &str| {
        site.shell("rm -rf out");
        site.tenprint(&format!("restore latest --target out {flags}"))
            .ok();
        site.shell("cd out/src; find . -mindepth 1 -printf '%P\\n' | LC_ALL=C sort | xargs")
            .trim()
            .to_owned()
    };
    assert_eq!(
        restored("--include *.c"),
        "a a.c a.c/inner a/one.c b b/deep b/deep/two.c"
    );
    assert_eq!(
        restored("--exclude /src/b --iexclude *.C"),
        "a a/one.o c c/four.o"
    );
    assert_eq!(
        restored("-i /src/c/*.o -i /src/absent -i /src/b -e deep"),
        "b b/linked b/three c c/four.o"
    );
    assert_eq!(site.read("out/src/b/linked"), b"src/a/one.o");
    assert_eq!(
        site.path("out/src/b").metadata().unwrap().mode() & 0o777,
        0o750
    );
    assert_contains(
        &site
            .tenprint("restore latest --target out --include absent")
            .fails(1),
        &["nothing in snapshot"],
    );
    assert_contains(
        &site
            .tenprint("restore latest --target src/b/three")
            .fails(1),
        &["src/b/three"],
    );
}

#[test]
fn with_all_nodes_down_reading_works_and_backup_exits_11() {
    let site = Site::new();
    data::tree(&site.path("src"), 9, 40, 50_000);
    let mut cluster = site.cluster(3, &[]);
    let addresses = cluster.addresses();
    let through = |words| {
        site.tenprint(words)
            .env("TENPRINT_CLUSTER", addresses.join(","))
    };
    through("backup src").ok();
    cluster.nodes.iter_mut().for_each(|node| node.kill());

    through("restore latest --target out").ok();
    tree::assert_same(site.path("src"), site.path("out/src"));
    for reading in [
        "snapshots",
        "ls latest",
        "diff latest latest",
        "dump latest src",
    ] {
        through(reading).ok();
    }
    let refusal = through("backup src --patience 1s").fails(11);
    assert_contains(
        &refusal,
        &addresses.iter().map(String::as_str).collect::<Vec<_>>(),
    );
    assert_eq!(site.snapshots().len(), 1);
}
