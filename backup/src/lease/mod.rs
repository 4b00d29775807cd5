//! Leases: the coordinator's promise that what a process was told stays true.
//!
//! Whatever changes a repository does so under a lease. Opening one checks that
//! the store and the index belong together: see [`generation`] and [`stamp`].

mod answers;
mod commit;
mod counters;
pub(crate) mod dated;
pub(crate) mod generation;
pub(crate) mod stamp;
mod tenure;

use std::{collections::BTreeMap, fmt, sync::Arc, time::Duration};

use jiff::Timestamp;
use tenprint_client::{Cluster, Space};
use tenprint_protocol::{
    LeaseId,
    catalogue::{
        Action, Application, CatalogueError, CatalogueReply, CatalogueRequest, Purpose, Receipt,
        Roots, SnapshotId,
    },
};
use tenprint_repository::{
    container_id::ContainerId,
    repository::{Repository, reserve},
    snapshots::states::LeaseName,
};
use tokio::sync::{Mutex, SetOnce};
use tokio_util::task::AbortOnDropHandle;

pub(crate) use self::{commit::Filing, tenure::Tenure};
use self::{counters::Counters, generation::Generation};
use crate::error::{Error, Result};

/// Three renewals in a row may fail before a lease lapses.
const RENEWALS_PER_TTL: u32 = 4;

/// A lease that cannot be ended this soon is left to lapse.
const END_TIME: Duration = Duration::from_secs(2);

/// An open lease, which renews itself until it ends or its last clone is dropped.
///
/// ```no_run
/// # use tenprint_backup::{Lease, Result};
/// # use tenprint_repository::Repository;
/// # async fn example(repository: &Repository, cluster: &tenprint_client::Cluster) -> Result<()> {
/// let lease = Lease::for_backup(repository, cluster).await?;
/// // Upload containers under `lease.next_container_id()`, and insert into `lease.space()`.
/// let snapshot = lease.commit(b"a record that names them").await?;
/// # Ok(()) }
/// ```
///
/// While it is open, prune deletes nothing that the index answered under it,
/// that a parent pinned by it names, or that was written under its container
/// ids. Once it has lapsed it can commit nothing.
#[derive(Clone)]
pub struct Lease(Arc<Open>);

struct Open {
    holder: Arc<Holder>,
    space: Space,
    time: Timestamp,
    counters: Mutex<Counters>,
    renewal: AbortOnDropHandle<()>,
}

/// What it takes to speak for the lease. The renewing task shares it.
struct Holder {
    repository: Repository,
    cluster: Cluster,
    generation: Generation,
    id: LeaseId,
    token: u64,
    lost: SetOnce<Error>,
}

impl Lease {
    /// Opens a lease for a backup. The first one binds the repository to `cluster`.
    ///
    /// Refuses an index that is not the repository's, or is out of step with it.
    pub async fn for_backup(repository: &Repository, cluster: &Cluster) -> Result<Self> {
        let generation = Generation::bind(repository, cluster).await?;
        reserve::keep(repository).await;
        Self::open(repository, cluster, generation, Purpose::Backup, true).await
    }

    /// Opens another lease for the backup that has lost this one. It is promised nothing that this one was.
    async fn successor(&self) -> Result<Self> {
        let Holder {
            repository,
            cluster,
            generation,
            ..
        } = &*self.0.holder;
        generation.check(repository).await?;
        Self::open(
            repository,
            cluster,
            generation.clone(),
            Purpose::Backup,
            true,
        )
        .await
    }

    /// The repository's space, to look fingerprints up with no promise that they stay.
    /// `None` if nothing has been stored yet.
    pub async fn unleased_space(
        repository: &Repository,
        cluster: &Cluster,
    ) -> Result<Option<Space>> {
        match Generation::current(repository, cluster).await? {
            Some(generation) => Ok(cluster.existing_space(&generation.space).await?),
            None => Ok(None),
        }
    }

    /// Opens a lease for maintenance, unless nothing has been stored yet.
    pub(crate) async fn for_maintenance(
        repository: &Repository,
        cluster: &Cluster,
        purpose: Purpose,
        writes: bool,
    ) -> Result<Option<Self>> {
        repository.require_password()?;
        let Some(generation) = Generation::current(repository, cluster).await? else {
            return Ok(None);
        };
        Self::open(repository, cluster, generation, purpose, writes)
            .await
            .map(Some)
    }

    /// Hands the repository over to `cluster`, and opens the lease under which to fill it.
    pub(crate) async fn for_rebuild(repository: &Repository, cluster: &Cluster) -> Result<Self> {
        repository.require_password()?;
        let generation = Generation::raise(repository, cluster).await?;
        Self::open(repository, cluster, generation, Purpose::Rebuild, true).await
    }

    async fn open(
        repository: &Repository,
        cluster: &Cluster,
        generation: Generation,
        purpose: Purpose,
        writes: bool,
    ) -> Result<Self> {
        let stamps = stamp::list(repository, &generation, purpose).await?;
        let token = rand::random();
        let application = Application {
            repository: generation.space.clone(),
            purpose,
            token,
            began_empty: generation.number == generation::FIRST,
            newest_stamp: stamps.seen.last().copied(),
        };
        let reply = cluster
            .catalogue(CatalogueRequest::Open(application))
            .await?;
        if let (Err(CatalogueError::IndexBehind), Some(&lease)) = (&reply, stamps.seen.last()) {
            let generation = generation.number;
            stamp::warn_of(LeaseName { generation, lease });
        }
        let reply = reply?;
        let CatalogueReply::Opened {
            lease: id,
            time_ms,
            ttl_ms,
        } = reply
        else {
            return Err(unfitting_reply());
        };
        let holder = Arc::new(Holder {
            repository: repository.clone(),
            cluster: cluster.clone(),
            generation,
            id,
            token,
            lost: SetOnce::new(),
        });
        let renewal = holder
            .clone()
            .renew(Duration::from_millis(ttl_ms) / RENEWALS_PER_TTL);
        let renewal = AbortOnDropHandle::new(tokio::spawn(renewal));
        // None of the three needs another's answer, so they share a round trip.
        let mut counters = Counters::default();
        if purpose == Purpose::Backup {
            counters.ask_ahead(&holder);
        }
        let (confirmed, space) = tokio::join!(
            stamp::confirm(&holder, stamps, purpose, writes),
            cluster.space(&holder.generation.space),
        );
        match confirmed.and_then(|()| Ok(space?)) {
            Ok(space) => Ok(Self(Arc::new(Open {
                holder,
                space: space.with_lease(id),
                time: tenprint_repository::snapshots::timestamp(time_ms),
                counters: Mutex::new(counters),
                renewal,
            }))),
            Err(error) => {
                holder.end().await;
                Err(error)
            }
        }
    }

    /// The lease's id.
    pub fn id(&self) -> LeaseId {
        self.0.holder.id
    }

    /// The repository's space, with writes and claims made under this lease.
    pub fn space(&self) -> Space {
        self.0.space.clone()
    }

    /// When it was opened, by the coordinator's clock. This is its snapshot's time.
    pub fn time(&self) -> Timestamp {
        self.0.time
    }

    /// An id that no other container has or will have.
    pub async fn next_container_id(&self) -> Result<ContainerId> {
        let counter = self.0.counters.lock().await.next(&self.0.holder).await?;
        Ok(ContainerId::new(self.generation(), counter))
    }

    /// Keeps all that `parent` names for as long as the lease is open.
    ///
    /// False means that it has been forgotten, or may be damaged. The backup must
    /// then take nothing from it.
    pub async fn pin(&self, parent: SnapshotId) -> Result<bool> {
        match self.act(Action::Pin(parent)).await? {
            CatalogueReply::Pinned(pinned) => Ok(pinned),
            _ => Err(unfitting_reply()),
        }
    }

    /// Resolves once the lease is known to be lost, so that its work can stop early.
    pub async fn lapsed(&self) -> Error {
        self.0.holder.lost.wait().await.clone()
    }

    /// Ends the lease without a snapshot, so that prune need not wait for it to lapse.
    /// What was inserted under it stays in the index until the next prune.
    pub async fn end(&self) {
        self.0.renewal.abort();
        self.0.holder.end().await;
    }

    /// Does `work` until it is done, the lease is lost or `stop` resolves, then ends the lease.
    pub(crate) async fn hold_for<T>(
        &self,
        work: impl Future<Output = Result<T>>,
        stop: impl Future<Output = ()>,
    ) -> Result<T> {
        let outcome = tokio::select! {
            outcome = work => outcome,
            error = self.lapsed() => Err(error),
            () = stop => Err(Error::Stopped),
        };
        self.end().await;
        outcome
    }

    pub(crate) fn repository(&self) -> &Repository {
        &self.0.holder.repository
    }

    pub(crate) fn generation(&self) -> u32 {
        self.0.holder.generation.number
    }

    pub(crate) async fn act(&self, action: Action) -> Result<CatalogueReply> {
        self.0.holder.act(action).await
    }

    /// Succeeds only if the lease is still open, and its index still the repository's.
    pub(crate) async fn verify(&self) -> Result<()> {
        self.0.holder.verify().await
    }

    /// Reads the roots, and makes every range refuse the leases that had ended by then.
    pub(crate) async fn fenced_roots(&self) -> Result<Roots> {
        loop {
            let roots = self.roots().await?;
            self.0.space.fence(&roots.fence).await?;
            // Its remover was cut off, and now that it is fenced it can remove no more.
            let Some(remover) = roots.removing else {
                return Ok(roots);
            };
            self.act(Action::EndRemoval(remover)).await?;
        }
    }

    /// Whether another lease can commit nothing more, going by the `roots` that this one has read.
    pub(crate) fn has_outlived(&self, other: LeaseName, roots: &Roots) -> bool {
        has_outlived(self.generation(), other, roots)
    }

    pub(crate) async fn receipts(&self) -> Result<BTreeMap<SnapshotId, Receipt>> {
        match self.act(Action::Receipts).await? {
            CatalogueReply::Receipts(receipts) => Ok(receipts),
            _ => Err(unfitting_reply()),
        }
    }

    pub(crate) async fn roots(&self) -> Result<Roots> {
        match self.act(Action::Roots).await? {
            CatalogueReply::Roots(roots) => Ok(*roots),
            _ => Err(unfitting_reply()),
        }
    }
}

/// Whether `other` can commit nothing more, going by `roots` that were read in `generation`.
pub fn has_outlived(generation: u32, other: LeaseName, roots: &Roots) -> bool {
    other.generation < generation
        || other.generation == generation && roots.fence.stops(other.lease)
}

impl fmt::Debug for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Lease({} on {})",
            self.id(),
            self.0.holder.generation.space
        )
    }
}

impl Holder {
    async fn act(&self, action: Action) -> Result<CatalogueReply> {
        let request = CatalogueRequest::Leased {
            repository: self.generation.space.clone(),
            lease: self.id,
            token: self.token,
            action,
        };
        Ok(self.cluster.catalogue(request).await??)
    }

    async fn verify(&self) -> Result<()> {
        let renewed = self.act(Action::Renew).await;
        // A hand-over is the better explanation of whatever the old index said.
        self.generation.check(&self.repository).await?;
        renewed.map(drop)
    }

    /// Two loops, so that a store that is away never costs the lease.
    async fn renew(self: Arc<Self>, every: Duration) {
        let renew = || async { self.act(Action::Renew).await.map(drop) };
        let check = || self.generation.check(&self.repository);
        let lost = tokio::select! {
            // A hand-over is the better explanation of whatever the old index said.
            lapse = self.until_lost(every, renew) => {
                match tokio::time::timeout(END_TIME, check()).await {
                    Ok(Err(Error::HandedOver)) => Error::HandedOver,
                    _ => lapse,
                }
            }
            hand_over = self.until_lost(every, check) => hand_over,
        };
        self.lost.set(lost).ok();
    }

    async fn until_lost<F: Future<Output = Result<()>>>(
        &self,
        every: Duration,
        ask: impl Fn() -> F,
    ) -> Error {
        loop {
            tokio::time::sleep(every).await;
            match ask().await {
                Err(
                    error @ (Error::HandedOver | Error::Catalogue(CatalogueError::LeaseEnded(_))),
                ) => return error,
                Err(error) => tracing::debug!(lease = %self.id, %error, "cannot renew"),
                Ok(()) => {}
            }
        }
    }

    async fn end(&self) {
        tokio::time::timeout(END_TIME, self.act(Action::End))
            .await
            .ok();
    }
}

fn unfitting_reply() -> Error {
    Error::Invalid(
        "the coordinator's answer does not fit the request; check that all nodes run the same version".into(),
    )
}
