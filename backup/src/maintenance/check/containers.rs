//! Finding the chunks that cannot be read.

use std::collections::{BTreeMap, BTreeSet};

use futures::TryStreamExt;
use tenprint_protocol::Fingerprint;
use tenprint_repository::{
    Error as StoredError,
    container::{Content, Slice},
    container_id::ContainerId,
    repository::OwnerId,
};

use super::{
    CheckReport,
    content::{self, Faults},
};
use crate::{
    error::{Error, Result},
    maintenance::reachable::{
        layout::{ChunkSet, Layout},
        marks::{Mark, Marks, Wants},
        settled::Settled,
        slices::{Needs, copies, lacks_chunks},
    },
    sorter::Merge,
};

/// What a check has found wrong with containers.
#[derive(Default)]
pub(super) struct Harm {
    /// The marked chunks that cannot be read whole, and all whose own bytes are damaged.
    pub lost: ChunkSet,
    /// The containers that have such chunks, or that the store withholds.
    pub unsound: BTreeSet<ContainerId>,
    /// Of every container that has one.
    pub owners: BTreeMap<ContainerId, OwnerId>,
}

/// Reads every table, all listings, and the content of the `chosen` containers.
pub(super) async fn examine(
    layout: &Layout,
    settled: &Settled,
    marks: &Marks,
    chosen: Option<&BTreeSet<ContainerId>>,
    report: &mut CheckReport,
) -> Result<Harm> {
    let mut losses = Losses {
        harm: Harm::default(),
        layout,
        report,
        marks,
        reader: marks.sorted.read()?,
        wants: None,
    };
    let (mut needs, mut to_read) = (Needs::default(), BTreeSet::new());
    let marked = marks.touched.iter().map(|&id| layout.resolve(id));
    let ids: BTreeSet<_> = marked.chain(layout.containers.keys().copied()).collect();
    let mut tables = layout.sweep("reading tables", ids);
    while let Some((id, opened)) = tables.try_next().await? {
        let container = match opened {
            Ok(container) => container,
            Err(error) => {
                losses.add_container(id, &error)?;
                continue;
            }
        };
        losses
            .harm
            .owners
            .extend(container.owner().map(|owner| (id, owner)));
        for (fingerprint, want) in std::mem::take(losses.wants(id)?) {
            let Some(chunk) = copies(&container, fingerprint).find(|chunk| !chunk.has_gaps())
            else {
                if want.is_claimed() {
                    losses.note(id, [fingerprint], &lacks_chunks(id));
                }
                continue;
            };
            for slice in chunk.slices() {
                // A running backup may have uploaded the base while the store was being listed.
                let base = layout.resolve(slice.container);
                if layout.has(base) || settled.contains(base) || want.named {
                    needs.add(id, fingerprint, slice, base)?;
                }
            }
        }
        let is_chosen = chosen.is_some_and(|chosen| chosen.contains(&id));
        losses.report.containers_read += u64::from(is_chosen);
        if is_chosen || container.table().content == Content::Metadata {
            to_read.insert(id);
        } else if let Some(known) = layout.damaged.get(&id) {
            let cause = "an earlier check could not read chunks in it".into();
            let name = id.path().to_string();
            let damage = StoredError::Damaged { name, cause };
            losses.note(id, known.iter().copied(), &damage.into());
        }
    }
    let unread = layout.containers.keys().filter(|id| !to_read.contains(id));
    let unread = Vec::from_iter(unread.copied());
    content::verify(layout, to_read, &mut losses).await?;
    if !losses.harm.lost.is_empty() {
        let borrowers = losses.with_slices_of_lost(unread).await?;
        content::verify(layout, borrowers, &mut losses).await?;
    }
    let broken = |id, chunk, error: &Error| {
        losses.note(id, [chunk], error);
        Ok(())
    };
    needs.verify(layout, broken).await?;
    Ok(losses.harm)
}

struct Losses<'a> {
    harm: Harm,
    layout: &'a Layout,
    report: &'a mut CheckReport,
    marks: &'a Marks,
    reader: Merge<'a, Mark>,
    /// Of the container that was asked for last in this sweep.
    wants: Option<(ContainerId, Wants)>,
}

impl Losses<'_> {
    fn wants(&mut self, id: ContainerId) -> Result<&mut Wants> {
        let kept = self.wants.take().filter(|(last, _)| *last == id);
        let (_, wants) = self.wants.insert(kept.unwrap_or((id, Wants::new())));
        self.reader.gather(id, wants)?;
        Ok(wants)
    }

    fn note(
        &mut self,
        id: ContainerId,
        chunks: impl IntoIterator<Item = Fingerprint>,
        why: &Error,
    ) {
        if why.is_damage() {
            self.harm.lost.entry(id).or_default().extend(chunks);
        } else if let Some(known) = self.layout.damaged.get(&id) {
            // What the store withholds is neither found lost, nor found sound again.
            self.harm.lost.entry(id).or_default().extend(known);
        }
        self.harm.unsound.insert(id);
        self.report.add_unreadable(why);
    }

    /// Those of the `unread` containers that have slices of a chunk that was found lost.
    async fn with_slices_of_lost(&self, unread: Vec<ContainerId>) -> Result<BTreeSet<ContainerId>> {
        let is_lost = |slice: &Slice| {
            let lost = self.harm.lost.get(&self.layout.resolve(slice.container));
            lost.is_some_and(|lost| lost.contains(&slice.base))
        };
        let mut tables = self.layout.sweep("tracing the damage", unread);
        let mut borrowers = BTreeSet::new();
        while let Some((id, opened)) = tables.try_next().await? {
            let mut chunks = opened.iter().flat_map(|it| &it.table().chunks);
            if chunks.any(|chunk| chunk.slices().any(is_lost)) {
                borrowers.insert(id);
            }
        }
        Ok(borrowers)
    }
}

impl Faults for Losses<'_> {
    fn begin_sweep(&mut self) -> Result<()> {
        (self.reader, self.wants) = (self.marks.sorted.read()?, None);
        Ok(())
    }

    fn add(&mut self, id: ContainerId, chunk: Fingerprint, why: &Error) -> Result<()> {
        let is_own = matches!(why, Error::Repository(StoredError::Damaged { name, .. }) if name == id.path().as_ref());
        // A dead chunk has no claim on its bases, which prune may have deleted.
        if is_own || why.is_withheld() || self.wants(id)?.contains_key(&chunk) {
            self.note(id, [chunk], why);
        }
        Ok(())
    }

    fn add_container(&mut self, id: ContainerId, why: &Error) -> Result<()> {
        let marked = Vec::from_iter(self.wants(id)?.keys().copied());
        self.note(id, marked, why);
        Ok(())
    }
}
