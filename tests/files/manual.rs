//! Help, completions, the man pages and the progress bar.

use tenprint_testkit::data;

use crate::support::*;

const COMMANDS: [&str; 7] = [
    "backup",
    "restore",
    "snapshots",
    "ls",
    "diff",
    "dump",
    "mount",
];

#[test]
fn every_command_has_examples_a_man_page_and_completions() {
    let site = Site::new();
    site.tenprint("man --dir pages").ok();
    for command in COMMANDS {
        let example = format!("tenprint {command}");
        assert_contains(
            &site.tenprint(command).arg("--help").ok().stdout(),
            &["Examples:", &format!("\n  {example}")],
        );
        assert_contains(
            &String::from_utf8(site.read(format!("pages/tenprint-{command}.1"))).unwrap(),
            &[".SH SYNOPSIS", &example],
        );
    }
    assert_contains(
        &site.tenprint("man").ok().stdout(),
        &[".TH tenprint 1", "Exit codes"],
    );
    for shell in ["zsh", "fish"] {
        assert_contains(
            &site.tenprint("completions").arg(shell).ok().stdout(),
            &["exclude-caches"],
        );
    }
    site.write("completions", site.tenprint("completions bash").ok().stdout);
    let completing = ". ./completions; COMP_WORDS=(tenprint restore --ver); COMP_CWORD=2; _tenprint tenprint --ver restore; echo ${COMPREPLY[*]}";
    assert_contains(
        &site.shell(&format!("bash -c '{completing}'")),
        &["--verify"],
    );
}

#[test]
fn progress_is_shown_on_a_terminal_only() {
    let site = Site::new();
    site.write("src/file", data::bytes(11, 300_000));
    let failpoints = site.failpoints();
    failpoints.set("backup-before-read");
    let on_terminal = [
        "sh",
        "-c",
        r#"script -qefc "stty cols 120; '$0' $*" /dev/null"#,
    ];
    let backup = site
        .under(&on_terminal, "backup src")
        .env("TERM", "xterm")
        .failpoints(&failpoints)
        .pipe_stdin()
        .spawn();
    tenprint_testkit::wait_until("a bar with a total", || backup.stdout().contains(" left"));
    failpoints.clear("backup-before-read");
    assert_contains(
        &backup.wait().expect(0).stdout(),
        &["0/1 files", "B/s", "1 new, 0 changed", " saved"],
    );
    assert_eq!(site.tenprint("backup src").ok().stderr, "");
}
