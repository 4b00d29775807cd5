//! Compaction: a new container, which is read back, then a forwarding record for each old one, then deletion.
//!
//! Recipes, slices and the index go on naming the old ids.

use std::collections::{BTreeMap, BTreeSet};

use futures::TryStreamExt;
use tenprint_protocol::failpoint;
use tenprint_repository::{
    container::{Compactor, Container, Keep, Kind, StoredChunk},
    container_id::ContainerId,
    store::Created,
};

use super::{plan::Basis, reap::Reaper, survey::Survey};
use crate::{
    error::{Error, Result},
    maintenance::headway::Unit,
    maintenance::reachable::{
        marks::Wants,
        slices::{copies, literal_within},
    },
};

/// No more is added to a new container that would pass either of these. It is built in memory.
const STORED_BYTES: u64 = 16 << 20;
const CHUNKS: usize = 8192;

/// A new container, and what has gone into it.
struct Output {
    id: ContainerId,
    compactor: Compactor,
    sources: Vec<ContainerId>,
    stored_bytes: u64,
    chunks: usize,
}

/// Compacts `ids`, which are in order. Returns false if the disk had no room for it.
pub(super) async fn run(
    survey: &Survey,
    ids: &[ContainerId],
    reaper: &mut Reaper<'_>,
) -> Result<bool> {
    let bytes = ids.iter().map(|id| survey.usage[id].named_or_indexed).sum();
    survey
        .layout
        .headway
        .begin("compacting", Unit::Bytes, bytes);
    let mut kinds = BTreeMap::<Kind, BTreeSet<_>>::new();
    for &id in ids {
        if let Some(kind) = survey.usage[&id].compactable {
            kinds.entry(kind).or_default().insert(id);
        }
    }
    // Listings first.
    for (kind, mut left) in kinds.into_iter().rev() {
        while !left.is_empty() {
            match compact(survey, &mut left, kind, reaper).await {
                Err(error) if error.is_disk_full() => {
                    tracing::warn!("compaction is put off: {error}");
                    return Ok(false);
                }
                outcome => outcome?,
            }
        }
    }
    Ok(true)
}

/// Takes containers out of `left` as they are done. At one that cannot be read, it
/// takes that out too, and drops the copy that it had begun.
async fn compact(
    survey: &Survey,
    left: &mut BTreeSet<ContainerId>,
    kind: Kind,
    reaper: &mut Reaper<'_>,
) -> Result<()> {
    let Some(&last) = left.last() else {
        return Ok(());
    };
    let (mut tables, mut reader) = (
        survey.layout.open_afresh(left.iter().copied()),
        survey.wants()?,
    );
    let mut open: Option<Output> = None;
    while let Some((id, source)) = tables.try_next().await? {
        let wants = reader.of(id)?;
        let stored_bytes = survey.usage[&id].named_or_indexed;
        if let Some(full) = open.take_if(|output| !output.takes(stored_bytes, &wants)) {
            *left = left.split_off(&id);
            full.finish(survey, reaper).await?;
        }
        let output = match &mut open {
            Some(output) => output,
            None => open.insert(Output::new(reaper, kind, last).await?),
        };
        let keep = |chunk: &StoredChunk| Basis::NamedOrIndexed.keep(chunk, &wants);
        match async { Ok::<_, Error>(output.compactor.copy(&source?, keep).await?) }.await {
            Err(error) if error.is_unreadable() => {
                tracing::warn!("a container stays as it is: {error}");
                left.remove(&id);
                return Ok(());
            }
            copied => copied?,
        }
        survey.layout.headway.advance(stored_bytes);
        output.sources.push(id);
        output.stored_bytes += stored_bytes;
        output.chunks += wants.len();
    }
    left.clear();
    match open {
        Some(output) => output.finish(survey, reaper).await,
        None => Ok(()),
    }
}

impl Output {
    async fn new(reaper: &Reaper<'_>, kind: Kind, after: ContainerId) -> Result<Self> {
        let lease = reaper.lease;
        // Ids rise along forwarding records, and a backup may have drawn some since this lease did.
        let mut id = after;
        while id <= after {
            id = lease.next_container_id().await?;
        }
        Ok(Self {
            id,
            compactor: Compactor::new(lease.repository(), id, kind, lease.id())?,
            sources: Vec::new(),
            stored_bytes: 0,
            chunks: 0,
        })
    }

    /// Two copies of a chunk may differ in their pieces, and slices could not say which they mean.
    fn takes(&self, stored_bytes: u64, wants: &Wants) -> bool {
        self.stored_bytes + stored_bytes <= STORED_BYTES
            && self.chunks + wants.len() <= CHUNKS
            && !wants
                .keys()
                .any(|fingerprint| self.compactor.holds(fingerprint))
    }

    async fn finish(self, survey: &Survey, reaper: &mut Reaper<'_>) -> Result<()> {
        reaper.report.bytes_written += self.compactor.finish().await?;
        reaper.lease.verify().await?;
        failpoint::pause("prune-copied").await;
        let mut forwarded = Vec::new();
        for source in self.sources {
            // A stalled prune's record may have got there first. The source then stays.
            if reaper.lease.repository().forward(source, self.id).await? == Created::Ours {
                forwarded.push(source);
            }
        }
        failpoint::pause("prune-forwarded").await;
        reaper.report.containers_compacted += forwarded.len() as u64;
        reaper.delete_containers(&survey.layout, &forwarded).await?;
        (reaper.compacted).extend(forwarded.into_iter().map(|source| (source, self.id)));
        Ok(())
    }
}

/// Deletes the sources of interrupted compactions. Returns whether there were any.
///
/// A record that a stalled prune wrote too late may name a target that lacks what is
/// needed by now, so each is compared with its source.
pub(super) async fn finish_interrupted(survey: &Survey, reaper: &mut Reaper<'_>) -> Result<bool> {
    let (mut reader, mut finished) = (survey.wants()?, Vec::new());
    // What a source needs is not marked on its target, so a target waits for its sources to go.
    let targets = BTreeSet::from_iter(survey.interrupted().map(|(_, new)| new));
    for (old, new) in Vec::from_iter(survey.interrupted()) {
        if targets.contains(&old) || survey.layout.damaged.contains_key(&new) {
            continue;
        }
        let tables: Vec<_> = survey.layout.open_afresh([old, new]).try_collect().await?;
        let wants = reader.of(old)?;
        if let [(_, Ok(source)), (_, Ok(target))] = &tables[..]
            && survey.settled.contains(old)
            // Or the target may be one that a host has planted.
            && (target.owner().is_none() || target.kind() == source.kind())
            && source
                .table()
                .chunks
                .iter()
                .all(|chunk| has_all_kept(target, chunk, &wants))
        {
            match target.read_through().await {
                Ok(()) => finished.push(old),
                Err(error) if error.is_unreadable() => {
                    tracing::warn!("container {old} stays: {error}")
                }
                Err(error) => return Err(error.into()),
            }
        }
    }
    reaper.report.containers_compacted += finished.len() as u64;
    reaper.delete_containers(&survey.layout, &finished).await?;
    Ok(!finished.is_empty())
}

fn has_all_kept(target: &Container, chunk: &StoredChunk, wants: &Wants) -> bool {
    let mut copies = copies(target, chunk.fingerprint);
    match Basis::NamedOrIndexed.keep(chunk, wants) {
        Keep::Nothing => true,
        Keep::Whole => copies.any(|copy| copy == chunk),
        Keep::Ranges(ranges) => copies.any(|copy| {
            ranges
                .iter()
                .all(|range| literal_within(copy, range) == literal_within(chunk, range))
        }),
    }
}
