//! Freeing a repository whose disk has no byte left.

use tenprint_testkit::{Run, SmallDisk, data, may_mount};

use crate::site::{SMALL, Site, assert_says, number};

fn frees_a_full_disk(run: impl Fn(&Site, &str) -> Run) {
    let site = Site::new();
    let disk = SmallDisk::mount(site.sandbox.path("repo"), 48);
    site.run("init --no-encryption").ok();
    for (seed, name) in [(1, "dead"), (2, "live")] {
        site.file(name, data::bytes(seed, SMALL));
        run(&site, "backup").arg(name).ok();
    }
    let dead = site.snapshots().remove(0);
    disk.fill(0);
    site.assert_restorable(2);
    run(&site, "restore latest --target out").ok();
    run(&site, "forget").arg(&dead).ok();
    assert!(number(&run(&site, "prune").json()["bytes_freed"]) >= SMALL as u64);
    site.assert_restorable(1);

    // The reserve is back for the next time, and a backup does not eat it.
    disk.fill(0);
    site.file("more", data::bytes(3, SMALL));
    assert_says(&run(&site, "backup more").fails(1).to_lowercase(), "space");
    run(&site, "forget latest --prune").ok();
    assert_eq!(site.container_bytes(), 0);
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
