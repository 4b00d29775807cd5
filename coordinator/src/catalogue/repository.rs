//! The leases and snapshots of one repository under one index.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use tenprint_protocol::{
    Fence, LeaseId,
    catalogue::{
        Action, Application, CatalogueError, CatalogueReply, Purpose, Receipt, Roots, SnapshotId,
    },
    certificates::Holder,
    limits,
};

use super::{Outcome, Terms, allowance::Allowances, lease::Lease, within};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Repository {
    /// The space holds all that the store does.
    ready: bool,
    leases: BTreeMap<LeaseId, Lease>,
    last_lease: LeaseId,
    next_counter: u64,
    snapshots: Arc<BTreeMap<SnapshotId, Snapshot>>,
    stamp: Option<LeaseId>,
    removing: Option<LeaseId>,
    /// Leases up to this one may have seen entries that have since been removed.
    last_lease_before_removal: LeaseId,
    /// The owners of the latest leases that have lapsed.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    lapsed: BTreeMap<LeaseId, String>,
    #[serde(default, skip_serializing_if = "Allowances::is_empty")]
    allowances: Allowances,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Snapshot {
    committed_ms: u64,
    /// A backup may take it as its parent, and so name its chunks without asking.
    trusted: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    receipt: Option<Receipt>,
}

impl Repository {
    pub(super) fn new(ready: bool) -> Self {
        Self {
            ready,
            ..Self::default()
        }
    }

    pub(super) fn open_leases(&self, now_ms: u64) -> u64 {
        let leases = self.leases.values();
        leases.filter(|lease| lease.is_open(now_ms)).count() as u64
    }

    pub(super) fn is_leased(&self, now_ms: u64) -> bool {
        self.leases.values().any(|lease| lease.is_open(now_ms))
    }

    pub(super) fn has(&self, snapshot: SnapshotId) -> bool {
        self.snapshots.contains_key(&snapshot)
    }

    pub(super) fn is_ready(&self) -> bool {
        self.ready
    }

    pub(super) fn open_leases_of(&self, name: &str, now_ms: u64) -> usize {
        let owned = self.leases.values().filter(|it| it.is_owned_by(name));
        owned.filter(|lease| lease.is_open(now_ms)).count()
    }

    /// `None` if the lease is not remembered.
    pub(super) fn is_granted_to(&self, lease: LeaseId, holder: &Holder) -> Option<bool> {
        let kept = self.leases.get(&lease).map(|it| it.is_granted_to(holder));
        kept.or_else(|| Some(*self.lapsed.get(&lease)? == holder.name))
    }

    pub(super) fn end_all_leases(&mut self) {
        self.leases.clear();
    }

    pub(super) fn end_leases_of(&mut self, name: &str) {
        self.leases.retain(|_, lease| !lease.is_owned_by(name));
        self.lapsed.retain(|_, owner| owner != name);
    }

    pub(super) fn open(
        &mut self,
        terms: Terms<'_>,
        application: &Application,
        last_lease: &mut LeaseId,
    ) -> Outcome {
        self.drop_lapsed(terms);
        let is_repeat = |lease: &Lease| {
            (lease.token, lease.purpose) == (application.token, application.purpose)
                && terms
                    .holder
                    .is_none_or(|holder| lease.is_granted_to(holder))
        };
        if let Some((&id, lease)) = self.leases.iter().find(|(_, lease)| is_repeat(lease)) {
            return Ok(lease.opened(id));
        }
        self.admit(terms, application)?;
        self.allowances.take(terms, 1, 0)?;
        last_lease.0 += 1;
        self.last_lease = *last_lease;
        let lease = Lease::new(terms, application);
        let reply = lease.opened(*last_lease);
        self.leases.insert(*last_lease, lease);
        Ok(reply)
    }

    fn admit(&self, terms: Terms<'_>, application: &Application) -> Result<(), CatalogueError> {
        if application.newest_stamp > Some(self.last_lease) {
            return Err(CatalogueError::IndexBehind);
        }
        if !self.ready && application.purpose != Purpose::Rebuild {
            return Err(CatalogueError::Rebuilding);
        }
        if application.purpose.is_exclusive()
            && let Some(rival) = self.leases.values().find(|it| it.purpose.is_exclusive())
        {
            return Err(CatalogueError::Busy {
                purpose: rival.purpose,
                lapses_in_ms: rival.lapses_ms - terms.now_ms,
            });
        }
        if let Some(name) = terms.scoped() {
            let what = format!("open leases of the certificate {name}");
            let open = self.open_leases_of(name, terms.now_ms);
            within(&what, open + 1, limits::LEASES_PER_CERTIFICATE)?;
        }
        let most = limits::LEASES_PER_REPOSITORY;
        within("open leases on the repository", self.leases.len() + 1, most)
    }

    pub(super) fn act(
        &mut self,
        terms: Terms<'_>,
        id: LeaseId,
        token: u64,
        action: &Action,
        leaves_receipt: bool,
    ) -> Outcome {
        let held = |lease: &&mut Lease| lease.token == token && lease.is_open(terms.now_ms);
        let Some(lease) = self.leases.get_mut(&id).filter(held) else {
            return self.repeat_after_end(id, action);
        };
        if let Some(holder) = terms.holder.filter(|holder| !lease.is_granted_to(holder)) {
            let refusal = format!(
                "lease {id} was not granted to the certificate {}",
                holder.name
            );
            return Err(CatalogueError::Invalid(refusal));
        }
        if !action.suits(lease.purpose) {
            let purpose = lease.purpose;
            let refusal = format!("a lease for {purpose} does not allow that");
            return Err(CatalogueError::Invalid(refusal));
        }
        lease.renew(terms);
        if !lease.is_open(terms.now_ms) {
            return self.repeat_after_end(id, action);
        }
        let (opened_ms, trusted) = (lease.opened_ms, lease.trusted);
        match action {
            Action::Renew | Action::Retire(_) => {}
            Action::End => drop(self.leases.remove(&id)),
            Action::Confirm { seen, stamped } => self.confirm(id, seen, *stamped)?,
            Action::Grant { ordinal } => {
                return lease.grant(
                    terms,
                    *ordinal,
                    &mut self.next_counter,
                    &mut self.allowances,
                );
            }
            Action::Pin(parent) => {
                let found = self.snapshots.get(parent);
                return lease.pin(*parent, found.is_some_and(|it| it.trusted));
            }
            Action::Commit(snapshot) => {
                let receipt = leaves_receipt.then(|| lease.receipt(id));
                self.add(terms, &[*snapshot], trusted, receipt)?;
                self.leases.remove(&id);
            }
            Action::Forget(snapshots) => {
                for snapshot in snapshots {
                    Arc::make_mut(&mut self.snapshots).remove(snapshot);
                }
            }
            Action::Roots => return Ok(CatalogueReply::Roots(self.roots(terms, id).into())),
            Action::BeginRemoval => self.removing = Some(id),
            Action::EndRemoval(remover) => {
                if self.removing.take_if(|it| it == remover).is_some() {
                    self.last_lease_before_removal = self.last_lease;
                }
            }
            Action::Adopt(snapshots) => self.add(terms, snapshots, false, None)?,
            Action::Distrust(snapshots) => self.distrust(snapshots, opened_ms),
            Action::Rebuilt => self.ready = true,
            Action::Receipts => {
                let all = self.snapshots.iter();
                let receipts = all.filter_map(|(&id, snapshot)| Some((id, snapshot.receipt?)));
                return Ok(CatalogueReply::Receipts(receipts.collect()));
            }
        }
        Ok(CatalogueReply::Done)
    }

    /// The two actions that end a lease find it gone when they are sent again.
    fn repeat_after_end(&self, id: LeaseId, action: &Action) -> Outcome {
        // Another host can read the id from the pending record, and commit it under its own lease.
        let is_its = |snapshot: &Snapshot| snapshot.receipt.is_none_or(|it| it.lease == id);
        match action {
            Action::End => Ok(CatalogueReply::Done),
            Action::Commit(snapshot) if self.snapshots.get(snapshot).is_some_and(is_its) => {
                Ok(CatalogueReply::Done)
            }
            _ => Err(CatalogueError::LeaseEnded(id)),
        }
    }

    fn drop_lapsed(&mut self, terms: Terms<'_>) {
        let lapsed = self
            .leases
            .extract_if(.., |_, lease| !lease.is_open(terms.now_ms));
        self.lapsed
            .extend(lapsed.filter_map(|(id, lease)| Some((id, lease.owner?))));
        while self.lapsed.len() > limits::LAPSED_LEASES {
            self.lapsed.pop_first();
        }
    }

    fn confirm(
        &mut self,
        id: LeaseId,
        seen: &[LeaseId],
        stamped: bool,
    ) -> Result<(), CatalogueError> {
        if let Some(last) = self.stamp
            && last != id
            && !seen.contains(&last)
        {
            return Err(CatalogueError::StoreBehind(last));
        }
        if stamped {
            self.stamp = Some(id);
        }
        Ok(())
    }

    fn add(
        &mut self,
        terms: Terms<'_>,
        snapshots: &[SnapshotId],
        trusted: bool,
        receipt: Option<Receipt>,
    ) -> Result<(), CatalogueError> {
        let is_new = |id: &&SnapshotId| !self.snapshots.contains_key(id);
        let count = self.snapshots.len() + snapshots.iter().filter(is_new).count();
        let most = limits::SNAPSHOTS_PER_REPOSITORY;
        within("snapshots in the repository", count, most)?;
        for &id in snapshots {
            Arc::make_mut(&mut self.snapshots)
                .entry(id)
                .or_insert(Snapshot {
                    committed_ms: terms.now_ms,
                    trusted,
                    receipt,
                });
        }
        Ok(())
    }

    fn distrust(&mut self, damaged: &[SnapshotId], checked_before_ms: u64) {
        let damaged: BTreeSet<_> = damaged.iter().collect();
        for (id, snapshot) in Arc::make_mut(&mut self.snapshots) {
            snapshot.trusted &= snapshot.committed_ms < checked_before_ms && !damaged.contains(id);
        }
        for lease in self.leases.values_mut() {
            lease.trusted = false;
        }
    }

    fn roots(&mut self, terms: Terms<'_>, asker: LeaseId) -> Roots {
        self.drop_lapsed(terms);
        let leases = || self.leases.iter();
        let others = leases().filter(|(id, _)| **id != asker);
        let backups = || leases().filter(|(_, lease)| lease.purpose == Purpose::Backup);
        let older = backups().filter(|(id, _)| **id <= self.last_lease_before_removal);
        Roots {
            snapshots: self.snapshots.keys().copied().collect(),
            pins: leases().flat_map(|(_, it)| &it.pins).copied().collect(),
            fence: Fence {
                below: LeaseId(self.last_lease.0 + 1),
                except: self.leases.keys().copied().collect(),
            },
            next_counter: self.next_counter,
            open_counters: others.flat_map(|(_, it)| it.blocks.clone()).collect(),
            stamp: self.stamp,
            removing: self.removing,
            backups: backups().count() as u64,
            backups_before_removal: older.count() as u64,
        }
    }
}
