//! Which paths a backup takes, and where they go.

use crate::support::*;

#[test]
fn a_path_comes_back_as_it_was_given() {
    let site = Site::new();
    site.files(
        "top/here/a/one top/here/a/two top/here/b top/beside/three top/far/deep/four top/far/five",
    );
    site.shell("ln -s ../far/deep top/here/link");
    let saved = |paths: &str| {
        site.tenprint(&format!("backup {paths}"))
            .current_dir(site.path("top/here"))
            .ok();
        site.paths().join(" ")
    };
    assert_eq!(saved("."), "/a /a/one /a/two /b /link");
    assert_eq!(saved("./a//one a/../b a/one link"), "/a /a/one /b /link");
    assert_eq!(
        saved("a/two a . ../beside"),
        "/a /a/one /a/two /b /beside /beside/three /link"
    );
    assert_eq!(saved("link/ link/../five"), "/five /link /link/four");
    assert_eq!(saved("link link/four"), "/link /link/four");

    let absolute = site.path("top/beside");
    site.tenprint("backup").arg(&absolute).ok();
    site.tenprint("restore latest --target out").ok();
    site.assert_identical("top/beside", &format!("out{}", absolute.display()));
    assert_eq!(
        site.snapshots().pop().unwrap()["paths"],
        serde_json::json!([absolute])
    );

    site.files("top/a/other");
    let refusal = site
        .tenprint("backup a ../a")
        .current_dir(site.path("top/here"))
        .fails(1);
    assert_contains(&refusal, &["top/here/a", "top/a", "absolute paths"]);
}

#[test]
fn a_missing_source_is_never_a_success() {
    let site = Site::new();
    site.files("src/file");
    site.write("empty-list", "# nothing\n");
    assert_contains(
        &site.tenprint("backup gone").fails(1),
        &["gone: No such file", "nothing to back up"],
    );
    site.tenprint("backup").arg("").fails(1);
    site.tenprint("backup --files-from empty-list").fails(1);
    site.tenprint("backup src --exclude src").fails(1);
    site.tenprint("backup").fails(2);
    assert!(site.snapshots().is_empty());
    assert_contains(
        &site.tenprint("backup src gone src/file/below").fails(3),
        &["gone: No such file", "src/file/below: Not a directory"],
    );
    assert_eq!(site.paths(), ["/src", "/src/file"]);
}

#[test]
fn the_repository_and_its_index_are_not_backed_up() {
    let site = Site::new();
    site.files("src/file");
    site.tenprint("backup . --index-dir src/index").ok();
    assert_eq!(site.paths(), ["/src", "/src/file"]);
    assert_contains(
        &site
            .tenprint("backup repo/snapshots --index-dir src/index")
            .fails(1),
        &["not backed up into itself"],
    );
}

#[test]
fn lists_of_paths_read_the_same_however_they_were_saved() {
    let site = Site::new();
    site.files("src/é.txt src/b.log src/c.log src/[x] src/left #hash");
    site.write(" space ", "");
    let list = "\u{feff}# wanted\r\n\r\n  src/é.txt \r\nsrc/*.log\r\nsrc/[x]";
    site.write(
        "utf16",
        list.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    let expected = ["/src", "/src/[x]", "/src/b.log", "/src/c.log", "/src/é.txt"];
    site.backup("--files-from utf16");
    assert_eq!(site.paths(), expected);
    site.tenprint("backup --files-from -").stdin(list).ok();
    assert_eq!(site.paths(), expected);

    site.write("verbatim", "#hash\n\n space \n");
    site.write("raw", "src/left\0");
    site.backup("--files-from-verbatim verbatim --files-from-raw raw");
    assert_eq!(site.paths(), ["/ space ", "/#hash", "/src", "/src/left"]);
    assert_contains(
        &site.tenprint("backup --files-from raw").fails(1),
        &["raw", "line 1 holds a zero byte"],
    );
    assert_contains(
        &site
            .tenprint("backup src --files-from -")
            .stdin("src/*.none")
            .fails(3),
        &["src/*.none: No such file"],
    );
}

#[test]
fn one_file_system_stops_at_mount_points_that_were_not_named() {
    let site = Site::new();
    site.files("src/file src/named/.keep src/other/.keep");
    if !can(
        "mount a file system",
        site.shell("unshare -m mount -t tmpfs none src/named 2>/dev/null && echo yes || true")
            == "yes\n",
    ) {
        return;
    }
    let script = r#"for at in named other; do mount -t tmpfs none src/$at; touch src/$at/inner; done; "$0" "$@""#;
    site.under(
        &["unshare", "-m", "sh", "-ec", script],
        "backup --one-file-system src src/named",
    )
    .ok();
    assert_eq!(
        site.paths(),
        [
            "/src",
            "/src/file",
            "/src/named",
            "/src/named/inner",
            "/src/other"
        ]
    );
}

#[test]
fn unchanged_files_are_not_read_again_however_their_folder_is_spelled() {
    let site = Site::new();
    site.files("top/src/a top/src/src/a top/src/z top/other/b");
    site.shell("ln -s top above; ln -s top/src link");
    let absolute = site.path("top/src").display().to_string();
    let unchanged = |folder: &str, paths: &str| {
        let run = site
            .tenprint(&format!("backup {paths}"))
            .current_dir(site.path(folder));
        number(&run.json(), "files_unchanged")
    };
    assert_eq!(unchanged("top", "src"), 0);
    for (folder, paths) in [
        ("", "top/src"),
        ("top/src", "."),
        ("", &absolute),
        ("top/other", "../src/"),
        ("", "above/src"),
        ("", "link/"),
        ("top", "./src"),
    ] {
        assert_eq!(unchanged(folder, paths), 3, "{paths} in {folder}");
    }
    // The two folders swap their places in the listing.
    assert_eq!(unchanged("top", "src other"), 0);
    assert_eq!(
        unchanged("top", &format!("src {}", site.path("top/other").display())),
        4
    );
    site.tenprint("restore latest:src --target out").ok();
    site.assert_identical("top/src", "out");
}

#[test]
fn set_path_makes_one_series_of_changing_names() {
    let site = Site::new();
    site.files("snap/1/kept snap/1/tmp/x snap/1/cache/x snap/1/deep/kept");
    let flags = "--set-path /srv/data --exclude /srv/data/tmp --exclude snap/*/cache";
    let first = site.backup(&format!("snap/1 {flags}"));
    site.shell("mv snap/1 snap/2; ln -s 2 snap/newest");
    let second = site.backup(&format!("snap/newest {flags}"));
    assert_eq!(
        (&second["parent_id"], number(&second, "files_unchanged")),
        (&first["snapshot_id"], 2)
    );
    assert_eq!(
        site.paths().join(" "),
        "/srv /srv/data /srv/data/deep /srv/data/deep/kept /srv/data/kept"
    );
    assert_eq!(
        site.snapshots()[1]["paths"],
        serde_json::json!(["/srv/data"])
    );

    site.tenprint("backup . --set-path /")
        .current_dir(site.path("snap/2/deep"))
        .ok();
    assert_eq!(site.paths(), ["/kept"]);
    site.backup("snap/2/kept --set-path /etc/renamed");
    assert_eq!(
        site.tenprint("dump latest /etc/renamed").ok().stdout(),
        "snap/1/kept"
    );
    assert_contains(
        &site.tenprint("backup snap/2/kept --set-path /").fails(1),
        &["only a folder"],
    );
    for misuse in [
        "snap/2 snap/newest --set-path /a",
        "snap/2 --set-path a",
        "--stdin --set-path /a",
    ] {
        site.tenprint(&format!("backup {misuse}")).fails(2);
    }
}

#[test]
fn read_special_saves_what_pipes_and_devices_give_each_time() {
    let site = Site::new();
    site.files("src/plain");
    site.shell("mkfifo src/first far; ln -s ../far src/second; ln -s plain src/link; ln -s /dev/null src/void");
    for (seed, flags) in [(1, "--two-pass"), (2, "--ignore-inode")] {
        let content = [seed, seed + 10].map(|seed| tenprint_testkit::data::bytes(seed, 300_000));
        let backup = site
            .tenprint(&format!("backup src --read-special {flags}"))
            .spawn();
        let (pipes, fed) = (
            ["src/first", "far"].map(|name| site.path(name)),
            content.clone(),
        );
        // Not joined, so that a backup that never opens the pipes fails the test and does not hang it.
        std::thread::spawn(move || {
            pipes
                .iter()
                .zip(fed)
                .for_each(|(pipe, bytes)| std::fs::write(pipe, bytes).unwrap())
        });
        assert_contains(
            &backup.wait().expect(0).stderr,
            &["src/void: nothing could be read"],
        );
        site.tenprint("restore latest --target out --overwrite if-changed")
            .ok();
        assert_eq!(
            site.shell("cd out/src; stat -c %F first second link void"),
            "regular file\nregular file\nsymbolic link\nregular empty file\n"
        );
        assert!([site.read("out/src/first"), site.read("out/src/second")] == content);
    }
}
