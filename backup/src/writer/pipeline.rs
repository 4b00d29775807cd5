//! The task that moves chunks from the feeders to the index, the packers and the recipes.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use futures::{StreamExt, future::OptionFuture, stream::FuturesOrdered};
use hashbrown::{HashMap, hash_map::Entry};
use tenprint_protocol::{Claim, Fingerprint, limits::CLAIM_TIME};
use tenprint_repository::{container::Content, container_id::ContainerId};
use tokio::{
    sync::mpsc::UnboundedReceiver,
    time::{Instant, MissedTickBehavior},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Shared,
    assembly::Assembly,
    draft::{Draft, Fate, Home, Message, StreamId},
    packer::Packer,
    parked::Parked,
    upload::Uploads,
    window::Window,
};
use crate::error::Result;

/// The lookahead is cut into this many windows.
const WINDOWS: usize = 8;

/// How long a window waits to fill, and how often others' claims are asked about.
const TICK: Duration = Duration::from_millis(50);

/// With this many references waiting, containers are sealed and no window is packed.
const WAITING_REFS: usize = 1 << 18;

/// How many new chunks a dry run remembers, having no index to tell.
const DRY_RUN_CHUNKS: usize = 1 << 20;

pub(super) struct Pipeline {
    shared: Arc<Shared>,
    /// The window being gathered.
    window: Window,
    /// Windows that are with the index, or wait to be packed.
    asked: FuturesOrdered<AbortOnDropHandle<Result<Window>>>,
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
        let _holding = AbortOnDropHandle::new(tokio::spawn(hold_claims(shared.clone())));
        let mut pipeline = Self::new(&shared);
        // Recorded before the pipeline is dropped, which wakes those who wait for recipes.
        if let Err(error) = pipeline.work(&mut messages).await {
            shared.fail(&error);
        }
    }

    fn new(shared: &Arc<Shared>) -> Self {
        Self {
            shared: shared.clone(),
            window: Window::default(),
            asked: FuturesOrdered::new(),
            windows_asked: 0,
            windows_packed: 0,
            fates: HashMap::new(),
            indexed: VecDeque::new(),
            packers: [Content::Data, Content::Metadata].map(|content| Packer::new(shared, content)),
            uploads: Uploads::new(shared),
            parked: Parked::default(),
            asking_again: None,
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
                _ = ticks.tick() => self.ask_again(),
                Some(window) = self.asked.next(), if self.assembly.waiting() < WAITING_REFS => {
                    self.pack(window??).await?;
                }
            }
            let branches = self.assembly.take_branches();
            if !branches.is_empty() {
                self.window.add(branches, None);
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

    fn is_finished(&self) -> bool {
        self.is_finishing
            && self.asked.is_empty()
            && self.uploads.tasks.is_empty()
            && self.parked.is_empty()
    }

    fn receive(&mut self, message: Message) {
        match message {
            Message::Chunks(drafts, permits) => {
                self.last_input = Instant::now();
                self.window.add(drafts, Some(permits));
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
        self.is_finishing
            || self.window.permit_count() * WINDOWS >= self.shared.lookahead_permits
            || self
                .window
                .opened
                .is_some_and(|opened| opened.elapsed() >= TICK)
            || !self.hurried.is_empty() && self.window.drafts.iter().any(is_awaited)
    }

    fn ask(&mut self) {
        let window = std::mem::take(&mut self.window);
        if !window.drafts.is_empty() {
            let task = tokio::spawn(window.ask(self.shared.clone()));
            self.asked.push_back(AbortOnDropHandle::new(task));
            self.windows_asked += 1;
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
            || self.asked.is_empty() && (self.is_finishing || waits_for_others)
            || content == Content::Data && self.seal_after.is_some_and(is_packed)
            || (self.hurried.iter()).any(|(&stream, &windows)| {
                is_packed(windows) && self.assembly.waits_for(stream, container)
            })
    }

    async fn pack(&mut self, mut window: Window) -> Result<()> {
        for mut draft in window.drafts {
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
                (_, Entry::Vacant(first)) => first.insert(Arc::default()).clone(),
            };
            self.assembly.add(&mut draft, Home::Awaited(fate.clone()));
            if draft.answer == Some(Claim::Pending) {
                self.parked.park(draft, fate, window.permits.as_mut());
            } else {
                self.packers[draft.content as usize]
                    .pack(draft, fate, &mut self.uploads)
                    .await?;
            }
        }
        self.packers.iter_mut().for_each(Packer::detach);
        self.windows_packed += 1;
        self.forget_indexed();
        Ok(())
    }

    fn ask_again(&mut self) {
        if self.asking_again.is_none() && !self.parked.is_empty() {
            let (index, keys) = (self.shared.index.clone(), self.parked.keys());
            let task = tokio::spawn(async move { index.claim(&keys).await });
            self.asking_again = Some(AbortOnDropHandle::new(task));
        }
    }

    async fn unpark(&mut self, claims: Vec<Claim>) -> Result<()> {
        self.asking_again = None;
        let released = self.parked.release(claims);
        for chunk in released.taken_over {
            let packer = &mut self.packers[chunk.draft.content as usize];
            packer
                .pack(chunk.draft, chunk.fate, &mut self.uploads)
                .await?;
        }
        if !released.stored_by_others.is_empty() {
            self.note_indexed(released.stored_by_others);
        }
        Ok(())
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

/// Losing a claim can cost only a second upload, so failures here end nothing.
async fn hold_claims(shared: Arc<Shared>) {
    loop {
        tokio::time::sleep(CLAIM_TIME / 5).await;
        // One range without a leader must not let the claims in the others lapse.
        let held = tokio::time::timeout(CLAIM_TIME / 3, shared.index.hold_claims(true)).await;
        if !matches!(held, Ok(Ok(()))) {
            tracing::debug!("could not renew this backup's claims in every range");
        }
    }
}
