//! Damage in the store costs only what needs the damaged bytes.

use std::{fs, path::Path};

use tenprint_testkit::data;

use crate::support::*;

fn flip_a_bit(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(path, bytes).unwrap();
}

#[test]
fn a_damaged_container_costs_only_the_files_that_need_it() {
    for init_flags in [&[][..], &["--no-encryption"]] {
        let site = Site::with(init_flags);
        site.write("src/hurt", data::bytes(10, 3 << 20));
        site.shell("ln src/hurt src/hurt-again");
        site.backup("src");
        let [container] = &site.containers()[..] else {
            panic!("one small backup makes one container")
        };
        site.files("src/fine");
        site.backup("src");
        flip_a_bit(container);

        site.write("out/src/hurt", "an older version");
        let errors = site.tenprint("restore latest --target out").fails(1);
        assert_contains(
            &errors,
            &["/src/hurt: ", "/src/hurt-again: ", "is damaged", "2 errors"],
        );
        assert_eq!(site.shell("ls -A out/src"), "fine\nhurt\n");
        assert_eq!(
            [site.read("out/src/fine"), site.read("out/src/hurt")],
            [&b"src/fine"[..], b"an older version"]
        );
        assert_contains(
            &site.tenprint("dump latest src").fails(1),
            &["/src/hurt", "is damaged"],
        );

        fs::remove_file(container).unwrap();
        assert_contains(
            &site.tenprint("restore latest --target new").fails(1),
            &["/src/hurt: ", "is missing"],
        );
        assert_eq!(site.shell("ls -A new/src"), "fine\n");
    }
}

#[test]
fn a_lost_part_of_the_listing_costs_only_its_paths() {
    let site = Site::new();
    // Empty files, so that containers hold nothing but the listing.
    site.shell("mkdir -p src/a src/z; cd src/a; seq 1000 2500 | xargs touch");
    site.backup("src");
    let first = site.containers();
    site.shell("cd src/z; seq 1000 1500 | xargs touch");
    site.backup("src");
    first
        .iter()
        .for_each(|container| fs::remove_file(container).unwrap());

    assert_contains(
        &site.tenprint("restore latest --target out").fails(1),
        &["cannot list the paths from /src/a/", "is missing"],
    );
    site.assert_identical("src/z", "out/src/z");
    let listed = site.tenprint("ls latest").output().expect(1);
    assert_contains(&listed.stdout(), &["/src/z/1500"]);
    assert_contains(
        &site.tenprint("backup src").fails(3),
        &["may share the damage", "check --repair"],
    );
}

#[test]
fn a_damaged_record_is_named_and_hides_no_other() {
    let site = Site::new();
    site.files("src/file");
    let (hurt, fine) = (site.backup("src"), site.backup("src"));
    flip_a_bit(&site.path("repo/snapshots").join(id(&hurt)));
    let listed = site.tenprint("snapshots --json").output().expect(1);
    assert_eq!(listed.json()[0]["id"], fine["snapshot_id"]);
    assert_contains(&listed.stderr, &[id(&hurt)]);
    site.tenprint("restore --target out").arg(id(&fine)).ok();
    assert_eq!(site.backup("src")["parent_id"], fine["snapshot_id"]);
}
