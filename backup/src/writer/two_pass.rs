//! The two-pass mode: fingerprint everything, ask once, then read the new chunks again.
//!
//! An index far larger than its memory answers one sorted list in one sweep of its
//! disks, where windows would each cost a sweep or many seeks. The list of chunks
//! is sorted twice, on disk if it is long: by fingerprint to ask, and by file to use.

use std::{
    fs::File,
    io::{self, Read},
    os::unix::fs::FileExt,
    sync::Arc,
};

use bytemuck::{Pod, Zeroable};
use bytes::Bytes;
use tenprint_client::policy::{Decider, Proposer};
use tenprint_protocol::{Claim, Fingerprint, limits::BATCH_KEYS};
use tenprint_repository::{
    container::Content,
    recipe::Recipe,
    small_reader::{SmallReader, hash_cuts},
};
use tokio::sync::oneshot;

use super::{
    PendingRecipe, Shared,
    draft::{Draft, Earlier, SmallDraft},
    grouper::decides_by_index,
};
use crate::{
    error::{Error, Result},
    sorter::{List, Sorter},
};

/// Chunks are handed to the pipeline once they take this much memory.
const BATCH_BYTES: usize = 1 << 20;

type FileKey = [u8; 16];

/// Where a chunk lies in a file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C, packed)]
struct Place {
    file: FileKey,
    offset: u64,
    length: u32,
    /// 1 if the file ends with it.
    last: u8,
}

/// Sorts by fingerprint. A file with several names is read under each, and
/// the sorter drops the repeats.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
struct Question {
    fingerprint: Fingerprint,
    place: Place,
}

/// Sorts by file and offset.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C, packed)]
struct Answer {
    place: Place,
    fingerprint: Fingerprint,
    /// 1 if the index has the chunk, in `container`.
    present: u8,
    container: u64,
}

fn file_key(name: &[u8]) -> FileKey {
    let hash = blake3::hash(name);
    std::array::from_fn(|position| hash.as_bytes()[position])
}

/// The first pass. Its methods block.
pub struct FirstPass {
    shared: Arc<Shared>,
    by_fingerprint: Sorter<Question>,
}

impl FirstPass {
    pub(super) fn new(shared: Arc<Shared>) -> Result<Self> {
        let policy = shared.repository.settings().policy;
        if decides_by_index(policy) {
            return Err(Error::Invalid(format!(
                "the {policy} policy needs the index while it reads, so it cannot work in two passes; leave out --two-pass"
            )));
        }
        Ok(Self {
            shared,
            by_fingerprint: Sorter::default(),
        })
    }

    /// Fingerprints one file. `version` must differ whenever its content may.
    ///
    /// After an [`Error::Source`] the pass goes on without that file.
    pub fn add(&mut self, version: &[u8], source: impl Read) -> Result<()> {
        let repository = &self.shared.repository;
        let mut proposer = Proposer::with_settings(
            &repository.settings(),
            (**repository.fingerprinter()).clone(),
        );
        let (mut decider, mut smalls) = (Decider::new(), SmallReader::new(repository, source));
        let (file, mut offset) = (file_key(version), 0);
        loop {
            let batch = smalls.next_batch()?;
            if batch.is_empty() {
                return Ok(());
            }
            for chunk in decider.decide(&proposer.propose(&batch), |_| false) {
                let place = Place {
                    file,
                    offset,
                    length: chunk.length,
                    last: chunk.last.into(),
                };
                offset += u64::from(chunk.length);
                let fingerprint = chunk.fingerprint;
                self.by_fingerprint.push(Question { fingerprint, place })?;
            }
        }
    }

    /// Asks the index about every chunk, in the order of their fingerprints.
    pub fn ask(self) -> Result<SecondPass> {
        let (questions, mut by_file) = (self.by_fingerprint.finish(), Sorter::default());
        let (mut left, runtime) = (
            questions.read()?.peekable(),
            self.shared.repository.runtime(),
        );
        while left.peek().is_some() {
            let batch: Vec<_> = left.by_ref().take(BATCH_KEYS).collect::<Result<_>>()?;
            let keys: Vec<_> = batch.iter().map(|question| question.fingerprint).collect();
            let containers = runtime.block_on(self.shared.query(&keys))?;
            for (Question { fingerprint, place }, container) in batch.into_iter().zip(containers) {
                by_file.push(Answer {
                    place,
                    fingerprint,
                    present: container.is_some().into(),
                    container: container.unwrap_or_default(),
                })?;
            }
        }
        Ok(SecondPass {
            answers: by_file.finish().into_list()?,
            shared: self.shared,
        })
    }
}

/// The second pass: what the index said about each file's chunks. Its methods block.
pub struct SecondPass {
    shared: Arc<Shared>,
    answers: List<Answer>,
}

impl SecondPass {
    /// Stores a file, reading only the chunks that the index lacked.
    ///
    /// `None` means that the first pass did not see all of this version. If what is read
    /// is not what the first pass saw, the error is [`Error::Changed`].
    pub fn write(
        &self,
        version: &[u8],
        file: &File,
        parent: Option<&Recipe>,
    ) -> Result<Option<PendingRecipe>> {
        let (key, answers) = (file_key(version), &self.answers);
        let numbers = answers.partition_point(|answer| answer.place.file < key)?
            ..answers.partition_point(|answer| answer.place.file <= key)?;
        if numbers.is_empty() || answers.get(numbers.end - 1)?.place.last == 0 {
            return Ok(None);
        }
        let (stream, end, pending) = PendingRecipe::new(&self.shared);
        let parent = Earlier::new(stream, parent);
        let (mut drafts, mut memory, mut offset) = (Vec::new(), 0, 0);
        let outcome = numbers.into_iter().try_for_each(|number| {
            let answer = answers.get(number)?;
            let (place, fingerprint) = (answer.place, answer.fingerprint);
            let container = (answer.present == 1).then_some(answer.container);
            let smalls = match container {
                _ if place.offset != offset => return Err(Error::Changed),
                Some(_) => Vec::new(),
                None => self.read_again(file, place, fingerprint)?,
            };
            if memory >= BATCH_BYTES {
                self.shared
                    .send(std::mem::take(&mut drafts), std::mem::take(&mut memory))?;
            }
            offset += u64::from(place.length);
            memory +=
                size_of::<Draft>() + smalls.iter().map(|small| small.bytes.len()).sum::<usize>();
            drafts.push(Draft {
                parent: parent.clone(),
                smalls,
                answer: container.map(Claim::Present),
                ..Draft::new(
                    stream,
                    Content::Data,
                    fingerprint,
                    place.offset,
                    place.length.into(),
                )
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

    fn read_again(
        &self,
        file: &File,
        place: Place,
        fingerprint: Fingerprint,
    ) -> Result<Vec<SmallDraft>> {
        let repository = &self.shared.repository;
        // The last cuts of a chunk depend on the bytes that follow it.
        let beyond = if place.last == 1 {
            0
        } else {
            repository.splitter().lookahead_bytes() + 1
        };
        let mut bytes = vec![0; place.length as usize + beyond];
        let read = read_up_to(file, &mut bytes, place.offset)
            .map_err(|cause| Error::Source(cause.into()))?;
        let (mut cuts, mut length) = (Vec::new(), 0);
        repository.splitter().split(&bytes[..read], true, &mut cuts);
        cuts.retain(|cut| {
            length += cut.length;
            length <= place.length
        });
        let fingerprints = hash_cuts(repository.fingerprinter(), &bytes, &cuts);
        if cuts.is_empty() || repository.fingerprinter().combine(&fingerprints) != fingerprint {
            return Err(Error::Changed);
        }
        bytes.truncate(place.length as usize);
        bytes.shrink_to_fit();
        let mut bytes = Bytes::from(bytes);
        let smalls = cuts.iter().zip(fingerprints);
        Ok(smalls
            .map(|(cut, fingerprint)| {
                SmallDraft::new(fingerprint, bytes.split_to(cut.length as usize))
            })
            .collect())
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
