//! Clients' requests, applied one after another to the coordinator's catalogue.

use tenprint_coordinator::Catalogue;
use tenprint_protocol::{
    LeaseId,
    catalogue::{
        Action, Application, CatalogueReply, CatalogueRequest, Commit, Purpose, SnapshotId,
    },
    hosts::Backup,
    transport::{decode, encode},
};

use crate::target::Target;

/// Requests, each after some milliseconds.
pub const CATALOGUE: Target = Target {
    name: "catalogue",
    check,
    samples,
};

type Script = Vec<(u16, CatalogueRequest)>;

const LEASE_TTL_MS: u64 = 10_000;
const SPACE: &str = "repository/r";

fn check(input: &[u8]) -> bool {
    let Ok(script) = decode::<Script>(input) else {
        return false;
    };
    let (mut catalogue, mut now_ms) = (Catalogue::default(), 0);
    for (pause_ms, request) in script {
        now_ms += u64::from(pause_ms);
        let reply = catalogue.apply(now_ms, LEASE_TTL_MS, request);
        if let Ok(CatalogueReply::Roots(mut roots)) = reply {
            roots.open_counters.sort_by_key(|block| block.start);
            let bounds = (roots.open_counters.iter()).flat_map(|block| [block.start, block.end]);
            assert!(bounds.chain([roots.next_counter]).is_sorted(), "{roots:?}");
        }
        assert_eq!(
            catalogue.census(now_ms).leases,
            catalogue.open_leases(now_ms)
        );
    }
    // A checkpoint holds it as JSON.
    let stored = serde_json::to_string(&catalogue).unwrap();
    assert_eq!(
        serde_json::from_str::<Catalogue>(&stored).unwrap(),
        catalogue
    );
    true
}

fn samples() -> Vec<Vec<u8>> {
    let snapshot = SnapshotId([1; 16]);
    let open = |purpose| {
        CatalogueRequest::Open(Application {
            repository: SPACE.into(),
            purpose,
            token: 0,
            began_empty: true,
            newest_stamp: None,
        })
    };
    let act = |lease, action| CatalogueRequest::Leased {
        repository: SPACE.into(),
        lease: LeaseId(lease),
        token: 0,
        action,
    };
    let commit = Commit {
        repository: SPACE.into(),
        lease: LeaseId(1),
        token: 0,
        snapshot,
    };
    let backup = Backup {
        certificate: "web".into(),
        ..Backup::default()
    };
    let scripts = [
        vec![
            open(Purpose::Backup),
            CatalogueRequest::CommitBackup(commit, backup),
            open(Purpose::Backup),
            act(2, Action::Pin(snapshot)),
            CatalogueRequest::ForgetHost("web".into()),
        ],
        vec![
            open(Purpose::Backup),
            act(1, Action::Grant { ordinal: 0 }),
            open(Purpose::Prune),
            act(2, Action::BeginRemoval),
            act(2, Action::EndRemoval(LeaseId(2))),
            act(2, Action::Roots),
        ],
        vec![
            open(Purpose::Rebuild),
            act(1, Action::Adopt(vec![snapshot])),
            act(1, Action::Distrust(vec![snapshot])),
            act(1, Action::Retire(SPACE.into())),
        ],
    ];
    let timed = |script: Vec<_>| Script::from_iter(script.into_iter().map(|it| (100, it)));
    scripts.map(|script| encode(&timed(script)).unwrap()).into()
}
