//! `backup --time`, and the manual's way to carry a restic repository's history over.

use std::{env, fs, os::unix::fs::symlink, path::Path};

use jiff::Timestamp;
use serde_json::Value;
use tenprint_testkit::{PASSWORD, data, tool, tree};

use crate::{BINARY, Repo, assert_says, text};

#[test]
fn a_back_dated_snapshot_takes_its_place_by_its_time() {
    let repo = Repo::new();
    repo.sandbox.write("files/a", "content");
    let mut between = Vec::new();
    for _ in 0..2 {
        repo.back_up("files");
        between.push(Timestamp::now());
    }
    let newest = repo.back_up("files");
    for time in [
        "2021-06-01T12:00:00+02:00".into(),
        between[1].to_string(),
        "2019-01-01".into(),
        between[0].to_string(),
    ] {
        repo.back_up(&format!("files --time {time}"));
    }
    repo.run("backup files --time")
        .arg("2020-02-03 04:05:06")
        .env("TZ", "EST5")
        .ok();
    let times = repo.column("time");
    assert_eq!(
        times[..3],
        [
            "2019-01-01T00:00:00Z",
            "2020-02-03T09:05:06Z",
            "2021-06-01T10:00:00Z"
        ]
    );
    assert!(
        times
            .iter()
            .map(|it| it.parse::<Timestamp>().unwrap())
            .is_sorted(),
        "{times:?}"
    );
    assert_eq!(
        repo.run("backup files --dry-run").json()["parent_id"],
        newest
    );
    repo.run("forget --keep-yearly 3").ok();
    assert_eq!(
        repo.column("time"),
        [&times[1], &times[2], &times[7]].map(String::as_str)
    );

    assert_says(
        &repo.run("backup files --time 2999-01-01").fails(1),
        &["future"],
    );
    assert_says(
        &repo.run("backup files --time 1969-01-01").fails(1),
        &["before 1970"],
    );
    assert_says(
        &repo.run("backup files --time yesterday").fails(2),
        &["expected a time"],
    );
}

#[test]
fn five_snapshots_of_a_real_restic_arrive_by_the_manuals_script() {
    let (Some(program), Some(_)) = (tool("restic", BINARY), tool("jq", BINARY)) else {
        return;
    };
    let repo = Repo::new();
    let sandbox = &repo.sandbox;
    let folders = [&program, Path::new(BINARY)].map(|it| it.parent().unwrap().display());
    let run = |program: &Path| {
        (sandbox.with_binary(program).run([""; 0]))
            .env(
                "PATH",
                format!(
                    "{}:{}:{}",
                    folders[0],
                    folders[1],
                    env::var("PATH").unwrap()
                ),
            )
            .env("RESTIC_REPOSITORY", sandbox.path("old"))
            .env("RESTIC_PASSWORD", PASSWORD)
            .env("TENPRINT_REPO", sandbox.path("repo"))
            .env("TZ", "CET-1")
            .env_remove("TENPRINT_PASSWORD")
            .env_remove("TENPRINT_DIE_WITH_PARENT")
    };
    let restic = |line: &str| run(&program).args(line.split_whitespace());
    let (etc, home) = (sandbox.path("etc"), sandbox.path("my home"));
    data::tree(&etc, 1, 30, 8 << 10);
    data::tree(&home, 2, 30, 64 << 10);
    symlink("../etc", home.join("link")).unwrap();
    restic("init").ok();
    for (day, host, paths) in [
        (1, "web --tag a,b", vec![&*etc, &*home]),
        (2, "db", vec![&*home]),
        (3, "web", vec![&*etc, &*home]),
        (4, "laptop", vec![Path::new("etc")]),
        (5, "web", vec![&*etc, &*home]),
    ] {
        fs::remove_file(etc.join(format!("day {}", day - 1))).ok();
        fs::write(etc.join(format!("day {day}")), data::bytes(day, 1000)).unwrap();
        let time = format!("2024-03-0{day} 02:00:00");
        restic(&format!("backup --host {host} --time"))
            .arg(time)
            .args(paths)
            .ok();
    }
    // The move has begun before the history follows.
    let first = repo.back_up("etc");

    let page = fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/docs/restic-and-borg.md"
    ))
    .unwrap();
    let script = page
        .split("```bash\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    let carry_over = || run("/bin/bash".as_ref()).args(["-c", script]).ok();
    carry_over();
    let (theirs, ours) = (restic("snapshots --json").ok().json(), repo.snapshots());
    assert_eq!((ours.len(), text(&ours[5]["id"])), (6, first));
    for (theirs, ours) in theirs.as_array().unwrap().iter().zip(&ours) {
        let time = |of: &Value| text(&of["time"]).parse::<Timestamp>().unwrap();
        assert_eq!(
            (time(ours), &ours["host"], &ours["paths"]),
            (time(theirs), &theirs["hostname"], &theirs["paths"])
        );
        assert_eq!(
            ours["tags"].as_array().unwrap().iter().collect::<Vec<_>>(),
            Vec::from_iter(theirs["tags"].as_array().into_iter().flatten())
        );
        let [by_restic, by_us] = [theirs, ours].map(|of| sandbox.path(text(&of["id"])));
        restic(&format!("restore {} --target", text(&theirs["id"])))
            .arg(&by_restic)
            .ok();
        repo.run(&format!("restore {} --target", text(&ours["id"])))
            .arg(&by_us)
            .ok();
        for path in ours["paths"].as_array().unwrap() {
            let path = &text(path)[1..];
            let there = if ours["host"] == "laptop" {
                "etc"
            } else {
                path
            };
            tree::assert_same(by_restic.join(there), by_us.join(path));
        }
    }
    carry_over();
    assert_eq!(repo.snapshots(), ours);
}
