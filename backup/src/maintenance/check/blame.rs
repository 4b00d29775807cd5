//! Naming the snapshots and files that lost chunks belong to.

use std::{collections::BTreeSet, sync::Arc};

use tenprint_protocol::catalogue::SnapshotId;
use tenprint_repository::{Error as StoredError, listing::Visitor, recipe::Recipe};

use crate::{
    error::{Error, Result},
    maintenance::headway::Unit,
    maintenance::reachable::{
        layout::{ChunkSet, Layout},
        snapshots::{Chunks, load_root},
    },
};

/// The most paths that are named, over all snapshots. The first few of each always are.
const PATHS_LISTED: usize = 100_000;
const PATHS_LISTED_EACH: usize = 10;

/// A snapshot that cannot be restored in full.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct DamagedSnapshot {
    /// Which one.
    pub id: SnapshotId,
    /// Its record cannot be read, so all of it is lost.
    pub record_lost: bool,
    /// How many files have lost content.
    pub file_count: u64,
    /// Their paths, up to a limit.
    pub files: Vec<Vec<u8>>,
    /// The first path of each stretch of its listing that is damaged, up to a limit.
    pub listing_gaps: Vec<Vec<u8>>,
}

/// Reads every listing in full, since a block that snapshots share harms each of them.
pub(super) async fn damaged_snapshots(
    layout: &Arc<Layout>,
    lost: &Arc<ChunkSet>,
    ids: BTreeSet<SnapshotId>,
) -> Result<Vec<DamagedSnapshot>> {
    let chunks = Chunks::new(&layout.repository);
    let _abandon = chunks.abandoned.clone().drop_guard();
    let (mut damaged, mut room) = (Vec::new(), PATHS_LISTED);
    (layout.headway).begin("naming damaged files", Unit::Things, ids.len() as u64);
    for id in ids {
        let mut blame = Blame {
            chunks: chunks.clone(),
            layout: layout.clone(),
            lost: lost.clone(),
            room: room.max(PATHS_LISTED_EACH),
            found: DamagedSnapshot {
                id,
                record_lost: false,
                file_count: 0,
                files: Vec::new(),
                listing_gaps: Vec::new(),
            },
        };
        match load_root(&layout.repository, id, None).await {
            Ok(snapshot) => blame = chunks.clone().visit(snapshot, blame).await?,
            Err(error) if error.is_damage() => blame.found.record_lost = true,
            Err(error) if error.is_withheld() => {}
            Err(error) => return Err(error),
        }
        layout.headway.advance(1);
        let found = blame.found;
        room = room.saturating_sub(found.files.len() + found.listing_gaps.len());
        if found.record_lost || found.file_count > 0 || !found.listing_gaps.is_empty() {
            damaged.push(found);
        }
    }
    Ok(damaged)
}

struct Blame {
    chunks: Chunks,
    layout: Arc<Layout>,
    lost: Arc<ChunkSet>,
    /// How many paths of each kind may be listed.
    room: usize,
    found: DamagedSnapshot,
}

impl Blame {
    fn is_hurt(&self, recipe: &Recipe) -> Result<bool> {
        let mut is_hurt = false;
        let walked = self.chunks.of(recipe, |chunk| {
            let lost = self.lost.get(&self.layout.resolve(chunk.container));
            is_hurt |= lost.is_some_and(|lost| lost.contains(&chunk.fingerprint));
            Ok(())
        });
        match walked {
            Err(error) if error.is_damage() => Ok(true),
            Err(error) if error.is_withheld() => Ok(is_hurt),
            walked => walked.map(|()| is_hurt),
        }
    }

    fn note_gap(&mut self, first: &[u8]) {
        let gaps = &mut self.found.listing_gaps;
        if gaps.len() < self.room && gaps.last().is_none_or(|last| last != first) {
            gaps.push(first.to_vec());
        }
    }
}

impl Visitor for Blame {
    type Error = Error;

    fn listing(&mut self, first: &[u8], recipe: &Recipe) -> Result<bool> {
        if self.is_hurt(recipe)? {
            self.note_gap(first);
        }
        Ok(true)
    }

    fn file(&mut self, path: &[u8], recipe: &Recipe) -> Result<()> {
        if self.is_hurt(recipe)? {
            self.found.file_count += 1;
            if self.found.files.len() < self.room {
                self.found.files.push(path.to_vec());
            }
        }
        Ok(())
    }

    fn damaged(&mut self, first: &[u8], error: StoredError) -> Result<()> {
        if error.is_damage() {
            self.note_gap(first);
        } else if !error.is_withheld() {
            return Err(error.into());
        }
        Ok(())
    }
}
