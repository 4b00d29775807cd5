use std::{fs, io::Write, os::unix::fs::symlink};

use serde_json::Value;
use tenprint_client::chunk::{Algorithm, Policy};

use crate::{sandbox, two_generations};

fn list(names: impl Iterator<Item = &'static str>) -> String {
    names.collect::<Vec<_>>().join(",")
}

#[test]
fn every_chunker_runs_under_every_policy_on_one_read_of_a_pipe() {
    let (sandbox, [old, new]) = (sandbox(), two_generations());
    let (old, new) = (&old[..1 << 20], &new[..1 << 20]);
    let chunkers = list(Algorithm::ALL.iter().map(|chunker| chunker.name()));
    let policies = list(Policy::ALL.iter().map(|policy| policy.name()));
    let plot = sandbox.path("plot.svg");
    let run = sandbox.run([
        "analyze",
        "--chunker",
        &chunkers,
        "--policy",
        &policies,
        "--size",
        "1k",
    ]);
    let run = run
        .arg("--plot")
        .arg(&plot)
        .arg(sandbox.write("old", old))
        .arg("/dev/stdin");
    let mut running = run.arg("--json").pipe_stdin().spawn();
    running.stdin().write_all(new).unwrap();
    let rows = running.wait().expect(0).json();
    let rows = rows.as_array().unwrap();
    assert_eq!(rows.len(), Algorithm::ALL.len() * Policy::ALL.len());
    let number = |row: &Value, field: &str| row[field].as_f64().unwrap();
    for row in rows {
        let ratio = number(row, "dedup_ratio");
        let stored = number(row, "chunks") * number(row, "mean_chunk_bytes");
        assert_eq!((stored * ratio).round(), f64::from(2 << 20), "{row}");
        assert!(
            row["size"] == 1024 && number(row, "queries") >= number(row, "chunks"),
            "{row}"
        );
        let expected = match row["chunker"].as_str().unwrap() {
            "whole-file" => 1.0..1.001,
            "fixed" => 1.4..1.51,
            _ => 1.4..2.0,
        };
        assert!(expected.contains(&ratio), "{row}");
    }
    assert_eq!(
        rows.iter().filter(|row| row["recommended"] == true).count(),
        1
    );
    let svg = fs::read_to_string(plot).unwrap();
    assert!(svg.starts_with("<svg") && svg.contains("mincdc, k-var") && !svg.contains("NaN"));
}

#[test]
fn folders_are_broken_down_and_the_text_ends_with_a_recommendation() {
    let (sandbox, [old, new]) = (sandbox(), two_generations());
    sandbox.write("monday/disk.IMG", old);
    sandbox.write("tuesday/disk.IMG", new);
    sandbox.write("tuesday/notes/odd.\x1b[2J", "text");
    symlink(".", sandbox.path("tuesday/loop")).unwrap();
    let run = sandbox.run(["analyze", "--overhead", "--always-together"]);
    let text = run
        .args([sandbox.path("monday"), sandbox.path("tuesday")])
        .ok()
        .stdout();
    for expected in [
        "fastcdc sliced 4K",
        "OVERHEAD INDEX",
        "BOUND",
        ".img  ",
        "6.0 MiB",
        r".\u{1b}[2j",
    ] {
        assert!(text.contains(expected), "no {expected} in\n{text}");
    }
    let ending = text.rsplit("\n\n").next().unwrap();
    assert!(
        ending.starts_with("Recommended: tenprint init --chunker"),
        "{text}"
    );
    assert!(
        ending.contains("--policy sliced --size 4K") && ending.contains("index entries"),
        "{text}"
    );
}

#[test]
fn one_byte_can_be_plotted() {
    let sandbox = sandbox();
    let run = sandbox
        .run(["analyze", "--overhead", "--plot"])
        .arg(sandbox.path("plot.svg"));
    assert_eq!(
        run.arg(sandbox.write("byte", "x")).json()[0]["dedup_ratio"],
        1.0
    );
    assert!(
        !fs::read_to_string(sandbox.path("plot.svg"))
            .unwrap()
            .contains("NaN")
    );
}

#[test]
fn mistakes_are_named() {
    let sandbox = sandbox();
    let file = sandbox.write("file", "content");
    let sizes = (256..1300)
        .map(|size| size.to_string())
        .collect::<Vec<_>>()
        .join(",");
    let mistakes = [
        (["--chunker", "rabin"], "choose one of whole-file"),
        (["--policy", "k"], "no policy is named"),
        (["--size", "4K,0"], "256 bytes to 1 MiB"),
        (["--size", "5G"], "256 bytes to 1 MiB"),
        (["--size", &sizes], "up to 1000"),
        (["--backup-levels", "2"], "takes no backup levels"),
        (["--k", "4"], "takes no k"),
        (["--factor", "4"], "takes no factor"),
        (["--resync", "1"], "2 to 4096, or 0"),
        (["--k", "33,4"], "2 to 32"),
        (["--from-summary", "file"], "cannot be used with"),
        (["--plot", "input.tar"], "ends in .svg"),
        (["--plot", "absent/plot.svg"], "folder does not exist"),
    ];
    for (flags, expected) in mistakes {
        let message = sandbox.run(["analyze"]).arg(&file).args(flags).fails(2);
        assert!(message.contains(expected), "{message}");
    }
    assert!(
        sandbox
            .run(["analyze", "absent.tar"])
            .fails(1)
            .contains("cannot read absent.tar")
    );
    assert!(
        sandbox
            .run(["analyze"])
            .arg(sandbox.write("empty", ""))
            .fails(1)
            .contains("no data")
    );
}

#[test]
fn a_summary_tries_new_policies_as_the_data_would() {
    let (sandbox, [old, new]) = (sandbox(), two_generations());
    let text = Vec::from_iter(old.iter().map(|byte| byte % 4));
    for (name, content) in [("1/a.img", &old), ("2/a.img", &new), ("2/b.txt", &text)] {
        sandbox.write(name, content);
    }
    let run = |line: &str| sandbox.run(["analyze"]).args(line.split(' '));
    run("1 2 --policy none,break-apart --size 1K,4K --save-summary summary").ok();
    assert!(fs::metadata(sandbox.path("summary")).unwrap().len() < (9 << 20) / 12);

    let flags =
        "--policy k-fixed,k-var,sliced,break-apart --k 2,8,20 --resync 0,16 --long-lookahead";
    let direct = run(&format!("1 2 --size 1K,4K {flags}")).json();
    fs::remove_dir_all(sandbox.path("1")).unwrap();
    let summarised = run(&format!("--from-summary summary --plot k.svg {flags}")).json();
    let (direct, summarised) = (direct.as_array().unwrap(), summarised.as_array().unwrap());
    assert_eq!((direct.len(), summarised.len()), (28, 28));
    for (direct, summarised) in direct.iter().zip(summarised) {
        for field in [
            "policy",
            "size",
            "k",
            "resync",
            "stored_bytes",
            "chunks",
            "queries",
            "extensions",
        ] {
            assert_eq!(direct[field], summarised[field], "{field} of {direct}");
        }
        let [exact, estimate] =
            [direct, summarised].map(|row| row["compressed_bytes"].as_f64().unwrap());
        assert!(
            (0.95..1.05).contains(&(estimate / exact)),
            "{estimate} for {exact}"
        );
    }
    let means = Vec::from_iter(
        direct[..3]
            .iter()
            .map(|row| row["mean_chunk_bytes"].as_f64()),
    );
    assert!(means.is_sorted_by(|a, b| a < b), "{means:?}");
    assert!(
        fs::read_to_string(sandbox.path("k.svg"))
            .unwrap()
            .contains("k-var, 4K, resync 16")
    );

    let message = run("--from-summary summary --size 2K").fails(2);
    assert!(
        message.contains("lacks the cuts of ram-word at 2048 bytes"),
        "{message}"
    );
    assert!(run("2 --save-summary summary").fails(1).contains("exists"));
    run("absent --save-summary unfinished").fails(1);
    assert!(!sandbox.path("unfinished").exists());
}

#[test]
fn a_file_that_is_no_whole_summary_is_refused() {
    let sandbox = sandbox();
    sandbox.write("data", &two_generations()[0]);
    sandbox
        .run(["analyze", "data", "--save-summary", "summary"])
        .ok();
    let whole = fs::read(sandbox.path("summary")).unwrap();
    let flipped = |at: usize, bits: u8| {
        let mut bytes = whole.clone();
        bytes[at] ^= bits;
        bytes
    };
    for (bytes, expected) in [
        (Vec::new(), "it is not one"),
        (flipped(0, 1), "it is not one"),
        (flipped(17, 2), "version 3; upgrade"),
        (flipped(21, 128), "damaged"),
        (flipped(whole.len() / 2, 1), "damaged"),
        (whole[..whole.len() - 1].to_vec(), "cut short"),
    ] {
        sandbox.write("bad", bytes);
        let message = sandbox.run(["analyze", "--from-summary", "bad"]).fails(1);
        assert!(message.contains(expected), "{message}");
    }
}
