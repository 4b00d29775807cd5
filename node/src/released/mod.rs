//! The bytes of every message and record that a release sends or stores.
//!
//! Each line of a release's file has a type, a value in hex as that release
//! encoded it, and what the release took it to mean. Between them the lines have
//! every variant of every enum. A released file is never edited.

use std::{collections::BTreeSet, fmt::Debug};

use serde::{Serialize, de::DeserializeOwned};
use tenprint_protocol::{
    IndexRequest, IndexResponse,
    transport::{decode, encode},
};

use crate::{
    log::{Ballot, LogEntry, Position, from_stored, to_stored},
    machine::Bookmark,
    messages::{PeerRequest, PeerResponse},
};

const RELEASES: [&str; 1] = [include_str!("0.1.0.txt")];

/// What the bytes mean now, and how that is encoded now.
type Reading = (String, Vec<u8>);

fn message<T: Serialize + DeserializeOwned + Debug>(bytes: &[u8]) -> Reading {
    let value: T = decode(bytes).unwrap();
    (format!("{value:?}"), encode(&value).unwrap())
}

fn record<T: Serialize + DeserializeOwned + Debug>(bytes: &[u8]) -> Reading {
    let value: T = from_stored(bytes).unwrap();
    (format!("{value:?}"), to_stored(&value).unwrap())
}

/// A bookmark may gain fields in memory. Its bytes are what `cluster verify` hashes, and may not change.
fn bookmark(bytes: &[u8]) -> Reading {
    let bookmark = Bookmark::decode(bytes).unwrap();
    (
        format!("{:?}", bookmark.progress),
        bookmark.encode().unwrap(),
    )
}

fn from_hex(text: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).unwrap();
    (0..text.len()).step_by(2).map(byte).collect()
}

#[test]
fn released_messages_and_records_keep_their_bytes_and_their_meaning() {
    for release in RELEASES {
        let mut kinds = BTreeSet::new();
        for line in release.lines() {
            let (kind, rest) = line.split_once(' ').unwrap();
            let (hex, meaning) = rest.split_once(' ').unwrap();
            let read = match kind {
                "IndexRequest" => message::<IndexRequest>,
                "IndexResponse" => message::<IndexResponse>,
                "PeerRequest" => message::<PeerRequest>,
                "PeerResponse" => message::<PeerResponse>,
                "LogEntry" => record::<LogEntry>,
                "Ballot" => record::<Ballot>,
                "Position" => record::<Position>,
                "Stamp" => bookmark,
                other => panic!("{other} is not a released type"),
            };
            let bytes = from_hex(hex);
            assert_eq!(read(&bytes), (meaning.into(), bytes));
            kinds.insert(kind);
        }
        assert_eq!(kinds.len(), 8);
    }
}
