//! What must hold for any list.

use std::io::{self, Read};

use tenprint_client::Entry;

use super::{Sink, Values, read_into};

/// A few packed bytes can stand for any number of entries.
const MOST_ENTRIES: usize = 10_000;

struct Entries(Vec<Entry>);

impl Sink for Entries {
    fn entry(&mut self, entry: Entry) -> anyhow::Result<()> {
        anyhow::ensure!(self.0.len() < MOST_ENTRIES, "that is enough");
        self.0.push(entry);
        Ok(())
    }

    fn warn(&mut self, _: String) {}
}

/// Gives a few bytes at a time, as a pipe may.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(7).read(buffer)
    }
}

/// Takes a list of fingerprints, in any of its forms. It must read the same from a file and from a pipe.
pub fn check_list(input: &[u8]) -> bool {
    fn read(saved: impl Read, values: Values) -> Option<Vec<Entry>> {
        let mut entries = Entries(Vec::new());
        read_into(saved, values, &mut entries).ok()?;
        Some(entries.0)
    }
    let (whole, trickled) = (
        read(input, Values::Used),
        read(Trickle(input), Values::Used),
    );
    assert_eq!(whole, trickled);
    whole.is_some() | read(input, Values::Ignored).is_some()
}
