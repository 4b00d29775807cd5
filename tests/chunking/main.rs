//! Choosing chunking settings, and backing up with them.

mod analyze;
mod deduplicator;
mod policies;

use tenprint_testkit::{Sandbox, data};

fn sandbox() -> Sandbox {
    Sandbox::new(env!("CARGO_BIN_EXE_tenprint"))
}

/// Three MiB of noise, and the same with four stretches replaced by longer ones.
fn two_generations() -> [Vec<u8>; 2] {
    let old = data::bytes(1, 3 << 20);
    let mut new = old.clone();
    for edit in 1..=4 {
        let at = edit * 700_000;
        new.splice(at..at + 1000, data::bytes(10 + edit as u64, 1007));
    }
    [old, new]
}
