//! Checking bytes against the fingerprints that name them.

use std::io::Read;

use futures::TryStreamExt;

use super::ChunkReader;
use crate::{error::Result, recipe::Recipe, small_reader::SmallReader};

impl ChunkReader {
    /// Whether `source` is the recipe's stream. Downloads only the recipe's branches.
    ///
    /// This blocks. A failure of `source` is an [`Error::Source`](crate::error::Error::Source).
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
