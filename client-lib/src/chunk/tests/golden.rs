//! Pins the cuts of every stored setting. A failure here means that new backups
//! would stop deduplicating against old ones: give the new rule a new name.

use std::fmt::Write;

use super::*;
use crate::policy::tests::{Stream, chunks_in_windows};

/// Noise, text-like bytes, zeros and a short period.
fn stream() -> Vec<u8> {
    let text = random_bytes(11, 200_000)
        .into_iter()
        .map(|byte| b'a' + byte % 26)
        .collect();
    [
        random_bytes(10, 600_000),
        text,
        vec![0; 70_000],
        b"abc".repeat(10_000),
        random_bytes(12, 100_001),
    ]
    .concat()
}

fn summary(settings: &Settings, lengths: &[usize]) -> String {
    let digest = blake3::hash(format!("{lengths:?}").as_bytes()).to_hex();
    let Settings {
        chunker,
        policy,
        size,
        hash,
        backup_levels,
        ..
    } = settings;
    let first = &lengths[..lengths.len().min(3)];
    format!(
        "{chunker} {policy} {size} {hash} {backup_levels}: {} chunks {first:?} {}",
        lengths.len(),
        &digest[..12]
    )
}

#[test]
fn cuts_never_change() {
    let (first, mut actual) = (stream(), String::new());
    for &chunker in Algorithm::ALL {
        let levels = if chunker.is_rabin() { 3 } else { 0 };
        for (size, backup_levels) in [(256, 0), (1001, levels), (4096, 0), (65536, 0)] {
            let settings = Settings {
                backup_levels,
                ..plain(chunker, size)
            };
            writeln!(
                actual,
                "{}",
                summary(&settings, &lengths(&settings, &first))
            )
            .unwrap();
        }
    }
    // The policies that ask the index show their rules only on a second generation.
    let second = [&first[..300_000], b"an edit", &first[300_000..]].concat();
    for (&policy, &hash) in Policy::ALL
        .iter()
        .flat_map(|policy| Hash::ALL.iter().map(move |hash| (policy, hash)))
    {
        let settings = Settings {
            policy,
            hash,
            ..Settings::default()
        };
        let streams = [&first, &second].map(|bytes| Stream::new(&settings, bytes));
        let chunks = chunks_in_windows(&settings, &streams, usize::MAX);
        let lengths: Vec<_> = chunks.iter().map(|&(_, length)| length as usize).collect();
        writeln!(actual, "{}", summary(&settings, &lengths)).unwrap();
    }
    assert!(
        actual.lines().eq(include_str!("golden.txt").lines()),
        "the cuts are now:\n{actual}"
    );
}
