//! Joining one feeder's small chunks into chunks, as the repository's policy says.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use futures::executor::block_on;
use hashbrown::HashMap;
use tenprint_client::{
    chunk::{Cut, Policy},
    hash::Fingerprinter,
    lookahead::Source,
    policy::{Chunk, Decider, Proposal, Proposer, Small},
};
use tenprint_protocol::{Claim, Fingerprint};
use tenprint_repository::{container::Content, recipe::Recipe, small_reader::hash_cuts};
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

use super::{
    PendingRecipe, Shared,
    draft::{Draft, Earlier, Message, SmallDraft, StreamId},
    original::Original,
};
use crate::error::Result;

/// How many buffers' candidates are with the index while the next is read.
const QUERIES_AHEAD: usize = 8;

/// About what a chunk takes in memory, apart from its bytes, until its recipe is ready.
const DRAFT_BYTES: usize = 512;

type Present = HashMap<Fingerprint, u64>;

pub(super) struct Grouper {
    shared: Arc<Shared>,
    content: Content,
    fingerprinter: Arc<Fingerprinter>,
    proposer: Proposer,
    decider: Decider,
    undecided: VecDeque<Undecided>,
    /// The small chunks that are in no chunk yet, and the streams that they belong to.
    smalls: VecDeque<SmallDraft>,
    streams: VecDeque<Stream>,
}

struct Undecided {
    proposal: Proposal,
    memory: usize,
    /// Absent if the policy decides without the index.
    query: Option<AbortOnDropHandle<Result<Present>>>,
}

struct Stream {
    id: StreamId,
    offset: u64,
    parent: Option<Arc<Earlier>>,
    original: Option<Arc<Original>>,
    end: Option<oneshot::Sender<Recipe>>,
}

impl Grouper {
    pub(super) fn new(shared: Arc<Shared>, content: Content) -> Self {
        let repository = &shared.repository;
        let fingerprinter = match content {
            Content::Data => repository.fingerprinter(),
            Content::Metadata => repository.metadata_fingerprinter(),
        };
        Self {
            proposer: Proposer::with_settings(&repository.settings(), (**fingerprinter).clone()),
            fingerprinter: fingerprinter.clone(),
            decider: Decider::new(),
            shared,
            content,
            undecided: VecDeque::new(),
            smalls: VecDeque::new(),
            streams: VecDeque::new(),
        }
    }

    pub(super) fn begin(
        &mut self,
        parent: Option<&Recipe>,
        original: Option<Arc<Original>>,
    ) -> PendingRecipe {
        let (id, end, mut pending) = PendingRecipe::new(&self.shared);
        // Those policies hold the bytes until the index has answered anyway.
        let original =
            original.filter(|_| !decides_by_index(self.shared.repository.settings().policy));
        pending.original.clone_from(&original);
        self.streams.push_back(Stream {
            id,
            offset: 0,
            parent: Earlier::new(id, parent),
            original,
            end: Some(end),
        });
        pending
    }

    /// Ends the stream begun last, which has no small chunk to end it.
    pub(super) fn end_empty(&mut self) {
        if let Some(end) = self.streams.pop_back().and_then(|stream| stream.end) {
            _ = end.send(Recipe::default());
        }
    }

    /// Hashes the next small chunks. `memory` is how much `bytes` keeps alive.
    pub(super) fn add(&mut self, mut bytes: Bytes, cuts: &[Cut], memory: usize) -> Result<()> {
        let fingerprints = hash_cuts(&self.fingerprinter, &bytes, cuts);
        let mut smalls = Vec::with_capacity(cuts.len());
        for (&cut, fingerprint) in cuts.iter().zip(fingerprints) {
            smalls.push(Small::new(cut, fingerprint));
            self.smalls.push_back(SmallDraft::new(
                fingerprint,
                bytes.split_to(cut.length as usize),
            ));
        }
        let proposal = self.proposer.propose(&smalls);
        let query = decides_by_index(self.shared.repository.settings().policy).then(|| {
            let query = find_present(self.shared.clone(), proposal.candidates().to_vec());
            AbortOnDropHandle::new(self.shared.repository.runtime().spawn(query))
        });
        let ahead = if query.is_some() { QUERIES_AHEAD } else { 0 };
        self.undecided.push_back(Undecided {
            proposal,
            memory,
            query,
        });
        self.decide_all_but(ahead)
    }

    /// Decides on all proposals but the last `ahead`, and sends their chunks on.
    pub(super) fn decide_all_but(&mut self, ahead: usize) -> Result<()> {
        while self.undecided.len() > ahead
            && let Some(Undecided {
                proposal,
                memory,
                query,
            }) = self.undecided.pop_front()
        {
            let present = match query.map(|query| block_on(query)?) {
                Some(Err(error)) => {
                    self.shared.fail(&error);
                    self.abandon();
                    return Err(error);
                }
                present => present.transpose()?,
            };
            let chunks = self.decide(&proposal, present.as_ref());
            let answer =
                |chunk: &Chunk| Some(Claim::Present(*present.as_ref()?.get(&chunk.fingerprint)?));
            let drafts = chunks
                .iter()
                .filter_map(|chunk| self.draft(chunk, answer(chunk)));
            let drafts = drafts.collect();
            self.shared.send(drafts, memory)?;
        }
        Ok(())
    }

    /// Fails the open streams. Nothing can be decided once a proposal has been skipped.
    fn abandon(&mut self) {
        *self = Self::new(self.shared.clone(), self.content);
        self.shared.lookahead.close();
    }

    fn decide(&mut self, proposal: &Proposal, present: Option<&Present>) -> Vec<Chunk> {
        let Some(present) = present else {
            return self.decider.decide(proposal, |_| false);
        };
        let mut emitted = self.shared.emitted.lock();
        let exists = |key: &Fingerprint| present.contains_key(key) || emitted.get(key).is_some();
        let chunks = self.decider.decide(proposal, exists);
        for chunk in &chunks {
            emitted.insert(chunk.fingerprint, ());
        }
        chunks
    }

    fn draft(&mut self, chunk: &Chunk, answer: Option<Claim>) -> Option<Draft> {
        let smalls = self.smalls.drain(..chunk.smalls.len()).collect();
        let stream = self.streams.front_mut()?;
        let draft = Draft {
            parent: stream.parent.clone(),
            original: stream.original.clone(),
            smalls,
            answer,
            end: stream.end.take_if(|_| chunk.last),
            ..Draft::new(
                stream.id,
                self.content,
                chunk.fingerprint,
                stream.offset,
                chunk.length.into(),
            )
        };
        stream.offset += draft.size;
        if chunk.last {
            self.streams.pop_front();
        }
        Some(draft)
    }
}

impl Shared {
    /// Blocks until the lookahead has room for `drafts`, and passes them to the pipeline.
    /// If it has room only without their bytes, those are let go.
    pub(super) fn send(&self, mut drafts: Vec<Draft>, memory: usize) -> Result<()> {
        let source = match drafts.iter().all(|draft| draft.original.is_some()) {
            true => Source::Rereadable,
            false => Source::Once,
        };
        let bytes = memory + drafts.len() * DRAFT_BYTES;
        let ticket = block_on(self.lookahead.admit(bytes, drafts.len(), source));
        let ticket = ticket.ok_or_else(|| self.failure())?;
        if !ticket.holds_bytes() {
            drafts.iter_mut().for_each(Draft::roll);
        }
        (self.inbox.send(Message::Chunks(drafts, ticket))).map_err(|_| self.failure())
    }
}

/// Whether a policy's chunks depend on what the index holds.
pub(super) fn decides_by_index(policy: Policy) -> bool {
    !matches!(policy, Policy::None | Policy::Sliced)
}

/// Candidates are queried, not claimed: most of them will never be stored.
async fn find_present(shared: Arc<Shared>, candidates: Vec<Fingerprint>) -> Result<Present> {
    let answers = shared.query(&candidates).await?;
    let pairs = candidates.into_iter().zip(answers);
    Ok(pairs
        .filter_map(|(key, answer)| Some((key, answer?)))
        .collect())
}
