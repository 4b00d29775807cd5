//! One lease: whose it is, how long it lasts, and what it has been granted.

use std::{collections::BTreeSet, ops::Range};

use serde::{Deserialize, Serialize};
use tenprint_protocol::{
    LeaseId,
    catalogue::{Application, CatalogueError, CatalogueReply, Purpose, Receipt, SnapshotId},
    certificates::Holder,
    limits,
};

use super::{Outcome, Terms, allowance::Allowances, within};

/// A lease's first block of container counters. Each further block is twice the last.
const FIRST_BLOCK: u64 = 64;
const BLOCKS_PER_LEASE: usize = 24;
/// A container id has 44 bits for its counter.
const COUNTERS: u64 = 1 << 44;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Lease {
    pub purpose: Purpose,
    pub token: u64,
    pub opened_ms: u64,
    /// Fixed when it opens, since its holder renews at a pace to match.
    ttl_ms: u64,
    pub lapses_ms: u64,
    pub blocks: Vec<Range<u64>>,
    pub pins: BTreeSet<SnapshotId>,
    /// Passed on to its snapshot.
    pub trusted: bool,
    /// The name on the certificate that opened it, from cluster version 2 on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
    /// `opened_ms` by the wall clock, from cluster version 2 on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    wall_ms: Option<u64>,
}

impl Lease {
    pub fn new(terms: Terms<'_>, application: &Application) -> Self {
        let mut ttl_ms = terms.lease_ttl_ms;
        if application.purpose.is_exclusive() {
            ttl_ms = ttl_ms.min(limits::EXCLUSIVE_LEASE_TIME.as_secs() * 1000);
        }
        let mut lease = Self {
            purpose: application.purpose,
            token: application.token,
            opened_ms: terms.now_ms,
            ttl_ms,
            lapses_ms: terms.now_ms,
            blocks: Vec::new(),
            pins: BTreeSet::new(),
            trusted: true,
            owner: terms.holder.map(|holder| holder.name.clone()),
            wall_ms: terms.wall_ms,
        };
        lease.renew(terms);
        lease
    }

    pub fn is_open(&self, now_ms: u64) -> bool {
        now_ms < self.lapses_ms
    }

    /// Puts off the lapse, but not past the greatest age, which may have been lowered meanwhile.
    pub fn renew(&mut self, terms: Terms<'_>) {
        self.lapses_ms = terms.now_ms.saturating_add(self.ttl_ms);
        if self.purpose == Purpose::Backup {
            let last_ms = self.opened_ms.saturating_add(terms.max_age_ms);
            self.lapses_ms = self.lapses_ms.min(last_ms);
        }
    }

    pub fn is_owned_by(&self, name: &str) -> bool {
        self.owner.as_deref() == Some(name)
    }

    /// One without an owner was opened before the cluster had version 2, and so by no scoped certificate.
    pub fn is_granted_to(&self, holder: &Holder) -> bool {
        self.is_owned_by(&holder.name) || self.owner.is_none() && holder.scope.is_none()
    }

    pub fn receipt(&self, lease: LeaseId) -> Receipt {
        let opened_ms = self.wall_ms.unwrap_or(self.opened_ms);
        Receipt { lease, opened_ms }
    }

    pub fn opened(&self, lease: LeaseId) -> CatalogueReply {
        CatalogueReply::Opened {
            lease,
            time_ms: self.receipt(lease).opened_ms,
            ttl_ms: self.ttl_ms,
        }
    }

    pub fn grant(
        &mut self,
        terms: Terms<'_>,
        ordinal: u32,
        next_counter: &mut u64,
        allowances: &mut Allowances,
    ) -> Outcome {
        if let Some(block) = self.blocks.get(ordinal as usize) {
            return Ok(CatalogueReply::Granted(block.clone()));
        }
        let held = self.blocks.len();
        within("blocks of ids under one lease", held + 1, BLOCKS_PER_LEASE)?;
        let block = *next_counter..*next_counter + (FIRST_BLOCK << held);
        if block.end > COUNTERS {
            return Err(CatalogueError::Invalid(
                "the repository's container ids have run out; run `tenprint rebuild-index`".into(),
            ));
        }
        allowances.take(terms, 0, block.end - block.start)?;
        *next_counter = block.end;
        self.blocks.push(block.clone());
        Ok(CatalogueReply::Granted(block))
    }

    pub fn pin(&mut self, parent: SnapshotId, is_trusted: bool) -> Outcome {
        if !self.pins.contains(&parent) && is_trusted {
            let most = limits::PINS_PER_LEASE;
            within("parents under one lease", self.pins.len() + 1, most)?;
            self.pins.insert(parent);
        }
        Ok(CatalogueReply::Pinned(self.pins.contains(&parent)))
    }
}
