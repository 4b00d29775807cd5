//! `copy` and `init --from-repo`.

use std::{
    fs,
    os::unix::fs::{FileExt, symlink},
};

use tenprint_testkit::{
    PASSWORD, Run, Running, Sandbox,
    bucket::{self, Bucket},
    data, wait_until,
};

use crate::{BINARY, Repo, assert_says, flip_first_byte, text};

/// A destination that cuts as `source` does, or in another way.
fn destination(source: &Repo, name: &'static str, is_alike: bool) -> Repo {
    let copy = Repo::at(&source.sandbox, name);
    let flags = if is_alike {
        "--from-repo repo"
    } else {
        "--chunker fastcdc --hash blake3"
    };
    copy.run(&format!("init --no-encryption {flags}")).ok();
    copy
}

fn copy_to(destination: &Repo) -> Run {
    destination.run("copy --from-repo repo")
}

#[test]
fn a_copy_of_two_hosts_restores_after_the_source_is_deleted() {
    let sandbox = Sandbox::new(BINARY);
    let source = Repo::at(&sandbox, "repo").encrypted();
    source.run("init").ok();
    data::tree(&sandbox.path("web"), 1, 300, 20 << 10);
    data::tree(&sandbox.path("db"), 2, 20, 100 << 10);
    // Long enough for a recipe with branches, with a hole and a second name.
    let image = sandbox.write("db/image", data::bytes(3, 6 << 20));
    let file = fs::File::options().write(true).open(&image).unwrap();
    file.write_all_at(b"the end", 9 << 20).unwrap();
    fs::hard_link(&image, sandbox.path("db/same")).unwrap();
    symlink("image", sandbox.path("db/link")).unwrap();
    sandbox.write("db/empty", "");
    source.back_up("web --host web --tag nightly,first");
    source.back_up("db --host db");
    sandbox.write("web/new", "a later file");
    source.back_up("web --host web");
    let described = source.descriptions();

    sandbox.write("old-password", PASSWORD);
    let copies = [
        ("alike", "init --from-repo repo"),
        ("anew", "init --size 8K"),
    ]
    .map(|(name, init)| {
        let copy = Repo {
            password: "another password",
            ..Repo::at(&sandbox, name)
        };
        copy.run(init).env("TENPRINT_FROM_PASSWORD", PASSWORD).ok();
        let run = || {
            copy_to(&copy)
                .args(["--from-password-file", "old-password"])
                .json()
        };
        let (first, second) = (run(), run());
        assert_eq!(first["snapshots_copied"], 3);
        assert_eq!(first["bytes_uploaded"], copy.container_bytes());
        assert_eq!(
            [&second["snapshots_copied"], &second["bytes_uploaded"]],
            [0, 0]
        );
        copy
    });
    fs::remove_dir_all(sandbox.path("repo")).unwrap();
    for copy in copies {
        assert_eq!(copy.descriptions(), described);
        copy.assert_restores("latest --host web", "web", "web");
        copy.assert_restores("latest --host db", "db", "db");
        copy.run("check --read-data").ok();
        copy.run("snapshots")
            .env("TENPRINT_PASSWORD", PASSWORD)
            .fails(12);
        // A host that moves to the copy finds all its chunks there.
        assert_eq!(copy.run("backup db --force").json()["bytes_new"], 0);
    }
}

#[test]
fn a_later_copy_reads_and_stores_only_what_has_changed() {
    let source = Repo::new();
    let mut image = data::bytes(1, 8 << 20);
    source.sandbox.write("files/image", &image);
    source
        .sandbox
        .write("files/unchanged", data::bytes(2, 16 << 20));
    source.back_up("files");
    let copies = [
        destination(&source, "alike", true),
        destination(&source, "anew", false),
    ];
    copies.iter().for_each(|copy| drop(copy_to(copy).ok()));
    image[100] ^= 1;
    source.sandbox.write("files/image", &image);
    source.back_up("files");

    let store = Bucket::honest(source.sandbox.path("repo"));
    for (copy, most_read) in copies.iter().zip([2 << 20, 10 << 20]) {
        let run = bucket::with_s3(
            copy.run("copy --from-repo").arg(bucket::LOCATION),
            &store.address,
        );
        let report = run.json();
        assert_eq!(report["snapshots_copied"], 1);
        assert!(
            report["bytes_uploaded"].as_u64() < Some(40 << 10),
            "{report}"
        );
        let read = store.take_traffic().bytes_downloaded;
        assert!(read < most_read, "{} read {read}", copy.name);
        copy.assert_restores("latest", "files", "files");
    }
}

#[test]
fn the_source_may_be_a_bucket_with_other_keys() {
    let source = Repo::new();
    source.sandbox.write("files/a", "content");
    source.back_up("files");
    let [theirs, ours] = ["repo", "copy"].map(|name| Bucket::honest(source.sandbox.path(name)));
    let copy = Repo::at(&source.sandbox, "copy");
    copy.run("init --no-encryption").ok();
    // The server takes no notice of a bucket's name.
    bucket::with_s3(
        copy.run("copy --from-repo").arg(bucket::LOCATION),
        &ours.address,
    )
    .env("TENPRINT_REPO", bucket::LOCATION)
    .env(
        "TENPRINT_FROM_AWS_ENDPOINT",
        format!("http://{}", theirs.address),
    )
    .env("TENPRINT_FROM_AWS_ACCESS_KEY_ID", "of-the-source")
    .env("TENPRINT_FROM_AWS_SECRET_ACCESS_KEY", "not-a-secret")
    .ok();
    assert!(theirs.authorization().contains("of-the-source"));
    assert!(ours.authorization().contains("tenprint-test"));
    copy.assert_restores("latest", "files", "files");
}

#[test]
fn a_killed_copy_resumes() {
    const LENGTH: u64 = 48 << 20;
    let source = Repo::new();
    source
        .sandbox
        .write("files/image", data::bytes(1, LENGTH as usize));
    source.back_up("files");
    let copy = destination(&source, "copy", true);
    let running = copy_to(&copy).args(["--limit-upload", "8M"]).spawn();
    // The first is in the index by the time that the limit lets a later one go.
    wait_until("two containers", || copy.container_bytes() > LENGTH / 3);
    assert_eq!(running.kill().code, 137);
    assert!(copy.snapshots().is_empty());

    let report = copy_to(&copy).json();
    assert_eq!(report["snapshots_copied"], 1);
    assert!(
        report["bytes_uploaded"].as_u64() < Some(LENGTH * 7 / 8),
        "{report}"
    );
    copy.assert_restores("latest", "files", "files");
    copy.run("check --read-data").ok();
}

/// Two snapshots in the source, of which the second uses half of the first one's container.
fn half_shared() -> (Repo, [String; 2]) {
    let source = Repo::new();
    source.sandbox.write("files/kept", data::bytes(1, 1 << 20));
    source.sandbox.write("files/lost", data::bytes(2, 1 << 20));
    let first = source.back_up("files");
    fs::remove_file(source.sandbox.path("files/lost")).unwrap();
    source.sandbox.write("files/new", data::bytes(3, 100 << 10));
    let second = source.back_up("files");
    (source, [first, second])
}

/// Starts a copy, and waits until it has stopped at `point`. The closure lets it go on.
fn stalled(copy: &Repo, snapshot: &str, point: &'static str) -> impl FnOnce() -> Running + use<> {
    let failpoints = copy.sandbox.failpoints();
    failpoints.set(point);
    let running = copy_to(copy)
        .args([snapshot, "--json"])
        .failpoints(&failpoints)
        .spawn();
    failpoints.wait_until_reached(point);
    move || {
        failpoints.clear(point);
        running
    }
}

#[test]
fn a_prune_of_the_source_costs_a_copy_only_what_was_forgotten() {
    let (source, [first, second]) = half_shared();
    let [kept, lost] = ["kept", "lost"].map(|name| destination(&source, name, true));
    let copies =
        [(&kept, &second), (&lost, &first)].map(|(to, id)| stalled(to, id, "reader-before-frame"));
    let pruned = source
        .run(&format!("forget {first} --prune --max-unused 0"))
        .json();
    assert!(pruned["prune"]["containers_compacted"].as_u64() > Some(0));
    let [of_kept, of_lost] = copies.map(|resume| resume().wait().expect(0));
    assert_eq!(of_kept.json()["snapshots_copied"], 1);
    kept.assert_restores("latest", "files", "files");
    assert_says(&of_lost.stderr, &["was forgotten"]);
    assert!(lost.snapshots().is_empty());
}

#[test]
fn a_prune_of_the_destination_takes_nothing_that_a_copy_relies_on() {
    let (source, [first, second]) = half_shared();
    let cluster = source.sandbox.cluster(1, &["--replicas", "1"]);
    let copy = Repo {
        cluster: cluster.addresses().join(","),
        ..destination(&source, "copy", true)
    };
    copy_to(&copy).arg(&first).ok();
    let resume = stalled(&copy, &second, "commit-before-pending");
    copy.run("forget latest --prune --max-unused 0").ok();
    copy.run("prune --max-unused 0").ok();
    let report = resume().wait().expect(0).json();
    assert!(report["bytes_new"].as_u64() <= Some(100 << 10), "{report}");
    copy.run("prune --max-unused 0").ok();
    copy.assert_restores("latest", "files", "files");
    copy.run("check --read-data").ok();
}

#[test]
fn damage_in_the_source_is_not_copied_and_costs_only_its_snapshot() {
    let source = Repo::new();
    for (seed, name) in [(1, "damaged"), (2, "sound")] {
        source
            .sandbox
            .write(format!("{name}/file"), data::bytes(seed, 1 << 20));
        source.back_up(name);
    }
    flip_first_byte(&source.containers()[0]);
    for (name, is_alike) in [("alike", true), ("anew", false)] {
        let copy = destination(&source, name, is_alike);
        let output = copy_to(&copy).arg("--json").output().expect(1);
        assert_says(&output.stderr, &["cannot copy snapshot", "is damaged"]);
        assert_eq!(
            [
                &output.json()["snapshots_copied"],
                &output.json()["snapshots_failed"]
            ],
            [1, 1]
        );
        copy.assert_restores("latest", "sound", "sound");
        copy.run("check --read-data").ok();
    }
}

#[test]
fn a_snapshot_is_known_again_after_a_change_or_a_round_trip() {
    let (source, [first, _]) = half_shared();
    let copy = destination(&source, "copy", true);
    copy_to(&copy).arg("latest").ok();
    copy_to(&copy).arg(&first[..8]).ok();
    assert_eq!(copy.descriptions(), source.descriptions());
    assert_eq!(
        source.run("copy --from-repo copy").json()["snapshots_copied"],
        0
    );
    copy.run("tag --add offsite").ok();
    copy.run("rewrite --exclude lost --forget").ok();
    assert_eq!(copy_to(&copy).json()["snapshots_skipped"], 2);

    // As in restic, new tags in the source make a new copy.
    source.run("tag --add keep latest").ok();
    let report = copy_to(&copy).json();
    assert_eq!([&report["snapshots_copied"], &report["bytes_new"]], [1, 0]);
    assert_eq!(
        text(&report["copies"][0]["snapshot_id"]),
        copy.column("id")[2]
    );
}

#[test]
fn mistakes_name_the_repository_that_they_concern() {
    let source = Repo::new();
    let copy = destination(&source, "copy", true);
    assert_says(&copy.run("copy").fails(2), &["--from-repo"]);
    assert_says(
        &copy.run("copy --from-repo ./copy").fails(2),
        &["one repository"],
    );
    assert_says(
        &copy.run("copy --from-repo none").fails(10),
        &["the source", "none"],
    );
    assert_says(&copy_to(&copy).arg("abcd").fails(1), &["no snapshot"]);
    copy.run("init --from-repo repo --size 8K").fails(2);

    Repo::at(&source.sandbox, "sealed")
        .encrypted()
        .run("init")
        .ok();
    let from_sealed = || copy.run("copy --from-repo sealed");
    assert_says(&from_sealed().fails(2), &["TENPRINT_FROM_PASSWORD"]);
    let wrong = from_sealed()
        .env("TENPRINT_PASSWORD", PASSWORD)
        .env("TENPRINT_FROM_PASSWORD", "wrong")
        .fails(12);
    assert_says(&wrong, &["the source"]);
    assert!(!wrong.contains("variable TENPRINT_PASSWORD"), "{wrong}");
}
