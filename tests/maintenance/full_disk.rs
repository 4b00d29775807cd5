//! Freeing a repository whose disk has no byte left.

use std::{
    fs::{self, File},
    io::{self, Write},
    process::Command,
};

use tenprint_testkit::{Run, data};

use crate::site::{SMALL, Site, assert_says, number};

const INSIDE: &str = "FULL_DISK_TEST_MAY_MOUNT";

/// Runs the calling test again in namespaces of its own, where it may mount. True in that run.
fn may_mount() -> bool {
    if std::env::var_os(INSIDE).is_some() {
        return true;
    }
    let test = std::thread::current().name().unwrap().to_owned();
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount"]);
        command
    };
    if unshare()
        .arg("true")
        .output()
        .is_ok_and(|output| output.status.success())
    {
        let run = Run::new(unshare()).arg(std::env::current_exe().unwrap());
        assert_says(
            &run.args(["--exact", &test]).env(INSIDE, "1").ok().stdout(),
            "1 passed",
        );
    } else {
        writeln!(
            io::stderr(),
            "NOT TESTED: {test} cannot mount a small disk here"
        )
        .ok();
    }
    false
}

fn frees_a_full_disk(run: impl Fn(&Site, &str) -> Run) {
    let site = Site::new();
    let repository = site.sandbox.path("repo");
    Run::new(Command::new("mount"))
        .args(["-t", "tmpfs", "-o", "size=48M", "tmpfs"])
        .arg(&repository)
        .ok();
    site.run("init --no-encryption").ok();
    for (seed, name) in [(1, "dead"), (2, "live")] {
        site.file(name, data::bytes(seed, SMALL));
        run(&site, "backup").arg(name).ok();
    }
    let dead = site.snapshots().remove(0);
    let fill = || {
        let mut filler = File::options()
            .create(true)
            .append(true)
            .open(repository.join("filler"))
            .unwrap();
        assert_eq!(
            io::copy(&mut io::repeat(0), &mut filler)
                .unwrap_err()
                .kind(),
            io::ErrorKind::StorageFull
        );
    };
    fill();
    site.assert_restorable(2);
    run(&site, "restore latest --target out").ok();
    run(&site, "forget").arg(&dead).ok();
    assert!(number(&run(&site, "prune").json()["bytes_freed"]) >= SMALL as u64);
    site.assert_restorable(1);

    // The reserve is back for the next time, and a backup does not eat it.
    fill();
    site.file("more", data::bytes(3, SMALL));
    assert_says(&run(&site, "backup more").fails(1).to_lowercase(), "space");
    run(&site, "forget latest --prune").ok();
    assert_eq!(site.container_bytes(), 0);
    fs::remove_file(repository.join("filler")).unwrap();
    Run::new(Command::new("umount")).arg(&repository).ok();
}

#[test]
fn with_the_index_on_a_cluster() {
    if may_mount() {
        frees_a_full_disk(Site::run);
    }
}

#[test]
fn with_the_embedded_index_on_the_same_disk() {
    if may_mount() {
        frees_a_full_disk(Site::embedded);
    }
}
