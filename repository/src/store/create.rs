//! Writing files, and finding out by reading them what became of the write.

use std::future::ready;

use bytes::Bytes;
use object_store::{PutPayload, path::Path};
use tenprint_protocol::failpoint;

use super::{
    Store,
    backend::{Mode, Part, Pulse},
};
use crate::{
    error::{Error, Result},
    fault::{Kind, Verb},
};

/// How much of a file's end is read back. That is all of a small file, and a container's sealed table.
const ENDING_BYTES: u64 = 16 << 10;

/// Whose file has the name after a create.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use = "the store may hold another's file"]
pub enum Created {
    /// The file holds what was sent.
    Ours,
    /// The file was there already, with other content, and is unchanged.
    Anothers,
}

impl Created {
    /// For a name that the index has granted to this process alone.
    pub(crate) fn expect_ours(self, path: &Path) -> Result<()> {
        match self {
            Self::Ours => Ok(()),
            Self::Anothers => Err(Error::Invalid(format!(
                "{path} exists already, so the index is older than the repository; run `tenprint rebuild-index`"
            ))),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ReadBack {
    Ending,
    Whole,
}

/// How a stored file compares with what was sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Found {
    Same,
    Absent,
    /// The beginning of it, and no more.
    Cut,
    Other,
}

impl Store {
    /// Writes a new file.
    pub async fn create(&self, path: &Path, payload: PutPayload) -> Result<Created> {
        self.create_guarded(path, payload, ready(Ok(()))).await
    }

    /// The same, for a file that would do harm by arriving late.
    ///
    /// `guard` runs before the file is sent a second time, since from then on an
    /// abandoned request may outlive the create. If it fails, so does the create.
    pub async fn create_guarded(
        &self,
        path: &Path,
        payload: PutPayload,
        guard: impl Future<Output = Result<()>>,
    ) -> Result<Created> {
        self.write(path, payload, Mode::Create, ReadBack::Ending, guard)
            .await
    }

    /// Writes a new file and reads every byte of it back, so that its source can be deleted.
    pub(crate) async fn create_copy(&self, path: &Path, payload: PutPayload) -> Result<Created> {
        self.write(path, payload, Mode::Create, ReadBack::Whole, ready(Ok(())))
            .await
    }

    /// Writes a file, whether or not it exists.
    pub async fn replace(&self, path: &Path, payload: PutPayload) -> Result<()> {
        let write = self.write(path, payload, Mode::Replace, ReadBack::Whole, ready(Ok(())));
        write.await.map(drop)
    }

    async fn write(
        &self,
        path: &Path,
        payload: PutPayload,
        mut mode: Mode,
        read_back: ReadBack,
        guard: impl Future<Output = Result<()>>,
    ) -> Result<Created> {
        let (mut tries, mut guard) = (self.begin(Verb::Write, path.as_ref()), Some(guard));
        loop {
            let send = |pulse: Pulse| {
                self.attempt(
                    self.backend
                        .write(path, payload.clone(), mode, pulse.clone()),
                    pulse,
                )
            };
            let fault = match tries.attempt(send).await {
                Ok(()) if failpoint::is_set("planted-no-read-back") => return Ok(Created::Ours),
                Ok(()) => match self.compare(path, &payload, read_back).await {
                    Ok(Found::Same) => return Ok(Created::Ours),
                    Ok(Found::Absent) => {
                        Kind::Odd.because("the store took it, but does not have it")
                    }
                    Ok(Found::Cut | Found::Other) => {
                        mode = Mode::Replace;
                        Kind::Odd.because("the store kept other bytes than were sent")
                    }
                    // A store that archives at once leaves nothing but its word.
                    Err(error) if error.is_withheld() && read_back == ReadBack::Ending => {
                        return Ok(Created::Ours);
                    }
                    Err(error) => return Err(error),
                },
                Err(fault) if fault.kind != Kind::Taken => fault,
                Err(_) if failpoint::is_set("planted-trust-conflict") => return Ok(Created::Ours),
                Err(fault) => match self.compare(path, &payload, read_back).await? {
                    Found::Same => return Ok(Created::Ours),
                    Found::Absent => Kind::Busy.because(fault.answer),
                    Found::Cut if guard.is_none() => {
                        mode = Mode::Replace;
                        Kind::Odd.because("the store kept a part of an upload that broke off")
                    }
                    Found::Cut | Found::Other => return Ok(Created::Anothers),
                },
            };
            tries.pause_after(fault).await?;
            if let Some(guard) = guard.take() {
                guard.await?;
            }
        }
    }

    /// Anything but [`Found::Same`] has been seen twice.
    async fn compare(&self, path: &Path, sent: &PutPayload, read_back: ReadBack) -> Result<Found> {
        let length = sent.content_length() as u64;
        if length == 0 {
            let exists = self.exists(path).await?;
            return Ok(if exists { Found::Same } else { Found::Absent });
        }
        let start = match read_back {
            ReadBack::Ending => length.saturating_sub(ENDING_BYTES),
            ReadBack::Whole => {
                self.backend.evict(path).await;
                0
            }
        };
        match self.compare_from(path, sent, start).await? {
            verdict @ (Found::Same | Found::Absent) => Ok(verdict),
            Found::Cut | Found::Other => self.compare_from(path, sent, 0).await,
        }
    }

    async fn compare_from(&self, path: &Path, sent: &PutPayload, start: u64) -> Result<Found> {
        let length = sent.content_length() as u64;
        let read = |pulse| self.backend.read(path, Some(start..length), pulse);
        Ok(match self.ask(Verb::Read, path.as_ref(), read).await {
            Ok(Part { bytes, .. }) if !has_at(sent, start as usize, &bytes) => Found::Other,
            Ok(part) if part.file_size > length => Found::Other,
            Ok(part) if start + part.bytes.len() as u64 == length => Found::Same,
            Ok(_) => Found::Cut,
            Err(Error::Missing { .. }) => Found::Absent,
            // The file ends before `start`, or the disk cannot give it back.
            Err(Error::Damaged { .. }) => Found::Cut,
            Err(error) => return Err(error),
        })
    }
}

/// Whether `payload` has `bytes` at `offset`.
fn has_at(payload: &PutPayload, mut offset: usize, mut bytes: &[u8]) -> bool {
    let matches = |part: &Bytes| {
        let skipped = offset.min(part.len());
        offset -= skipped;
        let (front, rest) = bytes.split_at(bytes.len().min(part.len() - skipped));
        bytes = rest;
        part[skipped..].starts_with(front)
    };
    payload.iter().all(matches) && bytes.is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_are_compared_across_the_parts_of_a_payload() {
        let payload = PutPayload::from_iter(["ab", "", "cde", "f"].map(Bytes::from));
        for start in 0..=6 {
            for end in start..=6 {
                assert!(has_at(&payload, start, &b"abcdef"[start..end]));
            }
        }
        assert!(!has_at(&payload, 1, b"bcdX") && !has_at(&payload, 4, b"efg"));
    }
}
