//! The cache on a client's disk saves requests, and nothing that happens to it does harm.

use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf, process::Command};

use tenprint_testkit::{Run, Sandbox, data};

use crate::{
    age::{Metered, reads},
    site::{self, Kind, SIZE, Site, edited, files_below, rot},
};

fn cached(sandbox: &Sandbox, folder: &str) -> Vec<PathBuf> {
    let names = files_below(&sandbox.path(""), folder);
    Vec::from_iter(names.iter().map(|name| sandbox.path(name)))
}

#[test]
fn it_spares_reads_whatever_is_done_to_it() {
    let fleet = Metered::new();
    let sandbox = &fleet.site.sandbox;
    fleet.night("web", 1);
    assert!(!sandbox.path("home/.cache").exists());
    let (listing, cold) = fleet.measure("ls latest");
    let assert_warm = || {
        let (again, warm) = fleet.measure("ls latest");
        assert_eq!((&again, reads(&warm, "snapshots")), (&listing, 0));
        assert!(
            warm.bytes_downloaded < cold.bytes_downloaded / 4,
            "{warm:?} {cold:?}"
        );
    };
    assert_warm();
    let harms: [fn(&mut Vec<u8>); 3] = [
        |bytes| bytes.iter_mut().take(1).for_each(|byte| *byte ^= 1),
        |bytes| bytes.truncate(bytes.len() / 2),
        Vec::clear,
    ];
    for harm in harms {
        for file in cached(sandbox, "home/.cache/tenprint") {
            let mut bytes = fs::read(&file).unwrap();
            harm(&mut bytes);
            fs::write(file, bytes).unwrap();
        }
        let output = fleet.run("ls latest --json").ok();
        assert_eq!((output.json(), &*output.stderr), (listing.clone(), ""));
        assert_warm();
    }

    let together =
        Vec::from_iter((0..4).map(|_| fleet.run("ls latest --json --cache-dir shared").spawn()));
    for running in together {
        let output = running.wait().expect(0);
        assert_eq!((output.json(), &*output.stderr), (listing.clone(), ""));
    }
    let output = fleet.run("ls latest --json --cache-dir tree/0").ok();
    assert_eq!(output.json(), listing);
    assert!(
        output.stderr.starts_with("warning: ") && output.stderr.lines().count() == 1,
        "{output:?}"
    );
}

#[test]
fn it_is_private_sealed_bounded_and_left_out_of_backups() {
    let sandbox = Sandbox::new(site::binary());
    let run = |line: &str| sandbox.run(line.split(' ')).env("TENPRINT_REPO", "repo");
    run("init").ok();
    for file in 0..600 {
        sandbox.write(format!("home/confidential-{file}"), data::bytes(file, 10));
    }
    for _ in 0..3 {
        run("backup home --host confidential --compression off").ok();
    }
    let listing = run("ls latest").ok().stdout();
    assert!(
        listing.contains(".cache/tenprint") && !listing.contains("entries-1"),
        "{listing}"
    );
    run("prune").ok();
    let files = cached(&sandbox, "home/.cache/tenprint");
    // Three records, two tables, a listing, the ledger and the tag.
    assert!(files.len() >= 8, "{files:?}");
    for file in &files {
        assert!(!String::from_utf8_lossy(&fs::read(file).unwrap()).contains("confidential"));
        for path in file.ancestors().take(3) {
            assert_eq!(
                path.metadata().unwrap().permissions().mode() & 0o077,
                0,
                "{path:?}"
            );
        }
    }
    run("prune --cache-size 12K").ok();
    // Beside the entries, it has its ledger and its tag.
    assert!(cached(&sandbox, "home/.cache/tenprint").len() <= 3 + 2);
}

#[test]
fn check_sees_damage_that_the_cache_would_hide() {
    let site = Site::on_cluster(Kind::Bucket, &[]);
    site.back_up("web", &data::bytes(1, SIZE));
    site.run("prune").ok();
    for folder in ["containers", "snapshots"] {
        let path = site.path(&site.stored(folder)[0]);
        for code in [1, 0] {
            rot(&path, path.metadata().unwrap().len() as usize - 60);
            site.run("check").output().expect(code);
        }
    }
}

#[test]
fn a_record_that_only_the_cache_still_has_pushes_no_snapshot_out() {
    let site = Site::on_cluster(Kind::Bucket, &[]);
    let ids = [1, 2, 3].map(|seed| site.back_up("web", &data::bytes(seed, 100)));
    site.run("snapshots").ok();
    rot(&site.path(&format!("snapshots/{}", ids[2])), 10);
    let report = site.run("forget --keep-last 1").json();
    assert_eq!(report["removed_ids"], serde_json::json!([ids[0]]));
}

/// The second history gives the same container ids to other chunks, whose slices lead elsewhere.
#[test]
fn a_store_that_was_put_back_from_a_copy_is_not_judged_by_its_other_history() {
    for kind in site::KINDS {
        let site = Site::new(kind);
        let shell = |script: &str| {
            let run = Run::new(Command::new("sh")).args(["-ec", script]);
            run.current_dir(site.sandbox.path("")).ok();
        };
        let bases = [1, 2].map(|seed| data::bytes(seed, SIZE));
        let ids = [0, 1].map(|host| site.back_up(&format!("host-{host}"), &bases[host]));
        let before = site.expected.lock().unwrap().clone();
        shell("mkdir saved; cp -a repo index saved");
        let histories = [0, 1].map(|host| {
            shell("rm -r repo index; cp -a saved/repo saved/index .");
            *site.expected.lock().unwrap() = before.clone();
            let content = edited(&bases[host], 0);
            site.back_up(&format!("host-{host}"), &content);
            let containers = site.stored("containers");
            ids.iter().for_each(|id| site.forget(id));
            site.run("prune --max-unused unlimited").ok();
            assert!(site.run("dump latest data").ok().stdout == content);
            site.assert_sound();
            containers
        });
        assert_eq!(histories[0], histories[1]);
    }
}
