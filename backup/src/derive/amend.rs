//! Making a changed version of a snapshot, in the same repository.

use std::sync::Arc;

use jiff::Timestamp;
use tenprint_protocol::catalogue::SnapshotId;
use tenprint_repository::{
    Error as StoredError,
    listing::{Finding, Listing, Search, path},
    reader::ChunkReader,
    snapshots::{order::Order, record::Snapshot},
};

use super::{
    Target,
    source::Source,
    transfer::{Pinned, is_excluded, transfer},
};
use crate::{
    error::{Error, Result},
    lease::{Tenure, dated},
    maintenance::Receipts,
    pattern::Patterns,
};

/// How a new version differs from its snapshot.
#[derive(Debug, Clone, Default)]
pub struct Amendment {
    /// Its tags, sorted.
    pub tags: Vec<String>,
    /// Its host, if that changes.
    pub host: Option<String>,
    /// Its time, if that changes.
    pub time: Option<Timestamp>,
    /// What any of these matches is left out, with all that is below it.
    pub excludes: Vec<Patterns>,
    /// Whether the caller is going to forget the original.
    pub replaces: bool,
}

/// Makes new versions of a repository's snapshots. Each takes the place of its original in the order.
pub struct Amender {
    source: Arc<Source>,
    target: Target,
    order: Order,
    /// Read when the first snapshot of a write-only host is amended.
    receipts: Option<Receipts>,
}

impl Amender {
    /// `present` are all the snapshots of the target.
    pub fn new(target: Target, present: &[Snapshot]) -> Self {
        Self {
            source: Source::new(&target.repository),
            order: present.iter().map(|it| (it.place(), it.time)).collect(),
            target,
            receipts: None,
        }
    }

    /// For each snapshot, the topmost paths that `excludes` take out of it. Blocks the thread.
    pub fn excluded<'a>(
        reader: &'a ChunkReader,
        excludes: &'a [Patterns],
    ) -> impl FnMut(&Snapshot) -> Result<Vec<Vec<u8>>, StoredError> + 'a {
        let mut search = Search::new(move |path| is_excluded(excludes, path));
        move |snapshot| {
            let mut tops = Vec::<Vec<u8>>::new();
            search.run(&Listing::new(reader, snapshot), &mut |finding| {
                let is_below = |path| tops.last().is_some_and(|top| path::is_within(path, top));
                match finding {
                    Finding::Match(entry) if !is_below(&entry.path) => {
                        tops.push(entry.path.clone())
                    }
                    Finding::Damage(_, error) => return Err(error),
                    Finding::Match(_) => {}
                }
                Ok(())
            })?;
            Ok(tops)
        }
    }

    /// Commits the new version, or gives up when `interrupt` resolves. The original stays.
    pub async fn amend(
        &mut self,
        original: &Snapshot,
        change: &Amendment,
        interrupt: impl Future<Output = ()>,
    ) -> Result<SnapshotId> {
        let Self {
            source,
            target,
            order,
            receipts,
        } = self;
        // The new version is a password holder's, which nobody would doubt any more.
        if original.owner.is_some() {
            let receipts = match receipts {
                Some(receipts) => receipts,
                None => receipts.insert(Receipts::read(&target.repository, &target.cluster).await?),
            };
            if let Some(dispute) = receipts.dispute(original) {
                return Err(Error::Invalid(format!("{dispute}; forget it by its id")));
            }
        }
        let make = async |tenure: &Arc<Tenure>| {
            let mut new = original.clone();
            new.tags.clone_from(&change.tags);
            new.host = change.host.clone().unwrap_or(new.host);
            let place = match change.time {
                Some(time) => {
                    dated::check(time, tenure.time())?;
                    new.time = dated::as_stored(time);
                    order.by_time(new.time, None)?
                }
                None if change.replaces => order.instead_of(original.place(), new.time)?,
                None => order.after(original.place(), new.time)?,
            };
            let is_whole = change.excludes.is_empty();
            // One that a rebuild has adopted, or a repair has barred, cannot be pinned.
            let is_pinned = tenure.pin(original.id).await?;
            if !is_whole || !is_pinned {
                let pinned = if is_pinned {
                    Pinned::Itself
                } else {
                    Pinned::Nothing
                };
                transfer(source, (target, tenure), &mut new, pinned, &change.excludes).await?;
            }
            new.origin.content = is_whole.then(|| original.content_id());
            (new.lease, new.id) = (place.lease, place.id);
            Ok(new)
        };
        Ok(target.commit(make, interrupt).await?.id)
    }
}
