//! Cutting off a record that a power cut tore.
//!
//! RocksDB's write-ahead logs and its manifest are sequences of records, each synced
//! before the next is begun. The sectors of a record that was never synced reach the
//! disk in any order. RocksDB passes over a last record that is too short, but takes
//! one with a bad checksum for damage.
//!
//! A bad record that another follows was synced, so it is damage. For the last
//! record, the [watermark](super::watermark) decides.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

/// A record is cut into fragments, none of which crosses a block's end.
const BLOCK_BYTES: usize = 32 << 10;
/// A checksum of 4 bytes, a length of 2, and the kind.
const HEADER_BYTES: usize = 7;

const WHOLE: u8 = 1;
const FIRST: u8 = 2;
const MIDDLE: u8 = 3;
const LAST: u8 = 4;

/// The unreadable last record of a file.
pub(super) struct TornRecord {
    pub path: PathBuf,
    offset: u64,
    bytes: Vec<u8>,
}

impl TornRecord {
    /// Those in the files that RocksDB may have been writing in `folder`.
    pub fn find_all(folder: &Path) -> io::Result<Vec<Self>> {
        let logs = write_ahead_logs(folder)?;
        let mut written = Vec::new();
        for log in &logs {
            if fs::metadata(log)?.len() > 0 {
                written.push(log.clone());
            }
        }
        // The watermark misses a lost flush once later writes stand above it. The manifest's
        // last record is therefore kept if it may be that of a flush whose log is gone.
        let is_flushing = logs.len() > 1 || written.is_empty();
        let current = fs::read_to_string(folder.join("CURRENT"))?;
        let manifest = is_flushing.then(|| folder.join(current.trim()));
        let files = written.pop().into_iter().chain(manifest);
        files
            .filter_map(|path| Self::find(path).transpose())
            .collect()
    }

    fn find(path: PathBuf) -> io::Result<Option<Self>> {
        let mut bytes = fs::read(&path)?;
        Ok(torn_from(&bytes).map(|offset| Self {
            path,
            offset: offset as u64,
            bytes: bytes.split_off(offset),
        }))
    }

    pub fn cut_off(&self) -> io::Result<()> {
        let file = File::options().write(true).open(&self.path)?;
        file.set_len(self.offset)?;
        file.sync_all()
    }

    pub fn put_back(&self) -> io::Result<()> {
        let file = File::options().write(true).open(&self.path)?;
        file.write_all_at(&self.bytes, self.offset)
    }
}

/// RocksDB's own logs in `folder`, the oldest first.
pub(super) fn write_ahead_logs(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut logs = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name();
        let number = name.to_str().and_then(|name| name.strip_suffix(".log"));
        if let Some(number) = number.and_then(|number| number.parse::<u64>().ok()) {
            logs.push((number, entry.path()));
        }
    }
    logs.sort_unstable();
    Ok(logs.into_iter().map(|(_, path)| path).collect())
}

/// Where the last record begins, if it alone is unreadable.
pub(crate) fn torn_from(file: &[u8]) -> Option<usize> {
    let (mut at, mut whole_until) = (0, 0);
    while let Some((kind, end)) = fragment(file, at) {
        if matches!(kind, WHOLE | LAST) {
            whole_until = end;
        }
        let room = BLOCK_BYTES - end % BLOCK_BYTES;
        at = if room < HEADER_BYTES { end + room } else { end };
    }
    // A bad header hides where its fragment ends, so every offset is tried.
    let begins_record = |at| matches!(fragment(file, at), Some((WHOLE | FIRST, _)));
    let is_followed = (at..file.len()).any(begins_record);
    (whole_until < file.len() && !is_followed).then_some(whole_until)
}

/// The kind and the end of the sound fragment at `at`, if there is one.
fn fragment(file: &[u8], at: usize) -> Option<(u8, usize)> {
    let &[a, b, c, d, low, high, kind] = file.get(at..)?.first_chunk()?;
    let length = HEADER_BYTES + usize::from(u16::from_le_bytes([low, high]));
    if !matches!(kind, WHOLE | FIRST | MIDDLE | LAST) || at % BLOCK_BYTES + length > BLOCK_BYTES {
        return None;
    }
    let checksum = crc_fast::crc32_iscsi(file.get(at + HEADER_BYTES - 1..at + length)?);
    let masked = checksum.rotate_right(15).wrapping_add(0xa282_ead8);
    (masked == u32::from_le_bytes([a, b, c, d])).then_some((kind, at + length))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        folder::DataFolder,
        log::{Edit, Store},
    };

    const SECTOR_BYTES: usize = 512;

    /// A closed store whose last write has `length` bytes, and whose watermark is from before it.
    struct Scene {
        folder: DataFolder,
        log: PathBuf,
        /// Where the first write and the last begin in `log`.
        offsets: [usize; 2],
        acknowledged: Vec<u8>,
        _root: tempfile::TempDir,
    }

    impl Scene {
        fn new(length: usize) -> Self {
            let root = tempfile::tempdir().unwrap();
            let folder = DataFolder::open(root.path()).unwrap();
            let store = Store::open(&folder, 1 << 30).unwrap();
            let log = write_ahead_logs(&folder.logs()).unwrap().pop().unwrap();
            let write = |key: &[u8], length| {
                let offset = fs::metadata(&log).unwrap().len() as usize;
                let edit = Edit::put(key, &"x".repeat(length)).unwrap();
                store.write_blocking(vec![edit]).unwrap();
                offset
            };
            let first = write(b"first", 3000);
            let before = fs::read(folder.watermark()).unwrap();
            let last = write(b"last", length);
            store.close();
            let acknowledged = fs::read(folder.watermark()).unwrap();
            fs::write(folder.watermark(), before).unwrap();
            Self {
                folder,
                log,
                offsets: [first, last],
                acknowledged,
                _root: root,
            }
        }

        fn open(&self) -> io::Result<[bool; 2]> {
            let store = Store::open(&self.folder, 1 << 30)?;
            let found = ["first", "last"].map(|key| store.get::<String>(key.as_bytes()));
            store.close();
            Ok(found.map(|value| value.unwrap().is_some()))
        }
    }

    fn spoil(path: &Path, at: usize, filler: u8) -> Vec<u8> {
        let mut bytes = fs::read(path).unwrap();
        let end = bytes.len().min(at + SECTOR_BYTES);
        bytes[at..end].fill(filler);
        fs::write(path, &bytes).unwrap();
        bytes
    }

    #[test]
    fn any_sector_of_an_unacknowledged_record_may_be_lost() {
        for (length, skip) in [
            (900, 0),
            (900, 400),
            (99_000, 0),
            (99_000, 40_000),
            (99_000, 98_900),
        ] {
            for filler in [0, 0x5a] {
                let scene = Scene::new(length);
                spoil(&scene.log, scene.offsets[1] + skip, filler);
                assert_eq!(scene.open().unwrap(), [true, false], "{length} {skip}");
            }
        }
    }

    #[test]
    fn a_torn_record_that_was_acknowledged_is_refused_and_kept() {
        let scene = Scene::new(900);
        fs::write(scene.folder.watermark(), &scene.acknowledged).unwrap();
        let spoiled = spoil(&scene.log, scene.offsets[1] + 400, 0);
        assert_eq!(scene.open().unwrap_err().kind(), io::ErrorKind::InvalidData);
        assert_eq!(fs::read(&scene.log).unwrap(), spoiled);
    }

    #[test]
    fn a_bad_record_that_another_follows_is_refused_without_the_watermark() {
        for skip in [0, 1000] {
            let scene = Scene::new(900);
            fs::write(scene.folder.watermark(), "").unwrap();
            spoil(&scene.log, scene.offsets[0] + skip, 0x01);
            assert_eq!(scene.open().unwrap_err().kind(), io::ErrorKind::InvalidData);
        }
    }

    #[test]
    fn a_torn_flush_is_cut_off_unless_its_log_is_gone() {
        for is_log_left in [true, false] {
            let scene = Scene::new(900);
            let store = Store::open(&scene.folder, 1 << 30).unwrap();
            let write = |key: &[u8], length| {
                let edit = Edit::put(key, &"x".repeat(length)).unwrap();
                store.write_blocking(vec![edit]).unwrap();
            };
            write(b"small", 10);
            let logs = scene.folder.logs();
            let log = write_ahead_logs(&logs).unwrap().pop().unwrap();
            let before = [&log, &scene.folder.watermark()].map(|path| fs::read(path).unwrap());
            let manifest = logs.join(fs::read_to_string(logs.join("CURRENT")).unwrap().trim());
            let flush_offset = fs::metadata(&manifest).unwrap().len() as usize;
            // It skips the log, and is flushed at once.
            write(b"large", 3 << 20);
            store.close();
            fs::write(scene.folder.watermark(), &before[1]).unwrap();
            if is_log_left {
                fs::write(&log, &before[0]).unwrap();
            }
            spoil(&manifest, flush_offset + 20, 0x5a);
            let reopened = Store::open(&scene.folder, 1 << 30).ok();
            let found = reopened.map(|store| {
                ["small", "large"].map(|key| store.get::<String>(key.as_bytes()).unwrap().is_some())
            });
            assert_eq!(found, is_log_left.then_some([true, false]));
        }
    }
}
