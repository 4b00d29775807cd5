//! Clients that speak to a repository's index as backups and prunes do, with no store.
//!
//! Their claims and inserts go into the history. What the catalogue promises is checked here.

use std::{collections::BTreeSet, ops::Range, sync::Arc, time::Duration};

use parking_lot::Mutex;
use rand::{RngExt, seq::IteratorRandom};
use tenprint_chaos::{
    check::Anomaly,
    history::{Call, Item, Key, Outcome, Request},
    plan::Random,
};
use tenprint_client::{Cluster, Entry, Fingerprint, Space};
use tenprint_protocol::{
    Claim, Fence, LeaseId,
    catalogue::{Action, Application, CatalogueReply, CatalogueRequest, Purpose, SnapshotId},
};
use tokio::time::sleep;

use crate::world::World;

pub const SPACE: &str = "repository/simulated";
/// Above all that the index clients use, so that a key in a violation tells its space.
const FIRST_KEY: Key = 1 << 30;
const KEYS_PER_CLAIM: u32 = 8;
/// Clients draw their keys from a window that moves on by one key in this time.
const KEY_EVERY_US: u64 = 100_000;

/// What all these clients have been told.
#[derive(Default)]
pub struct Ledger {
    leases: BTreeSet<LeaseId>,
    blocks: Vec<(LeaseId, Range<u64>)>,
    /// Committed, and nobody has asked to forget them.
    kept: BTreeSet<SnapshotId>,
    forgotten: BTreeSet<SnapshotId>,
    fence: Fence,
    keys: BTreeSet<Key>,
    /// The history of this space, which is apart from that of the index clients.
    pub calls: Vec<Call>,
}

#[derive(Clone, Copy)]
struct Lease {
    id: LeaseId,
    token: u64,
}

pub struct Client {
    pub number: usize,
    pub world: Arc<World>,
    pub cluster: Cluster,
    pub space: Space,
    pub ledger: Arc<Mutex<Ledger>>,
    pub random: Random,
}

fn fingerprint(key: Key) -> Fingerprint {
    Fingerprint::from_prefix(u64::from(key).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// Opens a lease. The first makes the repository known, so that its space can be made.
pub async fn apply(cluster: &Cluster, purpose: Purpose, token: u64) -> Option<LeaseId> {
    let request = CatalogueRequest::Open(Application {
        repository: SPACE.into(),
        purpose,
        token,
        began_empty: true,
        newest_stamp: None,
    });
    let reply = cluster.catalogue(request).await.ok()?.ok()?;
    let CatalogueReply::Opened { lease, .. } = reply else {
        panic!("an application was answered by {reply:?}");
    };
    Some(lease)
}

impl Client {
    pub async fn back_up_repeatedly(mut self) {
        while !self.world.stop.is_cancelled() {
            self.back_up().await;
            self.write_late().await;
            self.rest(1000).await;
        }
    }

    /// Ends on a prune that succeeded, and a query of every key.
    pub async fn prune_repeatedly(mut self) {
        loop {
            let is_last = self.world.stop.is_cancelled();
            if let Some(lease) = self.open(Purpose::Prune).await {
                let pruned = self.prune(lease).await;
                self.act(lease, Action::End).await;
                if is_last && pruned.is_some() && self.query_all().await.is_some() {
                    return;
                }
            }
            self.rest(2000).await;
        }
    }

    async fn rest(&mut self, most_ms: u64) {
        sleep(Duration::from_millis(self.random.random_range(0..most_ms))).await;
    }

    fn broken(&self, detail: String) {
        self.world.journal.violation(Anomaly::BrokenLease, detail);
    }

    async fn open(&mut self, purpose: Purpose) -> Option<Lease> {
        let token = self.random.random();
        let id = apply(&self.cluster, purpose, token).await?;
        if !self.ledger.lock().leases.insert(id) {
            self.broken(format!("lease {id} was opened for two holders"));
        }
        self.world.count("leases");
        Some(Lease { id, token })
    }

    async fn act(&self, lease: Lease, action: Action) -> Option<CatalogueReply> {
        let request = CatalogueRequest::Leased {
            repository: SPACE.into(),
            lease: lease.id,
            token: lease.token,
            action,
        };
        self.cluster.catalogue(request).await.ok()?.ok()
    }

    async fn back_up(&mut self) -> Option<()> {
        let lease = self.open(Purpose::Backup).await?;
        if let CatalogueReply::Granted(block) =
            self.act(lease, Action::Grant { ordinal: 0 }).await?
        {
            let mut ledger = self.ledger.lock();
            let overlaps = |other: &Range<u64>| other.start < block.end && block.start < other.end;
            if let Some(other) = ledger.blocks.iter().find(|other| overlaps(&other.1)) {
                self.broken(format!("lease {} got {block:?} after {other:?}", lease.id));
            }
            ledger.blocks.push((lease.id, block));
        }
        let (space, keys) = (self.space.with_lease(lease.id), self.draw_keys());
        let (ours, theirs) = self.claim(&space, &keys).await?;
        self.rest(200).await;
        self.insert(lease.id, &ours).await?;
        if !theirs.is_empty() {
            let theirs = Vec::from_iter(theirs.into_iter().map(fingerprint));
            space.await_claims(&theirs).await.ok()?;
            self.world.count("waits for claims");
        }
        space.hold_claims(false).await.ok()?;
        let snapshot = SnapshotId(self.random.random());
        self.act(lease, Action::Commit(snapshot)).await?;
        self.ledger.lock().kept.insert(snapshot);
        self.world.count("commits");
        Some(())
    }

    fn draw_keys(&mut self) -> Vec<Key> {
        let first = FIRST_KEY + (self.world.journal.now_us() / KEY_EVERY_US) as Key;
        (first..first + 2 * KEYS_PER_CLAIM).sample(&mut self.random, KEYS_PER_CLAIM as usize)
    }

    /// The keys that are this lease's to store, and those that are another's.
    async fn claim(&self, space: &Space, keys: &[Key]) -> Option<(Vec<Key>, Vec<Key>)> {
        let began_us = self.world.journal.now_us();
        let fingerprints = Vec::from_iter(keys.iter().copied().map(fingerprint));
        let claims = space.claim(&fingerprints).await.ok()?;
        let value = |claim: &Claim| match *claim {
            Claim::Present(value) => Some(value),
            Claim::Yours | Claim::Pending => None,
        };
        let answers = Ok(claims.iter().map(value).collect());
        self.record(began_us, Request::Query, keys, answers);
        self.world.count("claims");
        let those = |wanted| {
            let claimed = keys.iter().zip(&claims);
            Vec::from_iter(claimed.filter_map(|(&key, &claim)| (claim == wanted).then_some(key)))
        };
        Some((those(Claim::Yours), those(Claim::Pending)))
    }

    async fn insert(&mut self, lease: LeaseId, keys: &[Key]) -> Option<()> {
        let (began_us, value) = (self.world.journal.now_us(), self.random.random());
        let entries = Vec::from_iter(keys.iter().map(|&key| Entry::new(fingerprint(key), value)));
        let answers = self.space.with_lease(lease).insert(&entries).await;
        let answers = answers.map_err(|error| match error.outcome_unknown() {
            true => Outcome::Unknown,
            false => Outcome::Failed,
        });
        let done = answers.is_ok().then_some(());
        self.record(began_us, Request::Insert(value), keys, answers);
        done
    }

    /// Writes under a lease that a prune has fenced, as a client would that had slept.
    async fn write_late(&mut self) -> Option<()> {
        let lease = {
            let ledger = self.ledger.lock();
            let fenced = ledger.leases.iter().filter(|&&id| ledger.fence.stops(id));
            *fenced.choose(&mut self.random)?
        };
        let keys = self.draw_keys();
        if self.insert(lease, &keys[..1]).await.is_some() {
            self.broken(format!("lease {lease} wrote after it was fenced"));
        }
        self.world.count("late writes");
        Some(())
    }

    async fn prune(&mut self, lease: Lease) -> Option<()> {
        let (kept, forgotten) = {
            let ledger = self.ledger.lock();
            (ledger.kept.clone(), ledger.forgotten.clone())
        };
        let CatalogueReply::Roots(roots) = self.act(lease, Action::Roots).await? else {
            panic!("the roots were not given");
        };
        let journal = &self.world.journal;
        if let Some(lost) = kept.difference(&roots.snapshots).next() {
            journal.violation(Anomaly::LostSnapshot, format!("the roots lack {lost}"));
        }
        if let Some(revived) = forgotten.intersection(&roots.snapshots).next() {
            journal.violation(
                Anomaly::RevivedSnapshot,
                format!("the roots have {revived}"),
            );
        }
        self.space.fence(&roots.fence).await.ok()?;
        let fence = self.ledger.lock().fence.union(&roots.fence);
        self.ledger.lock().fence = fence;
        self.world.count("fences");

        if let Some(snapshot) = kept.into_iter().choose(&mut self.random) {
            self.ledger.lock().kept.remove(&snapshot);
            self.act(lease, Action::Forget(vec![snapshot])).await?;
            self.ledger.lock().forgotten.insert(snapshot);
        }
        Some(())
    }

    async fn query_all(&self) -> Option<()> {
        let began_us = self.world.journal.now_us();
        let keys = Vec::from_iter(self.ledger.lock().keys.iter().copied());
        let fingerprints = Vec::from_iter(keys.iter().copied().map(fingerprint));
        let answers = self.space.query(&fingerprints).await.ok()?;
        self.record(began_us, Request::Query, &keys, Ok(answers));
        Some(())
    }

    fn record(
        &self,
        began_us: u64,
        request: Request,
        keys: &[Key],
        answers: Result<Vec<Option<u64>>, Outcome>,
    ) {
        let item = |(place, &key)| Item {
            key,
            request,
            answer: answers.as_ref().ok().and_then(|answers| answers[place]),
        };
        let call = Call {
            client: self.number,
            began_us,
            ended_us: self.world.journal.now_us(),
            items: keys.iter().enumerate().map(item).collect(),
            outcome: answers.err().unwrap_or(Outcome::Answered),
        };
        self.ledger.lock().keys.extend(keys);
        self.ledger.lock().calls.push(call);
    }
}
