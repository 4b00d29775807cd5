//! The two-pass mode: fingerprint everything, ask once, then read the new chunks again.
//!
//! An index far larger than its memory answers one sorted list in one sweep of its
//! disks, where windows would each cost a sweep or many seeks. The list of chunks
//! is sorted twice, on disk if it is long: by fingerprint to ask, and by file to use.

use std::{
    fs::File,
    io::{self, BufWriter, Read, Write},
    os::unix::fs::FileExt,
    sync::Arc,
};

use bytes::Bytes;
use tenprint_client::policy::{Decider, Proposer};
use tenprint_protocol::{Claim, Fingerprint, limits::BATCH_KEYS};
use tokio::sync::oneshot;

use super::{
    PendingRecipe, Shared,
    draft::{Draft, SmallDraft},
    grouper::decides_by_index,
    spill::Sorter,
};
use crate::{Content, Error, Recipe, Result, encoding::Cursor, small_reader::SmallReader};

const RECORD_BYTES: usize = 58;
const FINGERPRINT_BYTES: usize = size_of::<Fingerprint>();

/// Chunks are handed to the pipeline once they take this much memory.
const BATCH_BYTES: usize = 1 << 20;

type FileKey = [u8; 16];

/// One chunk of one file.
#[derive(Clone, Copy)]
struct Record {
    file: FileKey,
    offset: u64,
    length: u32,
    last: bool,
    container: Option<u64>,
    fingerprint: Fingerprint,
}

impl Record {
    /// Sorts by file and offset. Rotated so that the fingerprint leads, it sorts by that.
    fn encode(&self) -> [u8; RECORD_BYTES] {
        let fields: [&[u8]; 6] = [
            &self.file,
            &self.offset.to_be_bytes(),
            &self.length.to_be_bytes(),
            &[self.last.into(), self.container.is_some().into()],
            &self.container.unwrap_or_default().to_be_bytes(),
            &self.fingerprint.0,
        ];
        let mut bytes = fields.into_iter().flatten();
        std::array::from_fn(|_| bytes.next().copied().unwrap_or_default())
    }

    fn decode(bytes: &[u8; RECORD_BYTES]) -> Self {
        fn field<const N: usize>(cursor: &mut Cursor<'_>) -> [u8; N] {
            cursor.array().expect("a record holds all its fields")
        }
        let cursor = &mut Cursor::new(bytes);
        Self {
            file: field(cursor),
            offset: u64::from_be_bytes(field(cursor)),
            length: u32::from_be_bytes(field(cursor)),
            last: field(cursor) == [1],
            container: (field(cursor) == [1]).then_some(u64::from_be_bytes(field(cursor))),
            fingerprint: Fingerprint(field(cursor)),
        }
    }
}

fn file_key(name: &[u8]) -> FileKey {
    let hash = blake3::hash(name);
    std::array::from_fn(|position| hash.as_bytes()[position])
}

fn spill_failed(cause: io::Error) -> Error {
    let folder = std::env::temp_dir();
    Error::io(
        format!(
            "keep the list of chunks in {} (set TMPDIR to move it)",
            folder.display()
        ),
        cause,
    )
}

/// The first pass. Its methods block.
pub struct Survey {
    shared: Arc<Shared>,
    by_fingerprint: Sorter<RECORD_BYTES>,
}

impl Survey {
    pub(super) fn new(shared: Arc<Shared>) -> Result<Self> {
        let policy = shared.repository.settings().policy;
        if decides_by_index(policy) {
            return Err(Error::Invalid(format!(
                "the {policy} policy needs the index while it reads, so it cannot work in two passes"
            )));
        }
        Ok(Self {
            shared,
            by_fingerprint: Sorter::default(),
        })
    }

    /// Fingerprints one file. `version` must differ whenever its content may.
    ///
    /// After an [`Error::Source`] the survey goes on without that file.
    pub fn add(&mut self, version: &[u8], source: impl Read) -> Result<()> {
        let repository = &self.shared.repository;
        let mut proposer = Proposer::new(
            repository.settings().policy,
            repository.fingerprinter().clone(),
        );
        let (mut decider, mut smalls) = (Decider::new(), SmallReader::new(repository, source));
        let (file, mut offset) = (file_key(version), 0);
        loop {
            let batch = smalls.next_batch()?;
            if batch.is_empty() {
                return Ok(());
            }
            for chunk in decider.decide(&proposer.propose(&batch), |_| false) {
                let record = Record {
                    file,
                    offset,
                    length: chunk.length,
                    last: chunk.last,
                    container: None,
                    fingerprint: chunk.fingerprint,
                };
                offset += u64::from(chunk.length);
                let mut bytes = record.encode();
                bytes.rotate_right(FINGERPRINT_BYTES);
                self.by_fingerprint.push(bytes).map_err(spill_failed)?;
            }
        }
    }

    /// Asks the index about every chunk, in the order of their fingerprints.
    pub fn ask(self) -> Result<Surveyed> {
        let mut sorted = self
            .by_fingerprint
            .finish()
            .map_err(spill_failed)?
            .peekable();
        let mut by_file = Sorter::default();
        while sorted.peek().is_some() {
            let batch = sorted.by_ref().take(BATCH_KEYS).map(|bytes| {
                let mut bytes = bytes.map_err(spill_failed)?;
                bytes.rotate_left(FINGERPRINT_BYTES);
                Ok(Record::decode(&bytes))
            });
            let batch: Vec<_> = batch.collect::<Result<_>>()?;
            let keys: Vec<_> = batch.iter().map(|record| record.fingerprint).collect();
            let answers = self
                .shared
                .repository
                .runtime()
                .block_on(self.shared.query(&keys))?;
            for (record, container) in batch.into_iter().zip(answers) {
                by_file
                    .push(
                        Record {
                            container,
                            ..record
                        }
                        .encode(),
                    )
                    .map_err(spill_failed)?;
            }
        }
        drop(sorted);
        let (list, count) = write_distinct(by_file).map_err(spill_failed)?;
        Ok(Surveyed {
            shared: self.shared,
            list,
            count,
        })
    }
}

/// A file with several names is surveyed under each, and so has every record repeated.
fn write_distinct(records: Sorter<RECORD_BYTES>) -> io::Result<(File, u64)> {
    let mut list = BufWriter::new(tempfile::tempfile()?);
    let (mut last, mut count) = (None, 0);
    for record in records.finish()? {
        let record = record?;
        let Record {
            file,
            offset,
            fingerprint,
            ..
        } = Record::decode(&record);
        if last.replace((file, offset, fingerprint)) != Some((file, offset, fingerprint)) {
            list.write_all(&record)?;
            count += 1;
        }
    }
    Ok((list.into_inner()?, count))
}

/// The second pass: what the index said about each file's chunks. Its methods block.
pub struct Surveyed {
    shared: Arc<Shared>,
    list: File,
    count: u64,
}

impl Surveyed {
    /// Stores a file, reading only the chunks that the index lacked.
    ///
    /// `None` means that this version was not surveyed to its end. If what is read
    /// is not what the first pass saw, the error is [`Error::Changed`].
    pub fn write(
        &self,
        version: &[u8],
        file: &File,
        parent: Option<&Recipe>,
    ) -> Result<Option<PendingRecipe>> {
        let key = file_key(version);
        let numbers = self.first_where(|record| record.file >= key)?
            ..self.first_where(|record| record.file > key)?;
        if numbers.is_empty() || !self.record(numbers.end - 1)?.last {
            return Ok(None);
        }
        let (stream, end, pending) = PendingRecipe::new(&self.shared);
        let (mut drafts, mut memory, mut offset) = (Vec::new(), 0, 0);
        let outcome = numbers.into_iter().try_for_each(|number| {
            let record = self.record(number)?;
            let smalls = match record.container {
                _ if record.offset != offset => return Err(Error::Changed),
                Some(_) => Vec::new(),
                None => self.read_again(file, &record)?,
            };
            if memory >= BATCH_BYTES {
                self.shared
                    .send(std::mem::take(&mut drafts), std::mem::take(&mut memory))?;
            }
            offset += u64::from(record.length);
            memory +=
                size_of::<Draft>() + smalls.iter().map(|small| small.bytes.len()).sum::<usize>();
            drafts.push(Draft {
                stream,
                level: 0,
                content: Content::Data,
                fingerprint: record.fingerprint,
                offset: record.offset,
                size: record.length.into(),
                parent: parent.cloned(),
                smalls,
                answer: record.container.map(Claim::Present),
                end: None,
            });
            Ok(())
        });
        // A stream that was begun is always ended, if need be with nobody to hear of it.
        if let Some(last) = drafts.last_mut() {
            last.end = Some(if outcome.is_ok() {
                end
            } else {
                oneshot::channel().0
            });
            self.shared.send(drafts, memory)?;
        }
        outcome?;
        self.shared.counters.bytes_read[Content::Data as usize].add(offset as usize);
        Ok(Some(pending))
    }

    fn read_again(&self, file: &File, record: &Record) -> Result<Vec<SmallDraft>> {
        let repository = &self.shared.repository;
        // The last cuts of a chunk depend on the bytes that follow it.
        let beyond = if record.last {
            0
        } else {
            repository.splitter().lookahead_bytes() + 1
        };
        let mut bytes = vec![0; record.length as usize + beyond];
        let read = read_up_to(file, &mut bytes, record.offset)
            .map_err(|cause| Error::Source(cause.into()))?;
        let (mut cuts, mut length) = (Vec::new(), 0);
        repository.splitter().split(&bytes[..read], true, &mut cuts);
        cuts.retain(|cut| {
            length += cut.length;
            length <= record.length
        });
        let fingerprints = repository.hash_cuts(&bytes, &cuts);
        if cuts.is_empty()
            || repository.fingerprinter().combine(&fingerprints) != record.fingerprint
        {
            return Err(Error::Changed);
        }
        bytes.truncate(record.length as usize);
        bytes.shrink_to_fit();
        let mut bytes = Bytes::from(bytes);
        let smalls = cuts.iter().zip(fingerprints);
        Ok(smalls
            .map(|(cut, fingerprint)| {
                SmallDraft::new(fingerprint, bytes.split_to(cut.length as usize))
            })
            .collect())
    }

    fn record(&self, number: u64) -> Result<Record> {
        let mut bytes = [0; RECORD_BYTES];
        self.list
            .read_exact_at(&mut bytes, number * RECORD_BYTES as u64)
            .map_err(spill_failed)?;
        Ok(Record::decode(&bytes))
    }

    /// Binary search, for a condition that holds from some record on.
    fn first_where(&self, holds: impl Fn(&Record) -> bool) -> Result<u64> {
        let (mut low, mut high) = (0, self.count);
        while low < high {
            let middle = low.midpoint(high);
            if holds(&self.record(middle)?) {
                high = middle;
            } else {
                low = middle + 1;
            }
        }
        Ok(low)
    }
}

fn read_up_to(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    let mut filled = 0;
    loop {
        match file.read_at(&mut buffer[filled..], offset + filled as u64) {
            Ok(0) => return Ok(filled),
            Ok(length) => filled += length,
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
}
