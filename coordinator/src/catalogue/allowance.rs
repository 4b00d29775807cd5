//! How much one scoped certificate may take of a repository in a day.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tenprint_protocol::{catalogue::CatalogueError, limits};

use super::Terms;

const DAY_MS: u64 = 24 * 3_600_000;

/// What each has taken in its day, which begins when it first takes something.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Allowances(BTreeMap<String, Day>);

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Day {
    began_ms: u64,
    leases: u64,
    ids: u64,
}

impl Allowances {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Counts so many leases and container ids against the caller, or refuses them and counts nothing.
    pub(super) fn take(
        &mut self,
        terms: Terms<'_>,
        leases: u64,
        ids: u64,
    ) -> Result<(), CatalogueError> {
        let (Some(name), now_ms) = (terms.scoped(), terms.now_ms) else {
            return Ok(());
        };
        self.0
            .retain(|_, day| now_ms.abs_diff(day.began_ms) < DAY_MS);
        let mut day = self.0.get(name).copied().unwrap_or(Day {
            began_ms: now_ms,
            ..Day::default()
        });
        (day.leases, day.ids) = (day.leases + leases, day.ids + ids);
        for (taken, most, what) in [
            (day.leases, limits::DAILY_LEASES_PER_CERTIFICATE, "leases"),
            (day.ids, limits::DAILY_IDS_PER_CERTIFICATE, "container ids"),
        ] {
            if taken > most as u64 {
                let minutes = (day.began_ms + DAY_MS - now_ms).div_ceil(60_000);
                return Err(CatalogueError::Invalid(format!(
                    "the certificate {name} would have more than {most} {what} in a day, which is the limit; \
                     try again in {minutes} minutes, or with another certificate"
                )));
            }
        }
        self.0.insert(name.into(), day);
        Ok(())
    }
}
