//! An embedded index that no longer fits its store. The data is safe, and one command mends it.

use std::{fs, process::Command};

use tenprint_testkit::{Output, Run, data};

use crate::site::{SMALL, Site, Stalled, assert_says, files_under};

fn shell(site: &Site, script: &str) {
    let run = Run::new(Command::new("sh")).args(["-ec", script]);
    run.current_dir(site.sandbox.path("")).ok();
}

#[track_caller]
fn assert_sent_to_rebuild(site: &Site, output: Output, what: &str) {
    let said = output.expect(1).stderr;
    assert_says(&said, "`tenprint rebuild-index`");
    assert!(
        said.contains("are safe") || said.contains("is whole"),
        "{what}: {said}"
    );
    site.embedded("rebuild-index").ok();
    site.embedded("check").ok();
}

#[test]
fn an_index_that_was_copied_during_a_backup_is_not_taken_for_damage() {
    let site = Site::new();
    site.file("new", data::bytes(1, SMALL));
    let run = site.embedded("backup new");
    let backup = Stalled::start(run, site.sandbox.failpoints(), "writer-before-insert");
    shell(&site, "cp -a repo/index early");
    backup.resume().expect(0);
    shell(&site, "rm -r repo/index; cp -a early repo/index");
    assert_sent_to_rebuild(&site, site.embedded("check").output(), "in mid-backup");

    site.embedded("backup new").ok();
    shell(&site, "cp -a repo/index idle");
    site.embedded("backup new").ok();
    for (what, script) in [
        ("older", "rm -r repo/index; mv idle repo/index"),
        ("absent", "rm -r repo/index"),
    ] {
        shell(&site, script);
        assert_sent_to_rebuild(&site, site.embedded("backup new").output(), what);
    }
    site.assert_restorable(3);
}

#[test]
fn whichever_file_of_the_index_is_emptied_a_backup_works_or_names_the_remedy() {
    let site = Site::new();
    site.file("old", data::bytes(1, SMALL));
    site.embedded("backup old").ok();
    shell(&site, "cp -a repo sound");
    let files = files_under(&site.sandbox.path("repo/index"));
    let has_content = |file: &&std::path::PathBuf| file.metadata().unwrap().len() > 0;
    let each = files.iter().filter(has_content).map(std::slice::from_ref);
    let mut refused = 0;
    for emptied in Vec::from_iter(each.chain([&files[..]])) {
        shell(&site, "rm -r repo; cp -a sound repo");
        emptied.iter().for_each(|file| fs::write(file, "").unwrap());
        let output = site.embedded("backup old --force").output();
        if output.code != 0 {
            refused += 1;
            assert_sent_to_rebuild(&site, output, &format!("{emptied:?}"));
        }
        site.embedded("check --read-data").ok();
    }
    assert!(refused > 0);
    assert!(site.sandbox.path("repo/index.damaged-1").is_dir());
}
