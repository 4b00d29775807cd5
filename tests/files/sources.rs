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
