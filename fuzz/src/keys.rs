//! Write-only keys, and the files that came with them.

use tenprint_backup::maintenance::check_vouched;
use tenprint_client::chunk::Settings;
use tenprint_repository::{KeyOrigin, fuzzing};

use crate::target::Target;

/// A write-only key's file. It is tried as it is, and with a checksum put in.
pub const KEY: Target = Target {
    name: "key",
    check: |input| fuzzing::check_key_file(input) | fuzzing::check_key_file(&with_checksum(input)),
    samples: || vec![key_fields()],
};

/// The header of a small file, or what one in `writers/` or `vouched/` holds.
pub const OWNED: Target = Target {
    name: "owned",
    check: |input| fuzzing::check_envelope(input) | check_writer(input) | check_vouched(input),
    samples: || {
        let writer = br#"{"user":"root","host":"web","created":"2026-03-01T02:00:00Z"}"#;
        let vouched = [&[21][..], &[9; 16], &[0xac, 2, 4, 7, 0]].concat();
        vec![b"TPRW\x01an owner".into(), writer.into(), vouched]
    },
};

fn check_writer(input: &[u8]) -> bool {
    let Ok(origin) = serde_json::from_slice::<KeyOrigin>(input) else {
        return false;
    };
    let again = serde_json::to_vec(&origin).unwrap();
    assert_eq!(serde_json::from_slice::<KeyOrigin>(&again).unwrap(), origin);
    true
}

fn with_checksum(fields: &[u8]) -> Vec<u8> {
    let checksum = format!(r#","checksum":"{}"}}"#, blake3::hash(fields));
    [
        fields.strip_suffix(b"}").unwrap_or(fields),
        checksum.as_bytes(),
    ]
    .concat()
}

fn key_fields() -> Vec<u8> {
    let settings = serde_json::to_string(&Settings::default()).unwrap();
    let [owner, id, secret] = [8, 16, 32].map(|bytes| "12".repeat(bytes));
    let secrets = [
        "owner_secret",
        "public_key",
        "common_key",
        "chunking_secret",
    ];
    let secrets = secrets
        .map(|name| format!(r#""{name}":"{secret}""#))
        .join(",");
    let names = format!(r#""repository":"{id}","owner":"{owner}","host":"web""#);
    format!(r#"{{"version":1,{names},"settings":{settings},{secrets}}}"#).into()
}
