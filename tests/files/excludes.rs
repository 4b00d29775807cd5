//! What a backup leaves out.

use crate::support::*;

#[test]
fn patterns_markers_and_sizes_leave_files_out() {
    let site = Site::new();
    site.files("src/a.o src/keep.o src/b.c src/build/x src/PHOTO.JPG src/cache/x src/fake/x src/private/x src/private/.skip");
    site.write(
        "src/cache/CACHEDIR.TAG",
        "Signature: 8a477f597d28d172789f06886806bc55\n# more",
    );
    site.write("src/fake/CACHEDIR.TAG", "not the signature");
    site.write("src/huge", [0; 1025]);
    site.backup("src -e *.o -e !keep.o -e src/build -e /src --iexclude *.jpg --exclude-caches --exclude-if-present .skip --exclude-larger-than 1k");
    let expected = "/src /src/b.c /src/cache /src/cache/CACHEDIR.TAG /src/fake /src/fake/CACHEDIR.TAG /src/fake/x /src/keep.o /src/private /src/private/.skip";
    assert_eq!(site.paths().join(" "), expected);
}

#[test]
fn exclude_files_read_the_same_however_they_were_saved() {
    let site = Site::new();
    site.files("src/é.tmp src/kept src/by-variable src/$cash src/last");
    let text = "\u{feff}é.*\r\n\r\n# kept\r\n ${TOP}/by-variable \r\n$$cash\r\nlast";
    for saved in [
        text.into(),
        text.encode_utf16()
            .flat_map(u16::to_be_bytes)
            .collect::<Vec<_>>(),
    ] {
        site.write("patterns", saved);
        site.tenprint("backup src --exclude-file patterns")
            .env("TOP", site.path("src"))
            .ok();
        assert_eq!(site.paths(), ["/src", "/src/kept"]);
    }
    let refusal = site
        .tenprint("backup src --exclude-file patterns")
        .env_remove("TOP")
        .fails(1);
    assert_contains(&refusal, &["patterns", "line 4", "not set"]);
    assert_contains(
        &site.tenprint("backup src --exclude [a").fails(2),
        &["`[a`"],
    );
    assert_contains(
        &site.tenprint("backup src --exclude-file gone").fails(1),
        &["gone"],
    );

    site.write("legacy", b"last\n\xe9.tmp\n");
    assert_contains(
        &site
            .tenprint("backup src --exclude-file legacy")
            .ok()
            .stderr,
        &["legacy: line 2 is not UTF-8"],
    );
}

#[test]
fn what_is_marked_nodump_is_left_out_unopened() {
    let site = Site::new();
    site.files("src/kept src/marked src/scratch/inner src/scratch/wanted");
    let marks = "chattr +d src/marked src/scratch 2>/dev/null && echo yes || true";
    if !can("set the nodump flag", site.shell(marks) == "yes\n") || !can_drop_rights() {
        return;
    }
    site.backup("src");
    assert_eq!(site.paths().len(), 6);
    site.shell("chmod 0 src/marked; chmod 100 src/scratch");
    site.unprivileged("backup src --exclude-nodump").ok();
    assert_eq!(site.paths(), ["/src", "/src/kept"]);
    let warnings = site
        .unprivileged("backup src/marked src/scratch/wanted --exclude-nodump")
        .ok()
        .stderr;
    assert_contains(&warnings, &["src/marked: it was named"]);
    assert_eq!(
        site.paths(),
        ["/src", "/src/scratch", "/src/scratch/wanted"]
    );
}

#[test]
fn what_is_left_out_cannot_fail_the_backup() {
    if !can_drop_rights() {
        return;
    }
    let site = Site::new();
    site.files("src/kept src/closed/inner src/large");
    site.write("src/large", [0; 2000]);
    site.shell("chmod 0 src/closed src/large");
    site.unprivileged(
        "backup src gone src/closed/inner --exclude gone --exclude closed --exclude-larger-than 1k",
    )
    .ok();
    assert_eq!(site.paths(), ["/src", "/src/kept"]);
}
