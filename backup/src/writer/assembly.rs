//! Building each stream's recipe as the containers of its chunks become known.

use std::collections::VecDeque;

use hashbrown::HashMap;
use tenprint_protocol::{Claim, Fingerprint};
use tenprint_repository::{
    container::Content,
    container_id::ContainerId,
    recipe::{BRANCH_REFS, BRANCH_VERSION, ChunkRef, INLINE_REFS, Recipe},
    repository::Repository,
};
use tokio::sync::oneshot;

use super::draft::{Draft, Home, SmallDraft, StreamId};

/// A branch may end once it has this many references, and then does after one in 256.
const BRANCH_LEAST_REFS: usize = 256;

/// The streams whose recipes are not ready.
pub(super) struct Assembly {
    repository: Repository,
    streams: HashMap<StreamId, Stream>,
    /// How many references wait for an earlier one, or for their own container.
    waiting: usize,
    /// Branches that have yet to be sent to the index.
    branches: Vec<Draft>,
}

#[derive(Default)]
struct Stream {
    levels: Vec<Level>,
    /// Set once the stream's last chunk has come.
    end: Option<oneshot::Sender<Recipe>>,
}

/// One level of a recipe's tree. The lowest names the stream's own chunks.
#[derive(Default)]
struct Level {
    /// Branches of the level below that are still on their way through the pipeline.
    expected: usize,
    waiting: VecDeque<(Fingerprint, u64, Home)>,
    /// References that are in no branch yet.
    run: Vec<ChunkRef>,
    /// One of them names a container that this writer has just stored.
    names_new: bool,
}

impl Assembly {
    pub(super) fn new(repository: &Repository) -> Self {
        Self {
            repository: repository.clone(),
            streams: HashMap::new(),
            waiting: 0,
            branches: Vec::new(),
        }
    }

    pub(super) fn waiting(&self) -> usize {
        self.waiting
    }

    pub(super) fn take_branches(&mut self) -> Vec<Draft> {
        std::mem::take(&mut self.branches)
    }

    /// Adds the next chunk of a stream, or the next of its branches.
    pub(super) fn add(&mut self, draft: &mut Draft, home: Home) {
        let mut stream = self.streams.remove(&draft.stream).unwrap_or_default();
        if stream.levels.is_empty() {
            stream.levels = vec![Level::default()];
        }
        let level = &mut stream.levels[draft.level];
        level.expected = level.expected.saturating_sub(1);
        level
            .waiting
            .push_back((draft.fingerprint, draft.size, home));
        self.waiting += 1;
        stream.end = stream.end.or(draft.end.take());
        if !self.advance(draft.stream, &mut stream) {
            self.streams.insert(draft.stream, stream);
        }
    }

    /// Goes on with every stream, because some containers have become known.
    pub(super) fn advance_all(&mut self) {
        let mut streams = std::mem::take(&mut self.streams);
        streams.retain(|&id, stream| !self.advance(id, stream));
        self.streams = streams;
    }

    /// Whether a stream that has ended can go no further until `container` is sealed.
    pub(super) fn waits_for(&self, id: StreamId, container: ContainerId) -> bool {
        let Some(stream) = self.streams.get(&id).filter(|stream| stream.end.is_some()) else {
            return false;
        };
        let lowest = stream.levels.iter().find(|level| !level.is_drained());
        lowest.is_some_and(|level| {
            level.expected == 0
                && level
                    .waiting
                    .iter()
                    .rev()
                    .any(|waiting| waiting.2.packed() == Some(container))
        })
    }

    /// Returns whether the stream's recipe has been delivered.
    fn advance(&mut self, id: StreamId, stream: &mut Stream) -> bool {
        let mut is_complete = stream.end.is_some();
        let mut depth = 0;
        while depth < stream.levels.len() {
            while let Some(chunk) = stream.levels[depth].pop_known() {
                self.waiting -= 1;
                let run = &mut stream.levels[depth].run;
                run.push(chunk);
                // The sliced policy chooses by a fingerprint's first bytes, so use its last.
                if run.len() == BRANCH_REFS
                    || run.len() >= BRANCH_LEAST_REFS && chunk.fingerprint.0[19] == 0
                {
                    self.end_branch(id, stream, depth);
                }
            }
            let level = &stream.levels[depth];
            is_complete &= level.is_drained();
            if is_complete && depth + 1 == stream.levels.len() && level.run.len() <= INLINE_REFS {
                if let Some(end) = stream.end.take() {
                    _ = end.send(Recipe::new(depth as u8, &level.run));
                }
                return true;
            }
            if is_complete && !level.run.is_empty() {
                self.end_branch(id, stream, depth);
            }
            depth += 1;
        }
        false
    }

    fn end_branch(&mut self, id: StreamId, stream: &mut Stream, depth: usize) {
        // Such a branch is new, unless another client is making it this moment. Once its
        // stream has ended somebody may be waiting, and a claim is not worth its round trip.
        let names_new = std::mem::take(&mut stream.levels[depth].names_new);
        let answer = (names_new && stream.end.is_some()).then_some(Claim::Yours);
        let branch = Recipe::new(depth as u8, &std::mem::take(&mut stream.levels[depth].run));
        let mut bytes = vec![BRANCH_VERSION];
        branch.encode(&mut bytes);
        let fingerprint = self.repository.metadata_fingerprinter().hash(&bytes);
        if depth + 1 == stream.levels.len() {
            stream.levels.push(Level::default());
        }
        stream.levels[depth + 1].expected += 1;
        self.branches.push(Draft {
            level: depth + 1,
            smalls: vec![SmallDraft::new(fingerprint, bytes.into())],
            answer,
            ..Draft::new(id, Content::Metadata, fingerprint, 0, branch.size())
        });
    }
}

impl Level {
    fn is_drained(&self) -> bool {
        self.expected == 0 && self.waiting.is_empty()
    }

    fn pop_known(&mut self) -> Option<ChunkRef> {
        let container = self.waiting.front()?.2.indexed()?;
        let (fingerprint, size, home) = self.waiting.pop_front()?;
        self.names_new |= home.packed() == Some(container);
        Some(ChunkRef {
            fingerprint,
            container,
            size,
        })
    }
}
