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

/// The first and last byte of each gap that a salvage has listed for `name`.
fn gaps(errors: &str, name: &str) -> Vec<(usize, usize)> {
    let line = errors
        .lines()
        .find(|line| line.contains(&format!("/{name}: salvaged")));
    let list = line.and_then(|line| line.split_once("the bytes ")?.1.split_once(':'));
    let gap = |text: &str| {
        text.split_once('-')
            .map(|(first, last)| (first.parse().unwrap(), last.parse().unwrap()))
    };
    list.expect(errors)
        .0
        .split(", ")
        .map(|text| gap(text).unwrap())
        .collect()
}

#[test]
fn salvage_writes_all_but_the_listed_gaps_under_another_name() {
    let site = Site::new();
    let long = "n".repeat(250);
    site.write("data", data::bytes(12, 5 << 20));
    site.shell(&format!("mkdir src; cd src; truncate -s 2M image; cat ../data >> image; chmod 4755 image; ln image {long}"));
    let saved = site.backup("src");
    flip_a_bit(&site.containers()[0]);
    site.write("out/src/image", "older");
    assert_contains(
        &site.tenprint("restore latest --target out").fails(1),
        &["--salvage"],
    );

    let output = site
        .tenprint("restore latest --target out --salvage --json")
        .output()
        .expect(1);
    assert_eq!(
        (
            number(&output.json(), "files"),
            number(&output.json(), "files_salvaged")
        ),
        (0, 2)
    );
    let [(first, last)] = gaps(&output.stderr, "image")[..] else {
        panic!("one frame is one gap: {output:?}")
    };
    assert!(first > 2 << 20 && last - first < 1 << 20, "{first}-{last}");
    let mut expected = site.read("src/image");
    expected[first..=last].fill(0);
    let name = format!("out/src/image.{:.8}.damaged", id(&saved));
    assert!(site.read(&name) == expected);
    assert_eq!(
        site.shell(&format!(
            "stat -c %a {name}; cmp {name} out/src/nnn*.damaged"
        )),
        "644\n"
    );
    assert_eq!(site.read("out/src/image"), b"older");
    assert_eq!(site.shell("ls -A out/src | wc -l"), "3\n");
}

#[test]
fn salvage_goes_past_a_missing_container_and_writes_no_file_of_nothing() {
    let site = Site::new();
    let (start, end) = (data::bytes(13, 2 << 20), data::bytes(14, 2 << 20));
    site.write("src/lost", &start);
    site.backup("src");
    let first = site.containers();
    site.write("src/grown", [start, end.clone()].concat());
    site.backup("src");
    first
        .iter()
        .for_each(|container| fs::remove_file(container).unwrap());

    let errors = site
        .tenprint("restore latest --target out --salvage")
        .fails(1);
    assert_contains(
        &errors,
        &["/src/lost: none of it can be read", "is missing"],
    );
    assert_eq!(gaps(&errors, "grown")[0].0, 0);
    let name = site.shell("ls -A out/src");
    let salvaged = site.read(format!("out/src/{}", name.trim()));
    assert!(salvaged.len() == 4 << 20 && salvaged[2 << 20..] == end);
}

#[test]
fn an_older_copy_makes_up_for_damage_in_what_it_still_has() {
    let site = Site::new();
    let whole = data::bytes(15, 6 << 20);
    site.write("src/file", &whole);
    site.backup("src");
    flip_a_bit(&site.containers()[0]);
    site.write("out/src/file", &whole[100..]);
    site.tenprint("restore latest --target out").ok();
    assert!(site.read("out/src/file") == whole);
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
fn nothing_is_deleted_that_a_lost_part_of_the_listing_might_name() {
    let site = Site::new();
    site.shell("mkdir -p src/m; cd src/m; seq 1000 2500 | xargs touch");
    site.backup("src");
    let first = site.containers();
    // So that the listing's first blocks share nothing with the earlier one.
    site.shell("mkdir src/a; cd src/a; seq 5000 6500 | xargs touch");
    site.backup("src");
    first
        .iter()
        .for_each(|container| fs::remove_file(container).unwrap());

    site.shell("mkdir out; cp -a src out; touch out/src/a/0-extra");
    assert_contains(
        &site
            .tenprint("restore latest --target out --delete")
            .fails(1),
        &["no more is deleted"],
    );
    assert_eq!(site.shell("diff -r src out/src"), "");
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
