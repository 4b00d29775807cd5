//! How little is stored, and what becomes of a restore when some of it is lost.

use std::fs;

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use tenprint_testkit::{data, tree};

use crate::{bytes_below, figure, files_below, on_repo, sandbox};

#[test]
fn ten_generations_of_small_edits_deduplicate_nine_to_one() {
    let sandbox = sandbox();
    on_repo(&sandbox, &["init", "--no-encryption"]).ok();
    let (mut file, mut random) = (data::bytes(1, 16 << 20), SmallRng::seed_from_u64(2));
    let mut read = 0;
    for generation in 0..10 {
        for _ in (0..15).filter(|_| generation > 0) {
            let start = random.random_range(0..file.len() - 3000);
            let end = start + random.random_range(1000..3000);
            file.splice(
                start..end,
                data::bytes(random.random(), random.random_range(1000..3000)),
            );
        }
        sandbox.write("file", &file);
        let flags = if generation % 3 == 2 {
            &["--two-pass"][..]
        } else {
            &[]
        };
        read += figure(
            &on_repo(&sandbox, &["backup", "file"]).args(flags).json(),
            "bytes_read",
        );
    }
    let stored = bytes_below(&sandbox.path("repo/containers"));
    assert!(read >= 9 * stored, "{read} bytes took {stored}");
    let restored = on_repo(&sandbox, &["restore", "latest", "--target", "out"]).json();
    assert!(fs::read(sandbox.path("out/file")).unwrap() == file);
    assert!(
        figure(&restored, "bytes_downloaded") < stored + (1 << 20),
        "a frame was read twice"
    );
    assert!(on_repo(&sandbox, &["dump", "latest", "file"]).ok().stdout == file);
}

#[test]
fn unchanged_data_stores_no_new_chunk_from_any_client() {
    let sandbox = sandbox();
    data::tree(&sandbox.path("tree"), 1, 60, 200_000);
    on_repo(&sandbox, &["init"]).ok();
    let first = on_repo(&sandbox, &["backup", "tree"]).json();
    assert!(figure(&first, "chunks_new") > 50);
    let other = [
        "--host",
        "other",
        "--lookahead",
        "4K",
        "--compression",
        "max",
    ];
    for flags in [&["--force"][..], &other] {
        let again = on_repo(&sandbox, &["backup", "tree"]).args(flags).json();
        assert_eq!(again["bytes_read"], first["bytes_read"]);
        assert_eq!(
            (figure(&again, "chunks_new"), figure(&again, "bytes_new")),
            (0, 0)
        );
    }
}

#[test]
fn a_damaged_or_missing_container_is_named_and_spares_the_other_files() {
    let sandbox = sandbox();
    on_repo(&sandbox, &["init", "--no-encryption"]).ok();
    sandbox.write("tree/old", data::bytes(1, 300_000));
    on_repo(&sandbox, &["backup", "tree"]).ok();
    let containers = files_below(&sandbox.path("repo/containers"));
    let container = containers
        .iter()
        .max_by_key(|path| path.metadata().unwrap().len())
        .unwrap();
    sandbox.write("tree/new", data::bytes(2, 300_000));
    on_repo(&sandbox, &["backup", "tree", "--limit-upload", "10M"]).ok();
    on_repo(&sandbox, &["restore", "latest", "--target", "whole"]).ok();
    tree::assert_same(sandbox.path("tree"), sandbox.path("whole/tree"));

    let restore = |target: &str| {
        let stderr = on_repo(&sandbox, &["restore", "latest", "--target", target]).fails(1);
        let name = container.file_name().unwrap().to_str().unwrap();
        assert!(
            stderr.contains(name) && stderr.contains("tree/old") && stderr.contains(target),
            "{stderr}"
        );
        assert!(
            fs::read(sandbox.path(target).join("tree/new")).unwrap() == data::bytes(2, 300_000)
        );
    };
    let mut bytes = fs::read(container).unwrap();
    bytes[1000] ^= 1;
    fs::write(container, bytes).unwrap();
    restore("damaged");
    fs::remove_file(container).unwrap();
    restore("missing");
}
