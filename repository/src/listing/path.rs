//! Paths inside a snapshot.
//!
//! A path is names joined by `/`, with none in front. The root is the empty
//! path. A name is any bytes but `/` and zero, and is not empty, `.` or `..`.

use std::{cmp::Ordering, fmt::Write};

use tenprint_protocol::printable;

/// The order of a listing: a folder, then all that is in it, then its next sibling.
pub fn compare(left: &[u8], right: &[u8]) -> Ordering {
    let shared = shared_bytes(left, right);
    let rank = |path: &[u8]| path.get(shared).map(|&byte| (byte != b'/', byte));
    rank(left).cmp(&rank(right))
}

pub fn shared_bytes(left: &[u8], right: &[u8]) -> usize {
    left.iter().zip(right).take_while(|(a, b)| a == b).count()
}

/// Whether `path` is `folder` or lies below it.
pub fn is_within(path: &[u8], folder: &[u8]) -> bool {
    folder.is_empty() || matches!(path.strip_prefix(folder), Some([] | [b'/', ..]))
}

/// What is left of `path` after `folder`, if it lies within that.
pub fn below<'a>(path: &'a [u8], folder: &[u8]) -> Option<&'a [u8]> {
    match (folder, path.strip_prefix(folder)?) {
        ([] | [.., b'/'], rest) | (_, rest @ [] | [b'/', rest @ ..]) => Some(rest),
        _ => None,
    }
}

/// A bound above all that lies within `path`, and below everything after it.
/// The root has none.
pub fn after(path: &[u8]) -> Vec<u8> {
    [path, &[0]].concat()
}

/// The folder that holds `path`, and its name there.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    match memchr::memrchr(b'/', path) {
        Some(slash) => (&path[..slash], &path[slash + 1..]),
        None => (&[], path),
    }
}

/// `path`, and each folder above it up to the root.
pub fn upwards(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(path), |path| (!path.is_empty()).then(|| split(path).0))
}

pub fn join(folder: &[u8], name: &[u8]) -> Vec<u8> {
    match folder {
        [] | [.., b'/'] => [folder, name].concat(),
        _ if name.is_empty() => folder.to_vec(),
        _ => [folder, b"/", name].concat(),
    }
}

pub fn names(path: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    let names = path.split(|&byte| byte == b'/');
    names.filter(|name| !matches!(*name, [] | b"."))
}

pub fn is_valid(path: &[u8]) -> bool {
    let mut names = path.split(|&byte| byte == b'/');
    path.is_empty() || !path.contains(&0) && names.all(|name| !matches!(name, [] | b"." | b".."))
}

/// Turns a path as a user types it into a path inside a snapshot.
pub fn clean(typed: &[u8]) -> Vec<u8> {
    let mut kept = Vec::new();
    for name in names(typed) {
        match name {
            b".." => drop(kept.pop()),
            _ => kept.push(name),
        }
    }
    kept.join(&b'/')
}

/// Shows any bytes as one line that cannot drive a terminal. Different bytes never look alike.
pub fn display(bytes: &[u8]) -> String {
    let mut shown = String::with_capacity(bytes.len());
    for part in bytes.utf8_chunks() {
        shown.push_str(&printable(&part.valid().replace('\\', "\\\\")));
        for byte in part.invalid() {
            let _ = write!(shown, "\\x{byte:02x}");
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_order_is_name_by_name(left in "[a!](/?[a!0]){0,4}", right in "[a!](/?[a!0]){0,4}") {
            let (left, right) = (left.as_bytes(), right.as_bytes());
            prop_assert_eq!(compare(left, right), names(left).cmp(names(right)));
            let between = compare(right, left).is_ge() && compare(right, &after(left)).is_lt();
            prop_assert_eq!(between, is_within(right, left));
        }
    }

    #[test]
    fn paths_that_could_leave_a_folder_are_invalid() {
        for path in ["/a", "a/", "a//b", "..", "a/../b", "./a", "a\0"] {
            assert!(!is_valid(path.as_bytes()), "{path}");
        }
        assert!(is_valid(b".../\xff\\.."));
        assert_eq!(clean(b"/../a/./b/../c/"), b"a/c");
    }

    #[test]
    fn shown_names_are_one_harmless_line() {
        assert_eq!(display(b"a\n\x1b\xff\\xff"), r"a\n\u{1b}\xff\\xff");
    }
}
