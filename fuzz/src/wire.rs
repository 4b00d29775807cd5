//! The requests and responses of the index service, and the batches in them.

use serde::{Serialize, de::DeserializeOwned};
use tenprint_protocol::{
    Answers, Batch, Change, Claim, Claims, ClusterId, Entry, Epoch, Fence, Fingerprint,
    IndexRequest, IndexResponse, Interval, Keyed, LeaseId, RangeId, RangeRef, Refusal, Route,
    Write, WriteId,
    admin::{AdminRequest, Setting},
    limits,
    transport::{decode, encode},
};

use crate::target::Target;

pub const WIRE: Target = Target {
    name: "wire",
    check,
    samples,
};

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
        IndexRequest::Write { write, .. } => match &write.change {
            Change::Insert(entries) | Change::RemoveIf(entries) => check_batch(entries),
            Change::Remove(keys) => check_batch(keys),
        },
        _ => {}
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
    messages.map(Result::unwrap).collect()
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
        let write = Write { id, lease, change };
        IndexRequest::Write { range, write }
    };
    let fence = Fence {
        below: LeaseId(9),
        except: [lease].into(),
    };
    vec![
        write(Change::Insert(entries)),
        write(Change::Remove(keys.clone())),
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
    vec![
        IndexResponse::Query(Ok(answers.clone())),
        IndexResponse::Claim(Ok(Claims {
            answers,
            pending: [false, true, false, false].into_iter().collect(),
        })),
        IndexResponse::Scan(Ok(entries)),
        IndexResponse::Write(Err(Refusal::StaleRoute(vec![route]))),
    ]
}
