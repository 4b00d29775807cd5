//! Noticing that RocksDB has lost writes that it had made durable.
//!
//! RocksDB takes a write-ahead log that was cut short, or deleted, for one that
//! ends there. A node that went on would have forgotten votes and acknowledged
//! entries. So the sequence number of each synced write is noted in a file beside
//! the database. That file is synced only once the node is idle: it can lag, but never
//! run ahead.

use std::{fs::File, io, os::unix::fs::FileExt, path::Path, time::SystemTime};

use tenprint_protocol::simulation;

/// A sequence number and its complement, both little-endian.
pub(super) struct Watermark(File);

impl Watermark {
    pub fn open(path: &Path) -> io::Result<Self> {
        File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(path)
            .map(Self)
    }

    /// Refuses a database that has not got as far as the mark.
    pub fn check(&self, sequence: u64) -> io::Result<()> {
        let mut words = [[0; 8]; 2];
        let is_whole = self.0.read_exact_at(words.as_flattened_mut(), 0).is_ok();
        let [mark, complement] = words.map(u64::from_le_bytes);
        if is_whole && mark == !complement && sequence < mark {
            let cause = format!(
                "its Raft logs have lost their last {} writes",
                mark - sequence
            );
            return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
        }
        Ok(())
    }

    /// Notes a write that is on disk. Failing to only leaves the mark behind.
    pub fn raise(&self, sequence: u64) {
        let _ = self.0.write_all_at(
            [sequence, !sequence].map(u64::to_le_bytes).as_flattened(),
            0,
        );
    }

    /// Makes the mark durable. The new time gives the disk something to write in any case.
    pub fn sync(&self) -> io::Result<()> {
        match self.0.set_modified(SystemTime::now()) {
            Err(error) if error.kind() == io::ErrorKind::ReadOnlyFilesystem => Err(error),
            _ => simulation::sync_all(&self.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::{
        folder::DataFolder,
        log::{Edit, Store},
    };

    #[test]
    fn a_write_ahead_log_that_was_cut_short_is_refused() {
        let root = tempfile::tempdir().unwrap();
        let folder = DataFolder::open(root.path()).unwrap();
        let store = Store::open(&folder, 64 << 20).unwrap();
        store
            .write_blocking(vec![Edit::put(*b"key", &1_u64).unwrap()])
            .unwrap();
        store.close();
        for entry in std::fs::read_dir(folder.logs()).unwrap() {
            let path = entry.unwrap().path();
            if path.extension().is_some_and(|extension| extension == "log") {
                std::fs::write(path, "").unwrap();
            }
        }
        let refusal = Store::open(&folder, 64 << 20).err().unwrap().to_string();
        assert!(refusal.contains("lost their last 1 writes"), "{refusal}");
    }
}
