//! What nodes say to each other, and what they keep in their logs.

use tenprint_node::fuzzing;

use crate::{released, target::Target};

/// A request or a response between nodes.
pub const PEER: Target = Target {
    name: "peer",
    check: fuzzing::check_message,
    samples: || {
        let first = released::values(&["PeerRequest", "PeerResponse"]);
        [first, fuzzing::newer_messages()].concat()
    },
};

/// A log entry or a bookmark.
pub const RECORD: Target = Target {
    name: "record",
    check: fuzzing::check_record,
    samples: || released::values(&["LogEntry", "Stamp"]),
};

/// One of RocksDB's logs. A fragment whose checksum begins with an even byte is given the right one.
pub const TORN: Target = Target {
    name: "torn",
    check: |input| fuzzing::check_torn_log(&with_checksums(input)),
    samples: || {
        let fragment = |mark, kind| [mark, 0, 0, 0, 2, 0, kind, 7, 7];
        let logs = [
            [fragment(0, 1), fragment(0, 1), fragment(1, 1)],
            [fragment(0, 1), fragment(0, 2), fragment(0, 3)],
            [fragment(0, 2), fragment(1, 3), fragment(0, 4)],
        ];
        logs.map(|log| log.concat()).into()
    },
};

fn with_checksums(input: &[u8]) -> Vec<u8> {
    let (mut log, mut at) = (input.to_vec(), 0);
    while let Some(&[mark, _, _, _, low, high]) = log[at..].first_chunk() {
        let end = at + 7 + usize::from(u16::from_le_bytes([low, high]));
        let Some(covered) = log.get(at + 6..end) else {
            break;
        };
        let checksum = crc_fast::crc32_iscsi(covered).rotate_right(15);
        if mark % 2 == 0 {
            log[at..at + 4].copy_from_slice(&checksum.wrapping_add(0xa282_ead8).to_le_bytes());
        }
        at = end;
    }
    log
}
