//! Snapshots that are given a time.

use jiff::{SignedDuration, Timestamp};
use tenprint_repository::{
    repository::Repository,
    snapshots::{self, order::Order},
};

use super::commit::Filing;
use crate::error::{Error, Result};

/// How far a time that a client took from its own clock may be ahead of the coordinator's.
const SKEW: SignedDuration = SignedDuration::from_mins(10);

/// Refuses a time that cannot be stored, or from which `forget --keep-within` would count back
/// over all the real snapshots.
pub(crate) fn check(time: Timestamp, now: Timestamp) -> Result<()> {
    let fault = match time {
        _ if time < Timestamp::UNIX_EPOCH => "is before 1970".into(),
        _ if time.duration_since(now) > SKEW => {
            format!("lies in the future: by the index's clock it is {now:.0}")
        }
        _ => return Ok(()),
    };
    Err(Error::Invalid(format!(
        "the time {time} {fault}; give the time at which the files were as they are"
    )))
}

/// The places of all snapshots that can be read.
pub(crate) async fn order(repository: &Repository) -> Result<Order> {
    let records = snapshots::list(repository).await?.records.into_iter();
    Ok(records
        .map(|record| (record.place(), record.time))
        .collect())
}

/// Files a snapshot of `time` among those that the repository has now.
pub(crate) async fn filing(repository: &Repository, time: Timestamp) -> Result<Filing> {
    let time = as_stored(time);
    Ok(Filing::At(
        time,
        order(repository).await?.by_time(time, None)?,
    ))
}

/// A snapshot's file has whole milliseconds.
pub(crate) fn as_stored(time: Timestamp) -> Timestamp {
    snapshots::timestamp(time.as_millisecond().unsigned_abs())
}
