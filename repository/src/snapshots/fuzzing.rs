//! What any snapshot's record, and any name that speaks of one, must be like once it is accepted.

use std::{fmt::Display, str::FromStr};

use super::{SnapshotId, hints, record::Snapshot, states::PendingName};

/// Takes a snapshot's file.
pub fn check_snapshot(input: &[u8]) -> bool {
    let read = |content: &[u8]| {
        let record = super::decode(SnapshotId([1; 16]), content).ok()?;
        Snapshot::decode(&record).ok()
    };
    let Some(snapshot) = read(input) else {
        return false;
    };
    // A copy or a change of tags writes it again.
    let again = super::encode(snapshot.time, snapshot.lease, &snapshot.draft().encode());
    let again = read(&again).expect("what was written can be read");
    assert_eq!(again.draft().encode(), snapshot.draft().encode());
    assert_eq!((again.root, again.origin), (snapshot.root, snapshot.origin));
    true
}

/// Takes the name of a hint or of a pending record.
pub fn check_name(input: &[u8]) -> bool {
    fn shown<T: FromStr + Display>(text: &str) -> Option<String> {
        Some(text.parse::<T>().ok()?.to_string())
    }
    let text = String::from_utf8_lossy(input);
    // Prune deletes a hint by the name that it would give it.
    let hint = shown::<hints::Name>(&text).inspect(|name| assert_eq!(*name, text));
    let pending = shown::<PendingName>(&text)
        .inspect(|name| assert_eq!(shown::<PendingName>(name).as_ref(), Some(name)));
    hint.is_some() || pending.is_some()
}
