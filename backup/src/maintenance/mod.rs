//! Forget, prune, check, rebuild and statistics.
//!
//! Prune, check and rebuild all join what snapshots and the index name with what
//! the containers' tables hold. They do it by sorting on disk, container by
//! container, so their memory holds a few words for each container and nothing
//! for each chunk. `docs/internals/prune-safety.md` says why each step is safe beside
//! running backups.

mod check;
mod forget;
mod headway;
mod losses;
mod prune;
mod reachable;
mod rebuild;
mod receipts;
mod retention;
#[doc(hidden)]
pub mod rules;
mod stats;
mod upgrade;

#[cfg(test)]
pub(crate) use check::faulty_chunks;
pub use check::{CheckOptions, CheckReport, DamagedSnapshot, Subset, Suspect, check, check_store};
pub use forget::{are_heirs_stored, forget, resolve_for_forget};
pub use headway::{Headway, Stage, Unit};
pub(crate) use losses::refuse_lost_chunks;
pub use prune::{PruneOptions, PruneReport, prune};
pub use rebuild::{RebuildReport, rebuild_index};
pub use receipts::Receipts;
#[doc(hidden)]
pub use receipts::check_vouched;
pub use retention::{GroupBy, Period, Retention, Verdict};
pub use stats::{Stats, stats};
pub use tenprint_repository::repository::reserve::make_room;
pub use upgrade::upgrade;

/// How many entries go to the index, or come from it, in one request.
const BATCH_ENTRIES: usize = 1 << 16;
