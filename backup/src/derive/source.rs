//! Reading whole chunks, and checking each against its fingerprint.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tenprint_protocol::Fingerprint;
use tenprint_repository::{
    Error as StoredError,
    cache::Cache,
    container::{Container, SmallChunk, Smalls},
    container_id::ContainerId,
    encoding::Malformed,
    reader::ChunkReader,
    recipe::{ChunkRef, Recipe},
    repository::Repository,
};

use crate::error::Result;

const SMALLS_CACHE_BYTES: usize = 32 << 20;
const CHUNKS_AT_ONCE: usize = 64;

type Table = (Container, Arc<Smalls>);

/// The repository that a snapshot is read from.
pub(super) struct Source {
    pub repository: Repository,
    pub reader: ChunkReader,
    tables: Cache<ContainerId, Table>,
}

impl Source {
    pub fn new(repository: &Repository) -> Arc<Self> {
        Arc::new(Self {
            repository: repository.clone(),
            reader: ChunkReader::new(repository),
            tables: Cache::new(SMALLS_CACHE_BYTES, |(container, smalls)| {
                container.weight() + smalls.count() * size_of::<SmallChunk>()
            }),
        })
    }

    /// The small chunks of each of `chunks`, with their fingerprints.
    pub async fn read(&self, chunks: Vec<ChunkRef>) -> Result<Vec<Vec<(Fingerprint, Bytes)>>> {
        let reads = stream::iter(chunks.clone()).map(|chunk| self.read_parts(chunk));
        let read: Vec<_> = reads.buffered(CHUNKS_AT_ONCE).try_collect().await?;
        let fingerprinter = self.repository.fingerprinter().clone();
        let verify = move || {
            // All at once, so that the hash fills its lanes.
            let all = Vec::from_iter(read.iter().flatten().map(|part| &part[..]));
            let mut found = fingerprinter.hash_many(&all).into_iter();
            let verified = read.into_iter().zip(chunks).map(|(parts, chunk)| {
                let fingerprints = Vec::from_iter(found.by_ref().take(parts.len()));
                if parts.is_empty() || fingerprinter.combine(&fingerprints) != chunk.fingerprint {
                    let fault = Malformed("a chunk in it does not have its fingerprint");
                    return Err(fault.of(chunk.container.path()).into());
                }
                Ok(fingerprints.into_iter().zip(parts).collect())
            });
            verified.collect()
        };
        tokio::task::spawn_blocking(verify).await?
    }

    /// Returns no parts if the table's lengths do not add up to the chunk's.
    async fn read_parts(&self, chunk: ChunkRef) -> Result<Vec<Bytes>> {
        let recipe = Recipe::new(0, &[chunk]);
        let (mut bytes, (container, smalls)) =
            tokio::try_join!(self.reader.read_all(&recipe), self.table(chunk.container))?;
        let length =
            |smalls: &[SmallChunk]| smalls.iter().map(|it| it.length as usize).sum::<usize>();
        let mut listed = container.find(chunk.fingerprint).map(|at| smalls.of(at));
        let smalls = listed.find(|smalls| length(smalls) == bytes.len());
        let parts = smalls.into_iter().flatten();
        Ok(parts
            .map(|small| bytes.split_to(small.length as usize))
            .collect())
    }

    async fn table(&self, id: ContainerId) -> Result<Table, StoredError> {
        async fn load(reader: ChunkReader, id: ContainerId) -> Result<Table, StoredError> {
            let container = reader.container(id).await?;
            let smalls = container.read_smalls().await?;
            Ok((container, Arc::new(smalls)))
        }
        let load = || {
            let (reader, repository) = (self.reader.clone(), self.repository.clone());
            async move {
                match load(reader, id).await {
                    // It has been compacted since the reader saw its table.
                    Err(StoredError::Missing { .. }) => {
                        load(ChunkReader::new(&repository.afresh()), id).await
                    }
                    table => table,
                }
            }
        };
        self.tables.get(id, load).await
    }
}

#[cfg(test)]
mod tests {
    use tenprint_repository::{
        Location,
        container::{Builder, Content, Piece, StoredChunk},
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
            let mut builder = Builder::new(container, Content::Data, Default::default());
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
            let frame = builder
                .take_drafts()
                .remove(0)
                .seal(&repository, Default::default());
            let file = builder.finish(&repository, vec![frame.unwrap()]).unwrap();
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
