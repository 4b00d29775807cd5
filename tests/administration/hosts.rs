//! `hosts` and `backup --metrics-file`.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use jiff::{Timestamp, ToSpan};
use tenprint_testkit::Run;

use crate::{Repo, assert_says, text};

#[test]
fn a_host_is_late_unless_a_recent_snapshot_is_complete() {
    let repo = Repo::new();
    assert_eq!(repo.run("hosts --max-age 1h").json(), serde_json::json!([]));
    repo.sandbox.write("files/a", "12345");
    let old = (Timestamp::now() - 50.hours())
        .round(jiff::Unit::Second)
        .unwrap();
    repo.back_up("files --host fresh");
    for host in ["fresh", "old", "failing"] {
        repo.back_up(&format!("files --host {host} --time {old}"));
    }
    for host in ["failing", "never"] {
        repo.run(&format!("backup files missing --host {host}"))
            .fails(3);
    }
    let output = repo.run("hosts --max-age 26h --json").output().expect(1);
    assert_says(&output.stderr, &["3 hosts", "failing, never, old"]);
    let rows = output.json();
    let column =
        |field: &str| Vec::from_iter(rows.as_array().unwrap().iter().map(|row| text(&row[field])));
    assert_eq!(column("host"), ["failing", "fresh", "never", "old"]);
    assert_eq!(column("late"), ["true", "false", "true", "true"]);
    assert_eq!(column("bytes"), ["5", "5", "null", "5"]);
    assert_eq!(column("incomplete_since"), ["1", "0", "1", "0"]);
    assert_eq!(
        column("last_complete")[2..],
        ["null".into(), old.to_string()]
    );

    assert_says(
        &repo.run("hosts").ok().stdout(),
        &["2d2h", "never", "4 hosts"],
    );
    repo.run("hosts --max-age 3d --ignore never").ok();
    assert_says(
        &repo
            .run("hosts --max-age 3d --host fresh --host absent")
            .fails(1),
        &["absent"],
    );
    repo.run("hosts --max-age 3").fails(2);
}

#[test]
fn the_metrics_file_tells_of_a_failure_and_remembers_the_last_success() {
    let repo = Repo::new();
    repo.sandbox.write("files/a", "12345");
    let path = repo.sandbox.path("a \"b\".prom");
    let back_up = |line: &str| {
        repo.run(&format!("backup {line} --metrics-file"))
            .arg(&path)
    };
    let read = |names: &[&str]| {
        let file = fs::read_to_string(&path).unwrap();
        Run::new(Command::new("promtool"))
            .args(["check", "metrics"])
            .stdin(&file)
            .ok();
        let value = |name: &&str| {
            let line = file
                .lines()
                .find(|line| line.starts_with(&format!("tenprint_backup_{name}{{")));
            line.map_or(-1, |line| {
                line.rsplit(' ').next().unwrap().parse::<i64>().unwrap()
            })
        };
        Vec::from_iter(names.iter().map(value))
    };
    const LAST: &[&str] = &["last_success_timestamp_seconds"];
    const OUTCOME: &[&str] = &["success", "exit_code", "size_bytes"];
    back_up("files --repo none").fails(10);
    assert_eq!((read(OUTCOME), read(LAST)), (vec![0, 10, -1], vec![0]));
    back_up("files").ok();
    let succeeded = read(LAST);
    assert!((Timestamp::now().as_second() - succeeded[0]) < 3600);
    back_up("missing --dry-run").fails(1);
    assert_eq!(read(OUTCOME), [1, 0, 5]);
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o644);
    back_up("files missing").fails(3);
    assert_eq!(
        (read(OUTCOME), read(LAST)),
        (vec![0, 3, 5], succeeded.clone())
    );
    back_up("missing").fails(1);
    assert_eq!((read(OUTCOME), read(LAST)), (vec![0, 1, -1], succeeded));

    let unwritable = repo
        .run("backup files --metrics-file none/a.prom")
        .output()
        .expect(1);
    assert_says(
        &(unwritable.stdout() + &unwritable.stderr),
        &["saved", "none/a.prom"],
    );
}
