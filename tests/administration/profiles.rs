//! `--profile`, and its hooks.

use std::fs;

use tenprint_testkit::{PASSWORD, Run, Sandbox, Signal, wait_until};

use crate::{BINARY, Repo, assert_says, text};

const AFTER: &str = r#"after = ["sh", "-c", "echo $TENPRINT_OUTCOME $TENPRINT_EXIT_CODE ${TENPRINT_SNAPSHOT_ID:+saved} >>log"]"#;

fn with_profile(sandbox: &Sandbox, line: &str) -> Run {
    let run = sandbox
        .run(line.split_whitespace())
        .env("TENPRINT_PROFILE", "job");
    run.env_remove("TENPRINT_PASSWORD")
        .env_remove("XDG_CONFIG_HOME")
}

fn write_profile(sandbox: &Sandbox, profile: &str) {
    sandbox.write("home/.config/tenprint/job.toml", profile);
}

/// What the hooks have written since the last look.
fn take_log(sandbox: &Sandbox) -> String {
    let log = fs::read_to_string(sandbox.path("log")).unwrap_or_default();
    fs::remove_file(sandbox.path("log")).ok();
    log
}

#[test]
fn a_flag_comes_first_then_its_variable_then_the_profile() {
    let sandbox = Sandbox::new(BINARY);
    for name in ["files/a", "files/b.tmp", "-other/c"] {
        sandbox.write(name, "content");
    }
    sandbox.write("password", PASSWORD);
    write_profile(
        &sandbox,
        "repo = 'repo'\npassword-file = 'password'\n[backup]\npaths = ['files', '-other']\n\
         exclude = ['*.tmp']\nhost = 'profile'\ntag = 'a,b'\nforce = true\n[forget]\nkeep-last = 1\ngroup-by = ''",
    );
    let run = |line: &str| with_profile(&sandbox, line);
    run("init").ok();
    run("backup --profile job")
        .env_remove("TENPRINT_PROFILE")
        .ok();
    run("backup files").env("TENPRINT_HOST", "variable").ok();
    run("backup --host flag --exclude nothing --tag c")
        .env("TENPRINT_HOST", "variable")
        .ok();
    run("backup --stdin").stdin("a stream").ok();
    let repo = Repo::at(&sandbox, "repo").encrypted();
    assert_eq!(
        repo.column("host"),
        ["profile", "variable", "flag", "profile"]
    );
    assert_eq!(repo.column("files"), ["2", "1", "3", "1"]);
    assert_eq!(repo.column("tags")[1..3], [r#"["a","b"]"#, r#"["c"]"#]);

    run("snapshots").env("TENPRINT_REPO", "none").fails(10);
    run("snapshots").env("TENPRINT_PASSWORD", "wrong").fails(12);
    run("snapshots --password-command").arg("cat password").ok();
    run("key list --profile home/.config/tenprint/job.toml")
        .env("TENPRINT_PROFILE", "none")
        .ok();
    assert_eq!(run("forget latest").json()["removed"], 1);
    assert_eq!(run("forget --keep-last 2 --dry-run").json()["removed"], 1);
    assert_eq!(run("forget").json()["removed"], 2);
}

#[test]
fn a_mistake_is_named_with_its_line_whichever_command_runs() {
    let sandbox = Sandbox::new(BINARY);
    assert_says(
        &with_profile(&sandbox, "snapshots").fails(2),
        &["no profile", "/etc/tenprint/job.toml"],
    );
    for (lines, cause) in [
        ("\nrepository = 'a'", "unknown key `repository`"),
        ("\nprofile = 'job'", "unknown key `profile`"),
        ("\n[bakup]", "unknown key `bakup`"),
        ("\nrepo = 'again'", "duplicate key"),
        ("\npatience = 5", "`patience`: expected a duration"),
        ("[backup]\nexlude = ['a']", "unknown key `exlude`"),
        ("[backup]\nforce = 'yes'", "true or false"),
        ("[backup]\nhost = ['a', 'b']", "a single value"),
        ("[forget]\nkeep-daily = 'often'", "whole number"),
        ("[hooks]\nduring = ['a']", "unknown key `during`"),
        ("[hooks]\nbefore = 'a | b'", "a hook is a list"),
        ("[hooks]\nafter = [['a'], []]", "a hook is a list"),
    ] {
        write_profile(&sandbox, &format!("repo = 'repo'\n{lines}\n"));
        assert_says(
            &with_profile(&sandbox, "snapshots").fails(2),
            &["job.toml", "line 3: ", cause],
        );
    }
    write_profile(&sandbox, "[backup]\nstdin = true\npaths = ['a']");
    assert_says(
        &with_profile(&sandbox, "backup").fails(2),
        &["cannot be used with", "job.toml"],
    );
    with_profile(&sandbox, "backup --help").ok();
}

#[test]
fn after_runs_however_the_backup_ends_and_is_told_how() {
    let repo = Repo::new();
    let sandbox = &repo.sandbox;
    let run = |hooks: &str, line: &str| {
        write_profile(sandbox, &format!("repo = 'repo'\n[hooks]\n{hooks}\n"));
        with_profile(sandbox, line)
    };
    // `before` makes the source, prints, and gets its arguments as they stand.
    let before =
        "before = [['mkdir', '-p', 'files'], ['echo', 'noise'], ['touch', 'files/$HOME; *']]";
    let hooks = format!("{before}\n{AFTER}");
    let id = text(&run(&hooks, "backup files").json()["snapshot_id"]);
    assert_says(
        &repo.run(&format!("ls {id}")).ok().stdout(),
        &["/files/$HOME; *\n"],
    );
    run(&hooks, "backup files missing").fails(3);
    run(&hooks, "backup files --repo none").fails(10);
    run(&hooks, "snapshots").ok();
    assert_eq!(
        take_log(sandbox),
        "success 0 saved\nincomplete 3 saved\nfailure 10\n"
    );

    for failing in ["false", "no-such-program"] {
        let error = run(
            &format!("before = [['{failing}'], ['touch', 'log']]\n{AFTER}"),
            "backup files",
        )
        .fails(1);
        assert_says(&error, &["`before` hook", failing]);
        assert_eq!(
            (take_log(sandbox), repo.snapshots().len()),
            ("failure 1\n".into(), 2)
        );
    }
    // A later hook still runs, and may use the embedded index.
    let hooks =
        format!("after = [['false'], ['{BINARY}', 'forget', '--keep-last', '1', '-g', '']]");
    assert_says(&run(&hooks, "backup files").fails(1), &["`after` hook"]);
    assert_eq!(repo.snapshots().len(), 1);
}

#[test]
fn after_runs_when_the_backup_or_its_before_hook_is_interrupted() {
    let repo = Repo::new();
    let sandbox = &repo.sandbox;
    for (before, signal) in [
        ("touch began", Signal::INT),
        ("touch began; exec sleep 600", Signal::TERM),
    ] {
        let hooks = format!("before = ['sh', '-c', '{before}']\n{AFTER}");
        write_profile(sandbox, &format!("repo = 'repo'\n[hooks]\n{hooks}"));
        let mut running = with_profile(sandbox, "backup --stdin --metrics-file m.prom")
            .pipe_stdin()
            .spawn();
        let _input = running.stdin();
        wait_until("the hook", || {
            fs::remove_file(sandbox.path("began")).is_ok()
        });
        running.signal(signal);
        running.wait().expect(130);
        assert_eq!(take_log(sandbox), "interrupted 130\n");
        assert_says(
            &fs::read_to_string(sandbox.path("m.prom")).unwrap(),
            &["exit_code{backup=\"m\"} 130"],
        );
    }
    assert!(repo.snapshots().is_empty());
}

#[test]
fn the_packaged_unit_and_profile_make_a_backup() {
    let repo = Repo::new();
    let read = |name| {
        fs::read_to_string(format!(
            "{}/deploy/systemd/{name}",
            env!("CARGO_MANIFEST_DIR")
        ))
        .unwrap()
    };
    repo.sandbox.write("files/a", "content");
    repo.sandbox
        .write("home/.config/tenprint/backup.toml", read("backup.toml"));
    let unit = read("tenprint-backup.service");
    let line = unit
        .lines()
        .find_map(|line| line.strip_prefix("ExecStart=/usr/bin/tenprint "));
    let line = line
        .unwrap()
        .replace("/etc/tenprint/", "home/.config/tenprint/");
    repo.run(&format!("{line} files")).ok();
    assert_eq!(repo.column("tags"), [r#"["nightly"]"#]);
}
