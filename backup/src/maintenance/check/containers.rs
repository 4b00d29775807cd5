//! Finding the chunks that cannot be read.

use std::collections::BTreeSet;

use futures::TryStreamExt;
use tenprint_protocol::Fingerprint;
use tenprint_repository::{
    Error as StoredError,
    container::{Container, Content, Slice},
    container_id::ContainerId,
    reader::ChunkReader,
};

use super::{CheckReport, Subset};
use crate::{
    error::{Error, Result},
    maintenance::reachable::{
        layout::{ChunkSet, Layout},
        marks::{Marks, Wants},
        settled::Settled,
        slices::{Needs, copies, lacks_chunks},
        snapshots::modest_reader,
    },
};

/// The marked chunks that cannot be read whole, and all whose own bytes are damaged.
pub(super) async fn lost_chunks(
    layout: &Layout,
    settled: &Settled,
    marks: &Marks,
    read_data: Option<Subset>,
    report: &mut CheckReport,
) -> Result<ChunkSet> {
    let reader = if read_data.is_some() {
        ChunkReader::new(&layout.repository)
    } else {
        modest_reader(&layout.repository)
    };
    let (mut losses, mut needs) = (
        Losses {
            chunks: ChunkSet::new(),
            known: &layout.damaged,
            report,
        },
        Needs::default(),
    );
    let marked = marks.touched.iter().map(|&id| layout.resolve(id));
    let ids: BTreeSet<_> = marked.chain(layout.containers.keys().copied()).collect();
    let chosen = read_data.map(|subset| subset.choose(&layout.containers));
    let all_marks = marks;
    let (mut tables, mut marks) = (layout.open(ids), marks.sorted.read()?);
    while let Some((id, opened)) = tables.try_next().await? {
        let mut wants = Wants::new();
        marks.gather(id, &mut wants)?;
        let container = match opened {
            Ok(container) => container,
            Err(error) => {
                losses.add(id, wants.into_keys(), &error);
                continue;
            }
        };
        for &fingerprint in wants.keys() {
            let Some(chunk) = copies(&container, fingerprint).find(|chunk| !chunk.has_gaps())
            else {
                losses.add(id, [fingerprint], &lacks_chunks(id));
                continue;
            };
            for slice in chunk.slices() {
                // A running backup may have uploaded the base while the store was being listed.
                let base = layout.resolve(slice.container);
                if layout.has(base) || settled.contains(base) || wants[&fingerprint].named {
                    needs.add(id, fingerprint, slice, base)?;
                }
            }
        }
        let is_chosen = chosen.as_ref().is_some_and(|chosen| chosen.contains(&id));
        losses.report.containers_read += u64::from(is_chosen);
        if is_chosen || container.table().content == Content::Metadata {
            losses.read(&reader, &container, &wants).await?;
        } else if let Some(known) = layout.damaged.get(&id) {
            let cause = "an earlier check could not read chunks in it".into();
            let name = id.path().to_string();
            let damage = StoredError::Damaged { name, cause };
            losses.add(id, known.iter().copied(), &damage.into());
        }
    }
    if let Some(chosen) = chosen.filter(|_| !losses.chunks.is_empty()) {
        let others = layout.containers.keys().filter(|id| !chosen.contains(id));
        let others = Vec::from_iter(others.copied());
        (losses.follow_slices(&reader, layout, others, all_marks)).await?;
    }
    let broken = |id, chunk, error: &Error| {
        losses.add(id, [chunk], error);
        Ok(())
    };
    needs.verify(layout, broken).await?;
    Ok(losses.chunks)
}

struct Losses<'a> {
    chunks: ChunkSet,
    /// What earlier checks have recorded.
    known: &'a ChunkSet,
    report: &'a mut CheckReport,
}

impl Losses<'_> {
    fn add(&mut self, id: ContainerId, chunks: impl IntoIterator<Item = Fingerprint>, why: &Error) {
        if why.is_damage() {
            self.chunks.entry(id).or_default().extend(chunks);
        } else if let Some(known) = self.known.get(&id) {
            // What the store withholds is neither found lost, nor found sound again.
            self.chunks.entry(id).or_default().extend(known);
        }
        self.report.add_unreadable(why);
    }

    /// Reads those of the `unread` containers that have slices of a chunk that was found lost.
    async fn follow_slices(
        &mut self,
        reader: &ChunkReader,
        layout: &Layout,
        unread: Vec<ContainerId>,
        marks: &Marks,
    ) -> Result<()> {
        let (mut tables, mut marks) = (layout.open(unread), marks.sorted.read()?);
        while let Some((id, opened)) = tables.try_next().await? {
            let mut wants = Wants::new();
            marks.gather(id, &mut wants)?;
            let is_lost = |slice: &Slice| {
                let lost = self.chunks.get(&layout.resolve(slice.container));
                lost.is_some_and(|lost| lost.contains(&slice.base))
            };
            if let Ok(container) = opened
                && (container.table().chunks.iter()).any(|chunk| chunk.slices().any(is_lost))
            {
                self.read(reader, &container, &wants).await?;
            }
        }
        Ok(())
    }

    async fn read(
        &mut self,
        reader: &ChunkReader,
        container: &Container,
        wants: &Wants,
    ) -> Result<()> {
        let (id, path) = (container.id(), container.id().path().to_string());
        for (chunk, error) in reader.verify(container).await {
            if !error.is_unreadable() {
                return Err(error.into());
            }
            // A dead chunk has no claim on its bases, which prune may have deleted.
            if wants.contains_key(&chunk)
                || error.is_withheld()
                || matches!(&error, StoredError::Damaged { name, .. } if *name == path)
            {
                self.add(id, [chunk], &error.into());
            }
        }
        Ok(())
    }
}
