//! The requests and responses of the index service, the batches in them, the frames around them, and their callers.

use serde::{Serialize, de::DeserializeOwned};
use tenprint_protocol::{
    Advice, Answers, Batch, Change, Claim, ClaimRequest, Claims, ClusterId, Entry, Epoch, Fence,
    Fingerprint, IndexRequest, IndexResponse, Interval, Keyed, LeaseId, LookupRequest, Outcomes,
    Parts, RangeId, RangeRef, Refusal, Route, Wait, Write, WriteId,
    admin::{AdminReply, AdminRequest, Overview, Program, Setting},
    certificates, check_parts, limits,
    transport::{decode, encode, fuzzing},
};

use crate::{released, target::Target};

pub const WIRE: Target = Target {
    name: "wire",
    check,
    samples,
};

/// All that one end of a connection sends, from its handshake on.
pub const FRAMES: Target = Target {
    name: "frames",
    check: |input| {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_time().build().unwrap();
        runtime.block_on(fuzzing::check_node(input))
            | runtime.block_on(fuzzing::check_caller(input))
    },
    samples: conversations,
};

/// A caller's certificate, with its role and its scope.
pub const CERTIFICATE: Target = Target {
    name: "certificate",
    check: certificates::fuzzing::check_certificate,
    samples: certificates::fuzzing::certificates,
};

fn conversations() -> Vec<Vec<u8>> {
    fn frame(message: impl Serialize) -> Vec<u8> {
        let message = encode(&message).unwrap();
        [&(message.len() as u32).to_be_bytes()[..], &message].concat()
    }
    let request = |id: u64, length| frame((0_u32, id, 1000_u32, vec![7_u8; length]));
    let reply = |id: u64, body: Result<Vec<u8>, &str>| frame((id, body));
    let refusal = b"it speaks wire version 1 and the caller version 2";
    let conversations: [&[Vec<u8>]; 4] = [
        &[b"\0\x02\x01".into(), request(1, 3), frame((1_u32, 1_u64))],
        &[b"\0\x01\x02".into(), request(1, 2100), request(1, 0)],
        &[vec![0, 0], reply(1, Ok(vec![7])), reply(2, Err("no"))],
        &[vec![0, refusal.len() as u8], refusal.into()],
    ];
    let begun = |parts: &[Vec<u8>]| [b"TENPRINT".into(), parts.concat()].concat();
    conversations.map(begun).into()
}

fn check(input: &[u8]) -> bool {
    let request = read(input).inspect(check_request);
    let response = read(input).inspect(check_response);
    request.is_some() || response.is_some()
}

/// Decodes a message, which must then survive being sent on.
fn read<T: Serialize + DeserializeOwned>(input: &[u8]) -> Option<T> {
    let message: T = decode(input).ok()?;
    let sent = encode(&message).unwrap();
    assert!(sent.len() <= input.len(), "a message grew");
    assert_eq!(encode(&decode::<T>(&sent).unwrap()).unwrap(), sent);
    Some(message)
}

fn check_request(request: &IndexRequest) {
    match request {
        IndexRequest::Query { keys, .. } | IndexRequest::Claim { keys, .. } => check_batch(keys),
        IndexRequest::Write { write, .. } => check_write(write),
        IndexRequest::WriteParts { parts, .. } => parts.iter().for_each(|it| check_write(&it.1)),
        IndexRequest::LookUp {
            request: LookupRequest { parts, .. },
        }
        | IndexRequest::TendClaims {
            request: ClaimRequest::Release(parts) | ClaimRequest::Await(parts),
            ..
        } => check_keys_by_range(parts),
        _ => {}
    }
}

fn check_write(write: &Write) {
    match &write.change {
        Change::Insert(entries) | Change::RemoveIf(entries) => check_batch(entries),
        Change::Remove(keys) => check_batch(keys),
    }
}

fn check_keys_by_range(parts: &Parts<Batch<Fingerprint>>) {
    if check_parts(parts, |keys| keys.len()).is_ok() {
        parts.iter().for_each(|(_, keys)| check_batch(keys));
    }
}

fn check_response(response: &IndexResponse) {
    match response {
        IndexResponse::Query(Ok(answers)) | IndexResponse::Write(Ok(answers)) => {
            counts_for(answers).for_each(|count| check_answers(answers, count));
        }
        IndexResponse::Claim(Ok(claims)) => {
            counts_for(&claims.answers).for_each(|count| check_claims(claims, count));
        }
        IndexResponse::LookUp(Ok(outcomes)) => {
            for claims in outcomes.parts.iter().flatten() {
                counts_for(&claims.answers).for_each(|count| check_claims(claims, count));
            }
        }
        IndexResponse::WriteParts(Ok(outcomes)) => {
            for answers in outcomes.parts.iter().flatten() {
                counts_for(answers).for_each(|count| check_answers(answers, count));
            }
        }
        IndexResponse::Admin(Ok(AdminReply::Overview(overview))) => {
            assert!(overview.newest_version() >= overview.version);
            assert!(overview.describe_version().starts_with("Cluster version"));
        }
        IndexResponse::Scan(Ok(entries)) => check_batch(entries),
        _ => {}
    }
}

fn check_batch<T: Keyed>(batch: &Batch<T>) {
    let ascends = batch.windows(2).all(|two| two[0].key().0 < two[1].key().0);
    let fits = batch.len() <= limits::BATCH_KEYS;
    assert_eq!(batch.check().is_ok(), ascends && fits);
    let half = batch.len() / 2;
    let (part, expected) = (batch.part(half..batch.len()), &batch[half..]);
    assert_eq!(
        bytemuck::cast_slice::<T, u8>(&part),
        bytemuck::cast_slice::<T, u8>(expected)
    );
}

/// The lengths of the batches that a client might take these for the answers to.
fn counts_for(answers: &Answers) -> impl Iterator<Item = usize> {
    0..=(8 * answers.size_bytes() + 1).min(256)
}

fn check_answers(answers: &Answers, count: usize) {
    if let Some(values) = answers.decode(count) {
        let packed = Answers::new(&values);
        assert_eq!(values.len(), count);
        assert_eq!(packed.size_bytes(), answers.size_bytes());
        assert_eq!(packed.decode(count), Some(values));
    }
}

fn check_claims(claims: &Claims, count: usize) {
    let value = |claim| match claim {
        Claim::Present(value) => Some(value),
        Claim::Yours | Claim::Pending => None,
    };
    let values = (claims.decode(count)).map(|all| Vec::from_iter(all.into_iter().map(value)));
    assert_eq!(values, claims.answers.decode(count));
}

const RANGE: RangeRef = RangeRef {
    cluster: ClusterId(1),
    id: RangeId(2),
    epoch: Epoch(3),
};

fn samples() -> Vec<Vec<u8>> {
    let keys = Vec::from_iter((1..4).map(Fingerprint::from_prefix));
    let entries = Batch::from(Vec::from_iter(keys.iter().map(|&key| Entry::new(key, 7))));
    let requests = requests(keys.into(), entries.clone());
    let requests = requests.iter().map(encode);
    let responses = responses(entries);
    let messages = requests.chain(responses.iter().map(encode));
    let mut messages = Vec::from_iter(messages.map(Result::unwrap));
    let first = released::values(&["IndexRequest", "IndexResponse"]);
    messages.extend(first.iter().filter_map(|message| as_overview(message)));
    [messages, first].concat()
}

/// A status, as wire version 2 gives it.
fn as_overview(message: &[u8]) -> Option<Vec<u8>> {
    let IndexResponse::Admin(Ok(AdminReply::Status(status))) = decode(message).ok()? else {
        return None;
    };
    let program = Program {
        version: 2,
        holds_version: Some(true),
    };
    let overview = Overview {
        version: 1,
        incarnation: 0,
        rebuilds_due: 0,
        programs: status.nodes.iter().map(|node| (node.id, program)).collect(),
        reads: Default::default(),
        lease_max_age: Default::default(),
        requires_scopes: true,
        revoked: Default::default(),
        status: *status,
    };
    let reply = AdminReply::Overview(overview.into());
    encode(&IndexResponse::Admin(Ok(reply))).ok()
}

fn requests(keys: Batch<Fingerprint>, entries: Batch<Entry>) -> Vec<IndexRequest> {
    let (range, lease) = (RANGE, LeaseId(4));
    let write = |change| {
        let id = WriteId {
            writer: 5,
            sequence: 6,
            position: 0,
            settled_below: 6,
        };
        let lease = Some(lease);
        Write { id, lease, change }
    };
    let fence = Fence {
        below: LeaseId(9),
        except: [lease].into(),
    };
    vec![
        IndexRequest::Write {
            range,
            write: write(Change::Remove(keys.clone())),
        },
        IndexRequest::WriteParts {
            wait: Wait::Long,
            parts: vec![(range, write(Change::Insert(entries)))],
        },
        IndexRequest::LookUp {
            request: LookupRequest {
                lease: Some(lease),
                wait: Wait::Short,
                parts: vec![(range, keys.clone()); 2],
            },
        },
        IndexRequest::TendClaims {
            lease,
            request: ClaimRequest::Await(vec![(range, keys.clone())]),
        },
        IndexRequest::Query {
            range,
            keys: keys.clone(),
        },
        IndexRequest::Claim { range, lease, keys },
        IndexRequest::Fence { range, fence },
        IndexRequest::Admin {
            request: AdminRequest::Set(vec![Setting::Replicas(3)]),
        },
    ]
}

fn responses(entries: Batch<Entry>) -> Vec<IndexResponse> {
    let answers = Answers::new(&[Some(7), None, None, Some(8)]);
    let route = Route {
        range: RANGE,
        interval: Interval::ALL,
        addresses: vec!["node:7400".into()],
    };
    let claims = Claims {
        answers: answers.clone(),
        pending: [false, true, false, false].into_iter().collect(),
    };
    let advice = Advice::default();
    vec![
        IndexResponse::Query(Ok(answers.clone())),
        IndexResponse::Claim(Ok(claims.clone())),
        IndexResponse::LookUp(Ok(Outcomes {
            parts: vec![Ok(claims), Err(Refusal::Fenced(LeaseId(4)))],
            advice,
        })),
        IndexResponse::WriteParts(Ok(Outcomes {
            parts: vec![Ok(answers)],
            advice,
        })),
        IndexResponse::Scan(Ok(entries)),
        IndexResponse::Write(Err(Refusal::StaleRoute(vec![route]))),
    ]
}
