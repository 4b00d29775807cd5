//! Entry points for `tenprint-fuzz`. Each says whether its input was accepted, and panics if it breaks a promise.

use serde::{Serialize, de::DeserializeOwned};
use tenprint_coordinator::{Incarnation, NodeIdentity, NodeLoad, Vitals};
use tenprint_protocol::{
    ClusterId, NodeId, SpaceId,
    catalogue::CatalogueRequest,
    certificates::{Holder, Role, Scope},
    limits::{FIRST_VERSION, WIRE_VERSION},
    transport::{decode, encode},
};

use crate::{
    log::{LogEntry, Payload, from_stored, to_stored, torn_from},
    machine::Bookmark,
    messages::{
        Briefing, Directory, Envelope, Introduction, Mark, Member, PeerRequest, PeerResponse,
        RaftMessage, Recognition, Report, Request, Response, Standing, Usage,
    },
};

/// Takes a request or a response between nodes.
pub fn check_message(input: &[u8]) -> bool {
    let (request, response) = (read::<PeerRequest>(input), read::<PeerResponse>(input));
    let is_accepted = request.is_some() || response.is_some();
    match request {
        Some(PeerRequest::Coordinate { request, .. }) => check_downgrade(request),
        Some(PeerRequest::Raft {
            message: RaftMessage::Append { entries, .. },
            ..
        }) => entries.iter().for_each(check_entry),
        _ => {}
    }
    if let Some(PeerResponse::Coordinate(Ok(
        Response::Joined(_, newer)
        | Response::CheckedIn(Briefing {
            directory: Some(newer),
            ..
        }),
    ))) = response
    {
        let mut known = Directory::default();
        known.update(newer);
        assert!(known.nodes.keys().all(|id| !known.removed.contains(id)));
        let stored = serde_json::to_string(&known).unwrap();
        assert_eq!(serde_json::from_str::<Directory>(&stored).unwrap(), known);
    }
    is_accepted
}

/// Decodes a message, which must then survive being sent on.
fn read<T: Serialize + DeserializeOwned>(input: &[u8]) -> Option<T> {
    let message: T = decode(input).ok()?;
    let sent = encode(&message).unwrap();
    assert_eq!(encode(&decode::<T>(&sent).unwrap()).unwrap(), sent);
    Some(message)
}

/// What is forwarded to a node of the first version must be something that it knows.
fn check_downgrade(request: Request) {
    let since = match request.for_version(FIRST_VERSION) {
        Some(Request::Admin(request)) => request.since(),
        Some(Request::Catalogue(request)) => request.since(),
        None
        | Some(Request::Join(_) | Request::Report(_))
        | Some(Request::Routes { .. } | Request::Recovered { .. }) => FIRST_VERSION,
        Some(_) => WIRE_VERSION,
    };
    assert_eq!(since, FIRST_VERSION);
}

fn check_entry(entry: &LogEntry) {
    let stored = to_stored(entry).unwrap();
    let again: LogEntry = from_stored(&stored).unwrap();
    assert_eq!(to_stored(&again).unwrap(), stored);
    if let Payload::Command(command) = &entry.payload {
        assert!(command.since() <= WIRE_VERSION && command.size_bytes() > 0);
    }
}

/// Takes a log entry or a bookmark, as a node stores it.
pub fn check_record(input: &[u8]) -> bool {
    let bookmark = Bookmark::decode(input).inspect(|bookmark| {
        let stored = bookmark.encode().unwrap();
        assert_eq!(Bookmark::decode(&stored).unwrap().encode().unwrap(), stored);
    });
    from_stored(input).inspect(check_entry).is_ok() || bookmark.is_ok()
}

/// Takes one of RocksDB's logs, and accepts it if its last record is torn. One cut must be enough.
pub fn check_torn_log(input: &[u8]) -> bool {
    let cut = torn_from(input).inspect(|&offset| assert_eq!(torn_from(&input[..offset]), None));
    cut.is_some()
}

/// The messages that wire version 2 adds.
pub fn newer_messages() -> Vec<Vec<u8>> {
    let (node, cluster) = (NodeId(2), ClusterId(1));
    let identity = NodeIdentity {
        token: 3,
        start: 4,
        address: "node:7400".into(),
        zone: Some("east".into()),
    };
    let mark = Mark {
        life: 5,
        sequence: 6,
    };
    let incarnation = Incarnation {
        number: 1,
        lost: [NodeId(7)].into(),
    };
    let report = Report {
        node,
        identity: identity.clone(),
        load: NodeLoad::default(),
        replicas: Vec::new(),
        directory_checksum: 8,
    };
    let vitals = Vitals {
        version: 2,
        holds_version: true,
        format: 1,
        incarnation: incarnation.clone(),
        reads: Some(Default::default()),
        ..Vitals::FIRST_VERSION
    };
    let directory = Directory {
        nodes: [(node, identity.clone())].into(),
        removed: [NodeId(7)].into(),
        ..Directory::default()
    };
    let briefing = Briefing {
        discard: Vec::new(),
        directory: Some(directory),
        version: 2,
        incarnation,
    };
    let holder = Holder {
        name: "client-web".into(),
        role: Role::Client,
        scope: Some(Scope {
            spaces: ["hashes".into()].into(),
            ..Scope::default()
        }),
        issued_ms: 9,
    };
    let coordinate = |request| {
        let cluster = Some(cluster);
        encode(&PeerRequest::Coordinate { cluster, request })
    };
    let messages = [
        coordinate(Request::CatalogueFor(
            holder.clone(),
            CatalogueRequest::EndAllLeases,
        )),
        coordinate(Request::Permit(holder, SpaceId(1), Usage::Scan)),
        coordinate(Request::RestoreBans(Default::default())),
        coordinate(Request::CheckIn(report, vitals)),
        encode(&PeerRequest::Introduce {
            envelope: Envelope {
                from: node,
                to: Member { cluster, node },
            },
            introduction: Introduction {
                identity,
                mark,
                standing: Standing::Follows(mark),
            },
        }),
        encode(&PeerResponse::Coordinate(Ok(Response::CheckedIn(briefing)))),
        encode(&PeerResponse::Coordinate(Ok(Response::Hosts(Vec::new())))),
        encode(&PeerResponse::Introduce(Ok(Recognition {
            mark,
            unreachable: Some("refused".into()),
        }))),
    ];
    messages.into_iter().map(Result::unwrap).collect()
}
