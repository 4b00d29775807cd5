//! Reading layer files. `docs/internals/node-format.md` gives their layout.

use std::{
    borrow::Cow,
    fs,
    ops::Range,
    path::PathBuf,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytemuck::{Pod, Zeroable};
use crc_fast::crc32_iscsi as checksum;
use tenprint_protocol::{Entry, Fingerprint, Interval};

use crate::{
    error::{IndexError, Result},
    files::{
        descriptor::{Descriptor, ReadBuffer},
        folder::{Folder, SUFFIX, sync},
    },
    memory::{
        cache::Part,
        disk::Disk,
        filter::Filter,
        layers::{BLOCK_ENTRIES, Source},
        search::{precedes, within},
        sorted::Sorted,
    },
};

/// The magic, the format version and four reserved bytes.
pub(crate) const HEADER: [u8; 16] = *b"TENPPAGE\x01\0\0\0\0\0\0\0";
pub(crate) const BLOCK_BYTES: usize = BLOCK_ENTRIES * size_of::<Entry>();
/// The most blocks in one read. They stay in the CPU's cache while they are checked and used.
pub(crate) const READ_BLOCKS: usize = 64;

/// A block's first fingerprint, and its checksum.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Signpost {
    pub first: Fingerprint,
    checksum: [u8; 4],
}

impl Signpost {
    /// The signpost of a block, which must not be empty.
    pub fn of(block: &[Entry]) -> Self {
        Self {
            first: block[0].fingerprint,
            checksum: checksum(bytemuck::cast_slice(block)).to_le_bytes(),
        }
    }
}

/// The block that would hold `key`.
#[inline]
pub(crate) fn block_of(signposts: &[Signpost], key: &Fingerprint) -> usize {
    signposts[1..].partition_point(|signpost| !precedes(key, &signpost.first))
}

/// What the manifest says about a file. Every other byte is checked against it.
#[derive(Clone, Copy)]
pub(crate) struct Summary {
    pub name: [u8; 16],
    pub entries: u32,
    pub first: Fingerprint,
    pub last: Fingerprint,
    pub signposts_checksum: u32,
    pub filter_checksum: u32,
}

impl Summary {
    pub fn file_name(&self) -> String {
        format!("{:032x}{SUFFIX}", u128::from_be_bytes(self.name))
    }

    pub fn blocks(&self) -> usize {
        (self.entries as usize).div_ceil(BLOCK_ENTRIES)
    }

    fn signposts_offset(&self) -> u64 {
        HEADER.len() as u64 + u64::from(self.entries) * size_of::<Entry>() as u64
    }

    fn filter_offset(&self) -> u64 {
        self.signposts_offset() + (self.blocks() * size_of::<Signpost>()) as u64
    }

    pub fn filter_bytes(&self) -> u64 {
        Filter::bytes_for(self.entries as usize) as u64
    }

    pub fn file_bytes(&self) -> u64 {
        self.filter_offset() + self.filter_bytes()
    }
}

/// An immutable file of sorted entries. Nothing is read from it until it is needed.
pub(crate) struct LayerFile {
    pub summary: Summary,
    /// Names it in the cache.
    pub id: u64,
    /// Blocks that lookups have read since it was last considered for the cache.
    pub blocks_read: AtomicUsize,
    folder: Arc<Folder>,
    descriptor: OnceLock<Descriptor>,
}

impl LayerFile {
    pub fn new(folder: &Arc<Folder>, summary: Summary) -> Self {
        Self {
            summary,
            id: folder.resources.counters.files.fetch_add(1, Relaxed),
            blocks_read: AtomicUsize::new(0),
            folder: folder.clone(),
            descriptor: OnceLock::new(),
        }
    }

    pub fn disk(&self) -> &Disk {
        &self.folder.resources.disk
    }

    pub fn path(&self) -> PathBuf {
        self.folder.path.join(self.summary.file_name())
    }

    /// Gives another folder this file. Returns whether it had to be copied, as
    /// on a file system without hard links.
    pub fn share_with(&self, other: &Folder) -> Result<bool> {
        let target = other.path.join(self.summary.file_name());
        self.check_length()?;
        if fs::hard_link(self.path(), &target).is_ok() {
            return Ok(false);
        }
        fs::copy(self.path(), &target).map_err(|error| IndexError::at(&target, error))?;
        sync(&target).map(|()| true)
    }

    pub fn check_length(&self) -> Result<()> {
        let path = self.path();
        let metadata = fs::metadata(&path).map_err(|e| self.folder.read_failed(&path, e))?;
        let (found, expected) = (metadata.len(), self.summary.file_bytes());
        if found != expected {
            let cause = format!("the file has {found} bytes instead of {expected}");
            return Err(self.folder.corrupt(&path, cause));
        }
        Ok(())
    }

    fn with_descriptor<T>(
        &self,
        action: impl FnOnce(&Descriptor) -> std::io::Result<T>,
    ) -> Result<T> {
        let failed = |error| self.folder.read_failed(&self.path(), error);
        if let Some(file) = self.descriptor.get() {
            return action(file).map_err(failed);
        }
        let direct = self.folder.resources.reading.direct;
        let file = Descriptor::open(&self.path(), direct).map_err(failed)?;
        let outcome = action(&file).map_err(failed)?;
        let spare = &self.folder.resources.spare_descriptors;
        let taken = spare.try_update(Relaxed, Relaxed, |count| count.checked_sub(1));
        if taken.is_ok() && self.descriptor.set(file).is_err() {
            spare.fetch_add(1, Relaxed);
        }
        Ok(outcome)
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.with_descriptor(|file| file.read_exact(offset, bytes))
    }

    fn verify(&self, bytes: &[u8], expected: u32, what: std::fmt::Arguments) -> Result<()> {
        if checksum(bytes) != expected {
            let cause = format!("bad checksum in {what}");
            return Err(self.folder.corrupt(&self.path(), cause));
        }
        Ok(())
    }

    fn read_signposts(&self) -> Result<Vec<Signpost>> {
        let mut signposts: Vec<Signpost> = bytemuck::zeroed_vec(self.summary.blocks());
        let bytes = bytemuck::cast_slice_mut(&mut signposts);
        self.read_at(self.summary.signposts_offset(), bytes)?;
        self.verify(
            bytes,
            self.summary.signposts_checksum,
            format_args!("the signposts"),
        )?;
        let ascend = signposts.is_sorted_by(|a, b| precedes(&a.first, &b.first));
        if !ascend || signposts[0].first != self.summary.first {
            let cause = "the signposts are out of order";
            return Err(self.folder.corrupt(&self.path(), cause));
        }
        Ok(signposts)
    }

    fn read_filter(&self) -> Result<Filter> {
        let mut filter = Filter::empty(self.len());
        self.read_at(self.summary.filter_offset(), filter.bytes_mut())?;
        let expected = self.summary.filter_checksum;
        self.verify(filter.bytes(), expected, format_args!("the filter"))?;
        Ok(filter)
    }

    /// The positions of the entries in `blocks`.
    fn entries_of(&self, blocks: &Range<usize>) -> Range<usize> {
        blocks.start * BLOCK_ENTRIES..(blocks.end * BLOCK_ENTRIES).min(self.len())
    }

    /// The entries of `blocks`. Each block is yet to pass [`Self::verify_block`].
    pub fn read_unverified<'a>(
        &self,
        blocks: Range<usize>,
        buffer: &'a mut ReadBuffer,
    ) -> Result<&'a [Entry]> {
        let length = self.entries_of(&blocks).len() * size_of::<Entry>();
        let bytes =
            self.with_descriptor(|file| file.read(offset_of(blocks.start), length, buffer))?;
        Ok(bytemuck::cast_slice(bytes))
    }

    pub fn verify_block(
        &self,
        signposts: &[Signpost],
        block: usize,
        entries: &[Entry],
    ) -> Result<()> {
        let expected = u32::from_le_bytes(signposts[block].checksum);
        self.verify(
            bytemuck::cast_slice(entries),
            expected,
            format_args!("block {block}"),
        )
    }

    fn read_blocks(&self, signposts: &[Signpost], blocks: Range<usize>) -> Result<Vec<Entry>> {
        let mut entries = bytemuck::zeroed_vec(self.entries_of(&blocks).len());
        let pieces = entries.chunks_mut(READ_BLOCKS * BLOCK_ENTRIES);
        for (piece, first) in pieces.zip(blocks.step_by(READ_BLOCKS)) {
            self.read_at(offset_of(first), bytemuck::cast_slice_mut(piece))?;
            for (entries, block) in piece.chunks(BLOCK_ENTRIES).zip(first..) {
                self.verify_block(signposts, block, entries)?;
                self.verify_order(signposts, block, entries)?;
            }
        }
        Ok(entries)
    }

    /// A checksum does not show that a block was written in order, which scans, merges and
    /// the cache rely on. A lookup in a single block only bisects it, and does without this.
    fn verify_order(&self, signposts: &[Signpost], block: usize, entries: &[Entry]) -> Result<()> {
        let (first, last) = (&entries[0], &entries[entries.len() - 1]);
        let ends_in_place = match signposts.get(block + 1) {
            Some(next) => last.fingerprint < next.first,
            None => last.fingerprint == self.summary.last,
        };
        let ascends = entries.is_sorted_by(|a, b| precedes(&a.fingerprint, &b.fingerprint));
        if first.fingerprint != signposts[block].first || !ends_in_place || !ascends {
            let cause = format!("block {block} is out of order");
            return Err(self.folder.corrupt(&self.path(), cause));
        }
        Ok(())
    }

    /// Has the kernel start to read `blocks`, without waiting for them.
    pub fn read_ahead(&self, blocks: Range<usize>) -> Result<()> {
        self.with_descriptor(|file| {
            // The kernel ignores the rest of a request that is longer than its own read-ahead.
            for first in blocks.clone().step_by(READ_BLOCKS / 2) {
                let count = (blocks.end - first).min(READ_BLOCKS / 2);
                file.advise(offset_of(first) as usize, count * BLOCK_BYTES, true);
            }
            Ok(())
        })
    }

    pub fn cached<T: Send + Sync + 'static>(&self, part: Part) -> Option<Arc<T>> {
        self.folder.resources.cache.get(self.id, part)
    }

    pub fn make_room(&self, part: Part) -> bool {
        let resources = &self.folder.resources;
        resources
            .cache
            .make_room(part, self.bytes_of(part), resources.cache_limit(part))
    }

    fn bytes_of(&self, part: Part) -> u64 {
        match part {
            Part::Entries => Sorted::bytes_for(self.len()),
            Part::Filter => self.summary.filter_bytes(),
            Part::Signposts => (self.summary.blocks() * size_of::<Signpost>()) as u64,
        }
    }

    fn offer<T: Send + Sync + 'static>(&self, part: Part, value: T) -> Arc<T> {
        let (resources, value) = (&self.folder.resources, Arc::new(value));
        let (bytes, limit) = (self.bytes_of(part), resources.cache_limit(part));
        resources
            .cache
            .offer((self.id, part), value.clone(), bytes, limit);
        value
    }

    pub fn signposts(&self) -> Result<Arc<Vec<Signpost>>> {
        match self.cached(Part::Signposts) {
            Some(signposts) => Ok(signposts),
            None => Ok(self.offer(Part::Signposts, self.read_signposts()?)),
        }
    }

    pub fn load_filter(&self) -> Result<Arc<Filter>> {
        Ok(self.offer(Part::Filter, self.read_filter()?))
    }

    pub fn load_entries(&self) -> Result<Option<Arc<Sorted>>> {
        let entries = self.read_blocks(&self.signposts()?, 0..self.summary.blocks())?;
        Ok(Sorted::new(entries).map(|sorted| self.offer(Part::Entries, sorted)))
    }

    /// Checks every byte, as the disk has it and not as any cache does.
    pub fn scrub(&self) -> Result<()> {
        self.check_length()?;
        let fresh = Self::new(&self.folder, self.summary);
        fresh.with_descriptor(|file| {
            file.advise(0, self.summary.file_bytes() as usize, false);
            Ok(())
        })?;
        let mut header = [0; HEADER.len()];
        fresh.read_at(0, &mut header)?;
        if header != HEADER {
            return Err(self.folder.corrupt(&self.path(), "bad header"));
        }
        let signposts = fresh.read_signposts()?;
        for first in (0..signposts.len()).step_by(READ_BLOCKS) {
            self.folder.check_open()?;
            fresh.read_blocks(&signposts, first..first + READ_BLOCKS)?;
        }
        fresh.read_filter().map(drop)
    }
}

fn offset_of(block: usize) -> u64 {
    (HEADER.len() + block * BLOCK_BYTES) as u64
}

impl Drop for LayerFile {
    fn drop(&mut self) {
        let resources = &self.folder.resources;
        resources.cache.forget(self.id);
        if self.descriptor.get().is_some() {
            resources.spare_descriptors.fetch_add(1, Relaxed);
        }
    }
}

impl Source for LayerFile {
    fn len(&self) -> usize {
        self.summary.entries as usize
    }

    fn bounds(&self) -> (Fingerprint, Fingerprint) {
        (self.summary.first, self.summary.last)
    }

    fn rank(&self, key: &Fingerprint) -> Result<usize> {
        if *key <= self.summary.first {
            return Ok(0);
        }
        if *key > self.summary.last {
            return Ok(self.len());
        }
        let signposts = self.signposts()?;
        let block = block_of(&signposts, key);
        let entries = self.read_blocks(&signposts, block..block + 1)?;
        Ok(block * BLOCK_ENTRIES + entries.partition_point(|entry| entry.fingerprint < *key))
    }

    fn key_after(&self, from: &Fingerprint, entries: usize) -> Result<Option<Fingerprint>> {
        let signposts = self.signposts()?;
        let block = block_of(&signposts, from) + entries.div_ceil(BLOCK_ENTRIES);
        Ok(signposts.get(block).map(|signpost| signpost.first))
    }

    fn sample(&self, interval: &Interval, samples: &mut Vec<Fingerprint>) -> Result<()> {
        let signposts = self.signposts()?;
        let firsts = signposts[block_of(&signposts, &interval.start)..]
            .iter()
            .map(|signpost| signpost.first);
        let below_end = firsts.take_while(|first| interval.ends_after(first));
        samples.extend(below_end.filter(|first| interval.contains(first)));
        Ok(())
    }

    fn read(&self, interval: &Interval) -> Result<Cow<'_, [Entry]>> {
        if !self.overlaps(interval) {
            return Ok(Cow::default());
        }
        let signposts = self.signposts()?;
        let end = signposts.partition_point(|signpost| interval.ends_after(&signpost.first));
        let mut entries =
            self.read_blocks(&signposts, block_of(&signposts, &interval.start)..end)?;
        let inside = within(&entries, interval);
        entries.truncate(inside.end);
        entries.drain(..inside.start);
        Ok(entries.into())
    }
}
