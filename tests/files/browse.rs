//! `ls`, `diff` and `dump`.

use std::io::Read;

use serde_json::json;

use crate::support::*;

#[test]
fn names_cannot_drive_the_terminal_and_json_keeps_them() {
    let site = Site::new();
    let name = bytes_name(b"\xff\n\x1b[2J\xc2\x9b\xe2\x80\xae");
    site.write(name, "");
    site.tenprint("backup")
        .arg(name)
        .args(["--tag", "a\x1b[1m", "--host", "b\n"])
        .ok();
    assert_eq!(site.paths(), [r"/\xff\n\u{1b}[2J\u{9b}\u{202e}"]);
    for command in [
        "snapshots",
        "ls -l latest",
        "ls --json latest",
        "snapshots --json",
    ] {
        let shown = site.tenprint(command).ok().stdout();
        assert!(!shown.contains(['\x1b', '\u{9b}', '\u{202e}']), "{shown:?}");
        assert!(shown.lines().count() <= 3);
    }
    assert_eq!(
        site.tenprint("ls latest").json()[0]["path_hex"],
        "2fff0a1b5b324ac29be280ae"
    );
    assert!(
        site.snapshots()[0]["paths_hex"][0]
            .as_str()
            .unwrap()
            .ends_with("2fff0a1b5b324ac29be280ae")
    );
}

#[test]
fn ls_and_diff_tell_what_is_there_and_what_changed() {
    let site = Site::new();
    site.files("src/edited src/gone/inner src/retyped src/same src/touched");
    site.shell("ln -s same src/link; chmod 4751 src/same; touch -d @86400.5 src/same");
    let first = site.backup("src");
    let long = site
        .tenprint("ls -l latest src/same /src/link")
        .env("TZ", "UTC")
        .ok()
        .stdout();
    assert_contains(
        &long,
        &[
            "-rwsr-x--x ",
            " 8 1970-01-02 00:00:00 /src/same\n",
            "/src/link -> same\n",
        ],
    );
    let same = &site.tenprint("ls latest src/same").json()[0];
    assert_eq!(
        [&same["type"], &same["mode"], &same["mtime"]],
        [
            &json!("file"),
            &json!(0o4751),
            &json!("1970-01-02T00:00:00.5Z")
        ]
    );
    assert_eq!(
        site.tenprint("ls latest src --recursive")
            .ok()
            .stdout()
            .lines()
            .count(),
        8
    );
    assert_contains(
        &site.tenprint("ls latest src/absent").fails(1),
        &["/src/absent"],
    );

    site.shell("cd src; printf SRC/EDITED > edited; rm -r gone retyped; mkdir retyped; ln -sf edited link; touch new touched");
    site.backup("src");
    let diff = |flags: &str| site.tenprint(&format!("diff {} {flags}", id(&first)));
    let expected = "M    /src/edited\n-    /src/gone/\n-    /src/gone/inner\nM    /src/link\n+    /src/new\nT    /src/retyped/\n";
    assert_eq!(
        diff("latest").ok().stdout(),
        format!("{expected}1 added, 2 removed, 3 changed\n")
    );
    assert_eq!(
        diff("latest --metadata").json()[7],
        json!({"change": "metadata", "path": "/src/touched", "type": "file"})
    );
    assert_eq!(diff(id(&first)).json(), json!([]));
}

#[test]
fn a_folder_is_dumped_as_an_archive_that_tar_unpacks() {
    let site = Site::new();
    menagerie(&site);
    site.backup("src");
    site.write("dump.tar", site.tenprint("dump latest /src").ok().stdout);
    site.shell("mkdir out; tar -xpf dump.tar -C out --xattrs --xattrs-include='*' --numeric-owner --delay-directory-restore 2>/dev/null");
    site.assert_identical("src", "out/src");
    assert!(site.tenprint("dump latest src/sparse").ok().stdout == site.read("src/sparse"));
    assert_contains(
        &site.tenprint("dump latest src/fifo").fails(1),
        &["neither a file nor a folder"],
    );

    let mut dump = site.tenprint("dump latest src/large").pipe_stdout().spawn();
    dump.stdout_pipe().read_exact(&mut [0]).unwrap();
    assert_eq!(dump.wait().expect(141).stderr, "");
}
