//! Going down a recipe's branches to the chunks of its stream.

use std::ops::Range;

use futures::Stream;
use tenprint_client::chunk::MAX_CHUNK_BYTES;

use super::{ChunkReader, lacks, part_of};
use crate::{
    encoding::{Cursor, Malformed},
    error::{Error, Result},
    recipe::{BRANCH_VERSION, ChunkRef, Recipe},
};

pub(super) enum Step {
    /// A branch, which the next step reads.
    Branch(ChunkRef),
    /// A chunk of the stream, and its offset.
    Data(u64, ChunkRef),
}

/// Visits the chunks that overlap a range, in order, and reads only the branches above them.
pub(super) struct Walk {
    reader: ChunkReader,
    range: Range<u64>,
    /// The path from the root, and how many references of each recipe have been passed.
    path: Vec<(Recipe, usize)>,
    /// The branch of the last step, and the depth that it must have.
    entering: Option<(ChunkRef, u8)>,
    /// The offset of the next chunk.
    position: u64,
}

impl Walk {
    pub(super) fn new(reader: &ChunkReader, recipe: &Recipe, range: Range<u64>) -> Self {
        Self {
            reader: reader.clone(),
            range,
            path: vec![(recipe.clone(), 0)],
            entering: None,
            position: 0,
        }
    }

    pub(super) fn position(&self) -> u64 {
        self.position
    }

    /// After an error the walk stands past what could not be read, and can go on.
    pub(super) async fn next(&mut self) -> Result<Option<Step>> {
        if let Some((chunk, depth)) = self.entering.take() {
            let branch = self.reader.branch(chunk).await.and_then(|branch| {
                let fits = (branch.depth(), branch.size()) == (depth, chunk.size);
                let misfit = Malformed("a branch in it does not fit its recipe");
                fits.then_some(branch)
                    .ok_or_else(|| misfit.of(chunk.container.path()))
            });
            self.path
                .push((branch.inspect_err(|_| self.position += chunk.size)?, 0));
        }
        while self.position < self.range.end
            && !self.range.is_empty()
            && let Some((recipe, passed)) = self.path.last_mut()
        {
            let Some(&chunk) = recipe.refs().get(*passed) else {
                self.path.pop();
                continue;
            };
            *passed += 1;
            let offset = self.position;
            if offset + chunk.size <= self.range.start {
                self.position += chunk.size;
            } else if let Some(depth) = recipe.depth().checked_sub(1) {
                self.entering = Some((chunk, depth));
                return Ok(Some(Step::Branch(chunk)));
            } else if chunk.size > MAX_CHUNK_BYTES as u64 {
                self.position += chunk.size;
                return Err(Malformed("it names a chunk of an impossible size").of("a recipe"));
            } else {
                self.position += chunk.size;
                return Ok(Some(Step::Data(offset, chunk)));
            }
        }
        Ok(None)
    }

    pub(super) fn into_stream(self) -> impl Stream<Item = Result<Step>> {
        futures::stream::try_unfold(self, |mut walk| async move {
            Ok(walk.next().await?.map(|step| (step, walk)))
        })
    }
}

impl ChunkReader {
    async fn branch(&self, chunk: ChunkRef) -> Result<Recipe> {
        let load = || self.clone().read_branch(chunk);
        self.0
            .branches
            .get((chunk.container, chunk.fingerprint), load)
            .await
    }

    async fn read_branch(self, chunk: ChunkRef) -> Result<Recipe> {
        let container = self.container(chunk.container).await?;
        let number = container.find(chunk.fingerprint).next();
        let number = number.ok_or_else(|| lacks(&container, chunk.fingerprint))?;
        let length = container.table().chunks[number].length();
        let bytes = self.read(part_of(chunk, 0..length.into())).await?;
        let name = format!("a recipe in {}", container.id().path());
        let cursor = &mut Cursor::new(&bytes);
        match cursor.byte().map_err(|fault| fault.of(&name))? {
            BRANCH_VERSION => Recipe::decode(cursor).map_err(|fault| fault.of(&name)),
            version => Err(Error::TooNew {
                name,
                version: version.into(),
            }),
        }
    }
}
