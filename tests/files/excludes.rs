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
