//! One of every request that a client can send, each with what it needs of its caller.

use std::{collections::BTreeSet, fmt::Debug};

use serde::{Serialize, de::DeserializeOwned};
use tenprint_protocol::{
    Change, ClaimRequest, Entry, Fence, Fingerprint, IndexRequest, LeaseId, LookupRequest, NodeId,
    RangeId, RangeRef, SpaceId, Wait, Write, WriteId,
    admin::{AdminRequest, LeaseAge, Ruling},
    catalogue::{Action, CatalogueRequest, Commit, Purpose, SnapshotId},
    hosts::Backup,
    transport::{decode, encode},
};

use crate::wire::open;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Need {
    /// Any certificate that is let in.
    Nothing,
    /// One that is good for some repository.
    AnyRepository,
    /// One that is good for the target.
    Target,
    /// One that is good for the target, as for a repository.
    Leases,
    /// One that is good for the target, and has no scope if that is a repository.
    Listing,
    Admin,
}

/// What requests are about.
#[derive(Debug, Clone, Copy)]
pub struct Target {
    pub name: &'static str,
    pub space: SpaceId,
    pub range: RangeRef,
    pub lease: LeaseId,
    pub entry: Entry,
}

/// Fails unless these have every variant of their enum, so that a new one cannot go untried.
fn complete<N, T: Serialize + DeserializeOwned + Debug>(all: Vec<(N, T)>) -> Vec<(N, T)> {
    let variants = BTreeSet::from_iter(all.iter().map(|(_, it)| encode(it).unwrap()[0]));
    let untried = (0..).find(|variant| !variants.contains(variant)).unwrap();
    let decoded = decode::<T>(&u32::from(untried).to_le_bytes());
    assert!(
        decoded.is_err_and(|error| error.to_string().contains("variant index")),
        "variant {untried} of {} is not tried",
        std::any::type_name::<T>()
    );
    all
}

#[test]
#[should_panic(expected = "variant 1 of tenprint_protocol::parts::Wait is not tried")]
fn a_variant_that_is_left_out_is_noticed() {
    complete(vec![((), Wait::Short)]);
}

pub fn write(lease: LeaseId, change: Change) -> Write {
    let id = WriteId {
        writer: rand::random(),
        sequence: 0,
        position: 0,
        settled_below: 0,
    };
    let lease = Some(lease);
    Write { id, lease, change }
}

pub fn all(target: Target) -> Vec<(Need, IndexRequest)> {
    let mut all = range_requests(target);
    let routes = |create| IndexRequest::Routes {
        space: target.name.into(),
        create,
    };
    all.extend([false, true].map(|create| (Need::Target, routes(create))));
    for (need, request) in admin_requests() {
        all.push((need, IndexRequest::Admin { request }));
    }
    for (need, request) in catalogue_requests(target.name) {
        all.push((need, IndexRequest::Catalogue { request }));
    }
    complete(all)
}

/// Those that go to a range's leader.
pub fn range_requests(target: Target) -> Vec<(Need, IndexRequest)> {
    let Target {
        space,
        range,
        lease,
        entry,
        ..
    } = target;
    let (keys, wait) = (|| vec![entry.fingerprint].into(), Wait::Short);
    let (insert, parts) = (
        || Change::Insert(vec![entry].into()),
        || vec![(range, keys())],
    );
    let look_up = |lease| IndexRequest::LookUp {
        request: LookupRequest {
            lease,
            wait,
            parts: parts(),
        },
    };
    let (from, fence, keep) = (Fingerprint::MIN, Fence::default(), true);
    let mut all = vec![
        (
            Need::Target,
            IndexRequest::Query {
                range,
                keys: keys(),
            },
        ),
        (
            Need::Target,
            IndexRequest::Claim {
                range,
                lease,
                keys: keys(),
            },
        ),
        (
            Need::Target,
            IndexRequest::HoldClaims { range, lease, keep },
        ),
        (Need::Target, look_up(None)),
        (Need::Target, look_up(Some(lease))),
        (
            Need::Listing,
            IndexRequest::Scan {
                range,
                from,
                limit: 1,
            },
        ),
        (Need::Admin, IndexRequest::Fence { range, fence }),
    ];
    let cluster = range.cluster;
    for (need, request) in complete(vec![
        (
            Need::Target,
            ClaimRequest::Hold {
                cluster,
                space,
                keep,
            },
        ),
        (Need::Target, ClaimRequest::Release(parts())),
        (Need::Target, ClaimRequest::Await(parts())),
    ]) {
        all.push((need, IndexRequest::TendClaims { lease, request }));
    }
    for (need, change) in complete(vec![
        (Need::Target, insert()),
        (Need::Admin, Change::Remove(keys())),
        (Need::Admin, Change::RemoveIf(vec![entry].into())),
    ]) {
        let parts = [insert(), change.clone()].map(|change| (range, write(lease, change)));
        let (parts, write) = (parts.into(), write(lease, change));
        all.push((need, IndexRequest::WriteParts { wait, parts }));
        all.push((need, IndexRequest::Write { range, write }));
    }
    all
}

/// None of them changes anything that matters.
fn admin_requests() -> Vec<(Need, AdminRequest)> {
    let (range, node) = (RangeId(999), NodeId(999));
    let (name, issued_ms) = ("nobody".into(), 0);
    let rulings = complete(vec![
        ((), Ruling::Revoke(String::new())),
        ((), Ruling::Reinstate { name, issued_ms }),
        ((), Ruling::RequireScopes(false)),
    ]);
    let changes = [
        AdminRequest::Init(Vec::new()),
        AdminRequest::Set(Vec::new()),
        AdminRequest::Split(range),
        AdminRequest::Move {
            range,
            from: node,
            to: node,
        },
        AdminRequest::Drain(node),
        AdminRequest::Remove(node),
        AdminRequest::Verify(range),
        AdminRequest::Recover { confirmed: false },
        AdminRequest::DrainIfRoom(node),
        AdminRequest::Undrain(node),
        AdminRequest::ForceRemove(node),
        AdminRequest::DropSpace("none".into()),
        AdminRequest::RecoverListed(Vec::new()),
        AdminRequest::SetLeaseMaxAge(LeaseAge::default()),
    ];
    let rulings = rulings.into_iter().map(|(_, it)| AdminRequest::Rule(it));
    let changes = changes
        .into_iter()
        .chain(rulings)
        .map(|it| (Need::Admin, it));
    let looks = [AdminRequest::Status, AdminRequest::Overview].map(|it| (Need::Nothing, it));
    complete(changes.chain(looks).collect())
}

fn catalogue_requests(space: &str) -> Vec<(Need, CatalogueRequest)> {
    use Need::{Admin, Leases};
    let (lease, token, snapshot) = (LeaseId(999), 0, SnapshotId([0; 16]));
    let purposes = complete(vec![
        (Leases, Purpose::Backup),
        (Admin, Purpose::Forget),
        (Admin, Purpose::Prune),
        (Admin, Purpose::Check),
        (Admin, Purpose::Rebuild),
    ]);
    let (seen, stamped) = (Vec::new(), false);
    let actions = complete(vec![
        (Leases, Action::Renew),
        (Leases, Action::End),
        (Leases, Action::Confirm { seen, stamped }),
        (Leases, Action::Grant { ordinal: 0 }),
        (Leases, Action::Pin(snapshot)),
        (Leases, Action::Commit(snapshot)),
        (Admin, Action::Forget(vec![snapshot])),
        (Admin, Action::Roots),
        (Admin, Action::BeginRemoval),
        (Admin, Action::EndRemoval(lease)),
        (Admin, Action::Adopt(vec![snapshot])),
        (Admin, Action::Distrust(vec![snapshot])),
        (Admin, Action::Rebuilt),
        (Admin, Action::Retire(space.into())),
        (Admin, Action::Receipts),
    ]);
    let mut all = Vec::from_iter(
        purposes
            .into_iter()
            .map(|(need, it)| (need, open(space, it, token))),
    );
    for (need, action) in actions {
        let repository = space.into();
        all.push((
            need,
            CatalogueRequest::Leased {
                repository,
                lease,
                token,
                action,
            },
        ));
    }
    let repository = space.into();
    let commit = Commit {
        repository,
        lease,
        token,
        snapshot,
    };
    all.extend([
        (
            Leases,
            CatalogueRequest::CommitBackup(commit, Backup::default()),
        ),
        (
            Need::AnyRepository,
            CatalogueRequest::Identify { proposal: 1 },
        ),
        (Admin, CatalogueRequest::ForgetHost("nobody".into())),
        (Admin, CatalogueRequest::EndAllLeases),
    ]);
    complete(all)
}
