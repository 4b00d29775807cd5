//! Reading whole chunks, and checking each against its fingerprint.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tenprint_protocol::Fingerprint;
use tenprint_repository::{
    reader::{ChunkReader, misnamed},
    recipe::ChunkRef,
    repository::Repository,
};

use crate::error::Result;

const CHUNKS_AT_ONCE: usize = 64;

/// The repository that a snapshot is read from.
pub(super) struct Source {
    pub repository: Repository,
    pub reader: ChunkReader,
}

impl Source {
    pub fn new(repository: &Repository) -> Arc<Self> {
        Arc::new(Self {
            repository: repository.clone(),
            reader: ChunkReader::new(repository),
        })
    }

    /// The small chunks of each of `chunks`, with their fingerprints.
    pub async fn read(&self, chunks: Vec<ChunkRef>) -> Result<Vec<Vec<(Fingerprint, Bytes)>>> {
        let read = |chunk: ChunkRef| self.reader.read_smalls(chunk.container, chunk.fingerprint);
        let reads = stream::iter(chunks.clone())
            .map(read)
            .buffered(CHUNKS_AT_ONCE);
        let read: Vec<_> = reads.map_ok(|(_, parts)| parts).try_collect().await?;
        let fingerprinter = self.repository.fingerprinter().clone();
        let verify = move || {
            // All at once, so that the hash fills its lanes.
            let all = Vec::from_iter(read.iter().flatten().map(|part| &part[..]));
            let mut found = fingerprinter.hash_many(&all).into_iter();
            let verified = read.into_iter().zip(chunks).map(|(parts, chunk)| {
                let fingerprints = Vec::from_iter(found.by_ref().take(parts.len()));
                let size = parts.iter().map(|part| part.len() as u64).sum();
                if (size, fingerprinter.combine(&fingerprints)) != (chunk.size, chunk.fingerprint) {
                    return Err(misnamed(chunk.container).into());
                }
                Ok(fingerprints.into_iter().zip(parts).collect())
            });
            verified.collect()
        };
        tokio::task::spawn_blocking(verify).await?
    }
}

#[cfg(test)]
mod tests {
    use tenprint_repository::{
        Location,
        container::{Builder, Content, Piece, SmallChunk, StoredChunk},
        container_id::ContainerId,
    };

    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn a_container_that_is_sealed_rightly_but_lies_is_found_out() {
        let folder = tempfile::tempdir().unwrap();
        let location = Location::local(folder.path());
        let repository = Repository::init(&location, Default::default(), None)
            .await
            .unwrap();
        let (source, fingerprint) = (
            Source::new(&repository),
            repository.fingerprinter().hash(b"true"),
        );
        for (counter, bytes) in [(1, "true"), (2, "fake")] {
            let container = ContainerId::new(1, counter);
            let mut builder =
                Builder::new(&repository, container, Content::Data, Default::default()).unwrap();
            let pieces = vec![Piece::Literal { length: 4 }];
            let small = SmallChunk {
                fingerprint: fingerprint.into(),
                length: 4,
            };
            builder.add(
                StoredChunk {
                    fingerprint,
                    pieces,
                },
                [small],
                [bytes.into()],
            );
            builder.close_frame();
            let frame = builder.take_drafts().remove(0).seal(Default::default());
            let file = builder.finish(vec![frame.unwrap()]).unwrap();
            repository.upload_container(container, file).await.unwrap();
            match source
                .read(vec![ChunkRef {
                    fingerprint,
                    container,
                    size: 4,
                }])
                .await
            {
                Ok(read) => assert_eq!(read, [[(fingerprint, Bytes::from("true"))]]),
                Err(error) => assert!(error.is_damage() && bytes == "fake", "{error}"),
            }
        }
    }
}
