//! Compressing frames, uploading containers, and then inserting their chunks.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tenprint_protocol::{Entry, Fingerprint, Wait, failpoint};
use tenprint_repository::{
    Error as StoredError,
    container::{Builder, SealedFrame},
    container_id::ContainerId,
};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch},
    task::JoinSet,
    time::Instant,
};

use super::{Shared, draft::Fate};
use crate::error::{Error, Result};

/// Frames that wait for a core, so that none idles until the packer is woken.
const QUEUED_FRAMES: usize = 8;

/// The most sealed containers that are held in memory.
const UPLOADS: usize = 4;

/// The most containers that are sealed but not yet inserted.
const INSERTS: usize = 64;

/// A container that is being filled.
pub(super) struct Filling {
    pub(super) builder: Builder,
    /// One for each chunk, and whether that is a copy.
    pub(super) fates: Vec<(Arc<Fate>, bool)>,
    frames: Vec<oneshot::Receiver<Result<SealedFrame, StoredError>>>,
}

impl Filling {
    pub(super) fn new(builder: Builder) -> Self {
        Self {
            builder,
            fates: Vec::new(),
            frames: Vec::new(),
        }
    }
}

/// The work that follows packing. Each stage has a bound, at which the packer waits.
pub(super) struct Uploads {
    shared: Arc<Shared>,
    compressors: Arc<Semaphore>,
    uploaders: Arc<Semaphore>,
    inserters: Arc<Semaphore>,
    /// When the bytes uploaded so far will have been within the limit.
    paid_until: Arc<Mutex<Instant>>,
    /// How long the inserts of containers that are sealed now can wait.
    pub(super) wait: Wait,
    /// Each ends with the fingerprints that it inserted.
    pub(super) tasks: JoinSet<Result<Vec<Fingerprint>>>,
}

impl Uploads {
    pub(super) fn new(shared: &Arc<Shared>) -> Self {
        Self {
            shared: shared.clone(),
            compressors: Arc::new(Semaphore::new(
                tenprint_repository::cores::cores() + QUEUED_FRAMES,
            )),
            uploaders: Arc::new(Semaphore::new(UPLOADS)),
            inserters: Arc::new(Semaphore::new(INSERTS)),
            paid_until: Arc::new(Mutex::new(Instant::now())),
            wait: Wait::Short,
            tasks: JoinSet::new(),
        }
    }

    /// Starts on the frames that the builder has closed.
    pub(super) async fn compress(&self, filling: &mut Filling) -> Result<()> {
        for draft in filling.builder.take_drafts() {
            let (turn, shared) = (take_turn(&self.compressors).await?, self.shared.clone());
            let (sealed, frame) = oneshot::channel();
            filling.frames.push(frame);
            rayon::spawn(move || {
                let _turn = turn;
                _ = sealed.send(draft.seal(shared.options.compression));
            });
        }
        Ok(())
    }

    /// Uploads a container once `bases` are in the store, and returns a flag like theirs.
    pub(super) async fn start(
        &mut self,
        mut filling: Filling,
        bases: Vec<watch::Receiver<bool>>,
    ) -> Result<watch::Receiver<bool>> {
        filling.builder.close_frame();
        self.compress(&mut filling).await?;
        let inserting = take_turn(&self.inserters).await?;
        let uploading = take_turn(&self.uploaders).await?;
        let (uploaded, flag) = watch::channel(false);
        let (shared, paid_until) = (self.shared.clone(), self.paid_until.clone());
        let wait = self.wait;
        self.tasks.spawn(async move {
            let _inserting = inserting;
            let (id, fates) = (filling.builder.id(), std::mem::take(&mut filling.fates));
            let keys = filling
                .builder
                .chunks()
                .iter()
                .map(|chunk| chunk.fingerprint)
                .collect();
            let outcome = upload(&shared, filling, bases, &paid_until).await;
            // Recorded before `uploaded` is dropped, which fails the containers that slice this one.
            outcome.inspect_err(|error| shared.fail(error))?;
            uploaded.send_replace(true);
            drop(uploading);
            insert(&shared, id, keys, &fates, wait).await
        });
        Ok(flag)
    }
}

async fn take_turn(turns: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit> {
    turns
        .clone()
        .acquire_owned()
        .await
        .map_err(|_| Error::Stopped)
}

async fn upload(
    shared: &Shared,
    filling: Filling,
    bases: Vec<watch::Receiver<bool>>,
    paid_until: &Mutex<Instant>,
) -> Result<()> {
    let mut frames = Vec::with_capacity(filling.frames.len());
    for frame in filling.frames {
        frames.push(frame.await.map_err(|_| Error::Stopped)??);
    }
    let (id, builder) = (filling.builder.id(), filling.builder);
    let payload = tokio::task::spawn_blocking(move || builder.finish(frames)).await??;
    let size = payload.content_length();
    if !shared.options.dry_run {
        for mut base in bases {
            base.wait_for(|&uploaded| uploaded)
                .await
                .map_err(|_| Error::Stopped)?;
        }
        if let Some(rate) = shared.options.limit_upload.filter(|&rate| rate > 0) {
            tokio::time::sleep_until(pay(paid_until, size, rate)).await;
        }
        failpoint::pause("writer-before-upload").await;
        shared.repository.upload_container(id, payload).await?;
    }
    shared.counters.bytes_uploaded.add(size);
    Ok(())
}

/// When `size` more bytes may be sent. Time spent idle earns at most a second's credit.
fn pay(paid_until: &Mutex<Instant>, size: usize, rate: u64) -> Instant {
    let mut paid_until = paid_until.lock();
    let credit = Instant::now().checked_sub(Duration::from_secs(1));
    *paid_until = credit.map_or(*paid_until, |credit| credit.max(*paid_until))
        + Duration::from_secs_f64(size as f64 / rate as f64);
    *paid_until
}

async fn insert(
    shared: &Shared,
    id: ContainerId,
    keys: Vec<Fingerprint>,
    fates: &[(Arc<Fate>, bool)],
    wait: Wait,
) -> Result<Vec<Fingerprint>> {
    failpoint::pause("writer-before-insert").await;
    // A copy is only as sound as its slices, so it is for prune to put it into the index.
    let (copies, new): (Vec<_>, Vec<_>) = keys.iter().zip(fates).partition(|(_, fate)| fate.1);
    if !copies.is_empty() {
        shared.index.keep_copies(id).await?;
    }
    if !new.is_empty() {
        let entries = Vec::from_iter(new.iter().map(|&(&key, _)| Entry::new(key, id.0)));
        for ((_, (fate, _)), earlier) in new.iter().zip(shared.index.insert(&entries, wait).await?)
        {
            fate.indexed.get_or_init(|| earlier.map_or(id, ContainerId));
        }
    }
    for (_, (fate, _)) in copies {
        fate.indexed.get_or_init(|| id);
    }
    Ok(keys)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uploads_queue_up_at_the_limit() {
        let start = Instant::now() + Duration::from_secs(3600);
        let paid_until = Mutex::new(start);
        assert_eq!(
            pay(&paid_until, 500, 1000) - start,
            Duration::from_millis(500)
        );
        assert_eq!(
            pay(&paid_until, 2000, 1000) - start,
            Duration::from_millis(2500)
        );
    }
}
