//! Checking bytes against the fingerprints that name them.

use std::{io::Read, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream};
use tenprint_protocol::Fingerprint;

use super::ChunkReader;
use crate::{
    container::{Container, Piece, Slice, SmallChunk, Smalls},
    encoding::Malformed,
    error::{Error, Result},
    recipe::Recipe,
    repository::Repository,
    small_reader::SmallReader,
};

/// How much is read before it is hashed.
const BATCH_BYTES: usize = 1 << 20;

impl ChunkReader {
    /// Reads all of a container, and the slices that it names, and recomputes its fingerprints.
    ///
    /// Returns the chunks that are not as they should be, and why.
    pub async fn verify(&self, container: &Container) -> Vec<(Fingerprint, Error)> {
        let chunks = &container.table().chunks;
        let smalls = container.read_smalls().await.map(Arc::new);
        let mut batches = vec![Vec::new()];
        let mut bytes = 0;
        for (number, chunk) in chunks.iter().enumerate() {
            if bytes >= BATCH_BYTES {
                bytes = 0;
                batches.push(Vec::new());
            }
            bytes += chunk.length() as usize;
            batches
                .last_mut()
                .into_iter()
                .for_each(|batch| batch.push(number));
        }
        let verify = |batch: Vec<usize>| self.verify_batch(container, smalls.clone(), batch);
        stream::iter(batches)
            .map(verify)
            .buffered(crate::cores::cores() + 1)
            .concat()
            .await
    }

    async fn verify_batch(
        &self,
        container: &Container,
        smalls: Result<Arc<Smalls>>,
        batch: Vec<usize>,
    ) -> Vec<(Fingerprint, Error)> {
        let mut read = Vec::new();
        for number in batch {
            read.push((number, self.read_stored(container, number).await));
        }
        let (repository, owned) = (self.0.repository.clone(), container.clone());
        let check = move || {
            let faults = read.into_iter().filter_map(|(number, bytes)| {
                let fingerprint = owned.table().chunks[number].fingerprint;
                let outcome = bytes.and_then(|bytes| match (bytes, smalls.clone()?) {
                    (Some(bytes), smalls)
                        if !hashes_to(&repository, &bytes, smalls.of(number), fingerprint) =>
                    {
                        Err(Malformed("a chunk in it does not have its fingerprint")
                            .of(owned.id().path()))
                    }
                    _ => Ok(()),
                });
                Some((fingerprint, outcome.err()?))
            });
            faults.collect()
        };
        let faults = tokio::task::spawn_blocking(check).await;
        faults.unwrap_or_else(|cause| vec![(Fingerprint::MIN, cause.into())])
    }

    /// A chunk's bytes. Of one with gaps, what remains is read but not returned.
    async fn read_stored(
        &self,
        container: &Container,
        number: usize,
    ) -> Result<Option<bytes::Bytes>> {
        let chunk = &container.table().chunks[number];
        let part = |offset, length| Slice {
            container: container.id(),
            base: chunk.fingerprint,
            offset,
            length,
        };
        if !chunk.has_gaps() {
            return self.read(part(0, chunk.length())).await.map(Some);
        }
        for (offset, piece) in chunk.placed_pieces().collect::<Vec<_>>() {
            if let Piece::Literal { length } = piece {
                self.read(part(offset, length)).await?;
            }
        }
        Ok(None)
    }

    /// Whether `source` is the recipe's stream. Downloads only the recipe's branches.
    ///
    /// This blocks. A failure of `source` is an [`Error::Source`].
    pub fn matches(&self, recipe: &Recipe, source: &mut impl Read) -> Result<bool> {
        let runtime = self.0.repository.runtime();
        let mut chunks = self.data_chunks(recipe, 0..recipe.size());
        let mut smalls = SmallReader::new(&self.0.repository, source);
        let mut run = Vec::new();
        while let Some((_, chunk)) = runtime.block_on(chunks.try_next())? {
            let mut length = 0;
            run.clear();
            while length < chunk.size
                && let Some(small) = smalls.next_small()?
            {
                run.push(small.fingerprint);
                length += u64::from(small.length);
            }
            if length != chunk.size
                || self.0.repository.fingerprinter().combine(&run) != chunk.fingerprint
            {
                return Ok(false);
            }
        }
        Ok(smalls.next_small()?.is_none())
    }
}

fn hashes_to(
    repository: &Repository,
    mut bytes: &[u8],
    smalls: &[SmallChunk],
    expected: Fingerprint,
) -> bool {
    let parts: Vec<_> = smalls
        .iter()
        .filter_map(|small| bytes.split_off(..small.length as usize))
        .collect();
    let found = repository.fingerprinter().hash_many(&parts);
    let listed = smalls.iter().map(|small| small.fingerprint);
    listed.eq(found.iter().map(|&fingerprint| fingerprint.into()))
        && repository.fingerprinter().combine(&found) == expected
}
