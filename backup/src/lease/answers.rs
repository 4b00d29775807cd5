//! What the index has told a backup, kept so that it can be asked again.

use std::io::{self, Read, Seek, SeekFrom, Write};

use tempfile::SpooledTempFile;
use tenprint_protocol::Entry;

/// Past this, the answers wait in an unnamed temporary file.
const MEMORY_BYTES: usize = 1 << 20;
/// The folder for temporary files may itself be in memory.
const LIMIT_BYTES: usize = 256 << 20;
const BATCH_ENTRIES: usize = 1 << 18;

/// Most backups never need these, so failing to keep them fails nothing by itself.
pub(super) struct Answers {
    /// `None` once some could not be kept.
    file: Option<SpooledTempFile>,
    bytes: usize,
}

impl Answers {
    pub(super) fn new() -> Self {
        Self {
            file: Some(SpooledTempFile::new(MEMORY_BYTES)),
            bytes: 0,
        }
    }

    pub(super) fn add(&mut self, entries: &[Entry]) {
        let Some(file) = &mut self.file else {
            return;
        };
        let bytes: &[u8] = bytemuck::cast_slice(entries);
        self.bytes += bytes.len();
        if self.bytes > LIMIT_BYTES
            || file
                .seek(SeekFrom::End(0))
                .and_then(|_| file.write_all(bytes))
                .is_err()
        {
            self.file = None;
        }
    }

    /// Those from number `first` on, or a batch of them. None are left if it is empty.
    pub(super) fn batch(&mut self, first: usize) -> io::Result<Vec<Entry>> {
        let file = self.file.as_mut().ok_or(io::ErrorKind::NotFound)?;
        let count = (self.bytes / size_of::<Entry>() - first).min(BATCH_ENTRIES);
        let mut entries = vec![bytemuck::Zeroable::zeroed(); count];
        file.seek(SeekFrom::Start((first * size_of::<Entry>()) as u64))?;
        file.read_exact(bytemuck::cast_slice_mut(&mut entries))?;
        Ok(entries)
    }
}

#[cfg(test)]
mod tests {
    use tenprint_protocol::Fingerprint;

    use super::*;

    #[test]
    fn all_come_back_in_order_however_reading_and_adding_take_turns() {
        let entries = Vec::from_iter(
            (0..300_000).map(|number| Entry::new(Fingerprint::from_prefix(number), number)),
        );
        let mut answers = Answers::new();
        for part in entries.chunks(30_000) {
            answers.add(part);
            assert_eq!(answers.batch(0).unwrap()[0], entries[0]);
        }
        let parts = [0, BATCH_ENTRIES, entries.len()].map(|first| answers.batch(first).unwrap());
        assert!(parts.concat() == entries);
    }
}
