//! Commands that run with nobody watching.

use tenprint_testkit::{Signal, data, wait_until};

use crate::support::*;

#[test]
fn quiet_hides_reports_of_success_and_nothing_else() {
    let site = Site::new();
    site.files("src/file");
    site.write("list", data::lines(&data::entries(1, 3)));
    let printed = |words: &str| {
        let output = site.tenprint(words).arg("--quiet").ok();
        assert_eq!(output.stderr, "", "{words}");
        output.stdout()
    };
    for words in [
        "init --no-encryption --repo other",
        "backup src",
        "backup src",
        "restore latest --target out",
        "forget --keep-last 1 --prune",
        "prune",
        "check",
        "rebuild-index",
        "index insert list",
        "index remove list",
    ] {
        assert_eq!(printed(words), "", "{words}");
    }
    for (words, part) in [
        ("snapshots", "1 snapshot"),
        ("ls latest", "/src/file"),
        ("dump latest src/file", "src/file"),
        ("index query list", " -"),
        ("backup src --json", "snapshot_id"),
        ("backup src --dry-run", "Would add"),
        ("restore latest --target new --dry-run", "create"),
        ("forget --keep-last 1 --dry-run", "would forget"),
    ] {
        assert_contains(&printed(words), &[part]);
    }
    assert_contains(
        &site.tenprint("backup src gone --quiet").fails(3),
        &["gone"],
    );
    site.shell("rm -r repo/containers/*");
    assert_contains(
        &site.tenprint("check --quiet").output().expect(1).stdout(),
        &["is missing"],
    );
}

#[test]
fn a_signal_draws_a_line_of_progress_and_the_command_goes_on() {
    let site = Site::new();
    site.write("src/large", data::bytes(30, 3 << 20));
    let failpoints = site.failpoints();
    for (words, failpoint, answer) in [
        ("backup src", "backup-before-read", "0 files and 0 B done"),
        (
            "restore latest --target out",
            "restore-before-rename",
            "MiB done, 0 errors",
        ),
        (
            "dump latest src/large",
            "reader-before-frame",
            "still running",
        ),
    ] {
        failpoints.set(failpoint);
        let mut running = site
            .tenprint(words)
            .arg("--quiet")
            .failpoints(&failpoints)
            .spawn();
        failpoints.wait_until_reached(failpoint);
        running.signal(Signal::USR1);
        wait_until("a line of progress", || {
            running.stderr().ends_with('\n') || !running.is_running()
        });
        failpoints.clear(failpoint);
        assert_contains(&running.wait().expect(0).stderr, &["after ", answer]);
    }
}

#[test]
fn an_error_names_the_variable_behind_it_and_never_a_password() {
    let site = Site::with(&[]);
    site.files("src/file");
    let fails = |words, name, value: &str, code| site.tenprint(words).env(name, value).fails(code);
    assert_contains(
        &fails("backup src", "TENPRINT_COMPRESSION", "tight", 2),
        &["tight", "variable TENPRINT_COMPRESSION"],
    );
    assert_contains(
        &fails("snapshots", "TENPRINT_REPO", "repo\r", 10),
        &["variable TENPRINT_REPO", "line end"],
    );
    let refusal = fails("snapshots", "TENPRINT_PASSWORD", "sesame ", 12);
    assert_contains(&refusal, &["variable TENPRINT_PASSWORD", "space"]);
    assert!(!refusal.contains("sesame"));
    assert!(!fails("snapshots --repo absent", "TENPRINT_REPO", "repo", 10).contains("variable"));
}
