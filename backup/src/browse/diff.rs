//! What differs between two snapshots.

use std::cmp::Ordering;

use futures::TryStreamExt;
use tenprint_repository::listing::{Entry, FileContent, Kind, Listing, path};

use super::Below;
use crate::error::Result;

/// How a path differs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// Only the second snapshot has it.
    Added,
    /// Only the first has it.
    Removed,
    /// Its bytes, link target or device numbers differ.
    Content,
    /// It is another kind of thing.
    Kind,
    /// Only its mode, owner, time or attributes differ.
    Metadata,
}

/// One path that differs.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Difference<'a> {
    /// How.
    pub change: Change,
    /// As the second snapshot has it; as the first has it, if it was removed.
    pub entry: &'a Entry,
}

/// Calls `tell` for each difference, in the order of the listings. No content is downloaded.
pub fn diff<E: From<crate::error::Error>>(
    first: &Listing,
    second: &Listing,
    mut tell: impl FnMut(Difference<'_>) -> Result<(), E>,
) -> Result<(), E> {
    let next = |entries: &mut Below| {
        entries
            .next()
            .transpose()
            .map_err(crate::error::Error::from)
    };
    let (mut olds, mut news) = (Below::all(first, &[]), Below::all(second, &[]));
    let (mut old, mut new) = (next(&mut olds)?, next(&mut news)?);
    loop {
        let (order, change, entry) = match (&old, &new) {
            (None, None) => return Ok(()),
            (Some(old), Some(new)) if old.path == new.path => {
                (Ordering::Equal, compare(first, old, new)?, new)
            }
            (Some(old), Some(new)) if path::compare(&old.path, &new.path).is_lt() => {
                (Ordering::Less, Some(Change::Removed), old)
            }
            (Some(old), None) => (Ordering::Less, Some(Change::Removed), old),
            (_, Some(new)) => (Ordering::Greater, Some(Change::Added), new),
        };
        if let Some(change) = change {
            tell(Difference { change, entry })?;
        }
        if order.is_le() {
            old = next(&mut olds)?;
        }
        if order.is_ge() {
            new = next(&mut news)?;
        }
    }
}

fn compare(listing: &Listing, old: &Entry, new: &Entry) -> Result<Option<Change>> {
    let is_same = match (&old.kind, &new.kind) {
        (old, new) if std::mem::discriminant(old) != std::mem::discriminant(new) => {
            return Ok(Some(Change::Kind));
        }
        (Kind::File(old), Kind::File(new)) => {
            old == new
                || listing
                    .runtime
                    .block_on(is_same_content(listing, old, new))?
        }
        (old, new) => old == new,
    };
    let metadata = |entry: &Entry| (entry.mode, entry.user, entry.group, entry.modified);
    let is_same_metadata = metadata(old) == metadata(new) && old.attributes == new.attributes;
    Ok(if is_same {
        (!is_same_metadata).then_some(Change::Metadata)
    } else {
        Some(Change::Content)
    })
}

/// Two recipes may name the same chunks in different containers.
async fn is_same_content(listing: &Listing, old: &FileContent, new: &FileContent) -> Result<bool> {
    if old.size() != new.size() || old.holes != new.holes {
        return Ok(false);
    }
    let [mut olds, mut news] = [old, new].map(|content| {
        listing
            .reader
            .data_chunks(&content.recipe, 0..content.recipe.size())
    });
    while let Some((_, old)) = olds.try_next().await? {
        if news
            .try_next()
            .await?
            .is_none_or(|(_, new)| new.fingerprint != old.fingerprint)
        {
            return Ok(false);
        }
    }
    Ok(true)
}
