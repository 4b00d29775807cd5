//! The task that moves chunks from the feeders to the index, the packers and the recipes.

use std::{collections::VecDeque, sync::Arc};

use futures::{StreamExt, future::OptionFuture, stream::FuturesOrdered};
use hashbrown::{HashMap, hash_map::Entry};
use tenprint_client::lookahead::{TICK, Ticket, Windows, heartbeats};
use tenprint_protocol::{Claim, Fingerprint, Wait};
use tenprint_repository::{container::Content, container_id::ContainerId};
use tokio::{
    sync::mpsc::UnboundedReceiver,
    time::{Instant, MissedTickBehavior},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Shared,
    assembly::Assembly,
    draft::{Draft, Fate, Home, Message, NOWHERE, StreamId},
    packer::Packer,
    parked::Parked,
    reread::lacks_bytes,
    upload::Uploads,
    window::{Answered, Portion},
};
use crate::error::Result;

/// How many portions of windows are made ready at once.
const PORTIONS: usize = 8;

/// With this many references waiting, containers are sealed and no window is packed.
const WAITING_REFS: usize = 1 << 18;

/// How many new chunks a dry run remembers, having no index to tell.
const DRY_RUN_CHUNKS: usize = 1 << 20;

pub(super) struct Pipeline {
    shared: Arc<Shared>,
    /// The window being gathered, and those that are with the index.
    windows: Windows<Draft, Result<Answered>>,
    /// What is left of the oldest that has come back.
    answered: Option<Answered>,
    /// Portions that are being made ready, or wait to be packed.
    preparing: FuturesOrdered<AbortOnDropHandle<Result<Portion>>>,
    windows_asked: u64,
    windows_packed: u64,
    /// Chunks that are packed or parked, or that an older window may still call new.
    fates: HashMap<Fingerprint, Arc<Fate>>,
    /// Chunks that are in the index, and the first window that was asked after that.
    indexed: VecDeque<(u64, Vec<Fingerprint>)>,
    /// Indexed by [`Content`].
    packers: [Packer; 2],
    uploads: Uploads,
    parked: Parked,
    asking_again: Option<AbortOnDropHandle<Result<Vec<Claim>>>>,
    seeking_advice: Option<AbortOnDropHandle<()>>,
    assembly: Assembly,
    /// Streams that somebody waits for, and how many windows had been asked by then.
    hurried: HashMap<StreamId, u64>,
    /// The open data container is sealed once this many windows are packed.
    seal_after: Option<u64>,
    last_input: Instant,
    is_finishing: bool,
}

impl Pipeline {
    pub(super) async fn run(shared: Arc<Shared>, mut messages: UnboundedReceiver<Message>) {
        let index = shared.index.clone();
        let holding = async move { heartbeats(|| index.hold_claims(true)).await };
        let _holding = AbortOnDropHandle::new(tokio::spawn(holding));
        let mut pipeline = Self::new(&shared);
        // Recorded before the pipeline is dropped, which wakes those who wait for recipes.
        if let Err(error) = pipeline.work(&mut messages).await {
            shared.fail(&error);
        }
    }

    fn new(shared: &Arc<Shared>) -> Self {
        Self {
            shared: shared.clone(),
            windows: Windows::new(shared.lookahead.clone()),
            answered: None,
            preparing: FuturesOrdered::new(),
            windows_asked: 0,
            windows_packed: 0,
            fates: HashMap::new(),
            indexed: VecDeque::new(),
            packers: [Content::Data, Content::Metadata].map(|content| Packer::new(shared, content)),
            uploads: Uploads::new(shared),
            parked: Parked::default(),
            asking_again: None,
            seeking_advice: None,
            assembly: Assembly::new(&shared.repository),
            hurried: HashMap::new(),
            seal_after: None,
            last_input: Instant::now(),
            is_finishing: false,
        }
    }

    async fn work(&mut self, messages: &mut UnboundedReceiver<Message>) -> Result<()> {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while !self.is_finished() {
            tokio::select! {
                biased;
                Some(message) = messages.recv() => self.receive(message),
                Some(inserted) = self.uploads.tasks.join_next() => self.note_indexed(inserted??),
                Some(claims) = OptionFuture::from(self.asking_again.as_mut()) => self.unpark(claims??).await?,
                _ = ticks.tick() => {
                    self.ask_again();
                    self.seek_advice();
                }
                Some(window) = self.windows.next(), if self.answered.is_none() => self.answered = Some(window?),
                Some(portion) = self.preparing.next(), if self.assembly.waiting() < WAITING_REFS => {
                    self.pack(portion??).await?;
                }
            }
            self.prepare_portions();
            // Whoever waits for a recipe should not wait for another lap.
            self.uploads.wait = match self.is_finishing || !self.hurried.is_empty() {
                true => Wait::Short,
                false => self.shared.lookahead.wait(),
            };
            let branches = self.assembly.take_branches();
            if !branches.is_empty() {
                self.windows.add(branches, Ticket::default());
            }
            if self.window_is_due() {
                self.ask();
            }
            for content in [Content::Data, Content::Metadata] {
                if self.seal_is_due(content) {
                    self.packers[content as usize]
                        .seal(&mut self.uploads)
                        .await?;
                }
            }
            self.seal_after
                .take_if(|after| *after <= self.windows_packed);
        }
        Ok(())
    }

    fn has_packed_all(&self) -> bool {
        self.windows_packed == self.windows_asked
    }

    fn is_finished(&self) -> bool {
        self.is_finishing
            && self.has_packed_all()
            && self.uploads.tasks.is_empty()
            && self.parked.is_empty()
    }

    fn receive(&mut self, message: Message) {
        match message {
            Message::Chunks(drafts, ticket) => {
                self.last_input = Instant::now();
                self.windows.add(drafts, ticket);
            }
            Message::Hurry(stream) => {
                // The waiter can feed no more, so what it has fed may as well go now.
                self.ask();
                self.hurried.insert(stream, self.windows_asked);
                self.seal_after.get_or_insert(self.windows_asked);
            }
            Message::Calm(stream) => _ = self.hurried.remove(&stream),
            Message::Finish => self.is_finishing = true,
        }
    }

    fn window_is_due(&self) -> bool {
        let is_awaited = |draft: &Draft| {
            (draft.end.is_some() || draft.level > 0) && self.hurried.contains_key(&draft.stream)
        };
        self.windows.is_due()
            || self.is_finishing
            || !self.hurried.is_empty() && self.windows.gathered().iter().any(is_awaited)
    }

    fn ask(&mut self) {
        let ask = |window| Answered::ask(self.shared.clone(), window);
        self.windows_asked += u64::from(self.windows.ask(ask));
    }

    fn prepare_portions(&mut self) {
        while self.preparing.len() < PORTIONS
            && let Some(window) = &mut self.answered
        {
            let portion = window.next_portion();
            self.answered.take_if(|_| portion.ticket.is_some());
            let task = tokio::spawn(portion.prepare(self.shared.clone()));
            self.preparing.push_back(AbortOnDropHandle::new(task));
        }
    }

    fn seal_is_due(&self, content: Content) -> bool {
        let packer = &self.packers[content as usize];
        let Some(container) = packer.open_id() else {
            return false;
        };
        // Whoever we wait for may be waiting for this container.
        let waits_for_others = !self.parked.is_empty() && self.last_input.elapsed() >= TICK;
        let is_packed = |windows: u64| windows <= self.windows_packed;
        packer.is_overdue()
            || self.assembly.waiting() >= WAITING_REFS
            || self.has_packed_all() && (self.is_finishing || waits_for_others)
            || content == Content::Data && self.seal_after.is_some_and(is_packed)
            || (self.hurried.iter()).any(|(&stream, &windows)| {
                is_packed(windows) && self.assembly.waits_for(stream, container)
            })
    }

    async fn pack(&mut self, mut portion: Portion) -> Result<()> {
        for mut draft in portion.drafts {
            let fate = match (draft.answer, self.fates.entry(draft.fingerprint)) {
                (Some(Claim::Present(container)), _) => {
                    self.assembly
                        .add(&mut draft, Home::Known(ContainerId(container)));
                    continue;
                }
                (_, Entry::Occupied(repeat)) => {
                    self.assembly
                        .add(&mut draft, Home::Awaited(repeat.get().clone()));
                    continue;
                }
                _ if lacks_bytes(&draft) => {
                    self.assembly.add(&mut draft, Home::Known(NOWHERE));
                    continue;
                }
                // Its file may change before it is read again, so no other stream may count on it.
                _ if draft.rolled.is_some() => Arc::default(),
                (_, Entry::Vacant(first)) => first.insert(Arc::default()).clone(),
            };
            self.assembly.add(&mut draft, Home::Awaited(fate.clone()));
            if draft.answer == Some(Claim::Pending) {
                self.parked.park(draft, fate, portion.ticket.as_mut());
            } else {
                self.packers[draft.content as usize]
                    .pack(draft, fate, &mut self.uploads)
                    .await?;
            }
        }
        self.packers.iter_mut().for_each(Packer::detach);
        self.windows_packed += u64::from(portion.ticket.is_some());
        self.forget_indexed();
        Ok(())
    }

    /// Advice comes with answers, and the first window's may take a lap. One key's never does.
    fn seek_advice(&mut self) {
        if self.windows_packed == 0 && self.windows_asked > 1 && self.seeking_advice.is_none() {
            let index = self.shared.index.clone();
            let task = tokio::spawn(async move { _ = index.query(&[Fingerprint::MIN]).await });
            self.seeking_advice = Some(AbortOnDropHandle::new(task));
        }
    }

    fn ask_again(&mut self) {
        if self.asking_again.is_none() && !self.parked.is_empty() {
            let (index, keys) = (self.shared.index.clone(), self.parked.keys());
            let wait = self.uploads.wait;
            let task = tokio::spawn(async move {
                index.await_claims(&keys).await?;
                index.claim(&keys, wait).await
            });
            self.asking_again = Some(AbortOnDropHandle::new(task));
        }
    }

    async fn unpark(&mut self, claims: Vec<Claim>) -> Result<()> {
        self.asking_again = None;
        let released = self.parked.release(claims);
        for chunk in released.taken_over {
            self.take_over(chunk.draft, chunk.fate).await?;
        }
        if !released.stored_by_others.is_empty() {
            self.indexed
                .push_back((self.windows_asked, released.stored_by_others));
        }
        self.assembly.advance_all();
        Ok(())
    }

    /// Stores a chunk that another client had claimed.
    async fn take_over(&mut self, mut draft: Draft, fate: Arc<Fate>) -> Result<()> {
        if draft.rolled.is_some() {
            if let Some(other) = self.fates.get(&draft.fingerprint) {
                fate.joined.get_or_init(|| other.clone());
                return Ok(());
            }
            draft.answer = Some(Claim::Yours);
            draft = self.shared.reread(vec![draft]).await?.remove(0);
            if lacks_bytes(&draft) {
                fate.indexed.get_or_init(|| NOWHERE);
                return Ok(());
            }
            self.fates.insert(draft.fingerprint, fate.clone());
        }
        let packer = &mut self.packers[draft.content as usize];
        packer.pack(draft, fate, &mut self.uploads).await
    }

    fn note_indexed(&mut self, keys: Vec<Fingerprint>) {
        self.indexed.push_back((self.windows_asked, keys));
        self.assembly.advance_all();
    }

    /// Drops the fates that no window can need, since the index answers for them.
    fn forget_indexed(&mut self) {
        let kept = if self.shared.options.dry_run {
            DRY_RUN_CHUNKS
        } else {
            0
        };
        while self.fates.len() > kept
            && let Some((_, keys)) = self
                .indexed
                .pop_front_if(|(after, _)| *after <= self.windows_packed)
        {
            for key in keys {
                self.fates.remove(&key);
            }
        }
    }
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        self.shared.lookahead.close();
    }
}
