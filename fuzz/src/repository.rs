//! What a repository holds, as it is once unsealed. docs/internals/repository-format.md gives the layouts.
//!
//! These parsers are private to `tenprint-repository`, so the checks are in there.

use tenprint_repository::{encoding::Put, fuzzing};

use crate::target::{Target, texts};

/// A container's table as a blob, and then its small chunks.
pub const TABLE: Target = Target {
    name: "table",
    check: fuzzing::check_table,
    samples: tables,
};

/// A recipe, or a branch of one.
pub const RECIPE: Target = Target {
    name: "recipe",
    check: fuzzing::check_recipe,
    samples: || vec![recipe(0, &[]), recipe(0, &[5]), recipe(2, &[1 << 40, 9])],
};

/// A block's key as a blob, and then the block.
pub const LISTING: Target = Target {
    name: "listing",
    check: fuzzing::check_listing,
    samples: listings,
};

/// A snapshot's file, without and with the fields that came after 0.1.0.
pub const SNAPSHOT: Target = Target {
    name: "snapshot",
    check: fuzzing::check_snapshot,
    samples: snapshots,
};

/// The name of a hint, or of a pending record.
pub const NAME: Target = Target {
    name: "name",
    check: fuzzing::check_name,
    samples: || {
        let (token, id) = ("0123456789abcdef", "0123456789abcdef".repeat(2));
        let hint = format!("{token}.{token}.1-27.{id}.b.{token}");
        texts(&[&hint, &format!("1-27-{id}")])
    },
};

/// A file of shortcuts.
pub const SHORTCUTS: Target = Target {
    name: "shortcuts",
    check: fuzzing::check_shortcuts,
    samples: || vec![varints(&[2, 1, 2, 1, 300, 1, 3, 2, 1 << 40])],
};

/// The cache's entry for a container. Its other entries are tables, listings and snapshots.
pub const CACHE: Target = Target {
    name: "cache",
    check: fuzzing::check_cached_ending,
    samples: || {
        let (listed, lengths) = ([9; 16], [40_u32, 60].map(u32::to_le_bytes).concat());
        vec![[&listed[..], &[7; 40], &lengths, b"\x01TPRC"].concat()]
    },
};

fn snapshots() -> Vec<Vec<u8>> {
    let one = |text: &str| [vec![1], blob(text.as_bytes())].concat();
    let first = [
        one("host"),
        one("/home"),
        one("tag"),
        varints(&[3, 4000, 0]),
        blob(b"home"),
        blob(b"a block"),
    ];
    let later = [vec![0], one("/var/home"), blob(&[5; 16]), blob(&[])];
    let file = |record: Vec<u8>| [varints(&[1 << 40, 1, 27]), blob(&record)].concat();
    vec![
        file(first.concat()),
        file([first.concat(), later.concat()].concat()),
    ]
}

fn varints(numbers: &[u64]) -> Vec<u8> {
    let mut out = Vec::new();
    numbers.iter().for_each(|&number| out.put_varint(number));
    out
}

fn blob(bytes: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_blob(bytes);
    out
}

fn tables() -> Vec<Vec<u8>> {
    let piece = |length: u64, kind| length << 2 | kind;
    let empty = varints(&[1, 4, 0, 32, 0, 0]);
    let table = [
        // Two frames, the block of small chunks, and three chunks.
        varints(&[0, 4, 2, 40, 300, 37, 12, 60, 38, 3]),
        vec![1; 20],
        varints(&[1, piece(302, 0)]),
        vec![2; 20],
        varints(&[3, piece(6, 2), 1, 2]),
        vec![8; 20],
        varints(&[0, piece(5, 0), piece(3, 3), 7]),
        vec![3; 20],
        varints(&[2, piece(9, 1), piece(5, 0)]),
    ];
    let smalls = [&[1, 2][..], &[4; 16], &[6], &[5; 16], &[8, 0]].concat();
    // Version 2 begins with the key to its frames.
    let owned = [blob(&[6; 32]), table.concat()].concat();
    let with_smalls = |table: &[u8]| [blob(table), smalls.clone()].concat();
    vec![
        blob(&empty),
        with_smalls(&table.concat()),
        with_smalls(&owned),
    ]
}

fn recipe(depth: u8, sizes: &[u64]) -> Vec<u8> {
    let mut out = varints(&[sizes.len() as u64]);
    out.extend(sizes.first().map(|_| depth));
    for &size in sizes {
        out.extend([7; 20]);
        out.extend(varints(&[1, 300, size]));
    }
    out
}

fn listings() -> Vec<Vec<u8>> {
    let item = |dropped, added: &str, body: &[u8]| {
        [varints(&[dropped]), blob(added.as_bytes()), blob(body)].concat()
    };
    let common = |flags| varints(&[flags, 0o755, 1000, 100, 2, 999_999_999]);
    let plain = |kind: &[u8]| [&common(0)[..], kind].concat();
    let file = [
        common(15),
        // A hard link, an attribute, a stamp and two holes.
        varints(&[1, 9, 2, 1]),
        blob(b"user.a"),
        blob(b"value"),
        varints(&[9, 4, 0, 2, 0, 4096, 3, 4096]),
        b"f".into(),
        recipe(0, &[5, 6]),
    ];
    let leaf = [
        blob(b"home/a"),
        vec![0],
        item(0, "", &plain(b"d")),
        item(0, "/.file", &file.concat()),
        item(5, "link", &plain(b"l\x02..")),
        item(6, "b", &plain(b"c\x01\x03")),
    ];
    let inner = [
        blob(b""),
        vec![1],
        item(0, "", &recipe(0, &[80])),
        item(0, "home/a", &recipe(0, &[90, 70])),
    ];
    vec![leaf.concat(), inner.concat()]
}
