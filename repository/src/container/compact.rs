//! Copying what is still needed of some containers into a new one.

use std::ops::Range;

use futures::{StreamExt, stream};
use hashbrown::{HashMap, HashSet};
use tenprint_protocol::{Fingerprint, LeaseId};

use super::{
    Builder, Compression, Container, Content, Located, Piece, SealedFrame, Span, StoredChunk,
};
use crate::{
    container_id::ContainerId,
    encoding::Malformed,
    error::{Error, Result},
    repository::{OwnerId, Repository},
};

const RUNS_IN_FLIGHT: usize = 4;

/// How much of a chunk a [`Compactor`] copies.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Keep {
    /// None of it.
    Nothing,
    /// All of it, with its slices as they are.
    Whole,
    /// Its literal bytes within these ranges of the chunk, which may overlap.
    /// Everything else becomes a gap, so that offsets stay the same.
    Ranges(Vec<Range<u32>>),
}

/// What containers must have in common to be compacted into one.
///
/// A copy keeps its owner. Under another's seal, readers would trust what a host has made up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Kind {
    pub content: Content,
    pub owner: Option<OwnerId>,
}

impl Container {
    pub fn kind(&self) -> Kind {
        Kind {
            content: self.table().content,
            owner: self.owner(),
        }
    }
}

/// Builds one new container. After an error it must be dropped.
pub struct Compactor {
    repository: Repository,
    builder: Builder,
    frames: Vec<SealedFrame>,
    held: HashSet<Fingerprint>,
    kind: Kind,
}

impl Compactor {
    /// Starts the container `id`. Nothing is stored before [`finish`](Self::finish).
    pub fn new(
        repository: &Repository,
        id: ContainerId,
        kind: Kind,
        lease: LeaseId,
    ) -> Result<Self> {
        Ok(Self {
            repository: repository.clone(),
            builder: Builder::new(&repository.writing_as(kind.owner)?, id, kind.content, lease)?,
            frames: Vec::new(),
            held: HashSet::new(),
            kind,
        })
    }

    /// Whether some of this chunk has been copied.
    pub fn holds(&self, fingerprint: &Fingerprint) -> bool {
        self.held.contains(fingerprint)
    }

    /// Copies from `source`, reading only the frames in which something is kept.
    pub async fn copy(
        &mut self,
        source: &Container,
        mut keep: impl FnMut(&StoredChunk) -> Keep,
    ) -> Result<()> {
        if source.kind() != self.kind {
            return Err(Malformed("it has been replaced by another").of(source.id().path()));
        }
        let smalls = source.read_smalls().await?;
        let (mut plan, mut wanted) = (Vec::new(), Vec::new());
        for (number, chunk) in source.table().chunks.iter().enumerate() {
            let kept = match keep(chunk) {
                Keep::Nothing => continue,
                Keep::Whole => chunk.clone(),
                Keep::Ranges(ranges) => cut_down(chunk, ranges),
            };
            let spans = literal_spans(source, number, &kept);
            wanted.extend(spans.iter().map(|span| span.frame as usize));
            plan.push((number, kept, spans));
        }
        wanted.dedup();
        let mut runs = stream::iter(source.join_frames(wanted))
            .map(|run| async move { Ok::<_, Error>((run.clone(), source.read_frames(run).await?)) })
            .buffered(RUNS_IN_FLIGHT);
        let mut frames = HashMap::new();
        for (number, kept, spans) in plan {
            let mut literals = Vec::with_capacity(spans.len());
            for span in spans {
                // Chunks lie in the frames' order, so a frame that is not in this run begins the next.
                if !frames.contains_key(&(span.frame as usize)) {
                    let (run, opened) = runs.next().await.ok_or(Error::Stopped)??;
                    frames = run.into_iter().zip(opened).collect();
                }
                literals.push(frames[&(span.frame as usize)].slice(span.range()));
            }
            let smalls = if kept.has_gaps() {
                &[]
            } else {
                smalls.of(number)
            };
            self.held.insert(kept.fingerprint);
            self.builder.add(kept, smalls.iter().copied(), literals);
            self.builder.detach();
            self.seal_frames().await?;
        }
        Ok(())
    }

    /// Stores the container, reads all of it back, and returns its size.
    pub async fn finish(mut self) -> Result<u64> {
        self.builder.close_frame();
        self.seal_frames().await?;
        let id = self.builder.id();
        let payload = self.builder.finish(self.frames)?;
        let size = payload.content_length() as u64;
        let created = self
            .repository
            .files()
            .create_copy(&id.path(), payload)
            .await?;
        created.expect_ours(&id.path())?;
        Ok(size)
    }

    async fn seal_frames(&mut self) -> Result<()> {
        for draft in self.builder.take_drafts() {
            let seal = move || draft.seal(Compression::default());
            self.frames.push(tokio::task::spawn_blocking(seal).await??);
        }
        Ok(())
    }
}

/// Where the literal bytes lie that `kept` retains of chunk `number`.
fn literal_spans(source: &Container, number: usize, kept: &StoredChunk) -> Vec<Span> {
    let mut located = Vec::new();
    for (offset, piece) in kept.placed_pieces() {
        if let Piece::Literal { length } = piece {
            source.locate(number, offset..offset + length, &mut located);
        }
    }
    located.into_iter().filter_map(Located::here).collect()
}

fn cut_down(chunk: &StoredChunk, mut ranges: Vec<Range<u32>>) -> StoredChunk {
    ranges.sort_by_key(|range| range.start);
    let mut kept = StoredChunk {
        fingerprint: chunk.fingerprint,
        pieces: Vec::new(),
    };
    for (mut position, piece) in chunk.placed_pieces() {
        let end = position + piece.length();
        for range in ranges
            .iter()
            .filter(|_| matches!(piece, Piece::Literal { .. }))
        {
            let (from, to) = (range.start.max(position), range.end.min(end));
            if from < to {
                kept.push(Piece::Gap {
                    length: from - position,
                });
                kept.push(Piece::Literal { length: to - from });
                position = to;
            }
        }
        kept.push(Piece::Gap {
            length: end - position,
        });
    }
    kept
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::container::Slice;

    #[test]
    fn cutting_down_keeps_offsets_and_only_literal_bytes() {
        let (literal, gap) = (
            |length| Piece::Literal { length },
            |length| Piece::Gap { length },
        );
        let slice = Piece::Slice(Slice {
            container: ContainerId(1),
            base: Fingerprint::MAX,
            offset: 0,
            length: 10,
        });
        let chunk = StoredChunk {
            fingerprint: Fingerprint::MIN,
            pieces: vec![literal(10), slice, literal(10)],
        };
        let kept = cut_down(&chunk, vec![4..7, 18..22, 2..5]);
        assert_eq!(
            kept.pieces,
            [gap(2), literal(5), gap(13), literal(2), gap(8)]
        );
    }
}
