//! A snapshot that may lack what its user believes it has is never passed off as whole.

use crate::support::*;

#[test]
fn each_source_that_yields_next_to_nothing_draws_a_warning() {
    let site = Site::new();
    site.files("src/file left.log skipped/.skip skipped/file logs/a.log elsewhere/file");
    site.write("large", [0; 2000]);
    site.shell("mkdir -p unmounted/below; : > dump.sql; mkfifo pipe; ln -s elsewhere link; ln -s src/file alias; mkdir src/empty");
    let flags =
        "--exclude *.log --exclude-larger-than 1k --exclude-if-present .skip --quiet --json";
    for (source, cause) in [
        ("left.log", "the excludes leave it out"),
        ("large", "the excludes leave it out"),
        ("unmounted", "no files from this folder"),
        ("skipped", "no files from this folder"),
        ("logs", "no files from this folder"),
        ("dump.sql", "empty file"),
        ("pipe", "--read-special"),
        ("link", "only this symbolic link"),
    ] {
        let output = site.tenprint(&format!("backup src {source} {flags}")).ok();
        assert_eq!(
            (
                output.stderr.lines().count(),
                number(&output.json(), "empty_sources")
            ),
            (1, 1),
            "{output:?}"
        );
        assert_contains(&output.stderr, &[&format!("/{source}: "), cause]);
    }
    // What another source holds is not missed, and nobody has asked for each path that `find` lists.
    site.write("found", "dump.sql\0left.log\0unmounted\0");
    let output = site
        .tenprint(&format!(
            "backup src src/empty alias link/ --files-from-raw found {flags}"
        ))
        .ok();
    assert_eq!(output.stderr, "");

    site.shell("mkdir many; cd many; seq 25 | xargs mkdir; ls -d $PWD/* > ../list; : > ../none");
    let warnings = site
        .tenprint("backup --files-from list --files-from none")
        .ok()
        .stderr;
    assert_eq!(warnings.lines().count(), 12, "{warnings}");
    assert_contains(&warnings, &["none names no paths", "15 more sources"]);
    site.shell("cd many; seq 26 101 | xargs mkdir; ls -d $PWD/* > ../list");
    assert_eq!(site.tenprint("backup --files-from list").ok().stderr, "");
}

#[test]
fn every_command_that_shows_a_doubtful_snapshot_says_so() {
    let site = Site::new();
    site.files("src/file");
    let says = |mark: &str, warning: &str| {
        assert_contains(&site.tenprint("snapshots").ok().stdout(), &[mark]);
        for words in [
            "restore latest --target out --quiet",
            "ls latest",
            "dump latest /",
            "diff latest latest",
        ] {
            assert_contains(&site.tenprint(words).ok().stderr, &[warning]);
        }
    };
    site.tenprint("backup src gone").fails(3);
    says("(incomplete)", "is incomplete: 1 path");
    let output = site
        .tenprint("backup --stdin-filename db.sql --stdin-from-command -- true")
        .ok();
    assert_contains(&output.stderr, &["db.sql: nothing could be read"]);
    says("(empty source)", "next to nothing from 1 source");
    assert_eq!(site.snapshots()[1]["empty_sources"], 1);
}

#[test]
fn rules_keep_the_last_snapshot_that_lacked_nothing() {
    let site = Site::new();
    let backup = |words: &str, code| {
        let output = site
            .tenprint(&format!("backup --json {words}"))
            .output()
            .expect(code);
        id(&output.json()).to_owned()
    };
    let left = || {
        Vec::from_iter(
            site.snapshots()
                .iter()
                .map(|row| row["id"].as_str().unwrap().to_owned()),
        )
    };
    site.files("src/file");
    let [_, whole] = [(); 2].map(|()| backup("src", 0));
    site.shell("rm src/file");
    let [_, empty] = [(); 2].map(|()| backup("src", 0));
    let [_, incomplete] = [(); 2].map(|()| backup("src gone", 3));

    let output = site.tenprint("forget --keep-last 1").ok();
    assert_contains(
        &output.stdout(),
        &[
            "keep (last complete)",
            "keep (last without an empty source)",
            "(incomplete)",
        ],
    );
    assert_contains(&output.stderr, &[&incomplete[..8], &whole[..8]]);
    assert_eq!(left(), [&whole[..], &empty, &incomplete]);

    assert_contains(
        &site.tenprint("forget").arg(&whole).ok().stderr,
        &["no whole one stays"],
    );
    site.files("src/file");
    let mended = backup("src", 0);
    assert_eq!(site.tenprint("forget --keep-last 1").ok().stderr, "");
    assert_eq!(left(), [mended]);
}

#[test]
fn the_latest_of_another_host_than_the_variable_names_draws_a_warning() {
    let site = Site::new();
    site.files("src/file");
    let first = site.backup("src --host north");
    site.backup("src --host south");
    let warnings = |host, words: &str| site.tenprint(words).env("TENPRINT_HOST", host).ok().stderr;
    for words in [
        "restore latest --target out",
        "ls latest",
        "dump latest src/file",
        "forget latest --dry-run",
    ] {
        assert_contains(
            &warnings("north", words),
            &["of the host south", "--host north"],
        );
        assert_eq!(warnings("south", words), "");
        assert_eq!(warnings("north", &format!("{words} --host south")), "");
    }
    assert_eq!(warnings("south", &format!("ls {}", id(&first))), "");
}
