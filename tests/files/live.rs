//! Restoring onto a system that is in use.

use tenprint_testkit::{Signal, SmallDisk, data, may_mount};

use crate::support::*;

/// Every path below `folder`, on one line.
fn tree(site: &Site, folder: &str) -> String {
    let listed = site.shell(&format!(
        "find {folder} -mindepth 1 -printf '%P\\n' | LC_ALL=C sort | xargs"
    ));
    listed.trim().to_owned()
}

/// Differs after any change below `folder`.
fn stamps(site: &Site, folder: &str) -> String {
    site.shell(&format!(
        "find {folder} -printf '%i %C@ %p\\n' | LC_ALL=C sort"
    ))
}

#[test]
fn a_second_restore_changes_nothing() {
    let site = Site::new();
    menagerie(&site);
    site.backup("src");
    site.tenprint("restore latest --target out").ok();
    let before = stamps(&site, "out");
    for flags in ["--delete", "--overwrite if-changed", "--verify"] {
        let again = site
            .tenprint(&format!("restore latest --target out {flags}"))
            .json();
        assert_eq!(again["files_kept"], again["files"]);
        assert_eq!(stamps(&site, "out"), before, "{flags}");
    }
}

#[test]
fn only_what_differs_is_downloaded_wherever_the_rest_has_moved() {
    for policy in ["sliced", "none"] {
        let site = Site::with(&["--no-encryption", "--policy", policy]);
        let image = data::bytes(20, 16 << 20);
        site.write("src/image", &image);
        site.backup("src");
        let mut spoilt = image.clone();
        spoilt[9 << 20] ^= 1;
        let grown = [
            &image[..5 << 20],
            &data::bytes(21, 300_001),
            &image[5 << 20..],
        ]
        .concat();
        let shrunk = [&image[..1 << 20], &image[(1 << 20) + 70_001..]].concat();
        for older in [&spoilt[..], &grown, &shrunk, &image[..15 << 20]] {
            site.write("out/src/image", older);
            site.shell("ln -f out/src/image other-name");
            let report = site.tenprint("restore latest --target out").json();
            assert!(
                number(&report, "bytes_downloaded") < 5 << 20,
                "{policy}: {report}"
            );
            assert!(site.read("out/src/image") == image && site.read("other-name") == older);
        }
    }
}

#[test]
fn overwrite_decides_for_every_kind_of_path() {
    let site = Site::new();
    site.files("src/absent src/old src/new src/forged src/folder/inner");
    site.shell("cd src; ln -s old link; ln new new-again; touch -h -d 2015-06-01 *; chmod 755 .");
    site.backup("src");
    let restored = |when: &str| {
        site.shell(
            "rm -rf out; mkdir -p out/src; cd out/src; chmod 711 .
             for name in old new link folder; do printf mine > $name; done; printf SRC/FORGED > forged
             touch -d 2010-01-01 old link; touch -r ../../src/forged forged",
        );
        let report = site
            .tenprint(&format!("restore latest --target out --overwrite {when}"))
            .json();
        let found = "cd out/src; for name in absent old new new-again forged; do cat $name; echo; done; stat -c %F link folder; stat -c %a .";
        (
            site.shell(found).trim().replace('\n', ", "),
            number(&report, "skipped"),
        )
    };
    let expect = |when, found: &str, skipped| {
        assert_eq!(restored(when), (found.to_owned(), skipped), "{when}")
    };
    expect(
        "always",
        "src/absent, src/old, src/new, src/new, src/forged, symbolic link, directory, 755",
        0,
    );
    expect(
        "if-changed",
        "src/absent, src/old, src/new, src/new, SRC/FORGED, symbolic link, directory, 755",
        0,
    );
    expect(
        "if-newer",
        "src/absent, src/old, mine, src/new, SRC/FORGED, symbolic link, regular file, 711",
        3,
    );
    expect(
        "never",
        "src/absent, mine, mine, src/new, SRC/FORGED, regular file, regular file, 711",
        5,
    );
}

#[test]
fn a_dry_run_lists_what_the_real_one_does() {
    let site = Site::new();
    site.files("src/same src/edited src/mode src/gone/inner src/was-folder");
    site.backup("src");
    site.tenprint("restore latest --target fresh/deep --dry-run --delete")
        .ok();
    assert!(!site.path("fresh").exists());
    site.tenprint("restore latest --target out").ok();
    site.shell("cd out/src; echo more >> edited; chmod 400 mode; rm -r gone was-folder; mkdir was-folder; touch was-folder/x 'ex\ntra'; chmod 500 .");

    let before = stamps(&site, "out");
    let listed = site
        .tenprint("restore latest --target out --delete -n")
        .ok()
        .stdout();
    let expected = [
        "delete   /src/ex\\ntra",
        "delete   /src/was-folder/x",
        "delete   /src/was-folder",
        "replace  /src/edited",
        "create   /src/gone",
        "create   /src/gone/inner",
        "update   /src/mode",
        "replace  /src/was-folder",
    ];
    assert_eq!(
        Vec::from_iter(listed.lines().take_while(|line| !line.starts_with("Would"))),
        expected
    );
    let foreseen = site
        .tenprint("restore latest --target out --delete -n")
        .json();
    assert_eq!(stamps(&site, "out"), before);

    let done = site.tenprint("restore latest --target out --delete").json();
    for field in ["files", "files_kept", "deleted", "bytes"] {
        assert_eq!(foreseen[field], done[field], "{field}");
    }
    site.assert_identical("src", "out/src");
}

#[test]
fn delete_keeps_to_the_folders_that_were_backed_up() {
    let site = Site::new();
    site.files("home/me/kept home/me/sub/kept home/file");
    site.backup("home/me home/file");
    let litter = || {
        site.files("out/beside out/home/you/theirs out/home/me/a.log out/home/me/b out/home/me/new/c.log out/home/me/new/d out/home/me/sub/e");
        site.shell("chmod 750 out/home; ln -sfn ../you out/home/me/link");
    };
    let left = |flags: &str| {
        litter();
        site.tenprint(&format!("restore latest --target out --delete {flags}"))
            .ok();
        assert_eq!(
            site.shell("cat out/beside out/home/you/theirs; stat -c ' %a' out/home"),
            "out/besideout/home/you/theirs 750\n"
        );
        tree(&site, "out/home/me")
    };
    assert_eq!(left("--verify"), "kept sub sub/kept");
    assert_eq!(
        left("--exclude *.log"),
        "a.log kept new new/c.log sub sub/kept"
    );
    assert_eq!(
        left("--include *.log"),
        "b kept link new new/d sub sub/e sub/kept"
    );

    site.tenprint("backup").arg(site.path("home/me")).ok();
    site.files("home/me/extra");
    let root = site.path("").canonicalize().unwrap();
    site.tenprint("restore --delete --target .")
        .arg(format!("latest:{}", root.display()))
        .ok();
    assert_eq!(tree(&site, "home"), "file me me/kept me/sub me/sub/kept");
    assert!(site.path("out/beside").exists());
}

#[test]
fn delete_spares_the_repository_and_refuses_what_is_in_doubt() {
    let site = Site::new();
    site.files("src/file");
    site.backup(". --index-dir new/index --exclude new");
    site.files("new/extra");
    site.tenprint("restore latest --target . --delete --index-dir new/index")
        .ok();
    assert!(!site.path("new/extra").exists());
    site.tenprint("check --index-dir new/index").ok();
    assert_contains(
        &site
            .tenprint("restore latest --target / --delete --dry-run")
            .fails(1),
        &["--include"],
    );

    site.tenprint("backup src absent --index-dir new/index")
        .fails(3);
    site.files("src/unread");
    assert_contains(
        &site.tenprint("restore latest --target . --delete").fails(1),
        &["incomplete", "without --delete"],
    );
    assert!(site.path("src/unread").exists());
}

#[test]
fn delete_does_not_empty_a_folder_that_was_backed_up_while_it_was_not_mounted() {
    let site = Site::new();
    site.files("src/file");
    site.shell("mkdir -p disk/below");
    site.backup("src disk");
    site.files("src/extra disk/precious disk/below/precious");
    for words in ["latest --target .", "latest:disk --target disk"] {
        let errors = site.tenprint(&format!("restore {words} --delete")).fails(1);
        assert_contains(&errors, &["/disk: its backup found no files", "1 error"]);
    }
    assert_eq!(
        tree(&site, "disk src"),
        "below below/precious file precious"
    );
}

#[test]
fn delete_enters_no_other_file_system() {
    if !may_mount() {
        return;
    }
    let site = Site::new();
    site.files("src/file");
    site.shell("mkdir -p src/saved out/src/saved out/src/extra/disk");
    site.backup("src");
    let _disks =
        ["out/src/saved", "out/src/extra/disk"].map(|at| SmallDisk::mount(site.path(at), 1));
    site.files("out/src/saved/precious out/src/extra/disk/precious out/src/extra/litter");
    site.tenprint("restore latest --target out --delete").ok();
    assert_eq!(
        tree(&site, "out/src"),
        "extra extra/disk extra/disk/precious file saved saved/precious"
    );
}

#[test]
fn one_folder_goes_straight_into_the_target() {
    let site = Site::new();
    site.files("src/a:b/one.c src/a:b/deep/two.o src/a:b.c src/a:bc/three src/first");
    site.shell("ln src/first src/a:b/linked; chmod 750 src/a:b");
    site.backup("src");
    site.tenprint("restore latest:src/a:b/ --target out").ok();
    assert_eq!(site.shell("rsync -nac -i --delete src/a:b/ out/"), "");
    site.tenprint("restore latest:/src/a:b --target part --include /deep")
        .ok();
    assert_eq!(tree(&site, "part"), "deep deep/two.o");
    for (folder, cause) in [("/src/a", "has no /src/a"), ("/src/first", "not a folder")] {
        assert_contains(
            &site
                .tenprint(&format!("restore latest:{folder} --target none"))
                .fails(1),
            &[cause],
        );
    }
    assert!(!site.path("none").exists());
}

#[test]
fn a_link_that_the_backup_went_through_is_neither_replaced_nor_followed() {
    let site = Site::new();
    site.files("disk/data/one disk/data/two");
    site.shell("ln -s disk link");
    for source in ["link/data", "link/"] {
        site.backup(source);
        site.shell("rm disk/data/one");
        let errors = site.tenprint("restore latest --target .").fails(1);
        assert_contains(&errors, &["/link: ", "SNAPSHOT:/link", "1 error"]);
        assert!(site.path("link").is_symlink() && !site.path("disk/data/one").exists());
        site.tenprint("restore latest:/link --target link").ok();
        assert_eq!(site.read("disk/data/one"), b"disk/data/one");
    }
}

#[test]
fn a_folder_on_the_way_is_finished_by_the_restore_that_resumes() {
    let site = Site::new();
    site.write("top/src/large", data::bytes(22, 3 << 20));
    site.shell("chmod 751 top");
    site.backup("top/src");
    let failpoints = site.failpoints();
    failpoints.set("restore-before-rename");
    let mut restore = site
        .tenprint("restore latest --target out")
        .failpoints(&failpoints)
        .spawn();
    failpoints.wait_until_reached("restore-before-rename");
    restore.signal(Signal::KILL);
    restore.wait();
    site.tenprint("restore latest --target out --overwrite never")
        .ok();
    site.assert_identical("top", "out/top");
}

#[test]
fn a_full_or_read_only_disk_ends_the_restore_with_one_error() {
    if !may_mount() {
        return;
    }
    let site = Site::new();
    data::tree(&site.path("src"), 23, 200, 30_000);
    site.write("src/large", data::bytes(24, 3 << 20));
    site.shell("mkdir out");
    site.backup("src");
    let disk = SmallDisk::mount(site.path("out"), 16);
    disk.fill(1 << 20);
    let fails_with = |cause| {
        let errors = site.tenprint("restore latest --target out").fails(1);
        assert_eq!(errors.lines().count(), 1, "{errors}");
        assert_contains(&errors, &[cause, "run it again"]);
    };
    fails_with("disk is full");
    assert_eq!(site.shell("find out -name '*.partial'"), "");
    disk.free();
    site.shell("mount -o remount,bind,ro out");
    fails_with("read-only");
    site.shell("mount -o remount,bind,rw out");
    site.tenprint("restore latest --target out").ok();
    site.assert_identical("src", "out/src");
}

#[test]
fn a_folder_that_cannot_be_written_is_one_error() {
    if !can_drop_rights() {
        return;
    }
    let site = Site::new();
    site.files("src/a src/b src/c/d src/c/e");
    site.backup("src");
    site.shell("mkdir -m 555 out");
    let errors = site
        .unprivileged("restore latest:src --target out")
        .fails(1);
    assert_contains(&errors, &["/src: nothing can be written", "1 error"]);
}
