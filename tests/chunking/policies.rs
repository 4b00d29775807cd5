use std::fs;

use tenprint_client::chunk::Algorithm;
use tenprint_testkit::{Run, Sandbox};

use crate::{sandbox, two_generations};

/// Backs up the generations as one file into a new repository, restores them, and
/// returns the new bytes of each.
fn back_up_and_restore(
    sandbox: &Sandbox,
    run: &dyn Fn(&[&str]) -> Run,
    settings: &[&str],
    generations: &[Vec<u8>],
) -> Vec<u64> {
    let repository = sandbox.path(settings.concat().replace("--", "_"));
    let run = |arguments: &[&str]| {
        run(arguments)
            .arg("--repo")
            .arg(&repository)
            .current_dir(sandbox.path(""))
    };
    run(&["init", "--no-encryption"]).args(settings).ok();
    let back_up = |content| {
        sandbox.write("file", content);
        run(&["backup", "--force", "file"]).json()
    };
    let summaries: Vec<_> = generations.iter().map(back_up).collect();
    for (summary, content) in summaries.iter().zip(generations) {
        let snapshot = summary["snapshot_id"].as_str().unwrap();
        run(&["restore", snapshot, "--target", snapshot]).ok();
        let restored = fs::read(sandbox.path(snapshot).join("file")).unwrap();
        assert!(restored == *content, "{settings:?}");
    }
    summaries
        .iter()
        .map(|summary| summary["bytes_new"].as_u64().unwrap())
        .collect()
}

#[test]
fn ram_deduplicates_through_a_cluster_under_every_policy_that_asks_the_index() {
    let (sandbox, [old, new]) = (sandbox(), two_generations());
    let generations = [old, new.clone(), new];
    let cluster = sandbox.cluster(3, &["--ranges", "2"]);
    for policy in ["break-apart", "k-fixed", "k-var"] {
        let settings = ["--chunker", "ram", "--policy", policy];
        let new_bytes = back_up_and_restore(
            &sandbox,
            &|arguments| cluster.run(arguments),
            &settings,
            &generations,
        );
        assert_eq!(new_bytes[0], 3 << 20, "{policy}");
        assert!(
            (4 * 1007..1 << 20).contains(&new_bytes[1]),
            "{policy}: {new_bytes:?}"
        );
        assert_eq!(new_bytes[2], 0, "{policy}");
    }
}

#[test]
fn every_chunker_can_be_chosen_for_a_repository() {
    let (sandbox, [old, _]) = (sandbox(), two_generations());
    // The zeros make the chunkers with no maximum of their own reach their cap.
    let old = [&old[..300_000], &[0; 200_000]].concat();
    let generations = [old.clone(), [&old[..], b"appended"].concat()];
    let cluster = sandbox.cluster(1, &["--replicas", "1", "--ranges", "1"]);
    for &chunker in Algorithm::ALL {
        let settings = ["--chunker", chunker.name()];
        let new_bytes = back_up_and_restore(
            &sandbox,
            &|arguments| cluster.run(arguments),
            &settings,
            &generations,
        );
        let expected = if chunker == Algorithm::WholeFile {
            500_008..500_009
        } else {
            8..70_000
        };
        assert!(expected.contains(&new_bytes[1]), "{chunker}: {new_bytes:?}");
    }
}

#[test]
fn a_policys_own_settings_are_kept_by_the_repository_and_left_out_at_their_defaults() {
    let (sandbox, [old, _]) = (sandbox(), two_generations());
    sandbox.write("file", old);
    let chunks = |name: &str, flags: &str| {
        let run = |line: &str| sandbox.run(line.split(' ')).args(["--repo", name]);
        let settings = run(&format!("init --no-encryption {flags}")).json()["settings"].clone();
        let chunks = run("backup file").json()["chunks_new"].as_u64().unwrap();
        run("check --read-data").ok();
        (settings.as_object().unwrap().len(), chunks)
    };
    let usual = chunks("usual", "--policy k-fixed --k 8 --resync 64");
    let short = chunks(
        "short",
        "--policy k-fixed --k 2 --resync 0 --long-lookahead",
    );
    let broken = chunks("broken", "--policy break-apart --factor 32");
    assert_eq!((usual.0, short.0, broken.0), (5, 8, 6));
    assert!(
        short.1 > 3 * usual.1 && broken.1 * 2 < usual.1,
        "{usual:?} {short:?} {broken:?}"
    );
    let refused = sandbox.run(["init", "--repo", "none", "--k", "4"]).fails(2);
    assert!(refused.contains("sliced takes no k"), "{refused}");
}
