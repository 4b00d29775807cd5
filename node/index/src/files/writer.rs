//! Writing layer files, and putting them in place of what they were made from.

use std::{
    fs::{self, File},
    io::Write,
    path::PathBuf,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use crc_fast::crc32_iscsi as checksum;
use tenprint_protocol::{Entry, Fingerprint, Interval, simulation};

use crate::{
    error::{IndexError, Result},
    files::{
        folder::{self, Folder},
        layer_file::{HEADER, LayerFile, READ_BLOCKS, Signpost, Summary},
    },
    memory::{
        filter::{self, Filter},
        layers::{BLOCK_ENTRIES, Layer, Level, Section, Sections, Windows},
        memtable::Memtable,
        search::earlier,
    },
};

/// Syncs that overlap share the file system's journal commits.
const SYNC_THREADS: usize = 8;

pub(crate) type FileLayer = Arc<Layer<LayerFile>>;

/// New files that no manifest names yet. Dropping them deletes them.
pub(crate) struct Output {
    folder: Arc<Folder>,
    paths: Vec<PathBuf>,
    replacements: Vec<Replacement>,
}

/// In `interval`, `new` takes the place of `old`, or goes on top if there is no `old`.
struct Replacement {
    interval: Interval,
    old: Vec<FileLayer>,
    new: Option<FileLayer>,
}

impl Output {
    pub fn new(folder: &Arc<Folder>) -> Self {
        Self {
            folder: folder.clone(),
            paths: Vec::new(),
            replacements: Vec::new(),
        }
    }

    /// Writes what `memtables` hold of `interval`, as a new layer for each of the sections.
    pub fn flush(
        &mut self,
        memtables: &[Arc<Memtable>],
        sections: &Sections<LayerFile>,
        interval: Interval,
    ) -> Result<()> {
        let levels = Vec::from_iter(
            memtables
                .iter()
                .map(|memtable| &memtable.sections as &dyn Level),
        );
        let mut parts = sections.overlapping(interval);
        parts.try_for_each(|(part, _)| self.write(&levels, part, &[]))
    }

    /// Writes the joint effect of neighbouring layers on `interval`, to replace them there.
    pub fn merge(&mut self, layers: &[FileLayer], interval: Interval) -> Result<()> {
        self.write(&[&Sections::of(layers.to_vec())], interval, layers)
    }

    /// Output that is too large for one file is cut evenly, and so is its section.
    fn write(
        &mut self,
        levels: &[&dyn Level],
        interval: Interval,
        old: &[FileLayer],
    ) -> Result<()> {
        let sizes = self.folder.resources.sizes;
        let mut total = 0;
        for level in levels {
            let (removed, added) = level.count(interval)?;
            total += removed + added;
        }
        let share = total.div_ceil(total.div_ceil(sizes.file_entries).max(1));
        let mut windows = Windows::new(levels, interval, sizes.window_entries);
        let (mut rest, mut writers) = (interval, [None, None]);
        let mut written = 0;
        while let Some((start, delta)) = windows.next()? {
            self.folder.check_open()?;
            if written >= share
                && delta.len() > 0
                && let Some((done, after)) = rest.split_at(start)
            {
                self.finish(std::mem::take(&mut writers), done, old)?;
                (rest, written) = (after, 0);
            }
            written += delta.len();
            for (writer, entries) in writers.iter_mut().zip([delta.removed, delta.added]) {
                match writer {
                    _ if entries.is_empty() => {}
                    Some(writer) => FileWriter::append(writer, &entries)?,
                    None => writer.insert(self.begin_file(share)?).append(&entries)?,
                }
            }
        }
        self.finish(writers, rest, old)
    }

    fn begin_file(&mut self, expected_entries: usize) -> Result<FileWriter> {
        let summary = Summary {
            name: rand::random(),
            entries: 0,
            first: Fingerprint::MIN,
            last: Fingerprint::MIN,
            signposts_checksum: 0,
            filter_checksum: 0,
        };
        let path = self.folder.path.join(summary.file_name());
        let file = File::create_new(&path).map_err(|error| IndexError::at(&path, error))?;
        self.paths.push(path.clone());
        let writer = FileWriter {
            file,
            path,
            summary,
            pending: Vec::new(),
            signposts: Vec::new(),
            hashes: Vec::with_capacity(expected_entries + expected_entries / 8),
        };
        writer.write(&HEADER).map(|()| writer)
    }

    fn finish(
        &mut self,
        writers: [Option<FileWriter>; 2],
        interval: Interval,
        old: &[FileLayer],
    ) -> Result<()> {
        let [removed, added] = writers.map(|w| w.map(|w| w.finish(&self.folder)).transpose());
        let (removed, added) = (removed?, added?);
        let new =
            (removed.is_some() || added.is_some()).then(|| Arc::new(Layer { removed, added }));
        if new.is_some() || !old.is_empty() {
            let old = old.to_vec();
            self.replacements.push(Replacement { interval, old, new });
        }
        Ok(())
    }

    /// Makes the files durable, and all the names in the folder.
    pub fn sync(&self) -> Result<()> {
        let sync_all = |paths: &[PathBuf]| paths.iter().try_for_each(|path| folder::sync(path));
        std::thread::scope(|scope| {
            if simulation::is_on() {
                return sync_all(&self.paths);
            }
            let mut threads = Vec::new();
            for share in self
                .paths
                .chunks(self.paths.len().div_ceil(SYNC_THREADS).max(1))
            {
                threads.push(std::thread::Builder::new().spawn_scoped(scope, || sync_all(share))?);
            }
            let mut outcomes = threads.into_iter().map(|thread| thread.join());
            outcomes.try_for_each(|outcome| outcome.unwrap_or(Err(IndexError::Closed)))
        })?;
        folder::sync(&self.folder.path)
    }

    /// The sections of `interval` with the new layers in place.
    ///
    /// Since the output was planned, sections may have been divided, narrowed or
    /// given newer layers. They are never joined, and only one merge runs at a time.
    pub fn install(
        &self,
        sections: &Sections<LayerFile>,
        interval: Interval,
    ) -> Sections<LayerFile> {
        let mut installed = Vec::new();
        let mut replacements = self.replacements.iter().peekable();
        for (part, section) in sections.overlapping(interval) {
            let mut rest = Some(part);
            while let Some(mut piece) = rest {
                let is_past = |next: &&Replacement| !next.interval.ends_after(&piece.start);
                while replacements.next_if(is_past).is_some() {}
                let next = replacements.peek();
                let current = next.filter(|next| next.interval.contains(&piece.start));
                let change = current.map_or(next.map(|n| n.interval.start), |c| c.interval.end);
                piece.end = earlier(piece.end, change);
                let mut narrowed = section.narrowed(&piece);
                if let Some(replacement) = current {
                    replacement.apply(&mut narrowed);
                }
                installed.push(Arc::new(narrowed.narrowed(&piece)));
                rest = piece
                    .end
                    .and_then(|end| part.split_at(end))
                    .map(|(_, after)| after);
            }
        }
        Sections(installed)
    }

    /// Leaves the files on disk, because a manifest names them. Returns their layers.
    pub fn keep(mut self) -> Vec<FileLayer> {
        self.paths.clear();
        self.replacements.drain(..).filter_map(|r| r.new).collect()
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        for path in &self.paths {
            // The next `open` deletes what stays.
            let _ = fs::remove_file(path);
        }
    }
}

impl Replacement {
    fn apply(&self, section: &mut Section<LayerFile>) {
        let is_old = |layer: &FileLayer| self.old.iter().any(|old| Arc::ptr_eq(old, layer));
        let top = self.old.is_empty().then_some(section.layers.len());
        if let Some(position) = section.layers.iter().position(is_old).or(top) {
            section.layers.retain(|layer| !is_old(layer));
            section.layers.splice(position..position, self.new.clone());
        }
    }
}

struct FileWriter {
    file: File,
    path: PathBuf,
    summary: Summary,
    /// Entries that are not written yet, from the start of a block.
    pending: Vec<Entry>,
    signposts: Vec<Signpost>,
    hashes: Vec<u64>,
}

impl FileWriter {
    fn write(&self, bytes: &[u8]) -> Result<()> {
        let written = (&self.file).write_all(bytes);
        written.map_err(|error| IndexError::at(&self.path, error))
    }

    fn append(&mut self, entries: &[Entry]) -> Result<()> {
        let hashes = entries.iter().map(|entry| filter::hash(&entry.fingerprint));
        self.hashes.extend(hashes);
        self.pending.extend_from_slice(entries);
        if self.pending.len() >= READ_BLOCKS * BLOCK_ENTRIES {
            self.write_pending(self.pending.len() / BLOCK_ENTRIES * BLOCK_ENTRIES)?;
        }
        Ok(())
    }

    fn write_pending(&mut self, count: usize) -> Result<()> {
        let entries = &self.pending[..count];
        self.signposts
            .extend(entries.chunks(BLOCK_ENTRIES).map(Signpost::of));
        self.summary.last = entries.last().map_or(self.summary.last, |e| e.fingerprint);
        self.write(bytemuck::cast_slice(entries))?;
        self.pending.drain(..count);
        Ok(())
    }

    fn finish(mut self, folder: &Arc<Folder>) -> Result<LayerFile> {
        self.write_pending(self.pending.len())?;
        let (signposts, filter) = (
            bytemuck::cast_slice(&self.signposts),
            Filter::of(&self.hashes),
        );
        self.write(signposts)?;
        self.write(filter.bytes())?;
        let summary = Summary {
            entries: self.hashes.len() as u32,
            first: self.signposts[0].first,
            signposts_checksum: checksum(signposts),
            filter_checksum: checksum(filter.bytes()),
            ..self.summary
        };
        let counters = &folder.resources.counters;
        counters
            .bytes_written
            .fetch_add(summary.file_bytes(), Relaxed);
        Ok(LayerFile::new(folder, summary))
    }
}
